"""Running a result's samples through a scenario, or through a changed model."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from drkrnet_tf.diagnostics import padding, river_bed, supply
from drkrnet_tf.diagnostics.verdict import Check, Diagnostics
from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.statistics import forecast_band
from drkrnet_tf.formats.grids import write_fields
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.inversion.ensemble import (
    Ensemble,
    Samples,
    as_inverted,
    ensemble_of,
    forecast_columns,
    forecast_keys,
    matched_samples,
    point_columns,
    quantile_columns,
    samples_of,
)
from drkrnet_tf.inversion.predictors import BuiltInFlow, SimulatorSource, in_workers, predictor_for
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.prediction.models import as_calibrated, carried_over
from drkrnet_tf.problem.flow import FlowModel, PumpingTest, Well
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.reading import Scenario, Threshold, read_scenario
from drkrnet_tf.report.estimates import band_in_words, chance_in_words
from drkrnet_tf.report.maps import CHANCE, HEAD_COLOURS, SHARE_COLOURS, SPREAD_COLOURS, Map, add_legend, spanning
from drkrnet_tf.report.markers import TRIM, name_places
from drkrnet_tf.report.page import section, write_page
from drkrnet_tf.report.site import site_sheet
from drkrnet_tf.report.style import plain, save_figure
from drkrnet_tf.report.tables import Table
from drkrnet_tf.report.wording import labelled, resolving
from drkrnet_tf.simulators.modflow import Modflow6
from drkrnet_tf.simulators.pest.model import is_control_file, with_own_model
from drkrnet_tf.simulators.workers import Runs
from drkrnet_tf.storage.folders import claimed, whole_folder
from drkrnet_tf.storage.records import without_folders, write_array, write_record

RECORD = "prediction.json"
PAGE = "prediction.html"
MAPS = [f"{quantity}_q{percent:02}" for quantity in ("head", "drawdown") for percent in (5, 50, 95)]
RATES = "wells.rate"
PEACEMAN = 0.14  # of a cell's diagonal: the distance from a well at which the head is its cell's
UNRUN_SAMPLES = 100  # that are predicted with, of a result whose samples no simulator has run
PRINTED_ROWS = 20
FINEST = 1e-4  # a narrower interval earns no more digits


@dataclass(frozen=True, eq=False)
class Prediction:
    """`points` are columns and `maps` are (ny, nx), under the same names, such as "head_q05" and "probability".

    `problem` has a scenario's flow. With a changed model there are no maps, and `samples` has each run's forecasts.
    """

    points: dict[str, Any]
    maps: dict[str, np.ndarray]
    threshold: str | None
    notes: tuple[str, ...]
    problem: Problem = field(repr=False)
    samples: np.ndarray | None = field(default=None, repr=False)

    @property
    def table_file(self) -> str:
        return "points.csv" if self.maps else "forecasts.csv"

    def table(self) -> Table:
        """Medians, with 90% intervals."""
        points = self.points
        columns = {"Name": points["name"]}
        if "time" in points or "date" in points:
            columns["Time"] = points.get("date", [f"{time:g}" for time in points.get("time", [])])
        headings = {
            "head_": labelled("Head", "head", self.problem.units),
            "drawdown_": labelled("Drawdown", "drawdown", self.problem.units),
            "": "In this model",
            "change_": "Change from the calibrated one",
        }
        for stem, heading in headings.items():
            if f"{stem}q50" in points:
                columns[heading] = map(_interval, points[f"{stem}q05"], points[f"{stem}q50"], points[f"{stem}q95"])
        for name, heading in {"chance_dry": "Chance dry", "chance_failed": "Failed"}.items():
            if name in points:
                columns[heading] = map(chance_in_words, points[name])
        if self.threshold:
            columns[f"Chance of {self.threshold}"] = [
                "" if np.isnan(chance) else f"{chance:.0%}" for chance in points["probability"]
            ]
        return Table.of(list(columns), list(zip(*columns.values(), strict=True)))

    def __str__(self) -> str:
        return self.table().as_text(PRINTED_ROWS)

    def write(self, folder: Path, inverted: Problem, diagnostics: Diagnostics, title: str) -> None:
        with whole_folder(folder, RECORD) as partial:
            write_table(partial / self.table_file, self.points)
            if self.samples is not None:
                write_array(partial / "forecast_samples.npy", self.samples)
            for name, values in self.maps.items():
                write_array(partial / f"{name}.npy", values)
                write_fields(partial / f"{name}.asc", values, self.problem.grid, format="esri")
            pictures = []
            if self.maps:
                points = Observations.heads_at(tuple(self.points["name"]), self.points["x"], self.points["y"])
                figure = prediction_figure(replace(self.problem, forecasts=points), self.maps, self.threshold)
                pictures.append(save_figure(figure, partial / "prediction.png"))
            findings = section("prediction", title, self.table(), pictures, without_folders(self.notes))
            write_page(partial / PAGE, inverted, diagnostics, findings)
            write_record(partial / RECORD, "prediction", {"threshold": self.threshold, "notes": self.notes})


def _interval(low: float, median: float, high: float) -> str:
    band = np.array([low, median, high])
    if np.isnan(band).all():
        return "not given"
    known = band[np.isfinite(band)]
    spec = resolving(max(np.ptp(known), FINEST)) if len(known) > 1 else ".4g"
    return "{} ({})".format(*band_in_words(band, spec))


def prediction_figure(site: Problem, found: Mapping[str, np.ndarray], threshold: str | None) -> Figure:
    """The 5%, 50% and 95% heads on one scale, their spread, the drawdown, and the chance of passing a threshold."""
    low, median, high, drawdown = (found[name] for name in ("head_q05", "head_q50", "head_q95", "drawdown_q50"))
    heads = spanning(labelled("Head", "head", site.units), HEAD_COLOURS, [low, median, high], trim=TRIM)
    falls = spanning(labelled("Drawdown", "head", site.units), SHARE_COLOURS, [drawdown], trim=TRIM)
    panels = [
        Map("Low head (5%)", low, heads),
        Map("Median head", median, heads),
        Map("High head (95%)", high, heads),
        Map("Uncertainty of head", high - low, spanning("95% minus 5%", SPREAD_COLOURS, [high - low], trim=TRIM)),
        Map("Median drawdown", drawdown, falls),
    ]
    if threshold:
        panels.append(Map(plain(f"Chance of {threshold}"), found["probability"], CHANCE))
    figure, drawn = site_sheet(site, panels, "Prediction", sensors=False)
    levels = MaxNLocator(12).tick_values(heads.low, heads.high)  # the same on each map, so that a shift shows
    grid = site.grid
    if min(grid.shape) > 1 and np.isfinite(median).any():
        for axes, values in zip(drawn, (low, median, high), strict=False):
            axes.contour(grid.x_centres, grid.y_centres, values, levels, colors="w", linewidths=0.5, linestyles="-")
    name_places(drawn[1], site, sensors=False)
    return add_legend(figure)


def predict(
    problem: Problem | str | Path,
    posterior: Posterior | str | Path,
    scenario: str | Path | None = None,
    *,
    simulator: SimulatorSource = None,
    runs: Runs | None = None,
    progress: bool = False,
    folder: str | Path | None = None,
    overwrite: bool = False,
) -> Prediction:
    """Run the samples through a change. Each brings its own other unknowns, but a scenario's rates are exact.

    Args:
        problem: What was inverted, or a PEST control file. Drawdown is the fall in head from this.
        posterior: Its result, or that result's folder.
        scenario: A scenario file, which is solved at its `time` or else for its steady state. Or a changed
            control file, whose command is run.
        simulator: In place of that, a changed model. It gives the problem's forecasts, and no maps.
        runs: How to run it.
        progress: Whether to show how far its runs are.
        folder: Where to write the points, the maps and their figure, if anywhere.
        overwrite: Whether to replace an earlier prediction there.
    """
    if scenario is not None and is_control_file(scenario):
        problem, simulator, scenario = scenario, None, None
    problem, simulator = with_own_model(problem, simulator)
    if (scenario is None) == (simulator is None):
        raise InputError("Give a scenario file, or else a changed model with --modflow6 or another simulator.")
    result = ensemble_of(posterior)
    problem = as_inverted(problem, result)
    change = None if scenario is None else read_scenario(scenario, problem)
    with claimed(folder, RECORD, overwrite, [PAGE, *_outputs(change)]):
        if change:
            prediction = _in_scenario(problem, result, change)
        else:
            prediction = _in_changed_model(problem, result, simulator, runs, progress)
        if folder is not None:
            prediction.write(Path(folder), problem, result.diagnostics, change.title if change else "")
    return prediction


def _outputs(change: Scenario | None) -> list[str]:
    if change is None:
        return ["forecasts.csv", "forecast_samples.npy"]
    maps = [*MAPS, "probability"] if change.threshold else MAPS
    return ["points.csv", "prediction.png", *(f"{name}.{suffix}" for name in maps for suffix in ("npy", "asc"))]


def _in_changed_model(
    problem: Problem, result: Ensemble, simulator: SimulatorSource, runs: Runs | None, progress: bool
) -> Prediction:
    """The problem's forecasts, in the samples that were run."""
    if not problem.forecasts:
        raise InputError(
            "There is nothing to predict. List the outputs and their times in [forecasts], or in ++forecasts."
        )
    if not (outside := in_workers(simulator)):
        raise InputError(
            f"A {type(simulator).__name__} gives no forecasts. Give a function, or a PythonModel, CommandModel, "
            "Modflow6 or UMBridgeModel."
        )
    outside = outside.forecasting()
    if isinstance(outside, Modflow6):
        outside = outside.for_result(result.settings)
    problem = as_calibrated(replace(problem, observations=problem.forecasts, forecasts=None), result, outside)
    points = problem.observations
    predictor = predictor_for(problem, outside, runs, progress)
    bound = outside.bound(problem)
    samples, notes = carried_over(result, bound)
    count = min(result.settings.get("samples_run", UNRUN_SAMPLES), (runs or Runs()).budget)
    values = predictor.predict({name: block[:count] for name, block in samples.items()}, points)
    columns = point_columns(points) | {"name": np.array(points.names)} | forecast_columns(values)
    if result.forecast_samples is not None and result.settings.get("forecast_keys") == forecast_keys(points):
        with np.errstate(invalid="ignore"):  # from dry to dry, the change is unknown
            changes = values - result.forecast_samples[: len(values)]
        columns |= quantile_columns("change_", forecast_band(changes))
    return Prediction(columns, {}, None, (*bound.notes, *notes, *predictor.notes), problem, values)


