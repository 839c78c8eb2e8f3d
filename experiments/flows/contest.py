"""The flows, and their Kullback-Leibler divergences once they are fitted."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

import drkrnet_tf as dk
from drkrnet_tf.flows.fitting import forward_kl, reverse_kl
from experiments.flows import targets
from experiments.flows.real_nvp import RealNVP
from experiments.flows.targets import DIMENSION

BLOCKS, DEPTH, WIDTH = 4, 4, 32
COUPLINGS = (BLOCKS - 1) * DEPTH
BATCH, TRAINING, SCORED = 256, 100_000, 50_000
RATES = (3e-3, 1e-2)

FLOWS: dict[str, Callable[..., Any]] = {
    "KRnet": lambda **given: dk.KRnet(DIMENSION, blocks=BLOCKS, depth=DEPTH, **given),
    "KRnet, with rotations and the nonlinear layer": lambda **given: dk.KRnet(
        DIMENSION, blocks=BLOCKS, depth=DEPTH, rotation=True, nonlinear=True, **given
    ),
    "RealNVP, with KRnet's layers": lambda **given: dk.KRnet(DIMENSION, blocks=2, depth=COUPLINGS, **given),
    "RealNVP, TFP's": lambda **given: RealNVP(DIMENSION, couplings=COUPLINGS, **given),
}
TASKS = ("mixture", "curved", "funnel")


def matched(name: str, seed: int) -> Any:
    """The flow at the width that brings its number of weights nearest to the plain KRnet's."""
    wanted = FLOWS["KRnet"](width=WIDTH).weights.shape[0]
    flows = (FLOWS[name](width=width, seed=seed) for width in range(WIDTH - 4, WIDTH + 5))
    return min(flows, key=lambda flow: abs(flow.weights.shape[0] - wanted))


def divergence(name: str, task: str, seed: int, steps: int, rate: float) -> float:
    """KL(target || flow) after fitting the mixture's samples; KL(flow || target) after fitting a posterior's density.

    Both are means over fresh draws. A fit that diverges scores infinity.
    """
    flow, options = matched(name, seed), {"steps": steps, "batch_size": BATCH, "learning_rate": rate, "seed": seed}
    try:
        if task == "mixture":
            target = targets.mixture(seed)
            training, fresh = tf.split(target.sample(TRAINING + SCORED, seed=(seed, 0)), [TRAINING, SCORED])
            dk.fit_to_samples(flow, training.numpy(), **options)
            found = tf.reduce_mean(target.log_prob(fresh)) + forward_kl(flow, fresh)["loss"]
        else:
            log_density = {"curved": targets.curved, "funnel": targets.funnel}[task](seed)
            dk.fit_to_density(flow, log_density, **options)
            found = reverse_kl(flow, log_density, tf.random.stateless_normal((SCORED, DIMENSION), (seed, 1)))["loss"]
    except dk.NumericalError:
        return np.inf
    return float(np.nan_to_num(found, nan=np.inf, posinf=np.inf))
