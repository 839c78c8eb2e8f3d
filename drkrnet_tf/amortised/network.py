"""The posterior of the coordinates, for any readings: a regression, and a conditional KRnet for what that leaves."""

from functools import partial

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from drkrnet_tf.flows.krnet import KRnet, log_normal

WIDTH, BLOCKS = 384, 3
FLOW_FEATURES = 32  # the flow sees so many of the features, besides the regression's mean
WIDEST_LOG_SCALE = 5.0


def regression(features: int, coordinates: int, policy: str) -> keras.Model:
    """Features -> a shift and a log scale for each coordinate, side by side. Both start at zero."""
    dense = partial(layers.Dense, dtype=policy)
    silu = layers.Activation("silu", dtype=policy)
    given = keras.Input((features,))
    x = dense(WIDTH)(given)
    for _ in range(BLOCKS):
        x = layers.Add(dtype=policy)([x, dense(WIDTH)(silu(dense(WIDTH)(silu(x))))])
    return keras.Model(given, dense(2 * coordinates, kernel_initializer="zeros")(silu(x)), name="regression")


class Network(tf.Module):
    """coordinates = mean + scale * (e @ root), where the mean and scale depend on the features.

    The first `dimension` numbers of e, which set the codes, come from the `flow`. The rest are standard normal.
    The mean is the linear regression of the examples `coordinates` on `features`, plus what `model` adds to that.
    """

    def __init__(self, model: keras.Model, features: np.ndarray, coordinates: np.ndarray, dimension: int) -> None:
        super().__init__()
        self.model = model
        self.dimension = dimension
        self._centre = coordinates.mean(0)
        self._prior_spread = coordinates.std(0)
        slopes = np.linalg.lstsq(features, coordinates - self._centre)[0]
        self._slopes = tf.Variable(slopes, trainable=False)
        self._spread = (coordinates - features @ slopes).std(0)
        self.root = tf.Variable(tf.eye(len(self._centre)), trainable=False)  # upper triangular
        conditions = dimension + min(FLOW_FEATURES, features.shape[1])
        coupling = "spline" if dimension <= 8 else "affine"  # splines part modes better, but cost more
        self.flow = KRnet(dimension, blocks=2, depth=6, width=128, coupling=coupling, conditions=conditions)

    def moments(self, features: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The mean and the scale."""
        shift, log_scale = tf.split(tf.cast(self.model(features), tf.float32), 2, 1)
        mean = self._centre + features @ self._slopes + self._spread * shift
        return mean, self._spread * tf.exp(WIDEST_LOG_SCALE * tf.tanh(log_scale / WIDEST_LOG_SCALE))

    def draw(self, features: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """Coordinates for each row of features."""
        mean, scale = self.moments(features)
        noise = tf.random.stateless_normal(tf.shape(mean), seed)
        shaped = self.flow.pull(noise[:, : self.dimension], conditions=self._conditions(features, mean))[0]
        return mean + scale * (tf.concat([shaped, noise[:, self.dimension :]], 1) @ self.root)

    def log_prob(self, codes: tf.Tensor, features: tf.Tensor) -> tf.Tensor:
        """The density of the codes alone. `features` has a row for each, or one for all."""
        mean, scale = self.moments(features)
        own = np.s_[:, : self.dimension]
        root = self.root[: self.dimension][own]
        standardised = tf.transpose((codes - mean[own]) / scale[own])
        shaped = tf.transpose(tf.linalg.triangular_solve(root, standardised, lower=False, adjoint=True))
        conditions = self._conditions(features, mean) + tf.zeros_like(codes[:, :1])
        noise, log_det = self.flow.push(shaped, conditions=conditions)
        volume = tf.reduce_sum(tf.math.log(scale[own] * tf.linalg.diag_part(root)), 1)
        return log_normal(noise) + log_det - volume

    def _conditions(self, features: tf.Tensor, mean: tf.Tensor) -> tf.Tensor:
        standardised = (mean - self._centre) / self._prior_spread
        return tf.concat([standardised[:, : self.dimension], features[:, :FLOW_FEATURES]], 1)
