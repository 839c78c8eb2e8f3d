"""Distributions in eight dimensions with normalised densities. Each is drawn anew, or shuffled, by a seed.

Shuffling the coordinates keeps the order in which a flow splits them from favouring it.
"""

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from drkrnet_tf.krnet.fitting import LogDensity
from drkrnet_tf.krnet.flow import log_normal

DIMENSION = 8
COMPONENTS = 6
BANANA_WIDTH = 0.3


def mixture(seed: int) -> tfp.distributions.Distribution:
    """Gaussians with random centres and covariances."""
    rng = np.random.default_rng([seed, 0])
    centres = 0.9 * rng.standard_normal((COMPONENTS, DIMENSION), np.float32)
    factors = 0.11 * rng.standard_normal((COMPONENTS, DIMENSION, 2 * DIMENSION), np.float32)
    parts = tfp.distributions.MultivariateNormalTriL(centres, np.linalg.cholesky(factors @ factors.swapaxes(1, 2)))
    return tfp.distributions.MixtureSameFamily(tfp.distributions.Categorical(tf.zeros(COMPONENTS)), parts)


def curved(seed: int) -> LogDensity:
    """Four bananas: a ~ N(0, 1) and b ~ N(a^2 - 1, 0.3^2). It is the posterior after a reading of b - a^2."""

    def log_density(x: tf.Tensor) -> tf.Tensor:
        a, b = tf.split(_shuffled(x, seed), 2, 1)
        return log_normal(a) + log_normal((b - a**2 + 1) / BANANA_WIDTH) - DIMENSION / 2 * float(np.log(BANANA_WIDTH))

    return log_density


def funnel(seed: int) -> LogDensity:
    """Neal's: v ~ N(0, 1), and the others N(0, exp(3 v))."""

    def log_density(x: tf.Tensor) -> tf.Tensor:
        v, rest = tf.split(_shuffled(x, seed), [1, DIMENSION - 1], 1)
        return log_normal(v) + log_normal(rest * tf.exp(-1.5 * v)) - 1.5 * (DIMENSION - 1) * v[:, 0]

    return log_density


def _shuffled(x: tf.Tensor, seed: int) -> tf.Tensor:
    return tf.gather(x, np.random.default_rng([seed, 1]).permutation(DIMENSION), axis=1)
