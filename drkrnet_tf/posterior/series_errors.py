"""The errors that a problem's readings are taken to have. Time series have several besides white noise.

Without those, the field bends to fit what is really a wrong rate, a late clock or a well's skin, and then predicts the
next test worse than a uniform aquifer does.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from drkrnet_tf.posterior.noise import KnownTerm, NoiseModel, Term
from drkrnet_tf.priors.prior import Hyperparameter, Hyperparameters
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import KINDS, MOST_NESTED, NO_TEST, Groups, Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.pumping import Series, actions, all_series

TYPICAL_DRIFT = 0.02  # of a typical series' largest change
TYPICAL_MEMORY = 3.0  # of the drift, in e-folds of time
TYPICAL_GAIN = 0.05
LARGEST_GAIN = 0.3  # with more, a gain of -100% is likely enough to excuse fields that give no drawdown at all
TYPICAL_CLOCK = 0.2
TYPICAL_SKIN = 0.4  # of the drawdown in the well, which is a skin factor of about 3
TEST_GAIN, SERIES_GAIN = "gain of a test", "gain of a series"
TEST_CLOCK, SERIES_CLOCK = "clock of a test", "clock of a series"
SKIN = "skin of a pumped well"

Shape = Callable[[np.ndarray], np.ndarray]  # from the predicted readings to the shape of an error in them

OFFSET_WIDTH = 10.0  # an offset's prior standard deviation, in units of the largest reading
FIRST_SIGMA, TYPICAL_SIGMA = 0.3, 0.02  # for an unknown sigma, as shares of the spread of the readings
SIGMA_E_FOLDS = 1.2
SMALLEST_READING = 1e-4  # of the largest; relative noise would vanish with the reading
OWN_SHARES = "the problem's"


@dataclass(frozen=True, eq=False)
class Drift:
    """Within a series, errors correlate as exp(-|ln t - ln t'| / memory). Its sizes are its height and that memory."""

    series: list[Series]
    sizes: tuple[Hyperparameter, Hyperparameter]
    name: str = "drift"
    free: int = 0

    def patterns(self, sizes: Hyperparameters, predicted: np.ndarray) -> np.ndarray:
        height, memory = (sizes[size.name] for size in self.sizes)
        blocks = [self._shocks(one, memory) for one in self.series]
        patterns = np.zeros((sum(map(len, blocks)), len(predicted)))
        start = 0
        for one, block in zip(self.series, blocks, strict=True):
            patterns[start : start + len(block), one.rows] = height * block
            start += len(block)
        return patterns

    @staticmethod
    def _shocks(series: Series, memory: float) -> np.ndarray:
        """Each reading brings a fresh shock, which fades through those that follow."""
        fading = np.triu(np.exp(-series.gaps / memory))
        kept = np.concatenate([[0.0], np.diagonal(fading, 1)])
        return np.sqrt(1 - kept**2)[:, None] * fading


@dataclass(frozen=True, eq=False)
class Multiples:
    """Each group of readings is off by its own multiple of a shape. `groups` is (groups, readings), with `labels`.

    The multiples' standard deviation is `size`, but no more than `largest`.
    """

    size: Hyperparameter
    labels: list[str]
    groups: np.ndarray
    shape: Shape
    largest: float = np.inf
    free: int = 0

    @property
    def name(self) -> str:
        return self.size.name

    @property
    def sizes(self) -> tuple[Hyperparameter, ...]:
        return (self.size,)

    def patterns(self, sizes: Hyperparameters, predicted: np.ndarray) -> np.ndarray:
        return self.spread(sizes) * self.groups * self.shape(predicted)

    def spread(self, sizes: Hyperparameters) -> float:
        return min(sizes[self.name], self.largest)


def _series_terms(flow: FlowModel, readings: Observations, data: np.ndarray) -> tuple[Term, ...]:
    """A skin for each pumped well that is read; and drift, gains and clocks for each series whose sigma is estimated.

    `data` are the values, measured from their datum. Readings without one, such as forecasts, get their errors too.
    """
    if flow.storage is None:
        return ()
    terms: list[Term] = [*_skins(flow, readings)]
    series = [one for one in all_series(flow, readings) if np.isnan(readings.sigma[one.rows]).all()]
    if not series:
        return tuple(terms)
    by_series = np.array([np.isin(np.arange(len(readings)), one.rows) for one in series])
    series_labels = [_label_of(flow, one) for one in series]
    tests = sorted({one.test for one in series} - {NO_TEST})
    by_test = (readings.test == np.array(tests, int)[:, None]) & by_series.any(0)
    test_labels = [f"test {flow.tests[test].name}" for test in tests]
    change = partial(change_by_pumping, series, readings.kind)
    slope = partial(_slope, series)

    height = Hyperparameter("drift", TYPICAL_DRIFT * typical_change(series, readings.kind, data))
    terms.append(Drift(series, (height, Hyperparameter("memory of the drift", TYPICAL_MEMORY))))
    terms.append(Multiples(Hyperparameter(SERIES_GAIN, TYPICAL_GAIN), series_labels, by_series, change, LARGEST_GAIN))
    terms.append(Multiples(Hyperparameter(SERIES_CLOCK, TYPICAL_CLOCK), series_labels, by_series, slope))
    if tests:
        terms.append(Multiples(Hyperparameter(TEST_GAIN, TYPICAL_GAIN), test_labels, by_test, change, LARGEST_GAIN))
        terms.append(Multiples(Hyperparameter(TEST_CLOCK, TYPICAL_CLOCK), test_labels, by_test, slope))
    return tuple(terms)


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


def _skins(flow: FlowModel, readings: Observations) -> list[Multiples]:
    """A well loses head in proportion to its rate, and by the same skin in every test."""
    rates: dict[tuple[float, float], np.ndarray] = {}
    labels = {}
    for action in actions(flow, readings):
        inside = action.is_inside & (action.rates != 0)
        if inside.any():
            place = (action.well.x, action.well.y)
            rates.setdefault(place, np.zeros(len(readings)))[action.rows[inside]] = action.rates[inside]
            labels[place] = f"well {action.well.name}"
    if not rates:
        return []
    shape = partial(_well_loss, np.array(list(rates.values())), readings.kind)
    return [
        Multiples(Hyperparameter(SKIN, TYPICAL_SKIN), list(labels.values()), np.array(list(rates.values())) != 0, shape)
    ]


def _well_loss(rates: np.ndarray, kinds: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Each well's `rates`, (wells, readings), scaled to the drawdown that is predicted in it."""
    losses = np.zeros(len(predicted))
    for own in rates:
        drawdowns = (own != 0) & (kinds == "drawdown")
        heads = (own != 0) & (kinds == "head")
        largest = max(np.abs(predicted[drawdowns]).max(initial=0), np.ptp(predicted[heads]) if heads.any() else 0)
        losses += np.where(kinds == "head", own, -own) * largest / np.abs(own).max()
    return losses


def noise_model(problem: Problem, seen: Observations, data: np.ndarray) -> NoiseModel:
    """For the readings `seen`, whose `data` are measured from their datum. Forecasts among them have NaN data."""
    levels = _unknown_levels(seen, data)
    of_series = _series_terms(problem.flow, seen, data) if isinstance(problem.flow, FlowModel) else ()
    terms = (*_offsets(problem, seen, data), *of_series)
    averaged = np.array(seen.averaged or 1)
    return NoiseModel(seen.sigma, levels, terms, averaged=averaged, sensors=sensors_of(seen), groups=seen.noise_groups)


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
