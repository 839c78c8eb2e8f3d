"""Preconditioned Crank-Nicolson MCMC."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from drkrnet_tf.flows.krnet import log_normal
from drkrnet_tf.inference.draws import Draws, from_chains
from drkrnet_tf.inference.target import Target
from drkrnet_tf.training.monitor import Monitor

ACCEPTANCE = 0.3
LOOKAHEAD = 2  # also because oneDNN can be a hundred times slower for a batch of one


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
    """Proposes sqrt(1 - b^2) w + b xi, which leaves N(0, I) unchanged.

    A lone chain evaluates its next few proposals as one batch, and drops those after the first that it accepts.
    """

    def __init__(self, target: Target, settings: ChainSettings) -> None:
        self._target, self._settings = target, settings
        self._propose = tf.function(self._proposals, autograph=False)

    def _proposals(self, w: tf.Tensor, size: tf.Tensor, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """(ahead, chains, dimension), and at each the target's log-density less that of N(0, I)."""
        shape = (LOOKAHEAD if self._settings.chains == 1 else 1, *w.shape)
        proposals = tf.sqrt(1 - size**2) * w + size * tf.random.stateless_normal(shape, seed)
        log_prob = tf.reshape(self._target.log_prob(tf.reshape(proposals, [-1, shape[2]])), shape[:2])
        return proposals, log_prob - log_normal(proposals)

    def run(self, seed: int, monitor: Monitor) -> Draws:
        settings, rng = self._settings, np.random.default_rng([seed, 5])
        w = rng.standard_normal((settings.chains, self._target.dimension), np.float32)
        excess, size, states, rates, trace = np.full(settings.chains, -np.inf), 0.5, [], [], []
        waiting: list[tuple[np.ndarray, np.ndarray]] = []
        with monitor.watch("pcn") as report:
            for step in range(settings.steps):
                if not waiting:
                    batch = self._propose(tf.constant(w), tf.constant(size), tf.constant([seed, step], tf.int64))
                    waiting = list(zip(*(part.numpy() for part in batch), strict=True))
                proposal, proposed = waiting.pop(0)
                accepted = proposed > excess - rng.exponential(size=len(w))
                if accepted.any():
                    w, excess, waiting = (
                        np.where(accepted[:, None], proposal, w),
                        np.where(accepted, proposed, excess),
                        [],
                    )
                trace.append(float(np.mean(np.sum(w**2 + np.log(2 * np.pi), 1) / 2 - excess)))
                if step < settings.warm_up:
                    size = min(1.0, size * float(np.exp((accepted.mean() - ACCEPTANCE) / np.sqrt(step + 1))))
                else:
                    states.append(w)
                    rates.append(accepted.mean())
                if step % 20 == 0:
                    report(step, step / settings.steps, {"energy": trace[-1], "step_size": size})
        return from_chains(np.array(states), trace, float(np.mean(rates)))
