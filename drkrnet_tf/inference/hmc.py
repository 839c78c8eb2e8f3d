"""Hamiltonian Monte Carlo through a fitted KRnet, for posteriors that are far from Gaussian.

The chains move in the flow's standard normal variable u, where the posterior is nearly round (Hoffman and others'
NeuTra, 2019). Their Metropolis step makes up for whatever the flow gets wrong.
"""

import time
from dataclasses import replace

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from drkrnet_tf.inference.chains import ChainSettings, Move, adapted, run_chains
from drkrnet_tf.inference.draws import Draws
from drkrnet_tf.inference.target import Target
from drkrnet_tf.inference.variational import FlowSettings, Variational
from drkrnet_tf.training.batches import seeded_batches
from drkrnet_tf.training.monitor import Monitor

LEAPFROGS = 12
ACCEPTANCE = 0.7
SHORTEST = 0.2  # each move scales its steps at random from this up to 1, so no chain sticks in a narrow place
FLOW_SHARE = 0.25  # of a budget in minutes, at most


class Hmc:
    def __init__(self, target: Target, settings: ChainSettings, flow: FlowSettings) -> None:
        self._target, self.settings = target, settings
        self._guide = Variational(target, replace(flow, minutes=settings.minutes and FLOW_SHARE * settings.minutes))
        self._step = tf.function(self._trajectory, autograph=False)

    def _log_prob(self, u: tf.Tensor) -> tf.Tensor:
        w, log_det = self._guide.flow.pull(u)
        return self._target.log_prob(w) + log_det

    def _trajectory(self, rows: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """From rows of u and a step size, to rows of the next u, its w and log-density, and the log acceptance."""
        kernel, u = tfp.mcmc.HamiltonianMonteCarlo(self._log_prob, rows[:, -1:], LEAPFROGS), rows[:, :-1]
        u, results = kernel.one_step(u, kernel.bootstrap_results(u), seed=tf.cast(seed % 2**31, tf.int32))
        w, log_det = self._guide.flow.pull(u)
        figures = results.accepted_results.target_log_prob - log_det, results.log_accept_ratio
        return tf.concat([u, w, tf.stack(figures, 1)], 1)

    def run(self, seed: int, monitor: Monitor) -> Draws:
        settings, rng, started = self.settings, np.random.default_rng([seed, 15]), time.monotonic()
        self._guide.fit(seed, monitor)
        if settings.minutes:
            settings = replace(settings, minutes=max(1e-9, settings.minutes - (time.monotonic() - started) / 60))
        u, size = rng.standard_normal((settings.chains, self._target.dimension)), 0.3

        def move(step: int, warming: bool) -> Move:
            nonlocal u, size
            sizes = size * rng.uniform(SHORTEST, 1, len(u))
            rows = seeded_batches(self._step, np.column_stack([u, sizes]), int(rng.integers(2**62)))
            (u, w), (log_prob, log_ratio) = np.hsplit(rows[:, :-2], 2), rows[:, -2:].T
            acceptance = float(np.nan_to_num(np.exp(np.minimum(log_ratio, 0))).mean())
            size = adapted(size, acceptance, ACCEPTANCE, step) if warming else size
            return Move(w, acceptance, -float(log_prob.mean()), size)

        return run_chains("hmc", move, settings, monitor)