def _in_scenario(problem: Problem, result: Ensemble, change: Scenario) -> Prediction:
    flow = problem.require_flow()
    samples, mismatch = matched_samples(problem, result)
    job = f"Predicting with {len(result.samples):,} samples"
    require_memory(48 * result.samples.size, job, "Invert with fewer --samples.")
    points = Observations.heads_at(change.names, change.x, change.y)
    solve = _steady if change.time is None else _in_time
    before, after = solve(problem, change, samples, points)
    before_in_cells, after_in_cells = solve(problem, change, samples, None)

    checks = []
    at_points, in_cells = np.zeros(len(points), bool), ~flow.active  # where no number is given
    if change.time is None:
        checks += _supply(problem, change, samples)
    elif flow.river_bottom is not None:
        checks.append(river_bed.check_river_bed(change.flow, after_in_cells))
    if flow.padding.cells and change.time is None:  # only the drawdown is judged, since readings tie the head down
        wider = replace(problem, flow=padding.reaching_further(flow))
        wider_change = replace(change, flow=padding.reaching_further(change.flow))

        def moves(drawdowns: np.ndarray, where: Observations | None) -> np.ndarray:
            far_before, far_after = _steady(wider, wider_change, samples_of(result, padding.SAMPLES), where)
            return far_before - far_after - drawdowns[: padding.SAMPLES]

        drawdowns, mapped = before - after, before_in_cells - after_in_cells
        moved = moves(drawdowns, points)
        at_points = padding.is_set_by_padding(drawdowns, moved)
        in_cells = in_cells | padding.is_set_by_padding(mapped, moves(mapped, None))
        names = [f"the drawdown at {name}" for name in points.names]
        checks.append(padding.check_padding(names, drawdowns, moved, at_points))
    doubts = [f"{check.finding} {check.advice}" for check in checks if check.verdict != "ok"]
    if blank := np.sum(in_cells & flow.active):
        doubts.append(f"the maps are blank in {blank:,} cells, in which the padding sets the drawdown.")
    notes = (*change.notes, *_how_it_was_taken(problem, change), *mismatch, *doubts)

    rule = change.threshold
    columns = {"name": np.array(change.names), "x": change.x, "y": change.y} | _summary(before, after, rule, at_points)
    maps = _summary(before_in_cells, after_in_cells, rule, in_cells)
    label = f"{rule.quantity} {'below' if rule.below else 'above'} {rule.value:.10g}" if rule else None
    return Prediction(columns, maps, label, notes, replace(problem, flow=change.flow))


