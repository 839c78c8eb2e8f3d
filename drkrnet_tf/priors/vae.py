"""The variational autoencoder, for continuous fields or for facies, and its training (the paper's Algorithm 1)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.examples import Examples
from drkrnet_tf.fields.facies import Facies
from drkrnet_tf.priors.networks import NETWORKS
from drkrnet_tf.training.checkpoint import Checkpoint, Schedule
from drkrnet_tf.training.devices import mirrored, normal_rows
from drkrnet_tf.training.loop import History, Trainer
from drkrnet_tf.training.monitor import Monitor
from drkrnet_tf.training.networks import fast_policy, seeded, tracked

LOG_2PI = float(np.log(2 * np.pi))

LOGIT_SCALE = 4.0  # the odds inside a channel are far larger than a new network's outputs


@dataclass(frozen=True, eq=False)
class Scaling:
    """Networks see (field - offset) / scale. Cells that never vary keep their offset; inactive ones have NaN."""

    offset: np.ndarray
    scale: float
    varies: np.ndarray

    @classmethod
    def of(cls, examples: Examples, facies: Facies | None = None) -> "Scaling":
        fields = examples.some()
        if (np.isfinite(fields) != np.isfinite(fields[0])).any():
            raise InputError("The examples have no value in different cells. Fill the gaps, or crop them away.")
        varies = np.ptp(fields, axis=0) > 0
        if not varies.any():
            raise InputError("The example fields are all the same, so there is nothing to learn. Give varied ones.")
        if facies and not facies.is_mixed:  # in a few examples, a cell may keep a common facies by chance
            for level in facies.levels:
                chance = np.mean(fields[:, varies] == level) ** min(len(fields), examples.independent_count())
                varies = varies | ((fields[0] == level) & (chance > 1e-6))
        offset = np.where(varies, fields.mean(0), fields[0])
        return cls(offset, float((fields - offset)[:, varies].std()), varies)


class Vae(tf.Module):
    divergence_weight = 1.0

    def __init__(
        self, scaling: Scaling, dimension: int, architecture: str, policy: str = "float32", channels: int = 2
    ) -> None:
        super().__init__()
        self.scaling, self.dimension = scaling, dimension
        encoder, decoder = NETWORKS[architecture]
        self.encoder = encoder(scaling.offset.shape, dimension, policy)
        self.decoder = decoder(scaling.offset.shape, dimension, policy, channels)
        self.saved_variables = tracked(self.decoder)
        self._offset = np.where(np.isfinite(scaling.offset), scaling.offset, 0).astype(np.float32)
        self._scale = (scaling.scale * scaling.varies).astype(np.float32)

    @property
    def weights(self) -> list:
        return self.encoder.weights + self.decoder.weights

    def _standardised(self, fields: tf.Tensor) -> tf.Tensor:
        return tf.where(self.scaling.varies, (fields - self._offset) / self.scaling.scale, 0.0)

    def encode(self, fields: tf.Tensor, training: bool = False) -> tuple[tf.Tensor, tf.Tensor]:
        """Mean and log-variance of q(x | y)."""
        mean, log_variance = tf.split(self.encoder(self._standardised(fields)[..., None], training=training), 2, -1)
        return mean, _bounded(log_variance)

    def _heads(self, codes: tf.Tensor, training: bool = False) -> tf.Tensor:
        return tf.cast(self.decoder(codes, training=training), tf.float32)

    def decode(self, codes: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Mean and standard deviation of p(y | x), in ln K."""
        heads = self._heads(codes)
        return self._offset + self._scale * heads[..., 0], self._scale * tf.exp(_bounded(heads[..., 1]) / 2)

    def mean(self, codes: tf.Tensor) -> tf.Tensor:
        return self.decode(codes)[0]

    def standardise(self, codes: np.ndarray) -> None:
        """Recode the latent space so that these codes have zero mean and unit covariance. No reconstruction changes.

        The loss pulls the same way, but so weakly that a short run leaves variances from 0.4 to 4.
        """
        centre, spread = codes.mean(0), np.atleast_2d(np.cov(codes.T))
        root = np.linalg.cholesky(spread + (1e-4 * np.trace(spread) / len(spread) + 1e-12) * np.eye(len(spread)))
        first = next(layer for layer in self.decoder.layers if layer.weights)
        kernel, bias = first.get_weights()
        first.set_weights([root.T @ kernel, bias + centre @ kernel])
        rows = np.vstack(self.encoder.layers[-1].get_weights())  # the last row is the bias
        rows[-1] -= np.concatenate([centre, 2 * np.log(np.diag(root))])
        rows[:, : self.dimension] = np.linalg.solve(root, rows[:, : self.dimension].T).T
        self.encoder.layers[-1].set_weights([rows[:-1], rows[-1]])

    def loss(self, fields: tf.Tensor, seed: tf.Tensor) -> dict[str, tf.Tensor]:
        """-log p(y | x) + log q(x | y) - log p(x), at one draw of x for each field."""
        centre, log_spread = self.encode(fields, training=True)
        noise = normal_rows(tf.shape(centre), seed)
        codes = centre + tf.exp(log_spread / 2) * noise
        misfit, figures = self._misfit(fields, codes)
        divergence = tf.reduce_sum(codes**2 - noise**2 - log_spread, 1) / 2
        return {
            "loss": tf.reduce_mean(misfit + self.divergence_weight * divergence),
            "reconstruction": tf.reduce_mean(misfit),
            "divergence": tf.reduce_mean(divergence),
            **figures,
        }

    def _misfit(self, fields: tf.Tensor, codes: tf.Tensor) -> tuple[tf.Tensor, dict[str, tf.Tensor]]:
        """-log p(y | x) for each field, and a plainer figure to log."""
        heads, varies = self._heads(codes, training=True), self.scaling.varies.astype(np.float32)
        squares, log_variance = varies * (self._standardised(fields) - heads[..., 0]) ** 2, _bounded(heads[..., 1])
        misfit = tf.reduce_sum(squares * tf.exp(-log_variance) + varies * (log_variance + LOG_2PI), [1, 2]) / 2
        return misfit, {"unexplained": tf.reduce_mean(squares) / varies.mean()}


