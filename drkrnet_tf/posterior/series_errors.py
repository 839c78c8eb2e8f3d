"""The errors that a problem's readings are taken to have. Time series have several besides white noise.

Without those, the field bends to fit what is really a wrong rate or a late clock, and then predicts the
next test worse than a uniform aquifer does.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from drkrnet_tf.posterior.noise import KnownTerm, NoiseModel, Term
from drkrnet_tf.priors.prior import Hyperparameter, Hyperparameters
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import KINDS, MOST_NESTED, NO_TEST, Groups, Observations
from drkrnet_tf.problem.problem import Instruments, Problem
from drkrnet_tf.problem.pumping import Series, all_series

TYPICAL_DRIFT = 0.015  # of a typical series' largest change, and again of each series' own
TYPICAL_MEMORY = 3.0  # of the drift, in e-folds of time
TYPICAL_GAIN = 0.05
LARGEST_GAIN = 0.3  # with more, a gain of -100% is likely enough to excuse fields that give no drawdown at all
TYPICAL_CLOCK = 0.2
LARGEST_CLOCK = 0.5  # a clock acts by the curve's slope, and many times that is no shift in time
GAINS = TEST_GAIN, SERIES_GAIN = "gain of a test", "gain of a series"
TEST_CLOCK, SERIES_CLOCK = "clock of a test", "clock of a series"
TIMING = "timing of a series"

Shape = Callable[[np.ndarray], np.ndarray]  # from the predicted readings to the shape of an error in them

OFFSET_WIDTH = 10.0  # an offset's prior standard deviation, in units of the largest reading
FIRST_SIGMA, TYPICAL_SIGMA = 0.3, 0.02  # for an unknown sigma, as shares of the spread of the readings
SIGMA_E_FOLDS = 1.2
SMALLEST_READING = 1e-4  # of the largest; relative noise would vanish with the reading
OWN_SHARES = "the problem's"


@dataclass(frozen=True, eq=False)
class Drift:
    """Within a series, errors correlate as exp(-|ln t - ln t'| / memory).

    Its sizes are a height that all series have, as from a trend in the water level; a further share of each one's
    largest change, as from an error of the model; and that memory.
    """

    series: list[Series]
    sizes: tuple[Hyperparameter, Hyperparameter, Hyperparameter]
    change: Shape
    name: str = "drift"
    free: int = 0

    def patterns(self, sizes: Hyperparameters, predicted: np.ndarray) -> np.ndarray:
        height, share, memory = (sizes[size.name] for size in self.sizes)
        blocks = [self._shocks(one, memory) for one in self.series]
        patterns = np.zeros((sum(map(len, blocks)), len(predicted)))
        start = 0
        for one, block in zip(self.series, blocks, strict=True):
            patterns[start : start + len(block), one.rows] = block
            start += len(block)
        return patterns * np.hypot(height, share * self.largest_changes(predicted))

    def largest_changes(self, predicted: np.ndarray) -> np.ndarray:
        """For each reading, that of its series."""
        changes = np.abs(self.change(predicted))
        largest = np.zeros(len(predicted))
        for one in self.series:
            largest[one.rows] = changes[one.rows].max()
        return largest

    @staticmethod
    def _shocks(series: Series, memory: float) -> np.ndarray:
        """Each reading brings a fresh shock, which fades through those that follow."""
        fading = np.triu(np.exp(-series.gaps / memory))
        kept = np.concatenate([[0.0], np.diagonal(fading, 1)])
        return np.sqrt(1 - kept**2)[:, None] * fading


@dataclass(frozen=True, eq=False)
class Multiples:
    """Each group of readings is off by its own multiple of a shape. `groups` is (groups, readings), with `labels`.

    The multiples' standard deviation is estimated about `typical`, up to `largest`. With no `typical`, it is that.
    """

    name: str
    typical: float | None
    labels: list[str]
    groups: np.ndarray
    shape: Shape
    largest: float = np.inf
    free: int = 0

    @property
    def sizes(self) -> tuple[Hyperparameter, ...]:
        return (Hyperparameter(self.name, self.typical),) if self.typical else ()

    def patterns(self, sizes: Hyperparameters, predicted: np.ndarray) -> np.ndarray:
        return self.spread(sizes) * self.groups * self.shape(predicted)

    def spread(self, sizes: Hyperparameters) -> float:
        return min(sizes[self.name], self.largest) if self.typical else self.largest


def _series_terms(
    flow: FlowModel, readings: Observations, data: np.ndarray, series: list[Series], stated: Instruments
) -> list[Term]:
    """Drift, gains and clocks for the series whose sigma is estimated. An error that is `stated` holds for them all.

    `data` are the values, measured from their datum. Readings without one, such as forecasts, get their errors too.
    A lone test or series cannot tell its gain from T, or its clock from S. So its gain keeps the typical size, and its
    clock is the one that S is measured by.
    """
    estimated = [one for one in series if np.isnan(readings.sigma[one.rows]).all()]
    change = partial(change_by_pumping, series, readings.kind)
    slope = partial(_slope, series)

    def by_series(chosen: list[Series]) -> tuple[list[str], np.ndarray]:
        masks = np.array([np.isin(np.arange(len(readings)), one.rows) for one in chosen], bool)
        return [_label_of(flow, one) for one in chosen], masks.reshape(-1, len(readings))

    def by_test(chosen: list[Series]) -> tuple[list[str], np.ndarray]:
        tests = sorted({one.test for one in chosen} - {NO_TEST})
        masks = (readings.test == np.array(tests, int)[:, None]) & by_series(chosen)[1].any(0)
        return [f"test {flow.tests[test].name}" for test in tests], masks

    def gain(name: str, grouped: Callable, error: float | None) -> Multiples:
        if error is not None:
            labels, groups = grouped(series)
            return Multiples(name, None, labels, groups, change, error)
        labels, groups = grouped(estimated)
        if np.sum(is_read(groups)) > 1:
            return Multiples(name, TYPICAL_GAIN, labels, groups, change, LARGEST_GAIN)
        return Multiples(name, None, labels, groups, change, TYPICAL_GAIN)

    def clock(name: str, grouped: Callable) -> Multiples:
        labels, groups = grouped(estimated)
        if np.sum(is_read(groups)) > 1:
            return Multiples(name, TYPICAL_CLOCK, labels, groups, slope, LARGEST_CLOCK)
        unread = ~is_read(groups)
        return Multiples(name, None, list(compress(labels, unread)), groups[unread], slope, TYPICAL_CLOCK)

    def is_read(groups: np.ndarray) -> np.ndarray:
        return (groups & np.isfinite(data)).any(1)

    multiples = [gain(SERIES_GAIN, by_series, stated.sensor_error), gain(TEST_GAIN, by_test, stated.rate_error)]
    if stated.clock_error is None:
        multiples += [clock(SERIES_CLOCK, by_series), clock(TEST_CLOCK, by_test)]
    else:
        multiples.append(Multiples(TIMING, None, *by_series(series), partial(_speed, series), stated.clock_error))
    terms: list[Term] = [one for one in multiples if one.labels and one.largest > 0]
    if not estimated:
        return terms
    height = Hyperparameter("drift", TYPICAL_DRIFT * typical_change(estimated, readings.kind, data))
    share = Hyperparameter("relative drift", TYPICAL_DRIFT)
    return [Drift(estimated, (height, share, Hyperparameter("memory of the drift", TYPICAL_MEMORY)), change), *terms]


def _label_of(flow: FlowModel, series: Series) -> str:
    return series.name if series.test == NO_TEST else f"{series.name} in test {flow.tests[series.test].name}"


def typical_change(series: list[Series], kinds: np.ndarray, values: np.ndarray) -> float:
    """The median over the series of the largest change that each has measured. It makes sizes suit any units."""
    changes = np.abs(np.nan_to_num(change_by_pumping(series, kinds, values)))
    largest = [changes[one.rows].max() for one in series if changes[one.rows].any()]
    return float(np.median(largest)) if largest else 1.0


def change_by_pumping(series: list[Series], kinds: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What pumping has done: a drawdown itself, and a head's move since the first reading of its series."""
    changes = np.array(values, float)
    for one in series:
        if kinds[one.rows[0]] == "head":
            changes[one.rows] -= values[one.rows[0]]
    return changes


def _slope(series: list[Series], predicted: np.ndarray) -> np.ndarray:
    """The change that a factor of e on time would make."""
    slopes = np.zeros(len(predicted))
    for one in series:
        slopes[one.rows] = one.differences @ predicted[one.rows]
    return slopes


def _speed(series: list[Series], predicted: np.ndarray) -> np.ndarray:
    """The change in a unit of time."""
    speeds = _slope(series, predicted)
    for one in series:
        speeds[one.rows] /= np.nan_to_num(one.elapsed, nan=1.0)
    return speeds


def noise_model(problem: Problem, seen: Observations, data: np.ndarray) -> NoiseModel:
    """For the readings `seen`, whose `data` are measured from their datum. Forecasts among them have NaN data."""
    flow, terms, series = problem.flow, _offsets(problem, seen, data), []
    if isinstance(flow, FlowModel) and flow.storage is not None:
        series = all_series(flow, seen)
        terms += _series_terms(flow, seen, data, series, problem.instruments)
    return NoiseModel(
        seen.sigma,
        _unknown_levels(seen, data),
        tuple(terms),
        averaged=np.array(seen.averaged or 1),
        sensors=sensors_of(seen),
        groups=seen.noise_groups,
        series=tuple(one.rows for one in series),
        sides=seen.side,
        limits=seen.value,
    )


def sensors_of(seen: Observations) -> Groups:
    """The readings of one kind from each well, in each test."""
    return Groups.sensors(seen, MOST_NESTED)


def with_relative_sigma(seen: Observations, values: np.ndarray, share: float | str | None) -> Observations:
    """With the noise that readings of these `values` would have, if it is relative.

    A number is the `share` of each, but for readings of ln K. OWN_SHARES takes each table's `relative_sigma`.
    """
    if share is None:
        return seen
    sizes = np.abs(values).clip(SMALLEST_READING * np.abs(values).max())
    if isinstance(share, str):
        floors, shares = np.array([noise or (np.nan, np.nan) for noise in seen.relative or [None]]).T
        return replace(seen, sigma=np.where(np.isnan(shares), seen.sigma, np.hypot(floors, shares * sizes)))
    return replace(seen, sigma=np.where(seen.kind == "lnk", seen.sigma, share * sizes))


def _unknown_levels(seen: Observations, data: np.ndarray) -> dict[Hyperparameter, np.ndarray]:
    """One for each noise group whose sigma is to be estimated."""
    levels = {}
    groups = seen.noise_groups
    for group in dict.fromkeys([*KINDS, *groups.tolist()]):
        mask = np.isnan(seen.sigma) & (groups == group)
        if mask.any():
            spread = float(np.nanstd(data[mask]) or np.nanmax(np.abs(data[mask])) or 1.0)
            levels[Hyperparameter(f"sigma of {group}", TYPICAL_SIGMA * spread, SIGMA_E_FOLDS, FIRST_SIGMA * spread)] = (
                mask
            )
    return levels


def _offsets(problem: Problem, seen: Observations, data: np.ndarray) -> list[Term]:
    """A constant of wide prior, for each test that has an unknown offset and some readings to tell it from."""
    masks = {}
    for index, test in enumerate(problem.flow.tests):
        mask = (seen.test == index) & (seen.kind != "lnk")
        if test.unknown_offset and np.isfinite(data[mask]).any():
            masks[test.name] = mask
    reach = np.abs(data) + np.nan_to_num(seen.sigma)
    width = OFFSET_WIDTH * max((np.nanmax(reach[mask]) for mask in masks.values()), default=0.0)
    return [KnownTerm(offset_name(name), width * mask[None], free=1) for name, mask in masks.items()]


def offset_name(test: str) -> str:
    """The name of a test's unknown offset among the terms of the noise."""
    return f"offset of test {test}"
