"""The result of `design`, with its files and its figure. docs/decisions.md lists the files."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from drkrnet_tf.data_worth.prospects import Targets
from drkrnet_tf.data_worth.variances import Choice, Monitoring
from drkrnet_tf.diagnostics.verdict import Diagnostics
from drkrnet_tf.errors import listed
from drkrnet_tf.formats.grids import write_fields
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.inversion.ensemble import point_columns
from drkrnet_tf.problem.candidates import Candidate, Candidates
from drkrnet_tf.problem.flow import NoFlow
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.maps import CHANCE_COLOURS, SHARE_COLOURS, Map, Scale, add_legend
from drkrnet_tf.report.markers import all_wells, draw_sensors, name_points
from drkrnet_tf.report.page import section, write_page
from drkrnet_tf.report.site import site_sheet
from drkrnet_tf.report.style import INK, RED, save_figure
from drkrnet_tf.report.tables import Table
from drkrnet_tf.report.wording import field_symbol, number, resolving, with_unit
from drkrnet_tf.storage.folders import whole_folder
from drkrnet_tf.storage.records import without_folders, write_array, write_record

RECORD = "design.json"
TABLES = ("chosen", "ranking", "narrowing", "reading_worth", "thinning")
OUTPUTS = (*(f"{name}.csv" for name in TABLES), "worth.npy", "worth.tif", "design.png", "design.html")
PRINTED_ROWS = 12
NAMED = 3
MOST_THINNED = 100

Columns = dict[str, Any]


class Ranking(NamedTuple):
    """The scaled targets' `variances` now, by how much each candidate alone lowers their sum, and the `chosen`."""

    variances: np.ndarray
    gains: np.ndarray
    chosen: list[Choice]