def _bounded(log_variance: tf.Tensor) -> tf.Tensor:
    """A soft limit. Without it, a field that is fitted exactly drives the variance to zero and the loss to NaN."""
    return 10 * tf.tanh(log_variance / 10)


class FaciesVae(Vae):
    """Logit k is that of a cell's being above facies k, given that it is not below it."""

    def __init__(
        self, facies: Facies, scaling: Scaling, dimension: int, architecture: str, policy: str = "float32"
    ) -> None:
        self.facies, count = facies, len(facies.levels)
        super().__init__(scaling, dimension, architecture, policy, count - 1 + count * facies.is_mixed)
        # Neighbouring cells share their errors, so a sum over many overstates the evidence. With a weight of 1, the
        # codes scatter too widely for a flow to learn. On a small grid, a weight of 4 leaves them empty.
        self.divergence_weight = float(np.clip(scaling.varies.sum() / 900, 1, 4))

    def _standardised(self, fields: tf.Tensor) -> tf.Tensor:
        """Facies of nearly the same ln K must look as unlike as any others."""
        if self.facies.is_mixed:
            return super()._standardised(fields)
        return tf.where(self.scaling.varies, tf.add_n([2 * above - 1 for above in self.above(fields)]), 0.0)

    def above(self, fields: tf.Tensor) -> list[tf.Tensor]:
        return [tf.cast(fields > cut, tf.float32) for cut in self.facies.cuts]

    def parts(self, codes: tf.Tensor, training: bool = False) -> tuple[list[tf.Tensor], list[tf.Tensor]]:
        """The logits, and each facies' ln K."""
        heads, count = tf.unstack(self._heads(codes, training), axis=-1), len(self.facies.cuts)
        shifts = heads[count:] or [0.0] * (count + 1)
        values = zip(self.facies.levels, self.facies.spreads, shifts, strict=True)
        return [LOGIT_SCALE * head for head in heads[:count]], [level + size * shift for level, size, shift in values]

    def blend(self, above: Sequence[tf.Tensor], values: Sequence[tf.Tensor]) -> tf.Tensor:
        """Fields of ln K. Where `above` holds chances in place of 0 and 1, they are the expected fields."""
        fields = values[-1]
        for share, value in zip(above[::-1], values[-2::-1], strict=True):
            fields = (1 - share) * value + share * fields
        return tf.where(self.scaling.varies, fields, self._offset)

    def mean(self, codes: tf.Tensor) -> tf.Tensor:
        logits, values = self.parts(codes)
        return self.blend([tf.sigmoid(logit) for logit in logits], values)

    def _misfit(self, fields: tf.Tensor, codes: tf.Tensor) -> tuple[tf.Tensor, dict[str, tf.Tensor]]:
        (logits, values), above = self.parts(codes, training=True), self.above(fields)
        misfit = wrong = tf.zeros_like(fields)
        for logit, label, reached in zip(logits, above, [1.0, *above], strict=False):
            misfit += reached * tf.nn.sigmoid_cross_entropy_with_logits(label, logit)
            wrong = tf.maximum(wrong, reached * tf.abs(label - tf.cast(logit > 0, tf.float32)))
        varies = self.scaling.varies.astype(np.float32)
        if self.facies.is_mixed:
            left = tf.where(self.scaling.varies, fields, self._offset) - self.blend(above, values)
            misfit += left**2 / (2 * float(np.mean(np.square(self.facies.spreads))))
        return tf.reduce_sum(varies * misfit, [1, 2]), {"facies_wrong": tf.reduce_mean(varies * wrong) / varies.mean()}


@dataclass(frozen=True)
class VaeSettings:
    architecture: str
    dimension: int
    facies: Facies | None = None

    def __repr__(self) -> str:
        """A checkpoint knows its job by this text, so it must never change."""
        return f"Design(architecture={self.architecture!r}, dimension={self.dimension!r}, facies={self.facies!r})"

    def build(self, scaling: Scaling, policy: str = "float32") -> Vae:
        if self.facies:
            return FaciesVae(self.facies, scaling, self.dimension, self.architecture, policy)
        return Vae(scaling, self.dimension, self.architecture, policy)


def train_vae(
    examples: Examples,
    settings: VaeSettings,
    schedule: Schedule,
    seed: int,
    monitor: Monitor,
    checkpoint: Checkpoint | None,
) -> tuple[Vae, History]:
    """The appendix's networks are trained by Adam, as in the paper, and the compact ones by Muon."""
    scaling = Scaling.of(examples, settings.facies)
    with seeded(seed), mirrored():
        learner = settings.build(scaling, fast_policy())
    with seeded(seed):
        result = settings.build(scaling)
    codes = np.random.default_rng(seed).standard_normal((4, settings.dimension), np.float32)

    def pictures() -> dict[str, np.ndarray]:
        """No example is among them, since the logs lie in the prior's folder, which may be handed on."""
        return {"samples": learner.mean(codes).numpy()}

    history = Trainer("vae", learner.loss, learner.weights, muon=settings.architecture == "compact").run(
        lambda step: examples.batch(step, schedule.batch_size, seed),
        schedule,
        seed=seed,
        monitor=monitor,
        pictures=pictures,
        checkpoint=checkpoint,
    )
    for variable, value in zip(result.weights, learner.weights, strict=True):
        variable.assign(value.numpy())
    return result, history
