"""Closing the gap between predictions and data, inside a compiled function, with a fixed linearisation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

MAX_ITERATIONS = 12
TOLERANCE = 0.05  # chi-square per reading that an unfinished iteration may add
STALLED = 0.025  # in the same units


class Closing(NamedTuple):
    """For each member: the best `change` so far, the `step` from there and its size, and the mean squared gap left."""

    change: tf.Tensor
    step: tf.Tensor
    length: tf.Tensor
    size: tf.Tensor
    left: tf.Tensor


def close_gap(
    gap_at: Callable[[tf.Tensor], tf.Tensor], step_for: Callable[[tf.Tensor], tf.Tensor], start: tf.Tensor
) -> Closing:
    """Each member takes its step where that leaves less to do, and halves it elsewhere.

    A few members may find no way to close their gap, so it also stops once two attempts have gained next to nothing.
    """

    def is_worth_more(now: Closing, _: tf.Tensor, left_earlier: tf.Tensor) -> tf.Tensor:
        left = tf.reduce_mean(now.left)
        return (left > TOLERANCE) & (left + STALLED <= left_earlier)

    def attempt(now: Closing, left_before: tf.Tensor, _: tf.Tensor) -> tuple[Closing, tf.Tensor, tf.Tensor]:
        trial = now.change + now.length * now.step
        gap = gap_at(trial)
        step = step_for(gap)
        size = tf.reduce_sum(step**2, 1, keepdims=True)
        taken = Closing(trial, step, tf.minimum(1.0, 1.5 * now.length), size, tf.reduce_mean(gap**2, 1, keepdims=True))
        refused = now._replace(length=now.length / 2)
        best = Closing(*(tf.where(size < now.size, new, old) for new, old in zip(taken, refused, strict=True)))
        return best, tf.reduce_mean(now.left), left_before

    ones = tf.ones((start.shape[0], 1))
    first = Closing(start, 0 * start, ones, np.inf * ones, np.inf * ones)
    return tf.while_loop(is_worth_more, attempt, (first, np.inf, np.inf), maximum_iterations=MAX_ITERATIONS)[0]
