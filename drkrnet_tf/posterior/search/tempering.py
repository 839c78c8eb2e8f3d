"""Langevin chains from many starts, on a likelihood that is sharpened by degrees. They find a posterior's modes.

At first the noise is widened by the whole spread of what the prior predicts, so every start can move freely. That
share then falls to nothing. All along, the error model is sampled anew where the chains are.

With a proposal, the chains start from its draws, and the spread is its own. Every move that is sampled then has a
Metropolis test.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from numpy.random import Generator

from drkrnet_tf.forward.model import Forward
from drkrnet_tf.posterior.density import tensors
from drkrnet_tf.posterior.mode import ErrorModel, Mode, sampled_error
from drkrnet_tf.posterior.noise import Noise, lower_inverse
from drkrnet_tf.posterior.recipes import ChainSettings
from drkrnet_tf.posterior.samplers.chains import adapted
from drkrnet_tf.posterior.seams import Draws, SearchResult
from drkrnet_tf.posterior.search.gauss_newton import linearised
from drkrnet_tf.posterior.search.langevin import STEP, LangevinChains, MetropolisChains
from drkrnet_tf.posterior.task import PriorProposal, Proposal, Task
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.priors.prior import Hyperparameters
from drkrnet_tf.seeds import Stream, new_seed
from drkrnet_tf.training.monitor import Monitor

ROUND = 15  # steps under one likelihood
COOLING = 0.55  # the share of the warm-up in which the widening falls to LAST_WIDENING
LAST_WIDENING = 1e-3
ERROR_MEMORY = 0.7
MAX_JUMPS = 20  # in a round
EASY_JUMPS = 1 / 3  # if this share succeeds, every step has a jump, which settles the modes' shares
BOLD_STEP = 0.6  # for a warm-up whose bias the Metropolis steps will mend
TUNING, ACCEPTANCE = 0.1, 0.7  # the share of the Metropolis steps that set their size, and the rate that they aim at
BLUR_COST = 20.0  # added to the energy of a row that is as blurred as the average draw from the prior
STRAY = 100.0  # a state whose energy is this far above the median is a chain's misstep, and is not sampled
FEW_UNKNOWNS = 4096  # with fewer than this, further chains cost little and sharpen the modes' shares


class _Likelihood(NamedTuple):
    """That of one round."""

    model: Forward
    wanted: tf.Tensor
    whitener: tf.Tensor
    blur_cost: tf.Tensor


class Tempering:
    def __init__(self, prior: JointPrior, readings: int, settings: ChainSettings) -> None:
        assert settings.steps is not None
        self._prior = prior
        self._length = settings.steps
        self._warm_up = round(settings.steps * (1 - settings.kept))
        self._count = settings.chains * int(np.clip(FEW_UNKNOWNS // prior.layout.size, 1, 4))
        self._repeats = int(np.clip(readings / self._count, 2, 16))  # draws of the error, for each chain
        self._compiled_slopes = tf.function(self._misfit_and_gradient, autograph=False)

    def run(self, task: Task, seed: int, monitor: Monitor) -> SearchResult:
        """The problem linearised at the best chain, and all the chains' draws of z."""
        rng = Stream.TEMPERING.of(seed)
        chains = LangevinChains(self._count, self._prior.dimension, rng, BOLD_STEP if task.proposal else STEP)
        proposal = task.proposal or PriorProposal(self._prior.dimension)
        spread = self._spread(task, proposal, rng)
        blur = self._prior.decode_with_blur(tf.constant(chains.z, tf.float32))[1]
        blur_cost = BLUR_COST / max(float(np.mean(blur)), 2e-3)
        if task.proposal:
            chains.z = proposal.draw(self._count, rng)
        unadjusted = self._warm_up if task.proposal else self._length
        sizes: Hyperparameters = task.first_sizes()
        noise = task.noise.at(sizes, task.data)
        error = None
        states: list[np.ndarray] = []
        energies: list[np.ndarray] = []
        with monitor.watch("tempered") as report:
            for steps in np.array_split(np.arange(unadjusted), max(8, unadjusted // ROUND)):
                cooled = steps[0] / (COOLING * self._warm_up)
                is_warming = steps[0] <= self._warm_up
                if is_warming and steps[0] > 0:
                    chains.replace_stuck()
                task = task.near(self._prior.decoded(chains.z).mean(0)).roughened()
                error = self._sample_error(task, chains.z, error, rng)
                if is_warming and sizes and cooled > 0.5:
                    mode = self._linearised(task, chains, error, sizes)
                    sizes, noise = mode.sizes, mode.noise
                used = self._capped(task, error, noise) if self._prior.has_edges and cooled > 1.2 else error
                widening = LAST_WIDENING**cooled if cooled < 1 else 0.0
                whitener = lower_inverse(noise.factor(used.covariance + widening * spread))
                likelihood = _Likelihood(task.model, *tensors(task.data - used.bias, whitener, blur_cost))
                if is_warming and cooled >= 1:
                    self._jump(chains, likelihood, proposal, Stream.JUMPS.of(seed, steps[0]))
                for step in steps:
                    misfit, gradient = self._slopes(chains.z, likelihood)
                    energies.append(misfit + np.sum(chains.z**2, 1) / 2)
                    if step >= self._warm_up:
                        states.append(chains.z.astype(np.float32))
                    chains.step(misfit, gradient)
                report(int(step), (step + 1) / self._length, {"energy": float(np.nanmean(energies[-1]))})
        assert error is not None
        trace = np.nanmean(energies, 1).tolist()
        if task.proposal:
            draws = self._adjusted(chains, likelihood, proposal, trace, rng)
        else:
            weights = _without_strays(np.stack(energies[self._warm_up :], 1))
            draws = Draws("tempered", np.stack(states, 1), trace, weights=weights)
        mode = self._linearised(task, chains, error, sizes)
        task = task.near(mode.row())
        if self._prior.has_edges:
            task = task.roughened()
        return SearchResult(task, mode, "tempered chains sample it as they go", draws)

    def _misfit_and_gradient(self, z: tf.Tensor, likelihood: _Likelihood) -> tuple[tf.Tensor, tf.Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(z)
            rows, blur = self._prior.decode_with_blur(z)
            left = tf.matmul(likelihood.wanted - likelihood.model(rows), likelihood.whitener, transpose_b=True)
            misfit = tf.reduce_sum(left**2, 1) / 2 + likelihood.blur_cost * blur
        return misfit, tape.gradient(misfit, z)

    def _slopes(self, z: np.ndarray, likelihood: _Likelihood) -> list[np.ndarray]:
        return [part.numpy().astype(float) for part in self._compiled_slopes(tf.constant(z, tf.float32), likelihood)]

    def _jump(self, chains: LangevinChains, likelihood: _Likelihood, proposal: Proposal, rng: Generator) -> None:
        """Metropolis steps to fresh draws, for as long as any succeed. They weigh the modes rightly."""
        exact = MetropolisChains(partial(self._slopes, likelihood=likelihood), chains.z, chains.root(), rng)
        for _ in range(MAX_JUMPS):
            if not exact.jump(proposal):
                break
        chains.z = exact.z

    def _adjusted(
        self, chains: LangevinChains, likelihood: _Likelihood, proposal: Proposal, trace: list[float], rng: Generator
    ) -> Draws:
        """The steps after the warm-up, under its last likelihood and metric. The first few set their size."""
        exact = MetropolisChains(partial(self._slopes, likelihood=likelihood), chains.z, chains.root(), rng)
        size, states, rates, energies = BOLD_STEP, [], [], []
        between_jumps = 1 if exact.jump(proposal) > EASY_JUMPS else ROUND
        for step in range(self._length - self._warm_up):
            if (step + 1) % between_jumps == 0:
                exact.jump(proposal)
            rate = exact.step(size)
            energies.append(float(np.nanmean(exact.energy)))
            if step < TUNING * (self._length - self._warm_up):
                size = adapted(size, rate, ACCEPTANCE, step)
            else:
                states.append(exact.z.astype(np.float32))
                rates.append(rate)
        return Draws("metropolis", np.stack(states, 1), trace + energies, acceptance_rate=float(np.mean(rates)))

    def _spread(self, task: Task, proposal: Proposal, rng: Generator) -> np.ndarray:
        rows = self._prior.decoded(proposal.draw(256, rng))
        readings = task.model.near(rows.mean(0)).roughened().run(rows)
        return self._shrunk(np.atleast_2d(np.cov(np.nan_to_num(readings[np.isfinite(readings).all(1)]).T)))

    def _sample_error(self, task: Task, z: np.ndarray, last: ErrorModel | None, rng: Generator) -> ErrorModel:
        """A running mean over the rounds, each with about one draw for each reading."""
        new = sampled_error(task, np.tile(z, (self._repeats, 1)), new_seed(rng))
        new = replace(new, covariance=self._shrunk(new.covariance))
        if last is None:
            return new
        blended = {
            name: ERROR_MEMORY * getattr(last, name) + (1 - ERROR_MEMORY) * getattr(new, name)
            for name in ("bias", "covariance", "cross")
        }
        return replace(new, **blended)

    def _linearised(self, task: Task, chains: LangevinChains, error: ErrorModel, sizes: Hyperparameters) -> Mode:
        best = chains.z[chains.energy.argmin()]
        return linearised(task.near(self._prior.decoded(best[None])[0]), error, best, sizes)

    def _shrunk(self, covariance: np.ndarray) -> np.ndarray:
        """Towards the diagonal, the more so the fewer draws the running mean holds for each reading."""
        draws = self._count * self._repeats * (1 + ERROR_MEMORY) / (1 - ERROR_MEMORY)
        share = round(len(covariance) / (len(covariance) + draws), 2)
        return (1 - share) * covariance + share * np.diag(np.diag(covariance))

    def _capped(self, task: Task, error: ErrorModel, noise: Noise) -> ErrorModel:
        """No reading's error exceeds the noise, or the typical reading's error if that is larger.

        Where a sensor may lie on either side of an edge, its error is huge. Taken as Gaussian, that would excuse the
        chains from finding the side, and so stay huge. With a discrete prior and no surrogate, such errors are all
        the bias too.
        """
        sizes = np.sqrt(np.diag(error.covariance)) / noise.sigma
        cap = max(1.0, float(np.median(sizes)))
        factors = cap / sizes.clip(cap)
        bias = 0 * error.bias if self._prior.is_discrete and task.has_one_model else error.bias
        return replace(error, bias=bias, covariance=np.outer(factors, factors) * error.covariance)


def _without_strays(energies: np.ndarray) -> np.ndarray:
    """Even weights for the states, flat. The chains take no Metropolis step, so nothing else would refuse a misstep."""
    kept = (energies < np.nanmedian(energies) + STRAY).ravel()
    return kept / kept.sum()
