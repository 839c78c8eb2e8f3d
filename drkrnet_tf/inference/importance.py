"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

RELIABLE_K = 0.7
WORST_K = 10.0  # stands for weights so uneven that no tail can be fitted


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
    """Replace the largest ratios by the quantiles of a generalised Pareto distribution that is fitted to them."""
    log_ratios = np.nan_to_num(np.asarray(log_ratios, float), nan=-np.inf, neginf=-np.inf)
    top, count = log_ratios.max(), len(log_ratios)
    ratios, length = np.exp(log_ratios - top), int(np.ceil(min(count / 5, 3 * np.sqrt(count))))
    order = np.argsort(ratios)
    tail, cut = order[-length:], ratios[order[-length - 1]]
    excess = ratios[tail] - cut
    if cut > 0.99:  # the ratios are level but for rounding, so the draws are exact and there is no tail
        k = 0.0
    elif excess[int(length / 4 + 0.5) - 1] < 1e-100:
        k = WORST_K
    else:
        k, scale = _fit_pareto(excess)
        survival = 1 - (np.arange(length) + 0.5) / length
        ratios[tail] = np.minimum(cut + scale * np.expm1(-k * np.log(survival)) / k, 1)
    return Importance(
        ratios / ratios.sum(), min(k, WORST_K), float(top + logsumexp(np.log(ratios[ratios > 0]))) - np.log(count)
    )


def _fit_pareto(excess: np.ndarray) -> tuple[float, float]:
    """Shape and scale for sorted values, by Zhang and Stephens's (2009) posterior mean, with a weak pull to 0.5."""
    count = len(excess)
    points = 30 + int(np.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * excess[int(count / 4 + 0.5) - 1])
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    rate = softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    k = float(np.log1p(-rate * excess).mean())
    return (count * k + 5) / (count + 10), float(-k / rate)


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` indices by systematic resampling, in random order."""
    positions = (np.arange(count) + rng.random()) / count
    return rng.permutation(np.searchsorted(np.cumsum(weights), positions).clip(max=len(weights) - 1))
