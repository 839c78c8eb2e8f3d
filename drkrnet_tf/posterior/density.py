"""The posterior density of everything, that of the latent vector alone, and the directions in which readings pull."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.forward.model import Forward
from drkrnet_tf.krnet.flow import log_normal
from drkrnet_tf.posterior.centring import Centring
from drkrnet_tf.posterior.likelihood import Likelihood
from drkrnet_tf.posterior.mode import Mode
from drkrnet_tf.posterior.noise import TAILS, Noise, tail_factors
from drkrnet_tf.posterior.task import Task
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.training.batches import gpu_bytes


def tensors(*arrays: np.ndarray | float) -> list[tf.Tensor]:
    return [tf.constant(np.asarray(array, np.float32)) for array in arrays]


class Density(NamedTuple):
    """The exact posterior, over a point that is standard normal under the prior.

    A point holds z, the white noise behind r, the sizes' logarithms, and a number for each reading's long tail.
    With a `centring`, that gives the white noise, and the point holds its free vector instead.
    """

    prior: JointPrior
    model: Forward
    likelihood: Likelihood
    names: tuple[str, ...]
    medians: tf.Tensor
    e_folds: tf.Tensor
    centring: Centring | None

    @classmethod
    def of(cls, task: Task, mode: Mode, centring: Centring | None = None) -> "Density":
        sizes = [*task.prior.sizes, *task.noise.sizes]
        if task.noise.levels:
            sizes.append(TAILS)
        medians = tf.constant([size.typical for size in sizes], tf.float64)
        e_folds = tf.constant([size.e_folds for size in sizes], tf.float64)
        likelihood = Likelihood.of(task, mode)
        model = task.exact.near(mode.row())  # which solves tightly again
        return cls(task.prior, model, likelihood, tuple(size.name for size in sizes), medians, e_folds, centring)

    @property
    def lengths(self) -> list[int]:
        """Of a point's four parts."""
        tails = self.likelihood.sigma.shape[0] if TAILS.name in self.names else 0
        return [self.prior.dimension, self.prior.white_size, len(self.names), tails]

    @property
    def suits_xla(self) -> bool:
        """Whether a whole move is quicker under XLA. On a CPU, its Cholesky factors and convolutions are slow."""
        model = self.model.model
        return self.prior.is_linear and (model.allows_xla if gpu_bytes() else model.suits_xla and not self.centring)

    def sizes(self, points: tf.Tensor) -> dict[str, tf.Tensor]:
        """Each as a column."""
        values = self.medians * tf.exp(self.e_folds * tf.cast(tf.split(points, self.lengths, 1)[2], tf.float64))
        return {name: values[:, number, None] for number, name in enumerate(self.names)}

    def rows(self, points: tf.Tensor) -> tf.Tensor:
        return self._rows_and_correction(points)[0]

    def log_ratio(self, points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Its logarithm less a standard normal one's, in float64, and the readings that the points predict."""
        rows, correction = self._rows_and_correction(points)
        predicted = self.model(rows)
        return self.likelihood(predicted, self.sigma(points), self.sizes(points)) + correction, predicted

    def pulled(self, points: tf.Tensor, pulls: tf.Tensor) -> tf.Tensor:
        """Its own points, for some that hold plain white noise. C times the `pulls` is added to their residuals."""
        latent, white, *rest = tf.split(points, self.lengths, 1)
        sizes = self.sizes(points)
        white += self.prior.by_white(pulls, sizes)
        free = self.centring.free(self.prior, latent, white, sizes) if self.centring else white
        return tf.concat([latent, free, *rest], 1)

    def _rows_and_correction(self, points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor | float]:
        """The second is what the centring adds to the points' log prior."""
        latent, white, _, _ = tf.split(points, self.lengths, 1)
        sizes = self.sizes(points)
        correction = 0.0
        if self.centring:
            free = white
            white, log_determinant = self.centring.white(self.prior, latent, free, sizes)
            correction = log_determinant + tf.reduce_sum(tf.cast((free - white) * (free + white), tf.float64), 1) / 2
        return self.prior.decode(latent) + self.prior.coloured(white, sizes), correction

    def sigma(self, points: tf.Tensor) -> tf.Tensor:
        """Of each reading's white noise, (batch, readings)."""
        sizes, sigma = self.sizes(points), tf.tile(self.likelihood.sigma[None], [points.shape[0], 1])
        if TAILS.name not in sizes:
            return sigma
        estimated = tf.add_n([sizes[name] * shares for name, shares in self.likelihood.levels.items()])
        normal = tf.cast(tf.split(points, self.lengths, 1)[3], tf.float64)
        return sigma + estimated * tail_factors(sizes[TAILS.name], normal, tf)

    def sizes_of(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return {name: values.numpy()[:, 0] for name, values in self.sizes(tf.constant(points)).items()}


class Target(NamedTuple):
    """Prior times likelihood, as a density in w, where z = centre + root w. Its integral is the evidence."""

    prior: JointPrior
    model: Forward
    centre: tf.Tensor
    root: tf.Tensor
    weights: tf.Tensor
    shift: tf.Tensor
    wanted: tf.Tensor
    whitener: tf.Tensor
    constant: tf.Tensor

    @classmethod
    def of(cls, task: Task, mode: Mode, whitened: bool) -> "Target":
        """With `whitened`, the centre and root are the Gaussian approximation's, so the posterior of w is near N(0, I).

        Otherwise w is z, and its prior is N(0, I).
        """
        centre = mode.latent if whitened else np.zeros(len(mode.latent))
        root = mode.root() if whitened else np.eye(len(mode.latent))
        constant = np.log(np.diag(mode.whitener) / np.sqrt(2 * np.pi)).sum() + np.linalg.slogdet(root)[1]
        likelihood = mode.error.shift, task.data - mode.error.bias, mode.whitener, constant
        return cls(task.prior, task.model, *tensors(centre, root, task.prior.weights(mode.sizes), *likelihood))

    def latent(self, w: tf.Tensor | np.ndarray) -> tf.Tensor:
        return self.centre + tf.cast(w, tf.float32) @ self.root

    def log_prob(self, w: tf.Tensor, seed: tf.Tensor | None = None) -> tf.Tensor:
        """Given a seed, the likelihood is taken at a draw from the decoder, and not at its mean."""
        z = self.latent(w)
        rows = self.prior.decode(z) if seed is None else self.prior.whole(z, seed, self.weights)
        misfit = tf.matmul(self.wanted - self.model(rows + self.shift), self.whitener, transpose_b=True)
        return log_normal(z) - tf.reduce_sum(misfit**2, 1) / 2 + self.constant


class Directions(NamedTuple):
    """A change c moves z by c @ latent, r by c @ residual and e by c @ errors.

    Take z, r and the whitened errors e together as one standard normal vector. In the linearised problem the readings
    see only a subspace of it, with as many dimensions as there are readings, and c are orthonormal coordinates there. A
    draw from the prior becomes one from the posterior by a change in c alone, such that prediction plus error equals
    the data.
    """

    exact: Forward
    data: tf.Tensor
    whitener: tf.Tensor
    latent: tf.Tensor
    residual: tf.Tensor
    errors: tf.Tensor

    @classmethod
    def of(
        cls, exact: Forward, data: np.ndarray, noise: Noise, whitener: np.ndarray, slope: np.ndarray, cross: np.ndarray
    ) -> "Directions":
        """`whitener` is that of the noise and of all that may move. `slope` and `cross` are as in a Mode."""
        moves = whitener @ slope, whitener.astype(np.float32) @ cross, whitener @ noise.root
        return cls(exact, *tensors(data, noise.whitener, *moves))

    def gap(self, rows: tf.Tensor, errors: tf.Tensor) -> tf.Tensor:
        """The data less prediction and error, in units of the noise."""
        return tf.matmul(self.data - self.exact(rows), self.whitener, transpose_b=True) - errors

    def step(self, gap: tf.Tensor) -> tf.Tensor:
        """The change in c that would close the gap, were the model linear."""
        return tf.matmul(gap, self.errors, transpose_b=True)
