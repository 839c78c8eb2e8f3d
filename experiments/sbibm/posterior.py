"""One conditional KRnet for the posterior at any data. It uses only the public API, and no task's formulas."""

from typing import NamedTuple

import numpy as np
from scipy import stats

import drkrnet_tf as dk

BATCH_SIZE, LEARNING_RATE = 512, 4e-3


class Settings(NamedTuple):
    depth: int
    width: int
    steps: int


class Posterior:
    """The flow sees the parameters as normal scores, so that no draw leaves the prior's box of ± `bound`.

    It sees the data standardised, with their tails drawn in by asinh.
    """

    def __init__(self, parameters: np.ndarray, data: np.ndarray, bound: float, settings: Settings, seed: int) -> None:
        self._prior = stats.uniform(-bound, 2 * bound)
        self._centre = data.mean(0)
        self._spread = data.std(0)
        self._flow = dk.KRnet(
            parameters.shape[1],
            conditions=data.shape[1],
            blocks=2,
            depth=settings.depth,
            width=settings.width,
            coupling="spline",
            rotation=True,
            seed=seed,
        )
        dk.fit_to_samples(
            self._flow,
            self._scores(parameters),
            conditions=self._conditions(data),
            steps=settings.steps,
            batch_size=BATCH_SIZE,
            learning_rate=LEARNING_RATE,
            seed=seed,
        )

    def sample(self, observed: np.ndarray, count: int, seed: int) -> np.ndarray:
        scores = self._flow.distribution(self._conditions(observed)).sample(count, seed=(seed, 0))
        return self._prior.ppf(stats.norm.cdf(scores))

    def log_density(self, parameters: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Of each row of parameters, given its own row of data."""
        scores = self._scores(parameters)
        stretch = self._prior.logpdf(parameters) - stats.norm.logpdf(scores)
        return self._flow.distribution(self._conditions(data)).log_prob(scores).numpy() + stretch.sum(1)

    def _scores(self, parameters: np.ndarray) -> np.ndarray:
        return stats.norm.ppf(self._prior.cdf(parameters)).astype(np.float32)

    def _conditions(self, data: np.ndarray) -> np.ndarray:
        return np.arcsinh((data - self._centre) / self._spread)
