"""From a trained VAE to a prior for continuous fields."""

from typing import Any

import numpy as np

from drkrnet_tf.fields.examples import Examples
from drkrnet_tf.priors.learned import KEPT_TRUTHS, LearnedPrior, NetworkPrior, through_networks
from drkrnet_tf.priors.linear import LinearPrior, principal_components, projected
from drkrnet_tf.priors.residual import fit_residual
from drkrnet_tf.priors.vae import Vae

MAX_RANK = 255
MAX_VALUES = 25_000_000  # of the residuals that are held in memory at once
WORTH_A_NETWORK = 0.97  # the share of the linear decoder's held-out error that it must get below


def complete_prior(
    vae: Vae, training: Examples, held_out: Examples, seed: int, record: dict[str, Any], decoder: str = "auto"
) -> LearnedPrior:
    """Standardise the codes, choose a decoder by its error on the held-out examples, and fit its residual."""
    varies, most = vae.scaling.varies, max(100, MAX_VALUES // vae.scaling.varies.size)
    fields, split = np.concatenate([training[:most], held_out[:most]]), min(most, len(training))
    components = principal_components(training, vae.scaling, vae.dimension, seed)
    codes, rebuilt = through_networks(vae, fields)
    vae.standardise(codes)
    lefts = {"network": rebuilt, "linear": projected(components, vae.scaling, fields)}
    biases = {}
    for name, left in lefts.items():
        np.subtract(fields, left, out=left)
        left[:, ~varies] = 0
        biases[name] = left[:split].mean(0)
        left -= biases[name]

    def unexplained(left: np.ndarray) -> float:
        return float(np.mean(left[:, varies] ** 2)) / vae.scaling.scale**2

    both = {name: unexplained(left[split:]) for name, left in lefts.items()}
    if decoder == "auto":
        decoder = "network" if both["network"] < WORTH_A_NETWORK * both["linear"] else "linear"
    left, rank = lefts[decoder], min(MAX_RANK, min(split, training.independent_count()) // 16)
    residual = fit_residual(left[:split], left[split:], varies, rank, seed)
    arrays = {"bias": biases[decoder], "held_out": fields[split:][:KEPT_TRUTHS].copy()}
    record = {"kind": "vae", **record, "decoder": decoder, "unexplained_by_decoder": both}
    record |= {"unexplained_training": unexplained(left[:split]), "unexplained_held_out": both[decoder]}
    if decoder == "linear":
        return LinearPrior(lambda: vae, vae.scaling, {**arrays, "components": components}, residual, record)
    return NetworkPrior(vae, arrays, residual, record)
