"""A prior whose draws are facies fields: the flow of its VAE's codes, and what its decoder leaves out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import ndimage, optimize

from drkrnet_tf.fields.examples import Examples
from drkrnet_tf.fields.facies import Facies
from drkrnet_tf.krnet.fitting import forward_kl
from drkrnet_tf.krnet.flow import KRnet
from drkrnet_tf.priors.learned import KEPT_TRUTHS, NetworkPrior
from drkrnet_tf.priors.residual import Residual, fit_residual, periodogram, stationary
from drkrnet_tf.priors.vae import FaciesVae
from drkrnet_tf.training.batches import in_batches
from drkrnet_tf.training.checkpoint import Checkpoint, Schedule
from drkrnet_tf.training.loop import Trainer
from drkrnet_tf.training.monitor import Monitor

LOGISTIC = 1.702  # a normal variable times this is logistic, to within 0.01 in probability

FLOW_SHARE = 0.15  # of a budget in minutes, for all that follows the VAE
FLOW_BATCH, MAX_FLOW_STEPS = 256, 10_000
CODES_PER_STEP, STEPS_PER_EXAMPLE = 20, 8  # more steps for each independent example, and the flow learns them by heart
MAX_VALUES = 4_000_000  # of the held-out fields that the calibration uses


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


def fit_flow(
    vae: FaciesVae, examples: Examples, vae_steps: int, seed: int, monitor: Monitor, checkpoint: Checkpoint | None
) -> KRnet:
    """Maximum likelihood on fresh draws from the encoder. The effort follows that of the VAE."""
    steps = min(vae_steps, MAX_FLOW_STEPS, STEPS_PER_EXAMPLE * examples.independent_count())
    encode = tf.function(lambda fields: tf.stack(vae.encode(fields), 1), autograph=False)
    starts = range(0, min(len(examples), CODES_PER_STEP * steps), 1024)
    encoded = np.concatenate([in_batches(encode, examples[start : start + 1024]) for start in starts])

    def codes(step: int) -> np.ndarray:
        rng = np.random.default_rng([seed, step, 1])
        centre, log_variance = encoded[rng.integers(len(encoded), size=FLOW_BATCH)].swapaxes(0, 1)
        return centre + np.exp(log_variance / 2) * rng.standard_normal(centre.shape, np.float32)

    flow = latent_flow(vae.dimension, seed)
    trainer = Trainer("latent-flow", lambda batch, _: forward_kl(flow, batch), [flow.weights])
    trainer.run(codes, Schedule(FLOW_BATCH, 3e-3, steps, clip=10.0), seed=seed, monitor=monitor, checkpoint=checkpoint)
    return flow


def complete_facies_prior(
    vae: FaciesVae, flow: KRnet, held_out: Examples, seed: int, record: dict[str, Any]
) -> FaciesPrior:
    """All of this comes from held-out examples, so a network that has learned the others by heart stays modest."""
    varies = vae.scaling.varies
    fields = held_out[: max(KEPT_TRUTHS, MAX_VALUES // varies.size)]

    @tf.function(autograph=False)
    def describe(batch: tf.Tensor) -> tf.Tensor:
        (logits, values), above = vae.parts(vae.encode(batch)[0]), vae.above(batch)
        return tf.stack([batch - vae.blend(above, values), *logits, *above], 1)

    described = np.where(varies, in_batches(describe, fields), 0)
    within = described[:, 0]
    logits, above = np.split(described[:, 1:], 2, axis=1)
    reached = varies & np.concatenate([np.ones_like(above[:, :1]), above[:, :-1]], 1).astype(bool)
    gain = _fit_gain(((2 * above - 1) * logits)[reached])
    arrays = {"gain": np.array(gain), "held_out": fields[:KEPT_TRUTHS]}
    arrays["jitter"] = _fit_jitter(gain * logits[:200], above[:200], reached[:200], varies, seed)
    wrong = float(np.mean((reached & ((logits > 0) != above)).any(1)[:, varies]))
    residual = fit_residual(within, within, varies, 0, seed)
    return FaciesPrior(vae, flow, arrays, residual, {"kind": "facies", **record, "facies_wrong_held_out": wrong})


def _fit_gain(signed_logits: np.ndarray) -> float:
    """The factor on the logits under which the true facies are likeliest (Platt's scaling)."""
    best = optimize.minimize_scalar(
        lambda gain: np.logaddexp(0, -gain * signed_logits).mean(dtype=float), bounds=(0.02, 4), options={"xatol": 0.01}
    )
    return float(best.x)


def _fit_jitter(
    logits: np.ndarray, above: np.ndarray, reached: np.ndarray, varies: np.ndarray, seed: int
) -> np.ndarray:
    """A spectrum of unit variance under which drawn facies differ from their chances in the way that real ones do.

    Only the sign of a margin is seen, so each round scales the spectrum by the ratio of the two periodograms.
    """
    chances = tf.sigmoid(logits).numpy()

    def power(facies: np.ndarray) -> np.ndarray:
        found = periodogram((reached * (facies - chances)).reshape(-1, *varies.shape))
        return ndimage.uniform_filter(found, 5, mode=("wrap", "mirror")) + 1e-12

    wanted, spectrum = power(above), power(above)
    for _ in range(8):
        spectrum /= np.fft.irfft2(spectrum)[0, 0]
        margins = thresholded(tf.unstack(logits, axis=1), stationary(spectrum, varies), tf.constant([seed, 1]))
        spectrum *= (wanted / power(np.stack(margins, 1) > 0)) ** 1.5
    return spectrum / np.fft.irfft2(spectrum)[0, 0]
