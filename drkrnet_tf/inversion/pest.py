"""What inverting a PEST control file adds: a look at its weights, room for very many readings, and its tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse, stats

from drkrnet_tf.diagnostics.verdict import Check, grade
from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.learning.priors import joint_prior
from drkrnet_tf.posterior.blunders import LIKELY
from drkrnet_tf.posterior.emulation import Plan
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.parameters import Parameters
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.simulators.pest.model import OBSERVATION_ENSEMBLE, PARAMETER_ENSEMBLE, PestModel
from drkrnet_tf.simulators.pest.observations import outputs_named, with_estimated_noise
from drkrnet_tf.simulators.runner import Runner

MOST_READINGS = 1000  # that are fitted one by one
MOST_VALUES = 30_000_000  # parameters times readings, or times samples
FEWEST_SAMPLES = 300
MOST_PATTERNS = 300
FALSE_ALARM = 1e-3
LEAST_CHI_SQUARE, MOST_CHI_SQUARE = 0.4, 1.5
REALISATIONS_FOR_EACH = 5  # direction that the readings settle, below which an ensemble's covariance is overconfident


def usual_samples(problem: Problem) -> int:
    """Fewer where they would fill the memory. Forecasts need only the first ones, which are run."""
    return int(np.clip(MOST_VALUES // problem.unknowns[0].shape((1, 1))[0], FEWEST_SAMPLES, 1000))


def invert_case(
    problem: Problem, runner: Runner, seed: int, invert: Callable[[Problem, Runner], Posterior]
) -> Posterior:
    """`runner` runs a `PestModel`, and `invert` does all that any other problem needs."""
    model, parameters = runner.simulator, problem.unknowns[0]
    assert isinstance(parameters, Parameters)
    seen = problem.observations
    if not isinstance(model, PestModel) or seen.names != model.outputs_table.readings.names:
        raise InputError("A control file's problem must come with its own PestModel. Give just the file's path.")
    by_weight = model.outputs_table.by_weight & (seen.side == 0)
    if why := model.doubt_of_weights(lambda: runner.predict(np.zeros((1, len(parameters.names))))[0, : len(seen)]):
        seen = with_estimated_noise(seen, by_weight)
        problem = replace(problem, observations=seen, notes=(*problem.notes, why))
    correlation = model.outputs_table.correlation
    are_many = len(seen) > MOST_READINGS or len(seen) * len(parameters.names) > MOST_VALUES
    if (seen.side == 0).any() and (are_many or correlation.count_nonzero() > len(seen)):
        count = Plan.of(runner.runs.budget, len(seen), False).per_round  # so the emulator finds its first round kept
        drawn = runner.run(joint_prior(problem, None).sample(count, seed), "round 1")[1] if are_many else None
        posterior = _through_patterns(problem, runner, Patterns.of(seen, correlation, drawn), invert)
    else:
        posterior = invert(problem, runner)
    checks = [*posterior.diagnostics.checks, _check_groups(seen, correlation, posterior)]
    if parameters.realisations:
        checks.append(_check_ensemble(parameters.realisations, posterior))
    samples = posterior.unknowns[parameters.name][: posterior.settings["samples_run"]]
    tables = {
        PARAMETER_ENSEMBLE: dict(
            zip(model.parameters.names.tolist(), np.transpose([*map(model.values, samples)]), strict=True)
        ),
        OBSERVATION_ENSEMBLE: dict(zip(model.outputs_table.names.tolist(), runner.carried(samples).T, strict=True)),
    }
    tables = {name: {"real_name": np.arange(1, len(samples) + 1), **columns} for name, columns in tables.items()}
    return replace(posterior, diagnostics=replace(posterior.diagnostics, checks=checks), tables=tables)


@dataclass(frozen=True, eq=False)
class Patterns:
    """Fewer readings: those that are bounds, and then the amounts of some patterns in all the others.

    The patterns are orthonormal in units of the noise, so their amounts have a noise of 1. The posterior given only
    those is an honest one. It is too wide by what the readings tell in other patterns, which few runs could not learn.
    `sigma` is that of all the readings, and `whole` keeps those of each run, by what they became.
    """

    is_bound: np.ndarray
    sigma: np.ndarray
    weights: np.ndarray
    whole: dict[bytes, np.ndarray]

    @classmethod
    def of(cls, seen: Observations, correlation: sparse.csr_array, drawn: np.ndarray | None) -> "Patterns":
        """The principal components of outputs that were `drawn` from the prior. Without those, nothing is left out."""
        kept = seen.side == 0
        sigma = seen.sigma.copy()
        root = None
        if correlation.count_nonzero() > len(seen):
            try:
                root = np.linalg.cholesky(correlation[kept][:, kept].toarray())
            except np.linalg.LinAlgError as error:
                raise InputError("The matrix of ++obscov is not positive definite. Add to its diagonal.") from error
        if drawn is None:
            axes = np.eye(kept.sum())
        else:
            outputs = drawn[np.isfinite(drawn[:, 0])][:, np.flatnonzero(kept)]
            sigma[kept] = _known_noise(seen[kept], outputs)
            outputs /= sigma[kept]
            axes = _principal_axes(outputs if root is None else linalg.solve_triangular(root, outputs.T, lower=True).T)
        if root is not None:
            axes = linalg.solve_triangular(root, axes.T, "T", lower=True).T
        return cls(~kept, sigma, axes / sigma[kept], {})

    def __call__(self, outputs: np.ndarray) -> np.ndarray:
        """For one run, whose forecasts stay as they are."""
        readings, forecasts = np.split(outputs, [len(self.is_bound)])
        fewer = np.concatenate([readings[self.is_bound], self.weights @ readings[~self.is_bound]])
        self.whole[fewer.tobytes()] = readings
        return np.concatenate([fewer, forecasts])

    def restored(self, runs: np.ndarray) -> np.ndarray:
        return np.array([self.whole[fewer.tobytes()] for fewer in runs])


def _through_patterns(
    problem: Problem, runner: Runner, patterns: Patterns, invert: Callable[[Problem, Runner], Posterior]
) -> Posterior:
    seen, count = problem.observations, len(patterns.weights)
    amounts = outputs_named(np.array([f"pattern {number + 1}" for number in range(count)]), np.full(count, "patterns"))
    amounts = replace(amounts, value=patterns.weights @ seen.value[~patterns.is_bound], sigma=np.ones(count))
    fewer = Observations.joined([seen[patterns.is_bound], amounts])
    note = (
        f"The {patterns.weights.shape[1]:,} readings were fitted through {count} patterns, whose noise is independent."
    )
    problem = replace(problem, observations=fewer, notes=(*problem.notes, note))
    posterior = invert(problem, runner.through(patterns, len(fewer)))

    assert posterior.predicted is not None and posterior.runs and posterior.problem
    predicted = patterns.restored(posterior.predicted)
    diagnostics = replace(
        posterior.diagnostics,
        sigma=patterns.sigma.tolist(),
        predicted_mean=predicted.mean(0).tolist(),
        predicted_std=predicted.std(0).tolist(),
        standardised_residuals=(-seen.misfit(predicted.mean(0)) / patterns.sigma).tolist(),
        blunder_chances=None,
    )
    runs = replace(posterior.runs, readings=patterns.restored(posterior.runs.readings))
    problem = replace(posterior.problem, observations=seen)
    return replace(posterior, problem=problem, diagnostics=diagnostics, predicted=predicted, runs=runs)


def _principal_axes(outputs: np.ndarray) -> np.ndarray:
    return np.linalg.svd(outputs - outputs.mean(0), full_matrices=False)[2][: min(len(outputs) - 1, MOST_PATTERNS)]


def _known_noise(seen: Observations, outputs: np.ndarray) -> np.ndarray:
    """A level that is to be estimated is the rms of what the group's own patterns leave of its readings."""
    sigma = seen.sigma.copy()
    for group in set(seen.groups[np.isnan(sigma)].tolist()):
        own = (seen.groups == group) & np.isnan(sigma)
        worth = np.sqrt(seen.averaged)[own]
        axes = _principal_axes(outputs[:, own] * worth)[: own.sum() // 2]
        gaps = (seen.value[own] - outputs[:, own].mean(0)) * worth
        left = gaps - axes.T @ (axes @ gaps)
        sigma[own] = np.sqrt(left @ left / (own.sum() - len(axes))) / worth
    return sigma


def _check_groups(seen: Observations, correlation: sparse.csr_array, posterior: Posterior) -> Check:
    """With the right noise, a sample misses each group by as much as its true values would."""
    assert posterior.predicted is not None
    squares = np.mean((seen.misfit(posterior.predicted) / posterior.diagnostics.sigma) ** 2, 0)
    is_counted = (seen.side == 0) & (np.array(posterior.diagnostics.blunder_chances or 0.0) < LIKELY)
    names, group, counts = np.unique(seen.groups[is_counted], return_inverse=True, return_counts=True)
    chi_square = np.bincount(group, squares[is_counted]) / counts
    freedom = counts**2 / np.bincount(group, correlation.power(2).sum(1)[is_counted])
    chance = FALSE_ALARM / max(1, len(names))
    is_high = chi_square > np.maximum(MOST_CHI_SQUARE, stats.chi2.isf(chance, freedom) / freedom)
    is_low = chi_square < np.minimum(LEAST_CHI_SQUARE, stats.chi2.ppf(chance, freedom) / freedom)
    furthest = np.lexsort([-np.abs(np.log(chi_square)), ~(is_high | is_low)])
    found = [f"{chi_square[index]:.3g} in {names[index]}" for index in furthest]
    finding = f"Phi for each reading should be near 1, and is {listed(found, 5)}."
    advice = (
        "The noise of such a group is not what was given, unless the samples fell short for want of --runs. "
        "Give its standard_deviation. Or, where only weights are given, use --noise estimate."
    )
    verdict = grade(bool(np.any(is_high | is_low)), bool(np.any(is_high & (chi_square > 2 * MOST_CHI_SQUARE))))
    return Check("noise of each group", "the samples that were run", verdict, finding, advice)


def _check_ensemble(realisations: int, posterior: Posterior) -> Check:
    """The directions are counted in the prior's runs, each by the share of its variance that the readings remove."""
    assert posterior.runs is not None
    outputs = posterior.runs.readings[posterior.runs.rounds == 0] / posterior.diagnostics.sigma
    outputs = outputs[np.isfinite(outputs[:, 0])]
    ratios = np.linalg.svd(outputs - outputs.mean(0), compute_uv=False) ** 2 / len(outputs)
    settled = float(np.sum(ratios / (1 + ratios)))
    needed = REALISATIONS_FOR_EACH * settled
    finding = f"The readings settle about {settled:.0f} directions, for which {needed:.0f} realisations are needed."
    finding += f" The prior's ensemble has {realisations:,}."
    advice = "So few cannot vary in enough other ways, and the intervals are too narrow. Draw more, or give ++parcov."
    return Check("prior ensemble", "the runs from the prior", grade(realisations < needed), finding, advice)
