"""Could the prior have given these readings at all? This finds a wrong datum, unit or sign.

An estimated sigma hides such a mistake from every other check, since it grows until the readings fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from drkrnet_tf.diagnostics.verdict import Check
from drkrnet_tf.errors import listed
from drkrnet_tf.problem.flow import PumpingTest
from drkrnet_tf.problem.observations import NO_TEST, Observations

NAME = "plausibility"
SUBJECT = "draws of the prior, through the model"
FEWEST_DRAWS = 16
FEWEST_FOR_SCATTER = 6  # readings, for their scatter to say anything of their noise
FAR = 5  # standard deviations of the noise, and of the predictions
BEYOND_DRAWS = 8  # times the furthest draw's distance from the median: a rare break in a channel goes far beyond it
CLEARLY = 4  # standard deviations that make a sign certain
MOST = 0.5  # of the pattern's weight, by which the readings against it must outweigh those with it
NAMED = 5
ADVICE = {
    "head": "Heads must be elevations on the boundaries' datum, not depths to water.",
    "drawdown": "A drawdown is positive where the level falls, and a well that pumps has a negative `rate`.",
    "lnk": "Readings of kind lnk must be natural logarithms of K.",
}


@dataclass(frozen=True, eq=False)
class _Series:
    """The readings of one kind in one test. With `is_relative`, they and each draw are measured from their median."""

    kind: str
    test: str
    is_relative: bool
    names: list[str]
    values: np.ndarray
    draws: np.ndarray
    sigma: np.ndarray

    @property
    def has_zero(self) -> bool:
        """Whether a reading's own sign means anything."""
        return self.kind == "drawdown" and not self.is_relative

    def from_zero(self, readings: np.ndarray) -> np.ndarray:
        """Readings, (..., count), from their natural zero, or else from their median."""
        return readings if self.has_zero else readings - np.median(readings, axis=-1, keepdims=True)


def check_plausibility(
    observations: Observations, predicted: np.ndarray, sigma: np.ndarray, tests: Sequence[PumpingTest] = ()
) -> Check:
    """Name the readings that lie absurdly far from what the prior predicts, or that have the wrong sign.

    Args:
        observations: The readings.
        predicted: What draws of the prior would read, (draws, readings) in the user's units, with NaN where one failed.
        sigma: Each reading's noise, or NaN where that is to be estimated.
        tests: The problem's `flow.tests`. They say in which tests only differences count.
    """
    solved = predicted[np.isfinite(predicted).all(axis=1)].astype(float)
    if len(solved) < FEWEST_DRAWS:
        if len(solved) == len(predicted):
            finding = f"The {len(solved)} runs from the prior are too few to compare with."
            return Check(NAME, SUBJECT, "warning", finding, "Give more --runs.")
        finding = f"Only {len(solved)} of {len(predicted)} draws of the prior could be solved, too few to compare with."
        return Check(NAME, SUBJECT, "warning", finding, "Check that the prior is one of ln K, and is not too wide.")

    typical = np.median(solved, 0)
    is_kept = (observations.side != 0) & (observations.misfit(typical) == 0)  # such a bound may be as loose as it likes
    observations = replace(observations, value=np.where(is_kept, typical, observations.value))
    absurd: list[str] = []
    reversed_series: list[str] = []
    doubted_kinds: list[str] = []
    is_gross = False
    for kind in np.unique(observations.kind).tolist():
        all_series = _series_of(kind, observations, solved, sigma, tests)
        most_noise = _most_noise(all_series)
        far = [text for series in all_series for text in _far_readings(series, most_noise)]
        opposed = _opposed(all_series, most_noise)
        if far or opposed:
            doubted_kinds.append(kind)
        if opposed or 2 * len(far) > np.sum(observations.kind == kind):
            is_gross = True
        absurd += far
        reversed_series += opposed

    if not doubted_kinds:
        return Check(NAME, SUBJECT, "ok", f"Every reading is within reach of {len(solved)} draws of the prior.")
    findings = []
    if absurd:
        count = f"{len(absurd):,} of the {len(observations):,} readings"
        findings.append(f"Far from anything that the prior predicts, {count}: {listed(absurd, NAMED, '; ')}.")
    if reversed_series:
        findings.append(f"Of the opposite sign or slope to every draw of the prior: {listed(reversed_series, NAMED)}.")
    advice = [ADVICE[kind] for kind in doubted_kinds if kind in ADVICE]
    advice.append("Check the readings' values and units, the boundaries, the rates and the prior's mean.")
    return Check(NAME, SUBJECT, "unreliable" if is_gross else "warning", " ".join(findings), " ".join(advice))


