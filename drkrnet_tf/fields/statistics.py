"""Statistics of a stack of fields (n, ny, nx), and scores of samples (count, cells) against a truth (cells,)."""

from typing import Literal

import numpy as np

FEWEST_FOR_FORECASTS = 19  # with fewer, no two samples bound a 90% interval
_DRY, _UNKNOWN = 1e300, 1e100  # stand-ins that can be sorted, and that still show in a quantile which touches them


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


def relative_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """The paper's measure, in the 2-norm."""
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def rms_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def crps(samples: np.ndarray, truth: np.ndarray) -> float:
    """The mean over cells of E|X - truth| - E|X - X'| / 2. Sorting gives the second term from the gaps."""
    count = len(samples)
    pairs_across = np.arange(1.0, count) * np.arange(count - 1.0, 0, -1)
    half_spread = pairs_across @ np.diff(np.sort(samples, axis=0), axis=0) / (count * (count - 1))
    return float(np.abs(samples - truth).mean() - half_spread.mean())


def ranks(samples: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Where each true value falls among the samples, between 0 and 1. It is uniform if they are calibrated.

    Ties, as between facies, are broken at random.
    """
    among_equals = np.random.default_rng(0).integers(1 + np.sum(samples == truth, axis=0))
    return (np.sum(samples < truth, axis=0) + among_equals + 0.5) / (len(samples) + 1)


def facies_scores(samples: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """For facies indices: the share of cells whose likeliest facies is wrong, and the Brier score.

    That is half the squared error of the probabilities, summed over facies; for two, it is the error of either.
    """
    samples, truth = samples.reshape(len(samples), -1), truth.ravel()
    kinds = np.arange(max(samples.max(), truth.max()) + 1)
    chances = np.array([np.mean(samples == kind, 0) for kind in kinds])
    brier = np.sum((chances - (truth == kinds[:, None])) ** 2, 0).mean() / 2
    return {"facies_wrong": float(np.mean(chances.argmax(0) != truth)), "brier": float(brier)}


def coverage(true_ranks: np.ndarray, level: float) -> float:
    """The share of true values in the central interval that should hold `level` of them."""
    return float(np.mean(np.abs(true_ranks - 0.5) <= level / 2))


def forecast_band(draws: np.ndarray) -> np.ndarray:
    """The 5%, 50% and 95% quantiles of (samples, forecasts): infinite where that is dry, and NaN where it is unknown.

    A dry sample is infinite, and keeps its rank. One that is NaN may lie anywhere, so it counts beyond both ends.
    """
    draws = draws.astype(float).clip(-_DRY, _DRY)
    low = np.quantile(np.nan_to_num(draws, nan=-_UNKNOWN), 0.05, axis=0)
    median = np.ma.median(np.ma.masked_invalid(draws), axis=0).filled(np.nan)
    high = np.quantile(np.nan_to_num(draws, nan=_UNKNOWN), 0.95, axis=0)
    band = np.array([low, median, high])
    if len(draws) < FEWEST_FOR_FORECASTS:
        band[[0, 2]] = np.nan
    is_dry = np.abs(band) > _UNKNOWN
    is_unknown = np.abs(band) > np.sqrt(_UNKNOWN)
    return np.select([is_dry, is_unknown], [np.copysign(np.inf, band), np.nan], band)


def capped(draws: np.ndarray) -> np.ndarray:
    """(samples, forecasts) for sums of squares: a dry one is as the nearest wet one, and NaN is the median."""
    wet = np.ma.masked_invalid(draws)
    filled = np.where(np.isnan(draws), np.ma.median(wet, axis=0).filled(0), draws)
    return filled.clip(wet.min(0).filled(0), wet.max(0).filled(0))