def _steady(problem: Problem, change: Scenario, samples: Samples, points: Observations | None) -> list[np.ndarray]:
    """Each sample's heads without the change and with it: at `points`, or else in every cell."""
    before = BuiltInFlow(problem).steady_heads(samples, points)
    flow = _with_planned_wells(problem, change)
    return [
        before,
        BuiltInFlow(replace(problem, flow=flow)).steady_heads(samples, points, 0 if flow.tests else NO_TEST),
    ]


def _with_planned_wells(problem: Problem, change: Scenario) -> FlowModel:
    """The scenario's steady flow. Where rates have an unknown factor, its own wells are a test, to be spared that."""
    own_wells = _without(change.flow.wells, problem.flow.wells)
    if not own_wells or all(unknown.target != RATES for unknown in problem.unknowns):
        return replace(change.flow, tests=())
    kept = _without(change.flow.wells, own_wells)
    return replace(change.flow, wells=kept, tests=(PumpingTest("scenario", own_wells),))


def _supply(problem: Problem, change: Scenario, samples: Samples) -> list[Check]:
    """A scenario whose heads would fall without end is refused."""
    checks = supply.check_supply(_with_planned_wells(problem, change), problem.unknowns, samples)
    for check in checks:
        if check.name == supply.NO_STEADY_STATE and check.verdict != "ok":
            raise InputError(f"The scenario has no steady state. {check.finding} {check.advice}")
    return checks


