"""Coordinates in which chains can change a variogram without spoiling the fit.

With the white noise w behind a residual held, a new variance or length changes the whole field, so the readings allow
only tiny steps. So w is instead made from a free vector u, as a draw of the linearised posterior under the present
sizes. With B the slope of the readings in w, L L^T = I + B B^T, and d what the latent vector leaves of the readings,

    w = u + B^T L^-T (L^-1 d - (L + I)^-1 B u),

whose Jacobian has the determinant 1 / |L|. Only the chains' speed depends on how well the linearisation holds.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.posterior.mode import Mode
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.priors.prior import Hyperparameters

MOST_COMBINATIONS = 64
WEAKEST, STRONGEST = 0.5, 1e6  # a combination's prior variance over its noise's; past the second, float32 would fail


class Centring(NamedTuple):
    """For the combinations of readings that tell most, in units of their noise.

    They are `slope` z + `jacobian` r, and lie about `centre`. `grams` has their covariance under each term of r's.
    """

    slope: tf.Tensor
    jacobian: tf.Tensor
    centre: tf.Tensor
    grams: tf.Tensor

    @classmethod
    def of(cls, prior: JointPrior, mode: Mode, latent: np.ndarray, rows: np.ndarray) -> "Centring":
        """`latent` and `rows` are rough draws. How far they stray from the linearisation counts as noise."""
        assert mode.error.jacobian is not None
        whitener = mode.noise.whitener
        variances, axes = np.linalg.eigh(whitener @ mode.error.covariance @ whitener.T)
        count = int(np.clip(np.sum(variances > WEAKEST), 1, MOST_COMBINATIONS))
        combinations = axes[:, -count:].T @ whitener
        slope = combinations @ mode.slope
        jacobian = combinations.astype(np.float32) @ mode.error.jacobian
        values = latent @ slope.T + (rows - prior.decoded(latent)) @ jacobian.T
        noise = np.sqrt(np.maximum(np.nanvar(values, 0), variances[-count:] / STRONGEST).clip(1))
        jacobian = (jacobian / noise[:, None]).astype(np.float32)
        return cls(
            tf.constant(slope / noise[:, None], tf.float32),
            tf.constant(jacobian),
            tf.constant(np.nanmean(values, 0) / noise, tf.float32),
            tf.constant(prior.grams(jacobian)),
        )

    def white(
        self, prior: JointPrior, latent: tf.Tensor, free: tf.Tensor, sizes: Hyperparameters
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """w for each u, and the logarithm of the determinant."""
        factor, shifted, wanted, seen = self._system(prior, latent, free, sizes)
        gap = tf.linalg.triangular_solve(factor, wanted) - tf.linalg.triangular_solve(shifted, seen)
        multipliers = tf.linalg.triangular_solve(factor, gap, adjoint=True)
        log_determinant = -tf.reduce_sum(tf.math.log(tf.linalg.diag_part(factor)), 1)
        return free + self._pulled(prior, multipliers, sizes), log_determinant

    def free(self, prior: JointPrior, latent: tf.Tensor, white: tf.Tensor, sizes: Hyperparameters) -> tf.Tensor:
        """u for each w."""
        factor, shifted, wanted, seen = self._system(prior, latent, white, sizes)
        of_mean = tf.linalg.cholesky_solve(factor, wanted)
        multipliers = tf.linalg.triangular_solve(shifted, seen - wanted + of_mean, adjoint=True) - of_mean
        return white + self._pulled(prior, multipliers, sizes)

    def _system(
        self, prior: JointPrior, latent: tf.Tensor, vectors: tf.Tensor, sizes: Hyperparameters
    ) -> tuple[tf.Tensor, ...]:
        """L, L + I, d, and B times the `vectors`, in float64."""
        identity = tf.eye(self.centre.shape[0], dtype=tf.float64)
        weights = tf.cast(prior.weights_of_each(sizes, latent.shape[0]), tf.float64)
        factor = tf.linalg.cholesky(identity + tf.tensordot(weights, self.grams, 1))
        wanted = self.centre - tf.matmul(latent, self.slope, transpose_b=True)
        seen = tf.matmul(prior.coloured(vectors, sizes), self.jacobian, transpose_b=True)
        return factor, factor + identity, tf.cast(wanted[..., None], tf.float64), tf.cast(seen[..., None], tf.float64)

    def _pulled(self, prior: JointPrior, multipliers: tf.Tensor, sizes: Hyperparameters) -> tf.Tensor:
        """B^T times each column of `multipliers`."""
        return prior.by_white(tf.cast(multipliers[..., 0], tf.float32) @ self.jacobian, sizes)
