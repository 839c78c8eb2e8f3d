"""Importance weights: Pareto smoothing (Vehtari, Simpson, Gelman, Yao and Gabry, 2024), and resampling."""

from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import logsumexp, softmax

RELIABLE_K = 0.7
HANDFUL = 10  # effective samples; a 90% interval leaves out one in ten, so fewer cannot place its ends
WORST_K = 10.0  # stands for weights so uneven that no tail can be fitted
NEGLIGIBLE = -200.0  # a log ratio this far below the largest
LEVEL = 0.01  # log ratios that differ by less are level but for rounding


@dataclass(frozen=True, eq=False)
class Importance:
    """`weights` are smoothed and sum to 1. `log_mean` is the log of the mean ratio, which estimates the evidence."""

    weights: np.ndarray
    pareto_k: float
    log_mean: float

    @property
    def effective_size(self) -> float:
        return float(1 / np.sum(self.weights**2))


def smooth(log_ratios: np.ndarray) -> Importance:
    """The largest ratios give way to the quantiles of a Pareto tail that is fitted to them. NaN counts as no weight."""
    log_ratios = np.nan_to_num(np.asarray(log_ratios, float), nan=-np.inf, neginf=-np.inf)
    log_mean = float(logsumexp(log_ratios) - np.log(len(log_ratios)))
    relative = (log_ratios - log_ratios.max()).clip(NEGLIGIBLE)
    tail = np.sort(relative)[-int(min(len(relative) / 5, 3 * np.sqrt(len(relative)))) - 1 :]
    if tail[0] > -LEVEL:  # the draws are exact, so there is no tail
        return Importance(softmax(relative), 0.0, log_mean)
    if tail[len(tail) // 4 + 1] == tail[0]:
        return Importance(softmax(relative), WORST_K, log_mean)
    smoothed, k = array_stats.psislw(-relative)  # it takes log-likelihoods, whose negatives are its log ratios
    return Importance(softmax(smoothed), min(float(k), WORST_K), log_mean)


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` indices by systematic resampling, in random order."""
    positions = (np.arange(count) + rng.random()) / count
    return rng.permutation(np.searchsorted(np.cumsum(weights), positions).clip(max=len(weights) - 1))
