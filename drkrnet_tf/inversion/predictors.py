"""The seam for whatever predicts: the built-in flow, a simulator, or the runs that a result holds.

TensorFlow is imported only by what needs it, so that a simulator runs without it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from drkrnet_tf.diagnostics import padding, river_bed
from drkrnet_tf.diagnostics.verdict import Check
from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.statistics import capped
from drkrnet_tf.inversion.ensemble import Samples, as_it_was_run, matched_samples, samples_of
from drkrnet_tf.problem.candidates import Candidates, Survey
from drkrnet_tf.problem.flow import PumpingTest
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.pumping import actions, before_schedules
from drkrnet_tf.problem.reading.candidates import read_candidates, read_forecast_candidates
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.simulators.function import PythonModel
from drkrnet_tf.simulators.runner import Runner, running
from drkrnet_tf.simulators.simulator import Simulator
from drkrnet_tf.simulators.workers import Runs
from drkrnet_tf.startup import load_tensorflow

if TYPE_CHECKING:
    from drkrnet_tf.forward.model import ForwardModel
    from drkrnet_tf.forward.own import TensorFlowModel
    from drkrnet_tf.inversion.result import Posterior

# None is the built-in solver, a bare function is a PythonModel without an adjoint, and a Runner is open already.
SimulatorSource: TypeAlias = "Simulator | Runner | TensorFlowModel | Callable[[np.ndarray], ArrayLike] | None"
BoundModel: TypeAlias = "ForwardModel | Runner"  # for one table of points, which an inversion asks for again and again


@dataclass(eq=False)
class Predictor:
    """A kind needs only `predict`. `notes` tell what it had to assume, or could not give."""

    problem: Problem
    notes: tuple[str, ...] = ()

    def predict(self, samples: Samples, points: Observations) -> np.ndarray:
        """(samples, points), in the user's units, with NaN for what it cannot give."""
        raise NotImplementedError

    def differentiable(self, points: Observations) -> "ForwardModel | None":
        return None

    def candidates(self, table: str | Path | None, sigma: float) -> tuple[Candidates, np.ndarray | None]:
        """The measurements that it can predict. Without a `table`, also the number of each cell's candidate."""
        raise NotImplementedError

    def with_tests(self, tests: tuple[PumpingTest, ...]) -> "Predictor":
        """With the new pumping tests that its candidates bring."""
        return self

    def checked(self, posterior: "Posterior") -> "Posterior":
        """With the checks of the model itself, whatever its fit, and with NaN for forecasts that it cannot give."""
        return posterior


