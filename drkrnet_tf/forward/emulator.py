"""A regression on a simulator's runs, as a differentiable forward model."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.forward.model import Forward, ForwardModel, Layout, Named
from drkrnet_tf.forward.regression import LENGTHS, Regression


class Fitted(NamedTuple):
    """A Regression as tensors. The last four are float64, since the weights are large and cancel one another."""

    centre: tf.Tensor
    linear: tf.Tensor
    modes: tf.Tensor
    level: tf.Tensor
    logs: tf.Tensor
    level_above_datum: tf.Tensor
    points: tf.Tensor
    weights: tf.Tensor
    heights: tf.Tensor
    bias: tf.Tensor


class Emulator(ForwardModel):
    """Its state is a fit. Every fit is filled up to `capacity` runs, so that nothing is traced twice."""

    def __init__(self, layout: Layout, readings: int, capacity: int) -> None:
        super().__init__(layout, np.zeros(readings))
        self._capacity = capacity

    def fitted(self, fit: Regression, datum: np.ndarray) -> Forward:
        """The function that `fit` describes, with its readings measured from `datum`."""
        room = (0, self._capacity - len(fit.points)), (0, 0)
        single = fit.centre, fit.linear, fit.modes, fit.level, fit.logs, fit.level - datum
        double = np.pad(fit.points, room), np.pad(fit.weights, room), fit.heights, fit.bias
        tensors = [tf.constant(array.astype(np.float32)) for array in single]
        tensors += [tf.constant(array, tf.float64) for array in double]
        return Forward(self, Fitted(*tensors))

    def __call__(self, unknowns: Named, state: Fitted) -> tf.Tensor:
        change = tf.where(self.layout.mask, self.layout.pack(unknowns) - state.centre, 0.0)
        own = tf.cast(tf.matmul(change, state.modes, transpose_b=True), tf.float64)
        gaps = tf.reduce_sum(own**2, 1, keepdims=True) + tf.reduce_sum(state.points**2, 1)
        gaps -= 2 * tf.matmul(own, state.points, transpose_b=True)
        kernels = [state.heights[i] * tf.exp(-gaps / (2 * length**2)) for i, length in enumerate(LENGTHS.tolist())]
        curved = tf.cast(state.bias + tf.add_n(kernels) @ state.weights, tf.float32)
        t = tf.matmul(change, state.linear, transpose_b=True) + curved
        return state.level_above_datum + (1 - state.logs) * t + state.level * tf.math.expm1(state.logs * t)
