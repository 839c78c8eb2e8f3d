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
