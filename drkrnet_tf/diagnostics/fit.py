"""Do the samples fit the readings, and do the readings agree with each other and with the prior?"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from drkrnet_tf.diagnostics.sampling import Findings, other_methods
from drkrnet_tf.diagnostics.verdict import Check, grade
from drkrnet_tf.errors import listed
from drkrnet_tf.posterior.blunders import BLUNDER, LIKELY
from drkrnet_tf.posterior.emulation import EMULATOR_ERROR
from drkrnet_tf.posterior.mode import Mode
from drkrnet_tf.posterior.noise import Noise, inverse_of, misfit_limit
from drkrnet_tf.posterior.seams import Draws, SearchResult
from drkrnet_tf.posterior.series_errors import SERIES_GAIN, TEST_GAIN, offset_name, sensors_of
from drkrnet_tf.problem.observations import NO_TEST, Groups, Observations
from drkrnet_tf.problem.problem import Problem

FALSE_ALARM = 0.005  # the chance that a sound data set has any reading named
MAX_OUTLIERS = 50
SURE = 1.645  # standard deviations, which bound a 90% interval
LOW_COVERAGE, USELESS_COVERAGE = 0.8, 0.5  # of such intervals

NAMED = 5
LINEARISED = "the posterior linearised at its mode"


@dataclass(frozen=True, eq=False)
class Surprise:
    """`residuals` compare each reading with what the others predict, in standard deviations of that prediction.

    `strain` is how far the field must move from the prior mean to fit the data, or the data must miss it, in squared
    standard deviations and relative to what is usual. `p_value` is the chance of as much.

    `misses` and their `variances` compare each reading with what the other sensors alone predict.
    `is_aside` marks the readings that were set aside as blunders. Their `residuals` are from the other sensors too.
    """

    residuals: np.ndarray
    outliers: list[int]
    strain: float
    p_value: float
    misses: np.ndarray
    variances: np.ndarray
    is_aside: np.ndarray


def _surprise(mode: Mode, sensors: Groups) -> Surprise:
    signal = mode.signal()
    precision = inverse_of(mode.noise.factor(signal))
    weights = precision @ mode.innovation
    shares = precision @ signal
    # The prior's part of the objective is a . signal a. Match its first two moments to a scaled chi-square.
    mean = max(np.trace(shares), 1e-9)
    half_variance = max(np.sum(shares * shares.T), 1e-18)
    freedom = mode.noise.freedom
    tests = [
        (weights @ signal @ weights / mean, mean**2 / half_variance),
        (weights @ mode.innovation / freedom, freedom),
    ]
    p_value, strain = min((stats.chi2.sf(ratio * count, count), -ratio) for ratio, count in tests)
    residuals, outliers = _leave_one_out(precision, weights)
    misses, variances = _leave_sensors_out(precision, weights, sensors)
    allowed = np.sum(mode.noise.patterns.get(BLUNDER, np.zeros((0, len(weights)))) ** 2, 0)
    variances = np.maximum(variances - allowed, mode.noise.sigma**2)
    is_aside = allowed > 0
    residuals[is_aside] = (misses / np.sqrt(variances))[is_aside]
    return Surprise(residuals, outliers, float(-strain), float(min(1, 2 * p_value)), misses, variances, is_aside)


def _leave_sensors_out(precision: np.ndarray, weights: np.ndarray, sensors: Groups) -> tuple[np.ndarray, np.ndarray]:
    """Given all other readings, some have the covariance that is the inverse of their own block of the precision."""
    misses, variances = np.empty((2, len(weights)))
    for sensor in range(len(sensors.first)):
        rows = np.flatnonzero(sensors.of == sensor)
        covariance = np.linalg.inv(precision[np.ix_(rows, rows)])
        misses[rows] = covariance @ weights[rows]
        variances[rows] = np.diag(covariance)
    return misses, variances


def _leave_one_out(precision: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Outliers are set aside one by one, worst first, so that they do not put their neighbours in the wrong."""
    limit = stats.norm.isf(FALSE_ALARM / (2 * len(weights)))
    residuals = np.zeros(len(weights))
    kept, outliers = np.ones(len(weights), bool), list[int]()
    while kept.any():
        residuals[kept] = weights[kept] / np.sqrt(np.diag(precision)[kept].clip(1e-300))
        worst = int(np.argmax(np.abs(residuals) * kept))
        if abs(residuals[worst]) < limit or len(outliers) == MAX_OUTLIERS:
            break
        outliers.append(worst)
        kept[worst] = False
        column = precision[worst] / precision[worst, worst]
        weights = weights - column * weights[worst]
        precision = precision - np.outer(column, precision[worst])
    return residuals, outliers


