"""What the network learns from: draws of the prior, in its own coordinates, with the readings that they give."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.errors import NumericalError
from drkrnet_tf.forward.model import Forward
from drkrnet_tf.posterior.mode import MOST_FAIL
from drkrnet_tf.posterior.noise import Noise
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.priors.prior import Prior, draw_sizes
from drkrnet_tf.seeds import Stream, new_seed
from drkrnet_tf.training.batches import BATCH, in_batches, side_by_side
from drkrnet_tf.training.checkpoint import Checkpoint, share_spent
from drkrnet_tf.training.monitor import Monitor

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


CHUNK = 512
MOST_VALUES = 250_000_000  # in the table, which is then a gigabyte
ROUGH_ERROR = 0.1  # of the noise; rough solves serve if they are off by less
STAGE = "simulations"

# The noise that readings would have, given their exact values. Any sizes are drawn from their priors.
NoiseOf = Callable[[np.ndarray, np.random.Generator], Noise]


def typical_sigma(noise_of: NoiseOf, readings: np.ndarray) -> np.ndarray:
    return noise_of(readings, np.random.default_rng(0)).sigma


class Simulations(NamedTuple):
    """Each has a row for a simulation. `readings` lack only their white noise, of size `sigma`.

    That is drawn anew whenever they are used, which makes a few simulations go further.
    """

    coordinates: np.ndarray
    readings: np.ndarray
    sigma: np.ndarray

    def noisy(self, rng: np.random.Generator) -> np.ndarray:
        return self.readings + self.sigma * rng.standard_normal(self.sigma.shape, np.float32)

    def take(self, chosen: np.ndarray | slice) -> "Simulations":
        return Simulations(*(array[chosen] for array in self))


class Simulating:
    """Runs `model` on draws from the prior of `coordinates`."""

    def __init__(self, coordinates: Coordinates, model: Forward, noise_of: NoiseOf, seed: int) -> None:
        self._prior = coordinates.prior
        self._noise_of = noise_of
        self._seed = seed
        self._widths = coordinates.size, len(model.model.datum), len(model.model.datum)
        self._model = self._quickest(model.near(np.nan_to_num(self._prior.moments[0])))
        self._coordinates = tf.function(
            lambda both: coordinates.of(*tf.split(both, [self._prior.dimension, -1], 1)), autograph=False
        )

    def run(
        self, count: int | None, minutes: float | None, monitor: Monitor, checkpoint: Checkpoint | None
    ) -> Simulations:
        """Until there are `count`, `minutes` are spent, or the table is full. Those that fail are left out."""
        count = min(count or MOST_VALUES, max(CHUNK, MOST_VALUES // sum(self._widths)))
        tables, chunks, seconds = checkpoint.restore_parts(STAGE) if checkpoint else ([], 0, 0.0)
        started = time.monotonic() - seconds
        with monitor.watch(STAGE) as report, side_by_side(self._model.model.is_reentrant):
            while share_spent(chunks * CHUNK, count, seconds, minutes) < 1:
                part: list[np.ndarray] = []
                save_at, done = seconds + (checkpoint.interval if checkpoint else np.inf), 0.0
                while done < 1 and seconds <= save_at:
                    part.append(self._chunk(chunks))
                    chunks += 1
                    seconds = time.monotonic() - started
                    done = share_spent(chunks * CHUNK, count, seconds, minutes)
                    report(chunks, done, {"count": chunks * CHUNK})
                tables.append(np.concatenate(part))
                if checkpoint:
                    checkpoint.add_part(STAGE, len(tables) - 1, tables[-1], chunks, seconds)
        return Simulations(*np.split(np.concatenate(tables), np.cumsum(self._widths)[:-1], 1))

    def _chunk(self, number: int) -> np.ndarray:
        rng = Stream.SIMULATIONS.of(self._seed, number)
        latent = rng.standard_normal((CHUNK, self._prior.dimension), np.float32)
        rows = self._whole_rows(latent, rng)
        readings = self._model.run(rows).astype(float)
        solved = np.isfinite(readings).all(1)
        if solved.mean() < 0.5:
            raise NumericalError(MOST_FAIL)
        coordinates = in_batches(self._coordinates, np.hstack([latent, rows]))[solved]
        readings = readings[solved]
        sigma = np.empty_like(readings)
        for index, exact in enumerate(readings):
            noise = self._noise_of(exact, rng)
            readings[index] += noise.draw_shared(1, rng)[0]
            sigma[index] = noise.sigma
        return np.hstack([coordinates, readings, sigma], dtype=np.float32)

    def _whole_rows(self, latent: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each batch has its own draw of any sizes."""
        prior = self._prior
        batches = np.split(latent, CHUNK // BATCH if prior.sizes else 1)
        return np.vstack([prior.whole_rows(batch, new_seed(rng), draw_sizes(prior.sizes, rng)) for batch in batches])

    def _quickest(self, model: Forward) -> Forward:
        rows = np.nan_to_num(self._prior.sample(BATCH, self._seed))
        exact, rough = model.run(rows), model.roughened().run(rows)
        sigma = typical_sigma(self._noise_of, np.nanmedian(exact, 0))
        return model.roughened() if np.nanmean(((rough - exact) / sigma) ** 2) < ROUGH_ERROR**2 else model
