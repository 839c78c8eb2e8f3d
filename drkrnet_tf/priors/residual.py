"""What a latent space leaves out, as a zero-mean Gaussian field that is never held as an n x n matrix."""

import numpy as np
import tensorflow as tf
from scipy import fft


def embedding_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """A periodic grid on which no two cells of `shape` are nearer by wrapping round."""
    ny, nx = (2 * fft.next_fast_len(size, real=True) for size in shape)
    return ny, nx


def filtered(fields: tf.Tensor, gains: np.ndarray | tf.Tensor, shape: tuple[int, ...]) -> tf.Tensor:
    """Multiply the fields' FFT on the embedding grid of `shape` by `gains`, and return to that shape."""
    embedding = embedding_shape(shape)
    waves = tf.signal.rfft2d(fields, embedding) * tf.cast(gains, tf.complex64)
    return tf.signal.irfft2d(waves, embedding)[:, : shape[0], : shape[1]]


class Residual(tf.Module):
    """The covariance is C = U diag(variances) U^T + P T P, with P = I - U U^T, in the cells that vary.

    The rows of `modes` are the orthonormal columns of U. T is stationary, and `spectrum` is the real FFT of its
    covariance on the embedding grid.
    """

    def __init__(self, modes: np.ndarray, variances: np.ndarray, spectrum: np.ndarray, varies: np.ndarray) -> None:
        super().__init__()
        self.modes = tf.Variable(modes, dtype=tf.float32, trainable=False)
        self.variances, self.spectrum = variances.astype(np.float32), spectrum.astype(np.float32)
        self.varies, self._embedding = varies, embedding_shape(varies.shape)
        self.white_size = int(np.prod(self._embedding)) + len(variances)

    def draw(self, count: int, seed: tf.Tensor) -> tf.Tensor:
        seeds = tf.random.split(seed, 2)
        for_tail = tf.random.stateless_normal((count, self.white_size - len(self.variances)), seeds[0])
        for_modes = tf.random.stateless_normal((count, len(self.variances)), seeds[1])
        return self.coloured(tf.concat([for_tail, for_modes], 1))

    def coloured(self, white: tf.Tensor) -> tf.Tensor:
        """The fields that standard normal numbers, (batch, white_size), stand for."""
        for_tail, for_modes = tf.split(white, [-1, len(self.variances)], 1)
        tail = self._filtered(tf.reshape(for_tail, [-1, *self._embedding]), np.sqrt(self.spectrum))
        return self._with_weights(tail, np.sqrt(self.variances) * for_modes)

    @tf.function(autograph=False)
    def apply(self, fields: tf.Tensor) -> tf.Tensor:
        """C times each of (batch, ny, nx)."""
        fields = tf.where(self.varies, fields, 0.0)
        tail = self._filtered(self._with_weights(fields, 0.0), self.spectrum)
        return self._with_weights(tail, self.variances * self._weights(fields))

    def _weights(self, fields: tf.Tensor) -> tf.Tensor:
        return tf.matmul(tf.reshape(fields, [-1, self.varies.size]), self.modes, transpose_b=True)

    def _with_weights(self, fields: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """P fields + U weights."""
        change = tf.reshape((weights - self._weights(fields)) @ self.modes, [-1, *self.varies.shape])
        return tf.where(self.varies, fields + change, 0.0)

    def _filtered(self, fields: tf.Tensor, gains: np.ndarray) -> tf.Tensor:
        return tf.where(self.varies, filtered(fields, gains, self.varies.shape), 0.0)


class NoResidual:
    """For a latent space that leaves nothing out."""

    white_size = 0

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape

    def coloured(self, white: tf.Tensor) -> tf.Tensor:
        return tf.zeros((tf.shape(white)[0], *self._shape))

    def draw(self, count: int, seed: tf.Tensor) -> tf.Tensor:
        return tf.zeros((count, *self._shape))

    def apply(self, fields: tf.Tensor) -> tf.Tensor:
        return tf.zeros_like(fields)


def stationary(spectrum: np.ndarray, varies: np.ndarray) -> Residual:
    return Residual(np.zeros((1, varies.size)), np.zeros(1), spectrum, varies)


def periodogram(fields: np.ndarray) -> np.ndarray:
    """The fields' mean squared real FFT, on the embedding grid."""
    embedding = embedding_shape(fields.shape[1:])
    return np.asarray(sum(np.abs(fft.rfft2(field, embedding)) ** 2 for field in fields)) / len(fields)


def fit_residual(training: np.ndarray, held_out: np.ndarray, varies: np.ndarray, rank: int, seed: int) -> Residual:
    """Learn C from reconstruction residuals, each (count, ny, nx) and zero where `varies` is false.

    The modes are the constant and `rank` principal components of the training residuals. Every variance comes from
    the held-out ones, because a network leaves too little of the fields that it was trained on.
    """
    flat, rng = training.reshape(len(training), -1), np.random.default_rng(seed)
    rank = min(rank, int(varies.sum()) // 4)
    basis = rng.standard_normal((varies.size, rank + rank // 2), np.float32)
    for _ in range(3):
        basis = np.linalg.qr(flat.T @ (flat @ basis))[0]
    basis = basis @ np.linalg.svd(flat @ basis, full_matrices=False)[2][:rank].T
    modes = np.linalg.qr(np.column_stack([varies.ravel().astype(np.float32), basis]))[0].T
    modes = modes.astype(np.float16).astype(np.float32)  # as they are stored
    unseen = held_out.reshape(len(held_out), -1)
    weights = unseen @ modes.T
    spectrum = periodogram(held_out) / varies.sum()
    # Scale the tail so that it carries just the variance that the modes leave.
    tail = Residual(modes, np.zeros(len(modes)), spectrum, varies).draw(64, tf.constant([seed, 0])).numpy()
    spectrum *= np.mean((unseen - weights @ modes) ** 2) / max(np.mean(tail**2), 1e-30)
    return Residual(modes, np.mean(weights**2, 0), spectrum, varies)
