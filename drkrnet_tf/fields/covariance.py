"""Stationary covariance models, and Gaussian fields by their truncated Karhunen-Loeve expansion."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from drkrnet_tf.fields.grid import Grid

# Correlation at a distance h, measured in lengths.
MODELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exponential": lambda h: np.exp(-h),
    "gaussian": lambda h: np.exp(-(h**2)),
    "spherical": lambda h: np.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0.0),
    "matern32": lambda h: (1 + np.sqrt(3) * h) * np.exp(-np.sqrt(3) * h),
    "matern52": lambda h: (1 + np.sqrt(5) * h + 5 * h**2 / 3) * np.exp(-np.sqrt(5) * h),
}


@dataclass(frozen=True)
class GaussianField:
    """A stationary Gaussian model of a field, such as ln K.

    `lengths` lie along the first and second principal axes; the first is `angle` degrees anticlockwise from x.
    `mean_std` is the standard deviation of the mean itself. A `variance` or `lengths` of None is to be estimated.
    """

    mean: float
    variance: float | None
    lengths: tuple[float, float] | None
    model: str = "exponential"
    angle: float = 0.0
    mean_std: float = 0.0

    def covariance(self, lag_x: np.ndarray, lag_y: np.ndarray) -> np.ndarray:
        """Covariance of two points that lie this far apart, the mean's uncertainty included."""
        assert self.variance is not None and self.lengths is not None
        cos, sin = np.cos(np.radians(self.angle)), np.sin(np.radians(self.angle))
        along, across = cos * lag_x + sin * lag_y, cos * lag_y - sin * lag_x
        distance = np.hypot(along / self.lengths[0], across / self.lengths[1])
        return self.variance * MODELS[self.model](distance) + self.mean_std**2


def expansion(model: GaussianField, grid: Grid, share: float = 0.95) -> np.ndarray:
    """The leading terms sqrt(eigenvalue) * eigenfunction that hold `share` of the variance, as (terms, ny, nx).

    The covariance is unchanged by mirroring either axis, so each eigenfunction is even or odd along each, and the
    eigenproblem splits into four of a quarter the size. That needs even sides and a model aligned with the axes.
    """
    if grid.nx % 2 or grid.ny % 2 or model.angle:
        raise ValueError("the expansion needs an even number of cells along each axis, and angle = 0")
    x, y = (a.ravel() for a in np.meshgrid(np.arange(grid.nx // 2) + 0.5, np.arange(grid.ny // 2) + 0.5))
    signs = list(product((1, -1), repeat=2))
    images = {
        (i, j): model.covariance((x[:, None] - i * x) * grid.dx, (y[:, None] - j * y) * grid.dy) for i, j in signs
    }
    values, functions = [], []
    for parity_x, parity_y in signs:
        block = sum(image * (parity_x if i < 0 else 1) * (parity_y if j < 0 else 1) for (i, j), image in images.items())
        eigenvalues, vectors = np.linalg.eigh(block)
        vectors *= np.sign(np.cos(np.arange(len(x))) @ vectors)  # LAPACK leaves the sign open; seeds need it fixed
        quarter = vectors.T.reshape(-1, grid.ny // 2, grid.nx // 2) / 2
        half = np.concatenate([parity_x * quarter[:, :, ::-1], quarter], axis=2)
        functions.append(np.concatenate([parity_y * half[:, ::-1], half], axis=1))
        values.append(eigenvalues.clip(0))
    variance = np.concatenate(values)
    order = np.argsort(-(variance / variance.max()).round(10), kind="stable")  # twins keep their order
    kept = order[: np.searchsorted(np.cumsum(variance[order]), share * variance.sum()) + 1]
    return np.sqrt(variance[kept])[:, None, None] * np.concatenate(functions)[kept]


def draw_fields(model: GaussianField, grid: Grid, count: int, rng: np.random.Generator) -> np.ndarray:
    terms = expansion(model, grid).astype(np.float32)
    weights = rng.standard_normal((count, len(terms)), dtype=np.float32)
    return np.float32(model.mean) + np.tensordot(weights, terms, 1)
