"""Forecasts: what a new reading of each would show, what drives them, and their table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.fields.statistics import capped, forecast_band
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.forward.emulator import FeatureMap, TrainingRuns, regress
from drkrnet_tf.forward.model import Layout
from drkrnet_tf.inversion.ensemble import forecast_columns, point_columns
from drkrnet_tf.posterior.noise import TAILS, tail_factors
from drkrnet_tf.posterior.series_errors import noise_model
from drkrnet_tf.problem.observations import OF_ANY_UNIT, Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.seeds import Stream

MOST_SAMPLES = 500  # over which a forecast's variance is shared out
GROUP = 25  # samples that share one draw of the sizes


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

    def shares(self, problem: Problem) -> dict[str, np.ndarray]:
        """The `drivers`, by the name of each block."""
        blocks = [LNK] * problem.has_field + [unknown.name for unknown in problem.unknowns]
        return {} if self.drivers is None else dict(zip(blocks, self.drivers.T, strict=True))

    def by_round(self, seen: Observations, sigma: Sequence[float]) -> dict[str, Any]:
        """The columns of misfit.csv. A group's misfit is the median, over the runs that did not fail, of its rms."""
        squares = (seen.misfit(self.readings) / sigma) ** 2
        solved = np.isfinite(self.readings).all(1)
        rounds = np.arange(self.rounds.max() + 1)
        failed = np.bincount(self.rounds, ~solved).astype(int)
        columns: dict[str, Any] = {"round": rounds, "runs": np.bincount(self.rounds), "failed": failed}
        for group in dict.fromkeys(seen.groups.tolist()):
            each = np.sqrt(squares[:, seen.groups == group].mean(1))
            in_rounds = [each[solved & (self.rounds == index)] for index in rounds]
            columns[f"misfit_{group}"] = [np.median(own) if own.size else np.nan for own in in_rounds]
        return columns


def summarise_runs(
    runs: TrainingRuns, readings: int, features: FeatureMap, layout: Layout, rows: np.ndarray
) -> SimulatorRuns:
    """`runs` have the forecasts after their first `readings` outputs. `rows` are samples of the posterior."""
    if runs.outputs.shape[1] == readings:
        return SimulatorRuns(runs.outputs, runs.rounds)
    forecasts = runs.solved(np.s_[readings:])
    wet = replace(forecasts, outputs=capped(forecasts.outputs))
    drivers = _drivers(wet, features, layout, np.nan_to_num(rows[:MOST_SAMPLES]))
    return SimulatorRuns(runs.outputs[:, :readings], runs.rounds, forecasts.outputs[forecasts.rounds == 0], drivers)


def _drivers(runs: TrainingRuns, features: FeatureMap, layout: Layout, rows: np.ndarray) -> np.ndarray:
    """By a regression of the forecasts on the unknowns. What two blocks explain only together is left out."""
    count = runs.outputs.shape[1]
    if len(layout.shapes) == 1:
        return np.ones((count, 1))
    spread = runs.outputs[runs.rounds == runs.rounds.max()].std(0)
    spread[spread == 0] = 1.0
    unguided = TrainingRuns(runs.rows, runs.outputs, runs.rounds, np.zeros((count, layout.size)), np.ones(count))
    slopes = layout.unpack_array(regress(unguided, features, spread, np.ones(count, bool)).linear)
    variances = np.empty((count, len(slopes)))
    for column, (name, block) in enumerate(layout.unpack_array(rows).items()):
        variances[:, column] = np.var(block.reshape(len(rows), -1) @ slopes[name].reshape(count, -1).T, 0)
    return variances / variances.sum(1, keepdims=True).clip(1e-300)


def as_readings(
    problem: Problem,
    predicted: np.ndarray,
    forecasts: np.ndarray,
    datum: np.ndarray,
    sizes: Mapping[str, np.ndarray],
    seed: int,
) -> np.ndarray:
    """The `forecasts` plus errors. Those that they share with readings, such as an offset, are drawn given them.

    Args:
        problem: Its readings and its forecasts.
        predicted: Some samples' readings, in the user's units.
        forecasts: The same samples' forecasts.
        datum: What the readings, and then the forecasts, are measured from in the model.
        sizes: Posterior draws of the estimated sizes.
        seed: For the errors.
    """
    assert problem.forecasts is not None
    seen, rng = problem.observations, Stream.FORECASTS.of(seed)
    both = Observations.joined([seen, _with_noise_of(problem.forecasts, seen)])
    model = noise_model(problem, both, both.value - datum)
    typical = np.median(np.hstack([predicted, capped(forecasts)]), 0) - datum
    readings = np.empty_like(forecasts)
    for start in range(0, len(forecasts), GROUP):
        group = np.s_[start : start + GROUP]
        own = {name: draws[start % len(draws)] for name, draws in sizes.items()}
        noise = model.at(own, typical)
        errors = noise.draw_shared(len(forecasts[group]), rng)
        white, normal = rng.standard_normal((2, *errors.shape))
        unevenness = np.isnan(both.sigma) * own.get(TAILS.name, 0.0)
        errors += noise.sigma * tail_factors(unevenness, normal) * white
        errors[1::2] = -errors[:-1:2]  # in opposite pairs, they hardly shift a median or an interval by chance
        unexplained = -seen.misfit(predicted[group]) - errors[:, : len(seen)]
        shift = np.zeros_like(forecasts[group])
        for name, amplitudes in noise.first(len(seen)).amplitudes(unexplained).items():
            shift += amplitudes @ noise.patterns[name][:, len(seen) :]
        readings[group] = forecasts[group] + errors[:, len(seen) :] + shift
    return readings


def write_forecasts(
    path: Path, problem: Problem, forecasts: np.ndarray, readings: np.ndarray, more: Mapping[str, np.ndarray]
) -> None:
    """A row for each forecast: what names it, its quantiles, those of a new reading of it, and `more` columns."""
    assert problem.forecasts is not None
    columns = point_columns(problem.forecasts, problem.flow.tests, blanks=True)
    columns |= forecast_columns(forecasts)
    columns["reading_q05"], _, columns["reading_q95"] = forecast_band(readings)
    write_table(path, columns | dict(more))


def _with_noise_of(forecasts: Observations, seen: Observations) -> Observations:
    """A forecast without a sigma has that of the readings like it: NaN if that is estimated, and 0 without any.

    Those are the readings of its noise group. Where its kind does not settle the unit, any of its name come first.
    """
    sigma = forecasts.sigma.copy()
    names = np.char.lower(seen.names)
    groups = seen.noise_groups
    labels = forecasts.noise_groups.tolist()
    for index in np.flatnonzero(np.isnan(sigma)):
        like = groups == labels[index]
        named = (seen.kind == forecasts.kind[index]) & (names == forecasts.names[index].lower())
        if forecasts.kind[index] in OF_ANY_UNIT and named.any():
            like = named
        sigma[index] = np.median(seen.sigma[like]) if like.any() else 0.0
        if np.isnan(sigma[index]):
            labels[index] = str(groups[like & np.isnan(seen.sigma)][0])
    return replace(forecasts, sigma=sigma, labels=tuple(labels))
