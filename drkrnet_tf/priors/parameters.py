"""The prior of a control file's parameters, and the features by which an emulator sees them."""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf
from scipy import fft

from drkrnet_tf.priors.prior import Prior
from drkrnet_tf.problem.parameters import Parameters

BANDS = 96  # that the groups of independent parameters share


class Correlated(tf.Module):
    """The parameters' distance from their centre, as a prior's residual. Its work is that of the blocks alone."""

    def __init__(self, parameters: Parameters) -> None:
        super().__init__()
        self._std = parameters.std.astype(np.float32)
        self._patterns = [tf.Variable(block, trainable=False) for block in parameters.patterns]
        self._sizes = self._no_dependency(parameters.block_sizes)
        self._ranks = self._no_dependency([self._sizes[0], *map(len, parameters.patterns)])
        self.white_size = sum(self._ranks)

    def draw(self, count: int, seed: tf.Tensor) -> tf.Tensor:
        return self.coloured(tf.random.stateless_normal((count, self.white_size), seed))

    def coloured(self, white: tf.Tensor) -> tf.Tensor:
        own, *parts = tf.split(white, self._ranks, 1)
        blocks = [part @ block for part, block in zip(parts, self._patterns, strict=True)]
        return (tf.concat([own, *blocks], 1) * self._std)[:, None]

    def apply(self, fields: tf.Tensor) -> tf.Tensor:
        own, *parts = tf.split(fields[:, 0] * self._std, self._sizes, 1)
        terms = [tf.matmul(part, block, transpose_b=True) for part, block in zip(parts, self._patterns, strict=True)]
        return self.coloured(tf.concat([own, *terms], 1))


class ParameterPrior(Prior):
    """All of it is the residual, so nothing is as large as the square of the number of parameters."""

    is_linear = True

    def __init__(self, parameters: Parameters) -> None:
        digest = hashlib.sha256(np.array([parameters.centre, parameters.std, parameters.low, parameters.high]).data)
        for block in parameters.patterns:
            digest.update(block[0].tobytes())
        record = {"kind": "parameters", "digest": digest.hexdigest()[:16]}
        super().__init__(1, np.ones((1, len(parameters.names)), bool), Correlated(parameters), record)
        self._centre = parameters.centre.astype(np.float32)

    def decode(self, latent: tf.Tensor) -> tf.Tensor:
        return self._centre + 0 * latent[:, :, None]


class ParameterFeatures:
    """A `FeatureMap`. A block's patterns stand in for a field's cosines, of which the nth has a wave number of √n.

    A large group of independent parameters is seen by its cosines in the file's order, which tends to follow place.
    """

    def __init__(self, parameters: Parameters) -> None:
        self._std, self._patterns = parameters.std, parameters.patterns
        self.size = len(parameters.names)
        self._counts = list(Counter(parameters.groups[: parameters.block_sizes[0]]).values())
        self._is_large = [count > 1 and count * len(self._counts) > BANDS for count in self._counts]
        bands, waves = [], []
        for count, is_large in zip(self._counts, self._is_large, strict=True):
            waves.append(np.arange(count) * is_large)
            bands.append(_octaves(waves[-1]) if is_large else np.arange(count))
        for block in self._patterns:
            waves.append(np.sqrt(np.arange(len(block))))
            bands.append(_octaves(waves[-1]))
        firsts = np.cumsum([0, *(own.max() + 1 for own in bands)])
        self.bands = np.concatenate([first + own for first, own in zip(firsts, bands, strict=False)])
        self.waves = np.concatenate(waves)

    def terms(self, values: np.ndarray) -> np.ndarray:
        return self._mapped(values / self._std, fft.dct, [block.T for block in self._patterns])

    def transposed(self, terms: np.ndarray) -> np.ndarray:
        return self._mapped(terms, fft.idct, self._patterns) / self._std

    def _mapped(self, rows: np.ndarray, transform: Callable, blocks: Sequence[np.ndarray]) -> np.ndarray:
        parts = np.split(rows, np.cumsum([*self._counts, *map(len, blocks)])[:-1], 1)
        groups = zip(parts, self._is_large, strict=False)
        mapped = [transform(part, norm="ortho") if is_large else part for part, is_large in groups]
        mapped += [part @ block for part, block in zip(parts[len(mapped) :], blocks, strict=True)]
        return np.hstack(mapped)


def _octaves(waves: np.ndarray) -> np.ndarray:
    return np.log2(waves.clip(1)).astype(int)
