"""The network that gives the posterior of any readings: their features, a regression, and a conditional KRnet."""

from functools import partial

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from drkrnet_tf.krnet.flow import KRnet, log_normal

ONE_SIGNED = 0.01  # a reading is taken by its logarithm if no more than this share of examples have the other sign
LEAST_VARIANCE = 1e-9  # of a combination of standardised readings


class Features(tf.Module):
    """Fitted to `examples` of noisy readings, (count, readings). All readings are measured from their datum.

    A reading v becomes asinh(v / knee). That is a logarithm for one that keeps its sign, and nearly linear for the
    others. The features are the principal components of those, the largest first.
    """

    def __init__(self, examples: np.ndarray) -> None:
        super().__init__()
        low, high = np.quantile(examples, [ONE_SIGNED, 1 - ONE_SIGNED], axis=0)
        nearest_zero = np.minimum(np.abs(low), np.abs(high))
        reach = np.maximum(np.abs(low), np.abs(high))
        knee = np.where(low * high > 0, nearest_zero / 2, reach)
        warped = np.arcsinh(examples.astype(float) / knee)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(warped.T)))
        self._knee = knee.astype(np.float32)
        self._centre = warped.mean(0).astype(np.float32)
        self._spread = warped.std(0).astype(np.float32)
        self._whitener = tf.Variable((axes / np.sqrt(variances.clip(LEAST_VARIANCE)))[:, ::-1], trainable=False)
        self._usual = np.max(self._oddities(self._standardised(examples), np.ones(len(knee))), 0)

    def __call__(self, readings: tf.Tensor) -> tf.Tensor:
        """(batch, readings), with none missing."""
        return tf.cast(self._standardised(readings) @ self._whitener, tf.float32)

    def drawn(self, readings: tf.Tensor, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """`count` rows of features for one set of readings. In each, every NaN is drawn anew, given the others."""
        noise = tf.random.stateless_normal((count, readings.shape[0]), seed, dtype=tf.float64)
        return tf.cast(self._filled(readings, noise) @ self._whitener, tf.float32)

    def likeliest(self, readings: tf.Tensor) -> tf.Tensor:
        """One row of features, with every NaN at its likeliest value."""
        return tf.cast(self._filled_with_means(readings) @ self._whitener, tf.float32)

    def strangeness(self, readings: tf.Tensor) -> tf.Tensor:
        """Above 1, one set of readings is further out than any example was."""
        present = tf.cast(~tf.math.is_nan(readings), tf.float64)
        ratio = tf.reduce_max(self._oddities(self._filled_with_means(readings), present) / self._usual)
        return tf.cast(tf.where(tf.math.is_nan(ratio), np.float64(np.inf), ratio), tf.float32)

    def _standardised(self, readings: tf.Tensor | np.ndarray) -> tf.Tensor:
        return tf.cast((tf.asinh(readings / self._knee) - self._centre) / self._spread, tf.float64)

    def _filled_with_means(self, readings: tf.Tensor) -> tf.Tensor:
        return self._filled(readings, tf.zeros((1, readings.shape[0]), tf.float64))

    def _filled(self, readings: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """With precision P = W W^T, the missing part of u is P_mm^-1 W_m (noise - W_o^T u_o)."""
        is_missing = tf.math.is_nan(readings)
        missing = tf.cast(is_missing, tf.float64)
        known = tf.where(is_missing, np.float64(0), self._standardised(readings))[None]
        rows = missing[:, None] * self._whitener
        precision = tf.matmul(rows, rows, transpose_b=True) + tf.linalg.diag(1 - missing)
        gain = tf.linalg.cholesky_solve(tf.linalg.cholesky(precision), rows)
        return known + tf.matmul(noise - known @ self._whitener, gain, transpose_b=True)

    def _oddities(self, standardised: tf.Tensor, present: tf.Tensor | np.ndarray) -> tf.Tensor:
        """For each row: its rms feature, its furthest reading, and the one that the others predict worst."""
        features = standardised @ self._whitener
        together = tf.sqrt(tf.reduce_sum(features**2, 1) / tf.reduce_sum(present))
        furthest = tf.reduce_max(tf.abs(standardised), 1)
        left_out = tf.matmul(features, self._whitener, transpose_b=True) / tf.norm(self._whitener, axis=1)
        return tf.stack([together, furthest, tf.reduce_max(tf.abs(left_out), 1)], 1)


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
