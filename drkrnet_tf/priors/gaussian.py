"""Gaussian priors that need no training: from a covariance model, whose sizes may be estimated, or a few numbers."""

from dataclasses import asdict, replace
from types import ModuleType

import numpy as np
import tensorflow as tf
from scipy import fft
from scipy.sparse.linalg import LinearOperator, eigsh

from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.priors.prior import Hyperparameter, Hyperparameters, Prior, draw_sizes
from drkrnet_tf.priors.residual import Residual, embedding_shape, filtered
from drkrnet_tf.problem.unknowns import TYPICAL_STD

TYPICAL_VARIANCE, VARIANCE_E_FOLDS = 0.7, 1.2
STD_E_FOLDS = 0.8
TYPICAL_LENGTH, LENGTH_E_FOLDS = 1 / 6, 0.8  # the first is a share of the grid's longer side
RUNGS = 11  # lengths on the ladder, from the grid's longer side down
RUNG_RATIO = 1.5


def _spectrum_of(model: GaussianField, grid: Grid) -> np.ndarray:
    """The real FFT of the model's covariance on the grid's embedding."""
    rows, columns = embedding_shape(grid.shape)
    lag_y = fft.fftfreq(rows, 1 / rows) * grid.dy
    lag_x = fft.fftfreq(columns, 1 / columns) * grid.dx
    return fft.rfft2(model.covariance(lag_x, lag_y[:, None])).real