def judge_fit(problem: Problem, search: SearchResult, draws: Draws, noise: Noise, predicted: np.ndarray) -> Findings:
    """`predicted` holds the final samples' readings. They are held against the `noise` less any emulator's error."""
    seen = problem.observations
    sensors = sensors_of(seen)
    surprises = _surprise(search.mode, sensors)
    residuals = search.task.values - predicted  # a bound passes for a value
    own_noise = noise.without(EMULATOR_ERROR)
    shared = own_noise.shared_parts(residuals)
    offsets = [test.name for test in problem.flow.tests if test.unknown_offset and offset_name(test.name) in shared]
    # A test's datum is part of the model, and so is a lone gain, which T and S could take up as well.
    # Other gains, clocks and drift are what the model fails to explain.
    lone = [name for name in (TEST_GAIN, SERIES_GAIN) if len(noise.patterns.get(name, ())) == 1]
    fitted = predicted + sum(shared[name] for name in (*lone, *map(offset_name, offsets)))
    coverages = sensors.mean(np.abs(surprises.misses) < SURE * np.sqrt(surprises.variances))
    coverages = coverages[~surprises.is_aside[sensors.first]]
    chances = np.zeros(len(seen)) if search.blunder_chances is None else search.blunder_chances
    blunders = [row for row in sensors.first.tolist() if chances[row] >= LIKELY]
    outliers = [row for row in surprises.outliers if chances[row] < LIKELY]
    out_of_line = _check_outliers(surprises, problem, outliers, {row: chances[row] for row in blunders})
    others = [out_of_line, _check_conflict(surprises), _check_coverage(coverages)]
    inputs_agree = all(check.verdict == "ok" for check in others) and _mode_fits(search)
    chi_square = float(own_noise.chi_square(residuals).mean())
    misfit = _check_misfit(chi_square, noise.freedom, search, draws, inputs_agree)
    misfit = replace(misfit, finding=f"{_raw_misfit(seen, fitted.mean(0))} {misfit.finding}")
    figures = {
        "chi_square": chi_square,
        "standardised_residuals": surprises.residuals.tolist(),
        "outliers": [seen.names[index] for index in (*blunders, *outliers)],
        "blunder_chances": None if search.blunder_chances is None else chances.tolist(),
        "prior_conflict_p": surprises.p_value,
        "held_out_coverage": float(coverages.mean()),
        "predicted_mean": fitted.mean(0).tolist(),
        "predicted_std": fitted.std(0).tolist(),
        "sigma": np.sqrt(noise.sigma**2 - search.task.noise.slack**2).tolist(),
        "offsets": {name: _offset(shared[offset_name(name)]) for name in offsets},
    }
    return Findings([misfit, *others], figures)


def _raw_misfit(seen: Observations, fitted: np.ndarray) -> str:
    groups = seen.noise_groups
    squares = seen.misfit(fitted) ** 2
    misses = [f"{np.sqrt(squares[groups == group].mean()):.2g} in {group}" for group in dict.fromkeys(groups)]
    return f"The model alone misses the readings by an rms of {listed(misses, NAMED)}."


def _offset(parts: np.ndarray) -> float:
    return float(parts[:, parts.any(0)].mean()) if parts.any() else 0.0


def _mode_fits(search: SearchResult) -> bool:
    """Whether the search reached the readings, allowing for what its error model leaves to the samples."""
    mode = search.mode
    residuals = mode.innovation - mode.slope @ mode.latent
    chi_square = np.sum((mode.whitener @ residuals) ** 2) / mode.noise.freedom
    return bool(chi_square <= 2 * misfit_limit(mode.noise.freedom))


