"""Hamiltonian moves on the exact density. They leave the posterior as it is, whatever their tuning.

TFP's kernel would need the mass matrix as a change of variables, which doubles the products that take most of a step.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.forward.model import ForwardModel
from drkrnet_tf.posterior.density import Density
from drkrnet_tf.training.batches import each, gpu_bytes, in_batches
from drkrnet_tf.training.monitor import Workers

MOST_CHAINS = 256  # each has to forget its start, so more would only make more samples
SHORTEST_STEP = 0.3  # each move scales a chain's step at random from this up to 1, so none sticks in a narrow place
FRESH_STEP, FRESH_LEAPFROGS = 0.35, 6  # of a move that only has to make a stored sample a new one


def chains_for(model: ForwardModel) -> int:
    return min(model.batch, MOST_CHAINS)


class Metric(NamedTuple):
    """The mass matrix is the identity, plus `masses` along orthonormal `axes`, (rank, dimension)."""

    axes: tf.Tensor
    masses: tf.Tensor

    def power(self, exponent: float, vectors: tf.Tensor) -> tf.Tensor:
        """The matrix to that power, times each vector."""
        along = tf.matmul(vectors, self.axes, transpose_b=True)
        return vectors + (along * ((1 + self.masses) ** exponent - 1)) @ self.axes


def fitted_metric(scores: np.ndarray, points: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Axes and masses, from scores whose mean square is the Fisher information, and from points of the posterior.

    Along a curved ridge the posterior is wider than its curvature says, and the mass is the geometric mean of what the
    two ask for. The float is the largest standard deviation that is then left, and tells how far a move should go.
    """
    squares, mixtures = np.linalg.eigh((scores @ scores.T).astype(float))
    axes = np.linalg.qr(scores.T @ mixtures[:, : -rank - 1 : -1].astype(np.float32))[0].T
    curvatures = 1 + squares[: -rank - 1 : -1].clip(0) / len(scores)
    widths = ((points @ axes.T).std(0) * np.sqrt(curvatures)).clip(1, curvatures)
    return axes, (curvatures / widths - 1).astype(np.float32), float(np.sqrt(widths.max()))


class Move(NamedTuple):
    """For each chain: its point, the readings that it is to fit, and the random numbers of one move."""

    points: Any
    data: Any
    normal: Any
    uniform: Any


class State(NamedTuple):
    """For each chain. `energy` is the negative log posterior, and `score` the gradient of `Density.log_ratio`."""

    points: Any
    predicted: Any
    energy: Any
    score: Any


def state_at(density: Density, points: tf.Tensor) -> State:
    with tf.GradientTape() as tape:
        tape.watch(points)
        log_ratio, predicted = density.log_ratio(points)
    energy = _half_square(points, points) - log_ratio
    return State(points, predicted, energy, tf.convert_to_tensor(tape.gradient(log_ratio, points)))


def move(density: Density, metric: Metric, one: Move, step: tf.Tensor, leapfrogs: tf.Tensor) -> tuple[State, tf.Tensor]:
    """Each chain's next state, and the chance that it had of moving.

    The first pass of the loop has no length, and finds the state at the start. So the model is in the graph only once.
    """
    points, data, normal, uniform = one
    density = density._replace(likelihood=density.likelihood._replace(data=data))
    steps = step * (SHORTEST_STEP + (1 - SHORTEST_STEP) * uniform[:, :1])

    def leapfrog(done: tf.Tensor, start: State, now: State, momentum: tf.Tensor) -> tuple:
        length = steps * tf.cast(done > 0, tf.float32)
        momentum += length / 2 * (now.score - now.points)
        now = state_at(density, now.points + length * metric.power(-1, momentum))
        momentum += length / 2 * (now.score - now.points)
        now = State(*(tf.ensure_shape(new, old.shape) for new, old in zip(now, start, strict=True)))
        return done + 1, _chosen(tf.fill([points.shape[0]], done == 0), now, start), now, momentum

    readings = tf.zeros((points.shape[0], density.likelihood.sigma.shape[0]))
    blank = State(points, readings, tf.zeros(points.shape[0], tf.float64), tf.zeros_like(points))
    first = (tf.constant(0), blank, blank, metric.power(0.5, normal))
    _, start, end, momentum = tf.while_loop(lambda done, *_: done <= leapfrogs, leapfrog, first)
    gain = start.energy + _half_square(normal, normal) - end.energy - _half_square(momentum, metric.power(-1, momentum))
    chance = tf.where(tf.math.is_nan(gain), tf.zeros_like(gain), tf.exp(tf.minimum(gain, 0)))
    return _chosen(tf.cast(uniform[:, 1], tf.float64) < chance, end, start), chance


def _half_square(left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(tf.cast(left * right, tf.float64), 1) / 2


def _chosen(takes_first: tf.Tensor, first: State, second: State) -> State:
    pairs = zip(first, second, strict=True)
    return State(
        *(tf.where(takes_first if one.shape.rank == 1 else takes_first[:, None], one, other) for one, other in pairs)
    )


class Batch(NamedTuple):
    """The arguments of one `move`."""

    density: Density
    metric: Metric
    chains: Move
    step: tf.Tensor
    leapfrogs: tf.Tensor


class Mover:
    """The compiled functions, which serve any density of one prior and model. `is_brief` work cannot repay XLA."""

    def __init__(self, is_brief: bool = False) -> None:
        self._move = tf.function(move, autograph=False)
        self._by_xla = self._move if is_brief else tf.function(move, autograph=False, jit_compile=True)
        self._rows = tf.function(Density.rows, autograph=False)

    def move(self, batch: Batch) -> tuple[State, tf.Tensor]:
        return (self._by_xla if batch.density.suits_xla else self._move)(*batch)

    def moved(
        self, density: Density, metric: Metric, chains: Move, step: float, leapfrogs: int, workers: Workers | None
    ) -> tuple[State, np.ndarray]:
        """For any number of chains, in NumPy. A GPU takes them all at once, or two cores or the workers share them."""
        shares = workers.count if workers else 1 if gpu_bytes() else 2
        count, size = len(chains.points), math.ceil(chains_for(density.model.model) / shares)
        batches = []
        for start in range(0, count, size):
            members = np.arange(start, start + size).clip(max=count - 1)
            own = Move(*(tf.constant(part[members]) for part in chains))
            batches.append(Batch(density, metric, own, tf.constant(step, tf.float32), tf.constant(leapfrogs)))
        here = each if density.prior.is_linear else map  # see `side_by_side`
        results = workers(batches) if workers else here(self.move, batches)
        return tf.nest.map_structure(lambda *parts: np.concatenate(parts)[:count], *results)

    def rows(self, density: Density, points: np.ndarray) -> np.ndarray:
        return in_batches(partial(self._rows, density), points)


class FreshSamples(NamedTuple):
    """A completion that gives further samples: each is one of the stored `points`, taken at random, after a move."""

    density: Density
    metric: Metric
    step: tf.Tensor
    points: tf.Tensor

    def __call__(self, latent: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        count, seeds = latent.shape[0], tf.unstack(tf.random.split(seed, 3))
        points = tf.gather(
            self.points, tf.random.stateless_uniform([count], seeds[0], 0, self.points.shape[0], tf.int32)
        )
        normal = tf.random.stateless_normal(points.shape, seeds[1])
        chains = Move(points, self.density.likelihood.data, normal, tf.random.stateless_uniform((count, 2), seeds[2]))
        state, _ = move(self.density, self.metric, chains, FRESH_STEP * self.step, tf.constant(FRESH_LEAPFROGS))
        return self.density.rows(state.points)
