"""The Newton map: a sampler of the whole posterior, with nothing integrated out (randomise-then-optimise).

A proposal keeps its draw's part outside the `Directions`, and solves for its coordinates c within them. The exact
posterior over that proposal's density is then N(c) / |det B|, where B is the slope of the equation that was solved.

It is a Knothe-Rosenblatt map of two blocks: what the readings do not see is drawn from the prior, and the rest is
solved for. Unknown sizes are drawn anew for each group of proposals, so their uncertainty reaches the samples.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy.special import softmax

from drkrnet_tf.posterior.completion.completer import Completer, PcnMove, PriorCompletion
from drkrnet_tf.posterior.density import Directions, tensors
from drkrnet_tf.posterior.importance import HANDFUL, RELIABLE_K, Importance, resample, smooth
from drkrnet_tf.posterior.mode import Mode, integrated_error
from drkrnet_tf.posterior.noise import lower_inverse
from drkrnet_tf.posterior.recipes import Recipe
from drkrnet_tf.posterior.samplers.roots import Roots
from drkrnet_tf.posterior.seams import Draws, SearchResult, WholeDraws
from drkrnet_tf.posterior.task import Task
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.priors.prior import Hyperparameters
from drkrnet_tf.seeds import Stream, new_seed
from drkrnet_tf.training.batches import BATCH, each, in_batches
from drkrnet_tf.training.monitor import Monitor

FEW_READINGS = 48  # a slope takes a solve for each reading, and with many the weights grow too uneven to use
JACOBIAN_VALUES = 2**20  # members times readings times unknowns, in one batch of slopes

PILOT = 16  # proposals that are weighed, to judge a map whose others are not
HOPELESS = 0.2  # with a smaller share solved, all are kept as they are, and the verdict says so
FEWEST = 256  # weighed proposals; fewer would say little about Pareto k
ENOUGH = 0.8  # effective proposals for each sample
MOST = 6  # proposals for each sample
MINUTES = 20.0  # after which no further round begins, unless the user sets a time
GROUP_VALUES = 2**21  # of a group that shares its sizes; in a large one, the few slow proposals share their batches
MAX_VALUES = 400_000_000  # of all proposals together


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
    """Each array has a row for each proposal. `errors` are in the readings' units.

    `log_weights` are relative to the linearised problem's evidence, and are -inf for a proposal that is not solved.
    Proposals that are not weighed have log weights of 0, and `slopes` with no rows or columns.
    """

    latent: np.ndarray
    residuals: np.ndarray
    errors: np.ndarray
    slopes: np.ndarray
    log_weights: np.ndarray

    def subset(self, chosen: np.ndarray) -> "Proposals":
        return Proposals(*(array[chosen] for array in self))


class Proposer:
    """Its compiled functions take each draw as one row: z, r, the errors, and then the change in c."""

    def __init__(self, prior: JointPrior) -> None:
        self._prior = prior
        self._compiled_remainder = tf.function(self._remainder, autograph=False)
        self._compiled_slopes = tf.function(self._slopes, autograph=False)

    def propose(self, subspace: InformedSubspace, count: int, weighed: bool, rng: np.random.Generator) -> Proposals:
        prior, mode, directions = self._prior, subspace.mode, subspace.directions
        assert mode.error.jacobian is not None
        readings = len(mode.innovation)
        latent = rng.standard_normal((count, prior.dimension))
        residuals = prior.whole_rows(latent, new_seed(rng), mode.sizes) - prior.decoded(latent)
        errors = rng.standard_normal((count, readings))
        drawn = np.hstack([latent, residuals, errors], dtype=np.float32)
        linear = latent @ mode.slope.T + residuals @ mode.error.jacobian.T + errors @ mode.noise.root.T
        own = linear @ subspace.whitener.T
        wanted = subspace.whitener @ mode.innovation
        at_once = int(np.clip(JACOBIAN_VALUES // (readings * prior.layout.size), 1, BATCH))
        if not directions.exact.model.by_rows:  # it takes members in turn, so filling up a batch would be pure waste
            at_once = 1

        def remainder(members: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rows = in_batches(partial(self._compiled_remainder, directions), np.hstack([drawn[members], changes]))
            return rows[:, :-1].astype(float), np.nan_to_num(rows[:, -1], nan=np.inf, posinf=np.inf)

        def slopes_at(members: np.ndarray, changes: np.ndarray) -> np.ndarray:
            return in_batches(partial(self._compiled_slopes, directions), np.hstack([drawn[members], changes]), at_once)

        roots = Roots.starting_at(remainder, wanted - own)
        roots.by_secants(alone=readings > FEW_READINGS)
        if readings <= FEW_READINGS:
            roots.by_newton(slopes_at)
        slopes = np.zeros((count, 0, 0), np.float32)
        log_weights = np.zeros(count)
        if weighed:
            slopes = np.nan_to_num(slopes_at(np.arange(count), roots.changes))
            coordinates = own + roots.changes
            log_weights = (wanted @ wanted - np.sum(coordinates**2, 1)) / 2 - np.linalg.slogdet(slopes)[1]
        changes = roots.changes.astype(np.float32)
        return Proposals(
            latent + changes @ directions.latent.numpy(),
            residuals + changes @ directions.residual.numpy(),
            (errors + changes @ directions.errors.numpy()) @ mode.noise.root.T,
            slopes,
            np.where(roots.solved & np.isfinite(log_weights), log_weights, -np.inf),
        )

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


class NewtonMap:
    def __init__(self, prior: JointPrior, recipe: Recipe) -> None:
        self._prior = prior
        self._recipe = recipe
        self._proposer = Proposer(prior)
        self._completer = Completer(PriorCompletion.at, prior.layout.mask)

    def run(self, search: SearchResult, seed: int, monitor: Monitor) -> Draws:
        weighed = len(search.task.data) <= FEW_READINGS
        proposals, trace = self._enough_proposals(search, weighed, seed, monitor)
        solved = np.isfinite(proposals.log_weights)
        importance = smooth(proposals.log_weights if solved.mean() >= HOPELESS else np.zeros(len(solved)))
        importance = replace(importance, log_mean=importance.log_mean + search.sizes.log_evidence)
        count, rng = self._recipe.samples, Stream.RESAMPLING.of(seed)
        picks = resample(importance.weights, count, rng)
        kept, first_picks, order, repeats = np.unique(picks, return_index=True, return_inverse=True, return_counts=True)
        proposals = proposals.subset(kept)
        pcn_move = self._pcn_move(search, proposals)
        rows = (self._prior.decoded(proposals.latent) + proposals.residuals)[order]
        is_repeat = ~np.isin(np.arange(count), first_picks)
        if is_repeat.any():
            rows[is_repeat] = self._completer.run(pcn_move, proposals.latent[order[is_repeat]], seed)
        rows[:, ~self._prior.layout.mask] = np.nan
        points = proposals.latent[None].astype(np.float32)
        pilot = None if weighed else self._pilot(search, seed)
        whole = WholeDraws(rows, proposals.latent[order], pcn_move, float(1 - solved.mean()), pilot)
        return Draws("newton", points, trace, importance if weighed else None, repeats / count, whole=whole)

    def _pilot(self, search: SearchResult, seed: int) -> np.ndarray:
        subspace = InformedSubspace.at(search.task, search.mode, search.mode.sizes)
        return (
            search.sizes.log_evidence + self._proposer.propose(subspace, PILOT, True, Stream.PILOT.of(seed)).log_weights
        )

    def _enough_proposals(
        self, search: SearchResult, weighed: bool, seed: int, monitor: Monitor
    ) -> tuple[Proposals, list]:
        """Draw in rounds, until the weights are worth enough samples, prove hopeless, or the budget is spent."""
        samples = self._recipe.samples
        deadline = time.monotonic() + 60 * (self._recipe.newton_minutes or MINUTES)
        wanted = max(FEWEST, ENOUGH * samples) if weighed else samples
        most = max(wanted, min(MOST * max(FEWEST, samples), MAX_VALUES // self._prior.layout.size))
        groups: list[Proposals] = []
        trace: list[float] = []
        with monitor.watch("newton") as report:
            missing = max(wanted, samples)
            while missing > 0:
                for group in self._round(search, missing, weighed, seed, len(groups)):
                    groups.append(group)
                    log_weights = np.concatenate([one.log_weights for one in groups])
                    trace.append(_effective_size(log_weights))
                    report(len(log_weights), trace[-1] / wanted, {"effective_size": trace[-1]})
                    if weighed and _is_hopeless(log_weights):
                        return _joined(groups), trace
                if np.isfinite(log_weights).mean() < HOPELESS:
                    break
                missing = min(_still_missing(smooth(log_weights), wanted), most - len(log_weights))
                if time.monotonic() > deadline:
                    break
        return _joined(groups), trace

    def _round(self, search: SearchResult, count: float, weighed: bool, seed: int, first: int) -> Iterator[Proposals]:
        batches = 1 if search.mode.sizes else int(np.clip(GROUP_VALUES // (BATCH * self._prior.layout.size), 1, 10))
        size = min(batches, int(np.ceil(count / (2 * BATCH)))) * BATCH
        sizes = search.sizes.pick(int(np.ceil(count / size)), Stream.SIZES.of(seed, first))
        return each(partial(self._group, search, size, weighed, seed), list(enumerate(sizes, first)))

    def _group(
        self, search: SearchResult, count: int, weighed: bool, seed: int, job: tuple[int, Hyperparameters]
    ) -> Proposals:
        number, sizes = job
        subspace = InformedSubspace.at(search.task, search.mode, sizes)
        return self._proposer.propose(subspace, count, weighed, Stream.NEWTON.of(seed, number))

    def _pcn_move(self, search: SearchResult, proposals: Proposals) -> PcnMove:
        subspace = InformedSubspace.at(search.task, search.mode, search.mode.sizes)
        errors = subspace.mode.noise.whiten(proposals.errors)
        inverses = np.linalg.pinv(proposals.slopes) if proposals.slopes.size else np.eye(errors.shape[1])[None]
        stored = tensors(proposals.latent, proposals.residuals, errors, inverses)
        return PcnMove(PriorCompletion.at(search.task, search.mode), subspace.directions, *stored)


def _joined(groups: list[Proposals]) -> Proposals:
    return Proposals(*map(np.concatenate, zip(*groups, strict=True)))


def _is_hopeless(log_weights: np.ndarray) -> bool:
    """Whether many proposals are worth only a handful of samples, even once their weights are smoothed."""
    if len(log_weights) < FEWEST:
        return False
    return np.isfinite(log_weights).sum() < HANDFUL or smooth(log_weights).effective_size < HANDFUL


def _effective_size(log_weights: np.ndarray) -> float:
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / np.sum(softmax(log_weights) ** 2))


def _still_missing(importance: Importance, wanted: float) -> float:
    """How many more proposals it should take. Heavy-tailed weights ask for as many again."""
    count = len(importance.weights)
    if importance.pareto_k >= RELIABLE_K:
        return count
    return count * (wanted / (importance.effective_size + 0.5) - 1)
