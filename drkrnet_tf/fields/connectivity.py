"""How well the marked cells of a stack (n, ny, nx) hang together. Cells connect through faces, as flow does."""

from typing import Literal

import numpy as np
from scipy import ndimage


def _bodies(marked: np.ndarray, axis: Literal["x", "y"]) -> np.ndarray:
    """A number for each connected body, and 0 elsewhere, with `axis` last."""
    faces = np.zeros((3, 3, 3), bool)
    faces[1] = ndimage.generate_binary_structure(2, 1)
    return ndimage.label(marked if axis == "x" else marked.swapaxes(1, 2), faces)[0]


def connectivity(marked: np.ndarray, axis: Literal["x", "y"], max_lag: int) -> np.ndarray:
    """The chance that two marked cells, 1, ..., `max_lag` apart along `axis`, lie in one body. NaN without pairs."""
    bodies, chances = _bodies(marked, axis), np.full(max_lag, np.nan)
    for lag in range(1, max_lag + 1):
        here, there = bodies[..., :-lag], bodies[..., lag:]
        if (pairs := (here > 0) & (there > 0)).any():
            chances[lag - 1] = np.mean((here == there)[pairs])
    return chances


def spanning_share(marked: np.ndarray, axis: Literal["x", "y"]) -> float:
    """The share of fields in which one body touches both ends of `axis`."""
    return float(np.mean([np.intersect1d(field[:, 0], field[:, -1]).any() for field in _bodies(marked, axis)]))
