"""Smooth functions from tables, in TensorFlow and float64."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf
from scipy.interpolate import CubicSpline


class LogSplines:
    """Cubic splines in ln x, through `values` (knots, tables, ...) at even `knots`. They are flat beyond those."""

    def __init__(self, knots: np.ndarray, values: np.ndarray) -> None:
        self._first = knots[0]
        self._step = knots[1] - knots[0]
        self._intervals = len(knots) - 1
        self._tables = values.shape[1]
        self._coefficients = CubicSpline(np.arange(len(knots)), values).c.reshape(4, -1, *values.shape[2:])

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        """The last axis of x runs over the tables, if there are several."""
        position = tf.clip_by_value((tf.math.log(x) - self._first) / self._step, 0, self._intervals)
        interval = tf.clip_by_value(tf.cast(position, tf.int32), 0, self._intervals - 1)
        past = position - tf.cast(interval, tf.float64)
        past = past[(..., *[None] * (self._coefficients.ndim - 2))]
        rows = interval * self._tables + tf.range(self._tables)
        return tf.math.polyval([tf.gather(table, rows) for table in self._coefficients], past)


def tabulated(function: Callable[[np.ndarray], np.ndarray]) -> LogSplines:
    """To ten digits, for a Bessel function. TensorFlow's own are several times slower, and XLA has none."""
    knots = np.arange(-60, 25, 0.02)
    return LogSplines(knots, function(np.exp(knots))[:, None])
