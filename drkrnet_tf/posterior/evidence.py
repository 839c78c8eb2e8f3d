"""The posterior of the sizes, in the linearised problem.

There the innovation is normal, with the covariance G = signal + J C J^T + S. Variances, lengths and levels of noise
enter only through G, so each guess at them costs one Cholesky factor over the readings, and no solve.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, stats
from scipy.special import logsumexp, softmax

from drkrnet_tf.posterior.importance import resample
from drkrnet_tf.posterior.noise import NoiseModel
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.priors.prior import Hyperparameter, Hyperparameters

LONGEST_STEP = 1.5  # in e-folds; a linearisation that is far from the mode must not carry a size away
FURTHEST = 12.0  # e-folds from its prior's median, past which a size would overflow something
DIFFERENCE = 0.25
WORK = 3e10  # readings cubed times guesses, in one round of importance sampling
FEWEST_GUESSES, MOST_GUESSES = 40, 600
FREEDOM = 6  # of the Student's t that proposes


class HyperparameterDraws(NamedTuple):
    """Weighted `guesses`, (count, sizes), and the log evidence of the linearised problem with the sizes unknown."""

    names: list[str]
    guesses: np.ndarray
    weights: np.ndarray
    log_evidence: float

    def pick(self, count: int, rng: np.random.Generator) -> list[dict[str, float]]:
        """Equally likely sizes. Even a few are spread evenly over the first size's posterior."""
        order = np.argsort(self.guesses[:, 0]) if self.names else np.arange(len(self.weights))
        chosen = order[resample(self.weights[order], count, rng)]
        return [dict(zip(self.names, row.tolist(), strict=True)) for row in self.guesses[chosen]]


@dataclass(frozen=True, eq=False)
class Evidence:
    """`signal` is the part of G that no size changes, and `grams` are the prior's terms if it has sizes."""

    prior: JointPrior
    noise: NoiseModel
    innovation: np.ndarray
    predicted: np.ndarray
    signal: np.ndarray
    grams: np.ndarray | None = None

    @property
    def sizes(self) -> tuple[Hyperparameter, ...]:
        return (*(self.prior.sizes if self.grams is not None else ()), *self.noise.sizes)

    def log_likelihood(self, sizes: Hyperparameters) -> float:
        signal = self.signal
        if self.grams is not None:
            signal = signal + np.tensordot(self.prior.weights(sizes), self.grams, 1)
        try:
            factor = self.noise.at(sizes, self.predicted).factor(signal)
        except linalg.LinAlgError:  # noise so slight that rounding exceeds it
            return -np.inf
        whitened = linalg.solve_triangular(factor, self.innovation, lower=True, check_finite=False)
        return float(-whitened @ whitened / 2 - np.log(np.sqrt(2 * np.pi) * np.diag(factor)).sum())

    def improved(self, sizes: Hyperparameters, share: float = 1.0) -> dict[str, float]:
        """The likeliest sizes within a step of these, or those that lie a `share` of the way there."""
        if not self.sizes:
            return dict(sizes)
        start = self._logs(sizes)
        medians = np.log([size.typical for size in self.sizes])
        limits = np.clip([start - LONGEST_STEP, start + LONGEST_STEP], medians - FURTHEST, medians + FURTHEST)
        best = optimize.minimize(
            lambda logs: min(-self._log_posterior(logs), 1e30),
            start,
            method="L-BFGS-B",
            bounds=limits.T,
            options={"eps": 1e-4, "ftol": 1e-4, "gtol": 0.02, "maxiter": 30},
        )
        return {**sizes, **self._named(start + share * (best.x - start))}

    def gain_from_refitting(self, sizes: Hyperparameters) -> float:
        """How much higher the log posterior is at the likeliest sizes than at these."""
        before = self._log_posterior(self._logs(sizes))
        for _ in range(int(FURTHEST / LONGEST_STEP)):
            start = self._logs(sizes)
            sizes = self.improved(sizes)
            if np.abs(self._logs(sizes) - start).max() < LONGEST_STEP / 2:
                break
        return self._log_posterior(self._logs(sizes)) - before

    def draws(self, best: Hyperparameters, rng: np.random.Generator) -> HyperparameterDraws:
        """By importance sampling: first about `best`, and then about what that round found."""
        if not self.sizes:
            return HyperparameterDraws([], np.zeros((1, 0)), np.ones(1), self.log_likelihood(best))
        count = int(np.clip(WORK / len(self.innovation) ** 3, FEWEST_GUESSES, MOST_GUESSES))
        centre = self._logs(best)
        spread = self._spread_at(centre)
        for guesses in (count // 2, count):
            proposal = stats.multivariate_t(centre, spread, FREEDOM, seed=rng)
            logs = proposal.rvs(guesses).reshape(guesses, -1)
            log_ratios = np.array([self._log_posterior(row) for row in logs]) - proposal.logpdf(logs)
            weights = softmax(log_ratios)
            effective = 1 / np.sum(weights**2)
            trust = effective / (effective + 5 * len(centre))
            mean = weights @ logs
            centre = centre + trust * (mean - centre)
            spread = spread + trust * ((logs - mean).T * weights @ (logs - mean) - spread)
        names = [size.name for size in self.sizes]
        return HyperparameterDraws(names, np.exp(logs), weights, float(logsumexp(log_ratios) - np.log(count)))

    def _spread_at(self, logs: np.ndarray) -> np.ndarray:
        """The covariance of Laplace's approximation, by finite differences. It is no wider than the widest prior."""
        steps = DIFFERENCE * np.eye(len(logs))
        here = self._log_posterior(logs)
        above = np.array([self._log_posterior(logs + step) for step in steps])
        below = np.array([self._log_posterior(logs - step) for step in steps])
        curvature = np.diag(2 * here - above - below)
        for i, j in zip(*np.triu_indices(len(logs), 1), strict=True):
            both = self._log_posterior(logs + steps[i] + steps[j]) + self._log_posterior(logs - steps[i] - steps[j])
            curvature[i, j] = curvature[j, i] = (above[i] + below[i] + above[j] + below[j] - both) / 2 - here
        values, axes = np.linalg.eigh(np.nan_to_num(curvature, posinf=0, neginf=0) / DIFFERENCE**2)
        return axes / values.clip(max(size.e_folds for size in self.sizes) ** -2) @ axes.T

    def _log_posterior(self, logs: np.ndarray) -> float:
        e_folds = np.array([size.e_folds for size in self.sizes])
        distances = logs - np.log([size.typical for size in self.sizes])
        if np.abs(distances).max() > FURTHEST + 1:
            return -np.inf
        log_prior = -np.sum((distances / e_folds) ** 2 / 2 + np.log(np.sqrt(2 * np.pi) * e_folds))
        return float(log_prior) + self.log_likelihood(self._named(logs))

    def _logs(self, sizes: Hyperparameters) -> np.ndarray:
        return np.log([sizes[size.name] for size in self.sizes])

    def _named(self, logs: np.ndarray) -> dict[str, float]:
        return {size.name: value for size, value in zip(self.sizes, np.exp(logs).tolist(), strict=True)}
