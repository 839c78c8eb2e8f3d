"""The completion seam, and the completions for a Gaussian residual."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from drkrnet_tf.posterior.density import Directions
from drkrnet_tf.posterior.mode import Mode
from drkrnet_tf.posterior.task import Task
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.training.batches import seeded_batches

MAX_ITERATIONS = 12
TOLERANCE = 0.05  # chi-square per reading that an unfinished iteration may add
STALLED = 0.025  # in the same units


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


class Closing(NamedTuple):
    """For each member: the best `change` so far, the `step` from there and its size, and the mean squared gap left."""

    change: tf.Tensor
    step: tf.Tensor
    length: tf.Tensor
    size: tf.Tensor
    left: tf.Tensor


def _close_gap(gap_at: Callable[[tf.Tensor], tf.Tensor], directions: Directions, start: tf.Tensor) -> tf.Tensor:
    """Gives each member's change. It takes its step where that leaves less to do, and halves it elsewhere.

    A few members may find no way to close their gap, so it also stops once two attempts have gained next to nothing.
    """

    def is_worth_more(now: Closing, _: tf.Tensor, left_earlier: tf.Tensor) -> tf.Tensor:
        left = tf.reduce_mean(now.left)
        return (left > TOLERANCE) & (left + STALLED <= left_earlier)

    def attempt(now: Closing, left_before: tf.Tensor, _: tf.Tensor) -> tuple[Closing, tf.Tensor, tf.Tensor]:
        trial = now.change + now.length * now.step
        gap = gap_at(trial)
        step = directions.step(gap)
        size = tf.reduce_sum(step**2, 1, keepdims=True)
        taken = Closing(trial, step, tf.minimum(1.0, 1.5 * now.length), size, tf.reduce_mean(gap**2, 1, keepdims=True))
        refused = now._replace(length=now.length / 2)
        best = Closing(*(tf.where(size < now.size, new, old) for new, old in zip(taken, refused, strict=True)))
        return best, tf.reduce_mean(now.left), left_before

    ones = tf.ones((start.shape[0], 1))
    first = Closing(start, 0 * start, ones, np.inf * ones, np.inf * ones)
    return tf.while_loop(is_worth_more, attempt, (first, np.inf, np.inf), maximum_iterations=MAX_ITERATIONS)[0].change


class LinearCompletion(NamedTuple):
    """Draws r given z and the data.

    It draws r and the errors from their priors, and moves them along `directions` until the gap is closed. For a
    linear model, that is an exact draw and takes one step. Further steps make up for the model's curvature.
    """

    unconditioned: PriorCompletion
    directions: Directions
    start: tf.Tensor

    @classmethod
    def at(cls, task: Task, mode: Mode) -> "LinearCompletion":
        held = mode.slope[:, :0]  # z does not move
        directions = Directions.of(task.exact, task.data, mode.noise, mode.whitener, held, mode.error.cross)
        start = mode.whitener @ (mode.innovation - mode.slope @ mode.latent)
        return cls(PriorCompletion.at(task, mode), directions, tf.constant(start, tf.float32))

    def __call__(self, latent: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        directions, seeds = self.directions, tf.random.split(seed, 2)
        start = tf.tile(self.start[None], [latent.shape[0], 1])
        rows = self.unconditioned(latent, seeds[0])
        errors = tf.random.stateless_normal(start.shape, seeds[1])

        def gap_at(change: tf.Tensor) -> tf.Tensor:
            return directions.gap(rows + change @ directions.residual, errors + change @ directions.errors)

        return rows + _close_gap(gap_at, directions, start) @ directions.residual
