"""What the readings that have been taken are worth: how much variance the targets would gain without them.

The posterior's samples cannot tell, since they hardly vary in what a reading has fixed. So the model is linearised at
several of them, and the answers are averaged. With P the inverse of the readings' prior covariance and W = P cov(y, t),
leaving out the block B adds W_B^T P_BB^-1 W_B.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drkrnet_tf.data_worth.choosing import deviations, explained, fewest_columns, for_each
from drkrnet_tf.forward.model import Forward, ForwardModel
from drkrnet_tf.posterior.noise import Noise, inverse_of
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.priors.prior import Hyperparameters, gram

DECODED = 512  # draws that stand for the latent space


@dataclass(frozen=True, eq=False)
class Network:
    """P, (linearisations, readings, readings), and W, (linearisations, readings, targets)."""

    precision: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, signals: Sequence[np.ndarray], crosses: Sequence[np.ndarray], noise: Noise) -> "Network":
        """From each linearisation's prior covariance of the readings without noise, and of them with the targets."""
        precision = np.array([inverse_of(noise.factor(signal)) for signal in signals])
        return cls(precision, precision @ np.array(crosses))

    def losses(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        """By how much the sum of the targets' variances would rise without each block alone."""

        def loss(rows: np.ndarray) -> np.ndarray:
            return explained(self.precision[:, rows[:, :, None], rows[:, None]], self.weights[:, rows]).mean(0)

        return for_each(blocks, loss)

    def without(self, block: np.ndarray) -> "Network":
        shares = np.linalg.solve(self.precision[:, block[:, None], block], self.precision[:, block]).mT
        return Network(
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
) -> Network:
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
    signals, crosses = [], []
    for row in rows:
        jacobian = forward.jacobian(row)
        slopes = jacobian @ decoded.T
        of_residual = prior.cross(jacobian, prior.weights(sizes))
        covariance = slopes @ slopes.T + gram(jacobian, of_residual)
        cross = covariance[:count, count:] if len(jacobian) > count else slopes @ decoded + of_residual
        signals.append(covariance[:count, :count])
        crosses.append(fewest_columns(cross * scales))
    return Network.of(signals, crosses, noise)


def sampled_network(readings: np.ndarray, targets: np.ndarray, noise: Noise, scales: np.ndarray) -> Network:
    """The network by the covariances of runs from the prior: their `readings` and `targets`, each (runs, count).

    Losses are shares of the variance that these runs leave to the targets, which `scales` weigh against each other.
    """
    readings, targets = deviations(readings), deviations(targets * scales)
    cross = readings.T @ targets
    network = Network.of([readings.T @ readings], [cross], noise)
    left = np.sum(targets**2) - np.sum(cross * network.weights[0])
    return Network(network.precision, network.weights / np.sqrt(left))


def _even_draws(dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Normal draws whose covariance is exactly the identity, so that for a linear decoder they add no error."""
    draws = deviations(rng.standard_normal((max(DECODED, 2 * dimension), dimension)))
    return np.linalg.qr(draws).Q * np.sqrt(len(draws) - 1)
