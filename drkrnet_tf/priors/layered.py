"""A prior for a model's own cells: in several layers, or of any shape."""

import numpy as np
import tensorflow as tf

from drkrnet_tf.fields.grid import Pixels
from drkrnet_tf.priors.prior import Prior, Sizes, draw_sizes


class LayeredPrior(Prior):
    """Each layer is a field of `one_layer`, read at the `pixels`. A sample is shaped (layers, cells).

    Layers that lie n apart have the correlation `correlation`^n. Unless that is 0, `one_layer` must have a mean of 0.
    """

    def __init__(self, one_layer: Prior, pixels: Pixels, layers: int, correlation: float = 0.0) -> None:
        record = {**one_layer.record, "layers": layers, "layer_correlation": correlation}
        super().__init__(layers * one_layer.dimension, np.ones((layers, len(pixels.index)), bool), None, record)
        self.is_whole = one_layer.is_whole
        self.is_linear = one_layer.is_linear
        self.sizes = self._no_dependency(tuple(one_layer.sizes))
        self.terms = one_layer.terms
        self._one_layer = one_layer
        self._pixels = pixels
        apart = np.abs(np.subtract.outer(np.arange(layers), np.arange(layers)))
        variances, axes = np.linalg.eigh(float(correlation) ** apart)
        self._mixing = (axes * np.sqrt(variances.clip(0)) @ axes.T).astype(np.float32)  # a symmetric square root

    def decode(self, latent: tf.Tensor) -> tf.Tensor:
        return self._in_cells(self._one_layer.decode(self._by_layer(latent)))

    def weights(self, sizes: Sizes) -> np.ndarray:
        return self._one_layer.weights(sizes)

    def weighted_whole(self, latent: tf.Tensor, seed: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        return self._in_cells(self._one_layer.weighted_whole(self._by_layer(latent), seed, weights))

    def covariance_times(self, fields: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        grid = self._pixels.grid
        by_cell = tf.transpose(tf.reshape(self._mixed(fields), [-1, self.shape[1]]))
        by_pixel = tf.math.unsorted_segment_sum(by_cell, self._pixels.index, grid.nx * grid.ny)
        images = tf.reshape(tf.transpose(by_pixel), [-1, *grid.shape])
        return self._in_cells(self._one_layer.covariance_times(images, weights))

    def grams(self, rows: np.ndarray) -> np.ndarray:
        by_layer = np.moveaxis(self._mixing @ rows, 1, 0)
        return np.sum([self._one_layer.grams(self._pixels.summed(layer)) for layer in by_layer], 0)

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Each sample has its own draw of the sizes, which its layers share."""
        rng = np.random.default_rng([seed, 2])
        fields = np.empty((count, *self.shape), np.float32)
        for number, field in enumerate(fields):
            weights = self.weights(draw_sizes(self.sizes, rng)).astype(np.float32)
            latent = rng.standard_normal((1, self.dimension), np.float32)
            field[:] = self._compiled_whole(latent, tf.constant([seed, number], tf.int64), weights)[0]
        return fields

    @tf.function(autograph=False)
    def _compiled_whole(self, latent: tf.Tensor, seed: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        return self.weighted_whole(latent, seed, weights)

    def _by_layer(self, latent: tf.Tensor) -> tf.Tensor:
        return tf.reshape(latent, [-1, self._one_layer.dimension])

    def _in_cells(self, images: tf.Tensor) -> tf.Tensor:
        """(batch * layers, ny, nx) -> (batch, layers, cells)."""
        grid = self._pixels.grid
        by_pixel = tf.reshape(images, [-1, self.shape[0], grid.nx * grid.ny])
        return self._mixed(tf.gather(by_pixel, self._pixels.index, axis=2))

    def _mixed(self, fields: tf.Tensor) -> tf.Tensor:
        return tf.einsum("lk,bkc->blc", self._mixing, fields)
