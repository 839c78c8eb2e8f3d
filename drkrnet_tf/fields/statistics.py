"""Statistics of a stack of fields, shaped (n, ny, nx). They go field by field, so a large stack is never copied."""

from typing import Literal

import numpy as np


def moments(fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance of each cell, in float64."""
    mean = fields.mean(axis=0, dtype=np.float64)
    variance = np.zeros_like(mean)
    for field in fields:
        variance += (field - mean) ** 2
    return mean, variance / len(fields)


def spread_out(samples: np.ndarray, count: int) -> np.ndarray:
    """`count` samples from all along the stack, since neighbours in a Markov chain are nearly the same."""
    return samples[np.linspace(0, len(samples) - 1, min(count, len(samples))).astype(int)]


def variogram(fields: np.ndarray, axis: Literal["x", "y"], max_lag: int) -> np.ndarray:
    """Half the mean squared difference of cells that lie 1, ..., `max_lag` apart along `axis`.

    Pairs with a NaN cell are left out, and a lag with no pairs gives NaN. With m the mask of known cells,
    sum m_i m_j (z_i - z_j)^2 = sum (z_i^2 m_j + m_i z_j^2 - 2 z_i z_j): correlations, which an FFT gives at all lags.
    """
    if axis not in ("x", "y"):
        raise ValueError(f"axis must be 'x' or 'y', not {axis!r}")
    lines = fields if axis == "x" else np.swapaxes(fields, 1, 2)
    size = 2 * max(lines.shape[2], max_lag + 1)  # long enough that no lag wraps round
    squares, pairs = np.zeros((2, size // 2 + 1))
    for field in lines:
        known = np.isfinite(field)
        if not known.any():
            continue
        # Centring keeps a large mean from cancelling the differences away.
        centred = np.where(known, field - field[known].mean(dtype=np.float64), 0.0)
        mask, values, squared = np.fft.rfft([known, centred, centred**2], size)
        squares += 2 * ((squared * mask.conj()).real - np.abs(values) ** 2).sum(axis=0)
        pairs += (np.abs(mask) ** 2).sum(axis=0)
    total, count = np.fft.irfft([squares, pairs], size)[:, 1 : max_lag + 1]
    return np.divide(total.clip(0), 2 * count.round(), out=np.full(max_lag, np.nan), where=count > 0.5)
