"""Markov chains: the loop that runs them, preconditioned Crank-Nicolson, and TFP's NUTS and HMC."""

from __future__ import annotations  # which spares loading the parts of TFP that only they name

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from drkrnet_tf.krnet.flow import log_normal
from drkrnet_tf.posterior.density import Target
from drkrnet_tf.posterior.recipes import MIN_STEPS, ChainSettings, Recipe
from drkrnet_tf.posterior.samplers.variational import FlowSource, Variational
from drkrnet_tf.posterior.seams import Draws, SearchResult
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.seeds import Stream
from drkrnet_tf.training.batches import seeded_batches
from drkrnet_tf.training.checkpoint import share_spent
from drkrnet_tf.training.monitor import Monitor

MIN_STATES, MAX_STATES = 8, 4000  # of each chain; a longer one is thinned

PCN_ACCEPTANCE = 0.3
LOOKAHEAD = 2  # also because oneDNN can be a hundred times slower for a batch of one

MAX_TREE_DEPTH = 6
UNTIL_TOLD = 2**30  # steps of adaptation, since a budget in minutes hides their number

LEAPFROGS = 12

HMC_ACCEPTANCE = 0.7

SHORTEST_LEAP = 0.2  # each move scales its steps at random from this up to 1, so no chain sticks in a narrow place

FLOW_SHARE = 0.25  # of a budget in minutes, at most


class Move(NamedTuple):
    """The chains' states z after a step, and their mean acceptance and negative log posterior."""

    states: np.ndarray
    acceptance: float
    energy: float
    step_size: float


def run_chains(name: str, move: Callable[[int, bool], Move], settings: ChainSettings, monitor: Monitor) -> Draws:
    """`move(step, warming)` takes one step, and adapts its size only while `warming`."""
    states, rates, trace = list[np.ndarray](), list[float](), list[float]()
    started, done, stride, reported = monotonic(), 0.0, 1, -1.0
    with monitor.watch(name) as report:
        while done < 1 or len(states) < MIN_STATES:
            warming = done < 1 - settings.kept
            moved = move(len(trace), warming)
            trace.append(moved.energy)
            if not warming:
                if len(rates) % stride == 0:
                    states.append(moved.states)
                rates.append(moved.acceptance)
            if len(states) > MAX_STATES:
                states, stride = states[::2], 2 * stride
            spent = share_spent(len(trace), settings.steps, monotonic() - started, settings.minutes)
            done = min(spent, len(trace) / MIN_STEPS)
            if done - reported >= 0.002:
                reported = done
                report(len(trace), done, {"energy": moved.energy, "step_size": moved.step_size})
    return Draws(name, np.stack(states, 1), trace, acceptance_rate=float(np.mean(rates)))


def adapted(size: float, acceptance: float, wanted: float, step: int) -> float:
    """The next step size of a warm-up, by Robbins and Monro's rule."""
    return size * float(np.exp((acceptance - wanted) / np.sqrt(step + 1)))


class Pcn:
    """Proposes sqrt(1 - b^2) w + b xi, which leaves N(0, I) unchanged.

    A lone chain evaluates its next few proposals as one batch, and drops those after the first that it accepts.
    """

    def __init__(self, prior: JointPrior, recipe: Recipe) -> None:
        self.recipe = recipe
        self._compiled_proposals = tf.function(_pcn_proposals, autograph=False)

    def run(self, search: SearchResult, seed: int, monitor: Monitor) -> Draws:
        settings, rng = self.recipe.pcn, Stream.PCN.of(seed)
        target = Target.of(search.task, search.mode, self.recipe.gaussian_start)
        centre, root = target.centre.numpy(), target.root.numpy()
        w = rng.standard_normal((settings.chains, target.prior.dimension), np.float32)
        excess = np.full(len(w), -np.inf)
        size = 0.5
        waiting: list[tuple[np.ndarray, np.ndarray]] = []

        def move(step: int, warming: bool) -> Move:
            nonlocal w, excess, size
            if not waiting:
                step_seed = tf.constant([seed, step], tf.int64)
                batch = self._compiled_proposals(target, tf.constant(w), tf.constant(size), step_seed)
                waiting.extend(zip(*(part.numpy() for part in batch), strict=True))
            proposal, proposed = waiting.pop(0)
            accepted = proposed > excess - rng.exponential(size=len(w))
            if accepted.any():
                w = np.where(accepted[:, None], proposal, w)
                excess = np.where(accepted, proposed, excess)
                waiting.clear()
            size = min(1.0, adapted(size, accepted.mean(), PCN_ACCEPTANCE, step)) if warming else size
            energy = float(np.mean(np.sum(w**2 + np.log(2 * np.pi), 1) / 2 - excess))
            return Move(centre + w @ root, accepted.mean(), energy, size)

        return run_chains("pcn", move, settings, monitor)


