"""The flows that meet on the target of KRnet's authors, and their fits by maximum likelihood."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

import drkrnet_tf as dk
from drkrnet_tf.krnet.fitting import forward_kl
from experiments.flows.contest import COUPLINGS, sized
from experiments.flows.holes import Holes
from experiments.flows.real_nvp import RealNVP

WIDTH = 24  # of the plain KRnet, which sets every flow's number of weights
BATCH = 256
RATE = 5e-3
TRAINING = 400_000
SCORED = 20_000
UNIT = 5.0  # brings the samples to about unit scale


class Contestant(NamedTuple):
    """`make` takes a seed, and `order` is that in which the flow gets the coordinates."""

    make: Callable[..., Any]
    order: np.ndarray


class Fit(NamedTuple):
    divergence: float
    seconds: float
    weights: int


def contestants(dimension: int) -> dict[str, Contestant]:
    """KRnet freezes one coordinate a stage, as its authors do, and has at least as many couplings as RealNVP."""
    depth = max(2, COUPLINGS // (dimension - 1))
    krnet = partial(dk.KRnet, dimension, blocks=dimension, depth=depth)
    real_nvp = partial(RealNVP, dimension, couplings=COUPLINGS)
    weights = krnet(width=WIDTH).weights.shape[0]
    natural = np.arange(dimension)
    even_then_odd = np.concatenate([natural[::2], natural[1::2]])
    return {
        "KRnet": Contestant(partial(krnet, width=WIDTH), natural),
        "RealNVP-halves": Contestant(sized(real_nvp, weights), natural),
        "RealNVP-even-odd": Contestant(sized(real_nvp, weights), even_then_odd),
    }


def fit(contestant: Contestant, seed: int, steps: int) -> Fit:
    """The divergence is KL(target || flow), as a mean over fresh draws."""
    dimension = len(contestant.order)
    target = Holes(dimension)
    samples = target.sample(SCORED + min(TRAINING, steps * BATCH), np.random.default_rng([seed, 2]))
    scaled = (samples[:, contestant.order] / UNIT).astype(np.float32)
    flow = contestant.make(seed=seed)

    started = time.process_time()
    dk.fit_to_samples(flow, scaled[SCORED:], steps=steps, batch_size=BATCH, learning_rate=RATE, seed=seed)
    seconds = time.process_time() - started

    cross_entropy = float(forward_kl(flow, tf.constant(scaled[:SCORED]))["loss"]) + dimension * np.log(UNIT)
    return Fit(cross_entropy + target.log_density(samples[:SCORED]).mean(), seconds, flow.weights.shape[0])
