"""The completion seam."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from drkrnet_tf.posterior.mode import Mode
from drkrnet_tf.posterior.task import Task
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.training.batches import seeded_batches


class Completion(Protocol):
    """A named tuple, so that compiled functions can take it as an argument."""

    def __call__(self, latent: tf.Tensor, seed: tf.Tensor, /) -> tf.Tensor:
        """(batch, dimension) -> (batch, unknowns)."""


class PriorCompletion(NamedTuple):
    """What the latent space leaves out is drawn from the prior, whatever the data say."""

    prior: JointPrior
    weights: tf.Tensor

    @classmethod
    def at(cls, task: Task, mode: Mode) -> "PriorCompletion":
        return cls(task.prior, tf.constant(task.prior.weights(mode.sizes)))

    def __call__(self, latent: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        return self.prior.whole(latent, seed, self.weights)


class Completer:
    """`at` makes the completion for a mode. Any completion is run through one compiled function."""

    def __init__(self, at: Callable[[Task, Mode], Completion], mask: np.ndarray) -> None:
        self.at = at
        self.compiled = tf.function(
            lambda completion, latent, seed: tf.where(mask, completion(latent, seed), np.nan), autograph=False
        )

    def run(self, completion: Completion, latent: np.ndarray, seed: int) -> np.ndarray:
        """A row for each latent vector, with NaN outside the mask."""
        return seeded_batches(partial(self.compiled, completion), latent, seed)
