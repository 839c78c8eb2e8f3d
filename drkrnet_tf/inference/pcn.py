"""Preconditioned Crank-Nicolson MCMC."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from drkrnet_tf.flows.krnet import log_normal
from drkrnet_tf.inference.draws import Draws, from_chains
from drkrnet_tf.inference.target import Target
from drkrnet_tf.training.monitor import Monitor

ACCEPTANCE = 0.3


@dataclass(frozen=True)
class ChainSettings:
    """Each chain takes `steps`, of which the last share `kept` count. The step size adapts during the others."""

    chains: int
    steps: int
    kept: float

    @property
    def warm_up(self) -> int:
        return round(self.steps * (1 - self.kept))


class Pcn:
    """Proposes sqrt(1 - b^2) w + b xi, which leaves N(0, I) unchanged."""

    def __init__(self, target: Target, settings: ChainSettings) -> None:
        self._target, self._settings = target, settings
        self._step = tf.function(self._advance, autograph=False)

    def _advance(self, w: tf.Tensor, excess: tf.Tensor, size: tf.Tensor, seed: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """`excess` is the target's log-density less that of N(0, I)."""
        seeds = tf.random.split(seed, 2)
        proposal = tf.sqrt(1 - size**2) * w + size * tf.random.stateless_normal(w.shape, seeds[0])
        proposed = self._target.log_prob(proposal) - log_normal(proposal)
        accepted = tf.math.log(tf.random.stateless_uniform(excess.shape, seeds[1])) < proposed - excess
        w, excess = tf.where(accepted[:, None], proposal, w), tf.where(accepted, proposed, excess)
        return w, excess, tf.reduce_mean(tf.cast(accepted, tf.float32)), -tf.reduce_mean(excess + log_normal(w))

    def run(self, seed: int, monitor: Monitor) -> Draws:
        settings, rng = self._settings, np.random.default_rng([seed, 5])
        w = tf.constant(rng.standard_normal((settings.chains, self._target.dimension), np.float32))
        excess, size, states, rates, trace = tf.fill([settings.chains], -np.inf), 0.5, [], [], []
        with monitor.watch("pcn") as report:
            for step in range(settings.steps):
                w, excess, rate, energy = self._step(w, excess, tf.constant(size), tf.constant([seed, step], tf.int64))
                trace.append(float(energy))
                if step < settings.warm_up:
                    size = min(1.0, size * float(np.exp((float(rate) - ACCEPTANCE) / np.sqrt(step + 1))))
                else:
                    states.append(w.numpy())
                    rates.append(float(rate))
                if step % 20 == 0:
                    report(step, step / settings.steps, {"energy": trace[-1], "step_size": size})
        return from_chains(np.array(states), trace, float(np.mean(rates)))