@dataclass(eq=False)
class BuiltInFlow(Predictor):
    """It gives any point, so a failed solve is an error. `new_tests` are the last of the problem's tests."""

    new_tests: tuple[PumpingTest, ...] = ()

    def predict(self, samples: Samples, points: Observations) -> np.ndarray:
        load_tensorflow()
        from drkrnet_tf.groundwater.nonlinear import is_linear

        values = np.empty((len(samples[LNK]), len(points)))
        flow = self.problem.require_flow()
        first_new = len(flow.tests) - len(self.new_tests)
        by_reciprocity = (points.test >= first_new) & (is_linear(flow) and not self.problem.is_transient)
        if by_reciprocity.any():
            values[:, by_reciprocity] = self._in_new_tests(samples, points[by_reciprocity], first_new)
        if not by_reciprocity.all():
            model = self.differentiable(points[~by_reciprocity])
            values[:, ~by_reciprocity] = model.predict(np.nan_to_num(samples[LNK]), samples)
        return values

    def steady_heads(self, samples: Samples, points: Observations | None = None, test: int = NO_TEST) -> np.ndarray:
        """At the `points`, or else in every cell, even if the flow is transient. One `test` may run."""
        from drkrnet_tf.groundwater.steady import Darcy, solve_heads

        flow = self.problem.require_flow()
        if points is None:
            return solve_heads(flow, samples[LNK], self.problem.unknowns, samples, test)
        points = replace(points, test=np.full(len(points), test))
        return Darcy(flow, points, self.problem.unknowns).predict(samples[LNK], samples)

    def differentiable(self, points: Observations) -> "ForwardModel":
        return built_in_model(self.problem, points)

    def candidates(self, table: str | Path | None, sigma: float) -> tuple[Candidates, np.ndarray | None]:
        if not self.problem.has_flow:
            raise InputError(
                "The problem describes no flow, so only a simulator's runs can tell what a candidate would read. "
                "List the candidates in [forecasts], invert with the simulator, and give that result."
            )
        if table is None:
            return Survey(self.problem).wells_everywhere(sigma)
        return read_candidates(table, self.problem, sigma), None

    def with_tests(self, tests: tuple[PumpingTest, ...]) -> "BuiltInFlow":
        flow = self.problem.require_flow()
        flow = replace(flow, tests=(*flow.tests, *tests))
        return BuiltInFlow(replace(self.problem, flow=flow), self.notes, tests)

    def checked(self, posterior: "Posterior") -> "Posterior":
        """For nested wells, the wells' supply, the rivers' beds and the padding. A few samples are solved again."""
        from drkrnet_tf.diagnostics.nested_wells import nested_checks  # needs TensorFlow, unlike this file
        from drkrnet_tf.diagnostics.supply import check_supply

        problem = self.problem
        flow = problem.require_flow()
        checks = nested_checks(flow, problem.observations, posterior.diagnostics)
        checks += check_supply(flow, problem.unknowns, samples_of(posterior))
        if flow.river_bottom is not None and problem.is_transient:
            at_rest = BuiltInFlow(replace(problem, flow=before_schedules(flow)))
            heads = at_rest.steady_heads(samples_of(posterior, river_bed.SAMPLES))
            checks.append(river_bed.check_river_bed(flow, heads))
        if flow.padding.cells and flow.padding.endless:
            asked = Observations.joined([part for part in (problem.observations, problem.forecasts) if part])
            longest = max((action.lags.max() for action in actions(flow, asked)), default=0.0)
            if longest and not flow.is_open:  # there, the model adds what lies beyond
                checks.append(padding.check_reach(flow, self.spread_of_drawdown(samples_of(posterior), longest)))
        elif flow.padding.cells and problem.forecasts and (problem.forecasts.kind != "lnk").any():
            check, withheld = self._check_forecasts(problem.forecasts, posterior)
            checks.append(check)
            forecasts = {name: getattr(posterior, name) for name in ("forecast_samples", "forecast_readings")}
            given: dict = {name: np.where(withheld, np.nan, values) for name, values in forecasts.items()}
            posterior = replace(posterior, **given)
        diagnostics = replace(posterior.diagnostics, checks=[*posterior.diagnostics.checks, *checks])
        return replace(posterior, diagnostics=diagnostics)

    def spread_of_drawdown(self, samples: Samples, time: float) -> float:
        flow = self.problem.require_flow()
        return padding.spread_of_drawdown(flow, samples[LNK], self.problem.unknowns, samples, time)

    def _in_new_tests(self, samples: Samples, points: Observations, first_new: int) -> np.ndarray:
        """Steady tests, of which there may be hundreds, need no solve of their own."""
        from drkrnet_tf.groundwater.steady import unit_responses

        wells = np.array([(well.x, well.y, well.rate) for test in self.new_tests for well in test.wells])
        pumped = points.test - first_new
        places, read = np.unique(np.column_stack([points.x, points.y]), axis=0, return_inverse=True)
        responses = unit_responses(self.problem.require_flow(), self.problem.unknowns, samples, wells[:, :2], places)
        return -wells[pumped, 2] * responses[:, pumped, read]

    def _check_forecasts(self, forecasts: Observations, posterior: "Posterior") -> tuple[Check, np.ndarray]:
        """Also the mask of the steady ones that the padding sets."""
        assert posterior.forecast_samples is not None
        wider = BuiltInFlow(replace(self.problem, flow=padding.reaching_further(self.problem.require_flow())))
        at_rest = Observations.heads_at(forecasts.names, forecasts.x, forecasts.y)
        points = Observations.joined([forecasts, at_rest])
        few = samples_of(posterior, padding.SAMPLES)
        here = self.predict(few, points)
        moves, moves_at_rest = np.split(wider.predict(few, points) - here, 2, axis=1)
        values, values_at_rest = np.split(here, 2, axis=1)
        is_head = forecasts.kind == "head"
        drawdowns = np.where(is_head, values_at_rest - values, values * (forecasts.kind == "drawdown"))
        withheld = padding.is_set_by_padding(drawdowns, moves - is_head * moves_at_rest)
        withheld &= (forecasts.test != NO_TEST) & (not self.problem.is_transient and not self.problem.is_fold)
        if "head" in self.problem.observations.kind:  # those would tie the head at rest down, wherever the edge lay
            moves -= is_head * moves_at_rest
        of_flow = forecasts.kind != "lnk"
        judged = forecasts[of_flow]
        names = [f"the {kind} at {name}" for kind, name in zip(judged.kind, judged.names, strict=True)]
        samples = posterior.forecast_samples[:, of_flow]
        return padding.check_padding(names, samples, moves[:, of_flow], withheld[of_flow]), withheld


