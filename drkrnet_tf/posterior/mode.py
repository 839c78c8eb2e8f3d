"""The problem linearised at one point, its Gaussian approximation, and three accounts of what that leaves out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from drkrnet_tf.errors import NumericalError
from drkrnet_tf.posterior.evidence import Evidence
from drkrnet_tf.posterior.noise import Noise, lower_inverse
from drkrnet_tf.posterior.task import Task
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.priors.prior import Hyperparameters, gram
from drkrnet_tf.seeds import Stream

CHUNK = 256
MOST_FAIL = "The flow solve fails for most fields. Check that the prior describes ln K, not K."

MOST_NONLINEARITY = 0.09  # past this, taking the model as linear in the residual makes the error bars too narrow


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """Given z, the readings are model(decode(z) + shift) + error + noise, with error ~ N(bias, covariance).

    `cross` is the covariance of that error with the residual r, as (readings, unknowns). It has no columns where r
    is taken to be independent of the readings. Only the integrated account has the `jacobian` that it came from.
    """

    kind: str
    shift: np.ndarray
    bias: np.ndarray
    covariance: np.ndarray
    cross: np.ndarray
    jacobian: np.ndarray | None = None


def no_error(unknowns: int, readings: int) -> ErrorModel:
    """The paper's account."""
    nothing = np.zeros((readings, readings))
    return ErrorModel("none", np.zeros(unknowns), np.zeros(readings), nothing, np.zeros((readings, 0)))


def integrated_error(prior: JointPrior, sizes: Hyperparameters, jacobian: np.ndarray, shift: np.ndarray) -> ErrorModel:
    """The forward model, linear in r about `shift`: the error is J (r - shift), with covariance J C J^T."""
    cross = prior.cross(jacobian, prior.weights(sizes))
    bias = -(jacobian @ shift.astype(np.float32))
    return ErrorModel("integrated", shift, bias, gram(jacobian, cross), cross, jacobian)


def sampled_error(task: Task, latent: np.ndarray, seed: int) -> ErrorModel:
    """The moments of exact(decode(z) + r) - model(decode(z)), over the rows z of `latent` and fresh draws of r.

    It takes no derivative, and counts a surrogate's error too (Kaipio and Somersalo's approximation error).
    """
    prior, size = task.prior, task.prior.layout.size
    parts = []
    cross = np.zeros((len(task.data), size), np.float32)
    total = np.zeros(size)
    for start in range(0, len(latent), CHUNK):
        chunk = latent[start : start + CHUNK]
        smooth = prior.decoded(chunk)
        whole = prior.whole_rows(chunk, seed + start, task.first_sizes())
        error = task.exact.run(whole) - task.model.run(smooth)
        solved = np.isfinite(error).all(1)
        residuals = (whole - smooth)[solved]
        parts.append(error[solved])
        cross += error[solved].T @ residuals
        total += residuals.sum(0)
    errors = np.concatenate(parts).astype(float)
    if len(errors) < len(latent) / 2:
        raise NumericalError(MOST_FAIL)
    cross -= np.outer(errors.mean(0), total).astype(np.float32)
    covariance = np.atleast_2d(np.cov(errors.T))
    return ErrorModel("sampled", np.zeros(size), errors.mean(0), covariance, cross / (len(errors) - 1))


@dataclass(frozen=True, eq=False)
class Mode:
    """At `latent`, innovation = slope z + error + noise, with z and the error centred.

    The error and the noise are those of the likeliest `sizes`, and `evidence` can weigh others.
    """

    latent: np.ndarray
    slope: np.ndarray
    error: ErrorModel
    evidence: Evidence
    sizes: Hyperparameters

    @property
    def innovation(self) -> np.ndarray:
        return self.evidence.innovation

    @cached_property
    def noise(self) -> Noise:
        return self.evidence.noise.at(self.sizes, self.evidence.predicted)

    def signal(self) -> np.ndarray:
        """The covariance of the innovation, without the noise."""
        return self.error.covariance + self.slope @ self.slope.T

    def multipliers(self, noise: Noise) -> np.ndarray:
        """a, such that under `noise` the linearised problem's mode is z = slope^T a and r = cross^T a."""
        return linalg.cho_solve((noise.factor(self.signal()), True), self.innovation)

    @cached_property
    def whitener(self) -> np.ndarray:
        """L^-1, where L L^T is the covariance of the error and the noise together."""
        return lower_inverse(self.noise.factor(self.error.covariance))

    def root(self) -> np.ndarray:
        """The symmetric square root of the Gaussian approximation's covariance."""
        whitened = self.whitener @ self.slope
        precisions, axes = np.linalg.eigh(whitened.T @ whitened)
        return axes / np.sqrt(1 + precisions.clip(0)) @ axes.T

    def gaussian_draws(self, count: int, seed: int) -> np.ndarray:
        """Of z, from the Gaussian approximation."""
        return self.latent + Stream.GAUSSIAN_DRAWS.of(seed).standard_normal((count, len(self.latent))) @ self.root()

    def nonlinearity(self, rows: np.ndarray, predicted: np.ndarray) -> float:
        """How far the readings `predicted` for `rows` stray from the linearisation, in units of their prior spread."""
        assert self.error.jacobian is not None
        linear = self.evidence.predicted + (rows - self.row()) @ self.error.jacobian.T
        strays = (predicted - linear) @ lower_inverse(self.noise.factor(self.signal())).T
        return float(np.sqrt(np.nanmean(strays**2)))

    def row(self) -> np.ndarray:
        """The unknowns at which it was linearised."""
        return self.evidence.prior.decoded(self.latent[None])[0] + self.error.shift
