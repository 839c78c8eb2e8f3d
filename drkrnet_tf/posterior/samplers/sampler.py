"""The sampler seam, and the two samplers that draw nothing new: a search's chains, and a proposal's weighted draws."""

from functools import partial
from typing import Protocol

import numpy as np
import tensorflow as tf

from drkrnet_tf.krnet.flow import log_normal
from drkrnet_tf.posterior.density import Target
from drkrnet_tf.posterior.draws import Draws
from drkrnet_tf.posterior.importance import RELIABLE_K, smooth
from drkrnet_tf.posterior.mode import MOST_BEND
from drkrnet_tf.posterior.recipes import Recipe
from drkrnet_tf.posterior.search.search import Found
from drkrnet_tf.posterior.task import Proposal, Stream
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.training.batches import BATCH, in_batches
from drkrnet_tf.training.monitor import Monitor


class Sampler(Protocol):
    """It is built once for a prior and a recipe, and then serves any readings. List a new kind in SAMPLERS."""

    def __init__(self, prior: JointPrior, recipe: Recipe) -> None: ...

    def run(self, found: Found, seed: int, monitor: Monitor) -> Draws: ...


class SearchChains:
    """Takes the draws that a tempered search has left."""

    def __init__(self, prior: JointPrior, recipe: Recipe) -> None:
        pass

    def run(self, found: Found, seed: int, monitor: Monitor) -> Draws:
        assert found.chains is not None
        return found.chains


HOPELESS_SPREAD = 2.5  # of a first batch's log weights
LEAST_EFFECTIVE = 0.1  # the share of the draws that must count


class Weighing:
    def __init__(self, other: Sampler, recipe: Recipe) -> None:
        self._other = other
        self._recipe = recipe
        self._log_likelihood = tf.function(_log_likelihood, autograph=False)

    def run(self, found: Found, seed: int, monitor: Monitor) -> Draws:
        proposal = found.task.proposal
        if proposal is not None and found.chains is not None:
            return found.chains
        weighed = self._weighed(found, proposal, seed) if proposal and self._target_holds(found) else None
        return weighed or self._other.run(found, seed, monitor)

    def _target_holds(self, found: Found) -> bool:
        """It fixes any sizes, and takes the model as linear in the residual. The Newton map does neither."""
        if found.mode.sizes:
            return False
        return found.task.prior.is_whole or (self._recipe.method != "newton" and (found.bend or 0) <= MOST_BEND)

    def _weighed(self, found: Found, proposal: Proposal, seed: int) -> Draws | None:
        log_likelihood = partial(self._log_likelihood, Target.of(found.task, found.mode, whitened=False))
        points = proposal.draw(self._recipe.krnet.draws, Stream.PROPOSALS.of(seed))
        log_ratios = proposal.log_ratio(points)
        if not np.std(in_batches(log_likelihood, points[:BATCH]) - log_ratios[:BATCH]) < HOPELESS_SPREAD:
            return None
        importance = smooth(in_batches(log_likelihood, points) - log_ratios)
        if importance.pareto_k >= RELIABLE_K or importance.effective_size < LEAST_EFFECTIVE * len(points):
            return None
        return Draws("amortised", points[None].astype(np.float32), [], importance, importance.weights)


def _log_likelihood(target: Target, latent: tf.Tensor) -> tf.Tensor:
    return target.log_prob(latent) - log_normal(latent)
