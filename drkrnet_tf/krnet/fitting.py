"""Fitting a KRnet to samples, or to a density that is known up to a constant."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from drkrnet_tf.errors import InputError
from drkrnet_tf.krnet.flow import KRnet, log_normal
from drkrnet_tf.training.checkpoint import Schedule
from drkrnet_tf.training.loop import Trainer

LogDensity = Callable[..., tf.Tensor]  # of x, and of the conditions too if the flow has any

CLIP = 10.0  # of the gradient's norm


def reverse_kl(
    flow: KRnet, log_density: LogDensity, noise: tf.Tensor, path_only: bool = True, conditions: tf.Tensor | None = None
) -> dict[str, tf.Tensor]:
    """The mean of log q(x) - log p(x) at x = f^-1(noise), and its spread.

    `path_only` drops the score term, whose mean is zero, from the gradient. What is left vanishes at every draw
    once q equals p.
    """
    x, log_det = flow.pull(noise, conditions=conditions)
    if path_only:
        z, back = flow.push(x, tf.stop_gradient(flow.weights), conditions)
        log_q = log_normal(z) + back
    else:
        log_q = log_normal(noise) - log_det
    log_p = log_density(x) if conditions is None else log_density(x, conditions)
    excess = log_q - log_p
    return {"loss": tf.reduce_mean(excess), "spread": tf.math.reduce_std(excess)}


def forward_kl(flow: KRnet, samples: tf.Tensor, conditions: tf.Tensor | None = None) -> dict[str, tf.Tensor]:
    """The mean of -log q(x)."""
    z, log_det = flow.push(samples, conditions=conditions)
    return {"loss": -tf.reduce_mean(log_normal(z) + log_det)}


def fresh_noise(batch_size: int, dimension: int, seed: int) -> Callable[[int], np.ndarray]:
    return lambda step: np.random.default_rng([seed, step]).standard_normal((batch_size, dimension), np.float32)


def fit_to_density(
    flow: KRnet,
    log_density: LogDensity,
    *,
    conditions: np.ndarray | None = None,
    steps: int = 1000,
    batch_size: int = 128,
    learning_rate: float = 5e-3,
    seed: int = 0,
) -> list[float]:
    """Variational inference. Returns the loss by step.

    Args:
        flow: is trained in place, from its present weights.
        log_density: maps x, (batch, d), to (batch,) in TensorFlow. For a conditional flow it takes x and the
            conditions, (batch, n). It may be off by a constant, and that may depend on the conditions.
        conditions: for a conditional flow, (count, n) examples of about unit scale. Each batch draws from them.
        steps: of Adam.
        batch_size: the draws in a step.
        learning_rate: the peak of a rate that then falls to zero.
        seed: of the draws.
    """
    noise = fresh_noise(batch_size, flow.dimension, seed)
    examples = _condition_rows(flow, conditions)
    rng = np.random.default_rng(seed)

    def batch(step: int) -> np.ndarray:
        return noise(step) if examples is None else np.hstack([noise(step), rng.choice(examples, batch_size)])

    def loss(rows: tf.Tensor, _: tf.Tensor) -> dict[str, tf.Tensor]:
        z, given = _points_and_conditions(flow, rows)
        return reverse_kl(flow, log_density, z, conditions=given)

    schedule = Schedule(batch_size, learning_rate, steps, clip=CLIP)
    return Trainer("krnet", loss, [flow.weights]).run(batch, schedule).figures["loss"]


def fit_to_samples(
    flow: KRnet,
    samples: np.ndarray,
    *,
    conditions: np.ndarray | None = None,
    steps: int = 1000,
    batch_size: int = 128,
    learning_rate: float = 5e-3,
    seed: int = 0,
) -> list[float]:
    """Maximum likelihood. Returns the loss by step.

    Args:
        flow: is trained in place, from its present weights.
        samples: (count, d), of about unit scale.
        conditions: for a conditional flow, (count, n) of about unit scale: a row for each sample.
        steps: of Adam.
        batch_size: the samples in a step.
        learning_rate: the peak of a rate that then falls to zero.
        seed: of the batches.
    """
    table = _rows("samples", samples, flow.dimension)
    examples = _condition_rows(flow, conditions)
    if examples is not None:
        if len(examples) != len(table):
            raise InputError(f"Give a row of conditions for each of the {len(table)} samples, not {len(examples)}.")
        table = np.hstack([table, examples])
    rng = np.random.default_rng(seed)

    def loss(rows: tf.Tensor, _: tf.Tensor) -> dict[str, tf.Tensor]:
        return forward_kl(flow, *_points_and_conditions(flow, rows))

    schedule = Schedule(batch_size, learning_rate, steps, clip=CLIP)
    trainer = Trainer("krnet", loss, [flow.weights])
    return trainer.run(lambda _: rng.choice(table, batch_size), schedule).figures["loss"]


def _rows(name: str, values: np.ndarray, columns: int) -> np.ndarray:
    values = np.asarray(values, np.float32)
    if values.ndim != 2 or values.shape[1] != columns or not values.size or not np.isfinite(values).all():
        raise InputError(f"The {name} must be finite and shaped (count, {columns}); these are {values.shape}.")
    return values


def _condition_rows(flow: KRnet, conditions: np.ndarray | None) -> np.ndarray | None:
    if conditions is None and flow.conditions:
        raise InputError(f"This KRnet is conditional. Pass conditions=..., shaped (count, {flow.conditions}).")
    if conditions is not None and not flow.conditions:
        raise InputError("This KRnet takes no conditions. Make it with KRnet(..., conditions=n).")
    return None if conditions is None else _rows("conditions", conditions, flow.conditions)


def _points_and_conditions(flow: KRnet, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor | None]:
    """The trainer takes one array for a batch, so the conditions travel as its last columns."""
    return rows[:, : flow.dimension], rows[:, flow.dimension :] if flow.conditions else None