class GaussianPrior(Prior):
    """The latent space holds the leading Karhunen-Loeve terms, and the residual holds all the rest.

    The covariance matrix is only ever applied, by FFT. A length near the grid's size gives the embedding some
    negative eigenvalues. They are set to zero for the residual alone, in which they hardly count.
    """

    residual: Residual
    is_linear = True

    def __init__(self, model: GaussianField, grid: Grid, dimension: int = 32) -> None:
        size, embedding = grid.nx * grid.ny, embedding_shape(grid.shape)
        spectrum = _spectrum_of(model, grid)

        def times(vector: np.ndarray) -> np.ndarray:
            waves = spectrum * fft.rfft2(vector.reshape(grid.shape), embedding)
            return fft.irfft2(waves, embedding)[: grid.ny, : grid.nx].ravel()

        dimension, everywhere = min(dimension, size // 2), np.ones(grid.shape, bool)
        start = np.random.default_rng(0).standard_normal(size)
        values, vectors = eigsh(LinearOperator((size, size), times, dtype=float), dimension, v0=start, tol=1e-6)
        residual = Residual(vectors.T[::-1], np.zeros(dimension), spectrum.clip(0), everywhere)
        super().__init__(dimension, everywhere, residual, {"kind": "gaussian", **asdict(model)})
        self._mean, self._scales = model.mean, np.sqrt(values[::-1].clip(0)).astype(np.float32)

    def decode(self, latent: tf.Tensor) -> tf.Tensor:
        return self._mean + tf.reshape((latent * self._scales) @ self.residual.modes, [-1, *self.shape])


class EstimatedPrior(Prior):
    """The latent space holds only the part that all cells share. The rest is stationary, and is applied by FFT.

    An unknown length blends the covariances of the three nearest on a ladder of lengths. So the covariance is always
    a weighted sum of fixed terms, and J C J^T costs next to nothing for each new guess.
    `name` goes into the sizes' names. With `by_std`, the size is the standard deviation, and not the variance.
    """

    is_linear = True

    def __init__(self, model: GaussianField, grid: Grid, name: str, by_std: bool = False) -> None:
        super().__init__(1, np.ones(grid.shape, bool), None, {"kind": "gaussian", **asdict(model)})
        self.is_whole = False
        self._model = model
        self._power = 2 if by_std else 1
        self._side = max(grid.nx * grid.dx, grid.ny * grid.dy)
        self._length = Hyperparameter(f"correlation length of {name}", TYPICAL_LENGTH * self._side, LENGTH_E_FOLDS)
        if by_std:
            self._spread = Hyperparameter(f"standard deviation of {name}", TYPICAL_STD, STD_E_FOLDS)
        else:
            self._spread = Hyperparameter(f"variance of {name}", TYPICAL_VARIANCE, VARIANCE_E_FOLDS)
        given = ((self._spread, model.variance), (self._length, model.lengths))
        self.sizes = self._no_dependency(tuple(size for size, value in given if value is None))
        ladder = [(length, length) for length in self._side / RUNG_RATIO ** np.arange(RUNGS)]
        terms = [replace(model, variance=1.0, mean_std=0.0, lengths=one) for one in ladder]
        terms = [replace(terms[0], lengths=model.lengths)] if model.lengths else terms
        self._spectra = np.array([_spectrum_of(term, grid).clip(0) for term in terms], np.float32)
        self.terms = len(terms)
        self.white_size = int(np.prod(embedding_shape(grid.shape)))

    def decode(self, latent: tf.Tensor) -> tf.Tensor:
        return self._model.mean + self._model.mean_std * latent[:, :, None] * tf.ones(self.shape)

    def weights(self, sizes: Hyperparameters, ops: ModuleType = np) -> np.ndarray:
        model = self._model
        variance = sizes[self._spread.name] ** self._power if model.variance is None else model.variance
        if model.lengths:
            return variance * np.ones(1)
        rung = ops.log(self._side / sizes[self._length.name]) / np.log(RUNG_RATIO)
        distances = ops.abs(ops.clip(rung, -0.5, RUNGS - 0.5) - np.arange(RUNGS, dtype=float))
        shares = ops.where(distances < 0.5, 0.75 - distances**2, ops.maximum(1.5 - distances, 0) ** 2 / 2)  # a B-spline
        return variance * shares / ops.sum(shares, -1, keepdims=True)

    def covariance_times(self, fields: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        return filtered(fields, tf.tensordot(weights, self._spectra, 1), self.shape)

    def grams(self, rows: np.ndarray) -> np.ndarray:
        """By Parseval's theorem, so that one FFT serves all the terms."""
        embedding = embedding_shape(self.shape)
        waves = fft.rfft2(rows, embedding)
        mirrored = np.full(waves.shape[-1], 2.0)  # a real FFT leaves out the mirror image of all but two columns
        mirrored[[0, -1]] = 1
        grams = []
        for spectrum in self._spectra:
            scaled = waves * np.sqrt(spectrum * mirrored / np.prod(embedding))
            parts = scaled.reshape(len(rows), -1).view(float)
            grams.append(parts @ parts.T)
        return np.array(grams)

    def weighted_whole(self, latent: tf.Tensor, seed: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        white = tf.random.stateless_normal((tf.shape(latent)[0], self.white_size), seed)
        return self.decode(latent) + self.coloured(white, weights)

    def coloured(self, white: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        spectrum = tf.maximum(tf.tensordot(weights, self._spectra, 1), 1e-30)  # the root of 0 has no slope
        return filtered(tf.reshape(white, [-1, *embedding_shape(self.shape)]), tf.sqrt(spectrum), self.shape)

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Each field has its own draw of the sizes."""
        rng = np.random.default_rng([seed, 2])
        embedding = embedding_shape(self.shape)
        fields = np.empty((count, *self.shape), np.float32)
        for field in fields:
            spectrum = np.tensordot(self.weights(draw_sizes(self.sizes, rng)), self._spectra, 1)
            waves = np.sqrt(spectrum) * fft.rfft2(rng.standard_normal(embedding))
            level = self._model.mean + self._model.mean_std * rng.standard_normal()
            field[:] = level + fft.irfft2(waves, embedding)[: self.shape[0], : self.shape[1]]
        return fields


class IndependentPrior(Prior):
    """Each value is `mean`, plus a normal part of size `mean_std` that all share, plus one of its own of size `std`."""

    is_linear = True

    def __init__(self, shape: tuple[int, int], mean: float, mean_std: float, std: float) -> None:
        count = shape[0] * shape[1]
        own = std * np.eye(count) if std else np.zeros((0, count))
        shared = np.full((1, count), mean_std) if mean_std or not std else np.zeros((0, count))
        self._basis = np.vstack([shared, own]).astype(np.float32)
        self._mean = mean
        record = {"kind": "independent", "mean": mean, "mean_std": mean_std, "variance": std**2}
        super().__init__(len(self._basis), np.ones(shape, bool), None, record)

    def decode(self, latent: tf.Tensor) -> tf.Tensor:
        return self._mean + tf.reshape(latent @ self._basis, [-1, *self.shape])
