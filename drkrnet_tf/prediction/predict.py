"""Running a result's samples through a scenario, or through a changed model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from drkrnet_tf.diagnostics import padding, river_bed
from drkrnet_tf.diagnostics.verdict import Check
from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.grids import write_fields
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.groundwater.steady import Darcy, solve_heads
from drkrnet_tf.groundwater.transient import model_in_time
from drkrnet_tf.inversion.ensemble import match_problem, read_samples, read_unknowns
from drkrnet_tf.inversion.predictors import SimulatorSource
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.prediction.figure import prediction_figure
from drkrnet_tf.prediction.models import forecast_through, write_forecasts_through
from drkrnet_tf.problem.flow import FlowModel, PumpingTest, Well
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.problem import Problem, Units
from drkrnet_tf.problem.reading import Scenario, Threshold, read_scenario
from drkrnet_tf.problem.unknowns import Unknown
from drkrnet_tf.report.style import save_figure
from drkrnet_tf.simulators.workers import Runs
from drkrnet_tf.storage.folders import claimed, whole_folder
from drkrnet_tf.storage.records import write_array, write_record

PEACEMAN = 0.14  # of a cell's diagonal: the distance from a well at which the head is its cell's


def before_and_after(
    flow: FlowModel, changed: FlowModel, points: Observations | None, time: float
) -> list[tuple[FlowModel, Observations]]:
    """What to solve for the heads at `time` without the change and with it: at `points`, or else in every active cell.

    The scenario's own wells become a test, whose rates are exact. A well that has always run and that they replace
    is stopped at time 0 by its opposite, to which any unknown factor on the rates applies too.
    """
    kept = tuple(well for well in flow.wells if _is_among(well, changed.wells))
    replaced = tuple(well for well in flow.wells if not well.schedule and not _is_among(well, kept))
    opposites = tuple(replace(well, rate=-well.rate, schedule=((0.0, -well.rate),)) for well in replaced)
    own = tuple(well for well in changed.wells if not _is_among(well, kept))
    before = replace(flow, tests=())
    after = replace(flow, wells=(*kept, *replaced, *opposites), tests=(PumpingTest("scenario", own),))
    if points is None:
        x, y = np.meshgrid(flow.grid.x_centres, flow.grid.y_centres)
        points = Observations.heads_at(("",) * int(flow.active.sum()), x[flow.active], y[flow.active])
        before = _as_wide_as_cells(before)
        after = _as_wide_as_cells(after)
    timed = replace(points, details={"time": np.full(len(points), time)})
    return [(case, replace(timed, test=np.full(len(timed), test))) for case, test in ((before, NO_TEST), (after, 0))]


def _is_among(well: Well, wells: tuple[Well, ...]) -> bool:
    return any(well is other for other in wells)


def _as_wide_as_cells(flow: FlowModel) -> FlowModel:
    """A map shows the head of a well's cell, and not the level in the well."""
    radius = PEACEMAN * float(np.hypot(flow.grid.dx, flow.grid.dy))

    def widened(wells: tuple[Well, ...]) -> tuple[Well, ...]:
        return tuple(replace(well, radius=radius) for well in wells)

    tests = tuple(replace(test, wells=widened(test.wells)) for test in flow.tests)
    return replace(flow, wells=widened(flow.wells), tests=tests)


QUANTILES = (0.05, 0.5, 0.95)
RATES = "wells.rate"


@dataclass(frozen=True, eq=False)
class Prediction:
    """`points` are columns and `maps` are (ny, nx), under the same names, such as "head_q05" and "probability"."""

    points: dict[str, np.ndarray]
    maps: dict[str, np.ndarray]
    threshold: str | None
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Samples:
    """Fields of ln K, and in `others` the same samples of each of the `unknowns`."""

    fields: np.ndarray
    unknowns: tuple[Unknown, ...]
    others: dict[str, np.ndarray]

    def first(self, count: int) -> "_Samples":
        others = {name: samples[:count] for name, samples in self.others.items()}
        return _Samples(self.fields[:count], self.unknowns, others)

    def without(self, target: str) -> "_Samples":
        return replace(self, unknowns=tuple(unknown for unknown in self.unknowns if unknown.target != target))

    def heads(self, flow: FlowModel, points: Observations | None) -> np.ndarray:
        if points is None:
            return solve_heads(flow, self.fields, self.unknowns, self.others)
        return Darcy(flow, points, self.unknowns).predict(self.fields, self.others)


