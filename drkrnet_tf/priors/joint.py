"""The prior of all the unknowns together, on flat rows, and a prior that a user writes as a function."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from numbers import Integral

import numpy as np
import tensorflow as tf

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.statistics import moments
from drkrnet_tf.forward.model import Layout
from drkrnet_tf.priors.prior import Prior, Sizes
from drkrnet_tf.training.batches import BATCH, in_batches, seeded_batches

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

    def split(self, latent: tf.Tensor) -> list[tf.Tensor]:
        """Each part's own latent vectors."""
        return tf.split(latent, [part.dimension for part in self.parts], 1)

    def decoded(self, latent: np.ndarray) -> np.ndarray:
        """`decode` for any number of vectors, in NumPy."""
        return in_batches(self._compiled_decode, latent)

    def whole_rows(self, latent: np.ndarray, seed: int, sizes: Sizes) -> np.ndarray:
        """`whole` for any number of vectors, in NumPy."""
        weights = tf.constant(self.weights(sizes))
        return seeded_batches(lambda batch, batch_seed: self.whole(batch, batch_seed, weights), latent, seed)

    def weights(self, sizes: Sizes) -> np.ndarray:
        return np.concatenate([part.weights(sizes) for part in self.parts]).astype(np.float32)

    def cross(self, jacobian: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """J C."""
        return in_batches(partial(self._covariance_times, tf.constant(weights)), jacobian)

    def grams(self, jacobian: np.ndarray) -> np.ndarray:
        """J C J^T for each term of C, as (terms, readings, readings)."""
        blocks = zip(self.parts, self.layout.unpack_array(jacobian).values(), strict=True)
        return np.concatenate([part.grams(rows.reshape(len(jacobian), *part.shape)) for part, rows in blocks])

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Whole rows, with NaN where a part describes nothing."""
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
        return self.layout.pack_arrays(
            {name: block[:count] for name, block in zip(self.layout.shapes, blocks, strict=True)}
        )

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
        return tf.split(weights, [part.terms for part in self.parts])

    def _joined(self, blocks: Sequence[tf.Tensor]) -> tf.Tensor:
        return self.layout.pack(dict(zip(self.layout.shapes, blocks, strict=True)))


class FunctionPrior(Prior):
    """`decode` maps standard normal vectors (batch, dimension) to fields (batch, ny, nx), with TensorFlow's ops.

    Its fields are the whole prior: nothing is left out.
    """

    def __init__(self, decode: Callable[[tf.Tensor], tf.Tensor], dimension: int) -> None:
        if not isinstance(dimension, Integral) or dimension < 2:
            raise InputError(f"The prior's dimension is {dimension!r}. Give a whole number of 2 or more.")
        function, latent = tf.function(lambda z: tf.cast(decode(z), tf.float32)), tf.zeros((BATCH, dimension))
        fields = function(latent).numpy()
        if fields.ndim != 3 or len(fields) != BATCH or not np.isfinite(fields).all():
            raise InputError(
                f"For latent vectors {latent.shape}, the prior gave shape {fields.shape}. "
                f"Return finite fields of shape ({BATCH}, ny, nx)."
            )
        super().__init__(int(dimension), np.ones(fields.shape[1:], bool), None, {"kind": "function"})
        self._function: Callable = function
        self._state = list(function.get_concrete_function(latent).variables)  # to be saved with the posterior

    def decode(self, latent: tf.Tensor) -> tf.Tensor:
        return self._function(latent)
