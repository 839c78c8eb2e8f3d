"""The adjustable parameters of a PEST control file, as one unknown."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import ndtr

from drkrnet_tf.problem.unknowns import Unknown

SMALLEST_SHARE = 1e-37  # that float32 holds


@dataclass(frozen=True, eq=False, kw_only=True)
class Parameters(Unknown):
    """A sample holds each one's change from its `initial` value: the ln of a factor where it `is_log`, or else a shift.

    Each change is normal, with a `centre` and a `std`, and is cut off at `low` and `high`. The first ones are
    independent. The rest lie in consecutive blocks, each of which has `patterns`: the eigenvectors of its correlation
    matrix, as rows, times the roots of their eigenvalues, with the largest first.
    """

    names: np.ndarray
    groups: np.ndarray
    initial: np.ndarray
    is_log: np.ndarray
    centre: np.ndarray
    std: np.ndarray
    low: np.ndarray
    high: np.ndarray
    patterns: tuple[np.ndarray, ...] = ()
    realisations: int = 0  # of the ensemble that the prior came from

    @property
    def has_bounds(self) -> bool:
        return True

    @property
    def block_sizes(self) -> list[int]:
        """The number of independent ones, and then that in each block."""
        sizes = [block.shape[1] for block in self.patterns]
        return [len(self.names) - sum(sizes), *sizes]

    def values(self, changes: np.ndarray) -> np.ndarray:
        """As a control file has them, before scale and offset."""
        changes = np.asarray(changes, float)
        return np.where(self.is_log, self.initial * np.exp(changes * self.is_log), self.initial + changes)

    def changes(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.is_log, np.log(values / self.initial), values - self.initial)

    def truncated(self, free: Any, ops: ModuleType, undo: bool = False) -> Any:
        """Take each quantile of the normal to the same quantile of the cut-off normal. `ops` is TensorFlow."""
        ends = (np.array([self.low, self.high]) - self.centre) / self.std
        below, above = ndtr(ends).astype(np.float32), ndtr(-ends).astype(np.float32)
        centre, std = self.centre.astype(np.float32), self.std.astype(np.float32)
        scaled = (free - centre) / std / 2**0.5
        under, over = ops.math.erfc(-scaled) / 2, ops.math.erfc(scaled) / 2
        if undo:
            under, over = (under - below[0]) / (below[1] - below[0]), (over - above[1]) / (above[0] - above[1])
        else:
            under, over = below[0] * over + below[1] * under, above[0] * over + above[1] * under
        nearer_tail = ops.math.ndtri(ops.maximum(ops.minimum(under, over), SMALLEST_SHARE))
        changes = centre + std * ops.where(under <= over, nearer_tail, -nearer_tail)
        low, high = self.low.astype(np.float32), self.high.astype(np.float32)
        return changes if undo else ops.clip_by_value(changes, np.nextafter(low, high), np.nextafter(high, low))


def parameters_in(unknowns: Sequence[Unknown]) -> Parameters | None:
    """Those of a problem that comes from a control file."""
    return next((unknown for unknown in unknowns if isinstance(unknown, Parameters)), None)