def predict(
    problem: Problem,
    posterior: Posterior | str | Path,
    scenario: str | Path | None = None,
    *,
    simulator: SimulatorSource = None,
    runs: Runs | None = None,
    progress: bool = False,
    folder: str | Path | None = None,
    overwrite: bool = False,
) -> Prediction:
    """Solve the scenario file's flow for every sample, at its `time` or else in its steady state.

    Drawdown is the fall in head from the problem as it stands. Each sample brings its own other unknowns. A factor on
    the recharge applies to the scenario's recharge too, but a rate that the scenario gives a well is exact.

    With a `simulator` in place of a scenario, such as a changed copy of the model that was calibrated, the samples
    that were run are run through that. The points are then the problem's forecasts, and there are no maps.

    Args:
        problem: What was inverted.
        posterior: Its result, or that result's folder.
        scenario: The scenario file.
        simulator: The changed model.
        runs: How to run it.
        progress: Whether to show how far its runs are.
        folder: Where to write the points, the maps and their figure, if anywhere.
        overwrite: Whether to replace an earlier prediction there.
    """
    if (scenario is None) == (simulator is None):
        raise InputError("Give a scenario file, or else a changed model with --modflow6 or another simulator.")
    if scenario is None:
        with claimed(folder, "prediction.json", overwrite, ("forecasts.csv", "forecast_samples.npy")):
            points, values, remarks = forecast_through(problem, posterior, simulator, runs, progress)
            if folder is not None:
                write_forecasts_through(Path(folder), points, values, remarks)
        return Prediction(points, {}, None, tuple(remarks))
    flow = problem.require_flow()
    change = read_scenario(scenario, problem)
    if isinstance(posterior, Posterior):
        grid, settings = posterior.grid, posterior.settings
        samples = _Samples(posterior.samples, problem.unknowns, posterior.unknowns)
    else:
        grid, fields, summary = read_samples(Path(posterior))
        settings = summary["settings"]
        samples = _Samples(fields, problem.unknowns, read_unknowns(Path(posterior), settings))
    changed = match_problem(problem, grid, samples.fields, settings)
    notes = (*change.notes, *_how_it_was_taken(problem, change), *changed)
    job = f"Predicting with {len(samples.fields):,} samples"
    require_memory(48 * samples.fields.size, job, "Invert with fewer --samples.")
    maps = [quantile_name(quantity, share) for quantity in ("head", "drawdown") for share in QUANTILES]
    if change.threshold:
        maps.append("probability")
    outputs = [f"{name}.{suffix}" for name in maps for suffix in ("npy", "asc")]
    with claimed(folder, "prediction.json", overwrite, ("points.csv", "prediction.png", *outputs)):
        prediction = _run(flow, change, samples, notes)
        if folder is not None:
            with whole_folder(Path(folder), "prediction.json") as partial:
                _write(prediction, change, problem.units, partial)
    return prediction


def _how_it_was_taken(problem: Problem, change: Scenario) -> Iterator[str]:
    """Notes on whatever could have been meant in another way."""
    flow = problem.require_flow()
    for unknown in problem.unknowns:
        if unknown.target == "recharge" and change.flow.recharge is not flow.recharge:
            yield f"the scenario's recharge is multiplied by the inferred factor {unknown.name!r}, as the problem's is."
        if unknown.target == RATES and _kept_wells(flow, change.flow) != change.flow.wells:
            yield f"the rates that the scenario gives are exact. Only the other wells keep the factor {unknown.name!r}."
    if flow.storage is not None and change.time is None:
        yield "the scenario is solved for its steady state. For the heads some time after the change, give it a `time`."
        if flow.unconfined:
            yield "a steady state takes no Jacob's correction, so large drawdowns are understated."


