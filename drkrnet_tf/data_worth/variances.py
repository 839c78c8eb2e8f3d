"""By how much readings lower the variance of some targets: those that could be taken, and those that have been.

The best linear estimate of a target t from readings y leaves the variance var(t) - cov(t, y) cov(y)^-1 cov(y, t),
whatever values come. The samples span the whole posterior and went through the exact model, so nothing is linearised
at a mode. A new inversion can also use what is not linear, so on average it leaves this much or less.

N samples let readings with d effective degrees of freedom explain d / (N - 1) of any target by chance. That share is
put back, as in the adjusted R^2 of a regression.

The posterior's samples cannot tell, since they hardly vary in what a reading has fixed. So the model is linearised at
several of them, and the answers are averaged. With P the inverse of the readings' prior covariance and W = P cov(y, t),
leaving out the block B adds W_B^T P_BB^-1 W_B.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from drkrnet_tf.forward.model import Forward, ForwardModel
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.posterior.noise import Noise, inverse_of
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.priors.prior import Hyperparameters, gram


def for_each(blocks: Sequence[np.ndarray], score: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """`score` takes the indices of several blocks, (blocks, size), and gives a number for each."""
    sizes = np.array([len(block) for block in blocks])
    scores = np.empty(len(blocks))
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        scores[alike] = score(np.array([blocks[index] for index in alike.tolist()]))
    return scores


def explained(covariance: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """The trace of cross^T covariance^-1 cross, for stacks of both."""
    return np.einsum("...ij,...ji->...", np.linalg.inv(covariance), cross @ cross.mT)


def fewest_columns(matrix: np.ndarray) -> np.ndarray:
    """A matrix with the same M M^T, and no more columns than rows."""
    if matrix.shape[1] <= matrix.shape[0]:
        return matrix
    values, vectors = np.linalg.eigh(matrix @ matrix.T)
    return vectors * np.sqrt(values.clip(0))


SHUFFLES = 3


@dataclass(frozen=True, eq=False)
class Knowledge:
    """What is left to learn, once some readings have been taken. Arrays are (quantities, samples).

    With Y for the readings taken, each `left_` array is its namesake times (I + Y^T Y)^-1. So `a @ left_b.T` is the
    covariance of a and b that remains. `freedom` is the samples' degrees of freedom that Y has not used up.
    """

    readings: np.ndarray
    targets: np.ndarray
    left_readings: np.ndarray
    left_targets: np.ndarray
    freedom: float

    @classmethod
    def of(cls, readings: np.ndarray, targets: np.ndarray) -> "Knowledge":
        """Both are (samples, quantities). The `readings` are scaled so that their errors are independent and of size 1.

        The `targets` are scaled so that the sum of their variances is what should be made small.
        """
        readings, targets = (deviations(values).T.copy() for values in (readings, targets))
        return cls(readings, targets, readings, targets, readings.shape[1] - 1)

    def variances(self) -> np.ndarray:
        """Of each target."""
        return self._adjusted(np.sum(self.targets * self.left_targets, 1), self.freedom)

    def gains(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        """By how much each block of readings would lower the sum of the variances."""
        cross = self.left_readings @ self.targets.T
        left = np.sum(self.targets * self.left_targets)

        def after(rows: np.ndarray) -> np.ndarray:
            covariance = self._covariance(rows)
            freedom = self.freedom - explained(covariance, self.left_readings[rows])
            return self._adjusted(left - explained(covariance, cross[rows]), freedom)

        return self.variances().sum() - for_each(blocks, after)

    def after(self, block: np.ndarray) -> "Knowledge":
        """Once the readings that `block` numbers have been taken too."""
        taken = self.left_readings[block]
        update = np.linalg.solve(self._covariance(block), taken)
        return replace(
            self,
            left_readings=self.left_readings - (self.readings @ taken.T) @ update,
            left_targets=self.left_targets - (self.targets @ taken.T) @ update,
            freedom=self.freedom - float(np.sum(taken * update)),
        )

    def gain_by_chance(self, blocks: Sequence[np.ndarray], rng: np.random.Generator) -> float:
        """The share of the variance that the best block seems to remove, if the targets are shuffled among samples."""
        best = []
        for _ in range(SHUFFLES):
            shuffled = rng.permutation(self.targets, axis=1)
            blind = Knowledge(self.readings, shuffled, self.readings, shuffled, shuffled.shape[1] - 1)
            best.append(blind.gains(blocks).max() / blind.variances().sum())
        return float(np.mean(best))

    def _covariance(self, rows: np.ndarray) -> np.ndarray:
        """Of these readings, with their errors."""
        return self.readings[rows] @ self.left_readings[rows].mT + np.eye(rows.shape[-1])

    def _adjusted(self, variance: np.ndarray, freedom: np.ndarray | float) -> np.ndarray:
        return variance * (self.readings.shape[1] - 1) / freedom


class Choice(NamedTuple):
    """The index of a `block`, and the `variances` and `freedom` that are left after it and all before it."""

    block: int
    variances: np.ndarray
    freedom: float


def choose(
    knowledge: Knowledge,
    blocks: Sequence[np.ndarray],
    costs: np.ndarray,
    places: np.ndarray,
    count: int,
    spacing: float,
) -> list[Choice]:
    """Up to `count` blocks, each with the most gain for its cost after those before it.

    `places` is (blocks, 2). No two that are chosen lie closer than `spacing`.
    """
    chosen: list[Choice] = []
    is_open = np.ones(len(blocks), bool)
    while is_open.any() and len(chosen) < count:
        worth = np.where(is_open, knowledge.gains(blocks) / costs, -np.inf)
        best = int(worth.argmax())
        knowledge = knowledge.after(blocks[best])
        chosen.append(Choice(best, knowledge.variances(), knowledge.freedom))
        is_open[best] = False
        is_open[np.linalg.norm(places - places[best], axis=1) < spacing] = False
    return chosen


def deviations(samples: np.ndarray) -> np.ndarray:
    """D, shaped like the `samples`, such that D^T D is their covariance."""
    return (samples - samples.mean(0, dtype=float)) / np.sqrt(len(samples) - 1)


def condensed(targets: np.ndarray) -> np.ndarray:
    """No more targets than samples, for which any readings lower the sum of the variances by just as much."""
    return fewest_columns(targets - targets.mean(0, dtype=float))


DECODED = 512  # draws that stand for the latent space
MOST_AT_ONCE = 2**22  # numbers in a Jacobian's adjoints, which can then share one factorisation


@dataclass(frozen=True, eq=False)
class Monitoring:
    """The old readings: P, (linearisations, readings, readings), and W, (linearisations, readings, targets)."""

    precision: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, signals: Sequence[np.ndarray], crosses: Sequence[np.ndarray], noise: Noise) -> "Monitoring":
        """From each linearisation's prior covariance of the readings without noise, and of them with the targets."""
        precision = np.array([inverse_of(noise.factor(signal)) for signal in signals])
        return cls(precision, precision @ np.array(crosses))

    def losses(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        """By how much the sum of the targets' variances would rise without each block alone."""

        def loss(rows: np.ndarray) -> np.ndarray:
            return explained(self.precision[:, rows[:, :, None], rows[:, None]], self.weights[:, rows]).mean(0)

        return for_each(blocks, loss)

    def without(self, block: np.ndarray) -> "Monitoring":
        shares = np.linalg.solve(self.precision[:, block[:, None], block], self.precision[:, block]).mT
        return Monitoring(
            self.precision - shares @ self.precision[:, block], self.weights - shares @ self.weights[:, block]
        )

    def thinned(self, blocks: Sequence[np.ndarray], count: int) -> list[tuple[int, float]]:
        """Give up the block that is missed least, `count` times. Each comes with the loss of all given up so far."""
        network, kept, total, order = self, list(range(len(blocks))), 0.0, []
        for _ in range(min(count, len(blocks))):
            losses = network.losses([blocks[index] for index in kept])
            least = kept.pop(int(losses.argmin()))
            total += float(losses.min())
            order.append((least, total))
            network = network.without(blocks[least])
        return order


def linearised_network(
    model: ForwardModel,
    prior: JointPrior,
    sizes: Hyperparameters,
    rows: np.ndarray,
    noise: Noise,
    scales: np.ndarray,
    rng: np.random.Generator,
) -> Monitoring:
    """The network, linearised at each of the `rows` of all the unknowns.

    Args:
        model: It predicts the readings, and after them any forecasts, which are then the targets.
        prior: Of the rows.
        sizes: Whichever of the prior's were estimated.
        rows: Some of the posterior's samples.
        noise: Of the readings.
        scales: What multiplies each forecast. Without any, the unknowns are the targets, and each has one.
        rng: For draws of the latent space.
    """
    count = len(noise.sigma)
    decoded = deviations(np.nan_to_num(prior.decoded(_even_draws(prior.dimension, rng))))
    forward = Forward(model).near(rows.mean(0))
    at_once = isinstance(model, Darcy) and len(model.datum) * len(model.aquifer.cases) * rows.shape[1] <= MOST_AT_ONCE
    signals, crosses = [], []
    for row in prior.layout.applied_array(rows, undo=True):
        jacobian = model.compiled_jacobians(forward.state, row[None]).numpy() if at_once else forward.jacobian(row)
        slopes = jacobian @ decoded.T
        of_residual = prior.cross(jacobian, prior.weights(sizes))
        covariance = slopes @ slopes.T + gram(jacobian, of_residual)
        cross = covariance[:count, count:] if len(jacobian) > count else slopes @ decoded + of_residual
        signals.append(covariance[:count, :count])
        crosses.append(fewest_columns(cross * scales))
    return Monitoring.of(signals, crosses, noise)


def sampled_network(readings: np.ndarray, targets: np.ndarray, noise: Noise, scales: np.ndarray) -> Monitoring:
    """The network by the covariances of runs from the prior: their `readings` and `targets`, each (runs, count).

    Losses are shares of the variance that these runs leave to the targets, which `scales` weigh against each other.
    """
    readings, targets = deviations(readings), deviations(targets * scales)
    cross = readings.T @ targets
    network = Monitoring.of([readings.T @ readings], [cross], noise)
    left = np.sum(targets**2) - np.sum(cross * network.weights[0])
    return Monitoring(network.precision, network.weights / np.sqrt(left))


def _even_draws(dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Normal draws whose covariance is exactly the identity, so that for a linear decoder they add no error."""
    draws = deviations(rng.standard_normal((max(DECODED, 2 * dimension), dimension)))
    return np.linalg.qr(draws).Q * np.sqrt(len(draws) - 1)
