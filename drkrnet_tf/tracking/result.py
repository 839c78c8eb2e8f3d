"""The result of `track`, with its files and its figures. docs/decisions.md lists the files."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from drkrnet_tf.diagnostics.verdict import Diagnostics
from drkrnet_tf.fields.statistics import spread_out
from drkrnet_tf.formats.grids import write_fields
from drkrnet_tf.formats.grids.files import write_polygons
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.groundwater.particles import Fates
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.maps import CHANCE, Map, add_legend
from drkrnet_tf.report.markers import draw_outline, name_places, name_points
from drkrnet_tf.report.page import section, write_page
from drkrnet_tf.report.site import site_sheet
from drkrnet_tf.report.style import BLUE, GREEN, INK, ORANGE, PINK, Picture, save_figure
from drkrnet_tf.report.tables import Table
from drkrnet_tf.report.wording import duration_in_words, labelled, number
from drkrnet_tf.storage.folders import whole_folder
from drkrnet_tf.storage.records import without_folders, write_array, write_record

RECORD = "tracking.json"
PAGE = "tracking.html"
ZONE_LEVELS = (0.05, 0.5, 0.95)
QUANTILES = {"time_q05": 0.05, "time_q50": 0.5, "time_q95": 0.95}
STAGNANT = "still water"
PRINTED_ROWS = 24
MOST_FIGURES = 20
EVER = "ever"
SHOWN_PATHS = 100
PATH_COLOURS = (BLUE, GREEN, PINK, ORANGE)


@dataclass(frozen=True, eq=False)
class Tracks:
    """`capture[well][time]` maps the probability that a cell's water reaches the well within that time, or "ever".

    `times` gives those labels in the problem's unit. `spills` has the columns of travel_times.csv: a row for each
    spill and each sink that it may end in. `paths` has x, y and the time at each face that a spill's particle crosses,
    as (samples, spills, steps, 3), with NaN after its end.
    """

    capture: dict[str, dict[str, np.ndarray]] = field(repr=False)
    times: dict[str, float]
    spills: dict[str, list]
    paths: np.ndarray = field(repr=False)
    notes: tuple[str, ...]
    site: Problem = field(repr=False)

    def __str__(self) -> str:
        blocks = []
        if self.capture:
            blocks.append(f"{self._area}, by how probable that is:\n{self._zone_table().as_text(PRINTED_ROWS)}")
        if self.spills:
            blocks.append(self._spill_table().as_text(PRINTED_ROWS))
        return "\n\n".join(blocks)

    def write(self, folder: Path, settings: Mapping[str, Any], diagnostics: Diagnostics) -> None:
        """`diagnostics` are those of the result that was tracked."""
        with whole_folder(folder, RECORD) as partial:
            pictures = self._write_zones(partial) if self.capture else []
            if self.spills:
                write_table(partial / "travel_times.csv", self.spills)
                write_array(partial / "paths.npy", self.paths)
                names = list(dict.fromkeys(self.spills["name"]))
                pictures.append(save_figure(spill_figure(self.site, names, self.paths), partial / "spills.png"))
            times = {label: time for label, time in self.times.items() if label != EVER}
            given = without_folders({"settings": settings, "notes": self.notes})
            write_record(partial / RECORD, "tracking", {"wells": list(self.capture), "times": times, **given})
            tables = {"zones": self._zone_table(), "area": self._area, "spills": self._spill_table()}
            write_page(
                partial / PAGE, self.site, diagnostics, section("tracking", **tables, **given, pictures=pictures)
            )

    @property
    def _area(self) -> str:
        return labelled("The area from which water reaches each well", "area", self.site.units)

    def _write_zones(self, folder: Path) -> list[Picture]:
        grid = self.site.grid
        zones = []
        pictures = []
        for index, (stem, (name, maps)) in enumerate(zip(_file_stems(self.capture), self.capture.items(), strict=True)):
            for label, chances in maps.items():
                title = f"Probability of reaching {name} {within(label)}"
                path = folder / _raster_name(stem, label)
                write_fields(path, chances.astype("f4"), grid, format="geotiff", names=["probability"], title=title)
                zones += [({"well": name, "time": label, "probability": p}, chances >= p) for p in ZONE_LEVELS]
            if index < MOST_FIGURES:
                figure = capture_figure(self.site, name, maps, min(ZONE_LEVELS))
                pictures.append(save_figure(figure, folder / f"capture_{stem}.png"))
        write_polygons(folder / "zones.geojson", zones, grid)
        stack = [list(maps.values()) for maps in self.capture.values()]
        write_array(folder / "capture.npy", np.array(stack, np.float32))
        return pictures

    def _zone_table(self) -> Table:
        area = self.site.grid.dx * self.site.grid.dy
        rows = [
            [name, within(label), *(number(area * np.sum(chances >= level)) for level in ZONE_LEVELS)]
            for name, maps in self.capture.items()
            for label, chances in maps.items()
        ]
        return Table(["Well", "Time", *(f"{level:.0%} or more" for level in ZONE_LEVELS)], rows)

    def _spill_table(self) -> Table:
        rows = []
        for row, name in enumerate(self.spills.get("name", ())):
            low, median, high = (duration_in_words(self.spills[column][row], self.site.units) for column in QUANTILES)
            chance = f"{self.spills['probability'][row]:.1%}"
            rows.append([name, self.spills["ends_in"][row], chance, median, f"{low} to {high}"])
        return Table(["Spill", "Ends in", "Probability", "Median time", "90% interval"], rows)


def spill_columns(places: Mapping[str, tuple[float, float]], fates: Fates, times: Mapping[str, float]) -> dict:
    """For each spill, its likeliest end comes first. The times are of the samples in which it ends there."""
    rows = []
    for index, (name, (x, y)) in enumerate(places.items()):
        arrivals = fates.times[:, index]
        shares = {sink: taken[:, index] for sink, taken in fates.shares.items()}
        shares[STAGNANT] = np.where(sum(shares.values()) == 0, 1.0, 0.0)
        for sink, weights in sorted(shares.items(), key=lambda pair: -pair[1].sum()):
            if not weights.any():
                continue
            row = {"name": name, "x": x, "y": y, "ends_in": sink, "probability": weights.mean()}
            for column, share in QUANTILES.items():
                row[column] = np.quantile(arrivals, share, weights=weights, method="inverted_cdf")
            for label, time in times.items():
                if label != EVER:
                    row[f"within_{label.replace(' ', '')}"] = np.mean(weights * (arrivals <= time))
            rows.append(row)
    return {column: [row[column] for row in rows] for column in rows[0]} if rows else {}


def track_files(wells: Collection[str], labels: Collection[str], has_spills: bool) -> list[str]:
    """What `Tracks.write` writes for these wells, and for the times with these `labels`."""
    stems = _file_stems(wells)
    names = [PAGE, *(_raster_name(stem, label) for stem in stems for label in labels)]
    names += [f"capture_{stem}.png" for stem in stems[:MOST_FIGURES]]
    if wells:
        names += ["zones.geojson", "capture.npy"]
    if has_spills:
        names += ["travel_times.csv", "paths.npy", "spills.png"]
    return names


def _raster_name(stem: str, label: str) -> str:
    return f"capture_{stem}_{label.replace(' ', '')}.tif"


def _file_stems(names: Collection[str]) -> list[str]:
    """The names, as far as any file system takes them. If that leaves two alike, all are numbered."""
    stems = [re.sub(r"[^\w-]+", "_", name)[:40] for name in names]
    if len({stem.casefold() for stem in stems}) == len(stems):
        return stems
    return [f"{number}_{stem}" for number, stem in enumerate(stems, 1)]


def within(label: str) -> str:
    return "at any time" if label == EVER else f"within {label}"


def capture_figure(site: Problem, well: str, maps: Mapping[str, np.ndarray], least: float) -> Figure:
    """A map for each time, by its label. The cells with a probability of at `least` so much are outlined."""
    panels = [Map(within(label).capitalize(), chances, CHANCE) for label, chances in maps.items()]
    figure, drawn = site_sheet(site, panels, f"Where the water of {well} comes from", sensors=False)
    for axes, chances in zip(drawn, maps.values(), strict=True):
        draw_outline(axes, site, chances >= least, INK, f"Probability of {least:g} or more")
        name_places(axes, site, sensors=False)
    return add_legend(figure)


def spill_figure(site: Problem, names: Sequence[str], paths: np.ndarray) -> Figure:
    """`paths` is (samples, spills, steps, 3), and starts with x and y."""
    shown = spread_out(paths, SHOWN_PATHS)[..., :2]
    figure, (axes,) = site_sheet(site, [Map(f"The path from each spill, in {len(shown)} samples")], sensors=False)
    for index in range(len(names)):
        lines = list(shown[:, index])
        axes.add_collection(LineCollection(lines, colors=PATH_COLOURS[index % len(PATH_COLOURS)], lw=0.6, alpha=0.3))
    starts = shown[0, :, 0]
    axes.plot(*starts.T, "*", ms=11, mfc="white", mec=INK, mew=0.7, label="Spill", zorder=7)
    wells = [(well.name, well.x, well.y) for well in site.flow.wells]
    name_points(axes, [*((name, x, y) for name, (x, y) in zip(names, starts, strict=True)), *wells])
    return add_legend(figure)