@dataclass(eq=False, kw_only=True)
class OutsideSimulator(Predictor):
    """Each sample takes one run. If most fail, that is an error."""

    simulator: SimulatorSource
    runs: Runs | None
    progress: bool

    def predict(self, samples: Samples, points: Observations) -> np.ndarray:
        problem = replace(self.problem, observations=points, forecasts=None)
        names = [LNK] if problem.has_field else []
        names += [unknown.name for unknown in problem.unknowns]
        rows = np.hstack([samples[name].reshape(len(samples[name]), -1) for name in names])
        with opened(problem, self.simulator, self.runs, self.progress) as model:
            values = model.predict(np.nan_to_num(rows))
        if isinstance(model, Runner) and model.last_failure:
            self.notes += (
                f"{model.tally['failed']} of the {len(values)} runs failed. They may be the extreme ones, so they "
                f"count as lying beyond both ends of each interval. {model.last_failure.reason}",
            )
        return values


@dataclass(eq=False, kw_only=True)
class StoredRuns(Predictor):
    """A simulator that is not run again. For its result's first samples, it gives the forecasts, and ln K anywhere."""

    posterior: "Posterior"

    def predict(self, samples: Samples, points: Observations) -> np.ndarray:
        fields = samples[LNK]
        values = np.full((len(fields), len(points)), np.nan)
        is_core = points.kind == "lnk"
        if is_core.any():
            values[:, is_core] = fields[:, *self.problem.grid.cell_of(points.x[is_core], points.y[is_core])]
        forecasts = self.problem.forecasts
        if forecasts and self.posterior.forecast_samples is not None:
            outputs = capped(self.posterior.forecast_samples[: len(fields)])
            columns = {key: column for column, key in enumerate(_keys(forecasts, forecasts))}
            for index, key in enumerate(_keys(points, forecasts)):
                if key in columns:
                    values[: len(outputs), index] = outputs[:, columns[key]]
        return values

    def candidates(self, table: str | Path | None, sigma: float) -> tuple[Candidates, np.ndarray | None]:
        if table is None:
            raise InputError(
                "A simulator's result cannot map the worth of a well, since its runs gave no other heads. Give "
                "--candidates that are cores, or that name rows of the problem's [forecasts]."
            )
        grid = self.problem.grid
        has_plain_cells = grid == self.posterior.grid and self.posterior.samples.shape[1:] == grid.shape
        return read_forecast_candidates(table, self.problem, sigma, has_plain_cells), None


def _keys(points: Observations, like: Observations) -> list[str]:
    """What tells each point from the others, by the details that `like` has. They are text, since NaN is not NaN."""
    columns = [points.kind, points.test, points.x, points.y, *map(points.detail, like.details)]
    return [repr(row) for row in zip(points.names, *(column.tolist() for column in columns), strict=True)]