@dataclass(frozen=True, eq=False)
class Design:
    """Each table is a dictionary of the columns of its file. Reductions and rises are shares of a standard deviation.

    `worth` maps the reduction that one well would bring, if no candidates were given. `reading_worth` and `thinning`
    are empty unless the problem's own readings were weighed.
    """

    chosen: Columns
    ranking: Columns = field(repr=False)
    narrowing: Columns
    worth: np.ndarray | None = field(repr=False)
    reading_worth: Columns = field(repr=False)
    thinning: Columns = field(repr=False)
    notes: tuple[str, ...]
    problem: Problem = field(repr=False)

    @classmethod
    def of(
        cls,
        problem: Problem,
        offered: Candidates,
        well_of_cell: np.ndarray | None,
        targets: Targets,
        ranking: Ranking,
        network: Monitoring | None,
        notes: tuple[str, ...],
    ) -> "Design":
        total = ranking.variances.sum()
        alone = 1 - np.sqrt(1 - ranking.gains.clip(0) / total)
        picks = [choice.block for choice in ranking.chosen]
        chosen = _described([offered.each[index] for index in picks])
        chosen["reduction_alone"] = alone[picks]
        chosen["reduction_so_far"] = np.array([1 - np.sqrt(one.variances.sum() / total) for one in ranking.chosen])
        order = np.argsort(-ranking.gains / [candidate.cost for candidate in offered.each], kind="stable")
        ranked = _described([offered.each[index] for index in order]) | {"reduction_alone": alone[order]}
        narrowing = _narrowing(problem, targets, ranking.variances, ranking.chosen[-1].variances)
        mapped = None if well_of_cell is None else np.where(well_of_cell < 0, np.nan, alone[well_of_cell])
        readings, thinning = _old_readings(problem, network) if network else ({}, {})
        return cls(chosen, ranked, narrowing, mapped, readings, thinning, notes, problem)

    @property
    def has_places(self) -> bool:
        """Whether the problem's grid can show the candidates. A simulator's outputs need not lie anywhere."""
        flow = self.problem.flow
        is_plain = not isinstance(flow, NoFlow) or flow.has_grid
        return is_plain and bool(np.isfinite(self.ranking["x"]).any())

    def __str__(self) -> str:
        heading = f"Of {len(self.ranking['name']):,} candidates, these would most lower the standard deviation:"
        chosen, narrowing = (table.as_text(PRINTED_ROWS) for table in (self._chosen_table(), self._narrowing_table()))
        return f"{heading}\n{chosen}\n\n{narrowing}\n\n{self._old_wells()}".strip()

    def _old_wells(self) -> str:
        if len(self.thinning.get("name", ())) <= NAMED:
            return ""
        names, rises = self.thinning["name"], self.thinning["rise_alone"]
        best = int(np.argmax(rises))
        return (
            f"Of the old wells, {names[best]} is worth most: without it, the standard deviation would be "
            f"{rises[best]:.1%} higher.\nWithout {listed(names[:NAMED])}, which are missed least, it would be "
            f"{self.thinning['rise_so_far'][NAMED - 1]:.1%} higher."
        )

    def write(self, folder: Path, settings: Mapping[str, Any], diagnostics: Diagnostics | None) -> None:
        """`diagnostics` are those of the result, if one was given."""
        with whole_folder(folder, RECORD) as partial:
            for name in TABLES:
                if columns := getattr(self, name):
                    write_table(partial / f"{name}.csv", columns)
            if self.worth is not None:
                write_array(partial / "worth.npy", self.worth)
                title = "Reduction of the standard deviation by one new well"
                write_fields(partial / "worth.tif", self.worth, self.problem.grid, format="geotiff", title=title)
            pictures = []
            if self.has_places:
                pictures.append(save_figure(_figure(self), partial / "design.png"))
            tables = self._chosen_table(), self._narrowing_table()
            findings = section("design", *tables, self._old_wells(), pictures, without_folders(self.notes))
            write_page(partial / "design.html", self.problem, diagnostics, findings)
            record = {"chosen": self.chosen["name"], "settings": settings, "notes": self.notes}
            write_record(partial / RECORD, "design", record)

    def _chosen_table(self) -> Table:
        place = resolving(min(self.problem.grid.dx, self.problem.grid.dy)) if self.has_places else ".9g"
        has_costs = any(cost != 1 for cost in self.ranking["cost"])
        rows = [
            [
                name,
                kind,
                number(x, place) if np.isfinite(x) else "",
                number(y, place) if np.isfinite(y) else "",
                number(cost, ".6g") if has_costs else "",
                f"{alone:.1%}",
                f"{so_far:z.1%}",
            ]
            for name, kind, x, y, cost, alone, so_far in zip(*self.chosen.values(), strict=True)
        ]
        return Table.of(["Candidate", "Kind", "x", "y", "Cost", "Alone", "With those above"], rows)

    def _narrowing_table(self) -> Table:
        rows = []
        count = len(self.narrowing["name"])
        times = self.narrowing.get("time", np.full(count, np.nan))
        dates = self.narrowing.get("date", [""] * count)
        for row, (name, kind) in enumerate(zip(self.narrowing["name"], self.narrowing["kind"], strict=True)):
            spreads = (number(self.narrowing[column][row], ".2g") for column in ("std_now", "std_after"))
            time = number(times[row], ".6g") if np.isfinite(times[row]) else ""
            rows.append(
                [name, dates[row] or time, *(with_unit(spread, kind, self.problem.units) for spread in spreads)]
            )
        return Table.of(["What is narrowed", "Time", "Standard deviation now", "Expected with all of them"], rows)


def _described(candidates: Sequence[Candidate]) -> Columns:
    return {name: [getattr(one, name) for one in candidates] for name in ("name", "kind", "x", "y", "cost")}


def _identified(problem: Problem, readings: Observations) -> Columns:
    return {"name": list(readings.names), "kind": readings.kind} | point_columns(readings, problem.flow.tests)


def _narrowing(problem: Problem, targets: Targets, now: np.ndarray, after: np.ndarray) -> Columns:
    if targets.forecasts is None:
        name = f"ln {field_symbol(problem.flow)} in a cell"
        columns = {"name": [name], "kind": ["lnk"], "x": [np.nan], "y": [np.nan]}
        now, after = (np.sqrt([variances.sum() / len(targets.scales)]) for variances in (now, after))
    else:
        columns = _identified(problem, targets.forecasts)
        now, after = (np.sqrt(variances) / np.where(targets.scales, targets.scales, 1) for variances in (now, after))
    return columns | {"std_now": now, "std_after": after}


