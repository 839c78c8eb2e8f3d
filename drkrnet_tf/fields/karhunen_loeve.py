"""Gaussian fields by truncated Karhunen-Loeve expansion."""

from itertools import product

import numpy as np

from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid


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
