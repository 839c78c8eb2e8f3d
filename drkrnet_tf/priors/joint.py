"""Priors that are made of others: that of all the unknowns together, and that of a model's layers."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from types import ModuleType

import numpy as np
import tensorflow as tf

from drkrnet_tf.fields.grid import Pixels
from drkrnet_tf.fields.statistics import moments
from drkrnet_tf.forward.model import Layout
from drkrnet_tf.priors.prior import Hyperparameters, Prior, draw_sizes
from drkrnet_tf.training.batches import in_batches, seeded_batches

MOMENT_DRAWS = 256
SEED_STRIDE = 1_000_003  # between the seeds of two blocks


class JointPrior(tf.Module):
    """Independent priors, one for each block of `layout`. Their latent vectors lie side by side, as do their weights.

    A row is decode(z) + r. The residual r has a covariance C, which is a sum of terms with weights. `has_edges` says
    that r can make a value jump, and `is_discrete` that it can do nothing else.
    """

    def __init__(self, layout: Layout, parts: Sequence[Prior]) -> None:
        super().__init__()
        self.layout = layout
        self.parts = list(parts)
        self.dimension = sum(part.dimension for part in parts)
        self.white_size = sum(part.white_size for part in parts)
        self.is_whole = all(part.is_whole for part in parts)
        self.is_linear = all(part.is_linear for part in parts)
        self.sizes = self._no_dependency(tuple(size for part in parts for size in part.sizes))
        self.has_edges = any(part.facies for part in parts)
        self.is_discrete = all(part.is_whole or (part.facies and not part.facies.is_mixed) for part in parts)

    def decode(self, latent: tf.Tensor) -> tf.Tensor:
        """(batch, dimension) -> (batch, unknowns)."""
        return self._joined([part.decode(own) for part, own in zip(self.parts, self.split(latent), strict=True)])

    def decode_with_blur(self, latent: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Also how undecided each row's edges are."""
        decoded = [part.decode_with_blur(own) for part, own in zip(self.parts, self.split(latent), strict=True)]
        values, blurs = zip(*decoded, strict=True)
        return self._joined(values), tf.add_n(blurs)

    @tf.function(autograph=False)
    def whole(self, latent: tf.Tensor, seed: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """decode(z) plus a draw of r."""
        blocks = zip(self.parts, self.split(latent), self._split_weights(weights), strict=True)
        drawn = [
            part.weighted_whole(own, seed + number * SEED_STRIDE, shares)
            for number, (part, own, shares) in enumerate(blocks)
        ]
        return self._joined(drawn)

    def coloured(self, white: tf.Tensor, sizes: Hyperparameters) -> tf.Tensor:
        """The residuals that white noise stands for. Each size is a float64 column, with a value for each member."""
        whites = tf.split(white, [part.white_size for part in self.parts], 1)
        weights = self._split_weights(self.weights_of_each(sizes, white.shape[0]))
        return self._joined([part.coloured(*own) for part, *own in zip(self.parts, whites, weights, strict=True)])

    def by_white(self, slopes: tf.Tensor, sizes: Hyperparameters) -> tf.Tensor:
        """The transpose of `coloured`: from slopes by the residuals to those by their white noise."""
        white = tf.zeros((slopes.shape[0], self.white_size))
        with tf.GradientTape() as tape:
            tape.watch(white)
            residuals = self.coloured(white, sizes)
        return tape.gradient(residuals, white, slopes)

    def weights_of_each(self, sizes: Hyperparameters, count: int) -> tf.Tensor:
        """(count, terms), for sizes that are columns."""
        blocks = []
        for part in self.parts:
            weights = tf.cast(part.weights(sizes, tf.experimental.numpy), tf.float32)
            blocks.append(tf.broadcast_to(weights, (count, part.terms)))
        return tf.concat(blocks, 1)

    def split(self, latent: tf.Tensor) -> list[tf.Tensor]:
        """Each part's own latent vectors."""
        return tf.split(latent, [part.dimension for part in self.parts], 1)

    def decoded(self, latent: np.ndarray) -> np.ndarray:
        """`decode` for any number of vectors, in NumPy."""
        return in_batches(self._compiled_decode, latent)

    def whole_rows(self, latent: np.ndarray, seed: int, sizes: Hyperparameters) -> np.ndarray:
        """`whole` for any number of vectors, in NumPy."""
        weights = tf.constant(self.weights(sizes))
        return seeded_batches(lambda batch, batch_seed: self.whole(batch, batch_seed, weights), latent, seed)

    def weights(self, sizes: Hyperparameters) -> np.ndarray:
        return np.concatenate([part.weights(sizes) for part in self.parts]).astype(np.float32)

    def cross(self, jacobian: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """J C."""
        return in_batches(partial(self._covariance_times, tf.constant(weights)), jacobian)

    def grams(self, jacobian: np.ndarray) -> np.ndarray:
        """J C J^T for each term of C, as (terms, readings, readings)."""
        blocks = zip(self.parts, self.layout.unpack_array(jacobian).values(), strict=True)
        return np.concatenate([part.grams(rows.reshape(len(jacobian), *part.shape)) for part, rows in blocks])

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Whole rows of applied values, with NaN where a part describes nothing."""
        return self._gathered(lambda part, own_seed: part.sample(count, own_seed), seed)

    def truths(self, count: int, seed: int) -> np.ndarray:
        """Up to `count` rows of the kind that the prior stands for, which it has not been fitted to."""
        return self._gathered(lambda part, own_seed: part.truths(count, own_seed), seed)

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each unknown."""
        return moments(self.sample(MOMENT_DRAWS))

    def _gathered(self, draw: Callable[[Prior, int], np.ndarray], seed: int) -> np.ndarray:
        blocks = [draw(part, seed + number * SEED_STRIDE) for number, part in enumerate(self.parts)]
        count = min(map(len, blocks))
        named = {name: block[:count] for name, block in zip(self.layout.shapes, blocks, strict=True)}
        return self.layout.applied_array(self.layout.pack_arrays(named))

    @tf.function(autograph=False)
    def _compiled_decode(self, latent: tf.Tensor) -> tf.Tensor:
        return self.decode(latent)

    @tf.function(autograph=False)
    def _covariance_times(self, weights: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        blocks = zip(self.parts, self.layout.unpack(rows).values(), self._split_weights(weights), strict=True)
        return self._joined(
            [part.covariance_times(tf.reshape(own, [-1, *part.shape]), shares) for part, own, shares in blocks]
        )

    def _split_weights(self, weights: tf.Tensor) -> list[tf.Tensor]:
        return tf.split(weights, [part.terms for part in self.parts], -1)

    def _joined(self, blocks: Sequence[tf.Tensor]) -> tf.Tensor:
        return self.layout.pack(dict(zip(self.layout.shapes, blocks, strict=True)))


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
        self.white_size = layers * one_layer.white_size
        self._one_layer = one_layer
        self._pixels = pixels
        apart = np.abs(np.subtract.outer(np.arange(layers), np.arange(layers)))
        variances, axes = np.linalg.eigh(float(correlation) ** apart)
        self._mixing = (axes * np.sqrt(variances.clip(0)) @ axes.T).astype(np.float32)  # a symmetric square root

    def decode(self, latent: tf.Tensor) -> tf.Tensor:
        return self._in_cells(self._one_layer.decode(self._by_layer(latent)))

    def weights(self, sizes: Hyperparameters, ops: ModuleType = np) -> np.ndarray:
        return self._one_layer.weights(sizes, ops)

    def coloured(self, white: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        by_layer = tf.reshape(white, [white.shape[0] * self.shape[0], self._one_layer.white_size])
        return self._in_cells(self._one_layer.coloured(by_layer, tf.repeat(weights, self.shape[0], 0)))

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
