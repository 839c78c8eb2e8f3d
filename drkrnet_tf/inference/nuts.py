"""The No-U-Turn sampler of TensorFlow Probability."""

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from drkrnet_tf.inference.draws import Draws, from_chains
from drkrnet_tf.inference.pcn import ChainSettings
from drkrnet_tf.inference.target import Target
from drkrnet_tf.training.monitor import Monitor

MAX_TREE_DEPTH = 6


class Nuts:
    def __init__(self, target: Target, settings: ChainSettings) -> None:
        self._target, self._settings = target, settings
        sampler = tfp.mcmc.NoUTurnSampler(target.log_prob, step_size=0.2, max_tree_depth=MAX_TREE_DEPTH)
        kernel = tfp.mcmc.DualAveragingStepSizeAdaptation(sampler, settings.warm_up, target_accept_prob=0.7)
        self._start = tf.function(kernel.bootstrap_results, autograph=False)
        self._step = tf.function(kernel.one_step, autograph=False)

    def run(self, seed: int, monitor: Monitor) -> Draws:
        settings, rng = self._settings, np.random.default_rng([seed, 6])
        w = tf.constant(rng.standard_normal((settings.chains, self._target.dimension), np.float32))
        results, states, rates, trace = self._start(w), [], [], []
        with monitor.watch("nuts") as report:
            for step in range(settings.steps):
                w, results = self._step(w, results, tf.constant(rng.integers(2**31, size=2), tf.int32))
                last = results.inner_results
                trace.append(-float(np.mean(last.target_log_prob)))
                if step >= settings.warm_up:
                    states.append(w.numpy())
                    rates.append(np.exp(np.minimum(last.log_accept_ratio, 0)).mean())
                report(step, step / settings.steps, {"energy": trace[-1], "step_size": float(last.step_size)})
        return from_chains(np.array(states), trace, float(np.mean(rates)))