def predictor_for(problem: Problem, simulator: SimulatorSource, runs: Runs | None, progress: bool) -> Predictor:
    """What a user names, for a problem that it has `completed`."""
    require_runs(runs)
    if simulator is None:
        return BuiltInFlow(problem)
    return OutsideSimulator(problem, simulator=simulator, runs=runs, progress=progress)


def predictor_of(problem: Problem, posterior: "Posterior") -> Predictor:
    """What a result can be asked without a simulator at hand. The result of another problem is refused."""
    if posterior.offers_flow:
        _, notes = matched_samples(problem, posterior)
        return BuiltInFlow(problem, notes)
    return StoredRuns(as_it_was_run(problem, posterior), posterior=posterior)


def built_in_model(problem: Problem, points: Observations) -> "ForwardModel":
    """The built-in solver for the problem's flow and unknowns, read at `points`."""
    load_tensorflow()
    from drkrnet_tf.groundwater.steady import Darcy
    from drkrnet_tf.groundwater.transient import model_in_time

    model = model_in_time if problem.is_transient else Darcy
    return model(problem.require_flow(), points, problem.unknowns)


def in_workers(source: SimulatorSource) -> Simulator | None:
    """The simulator, if it is one that worker processes run."""
    if isinstance(source, Simulator):
        return source
    return PythonModel(source) if callable(source) else None


def completed(problem: Problem, simulator: SimulatorSource, prior_source: object = None) -> Problem:
    """The problem with all that an outside simulator decides: its cells, and the shapes of its unknowns.

    There is a field of ln K if the problem has a prior for it, or `prior_source` is one, or nothing else is unknown.
    """
    outside = in_workers(simulator)
    has_field = not problem.unknowns or problem.prior is not None or prior_source is not None
    return outside.completed(replace(problem, has_field=has_field)) if outside else problem


@contextmanager
def opened(problem: Problem, simulator: SimulatorSource, runs: Runs | None, progress: bool) -> Iterator[BoundModel]:
    require_runs(runs)
    if outside := in_workers(simulator):
        with running(problem, outside, runs or Runs(), progress) as runner:
            yield runner
        return
    load_tensorflow()
    from drkrnet_tf.forward.own import OwnForward, TensorFlowModel

    if isinstance(simulator, Runner):
        yield simulator
    elif simulator is None:
        yield built_in_model(problem, problem.observations)
    elif isinstance(simulator, TensorFlowModel):
        yield OwnForward(simulator, problem)
    else:
        raise InputError(
            f"A {type(simulator).__name__} is not a simulator. "
            "Give a function, or a PythonModel, TensorFlowModel, CommandModel, Modflow6 or UMBridgeModel."
        )


def simulate(
    problem: Problem,
    fields: ArrayLike,
    simulator: SimulatorSource = None,
    *,
    runs: Runs | None = None,
    progress: bool = False,
) -> np.ndarray:
    """What the sensors would read, as (fields, readings), with NaN for a run that failed. If most do, that is an error.

    Args:
        problem: It has the sensors. Any other unknowns change nothing.
        fields: Of ln K, (count, ny, nx).
        simulator: In place of the built-in solver.
        runs: How to run it. Each field takes one run, whatever the budget.
        progress: Whether to show how far its runs are.
    """
    fields = np.asarray(fields, np.float32)
    problem = completed(replace(problem, unknowns=(), forecasts=None), simulator)
    require_fields(problem, fields, "fields")
    return predictor_for(problem, simulator, runs, progress).predict({LNK: fields}, problem.observations)


def require_runs(runs: Runs | None) -> None:
    if runs is not None and not isinstance(runs, Runs):
        raise InputError(f"runs is {runs!r}. Give the settings as in runs=Runs(budget=500).")


def require_fields(problem: Problem, fields: np.ndarray, noun: str) -> None:
    grid = problem.grid
    if fields.shape[1:] != grid.shape or not len(fields) or not np.isfinite(fields[:, problem.active]).all():
        raise InputError(
            f"The {noun} must be shaped (count, {grid.ny}, {grid.nx}), with ln K in every active cell. "
            f"These are {fields.shape}."
        )
