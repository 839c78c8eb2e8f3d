"""What calibrating a simulator's model found, as tables: misfits, what the data informed, and forecasts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.statistics import moments
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK, Unknown
from drkrnet_tf.report.estimates import INTERVAL, prior_interval
from drkrnet_tf.report.tables import MOST_ROWS, Table
from drkrnet_tf.report.wording import labelled, number, resolving

MOST_PARTS = 12  # zones or layers that get rows of their own
LEAST_SHARE = 0.15  # of a forecast's variance, for an unknown to be named as driving it


@dataclass(frozen=True, eq=False)
class Forecasts:
    """The runs of the prior and of the posterior, (runs, forecasts), and each block's share of the variance left."""

    before: np.ndarray
    after: np.ndarray
    shares: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, problem: Problem, before: np.ndarray, after: np.ndarray, drivers: np.ndarray) -> "Forecasts":
        blocks = [LNK] * problem.has_field + [unknown.name for unknown in problem.unknowns]
        return cls(before, after, dict(zip(blocks, drivers.T, strict=True)))


def is_whole_model(problem: Problem) -> bool:
    """Whether a simulator's problem is more than one field on a plain grid, and so needs the figures of a model."""
    is_plain = problem.mesh is None or problem.mesh.is_plain
    return bool(problem.unknowns or problem.forecasts) or "output" in problem.observations.kind or not is_plain


def misfits_by_round(
    seen: Observations, sigma: np.ndarray, readings: np.ndarray, rounds: np.ndarray
) -> dict[str, np.ndarray]:
    """For each group and round, the median over the runs that did not fail of the rms misfit, in sigmas."""
    squares = ((readings - seen.value) / sigma) ** 2
    solved = np.isfinite(readings).all(1)
    misfits = {}
    for group in dict.fromkeys(seen.groups.tolist()):
        each = np.sqrt(squares[:, seen.groups == group].mean(1))
        by_round = [each[solved & (rounds == index)] for index in range(rounds.max() + 1)]
        misfits[group] = np.array([np.median(own) if own.size else np.nan for own in by_round])
    return misfits


def group_table(seen: Observations, sigma: np.ndarray, predicted: np.ndarray) -> Table:
    """How far the runs `predicted`, (runs, readings), are from each group's readings."""
    rows = []
    for group in dict.fromkeys(seen.groups.tolist()):
        own = seen.groups == group
        misses = (seen.value - predicted)[:, own]
        rms, in_sigmas = (np.median(np.sqrt(np.mean(part**2, 1))) for part in (misses, misses / sigma[own]))
        rows.append([group, f"{own.sum():,}", number(misses.mean()), number(rms), number(in_sigmas, ",.1f")])
    return Table(["Group", "Readings", "Observed less predicted", "rms misfit", "In sigmas"], rows)


def prior_std(unknown: Unknown) -> float:
    """That of one value, or NaN if it is estimated or comes from a trained prior."""
    prior = unknown.prior
    if isinstance(prior, GaussianField) and prior.variance is not None:
        return float(np.sqrt(prior.variance + prior.mean_std**2))
    return np.nan


def informed_table(problem: Problem, unknowns: Mapping[str, np.ndarray]) -> Table:
    """Each unknown as a factor or a shift, and by how much the readings reduced its variance."""
    rows = []
    for unknown in problem.unknowns:
        for part, draws in _parts(unknown, unknowns[unknown.name]):
            typical = draws.mean(1, dtype=float)
            low, median, high = np.quantile(np.exp(typical) if unknown.is_factor else typical, [0.05, 0.5, 0.95])
            reductions = (1 - moments(draws)[1] / prior_std(unknown) ** 2).clip(0)
            spec = ".3g" if unknown.is_factor else resolving(high - low)
            rows.append(
                [
                    f"{unknown.name}{part}",
                    f"{'factor on' if unknown.is_factor else 'shift of'} {unknown.target}",
                    number(median, spec),
                    f"{number(low, spec)} to {number(high, spec)}",
                    prior_interval(unknown),
                    number(reductions.mean(), ".0%"),
                    number(reductions.max(), ".0%") if len(reductions) > 1 else "",
                ]
            )
    header = ["Unknown", "What it is", "Median", "90% interval", "Beforehand", "Variance removed", "At most"]
    return Table.of(header, rows)


def _parts(unknown: Unknown, samples: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The rows of an unknown: the end of each one's name, and its values, (samples, count)."""
    values = samples.reshape(len(samples), -1)
    used = np.flatnonzero(np.isfinite(values[0]))
    if unknown.varies in ("zone", "layer") and len(used) <= MOST_PARTS:
        for index in used:
            label = unknown.zone_names[index] if unknown.varies == "zone" else index + 1
            yield f", {unknown.varies} {label}", values[:, [index]]
    else:
        yield "" if unknown.varies == "uniform" else f", over {len(used):,} {unknown.varies}s", values[:, used]


def forecast_table(problem: Problem, forecasts: Forecasts) -> Table:
    """The first MOST_ROWS."""
    points = problem.forecasts
    assert points is not None
    heading, when = _when(problem, points)
    rows = []
    for index, name in enumerate(points.names[:MOST_ROWS]):
        before, after = (np.nanquantile(runs[:, index], INTERVAL) for runs in (forecasts.before, forecasts.after))
        spec = resolving(np.ptp(after))
        shares = sorted(((share[index], block) for block, share in forecasts.shares.items()), reverse=True)
        rows.append(
            [
                name,
                when[index],
                number(np.median(forecasts.after[:, index]), spec),
                *(f"{number(low, spec)} to {number(high, spec)}" for low, high in (after, before)),
                ", ".join(f"{block} {share:.0%}" for share, block in shares if share >= LEAST_SHARE),
            ]
        )
    return Table.of(["Forecast", heading, "Median", "90% interval", "Beforehand", "Its uncertainty comes from"], rows)


def _when(problem: Problem, points: Observations) -> tuple[str, list[str]]:
    """A heading and its column: the dates if every point has one, and otherwise the times."""
    if np.isfinite(points.detail("date")).all():
        return "Date", points.written_details()["date"].tolist()
    times = [number(time, ".6g") if np.isfinite(time) else "" for time in points.detail("time")]
    return labelled("Time", "time", problem.units), times
