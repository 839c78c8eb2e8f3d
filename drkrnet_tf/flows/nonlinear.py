"""KRnet's optional last layer, which reshapes each coordinate by itself."""

import numpy as np
import tensorflow as tf

from drkrnet_tf.flows.bijector import Layer, Mapped

BOUND = 6.0
_HALF = 1.2 ** np.arange(16)
WIDTHS = (BOUND * np.concatenate([_HALF[::-1], _HALF]) / _HALF.sum()).astype(np.float32)
KNOTS = np.concatenate([[-BOUND], np.cumsum(WIDTHS) - BOUND]).astype(np.float32)


class Nonlinear(Layer):
    """The CDF of a piecewise-linear density on [-BOUND, BOUND], rescaled to that interval, with linear tails.

    `log_density` is (d, knots). Bins widen by 1.2 from the centre. The log-determinant is the sum of the logs of
    the rescaled densities.
    """

    def __init__(self, log_density: tf.Tensor) -> None:
        super().__init__()
        density = tf.exp(log_density)
        masses = WIDTHS * (density[:, 1:] + density[:, :-1]) / 2
        factor = 2 * BOUND / tf.reduce_sum(masses, 1, keepdims=True)
        self._density = factor * density[:, :-1]
        self._slope = factor * (density[:, 1:] - density[:, :-1]) / WIDTHS
        self._image = tf.cumsum(factor * masses, 1, exclusive=True) - BOUND

    @staticmethod
    def initial(size: int) -> list[np.ndarray]:
        return [np.zeros((size, len(KNOTS)))]

    def push(self, x: tf.Tensor) -> Mapped:
        inside = tf.clip_by_value(x, -BOUND, BOUND)
        knot, image, start, slope = self._bin(inside, KNOTS[:-1])
        density = start + slope * (inside - knot)
        y = image + (start + density) / 2 * (inside - knot) + density * (x - inside)
        return y, tf.reduce_sum(tf.math.log(density), 1)

    def pull(self, y: tf.Tensor) -> Mapped:
        inside = tf.clip_by_value(y, -BOUND, BOUND)
        knot, image, start, slope = self._bin(inside, self._image)
        density = tf.sqrt(start**2 + 2 * slope * (inside - image))
        x = knot + 2 * (inside - image) / (start + density) + (y - inside) / density
        return x, -tf.reduce_sum(tf.math.log(density), 1)

    def _bin(self, values: tf.Tensor, starts: tf.Tensor) -> list[tf.Tensor]:
        """The left knot, its image, and the density and its slope there, for the bin that holds each value."""
        number = tf.reduce_sum(tf.cast(values[..., None] >= starts[..., 1:], tf.int32), -1)
        chosen = tf.one_hot(number, len(WIDTHS))
        return [tf.reduce_sum(chosen * table, -1) for table in (KNOTS[:-1], self._image, self._density, self._slope)]
