"""The chains of the tempered search: Langevin dynamics, without and with a Metropolis test."""

from collections.abc import Callable

import numpy as np

from drkrnet_tf.errors import NumericalError
from drkrnet_tf.posterior.mode import MOST_FAIL
from drkrnet_tf.posterior.task import Proposal

STEP, PERSISTENCE = 0.4, 0.85
METRIC_MEMORY, ENERGY_MEMORY = 0.96, 0.85
STUCK = 10.0  # a chain whose energy stays this far above the better ones' is in a mode of no weight

METROPOLIS_PERSISTENCE = 0.9
LEVEL_DRIFT = 0.07  # of the level that a move's ratio must exceed, at each step

Slopes = Callable[[np.ndarray], list[np.ndarray]]  # z -> the negative log likelihood, and its gradient


class LangevinChains:
    """Underdamped Langevin dynamics, without a Metropolis step.

    The metric is I plus the mean outer product of the likelihood's gradients, which estimates its curvature. Half of
    that is a chain's own, and half is pooled. It also bounds the step that a steep gradient can cause.
    """

    def __init__(self, count: int, dimension: int, rng: np.random.Generator, size: float = STEP) -> None:
        self._rng = rng
        self._size = size
        self.z, self._velocity = rng.standard_normal((2, count, dimension))
        self._curvature, self.energy = np.zeros((count, dimension, dimension)), np.zeros(count)

    def step(self, misfit: np.ndarray, gradient: np.ndarray) -> None:
        failed = ~np.isfinite(misfit + gradient.sum(1))
        if failed.mean() > 0.5:
            raise NumericalError(MOST_FAIL)
        gradient = np.where(failed[:, None], 0, gradient)
        energy = misfit + _half_square(self.z)
        self.energy += (1 - ENERGY_MEMORY) * (np.where(failed, self.energy + 10 * STUCK, energy) - self.energy)
        self._curvature += (1 - METRIC_MEMORY) * (gradient[:, :, None] * gradient[:, None] - self._curvature)
        root = self.root()
        self._velocity -= self._size * np.einsum("cij,cj->ci", root, gradient + self.z)
        before, kick = self._velocity, self._rng.standard_normal(self.z.shape)
        self._velocity = PERSISTENCE * before + np.sqrt(1 - PERSISTENCE**2) * kick
        self.z = self.z + self._size * np.einsum("cij,cj->ci", root, (before + self._velocity) / 2)

    def root(self) -> np.ndarray:
        """For each chain, the symmetric square root of its metric's inverse."""
        values, axes = np.linalg.eigh((self._curvature + self._curvature.mean(0)) / 2)
        return axes / np.sqrt(1 + values.clip(0))[:, None] @ axes.swapaxes(1, 2)

    def replace_stuck(self) -> None:
        stuck = self.energy > np.quantile(self.energy, 0.3) + STUCK
        donors = self._rng.choice(np.flatnonzero(~stuck), stuck.sum())
        for array in (self.z, self._curvature, self.energy):
            array[stuck] = array[donors]


class MetropolisChains:
    """Every move has a Metropolis test, so they leave the posterior exactly as it is.

    They start at `z`. `root` (chains, dimension, dimension) shapes their steps, and never changes.
    """

    def __init__(self, slopes: Slopes, z: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> None:
        self.z = z
        self._slopes = slopes
        self._root = root
        self._rng = rng
        self._misfit, self._gradient = slopes(z)
        own = rng.spawn(1)[0]  # which leaves the jumps the same draws, whether or not any step is taken
        self._velocity = own.standard_normal(z.shape)
        self._level = own.uniform(-1, 1, len(z))

    @property
    def energy(self) -> np.ndarray:
        return self._misfit + _half_square(self.z)

    def step(self, size: float) -> float:
        """One leapfrog step that keeps most of the velocity (Horowitz, 1991). Returns the share that is accepted.

        A refusal reverses the velocity. The test's level drifts, and is not drawn anew, so that refusals come in
        runs and the stretches between them are long (Neal, 2020).
        """
        kick = self._rng.standard_normal(self.z.shape)
        start = METROPOLIS_PERSISTENCE * self._velocity + np.sqrt(1 - METROPOLIS_PERSISTENCE**2) * kick
        halfway = start - size / 2 * self._force(self.z, self._gradient)
        z = self.z + size * np.einsum("cij,cj->ci", self._root, halfway)
        misfit, gradient = self._slopes(z)
        end = halfway - size / 2 * self._force(z, gradient)
        fall = self.energy + _half_square(start) - misfit - _half_square(z) - _half_square(end)
        self._level = (self._level + LEVEL_DRIFT + 1) % 2 - 1
        accepted = np.log(np.abs(self._level)) < fall
        self._level[accepted] *= np.exp(-fall[accepted])
        self._velocity = np.where(accepted[:, None], end, -start)
        return self._move(accepted, z, misfit, gradient)

    def jump(self, proposal: Proposal) -> float:
        """To fresh draws from the `proposal`, which may lie in another mode. Returns the share that is accepted."""
        z = proposal.draw(len(self.z), self._rng)
        misfit, gradient = self._slopes(z)
        fall = self._misfit + proposal.log_ratio(self.z) - misfit - proposal.log_ratio(z)
        return self._move(-self._rng.exponential(size=len(z)) < fall, z, misfit, gradient)

    def _force(self, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return np.einsum("cji,cj->ci", self._root, gradient + z)

    def _move(self, accepted: np.ndarray, z: np.ndarray, misfit: np.ndarray, gradient: np.ndarray) -> float:
        self.z = np.where(accepted[:, None], z, self.z)
        self._misfit = np.where(accepted, misfit, self._misfit)
        self._gradient = np.where(accepted[:, None], gradient, self._gradient)
        return float(accepted.mean())


def _half_square(vectors: np.ndarray) -> np.ndarray:
    return np.sum(vectors**2, 1) / 2