def _in_time(problem: Problem, change: Scenario, samples: Samples, points: Observations | None) -> list[np.ndarray]:
    """The same at the scenario's time. Its own wells become a test, whose rates are exact.

    A well that has always run and that they replace is stopped at time 0 by its opposite, to which any unknown factor
    on the rates applies too. Padding that stands for an endless aquifer grows until it is well past the drawdown.
    """
    assert change.time is not None
    flow = problem.require_flow()
    if flow.padding.endless and not flow.is_open:
        flow = padding.reaching(flow, padding.FURTHER * BuiltInFlow(problem).spread_of_drawdown(samples, change.time))
    changed = _without(flow.wells, change.flow.wells)
    kept = _without(flow.wells, changed)
    replaced = tuple(well for well in changed if not well.schedule)
    opposites = tuple(replace(well, rate=-well.rate, schedule=((0.0, -well.rate),)) for well in replaced)
    planned = PumpingTest("scenario", _without(change.flow.wells, kept))
    cases = {NO_TEST: replace(flow, tests=()), 0: replace(flow, wells=(*kept, *replaced, *opposites), tests=(planned,))}
    where = points
    if where is None:
        x, y = np.meshgrid(flow.grid.x_centres, flow.grid.y_centres)
        where = Observations.heads_at(("",) * int(flow.active.sum()), x[flow.active], y[flow.active])
        cases = {test: _as_wide_as_cells(case) for test, case in cases.items()}
        problem = replace(problem, unknowns=tuple(one for one in problem.unknowns if one.varies != "well"))
    heads = []
    for test, case in cases.items():
        timed = replace(where, test=np.full(len(where), test), details={"time": np.full(len(where), change.time)})
        found = BuiltInFlow(replace(problem, flow=case)).predict(samples, timed)
        if points is None:
            in_cells = np.full((len(found), *flow.grid.shape), np.nan)
            in_cells[:, flow.active] = found
            found = in_cells
        heads.append(found)
    return heads


def _without(wells: tuple[Well, ...], others: tuple[Well, ...]) -> tuple[Well, ...]:
    """A well that a scenario names is another object than the problem's, even if it has the same rate."""
    return tuple(well for well in wells if not any(well is other for other in others))


def _as_wide_as_cells(flow: FlowModel) -> FlowModel:
    """A map shows the head of a well's cell, and not the level in the well."""
    radius = PEACEMAN * float(np.hypot(flow.grid.dx, flow.grid.dy))
    return replace(flow, lag=0.0).with_each_well(lambda well: replace(well, radius=radius, skin=0.0, loss=0.0))


def _how_it_was_taken(problem: Problem, change: Scenario) -> Iterator[str]:
    """Notes on whatever could have been meant in another way."""
    flow = problem.require_flow()
    for unknown in problem.unknowns:
        if "recharge" in unknown.targets and change.flow.recharge is not flow.recharge:
            yield f"the scenario's recharge is multiplied by the inferred factor {unknown.name!r}, as the problem's is."
        if unknown.target == RATES and _without(change.flow.wells, flow.wells):
            yield f"the rates that the scenario gives are exact. Only the other wells keep the factor {unknown.name!r}."
    if flow.storage is not None and change.time is None:
        yield "the scenario is solved for its steady state. For the heads some time after the change, give it a `time`."
        if flow.unconfined:
            yield "a steady state takes no Jacob's correction, so large drawdowns are understated."


def _summary(before: np.ndarray, after: np.ndarray, rule: Threshold | None, blank: np.ndarray) -> dict[str, np.ndarray]:
    draws = {"head": after, "drawdown": before - after}
    bands = {name: np.percentile(values, (5, 50, 95), axis=0) for name, values in draws.items()}
    summary = quantile_columns("head_", bands["head"]) | quantile_columns("drawdown_", bands["drawdown"])
    if rule:
        values = draws[rule.quantity]
        summary["probability"] = np.mean(values < rule.value if rule.below else values > rule.value, axis=0)
    return {name: np.where(blank, np.nan, values) for name, values in summary.items()}
