"""The flows, and their Kullback-Leibler divergences once they are fitted."""

from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

import drkrnet_tf as dk
from drkrnet_tf.krnet.fitting import forward_kl, reverse_kl
from experiments.flows import targets
from experiments.flows.real_nvp import RealNVP
from experiments.flows.targets import DIMENSION

BLOCKS, DEPTH, WIDTH = 4, 4, 32
COUPLINGS = (BLOCKS - 1) * DEPTH
BATCH, TRAINING, SCORED = 256, 100_000, 50_000
WIDEST = 256
RATES = (3e-3, 1e-2)

_staged = partial(dk.KRnet, DIMENSION, blocks=BLOCKS, depth=DEPTH)
_halved = partial(dk.KRnet, DIMENSION, blocks=2, depth=COUPLINGS)
FLOWS: dict[str, Callable[..., Any]] = {
    "K4": _staged,
    "K4-extended": partial(_staged, rotation=True, nonlinear=True),
    "K4-affine": partial(_staged, coupling="affine"),
    "K2": _halved,
    "K2-affine": partial(_halved, coupling="affine"),
    "K2-spline": partial(_halved, coupling="spline"),
    "RealNVP": partial(RealNVP, DIMENSION, couplings=COUPLINGS),
}


def sized(make: Callable[..., Any], weights: int) -> Callable[..., Any]:
    """`make` at the width that brings its number of weights nearest to `weights`."""

    def excess(width: int) -> int:
        return make(width=width).weights.shape[0] - weights

    enough = bisect_left(range(WIDEST), 0, lo=2, key=excess)
    return partial(make, width=min(enough - 1, enough, key=lambda width: abs(excess(width))))


def matched(name: str, seed: int) -> Any:
    """The flow with about as many weights as the plain KRnet."""
    return sized(FLOWS[name], _staged(width=WIDTH).weights.shape[0])(seed=seed)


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
