"""KRnet's layers without a network. Each is a TFP bijector that gives its map and log-determinant in one pass."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

Mapped = tuple[tf.Tensor, tf.Tensor]

BOUND = 6.0
_HALF = 1.2 ** np.arange(16)
WIDTHS = (BOUND * np.concatenate([_HALF[::-1], _HALF]) / _HALF.sum()).astype(np.float32)
KNOTS = np.concatenate([[-BOUND], np.cumsum(WIDTHS) - BOUND]).astype(np.float32)


class Layer(tfp.bijectors.Bijector):
    """`push` is the map and `pull` its inverse. Each takes (batch, d), and returns that and its own log-determinant."""

    def __init__(self) -> None:
        super().__init__(forward_min_event_ndims=1, dtype=tf.float32, name=type(self).__name__)

    def push(self, x: tf.Tensor) -> Mapped:
        raise NotImplementedError

    def pull(self, y: tf.Tensor) -> Mapped:
        raise NotImplementedError

    def _forward(self, x: tf.Tensor) -> tf.Tensor:
        return self._any_batch(x, inverse=False)[0]

    def _inverse(self, y: tf.Tensor) -> tf.Tensor:
        return self._any_batch(y, inverse=True)[0]

    def _forward_log_det_jacobian(self, x: tf.Tensor) -> tf.Tensor:
        return self._any_batch(x, inverse=False)[1]

    def _inverse_log_det_jacobian(self, y: tf.Tensor) -> tf.Tensor:
        return self._any_batch(y, inverse=True)[1]

    def _any_batch(self, values: tf.Tensor, inverse: bool) -> Mapped:
        return any_batch(self.pull if inverse else self.push, values)

    # TFP remembers results by the identity of the input, and would repeat them after the weights have changed.
    # A fresh tensor defeats that.

    def forward(self, x: Any, *args: Any, **kwargs: Any) -> tf.Tensor:
        return super().forward(_fresh(x), *args, **kwargs)

    def inverse(self, y: Any, *args: Any, **kwargs: Any) -> tf.Tensor:
        return super().inverse(_fresh(y), *args, **kwargs)

    def forward_log_det_jacobian(self, x: Any, *args: Any, **kwargs: Any) -> tf.Tensor:
        return super().forward_log_det_jacobian(_fresh(x), *args, **kwargs)

    def inverse_log_det_jacobian(self, y: Any, *args: Any, **kwargs: Any) -> tf.Tensor:
        return super().inverse_log_det_jacobian(_fresh(y), *args, **kwargs)


def _fresh(values: Any) -> tf.Tensor:
    return tf.identity(tf.cast(values, tf.float32))


def any_batch(function: Callable[[tf.Tensor], Mapped], values: tf.Tensor) -> Mapped:
    """Applies a map of (batch, d) to values shaped (..., d)."""
    mapped, log_det = function(tf.reshape(values, [-1, values.shape[-1]]))
    return tf.reshape(mapped, tf.shape(values)), tf.reshape(log_det, tf.shape(values)[:-1])


def _each(value: tf.Tensor, batch: tf.Tensor) -> tf.Tensor:
    return tf.fill(tf.shape(batch)[:1], value)


class ScaleBias(Layer):
    """y = exp(log_scale) * (x + bias). The log-determinant is the sum of log_scale."""

    def __init__(self, log_scale: tf.Tensor, bias: tf.Tensor) -> None:
        super().__init__()
        self._log_scale, self._bias = log_scale, bias

    @staticmethod
    def initial(size: int) -> list[np.ndarray]:
        return [np.zeros(size), np.zeros(size)]

    def push(self, x: tf.Tensor) -> Mapped:
        return tf.exp(self._log_scale) * (x + self._bias), _each(tf.reduce_sum(self._log_scale), x)

    def pull(self, y: tf.Tensor) -> Mapped:
        return tf.exp(-self._log_scale) * y - self._bias, _each(-tf.reduce_sum(self._log_scale), y)


class Rotation(Layer):
    """y = L U x, with unit lower L and upper U packed in one matrix. The log-determinant is the sum of log |U_ii|."""

    def __init__(self, packed: tf.Tensor) -> None:
        super().__init__()
        self._upper = tf.linalg.band_part(packed, 0, -1)
        self._lower = packed - self._upper + tf.eye(packed.shape[0])
        self._log_det = tf.reduce_sum(tf.math.log(tf.abs(tf.linalg.diag_part(packed))))

    @staticmethod
    def initial(size: int) -> list[np.ndarray]:
        return [np.eye(size)]

    def push(self, x: tf.Tensor) -> Mapped:
        return tf.matmul(x, self._lower @ self._upper, transpose_b=True), _each(self._log_det, x)

    def pull(self, y: tf.Tensor) -> Mapped:
        half = tf.linalg.triangular_solve(self._lower, tf.transpose(y))
        return tf.transpose(tf.linalg.triangular_solve(self._upper, half, lower=False)), _each(-self._log_det, y)


class Squeeze(Layer):
    """Applies `layers` in turn to the first `active` coordinates. The rest are frozen, and pass unchanged."""

    def __init__(self, layers: list[Layer], active: int) -> None:
        super().__init__()
        self._layers, self._active = layers, active

    def push(self, x: tf.Tensor) -> Mapped:
        return self._through([layer.push for layer in self._layers], x)

    def pull(self, y: tf.Tensor) -> Mapped:
        return self._through([layer.pull for layer in reversed(self._layers)], y)

    def _through(self, maps: list, values: tf.Tensor) -> Mapped:
        active, frozen = tf.split(values, [self._active, values.shape[1] - self._active], 1)
        log_dets = []
        for apply in maps:
            active, log_det = apply(active)
            log_dets.append(log_det)
        return tf.concat([active, frozen], 1), tf.add_n(log_dets)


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