def _pcn_proposals(target: Target, w: tf.Tensor, size: tf.Tensor, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """(ahead, chains, dimension), and at each the target's log-density less that of N(0, I)."""
    shape = (LOOKAHEAD if w.shape[0] == 1 else 1, *w.shape)
    proposals = tf.sqrt(1 - size**2) * w + size * tf.random.stateless_normal(shape, seed)
    log_prob = tf.reshape(target.log_prob(tf.reshape(proposals, [-1, shape[2]])), shape[:2])
    return proposals, log_prob - log_normal(proposals)


def _nuts_kernel(target: Target) -> tfp.mcmc.TransitionKernel:
    sampler = tfp.mcmc.NoUTurnSampler(target.log_prob, step_size=0.2, max_tree_depth=MAX_TREE_DEPTH)
    return tfp.mcmc.DualAveragingStepSizeAdaptation(sampler, UNTIL_TOLD, target_accept_prob=0.7)


class Nuts:
    def __init__(self, prior: JointPrior, recipe: Recipe) -> None:
        self.recipe = recipe
        self._start = tf.function(lambda target, w: _nuts_kernel(target).bootstrap_results(w), autograph=False)
        self._step = tf.function(lambda target, *state: _nuts_kernel(target).one_step(*state), autograph=False)

    def run(self, search: SearchResult, seed: int, monitor: Monitor) -> Draws:
        settings, rng = self.recipe.nuts, Stream.NUTS.of(seed)
        target = Target.of(search.task, search.mode, self.recipe.gaussian_start)
        w = tf.constant(rng.standard_normal((settings.chains, target.prior.dimension), np.float32))
        results = self._start(target, w)

        def move(step: int, warming: bool) -> Move:
            nonlocal w, results
            if not warming:  # the step that ends the adaptation settles on the average of its sizes
                results = results._replace(num_adaptation_steps=tf.minimum(results.num_adaptation_steps, step + 1))
            w, results = self._step(target, w, results, tf.constant(rng.integers(2**31, size=2), tf.int32))
            last = results.inner_results
            acceptance = float(np.exp(np.minimum(last.log_accept_ratio, 0)).mean())
            energy = -float(np.mean(last.target_log_prob))
            return Move(target.latent(w).numpy(), acceptance, energy, float(last.step_size))

        return run_chains("nuts", move, settings, monitor)


class Hmc:
    """Hamiltonian Monte Carlo through a fitted KRnet (Hoffman and others' NeuTra, 2019).

    The chains move in the flow's standard normal variable u, where the posterior is nearly round. Their Metropolis
    step makes up for whatever the flow gets wrong.
    """

    def __init__(self, prior: JointPrior, recipe: Recipe) -> None:
        self._recipe = recipe
        flow_minutes = recipe.hmc.minutes and FLOW_SHARE * recipe.hmc.minutes
        self._guide = Variational(prior, replace(recipe, krnet=replace(recipe.krnet, minutes=flow_minutes)))
        self._compiled_trajectory = tf.function(_trajectory, autograph=False)

    def run(self, search: SearchResult, seed: int, monitor: Monitor) -> Draws:
        started = time.monotonic()
        settings, rng = self._recipe.hmc, Stream.HMC.of(seed)
        target = Target.of(search.task, search.mode, self._recipe.gaussian_start)
        trajectory = partial(self._compiled_trajectory, target, self._guide.fit(target, seed, monitor))
        if settings.minutes:
            settings = replace(settings, minutes=max(1e-9, settings.minutes - (time.monotonic() - started) / 60))
        u = rng.standard_normal((settings.chains, target.prior.dimension))
        size = 0.3

        def move(step: int, warming: bool) -> Move:
            nonlocal u, size
            sizes = size * rng.uniform(SHORTEST_LEAP, 1, len(u))
            rows = seeded_batches(trajectory, np.column_stack([u, sizes]), int(rng.integers(2**62)))
            u, z = np.hsplit(rows[:, :-2], 2)
            log_prob, log_ratio = rows[:, -2:].T
            acceptance = float(np.nan_to_num(np.exp(np.minimum(log_ratio, 0))).mean())
            size = adapted(size, acceptance, HMC_ACCEPTANCE, step) if warming else size
            return Move(z, acceptance, -float(log_prob.mean()), size)

        return run_chains("hmc", move, settings, monitor)


def _trajectory(target: Target, flow: FlowSource, rows: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """From rows of u and a step size, to rows of the next u, its z and log-density, and the log acceptance."""

    def log_prob(u: tf.Tensor) -> tf.Tensor:
        w, log_det = flow.pull(u)
        return target.log_prob(w) + log_det

    kernel = tfp.mcmc.HamiltonianMonteCarlo(log_prob, rows[:, -1:], LEAPFROGS)
    start = rows[:, :-1]
    u, results = kernel.one_step(start, kernel.bootstrap_results(start), seed=tf.cast(seed % 2**31, tf.int32))
    w, log_det = flow.pull(u)
    figures = results.accepted_results.target_log_prob - log_det, results.log_accept_ratio
    return tf.concat([u, target.latent(w), tf.stack(figures, 1)], 1)
