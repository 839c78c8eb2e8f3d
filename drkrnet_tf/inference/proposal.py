"""The proposal seam: a guess at the latent posterior that can be drawn from, and whose density is known."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

SHAPE_DRAWS = 8192
MOST_NEGENTROPY = 0.5  # two equal modes have this much once they are 6 standard deviations apart
FLOW_ERROR = 0.01  # the negentropy that a flow's own error may add, for each dimension


class Proposal(Protocol):
    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Latent vectors."""

    def log_ratio(self, latent: np.ndarray) -> np.ndarray:
        """Its density over the prior's."""


@dataclass(frozen=True)
class PriorProposal:
    dimension: int

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((count, self.dimension))

    def log_ratio(self, latent: np.ndarray) -> np.ndarray:
        return np.zeros(len(latent))


def negentropy(proposal: Proposal, rng: np.random.Generator) -> float:
    """Its KL divergence from the Gaussian that has its mean and covariance. Several modes make it large."""
    latent = proposal.draw(SHAPE_DRAWS, rng)
    dimension = latent.shape[1]
    log_density = proposal.log_ratio(latent) - np.sum(latent**2, 1) / 2
    log_volume = np.linalg.slogdet(np.atleast_2d(np.cov(latent.T)))[1] / 2
    return float(log_density.mean() + log_volume + dimension / 2)


def is_nearly_gaussian(proposal: Proposal, dimension: int, rng: np.random.Generator) -> bool:
    return negentropy(proposal, rng) <= MOST_NEGENTROPY + FLOW_ERROR * dimension
