"""The aquifer's column: thin layers under a confining top or a water table, and their vertical modes.

After the Laplace transform, the layers' equations part into one for each mode. That is the equation of flow in two
dimensions, with a sink in place of the storage. Depths are shares of the thickness, from the top.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

Array = Any  # NumPy's or TensorFlow's, in float64

# A layer's height is in proportion to its distance from a water table or a screen's end, between these two.
THINNEST, THICKEST = 0.01, 0.2
OF_SCREEN = 0.07  # the first is at most this share of a pumped screen
LAYERS_PER_E_FOLD = 1.4


class Ops(NamedTuple):
    """What NumPy and TensorFlow name differently, so that the same formulas serve both."""

    sqrt: Callable = np.sqrt
    exp: Callable = np.exp
    abs: Callable = np.abs
    maximum: Callable = np.maximum
    sum: Callable = np.sum
    take: Callable = np.take
    transpose: Callable = np.transpose
    eigh: Callable = np.linalg.eigh
    solve: Callable = np.linalg.solve
    k0e: Callable = special.k0e
    x_k1e: Callable = lambda x: x * special.k1e(x)


NUMPY = Ops()


class Modes(NamedTuple):
    """Each starts with (batch, p).

    `sinks` (modes) are in units of Kz over the thickness. `shapes` (layers, modes) have a mean square of 1.
    `at_top` is the drawdown at the very top over that of the first layer.
    """

    sinks: Array
    shapes: Array
    at_top: Array


class Column:
    """Layers that are thin at a water table and at the ends of the pumped `screens`. Without those, there is one."""

    def __init__(self, screens: Sequence[tuple[float, float]], has_water_table: bool) -> None:
        marks = [depth for screen in screens for depth in screen if 0 < depth < 1]
        thinnest = min(THINNEST, *(OF_SCREEN * max(bottom - top, 1e-3) for top, bottom in screens))
        depths = _edges_and_middles(np.array([0.0] * has_water_table + marks), thinnest)
        self.heights = np.diff(depths[::2])
        self._middles = depths[1::2]
        self._steps = np.diff(np.eye(len(self.heights)), axis=0)
        self._conductances = 1 / np.diff(self._middles)

    def modes(self, yielding: Array, ops: Ops) -> Modes:
        """`yielding` (batch, p) is the water table's release for a unit drawdown, in units of Kz over the thickness."""
        at_top = 1 / (1 + yielding * self._middles[0])
        to_top = yielding * at_top
        scaling = self.heights**-0.5
        between = self._steps.T @ (self._conductances[:, None] * self._steps) * np.outer(scaling, scaling)
        first = np.zeros_like(between)
        first[0, 0] = 1 / self.heights[0]
        shapes = ops.eigh(between + to_top[..., None, None] * first)[1] * scaling[:, None]
        # Rayleigh's quotient has only positive terms. So unlike the eigenvalue, it keeps the digits of a slow mode.
        steps = shapes[..., 1:, :] - shapes[..., :-1, :]
        sinks = ops.sum(self._conductances[:, None] * steps**2, -2) + to_top[..., None] * shapes[..., 0, :] ** 2
        return Modes(sinks, shapes, at_top)

    def covered(self, screens: np.ndarray) -> np.ndarray:
        """The mask of the layers that each pumped screen draws from, (screens, layers). It is never empty."""
        is_inside = (screens[:, :1] < self._middles) & (self._middles < screens[:, 1:])
        nearest = np.abs(self._middles - screens.mean(1, keepdims=True)).argmin(1)
        return is_inside | (np.arange(len(self.heights)) == nearest[:, None])

    def averages(self, screens: np.ndarray) -> np.ndarray:
        """The weights of the very top and of each layer in the mean over each observed screen."""
        distinct, index = np.unique(screens, axis=0, return_inverse=True)
        depths = np.linspace(distinct[:, 0], distinct[:, 1], 81)[1::2]
        known = np.append(0.0, self._middles)
        weights = np.transpose([np.interp(depths, known, unit).mean(0) for unit in np.eye(len(known))])
        weights[(distinct == (0, 1)).all(1)] = np.append(0.0, self.heights)
        return weights[index]


def _edges_and_middles(marks: np.ndarray, thinnest: float) -> np.ndarray:
    """In turn. A middle lies halfway in the stretched depth, which is more accurate than halfway between its edges."""
    if not marks.size:
        return np.array([0.0, 0.5, 1.0])
    depths = np.linspace(0, 1, int(10 / thinnest) + 1)
    sizes = np.minimum(thinnest + np.abs(depths[:, None] - marks).min(1), THICKEST)
    stretched = LAYERS_PER_E_FOLD * np.append(0.0, np.cumsum(np.diff(depths) / sizes[1:]))
    ends = np.interp(np.unique([0.0, *marks.round(6), 1.0]), depths, stretched)
    counts = 2 * np.ceil(np.diff(ends)).astype(int)
    even = [np.linspace(low, high, count + 1)[1:] for low, high, count in zip(ends, ends[1:], counts, strict=False)]
    return np.interp(np.concatenate([[0.0], *even]), stretched, depths)
