"""The Newton map: cheap draws of the whole posterior, with nothing integrated out (randomise-then-optimise).

A proposal keeps its draw's part outside the `Directions`, and solves for its coordinates c within them. The exact
posterior over that proposal's density is then N(c) / |det B|, where B is the slope of the equation that was solved.

It is a Knothe-Rosenblatt map of two blocks: what the readings do not see is drawn from the prior, and the rest is
solved for. Unknown sizes are drawn anew for each group of proposals, so their uncertainty reaches the samples.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.posterior.density import Density, Directions
from drkrnet_tf.posterior.mode import Mode, integrated_error
from drkrnet_tf.posterior.noise import lower_inverse
from drkrnet_tf.posterior.samplers.roots import Roots
from drkrnet_tf.posterior.task import Task
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.priors.prior import Hyperparameters
from drkrnet_tf.training.batches import BATCH, in_batches

JACOBIAN_VALUES = 2**20  # members times readings times unknowns, in one batch of slopes


@dataclass(frozen=True, eq=False)
class InformedSubspace:
    """The likelihood-informed subspace of a mode, under one set of sizes. `whitener` is the innovation's."""

    mode: Mode
    whitener: np.ndarray
    directions: Directions

    @classmethod
    def at(cls, task: Task, mode: Mode, sizes: Hyperparameters) -> "InformedSubspace":
        assert mode.error.jacobian is not None
        if task.prior.sizes:
            mode = replace(mode, error=integrated_error(task.prior, sizes, mode.error.jacobian, mode.error.shift))
        mode = replace(mode, sizes=sizes)
        whitener = lower_inverse(mode.noise.factor(mode.signal()))
        directions = Directions.of(task.exact, task.data, mode.noise, whitener, mode.slope, mode.error.cross)
        return cls(mode, whitener, directions)


class Proposals(NamedTuple):
    """Each array has a row for each proposal.

    A residual is the white noise of its seed, coloured under its `sizes`, plus C J^T times its `multipliers`.
    `log_weights` are relative to the linearised problem's evidence. They are 0 if the proposals are not weighed, and
    -inf for one that is not solved.
    """

    latent: np.ndarray
    rows: np.ndarray
    sizes: np.ndarray
    seeds: np.ndarray
    multipliers: np.ndarray
    log_weights: np.ndarray

    def subset(self, chosen: np.ndarray) -> "Proposals":
        return Proposals(*(array[chosen] for array in self))


