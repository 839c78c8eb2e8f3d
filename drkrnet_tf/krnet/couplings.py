"""Couplings: layers that move one part of a vector, v, by a network of the other part, u, and of any conditions."""

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from drkrnet_tf.krnet.layers import Layer, Mapped

SPLINE_BINS = 8
SPLINE_BOUND = 4.0
SMALLEST_BIN = 0.01
SMALLEST_SLOPE = 0.01


class Coupling(Layer):
    """What all couplings share. A kind says how the network's outputs move v.

    `network` holds each dense layer's matrix and bias. v is the end of the vector if `moves_last`, and otherwise
    its start. `conditions` is one row for all points, or a row for each.
    """

    OUTPUTS = 2  # of the network, for each coordinate of v

    def __init__(self, *network: tf.Tensor, moves_last: bool, conditions: tf.Tensor | None = None) -> None:
        super().__init__()
        self._network = network
        self._moves_last = moves_last
        self._conditions = conditions

    @classmethod
    def initial(cls, given: int, moved: int, width: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Weights at which the layer is the identity. `given` counts the coordinates of u and the conditions."""
        first = rng.standard_normal((given, width)) / np.sqrt(given)
        second = rng.standard_normal((width, width)) / np.sqrt(width)
        outputs = cls.OUTPUTS * moved
        return [first, np.zeros(width), second, np.zeros(width), np.zeros((width, outputs)), np.zeros(outputs)]

    def push(self, x: tf.Tensor) -> Mapped:
        u, v = self._split(x)
        moved, log_slopes = self._move(v, self._outputs(u))
        return self._joined(u, moved), tf.reduce_sum(log_slopes, 1)

    def pull(self, y: tf.Tensor) -> Mapped:
        u, moved = self._split(y)
        v, log_slopes = self._move_back(moved, self._outputs(u))
        return self._joined(u, v), tf.reduce_sum(log_slopes, 1)

    def _move(self, v: tf.Tensor, outputs: tf.Tensor) -> Mapped:
        """The moved coordinates, and the log of each one's slope."""
        raise NotImplementedError

    def _move_back(self, moved: tf.Tensor, outputs: tf.Tensor) -> Mapped:
        """The inverse of `_move`, and the log of each of its slopes."""
        raise NotImplementedError

    def _activation(self, values: tf.Tensor) -> tf.Tensor:
        raise NotImplementedError

    def _outputs(self, u: tf.Tensor) -> tf.Tensor:
        hidden = u
        if self._conditions is not None:
            rows = tf.broadcast_to(self._conditions, [tf.shape(u)[0], self._conditions.shape[-1]])
            hidden = tf.concat([u, rows], 1)
        for matrix, bias in zip(self._network[:-2:2], self._network[1:-2:2], strict=True):
            hidden = self._activation(tf.nn.bias_add(hidden @ matrix, bias))
        return tf.nn.bias_add(hidden @ self._network[-2], self._network[-1])

    def _split(self, values: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        moved = self._network[-1].shape[0] // self.OUTPUTS
        kept = values.shape[1] - moved
        if self._moves_last:
            u, v = tf.split(values, [kept, moved], 1)
        else:
            v, u = tf.split(values, [moved, kept], 1)
        return u, v

    def _joined(self, u: tf.Tensor, v: tf.Tensor) -> tf.Tensor:
        return tf.concat([u, v] if self._moves_last else [v, u], 1)


class BoundedCoupling(Coupling):
    """The paper's: v -> v (1 + 0.6 tanh s) + exp(beta) tanh t, where a ReLU network gives s and t."""

    def __init__(
        self, beta: tf.Tensor, *network: tf.Tensor, moves_last: bool, conditions: tf.Tensor | None = None
    ) -> None:
        super().__init__(*network, moves_last=moves_last, conditions=conditions)
        self._beta = beta

    @classmethod
    def initial(cls, given: int, moved: int, width: int, rng: np.random.Generator) -> list[np.ndarray]:
        return [np.zeros(moved), *super().initial(given, moved, width, rng)]

    def _move(self, v: tf.Tensor, outputs: tf.Tensor) -> Mapped:
        scale, shift = self._scale_and_shift(outputs)
        return v * scale + shift, tf.math.log(scale)

    def _move_back(self, moved: tf.Tensor, outputs: tf.Tensor) -> Mapped:
        scale, shift = self._scale_and_shift(outputs)
        return (moved - shift) / scale, -tf.math.log(scale)

    def _activation(self, values: tf.Tensor) -> tf.Tensor:
        return tf.nn.relu(values)

    def _scale_and_shift(self, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        s, t = tf.split(tf.tanh(outputs), 2, 1)
        return 1 + 0.6 * s, tf.exp(self._beta) * t


class AffineCoupling(Coupling):
    """v -> v exp(2 tanh(s / 2)) + t. The shift is free, and the scale lies between 1 / 7.4 and 7.4."""

    def _move(self, v: tf.Tensor, outputs: tf.Tensor) -> Mapped:
        log_scale, shift = self._log_scale_and_shift(outputs)
        return v * tf.exp(log_scale) + shift, log_scale

    def _move_back(self, moved: tf.Tensor, outputs: tf.Tensor) -> Mapped:
        log_scale, shift = self._log_scale_and_shift(outputs)
        return (moved - shift) * tf.exp(-log_scale), -log_scale

    def _activation(self, values: tf.Tensor) -> tf.Tensor:
        """SiLU, which is smooth. On a funnel it leaves half the divergence that ReLU does."""
        return values * tf.sigmoid(values)

    def _log_scale_and_shift(self, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        s, t = tf.split(outputs, 2, 1)
        return 2 * tf.tanh(s / 2), t


class SplineCoupling(AffineCoupling):
    """The affine coupling, and then TFP's rational-quadratic spline, which is the identity beyond SPLINE_BOUND."""

    OUTPUTS = 2 + 3 * SPLINE_BINS - 1  # s and t, each bin's width and height, and the slopes between bins

    def _move(self, v: tf.Tensor, outputs: tf.Tensor) -> Mapped:
        affine_outputs, spline = self._parts(outputs)
        middle, log_scale = super()._move(v, affine_outputs)
        moved = tf.ensure_shape(spline.forward(middle), v.shape)  # the spline forgets a width of 1 while tracing
        return moved, log_scale + spline.forward_log_det_jacobian(middle, 0)

    def _move_back(self, moved: tf.Tensor, outputs: tf.Tensor) -> Mapped:
        affine_outputs, spline = self._parts(outputs)
        middle = tf.ensure_shape(spline.inverse(moved), moved.shape)
        v, log_scale = super()._move_back(middle, affine_outputs)
        return v, log_scale - spline.forward_log_det_jacobian(middle, 0)

    def _parts(self, outputs: tf.Tensor) -> tuple[tf.Tensor, tfp.bijectors.Bijector]:
        moved = outputs.shape[1] // self.OUTPUTS
        affine_outputs = outputs[:, : 2 * moved]
        knots = tf.reshape(outputs[:, 2 * moved :], [-1, moved, self.OUTPUTS - 2])
        widths, heights, slopes = tf.split(knots, [SPLINE_BINS, SPLINE_BINS, SPLINE_BINS - 1], 2)
        spline = tfp.bijectors.RationalQuadraticSpline(
            bin_widths=_bin_sizes(widths),
            bin_heights=_bin_sizes(heights),
            knot_slopes=SMALLEST_SLOPE + (1 - SMALLEST_SLOPE) * tf.nn.softplus(slopes) / np.log(2),
            range_min=-SPLINE_BOUND,
        )
        return affine_outputs, spline


def _bin_sizes(logits: tf.Tensor) -> tf.Tensor:
    return SMALLEST_BIN + (2 * SPLINE_BOUND - SPLINE_BINS * SMALLEST_BIN) * tf.nn.softmax(logits)


COUPLINGS: dict[str, type[Coupling]] = {"bounded": BoundedCoupling, "affine": AffineCoupling, "spline": SplineCoupling}
