"""A prior whose draws are facies fields."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from drkrnet_tf.fields.facies import Facies
from drkrnet_tf.flows.krnet import KRnet
from drkrnet_tf.priors.facies_vae import FaciesVae
from drkrnet_tf.priors.learned import NetworkPrior
from drkrnet_tf.priors.residual import Residual, stationary
from drkrnet_tf.training.batches import in_batches

LOGISTIC = 1.702  # a normal variable times this is logistic, to within 0.01 in probability


def latent_flow(dimension: int, seed: int = 0) -> KRnet:
    return KRnet(dimension, blocks=2, depth=8, width=128, rotation=True, seed=seed)


def thresholded(logits: Sequence[tf.Tensor], jitter: Residual, seed: tf.Tensor) -> list[tf.Tensor]:
    """Margins that are positive with the logits' chances. The jitter is smooth, so edges move and do not fray."""
    seeds = tf.random.split(seed, len(logits))
    return [logit + LOGISTIC * jitter.draw(tf.shape(logit)[0], seeds[k]) for k, logit in enumerate(logits)]


class FaciesPrior(NetworkPrior):
    """A KRnet takes z to a code, and the decoder takes that to each facies' odds. decode(z) is the expected field.

    A whole field has the facies that its margins choose. `residual` is the variation within facies, if there is any.
    """

    vae: FaciesVae
    facies: Facies

    def __init__(
        self, vae: FaciesVae, flow: KRnet, arrays: dict[str, np.ndarray], residual: Residual, record: dict[str, Any]
    ) -> None:
        super().__init__(vae, arrays, residual, record)
        self.flow, self.facies, self._flow_weights = flow, vae.facies, flow.weights
        self.jitter = stationary(arrays["jitter"], vae.scaling.varies)

    def parts(self, latent: tf.Tensor) -> tuple[list[tf.Tensor], list[tf.Tensor]]:
        """The calibrated logits, and each facies' ln K."""
        logits, values = self.vae.parts(self.flow.pull(latent)[0])
        return [float(self.arrays["gain"]) * logit for logit in logits], values

    def to_code(self, latent: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return self.flow.pull(latent)

    def from_code(self, code: tf.Tensor) -> tf.Tensor:
        return self.flow.push(code)[0]

    def decode(self, latent: tf.Tensor) -> tf.Tensor:
        return self.decode_with_blur(latent)[0]

    def decode_with_blur(self, latent: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        logits, values = self.parts(latent)
        chances, blur = [tf.sigmoid(logit) for logit in logits], 0.0
        for chance in chances[::-1]:
            blur = chance * (1 - chance + blur)
        return self.vae.blend(chances, values), tf.reduce_mean(tf.where(self.vae.scaling.varies, blur, 0.0), [1, 2])

    def drawn_parts(self, latent: tf.Tensor, seed: tf.Tensor) -> tuple[list[tf.Tensor], list[tf.Tensor]]:
        """Margins and ln K, with what the latent space leaves out."""
        (logits, values), seeds = self.parts(latent), tf.random.split(seed, 2)
        within = self.residual.draw(tf.shape(latent)[0], seeds[0]) if self.facies.is_mixed else 0.0
        return thresholded(logits, self.jitter, seeds[1]), [value + within for value in values]

    def chosen(self, margins: Sequence[tf.Tensor], values: Sequence[tf.Tensor]) -> tf.Tensor:
        return self.vae.blend([tf.cast(margin > 0, tf.float32) for margin in margins], values)

    @tf.function(autograph=False)
    def whole(self, latent: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        return self.chosen(*self.drawn_parts(latent, seed))

    def reconstruct(self, fields: np.ndarray) -> np.ndarray:
        rebuild = tf.function(lambda batch: self.chosen(*self.vae.parts(self.vae.encode(batch)[0])), autograph=False)
        return np.where(self.known, in_batches(rebuild, fields), np.nan)
