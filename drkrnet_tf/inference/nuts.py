"""The No-U-Turn sampler of TensorFlow Probability."""

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from drkrnet_tf.inference.chains import ChainSettings, Move, run_chains
from drkrnet_tf.inference.draws import Draws
from drkrnet_tf.inference.target import Target
from drkrnet_tf.training.monitor import Monitor

MAX_TREE_DEPTH = 6
UNTIL_TOLD = 2**30  # steps of adaptation, since a budget in minutes hides their number


class Nuts:
    def __init__(self, target: Target, settings: ChainSettings) -> None:
        self._target, self.settings = target, settings
        sampler = tfp.mcmc.NoUTurnSampler(target.log_prob, step_size=0.2, max_tree_depth=MAX_TREE_DEPTH)
        kernel = tfp.mcmc.DualAveragingStepSizeAdaptation(sampler, UNTIL_TOLD, target_accept_prob=0.7)
        self._start = tf.function(kernel.bootstrap_results, autograph=False)
        self._step = tf.function(kernel.one_step, autograph=False)

    def run(self, seed: int, monitor: Monitor) -> Draws:
        rng = np.random.default_rng([seed, 6])
        w = tf.constant(rng.standard_normal((self.settings.chains, self._target.dimension), np.float32))
        results = self._start(w)

        def move(step: int, warming: bool) -> Move:
            nonlocal w, results
            if not warming:  # the step that ends the adaptation settles on the average of its sizes
                results = results._replace(num_adaptation_steps=tf.minimum(results.num_adaptation_steps, step + 1))
            w, results = self._step(w, results, tf.constant(rng.integers(2**31, size=2), tf.int32))
            last = results.inner_results
            acceptance = float(np.exp(np.minimum(last.log_accept_ratio, 0)).mean())
            return Move(w.numpy(), acceptance, -float(np.mean(last.target_log_prob)), float(last.step_size))

        return run_chains("nuts", move, self.settings, monitor)