def _run(flow: FlowModel, change: Scenario, samples: _Samples, notes: tuple[str, ...]) -> Prediction:
    points = Observations.heads_at(change.names, change.x, change.y)
    if change.time is None:
        at_points, in_cells = (_before_and_after(flow, change.flow, samples, where) for where in (points, None))
    else:
        at_points, in_cells = (_in_time(flow, change.flow, samples, where, change.time) for where in (points, None))
    doubts = []
    if flow.river_bottom is not None:
        doubts.append(river_bed.check_river_bed(change.flow, in_cells[1]))
    if flow.padding.cells and change.time is None:
        doubts.append(_check_padding(flow, change.flow, samples, points, at_points[0] - at_points[1]))
    notes += tuple(f"{doubt.finding} {doubt.advice}" for doubt in doubts if doubt.verdict != "ok")
    rule = change.threshold
    maps = {name: np.where(flow.active, values, np.nan) for name, values in _summary(in_cells, rule).items()}
    places = {"name": np.array(change.names), "x": change.x, "y": change.y}
    label = f"{rule.quantity} {'below' if rule.below else 'above'} {rule.value:.10g}" if rule else None
    return Prediction(places | _summary(at_points, rule), maps, label, notes)


def _before_and_after(
    flow: FlowModel, changed: FlowModel, samples: _Samples, points: Observations | None
) -> list[np.ndarray]:
    """Each sample's heads in both flows: at `points`, or else in every cell."""
    before = samples.heads(flow, points)
    exact_rates = samples.without(RATES)
    kept = replace(changed, wells=_kept_wells(flow, changed))
    if len(exact_rates.unknowns) == len(samples.unknowns) or kept.wells == changed.wells:
        return [before, samples.heads(changed, points)]
    # Flow is linear, so the effect of the scenario's own wells can be found without the factor, and added.
    effect = exact_rates.heads(changed, points) - exact_rates.heads(kept, points)
    return [before, samples.heads(kept, points) + effect]


def _in_time(
    flow: FlowModel, changed: FlowModel, samples: _Samples, points: Observations | None, time: float
) -> list[np.ndarray]:
    """The same at `time`. Padding that stands for an endless aquifer grows until it is well past the drawdown."""
    if flow.padding.endless:
        spread = padding.spread_of_drawdown(flow, samples.fields, samples.unknowns, samples.others, time)
        flow = padding.reaching(flow, padding.FURTHER * spread)
    heads = []
    for case, readings in before_and_after(flow, changed, points, time):
        found = model_in_time(case, readings, samples.unknowns).predict(samples.fields, samples.others)
        if points is None:
            in_cells = np.full(samples.fields.shape, np.nan)
            in_cells[:, flow.active] = found
            found = in_cells
        heads.append(found)
    return heads


def _kept_wells(flow: FlowModel, changed: FlowModel) -> tuple[Well, ...]:
    """Those that the scenario does not name."""
    return tuple(well for well in changed.wells if any(well is own for own in flow.wells))


def _check_padding(
    flow: FlowModel, changed: FlowModel, samples: _Samples, points: Observations, drawdowns: np.ndarray
) -> Check:
    """Only the drawdown is judged. The head before the change is tied down by the readings, where there are any."""
    few = samples.first(padding.SAMPLES)
    before, after = _before_and_after(padding.reaching_further(flow), padding.reaching_further(changed), few, points)
    names = [f"the drawdown at {name}" for name in points.names]
    return padding.check_padding(names, drawdowns, before - after - drawdowns[: padding.SAMPLES])


def _write(prediction: Prediction, change: Scenario, units: Units, folder: Path) -> None:
    maps, label, flow = prediction.maps, prediction.threshold, change.flow
    write_table(folder / "points.csv", prediction.points)
    for name, values in maps.items():
        write_array(folder / f"{name}.npy", values)
        write_fields(folder / f"{name}.asc", values, flow.grid, format="esri")
    heads = {share: maps[quantile_name("head", share)] for share in QUANTILES}
    points = Observations.heads_at(change.names, change.x, change.y)
    figure = prediction_figure(flow, points, heads, maps["drawdown_q50"], maps.get("probability"), label, units)
    save_figure(figure, folder / "prediction.png")
    write_record(folder / "prediction.json", "prediction", {"threshold": label, "notes": prediction.notes})


def quantile_name(quantity: str, share: float) -> str:
    return f"{quantity}_q{100 * share:02.0f}"


def _summary(heads: list[np.ndarray], rule: Threshold | None) -> dict[str, np.ndarray]:
    before, after = heads
    draws, summary = {"head": after, "drawdown": before - after}, {}
    for quantity, values in draws.items():
        for share, quantile in zip(QUANTILES, np.quantile(values, QUANTILES, axis=0), strict=True):
            summary[quantile_name(quantity, share)] = quantile
    if rule:
        values = draws[rule.quantity]
        summary["probability"] = np.mean(values < rule.value if rule.below else values > rule.value, axis=0)
    return summary
