"""A VAE whose decoder gives the odds of each facies, and for mixed fields the ln K within each too."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from drkrnet_tf.fields.facies import Facies
from drkrnet_tf.priors.vae import Scaling, Vae

LOGIT_SCALE = 4.0  # the odds inside a channel are far larger than a new network's outputs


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
