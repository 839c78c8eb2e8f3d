"""How well samples, shaped (count, cells), describe a truth, shaped (cells,)."""

import numpy as np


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
    """Where each true value falls among the samples, between 0 and 1. It is uniform if they are calibrated."""
    return (np.sum(samples < truth, axis=0) + 0.5) / (len(samples) + 1)


def coverage(true_ranks: np.ndarray, level: float) -> float:
    """The share of true values in the central interval that should hold `level` of them."""
    return float(np.mean(np.abs(true_ranks - 0.5) <= level / 2))
