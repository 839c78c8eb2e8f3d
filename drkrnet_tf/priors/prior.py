"""The prior seam."""

from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from drkrnet_tf.fields.facies import Facies
from drkrnet_tf.priors.residual import Residual
from drkrnet_tf.training.batches import in_batches, seeded_batches


class Prior(tf.Module):
    """A field is `decode(z)`, for a standard normal z, plus what that leaves out.

    `known` marks the cells that the prior describes. `record` says how it was made, and `folder` where it was
    loaded from. `facies` is None for a continuous field. With `is_whole`, `decode` leaves nothing out.
    """

    facies: Facies | None = None
    is_whole = False

    def __init__(self, dimension: int, known: np.ndarray, residual: Residual, record: dict[str, Any]) -> None:
        super().__init__()
        self.dimension, self.known, self.residual = dimension, known, residual
        self.record = self._no_dependency(record)
        self.folder: Path | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.known.shape[0], self.known.shape[1]

    def decode(self, latent: tf.Tensor) -> tf.Tensor:
        """(batch, dimension) -> (batch, ny, nx)."""
        raise NotImplementedError

    def decode_with_blur(self, latent: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Also how undecided each field's facies are. A code that no example has tends to decode to a blur."""
        return self.decode(latent), tf.zeros_like(latent[:, 0])

    def decoded(self, latent: np.ndarray) -> np.ndarray:
        """The same, for any number of vectors in NumPy."""
        return in_batches(self._decode, latent)

    @tf.function(autograph=False)
    def _decode(self, latent: tf.Tensor) -> tf.Tensor:
        return self.decode(latent)

    def leftover(self, latent: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """A draw of what `decode` leaves out."""
        return self.residual.draw(tf.shape(latent)[0], seed)

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Whole fields, (count, ny, nx), with NaN in cells that the prior does not describe."""
        latent = np.random.default_rng([seed, 2]).standard_normal((count, self.dimension))
        return np.where(self.known, seeded_batches(self.whole, latent, seed), np.nan)

    def truths(self, count: int, seed: int) -> np.ndarray:
        """Up to `count` fields of the kind that the prior stands for, which it has not been fitted to."""
        return self.sample(count, seed)

    @tf.function(autograph=False)
    def whole(self, latent: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        return self.decode(latent) + self.leftover(latent, seed)
