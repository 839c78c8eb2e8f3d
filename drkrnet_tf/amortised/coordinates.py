"""The numbers that the network learns in place of all the unknowns, and the way back from them to whole rows."""

import numpy as np
import tensorflow as tf

from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.priors.prior import Prior
from drkrnet_tf.priors.sizes import draw_sizes
from drkrnet_tf.training.batches import in_batches

AXES, FEWEST_AXES = 512, 128  # for all blocks together, and for each of many
PASSES = 3
SIZE_DRAWS = 256
NEGLIGIBLE = 1e-6  # of the largest variance along an axis


class Coordinates(tf.Module):
    """First come the codes of all the prior's parts, and then the residual's weights on its principal axes.

    What those axes leave is too fine for the readings to tell much of, so it is drawn from the prior. So is all the
    residual of a facies prior, which is not Gaussian.
    """

    def __init__(self, prior: JointPrior) -> None:
        super().__init__()
        self.prior = prior
        weights = [_mean_weights(part) for part in prior.parts]
        self._weights = np.concatenate(weights)
        large = sum(part.known.size > FEWEST_AXES for part in prior.parts)
        count = max(FEWEST_AXES, AXES // max(large, 1))
        axes = [_principal_axes(part, shares, count) for part, shares in zip(prior.parts, weights, strict=True)]
        self._axes = [tf.Variable(own, trainable=False) for own in axes]
        self._counts = np.array([len(own) for own in axes])
        self.size = prior.dimension + int(self._counts.sum())

    def of(self, latent: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        """For whole `rows`, and the vectors that they were drawn from."""
        return tf.concat([self.to_code(latent)[0], *self._on_axes(latent, rows)], 1)

    def rows(self, coordinates: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """Whole rows that have these coordinates."""
        code, *wanted = tf.split(coordinates, [self.prior.dimension, *self._counts], 1)
        latent = self.from_code(code)
        rows = self.prior.whole(latent, seed, tf.constant(self._weights))
        blocks = zip(wanted, self._on_axes(latent, rows), self._axes, strict=True)
        return rows + tf.concat([(new - old) @ axes for new, old, axes in blocks], 1)

    def to_code(self, latent: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Also the log-determinant of that map."""
        parts = zip(self.prior.parts, self.prior.split(latent), strict=True)
        codes, log_dets = zip(*(part.to_code(own) for part, own in parts), strict=True)
        return tf.concat(codes, 1), tf.add_n(log_dets)

    def from_code(self, code: tf.Tensor) -> tf.Tensor:
        parts = zip(self.prior.parts, self.prior.split(code), strict=True)
        return tf.concat([part.from_code(own) for part, own in parts], 1)

    def _on_axes(self, latent: tf.Tensor, rows: tf.Tensor) -> list[tf.Tensor]:
        if not self._counts.any():  # which spares decoding
            return [rows[:, :0] for _ in self._axes]
        residuals = tf.split(rows - self.prior.decode(latent), self.prior.layout.lengths, 1)
        return [tf.matmul(own, axes, transpose_b=True) for own, axes in zip(residuals, self._axes, strict=True)]


def _mean_weights(part: Prior) -> np.ndarray:
    """Of the terms of its covariance, over the prior of any sizes."""
    rng = np.random.default_rng(0)
    drawn = np.array([part.weights(draw_sizes(part.sizes, rng)) for _ in range(SIZE_DRAWS)], np.float32)
    return drawn.mean(0)


def _principal_axes(part: Prior, weights: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` leading eigenvectors of the residual's covariance, as rows. By subspace iteration."""
    size = part.known.size
    if part.is_whole or part.facies:
        return np.zeros((0, size), np.float32)
    times = tf.function(lambda fields: part.covariance_times(fields, tf.constant(weights)), autograph=False)
    image = np.random.default_rng(0).standard_normal((min(size, count + count // 4), size), np.float32)
    for _ in range(PASSES):
        basis = np.linalg.qr(image.T)[0].T
        image = in_batches(times, basis.reshape(-1, *part.shape)).reshape(basis.shape)
    variances, turn = np.linalg.eigh(basis @ image.T)
    kept = np.flatnonzero(variances > NEGLIGIBLE * variances.max())[::-1][:count]
    return turn[:, kept].T @ basis
