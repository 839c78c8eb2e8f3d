"""The No-U-Turn sampler of TensorFlow Probability."""

from __future__ import annotations  # which spares loading the parts of TFP that only they name

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from drkrnet_tf.inference.draws import Draws
from drkrnet_tf.inference.recipes import Recipe
from drkrnet_tf.inference.samplers.chains import Move, run_chains
from drkrnet_tf.inference.search.search import Found
from drkrnet_tf.inference.streams import Stream
from drkrnet_tf.inference.target import Target
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.training.monitor import Monitor

MAX_TREE_DEPTH = 6
UNTIL_TOLD = 2**30  # steps of adaptation, since a budget in minutes hides their number


def _kernel(target: Target) -> tfp.mcmc.TransitionKernel:
    sampler = tfp.mcmc.NoUTurnSampler(target.log_prob, step_size=0.2, max_tree_depth=MAX_TREE_DEPTH)
    return tfp.mcmc.DualAveragingStepSizeAdaptation(sampler, UNTIL_TOLD, target_accept_prob=0.7)


class Nuts:
    def __init__(self, prior: JointPrior, recipe: Recipe) -> None:
        self.recipe = recipe
        self._start = tf.function(lambda target, w: _kernel(target).bootstrap_results(w), autograph=False)
        self._step = tf.function(lambda target, *state: _kernel(target).one_step(*state), autograph=False)

    def run(self, found: Found, seed: int, monitor: Monitor) -> Draws:
        settings, rng = self.recipe.nuts, Stream.NUTS.of(seed)
        target = Target.of(found.task, found.mode, self.recipe.gaussian_start)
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
