"""The chains of the tempered search."""

import numpy as np

from drkrnet_tf.errors import NumericalError
from drkrnet_tf.posterior.mode import MOST_FAIL

STEP, PERSISTENCE = 0.4, 0.85
METRIC_MEMORY, ENERGY_MEMORY = 0.96, 0.85
STUCK = 10.0  # a chain whose energy stays this far above the better ones' is in a mode of no weight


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
        gradient, energy = np.where(failed[:, None], 0, gradient), misfit + np.sum(self.z**2, 1) / 2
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
