"""Exact samples of all the unknowns and sizes together.

The Newton map draws cheap ones. They may stand as they are, be weighed, or start chains on the exact density.
A few unknowns may not need the map. `route.py` picks among those.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import tensorflow as tf
from scipy import stats
from scipy.special import softmax

from drkrnet_tf.forward.emulator import Emulator
from drkrnet_tf.posterior.centring import Centring
from drkrnet_tf.posterior.density import Density
from drkrnet_tf.posterior.importance import RELIABLE_K, Importance, resample, smooth
from drkrnet_tf.posterior.recipes import Recipe
from drkrnet_tf.posterior.samplers.exact import FEWEST_EFFECTIVE, Budget, Chains, Hamiltonian
from drkrnet_tf.posterior.samplers.hamiltonian import FreshSamples, Mover, chains_for
from drkrnet_tf.posterior.samplers.newton import InformedSubspace, Proposals, Proposer
from drkrnet_tf.posterior.seams import Draws, SearchResult, WholeDraws
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.priors.prior import Hyperparameters
from drkrnet_tf.seeds import Stream
from drkrnet_tf.training.batches import BATCH, each
from drkrnet_tf.training.monitor import Monitor

PILOT = 16  # proposals that are weighed, to judge a map whose others are not
FEWEST = 256  # weighed proposals; fewer would say little about Pareto k
ENOUGH, TOO_FEW = 0.8, 0.2  # effective proposals for each sample
MOST = 4  # proposals for each sample
MOST_UNSOLVED = 0.05  # the posterior may lie where they would have
DIRECT, FREEDOM = 2, 8  # draws of a Student's t for each sample, and its degrees of freedom
MINUTES = 20.0  # for the weights, and again for the chains, unless the user sets a time
STARTS = 4  # unweighed proposals for each chain, among which it finds a solved one
GROUP_VALUES = 2**21  # of a group that shares its sizes; in a large one, the few slow proposals share their batches
MAX_VALUES = 400_000_000  # of all proposals together
STORED_VALUES = 2**23  # of the points from which a SavedModel moves on


class NewtonMap:
    def __init__(self, prior: JointPrior, recipe: Recipe) -> None:
        self._prior = prior
        self._samples = recipe.samples
        self._budget = Budget(recipe.newton_steps, recipe.newton_minutes or MINUTES)
        self._proposer = Proposer(prior)
        self._mover = Mover()
        self._brief_mover = Mover(is_brief=True)

    def directly(self, search: SearchResult, seed: int) -> Draws | None:
        """Weigh draws about the mode, for a prior that leaves nothing out. It is None if they are too uneven."""
        task, mode, rng = search.task, search.mode, Stream.RESAMPLING.of(seed)
        proposal = stats.multivariate_t(mode.latent, mode.root() @ mode.root(), FREEDOM, seed=rng)
        latent = proposal.rvs(DIRECT * max(FEWEST, self._samples)).reshape(-1, self._prior.dimension)
        rows = self._prior.decoded(latent)
        misfits = mode.noise.whiten(task.data - task.exact.run(rows))
        log_joint = stats.norm.logpdf(np.hstack([latent, misfits])).sum(1) - np.log(np.diag(mode.noise.root)).sum()
        importance = smooth(log_joint - proposal.logpdf(latent))
        if importance.pareto_k >= RELIABLE_K or importance.effective_size < ENOUGH * len(latent) / DIRECT:
            return None
        picks = resample(importance.weights, self._samples, rng)
        whole = WholeDraws(np.where(self._prior.layout.mask, rows[picks], np.nan), latent[picks], {})
        return Draws("newton", latent[None].astype(np.float32), [], importance, importance.weights, whole=whole)

    def pilot(self, search: SearchResult, seed: int) -> np.ndarray:
        """The log weights of a few proposals. Their mean weight is the evidence."""
        subspace = InformedSubspace.at(search.task, search.mode, search.mode.sizes)
        proposals = self._proposer.propose(subspace, PILOT, True, Stream.PILOT.of(seed))
        return proposals.log_weights + search.sizes.log_evidence

    def unweighed(self, search: SearchResult, pilot: np.ndarray, seed: int) -> Draws | None:
        """A few spare proposals stand in for those that are not solved. It is None if more are needed."""
        proposals = _joined(list(self._round(search, self._samples / (1 - MOST_UNSOLVED), False, seed, 0)))
        if np.isinf(proposals.log_weights).mean() > MOST_UNSOLVED:
            return None
        proposals = proposals.subset(_solved_first(proposals, seed)[: self._samples])
        sizes = dict(zip(search.sizes.names, proposals.sizes.T, strict=True))
        # The usual completion would hold the sizes at their likeliest values. A simulator's result saves none.
        needs_moves = sizes and not isinstance(search.task.exact.model, Emulator)
        completion = self._moves_from(search, proposals, seed) if needs_moves else None
        proposals.rows[:, ~self._prior.layout.mask] = np.nan
        whole = WholeDraws(proposals.rows, proposals.latent, sizes, completion, pilot=pilot)
        return Draws("newton", proposals.latent[None].astype(np.float32), [], whole=whole)

    def by_weights(self, search: SearchResult, seed: int, monitor: Monitor) -> Draws | None:
        """It is None if they are too uneven.

        Every sample takes a move. To move only those that are repeated would undo some of what the weights did.
        """
        proposals, trace = self._weighed(search, seed, monitor)
        if _is_hopeless(proposals.log_weights):
            return None
        importance = smooth(proposals.log_weights)
        fewest = max(FEWEST_EFFECTIVE, TOO_FEW * self._samples)
        if importance.pareto_k >= RELIABLE_K or importance.effective_size < fewest:
            return None
        rng = Stream.RESAMPLING.of(seed)
        count = chains_for(search.task.exact.model)
        starts = proposals.subset(resample(importance.weights, count, rng))
        density, mover = self._density(search, starts), self._brief_mover
        hamiltonian = Hamiltonian(density, search.task.noise, mover, seed, replace(monitor, workers=None))
        points = partial(self._proposer.points, density, search.mode)
        tuned = hamiltonian.tuned(points(starts))
        picks = resample(importance.weights, self._samples, rng)
        parts = enumerate(np.split(picks, range(8 * count, len(picks), 8 * count)))
        moved = [hamiltonian.freshened(tuned, points(proposals.subset(part)), number) for number, part in parts]
        whole = self._whole(density, mover, tuned, np.vstack(moved))
        importance = replace(importance, log_mean=importance.log_mean + search.sizes.log_evidence)
        return Draws("newton", whole.latent[None], trace, importance, np.full(len(picks), 1 / len(picks)), whole=whole)

    def by_chains(self, search: SearchResult, seed: int, monitor: Monitor) -> Draws:
        count = chains_for(search.task.exact.model)
        proposals = _joined(list(self._round(search, STARTS * count, False, seed, 0)))
        starts = proposals.subset(_solved_first(proposals, seed)[:count])
        density, mover = self._density(search, starts), self._mover
        hamiltonian = Hamiltonian(density, search.task.noise, mover, seed, monitor)
        points = self._proposer.points(density, search.mode, starts)
        chains, convergence = hamiltonian.run(points, self._samples, self._budget)
        states = chains.states()
        whole = self._whole(density, mover, chains, states.reshape(-1, states.shape[-1])[-self._samples :])
        whole = whole._replace(convergence=convergence)
        latent = states[..., : self._prior.dimension].swapaxes(0, 1).copy()
        acceptance = float(chains.acceptances[-len(chains.watched[0]) :].mean())
        return Draws("newton", latent, chains.energies.tolist(), acceptance_rate=acceptance, whole=whole)

    def _density(self, search: SearchResult, starts: Proposals) -> Density:
        centring = Centring.of(self._prior, search.mode, starts.latent, starts.rows) if self._prior.sizes else None
        return Density.of(search.task, search.mode, centring)

    def _moves_from(self, search: SearchResult, proposals: Proposals, seed: int) -> FreshSamples:
        density = Density.of(search.task, search.mode)
        stored = np.arange(max(BATCH, min(self._samples, STORED_VALUES // sum(density.lengths)))) % self._samples
        points = self._proposer.points(density, search.mode, proposals.subset(stored))
        tuned = Hamiltonian(density, search.task.noise, self._brief_mover, seed, Monitor()).tuned(points[:BATCH])
        return _fresh_samples(density, tuned, points)

    def _whole(self, density: Density, mover: Mover, chains: Chains, points: np.ndarray) -> WholeDraws:
        rows = mover.rows(density, points)
        rows[:, ~self._prior.layout.mask] = np.nan
        completion = _fresh_samples(density, chains, points)
        return WholeDraws(rows, points[:, : self._prior.dimension].copy(), density.sizes_of(points), completion)

    def _weighed(self, search: SearchResult, seed: int, monitor: Monitor) -> tuple[Proposals, list[float]]:
        """Draw in rounds, until the weights are worth enough samples, prove hopeless, or the budget is spent."""
        deadline = time.monotonic() + 60 * self._budget.minutes
        wanted = max(FEWEST, ENOUGH * self._samples)
        most = max(wanted, min(MOST * max(FEWEST, self._samples), MAX_VALUES // self._prior.layout.size))
        groups: list[Proposals] = []
        trace: list[float] = []
        with monitor.watch("newton") as report:
            missing = 2.0 * BATCH
            while missing > 0:
                for group in self._round(search, missing, True, seed, len(groups)):
                    groups.append(group)
                    log_weights = np.concatenate([one.log_weights for one in groups])
                    trace.append(_effective_size(log_weights))
                    report(
                        len(log_weights),
                        max(trace[-1] / wanted, len(log_weights) / most),
                        {"effective_size": trace[-1]},
                    )
                if _is_hopeless(log_weights) or time.monotonic() > deadline:
                    break
                count = len(log_weights)
                missing = min(_still_missing(smooth(log_weights), wanted), most - count, 4 * count)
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


def pilot_shift(log_weights: np.ndarray, readings: int) -> float:
    """Weights move the samples by at most their logarithm's spread, which the readings' directions share among them."""
    if not np.isfinite(log_weights).all():
        return np.inf
    return float(log_weights.std(ddof=1) / np.sqrt(readings))


def _fresh_samples(density: Density, chains: Chains, points: np.ndarray) -> FreshSamples:
    stored = tf.constant(points[-max(BATCH, STORED_VALUES // points.shape[1]) :])
    return FreshSamples(density, chains.metric, tf.constant(chains.step_size, tf.float32), stored)


def _joined(groups: list[Proposals]) -> Proposals:
    return Proposals(*map(np.concatenate, zip(*groups, strict=True)))


def _solved_first(proposals: Proposals, seed: int) -> np.ndarray:
    """A random order of unweighed proposals, but for that."""
    shuffled = Stream.RESAMPLING.of(seed).permutation(len(proposals.seeds))
    return shuffled[np.argsort(-proposals.log_weights[shuffled], kind="stable")]


def _is_hopeless(log_weights: np.ndarray) -> bool:
    """Whether too many are unsolved, or the most proposals that may be drawn would be worth too few samples."""
    if np.isfinite(log_weights).mean() < 1 - MOST_UNSOLVED:
        return True
    return smooth(log_weights).effective_size < TOO_FEW / MOST * len(log_weights)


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
