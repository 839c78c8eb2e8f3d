"""A drawn truth with its readings, and the split of its whitened prior into what the readings see and the rest."""

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist

from experiments.sparse_maps.aquifer import CELL_SIZE, CELLS, SIDE, WELLS, Aquifer

PRIOR_MEAN = -9.0
LENGTH = 250.0
SIGMA = 0.02
SEEN = len(WELLS)
CHUNK = 32  # fields solved together


class Site:
    """ln K = `rest` + `basis` a. Under the prior, the 12 coordinates a are standard normal and independent of the rest.

    `mode` is a at the posterior's mode, and `slope` is the Jacobian there of the misfits by a.
    """

    def __init__(self, seed: int, variance: float = 1.0) -> None:
        centres = CELL_SIZE * np.indices((SIDE, SIDE)).reshape(2, -1).T
        self._root = np.linalg.cholesky(variance * np.exp(-cdist(centres, centres) / LENGTH))
        rng = np.random.default_rng([seed, 0])
        self.truth = self._fields(rng.standard_normal((1, CELLS)))
        self.readings = Aquifer(self.truth).readings[0] + SIGMA * rng.standard_normal(SEEN)

        white_mode = self._find_mode()
        jacobian = self._white_jacobian(white_mode)
        self._directions = np.linalg.svd(jacobian, full_matrices=False).Vh.T
        self.basis = self._root @ self._directions
        self.mode = white_mode @ self._directions
        self.slope = jacobian @ self._directions

    def draw_rest(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Fields from the prior, given a = 0."""
        white = rng.standard_normal((count, CELLS))
        return self._fields(white - white @ self._directions @ self._directions.T)

    def aquifer(self, rest: np.ndarray, a: np.ndarray) -> Aquifer:
        return Aquifer(rest + a @ self.basis.T)

    def misfits(self, aquifer: Aquifer) -> np.ndarray:
        """In units of the readings' error."""
        return (aquifer.readings - self.readings) / SIGMA

    def misfits_at(self, rest: np.ndarray, a: np.ndarray) -> np.ndarray:
        return np.vstack([self.misfits(self.aquifer(rest[part], a[part])) for part in chunks(len(a))])

    def _fields(self, white: np.ndarray) -> np.ndarray:
        return PRIOR_MEAN + white @ self._root.T

    def _white_jacobian(self, white: np.ndarray) -> np.ndarray:
        return Aquifer(self._fields(white)).jacobian()[0] @ self._root / SIGMA

    def _find_mode(self) -> np.ndarray:
        def terms(white: np.ndarray) -> np.ndarray:
            return np.concatenate([self.misfits(Aquifer(self._fields(white)))[0], white])

        def jacobian(white: np.ndarray) -> np.ndarray:
            return np.vstack([self._white_jacobian(white), np.eye(CELLS)])

        return least_squares(terms, np.zeros(CELLS), jacobian, ftol=1e-5).x


def log_normal(values: np.ndarray) -> np.ndarray:
    """The standard normal log-density of each row."""
    return -np.sum(values**2 + np.log(2 * np.pi), -1) / 2


def shortened(steps: np.ndarray, longest: float = 2.0) -> np.ndarray:
    """Steps in a, cut to a length at which the linearisation is still of some use."""
    return steps * longest / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), longest)


def chunks(count: int) -> list[slice]:
    return [slice(start, start + CHUNK) for start in range(0, count, CHUNK)]
