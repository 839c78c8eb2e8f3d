"""The peer: TensorFlow Probability's RealNVP, in the form that KRnet's fitting functions take."""

from itertools import pairwise

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from drkrnet_tf.krnet.layers import Layer, Mapped

LOG_SCALE_BOUND = 2.0


class RealNVP(Layer):
    """Couplings v -> v exp(s) + t that alternate between the halves, with Dinh and others' bounded s.

    As in KRnet, each network has two hidden ReLU layers, the flow starts as the identity, and there is one variable.
    """

    def __init__(self, dimension: int, *, couplings: int, width: int, seed: int = 0) -> None:
        super().__init__()
        self.dimension = dimension
        self.conditions = 0
        self._couplings = couplings
        self._width = width
        rng = np.random.default_rng(seed)
        arrays = []
        for _ in range(couplings):
            for index, (rows, columns) in enumerate(self._layers()):
                arrays += [rng.standard_normal(rows * columns) / np.sqrt(rows) * (index < 2), np.zeros(columns)]
        self.weights = tf.Variable(np.concatenate(arrays), dtype=tf.float32)

    def _layers(self) -> list[tuple[int, int]]:
        half = self.dimension // 2
        return list(pairwise((half, self._width, self._width, 2 * (self.dimension - half))))

    def _bijectors(self, weights: tf.Tensor) -> list[tfp.bijectors.Bijector]:
        sizes = [size for rows, columns in self._layers() for size in (rows * columns, columns)]
        pieces, half = tf.split(weights, sizes * self._couplings), self.dimension // 2

        def coupling(index: int) -> tfp.bijectors.Bijector:
            own = pieces[index * len(sizes) : (index + 1) * len(sizes)]

            def shift_and_log_scale(hidden: tf.Tensor, _: int) -> tuple[tf.Tensor, tf.Tensor]:
                for layer, shape in enumerate(self._layers()):
                    hidden = tf.nn.relu(hidden) if layer else hidden
                    hidden = hidden @ tf.reshape(own[2 * layer], shape) + own[2 * layer + 1]
                shift, raw = tf.split(hidden, 2, 1)
                return shift, LOG_SCALE_BOUND * tf.tanh(raw / LOG_SCALE_BOUND)

            return tfp.bijectors.RealNVP(-half if index % 2 else half, shift_and_log_scale_fn=shift_and_log_scale)

        return [coupling(index) for index in range(self._couplings)]

    def push(self, x: tf.Tensor, weights: tf.Tensor | None = None, conditions: None = None) -> Mapped:
        log_det = 0.0
        for one in self._bijectors(self.weights if weights is None else weights):
            x, log_det = one.forward(x), log_det + one.forward_log_det_jacobian(x, 1)
        return x, log_det

    def pull(self, y: tf.Tensor, conditions: None = None) -> Mapped:
        log_det = 0.0
        for one in reversed(self._bijectors(self.weights)):
            y, log_det = one.inverse(y), log_det + one.inverse_log_det_jacobian(y, 1)
        return y, log_det
