"""A covariance that is diagonal in products of one shape along y and one along x."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import linalg

from drkrnet_tf.inference.target import tensors


class SeparableRoot(NamedTuple):
    """R, such that R R^T is that covariance. On a whole Jacobian, its two matrix products cost far less than FFTs.

    The shapes are the columns of `along_y` and `along_x`, and `spreads` holds each product's standard deviation.
    """

    along_y: tf.Tensor
    along_x: tf.Tensor
    spreads: tf.Tensor

    @classmethod
    def of(cls, spectrum: np.ndarray, shape: tuple[int, ...]) -> "SeparableRoot":
        """For a stationary field, by its `spectrum` on the embedding grid. Each product has its exact variance."""
        covariances = np.fft.irfft2(spectrum)
        along_y = np.linalg.eigh(linalg.toeplitz(covariances[: shape[0], 0]))[1]
        along_x = np.linalg.eigh(linalg.toeplitz(covariances[0, : shape[1]]))[1]
        power_y = np.abs(np.fft.fft(along_y, covariances.shape[0], axis=0)) ** 2
        power_x = np.abs(np.fft.fft(along_x, covariances.shape[1], axis=0)) ** 2
        variances = power_y.T @ np.fft.fft2(covariances).real @ power_x / covariances.size
        return cls(*tensors(along_y, along_x, np.sqrt(variances.clip(0))))

    def widened(self, fields: tf.Tensor) -> "SeparableRoot":
        """With the variance of `fields` added."""
        variances = tf.math.reduce_variance(self._shares(fields), 0)
        return self._replace(spreads=tf.sqrt(self.spreads**2 + variances))

    def times(self, coordinates: tf.Tensor) -> tf.Tensor:
        """R times each of (batch, ny, nx)."""
        return self.along_y @ tf.matmul(self.spreads * coordinates, self.along_x, transpose_b=True)

    def transpose_times(self, fields: tf.Tensor) -> tf.Tensor:
        return self.spreads * self._shares(fields)

    def _shares(self, fields: tf.Tensor) -> tf.Tensor:
        return tf.matmul(self.along_y, fields @ self.along_x, transpose_a=True)
