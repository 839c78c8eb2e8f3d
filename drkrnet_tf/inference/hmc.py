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

    def _trajectory(self, u: tf.Tensor, sizes: tf.Tensor, seed: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """The next u, its w, the log-density of that, and the log of the acceptance ratio."""
        kernel = tfp.mcmc.HamiltonianMonteCarlo(self._log_prob, sizes, LEAPFROGS)
        u, results = kernel.one_step(u, kernel.bootstrap_results(u), seed=seed)
        w, log_det = self._guide.flow.pull(u)
        return u, w, results.accepted_results.target_log_prob - log_det, results.log_accept_ratio

    def run(self, seed: int, monitor: Monitor) -> Draws:
        settings, rng, started = self.settings, np.random.default_rng([seed, 15]), time.monotonic()
        self._guide.fit(seed, monitor)
        if settings.minutes:
            settings = replace(settings, minutes=max(1e-9, settings.minutes - (time.monotonic() - started) / 60))
        u, size = tf.constant(rng.standard_normal((settings.chains, self._target.dimension), np.float32)), 0.3

        def move(step: int, warming: bool) -> Move:
            nonlocal u, size
            sizes = tf.constant(size * rng.uniform(SHORTEST, 1, (settings.chains, 1)), tf.float32)
            u, w, log_prob, log_ratio = self._step(u, sizes, tf.constant(rng.integers(2**31, size=2), tf.int32))
            acceptance = float(np.nan_to_num(np.exp(np.minimum(log_ratio, 0))).mean())
            size = adapted(size, acceptance, ACCEPTANCE, step) if warming else size
            return Move(w.numpy(), acceptance, -float(np.mean(log_prob)), size)

        return run_chains("hmc", move, settings, monitor)
