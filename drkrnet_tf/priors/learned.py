"""Priors for continuous fields, made from a trained VAE: with its decoder, or with the best linear one.

On Gaussian fields no network reconstructs better, and this one costs next to nothing to run.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf

from drkrnet_tf.fields.examples import Examples
from drkrnet_tf.priors.prior import Prior
from drkrnet_tf.priors.residual import Residual, fit_residual
from drkrnet_tf.priors.vae import Scaling, Vae
from drkrnet_tf.training.batches import in_batches

KEPT_TRUTHS = 50

PASS_VALUES = 100_000_000  # of the examples that are read in each pass
CHUNK_VALUES = 4_000_000
PASSES = 5

MAX_RANK = 255
RESIDUAL_VALUES = 25_000_000  # of the residuals that are held in memory at once
WORTH_A_NETWORK = 0.97  # the share of the linear decoder's held-out error that it must get below


class LearnedPrior(Prior):
    """It has a VAE, which `networks` builds when it is first needed, and `arrays` that are saved with it."""

    residual: Residual

    def __init__(
        self,
        networks: Callable[[], Vae],
        scaling: Scaling,
        arrays: dict[str, np.ndarray],
        residual: Residual,
        record: dict[str, Any],
    ) -> None:
        super().__init__(record["dimension"], np.isfinite(scaling.offset), residual, record)
        self._networks = networks
        self.arrays = self._no_dependency(arrays)

    @cached_property
    def vae(self) -> Vae:
        return self._networks()

    def truths(self, count: int, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).permutation(self.arrays["held_out"])[:count]


class NetworkPrior(LearnedPrior):
    """decode(z) is the decoder's mean plus `bias`, the mean residual."""

    def __init__(self, vae: Vae, arrays: dict[str, np.ndarray], residual: Residual, record: dict[str, Any]) -> None:
        super().__init__(lambda: vae, vae.scaling, arrays, residual, record)
        self.vae = vae  # an attribute, so that its variables are saved with a posterior

    def decode(self, latent: tf.Tensor) -> tf.Tensor:
        return self.vae.mean(latent) + self.arrays["bias"]


class PrintedPrior(Prior):
    """The same networks as the paper uses them: what the decoder leaves out is independent in each cell."""

    def __init__(self, learned: LearnedPrior) -> None:
        super().__init__(learned.dimension, learned.known, learned.residual, learned.record)
        self.vae, self.folder, self._truths = learned.vae, learned.folder, learned.truths

    def decode(self, latent: tf.Tensor) -> tf.Tensor:
        return self.vae.mean(latent)

    def leftover(self, latent: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        deviation = self.vae.decode(latent)[1]
        return deviation * tf.random.stateless_normal(tf.shape(deviation), seed)

    def truths(self, count: int, seed: int) -> np.ndarray:
        return self._truths(count, seed)

    def printed_variance(self, latent: np.ndarray) -> np.ndarray:
        """The paper's formula for the posterior variance: the mean of the decoder's variance."""
        return in_batches(tf.function(lambda z: self.vae.decode(z)[1] ** 2, autograph=False), latent).mean(0)


def _through_networks(vae: Vae, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fields' codes, and their reconstructions."""
    codes = in_batches(tf.function(lambda batch: vae.encode(batch)[0], autograph=False), fields)
    return codes, in_batches(tf.function(vae.mean, autograph=False), codes)


class LinearPrior(LearnedPrior):
    """decode(z) is `bias` plus z times `components`. The networks are built only if the paper's recipe needs them."""

    is_linear = True

    def __init__(
        self,
        networks: Callable[[], Vae],
        scaling: Scaling,
        arrays: dict[str, np.ndarray],
        residual: Residual,
        record: dict[str, Any],
    ) -> None:
        super().__init__(networks, scaling, arrays, residual, record)
        self._mean = (np.nan_to_num(scaling.offset) + arrays["bias"]).astype(np.float32)
        self._components = tf.Variable(arrays["components"], trainable=False)

    def decode(self, latent: tf.Tensor) -> tf.Tensor:
        return self._mean + tf.reshape(latent @ self._components, [-1, *self.shape])


def principal_components(examples: Examples, scaling: Scaling, count: int, seed: int) -> np.ndarray:
    """(count, cells), each as long as the examples' standard deviation along it. By subspace iteration, in chunks."""
    cells = scaling.varies.size
    used = min(len(examples), max(1000, PASS_VALUES // cells))
    chunk = max(1, CHUNK_VALUES // cells)
    image = np.random.default_rng(seed).standard_normal((cells, min(cells, 2 * count + 8)), np.float32)
    for _ in range(PASSES):
        basis = np.linalg.qr(image)[0]
        image = np.zeros_like(basis)
        for start in range(0, used, chunk):
            rows = _centred(scaling, examples[start : min(used, start + chunk)])
            image += rows.T @ (rows @ basis) / used
    variances, axes = np.linalg.eigh(basis.T.astype(float) @ image)
    found = (basis @ axes * np.sqrt(variances.clip(0))).T[::-1][:count] * scaling.varies.ravel()
    return np.pad(found, [(0, count - len(found)), (0, 0)]).astype(np.float32)


def projected(components: np.ndarray, scaling: Scaling, fields: np.ndarray) -> np.ndarray:
    """The nearest fields that the components span, about the examples' mean."""
    lengths = np.linalg.norm(components, axis=1)
    kept = lengths > 1e-3 * lengths.max()  # few examples span fewer directions than were asked for
    axes = components[kept] / lengths[kept, None]
    return scaling.offset + (_centred(scaling, fields) @ axes.T @ axes).reshape(fields.shape)


def _centred(scaling: Scaling, fields: np.ndarray) -> np.ndarray:
    return np.where(scaling.varies, fields - scaling.offset, np.float32(0)).reshape(len(fields), -1)


def complete_prior(
    vae: Vae, training: Examples, held_out: Examples, seed: int, record: dict[str, Any], decoder: str = "auto"
) -> LearnedPrior:
    """Standardise the codes, choose a decoder by its error on the held-out examples, and fit its residual."""
    varies = vae.scaling.varies
    most = max(100, RESIDUAL_VALUES // varies.size)
    fields = np.concatenate([training[:most], held_out[:most]])
    split = min(most, len(training))
    components = principal_components(training, vae.scaling, vae.dimension, seed)
    codes, rebuilt = _through_networks(vae, fields)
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
    left = lefts[decoder]
    rank = min(MAX_RANK, min(split, training.independent_count()) // 16)
    residual = fit_residual(left[:split], left[split:], varies, rank, seed)
    arrays = {"bias": biases[decoder], "held_out": fields[split:][:KEPT_TRUTHS].copy()}
    record = {"kind": "vae", **record, "decoder": decoder, "unexplained_by_decoder": both}
    record |= {"unexplained_training": unexplained(left[:split]), "unexplained_held_out": both[decoder]}
    if decoder == "linear":
        return LinearPrior(lambda: vae, vae.scaling, {**arrays, "components": components}, residual, record)
    return NetworkPrior(vae, arrays, residual, record)
