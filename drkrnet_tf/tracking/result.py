"""The result of `track`, and its files. docs/decisions.md lists them."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.diagnostics.verdict import Diagnostics
from drkrnet_tf.formats.grids import write_fields
from drkrnet_tf.formats.grids.files import write_polygons
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.groundwater.particles import Fates
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.page import section, write_page
from drkrnet_tf.report.style import Picture, save_figure
from drkrnet_tf.report.tables import Table
from drkrnet_tf.report.wording import duration_in_words, labelled, number
from drkrnet_tf.storage.folders import whole_folder
from drkrnet_tf.storage.records import without_folders, write_array, write_record
from drkrnet_tf.tracking.figure import EVER, capture_figure, spill_figure, within

RECORD = "tracking.json"
PAGE = "tracking.html"
ZONE_LEVELS = (0.05, 0.5, 0.95)
QUANTILES = {"time_q05": 0.05, "time_q50": 0.5, "time_q95": 0.95}
STAGNANT = "still water"
PRINTED_ROWS = 24
MOST_FIGURES = 20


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
