"""From a user's simulator to something that predicts."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from drkrnet_tf.errors import InputError
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.simulators.function import PythonModel
from drkrnet_tf.simulators.runner import Runner, running
from drkrnet_tf.simulators.simulator import Simulator
from drkrnet_tf.simulators.workers import Runs
from drkrnet_tf.startup import load_tensorflow

if TYPE_CHECKING:
    from drkrnet_tf.forward.model import ForwardModel
    from drkrnet_tf.forward.own import TensorFlowModel

# None is the built-in solver, and a bare function is a PythonModel without an adjoint.
SimulatorSource: TypeAlias = "Simulator | TensorFlowModel | Callable[[np.ndarray], ArrayLike] | None"
Predictor: TypeAlias = "ForwardModel | Runner"


def built_in_model(problem: Problem, points: Observations) -> "ForwardModel":
    """The built-in solver for the problem's flow and unknowns, read at `points`."""
    load_tensorflow()
    from drkrnet_tf.groundwater.steady import Darcy
    from drkrnet_tf.groundwater.transient import model_in_time

    model = model_in_time if problem.is_transient else Darcy
    return model(problem.require_flow(), points, problem.unknowns)


def completed(problem: Problem, simulator: SimulatorSource, prior_source: object = None) -> Problem:
    """The problem with all that an outside simulator decides: its cells, and the shapes of its unknowns.

    There is a field of ln K if the problem has a prior for it, or `prior_source` is one, or nothing else is unknown.
    """
    if not callable(simulator) and not isinstance(simulator, Simulator):
        return problem
    outside = simulator if isinstance(simulator, Simulator) else PythonModel(simulator)
    has_field = not problem.unknowns or problem.prior is not None or prior_source is not None
    return outside.completed(replace(problem, has_field=has_field))


def require_runs(runs: Runs | None) -> None:
    if runs is not None and not isinstance(runs, Runs):
        raise InputError(f"runs is {runs!r}. Give the settings as in runs=Runs(budget=500).")


@contextmanager
def opened(problem: Problem, simulator: SimulatorSource, runs: Runs | None, progress: bool) -> Iterator[Predictor]:
    require_runs(runs)
    if isinstance(simulator, Simulator) or callable(simulator):
        outside = simulator if isinstance(simulator, Simulator) else PythonModel(simulator)
        with running(problem, outside, runs or Runs(), progress) as runner:
            yield runner
        return
    load_tensorflow()
    from drkrnet_tf.forward.own import OwnForward, TensorFlowModel

    if simulator is None:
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
    """What the problem's sensors would read in each field, as (fields, readings). A run that failed gives NaNs.

    Any other unknowns change nothing. The budget in `runs` does not apply: each field takes one run.
    If most fail, that is an error.
    """
    fields = np.asarray(fields, np.float32)
    problem = completed(replace(problem, unknowns=(), forecasts=None), simulator)
    require_fields(problem, fields, "fields")
    with opened(problem, simulator, runs, progress) as model:
        return model.predict(np.nan_to_num(fields))


def require_fields(problem: Problem, fields: np.ndarray, noun: str) -> None:
    grid = problem.grid
    if fields.shape[1:] != grid.shape or not len(fields) or not np.isfinite(fields[:, problem.active]).all():
        raise InputError(
            f"The {noun} must be shaped (count, {grid.ny}, {grid.nx}), with ln K in every active cell. "
            f"These are {fields.shape}."
        )