def _check_misfit(chi_square: float, freedom: int, search: SearchResult, draws: Draws, inputs_agree: bool) -> Check:
    limit = misfit_limit(freedom)
    finding = f"Chi-square per observation is {chi_square:,.2f} (it should be {limit:.2g} or less)."
    if search.task.noise.levels:
        finding += " Sigma was estimated, which itself brings chi-square near 1."
    if search.mode.error.kind == "none" and not search.task.prior.is_whole:
        advice = "This recipe ignores what the latent space leaves out. Use the default recipe."
    elif inputs_agree:
        advice = "The readings seem to agree with the prior and with each other, so the sampler fell short."
    else:
        advice = (
            "The samples miss the data. Check the units, boundaries and rates, and that the prior suits the site. "
            'If the noise may be larger, raise sigma, or set it to "estimate".'
        )
    if search.chains is not None:
        advice += " The chains may need more --steps, or another --seed."
    elif inputs_agree and search.mode.error.kind != "none":
        advice += other_methods(search, draws)
    verdict = grade(chi_square > limit, chi_square > 2 * limit)
    return Check("misfit", "the final samples, through the exact solver", verdict, finding, advice)


def _check_outliers(surprises: Surprise, problem: Problem, outliers: list[int], blunders: dict[int, float]) -> Check:
    """`blunders` has the chance of each likely one, by its first reading. `outliers` are any further readings."""
    seen = problem.observations
    times = seen.detail("time")

    def sensor(i: int) -> str:
        test = "" if seen.test[i] == NO_TEST else f" in test {problem.flow.tests[seen.test[i]].name}"
        place = f" at ({seen.x[i]:.9g}, {seen.y[i]:.9g})" if np.isfinite(seen.x[i]) else ""
        return f"{seen.names[i]}{test}{place}"

    def reading(i: int) -> str:
        time = f" and time {times[i]:.6g}" if np.isfinite(times[i]) else ""
        return f"{sensor(i)}{time}, by {surprises.residuals[i]:+.1f}"

    findings = []
    for i, chance in blunders.items():
        miss = f"{abs(surprises.misses[i]):.2g} {'more' if surprises.misses[i] > 0 else 'less'}"
        fate = "It was set aside." if surprises.is_aside[i] else "Too few sensors remain to do without it."
        findings.append(
            f"{sensor(i)} reads {miss} than the others predict, and is a blunder with a chance of {chance:.0%}. {fate}"
        )
    unit = "in standard deviations from what the other readings predict"
    if outliers:
        findings.append(f"Out of line, {unit}: {listed([reading(i) for i in outliers], NAMED, '; ')}.")
    if not findings:
        furthest = reading(int(np.abs(surprises.residuals).argmax()))
        findings.append(f"No reading is out of line. The furthest, {unit}, is {furthest}.")
    count = len(blunders) + len(outliers)
    many = count > max(2, len(seen) // 20)
    advice = (
        "So many suggest that sigma is too small, or that readings and places are mixed up."
        if many
        else "Check each one's value, datum and place, or leave it out with `exclude` in the problem file. If it is "
        "right, the site has a feature there that the model lacks."
    )
    return Check("outliers", LINEARISED, grade(count > 0, many), " ".join(findings), advice)


def _check_conflict(surprises: Surprise) -> Check:
    """With many readings any prior is provably imperfect, so a conflict must be large as well as significant."""
    chance = f"p = {surprises.p_value:.2g}" if surprises.p_value > 1e-12 else "p < 1e-12"
    chance = "no surprise" if surprises.p_value > 0.1 else chance
    finding = f"The data lie {np.sqrt(surprises.strain):,.2f} times as far from the prior as is usual ({chance})."
    advice = "Check the units of K, heads and rates, and that sigma is not too small. Or use a wider prior."
    verdict = grade(
        surprises.p_value < 1e-3 and surprises.strain > 1.6, surprises.p_value < 1e-6 and surprises.strain > 2.5
    )
    return Check("prior against data", LINEARISED, verdict, finding, advice)


def _check_coverage(coverages: np.ndarray) -> Check:
    """`coverages` has each sensor's. A sensor's readings share their errors, so it counts as only one trial.

    Neighbours' misses go together, so the limit on p is as strict as for a conflict with the prior.
    """
    coverage = coverages.mean()
    p_value = stats.binom.cdf(np.ceil(coverages.sum()), len(coverages), 0.9)
    finding = (
        f"With each of {len(coverages):,} sensors predicted from the others, the 90% intervals hold {coverage:.0%} "
        "of the readings."
    )
    advice = (
        "Intervals at new places will be too narrow as well. Sigma or the prior's variance may be too small, or the "
        "model may lack something that the site has."
    )
    is_low = p_value < 1e-3 and coverage < LOW_COVERAGE
    return Check("held-out sensors", LINEARISED, grade(is_low, is_low and coverage < USELESS_COVERAGE), finding, advice)
