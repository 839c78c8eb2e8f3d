"""The readings' errors: which terms they have, and their covariance S once the terms' sizes are given."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any, Protocol

import numpy as np
from scipy import linalg, stats

from drkrnet_tf.priors.prior import Hyperparameter, Hyperparameters
from drkrnet_tf.problem.observations import Groups

# Each reading's estimated sigma has a log-normal factor of its own, and this is its logarithm's standard deviation.
TAILS = Hyperparameter("unevenness of sigma", 0.25, 0.7)


def tail_factors(unevenness: Any, normal: Any, ops: ModuleType = np) -> Any:
    """For standard `normal` numbers. Their mean square is 1. `ops` is NumPy or TensorFlow."""
    return ops.exp(unevenness * normal - unevenness**2)


@dataclass(frozen=True, eq=False)
class Noise:
    """S = diag(sigma^2) + P^T P. `patterns` holds the rows of P by the name of their term, each (rows, readings).

    `freedom` is the number of readings, less the shared errors that may take any value.
    """

    sigma: np.ndarray
    patterns: Mapping[str, np.ndarray]
    freedom: int

    def widened(self, factor: float) -> "Noise":
        patterns = {name: factor * rows for name, rows in self.patterns.items()}
        return Noise(factor * self.sigma, patterns, self.freedom)

    def without(self, term: str) -> "Noise":
        return Noise(self.sigma, {name: rows for name, rows in self.patterns.items() if name != term}, self.freedom)

    def first(self, count: int) -> "Noise":
        """The noise of the first `count` readings alone."""
        patterns = {name: rows[:, :count] for name, rows in self.patterns.items()}
        return Noise(self.sigma[:count], patterns, self.freedom - len(self.sigma) + count)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Errors, as (count, readings)."""
        white = self.sigma * rng.standard_normal((count, len(self.sigma)))
        return white + self.draw_shared(count, rng)

    def draw_shared(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The same without the white noise."""
        errors = np.zeros((count, len(self.sigma)))
        for rows in self.patterns.values():
            errors += rng.standard_normal((count, len(rows))) @ rows
        return errors

    def factor(self, signal: np.ndarray) -> np.ndarray:
        """The lower Cholesky factor of S + signal."""
        total = signal.copy()
        total[np.diag_indices_from(total)] += self.sigma**2
        for rows in self.patterns.values():
            total += rows.T @ rows
        return linalg.cholesky(total, lower=True, overwrite_a=True, check_finite=False)

    @cached_property
    def root(self) -> np.ndarray:
        """The lower Cholesky factor of S."""
        return self.factor(np.zeros((len(self.sigma),) * 2)) if self.patterns else np.diag(self.sigma)

    @cached_property
    def whitener(self) -> np.ndarray:
        """The inverse of `root`."""
        return lower_inverse(self.root) if self.patterns else np.diag(1 / self.sigma)

    def whiten(self, residuals: np.ndarray) -> np.ndarray:
        """Residuals (..., readings), in coordinates in which the errors are independent and of size 1."""
        return residuals @ self.whitener.T if self.patterns else residuals / self.sigma

    def chi_square(self, residuals: np.ndarray) -> np.ndarray:
        """For each row of residuals, and per degree of freedom."""
        return np.sum(self.whiten(residuals) ** 2, -1) / self.freedom

    def amplitudes(self, residuals: np.ndarray) -> dict[str, np.ndarray]:
        """The likeliest multiple of each pattern in residuals (..., readings), as (..., rows) for each term."""
        return {name: self.whiten(residuals) @ self.whiten(rows).T for name, rows in self.patterns.items()}

    def shared_parts(self, residuals: np.ndarray) -> dict[str, np.ndarray]:
        """What each term likeliest adds to residuals (..., readings)."""
        return {name: amplitudes @ self.patterns[name] for name, amplitudes in self.amplitudes(residuals).items()}


def misfit_limit(freedom: int) -> float:
    """The chi-square that samples should stay below: 1.5, or more where so few readings would often pass that."""
    return max(1.5, float(stats.chi2.isf(1e-3, freedom)) / freedom if freedom < 30 else 0.0)


def lower_inverse(factor: np.ndarray) -> np.ndarray:
    return linalg.solve_triangular(factor, np.eye(len(factor)), lower=True, check_finite=False)


def inverse_of(factor: np.ndarray) -> np.ndarray:
    """(L L^T)^-1, from the lower factor L."""
    return linalg.cho_solve((factor, True), np.eye(len(factor)), overwrite_b=True)


class Term(Protocol):
    """Errors that readings share: each of its patterns, times a standard normal number."""

    @property
    def name(self) -> str: ...

    @property
    def sizes(self) -> tuple[Hyperparameter, ...]:
        """Those that are to be estimated."""

    @property
    def free(self) -> int:
        """How many of its patterns are so large that they may take any value."""

    def patterns(self, sizes: Hyperparameters, predicted: np.ndarray) -> np.ndarray:
        """(patterns, readings). `predicted` holds the model's readings, measured from their datum."""


@dataclass(frozen=True, eq=False)
class KnownTerm:
    """A term whose `rows` depend on nothing, such as a test's unknown offset or an emulator's error."""

    name: str
    rows: np.ndarray
    free: int = 0
    sizes: tuple[Hyperparameter, ...] = ()

    def patterns(self, sizes: Hyperparameters, predicted: np.ndarray) -> np.ndarray:
        return self.rows


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """White noise of size `sigma`, and `terms`. Where sigma is NaN, one of `levels` gives it, to those in its mask.

    A level is that of one row, and falls with the root of the number that a reading has `averaged`.
    A `widening` above 1 tempers the likelihood. Any of the `sensors` may be a blunder, whose size depends on the
    readings that are in the same one of `groups`. `series` has the rows of each series that has errors of its own.
    A reading with a non-zero one of `sides` is a bound at its one of `limits`. Where it has to pass for a value, it has
    `slack` besides its sigma.
    """

    sigma: np.ndarray
    levels: Mapping[Hyperparameter, np.ndarray] = field(default_factory=dict)
    terms: tuple[Term, ...] = ()
    widening: float = 1.0
    averaged: np.ndarray | int = 1
    sensors: Groups | None = None
    groups: np.ndarray = field(default_factory=lambda: np.zeros(0))
    series: tuple[np.ndarray, ...] = ()
    sides: np.ndarray = field(default_factory=lambda: np.zeros(0))
    limits: np.ndarray = field(default_factory=lambda: np.zeros(0))
    slack: np.ndarray | float = 0.0

    @property
    def is_fixed(self) -> bool:
        """Whether the errors are normal, with a covariance that depends on nothing."""
        return not (self.levels or self.sides.any()) and all(isinstance(term, KnownTerm) for term in self.terms)

    @property
    def sizes(self) -> tuple[Hyperparameter, ...]:
        return (*self.levels, *(size for term in self.terms for size in term.sizes))

    def at(self, sizes: Hyperparameters, predicted: np.ndarray) -> Noise:
        sigma = np.array(self.sigma, float)
        for level, mask in self.levels.items():
            sigma = np.where(mask, sizes[level.name] / np.sqrt(self.averaged), sigma)
        patterns = {term.name: term.patterns(sizes, predicted) for term in self.terms}
        freedom = max(1, len(sigma) - sum(term.free for term in self.terms))
        return Noise(np.hypot(sigma, self.slack), patterns, freedom).widened(self.widening)