def _old_readings(problem: Problem, network: Monitoring) -> tuple[Columns, Columns]:
    """A row for each reading, and one for each well, with those that could be given up first at the top."""

    def rise(losses: ArrayLike) -> np.ndarray:
        return np.sqrt(1 + np.asarray(losses)) - 1

    seen = problem.observations
    at_place = defaultdict(list)
    for row, (name, x, y) in enumerate(zip(seen.names, seen.x, seen.y, strict=True)):
        at_place[(x, y) if np.isfinite(x) else name].append(row)
    wells = [np.array(rows) for rows in at_place.values()]
    alone = network.losses(wells)
    so_far = dict(network.thinned(wells, MOST_THINNED))
    order = [*so_far, *(well for well in np.argsort(alone).tolist() if well not in so_far)]
    firsts = [wells[well][0] for well in order]
    thinning = {
        "name": [seen.names[row] for row in firsts],
        "x": seen.x[firsts],
        "y": seen.y[firsts],
        "readings": [len(wells[well]) for well in order],
        "rise_alone": rise(alone[order]),
        "rise_so_far": rise([so_far.get(well, np.nan) for well in order]),
    }
    each = network.losses(list(np.arange(len(seen))[:, None]))
    return _identified(problem, seen) | {"rise": rise(each)}, thinning


def _figure(design: Design) -> Figure:
    """The new measurements, and beside them the old wells if they were weighed."""
    problem, ranking, chosen = design.problem, design.ranking, design.chosen
    worth, targets, thinning = design.worth, design.narrowing, design.thinning
    reductions = 100 * ranking["reduction_alone"]
    gain = Scale("Fall in the standard deviation, by this alone (%)", SHARE_COLOURS, 0, reductions.max() or 1.0)
    panels = [Map("What each candidate is worth", None, gain)]
    if worth is not None:
        panels = [Map("What a new well is worth", 100 * worth, gain)]
    if thinning:
        rises = 100 * thinning["rise_alone"]
        loss = Scale("Rise in the standard deviation, without it (%)", CHANCE_COLOURS, 0, rises.max() or 1.0)
        panels.append(Map("What each old well is worth", None, loss))
    narrowed = Observations.heads_at(tuple(targets["name"]), np.array(targets["x"]), np.array(targets["y"]))
    figure, drawn = site_sheet(replace(problem, forecasts=narrowed), panels, sensors=False)
    if worth is None:
        _draw_points(drawn[0], ranking, reductions, gain)
    draw_sensors(drawn[0], problem.observations)
    (rings,) = drawn[0].plot(chosen["x"], chosen["y"], "o", ms=10, mfc="none", mec=RED, mew=1.8)
    rings.set(label="Chosen, with its rank", zorder=7, clip_on=False)
    ranks = [f"{rank}: {name}" if worth is None else str(rank) for rank, name in enumerate(chosen["name"], 1)]
    name_points(drawn[0], _placed(ranks, chosen))
    if thinning:
        _draw_points(drawn[1], thinning, rises, loss)
        wells = [(well.x, well.y) for well in all_wells(problem)]
        name_points(drawn[1], _placed(thinning["name"], thinning)[::-1], wells)
    return add_legend(figure)


def _draw_points(axes: Axes, points: Columns, values: np.ndarray, scale: Scale) -> None:
    """The highest lie on top."""
    order = np.argsort(values)
    x, y = (np.asarray(points[axis])[order] for axis in "xy")
    area = float(np.clip(15_000 / len(values), 3, 50))
    dots = axes.scatter(x, y, area, values[order], cmap=scale.colours, norm=scale.norm, ec=INK, lw=0.4 * (area > 20))
    dots.set_zorder(6.5 if area > 20 else 5)  # a pumped well must not hide its own worth, nor a crowd hide the wells


def _placed(names: list[str], points: Columns) -> list[tuple[str, float, float]]:
    return [(name, x, y) for name, x, y in zip(names, points["x"], points["y"], strict=True) if np.isfinite(x)]
