"""What a sampler returns."""

from dataclasses import dataclass
from logging import LogRecord

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from drkrnet_tf.inference.importance import Importance
from drkrnet_tf.inference.starts import Starts

WORST_R_HAT = 100.0  # stands for chains that never moved


@dataclass(frozen=True, eq=False)
class Draws:
    """`points` holds w, as (chains, draws, dimension). The flow gives one chain, and its `importance`."""

    points: np.ndarray
    trace: list[float]
    effective_size: float
    importance: Importance | None = None
    r_hat: float | None = None
    acceptance_rate: float | None = None
    starts: Starts | None = None


def _matters(record: LogRecord) -> bool:
    """TFP takes the real part of its autocorrelations by a cast, which TensorFlow warns of."""
    return "discard the imaginary part" not in record.getMessage()


def from_chains(states: np.ndarray, trace: list[float], acceptance_rate: float) -> Draws:
    """`states` is (steps, chains, dimension). Both figures are the worst coordinate's, with each chain split in two."""
    halves = np.concatenate(np.split(states[len(states) % 2 :].astype(float), 2), axis=1)
    r_hat = np.sqrt(tfp.mcmc.potential_scale_reduction(halves).numpy())  # TFP gives the ratio of variances
    tf.get_logger().addFilter(_matters)
    try:
        size = tfp.mcmc.effective_sample_size(halves, filter_beyond_positive_pairs=True, cross_chain_dims=1).numpy()
    finally:
        tf.get_logger().removeFilter(_matters)
    return Draws(
        states.swapaxes(0, 1),
        trace,
        effective_size=float(np.nan_to_num(size).clip(1).min()),
        r_hat=float(np.nan_to_num(r_hat, nan=WORST_R_HAT).clip(max=WORST_R_HAT).max()),
        acceptance_rate=acceptance_rate,
    )
