"""Fitting a KRnet to samples, or to a density that is known up to a constant."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from drkrnet_tf.errors import InputError
from drkrnet_tf.flows.krnet import KRnet, log_normal
from drkrnet_tf.training.loop import Trainer
from drkrnet_tf.training.schedule import Schedule

LogDensity = Callable[[tf.Tensor], tf.Tensor]


def reverse_kl(flow: KRnet, log_density: LogDensity, noise: tf.Tensor, path_only: bool = True) -> dict[str, tf.Tensor]:
    """The mean of log q(x) - log p(x) at x = f^-1(noise), and its spread.

    `path_only` drops the score term, whose mean is zero, from the gradient. What is left vanishes at every draw
    once q equals p.
    """
    x, log_det = flow.pull(noise)
    if path_only:
        z, back = flow.push(x, tf.stop_gradient(flow.weights))
        log_q = log_normal(z) + back
    else:
        log_q = log_normal(noise) - log_det
    excess = log_q - log_density(x)
    return {"loss": tf.reduce_mean(excess), "spread": tf.math.reduce_std(excess)}


def forward_kl(flow: KRnet, samples: tf.Tensor) -> dict[str, tf.Tensor]:
    """The mean of -log q(x)."""
    z, log_det = flow.push(samples)
    return {"loss": -tf.reduce_mean(log_normal(z) + log_det)}


def fresh_noise(batch_size: int, dimension: int, seed: int) -> Callable[[int], np.ndarray]:
    return lambda step: np.random.default_rng([seed, step]).standard_normal((batch_size, dimension), np.float32)


def fit_to_density(
    flow: KRnet,
    log_density: LogDensity,
    *,
    steps: int = 1000,
    batch_size: int = 128,
    learning_rate: float = 5e-3,
    seed: int = 0,
) -> list[float]:
    """Variational inference. `log_density` maps (batch, d) to (batch,) in TensorFlow. Returns the loss by step."""
    trainer = Trainer("krnet", lambda noise, _: reverse_kl(flow, log_density, noise), [flow.weights])
    schedule = Schedule(batch_size, learning_rate, steps, clip=10.0)
    return trainer.run(fresh_noise(batch_size, flow.dimension, seed), schedule).figures["loss"]


def fit_to_samples(
    flow: KRnet,
    samples: np.ndarray,
    *,
    steps: int = 1000,
    batch_size: int = 128,
    learning_rate: float = 5e-3,
    seed: int = 0,
) -> list[float]:
    """Maximum likelihood, for `samples` shaped (count, d) and of about unit scale. Returns the loss by step."""
    samples = np.asarray(samples, np.float32)
    if samples.ndim != 2 or samples.shape[1] != flow.dimension or not samples.size or not np.isfinite(samples).all():
        raise InputError(f"The samples must be finite and shaped (count, {flow.dimension}); these are {samples.shape}.")

    rng, schedule = np.random.default_rng(seed), Schedule(batch_size, learning_rate, steps, clip=10.0)
    trainer = Trainer("krnet", lambda x, _: forward_kl(flow, x), [flow.weights])
    return trainer.run(lambda _: rng.choice(samples, batch_size), schedule).figures["loss"]
