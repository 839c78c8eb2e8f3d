"""Draws from the prior with the readings that they would give: what the network learns from."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.amortised.coordinates import Coordinates
from drkrnet_tf.errors import NumericalError
from drkrnet_tf.inference.error_models import MOST_FAIL
from drkrnet_tf.inference.noise.covariance import Noise
from drkrnet_tf.inference.streams import Stream, new_seed
from drkrnet_tf.models.forward import Forward
from drkrnet_tf.priors.sizes import draw_sizes
from drkrnet_tf.training.batches import BATCH, in_batches, side_by_side
from drkrnet_tf.training.checkpoint import Checkpoint
from drkrnet_tf.training.monitor import Monitor
from drkrnet_tf.training.schedule import share_spent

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