class Proposer:
    """Its compiled functions take each draw as one row: z, r, the errors, and then the change in c."""

    def __init__(self, prior: JointPrior) -> None:
        self._prior = prior
        self._compiled_remainder = tf.function(self._remainder, autograph=False)
        self._compiled_slopes = tf.function(self._slopes, autograph=False)
        self._compiled_coloured = tf.function(prior.coloured, autograph=False)
        self._compiled_pulled = tf.function(self._pulled, autograph=False)

    def propose(self, subspace: InformedSubspace, count: int, weighed: bool, rng: np.random.Generator) -> Proposals:
        prior, mode, directions = self._prior, subspace.mode, subspace.directions
        assert mode.error.jacobian is not None
        readings = len(mode.innovation)
        latent = rng.standard_normal((count, prior.dimension))
        seeds = rng.integers(2**62, size=count)
        sizes = {name: tf.constant(np.full((BATCH, 1), size, float)) for name, size in mode.sizes.items()}
        parts = np.split(seeds, range(BATCH, count, BATCH))
        residuals = np.vstack(
            [in_batches(partial(self._compiled_coloured, sizes=sizes), self._white(part)) for part in parts]
        )
        errors = rng.standard_normal((count, readings))
        drawn = np.hstack([latent, residuals, errors], dtype=np.float32)
        linear = latent @ mode.slope.T + residuals @ mode.error.jacobian.T + errors @ mode.noise.root.T
        own = linear @ subspace.whitener.T
        wanted = subspace.whitener @ mode.innovation
        at_once = int(np.clip(JACOBIAN_VALUES // (readings * prior.layout.size), 1, BATCH))
        if not directions.exact.model.by_rows:  # it takes members in turn, so filling up a batch would be pure waste
            at_once = 1

        def remainder(members: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            moved = np.hstack([drawn[members], changes])
            rows = in_batches(partial(self._compiled_remainder, directions), moved, directions.exact.model.batch)
            return rows[:, :-1].astype(float), np.nan_to_num(rows[:, -1], nan=np.inf, posinf=np.inf)

        def slopes_at(members: np.ndarray, changes: np.ndarray) -> np.ndarray:
            return in_batches(partial(self._compiled_slopes, directions), np.hstack([drawn[members], changes]), at_once)

        roots = Roots.starting_at(remainder, wanted - own)
        roots.by_secants(alone=not weighed)
        log_weights = np.zeros(count)
        if weighed:
            roots.by_newton(slopes_at)
            slopes = np.nan_to_num(slopes_at(np.arange(count), roots.changes))
            coordinates = own + roots.changes
            log_weights = (wanted @ wanted - np.sum(coordinates**2, 1)) / 2 - np.linalg.slogdet(slopes)[1]
        changes = roots.changes.astype(np.float32)
        latent += changes @ directions.latent.numpy()
        rows = prior.decoded(latent) + residuals + changes @ directions.residual.numpy()
        values = np.tile([mode.sizes[size.name] for size in mode.evidence.sizes], (count, 1))
        log_weights = np.where(roots.solved & np.isfinite(log_weights), log_weights, -np.inf)
        return Proposals(latent, rows, values, seeds, roots.changes @ subspace.whitener, log_weights)

    def points(self, density: Density, mode: Mode, proposals: Proposals) -> np.ndarray:
        """Where they lie in the density. Any long tails start level."""
        count, estimated = proposals.sizes.shape
        logs = np.log(proposals.sizes / density.medians.numpy()[:estimated]) / density.e_folds.numpy()[:estimated]
        level = np.zeros((count, sum(density.lengths[2:]) - estimated))
        drawn = np.hstack([proposals.latent, self._white(proposals.seeds), logs, level], dtype=np.float32)
        if not self._prior.white_size:
            return drawn
        assert mode.error.jacobian is not None
        pulls = proposals.multipliers.astype(np.float32) @ mode.error.jacobian
        return in_batches(partial(self._compiled_pulled, density), np.hstack([drawn, pulls]))

    def _white(self, seeds: np.ndarray) -> np.ndarray:
        return np.array(
            [np.random.default_rng(seed).standard_normal(self._prior.white_size, np.float32) for seed in seeds]
        )

    def _pulled(self, density: Density, rows: tf.Tensor) -> tf.Tensor:
        return density.pulled(*tf.split(rows, [-1, self._prior.layout.size], 1))

    def _moved(self, directions: Directions, rows: tf.Tensor) -> list[tf.Tensor]:
        """z, r and the errors."""
        readings = directions.data.shape[0]
        *drawn, change = tf.split(rows, [self._prior.dimension, self._prior.layout.size, readings, readings], 1)
        moves = directions.latent, directions.residual, directions.errors
        return [part + change @ move for part, move in zip(drawn, moves, strict=True)]

    def _remainder(self, directions: Directions, rows: tf.Tensor) -> tf.Tensor:
        latent, residuals, errors = self._moved(directions, rows)
        gap = directions.gap(self._prior.decode(latent) + residuals, errors)
        return tf.concat([directions.step(gap), tf.reduce_mean(gap**2, 1, keepdims=True)], 1)

    def _slopes(self, directions: Directions, rows: tf.Tensor) -> tf.Tensor:
        latent, residuals, _ = self._moved(directions, rows)
        readings = directions.data.shape[0]
        jacobians = directions.exact.jacobians(self._prior.decode(latent) + residuals)
        copies = tf.repeat(latent, readings, 0)
        with tf.GradientTape() as tape:
            tape.watch(copies)
            decoded = self._prior.decode(copies)
        by_latent = tape.gradient(decoded, copies, jacobians)
        by_change = tf.matmul(by_latent, directions.latent, transpose_b=True)
        by_change += tf.matmul(jacobians, directions.residual, transpose_b=True)
        of_gap = directions.whitener @ tf.reshape(by_change, [-1, readings, readings]) + tf.transpose(directions.errors)
        return directions.errors @ of_gap
