"""What readings that have not been taken would show: without errors, and with those of a new reading."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.posterior.series_errors import noise_model
from drkrnet_tf.posterior.task import Stream
from drkrnet_tf.problem.observations import NO_TEST, OF_ANY_UNIT, Observations
from drkrnet_tf.problem.problem import Problem

GROUP = 25  # samples that share one draw of the sizes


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
    typical = np.median(np.hstack([predicted, forecasts]), 0) - datum
    readings = np.empty_like(forecasts)
    for start in range(0, len(forecasts), GROUP):
        group = np.s_[start : start + GROUP]
        noise = model.at({name: draws[start % len(draws)] for name, draws in sizes.items()}, typical)
        errors = noise.draw(len(forecasts[group]), rng)
        unexplained = seen.value - predicted[group] - errors[:, : len(seen)]
        shift = np.zeros_like(forecasts[group])
        for name, amplitudes in noise.first(len(seen)).amplitudes(unexplained).items():
            shift += amplitudes @ noise.patterns[name][:, len(seen) :]
        readings[group] = forecasts[group] + errors[:, len(seen) :] + shift
    return readings


def write_forecasts(
    path: Path, problem: Problem, forecasts: np.ndarray, readings: np.ndarray, more: Mapping[str, np.ndarray]
) -> None:
    """A row for each forecast: what names it, its quantiles, those of a new reading of it, and `more` columns."""
    points = problem.forecasts
    assert points is not None
    columns: dict = {"name": points.names, "x": points.x, "y": points.y, "kind": points.kind}
    if (points.test != NO_TEST).any():
        columns["test"] = ["" if index == NO_TEST else problem.flow.tests[index].name for index in points.test]
    columns |= points.written_details()
    columns |= {f"q{percent:02}": np.percentile(forecasts, percent, axis=0) for percent in (5, 50, 95)}
    columns |= {f"reading_q{percent:02}": np.percentile(readings, percent, axis=0) for percent in (5, 95)}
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
