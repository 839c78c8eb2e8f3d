"""What an inversion with an outside simulator needs and leaves, besides what every inversion does."""

from dataclasses import dataclass

import numpy as np

from drkrnet_tf.fields.grid import Pixels, typical_spacing
from drkrnet_tf.forward.emulator import Cosines, FeatureMap, Joined, TrainingRuns, Values, regress
from drkrnet_tf.forward.model import Layout
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import Unknown

MOST_SAMPLES = 500  # over which a forecast's variance is shared out


@dataclass(frozen=True, eq=False)
class SimulatorRuns:
    """The `readings` of the runs that trained the emulator, and then of the final samples, with NaN for a failed run.

    `rounds` numbers the round of each, from 0 for the prior's. Where there are forecasts, `prior_forecasts` are that
    round's, and `drivers` is (forecasts, blocks): each block's share of a forecast's posterior variance.
    """

    readings: np.ndarray
    rounds: np.ndarray
    prior_forecasts: np.ndarray | None = None
    drivers: np.ndarray | None = None


def features_of(problem: Problem, layout: Layout) -> FeatureMap:
    field = [Cosines(Pixels.of(problem.grid))] if problem.has_field else []
    return Joined([*field, *(_features(unknown, problem) for unknown in problem.unknowns)], layout.mask)


def _features(unknown: Unknown, problem: Problem) -> FeatureMap:
    size = int(np.prod(unknown.shape(problem.grid.shape)))
    if unknown.varies != "cell":
        return Values(size)
    pixels = Pixels.of(problem.grid)
    if unknown.centres is not None:
        pixels = Pixels.under(*unknown.centres, typical_spacing(*unknown.centres))
    return Cosines(pixels, size // len(pixels.index))


def summarise_runs(
    runs: TrainingRuns, readings: int, features: FeatureMap, layout: Layout, rows: np.ndarray
) -> SimulatorRuns:
    """`runs` have the forecasts after their first `readings` outputs. `rows` are samples of the posterior."""
    if runs.outputs.shape[1] == readings:
        return SimulatorRuns(runs.outputs, runs.rounds)
    forecasts = runs.solved(np.s_[readings:])
    drivers = _drivers(forecasts, features, layout, np.nan_to_num(rows[:MOST_SAMPLES]))
    return SimulatorRuns(runs.outputs[:, :readings], runs.rounds, forecasts.outputs[forecasts.rounds == 0], drivers)


def _drivers(runs: TrainingRuns, features: FeatureMap, layout: Layout, rows: np.ndarray) -> np.ndarray:
    """By a regression of the forecasts on the unknowns. What two blocks explain only together is left out."""
    count = runs.outputs.shape[1]
    spread = runs.outputs[runs.rounds == runs.rounds.max()].std(0)
    spread[spread == 0] = 1.0
    unguided = TrainingRuns(runs.rows, runs.outputs, runs.rounds, np.zeros((count, layout.size)), np.ones(count))
    slopes = layout.unpack_array(regress(unguided, features, spread, np.ones(count, bool)).linear)
    variances = np.empty((count, len(slopes)))
    for column, (name, block) in enumerate(layout.unpack_array(rows).items()):
        variances[:, column] = np.var(block.reshape(len(rows), -1) @ slopes[name].reshape(count, -1).T, 0)
    return variances / variances.sum(1, keepdims=True).clip(1e-300)
