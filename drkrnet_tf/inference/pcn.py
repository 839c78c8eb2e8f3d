"""Preconditioned Crank-Nicolson MCMC."""

import numpy as np
import tensorflow as tf

from drkrnet_tf.flows.krnet import log_normal
from drkrnet_tf.inference.chains import ChainSettings, Move, adapted, run_chains
from drkrnet_tf.inference.draws import Draws
from drkrnet_tf.inference.target import Target
from drkrnet_tf.training.monitor import Monitor

ACCEPTANCE = 0.3
LOOKAHEAD = 2  # also because oneDNN can be a hundred times slower for a batch of one


class Pcn:
    """Proposes sqrt(1 - b^2) w + b xi, which leaves N(0, I) unchanged.

    A lone chain evaluates its next few proposals as one batch, and drops those after the first that it accepts.
    """

    def __init__(self, target: Target, settings: ChainSettings) -> None:
        self._target, self.settings = target, settings
        self._propose = tf.function(self._proposals, autograph=False)

    def _proposals(self, w: tf.Tensor, size: tf.Tensor, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """(ahead, chains, dimension), and at each the target's log-density less that of N(0, I)."""
        shape = (LOOKAHEAD if self.settings.chains == 1 else 1, *w.shape)
        proposals = tf.sqrt(1 - size**2) * w + size * tf.random.stateless_normal(shape, seed)
        log_prob = tf.reshape(self._target.log_prob(tf.reshape(proposals, [-1, shape[2]])), shape[:2])
        return proposals, log_prob - log_normal(proposals)

    def run(self, seed: int, monitor: Monitor) -> Draws:
        rng = np.random.default_rng([seed, 5])
        w = rng.standard_normal((self.settings.chains, self._target.dimension), np.float32)
        excess, size, waiting = np.full(len(w), -np.inf), 0.5, list[tuple[np.ndarray, np.ndarray]]()

        def move(step: int, warming: bool) -> Move:
            nonlocal w, excess, size
            if not waiting:
                batch = self._propose(tf.constant(w), tf.constant(size), tf.constant([seed, step], tf.int64))
                waiting.extend(zip(*(part.numpy() for part in batch), strict=True))
            proposal, proposed = waiting.pop(0)
            accepted = proposed > excess - rng.exponential(size=len(w))
            if accepted.any():
                w, excess = np.where(accepted[:, None], proposal, w), np.where(accepted, proposed, excess)
                waiting.clear()
            size = min(1.0, adapted(size, accepted.mean(), ACCEPTANCE, step)) if warming else size
            return Move(w, accepted.mean(), float(np.mean(np.sum(w**2 + np.log(2 * np.pi), 1) / 2 - excess)), size)

        return run_chains("pcn", move, self.settings, monitor)