def _series_of(
    kind: str, observations: Observations, draws: np.ndarray, sigma: np.ndarray, tests: Sequence[PumpingTest]
) -> list[_Series]:
    found = []
    of_kind = observations.kind == kind
    for index in np.unique(observations.test[of_kind]).tolist():
        test = tests[index] if tests and index != NO_TEST else None
        chosen = of_kind & (observations.test == index)
        values = observations.value[chosen]
        own_draws = draws[:, chosen]
        own_sigma = sigma[chosen]
        is_relative = test is not None and test.unknown_offset and kind != "lnk"
        if is_relative:
            values = values - np.median(values)
            own_draws = own_draws - np.median(own_draws, axis=1, keepdims=True)
            own_sigma = np.hypot(own_sigma, np.median(own_sigma))  # the median reading has noise too
        names = [observations.names[i] for i in np.flatnonzero(chosen)]
        found.append(_Series(kind, test.name if test else "", is_relative, names, values, own_draws, own_sigma))
    return found


def _most_noise(all_series: list[_Series]) -> float:
    """What stands in for a sigma that is to be estimated.

    Noise is no larger than the scatter of the misses. Nor may it drown all that the prior predicts: that is the excuse
    which this check is there to refuse.
    """
    draws = np.hstack([series.draws for series in all_series])
    values = np.hstack([series.values for series in all_series])
    low, high = np.quantile(draws, [0.16, 0.84])
    signal = float(high - low) / 2
    if len(values) < FEWEST_FOR_SCATTER:
        return signal
    return min(signal, float(np.std(values - np.median(draws, axis=0), ddof=1)))


def _far_readings(series: _Series, most_noise: float) -> list[str]:
    """A description of each reading that is out of reach."""
    allowance = FAR * np.where(np.isnan(series.sigma), most_noise, series.sigma)
    too_high = series.values > _highest_plausible(series.draws) + allowance
    too_low = series.values < -_highest_plausible(-series.draws) - allowance
    lowest, highest = series.draws.min(axis=0), series.draws.max(axis=0)
    test = f" in test {series.test}" if series.test else ""
    datum = " from the test's median" if series.is_relative else ""
    return [
        f"{series.names[i]}{test} reads {series.values[i]:.6g}{datum}, against {lowest[i]:.4g} to {highest[i]:.4g}"
        for i in np.flatnonzero(too_high | too_low)
    ]


def _highest_plausible(draws: np.ndarray) -> np.ndarray:
    """FAR standard deviations above each column's median, along a tail that may be log-normal.

    Drawdowns go as 1 / K. Each standard deviation of such a tail is longer than the last by a constant factor, which
    the two on either side of the median give.
    """
    low, median, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    step_up = high - median
    step_down = median - low
    growth = np.divide(step_up, step_down, out=np.ones_like(median), where=step_down > 0).clip(min=1)
    along_tail = step_up * sum(growth**step for step in range(FAR))
    return median + np.maximum(along_tail, BEYOND_DRAWS * (draws.max(axis=0) - median))


def _opposed(all_series: list[_Series], most_noise: float) -> list[str]:
    """What has the wrong sign: a whole kind, which shows even if each test has few readings, or else single tests."""
    kind = all_series[0].kind
    if _has_wrong_sign(all_series, most_noise):
        return [f"the {kind} readings"]
    opposed = [series for series in all_series if _has_wrong_sign([series], most_noise)]
    return [f"the {kind} readings" + (f" of test {series.test}" if series.test else "") for series in opposed]


def _has_wrong_sign(all_series: list[_Series], most_noise: float) -> bool:
    """Whether all draws share one pattern, and the readings clearly have its opposite.

    A wide prior reaches almost to zero, so a wrong sign need not be far from it.
    """
    values = np.hstack([series.from_zero(series.values) for series in all_series])
    draws = np.hstack([series.from_zero(series.draws) for series in all_series])
    sigma = np.hstack([series.sigma for series in all_series])
    levels = sum(not series.has_zero for series in all_series)
    freedom = len(values) - levels - 1
    if levels and freedom < 1:  # two heads can fall either way, in a field that no draw resembles
        return False
    lengths = np.linalg.norm(draws, axis=1, keepdims=True)
    if not lengths.all():
        return False
    directions = draws / lengths
    pattern = directions.mean(axis=0)
    agreement = directions @ pattern
    if agreement.min() <= 0 or agreement.mean() < CLEARLY * agreement.std():
        return False

    pattern /= np.linalg.norm(pattern)
    if np.sign(values) @ pattern > -MOST * np.abs(pattern).sum():  # one wild reading is no wrong sign
        return False
    along = values @ pattern
    if freedom > 2:
        most_noise = float(np.linalg.norm(values - along * pattern)) / np.sqrt(freedom)
    noise = np.where(np.isnan(sigma), most_noise, sigma)
    return bool(along < -CLEARLY * np.linalg.norm(noise * pattern))
