"""What one inversion is asked, with its proposal. It never changes."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from drkrnet_tf.forward.model import Forward
from drkrnet_tf.posterior.noise import NoiseModel
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.priors.prior import first_guesses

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


@dataclass(frozen=True, eq=False)
class Task:
    """`model` stands in the likelihood, and `exact` completes the samples. They differ only for a surrogate.

    `values` are the readings in the user's units. Both models measure their predictions from `datum`.
    A `proposal` is an amortised network's guess at the answer.
    """

    prior: JointPrior
    model: Forward
    exact: Forward
    values: np.ndarray
    datum: np.ndarray
    noise: NoiseModel
    proposal: Proposal | None = None

    @property
    def data(self) -> np.ndarray:
        return self.values - self.datum

    @property
    def has_one_model(self) -> bool:
        return self.model.model is self.exact.model

    def first_sizes(self) -> dict[str, float]:
        return first_guesses((*self.prior.sizes, *self.noise.sizes))

    def near(self, row: np.ndarray) -> "Task":
        """The same task, with models that are quickest for unknowns like `row`."""
        exact = self.exact.near(row)
        return replace(self, model=exact if self.has_one_model else self.model.near(row), exact=exact)

    def roughened(self) -> "Task":
        return replace(self, model=self.model.roughened(), exact=self.exact.roughened())
