"""Fitting the network to simulations: first the regression, then the correlations of its errors, then the flow."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import linalg

from drkrnet_tf.amortised.features import Features
from drkrnet_tf.amortised.network import Network, regression
from drkrnet_tf.amortised.simulations import Simulations
from drkrnet_tf.inference.streams import Stream
from drkrnet_tf.training.batches import in_batches
from drkrnet_tf.training.checkpoint import Checkpoint
from drkrnet_tf.training.loop import Trainer
from drkrnet_tf.training.monitor import Monitor
from drkrnet_tf.training.networks import fast_policy, seeded
from drkrnet_tf.training.schedule import Schedule

EXAMPLES = 20_000  # from which means and covariances are taken
MOST_HELD_OUT, HELD_OUT_SHARE = 4000, 0.1


class Balance(NamedTuple):
    """The simulations for each step of a budget in steps, and each stage's share of a budget in minutes."""

    simulations_a_step: int
    shares: dict[str, float]


SMOOTH = Balance(16, {"simulations": 0.4, "regression": 0.48, "flow": 0.12})
FACIES = Balance(40, {"simulations": 0.62, "regression": 0.26, "flow": 0.12})  # whose codes are soon learned by heart


@dataclass(frozen=True)
class Effort:
    """The regression's `steps`, or the `minutes` of all stages together, whichever ends first."""

    steps: int | None
    minutes: float | None
    balance: Balance

    @property
    def simulations(self) -> int | None:
        return self.steps and self.balance.simulations_a_step * self.steps

    def minutes_of(self, stage: str) -> float | None:
        return self.minutes and self.balance.shares[stage] * self.minutes


@dataclass(frozen=True, eq=False)
class Fitted:
    """`record` says how long it trained, and how well it does on simulations that were held out."""

    features: Features
    network: Network
    record: dict[str, float]


def fit(
    simulations: Simulations, dimension: int, effort: Effort, seed: int, monitor: Monitor, checkpoint: Checkpoint | None
) -> Fitted:
    rng = Stream.AMORTISED.of(seed)
    held = min(MOST_HELD_OUT, int(HELD_OUT_SHARE * len(simulations.readings)))
    training, held_out = simulations.take(np.s_[held:]), simulations.take(np.s_[:held])
    examples = training.take(np.arange(EXAMPLES) % len(training.readings))
    features = Features(examples.noisy(rng))
    sizes = examples.readings.shape[1], examples.coordinates.shape[1]
    with seeded(seed):
        model = regression(*sizes, fast_policy())
    network = Network(model, features(examples.noisy(rng)).numpy(), examples.coordinates, dimension)

    def train(stage: str, loss: Callable, variables: list, schedule: Schedule) -> int:
        def batch(step: int) -> np.ndarray:
            own = Stream.AMORTISED.of(seed, step)
            chosen = training.take(own.integers(len(training.readings), size=schedule.batch_size))
            return np.hstack([chosen.noisy(own), chosen.coordinates])

        def batch_loss(rows: tf.Tensor, _: tf.Tensor) -> dict[str, tf.Tensor]:
            readings, coordinates = tf.split(rows, sizes, 1)
            return loss(network, features(readings), coordinates)

        trainer = Trainer(stage, batch_loss, variables)
        return trainer.run(batch, schedule, seed=seed, monitor=monitor, checkpoint=checkpoint).steps

    schedule = Schedule(512, 3e-3, effort.steps, effort.minutes_of("regression"), clip=1.0)
    steps = train("regression", _regression_loss, model.variables, schedule)
    errors = partial(_errors, network, features, rng)
    seen_errors, unseen_errors = errors(examples), errors(held_out)
    network.root.assign(_root(seen_errors, min(EXAMPLES, len(training.readings))))
    schedule = Schedule(256, 3e-3, effort.steps, effort.minutes_of("flow"), clip=10.0)
    flow_steps = train("flow", _flow_loss, [network.flow.weights], schedule)
    overfit = unseen_errors.std(0) / seen_errors.std(0)  # a network errs less on what it has learned from
    network.root.assign(network.root * overfit)
    network.model = regression(*sizes, "float32")  # which every machine runs well
    network.model.set_weights(model.get_weights())
    record = {"simulations": len(simulations.readings), "steps": steps, "flow_steps": flow_steps}
    return Fitted(features, network, record | {"overfit": float(np.median(overfit))})


def _regression_loss(network: Network, features: tf.Tensor, coordinates: tf.Tensor) -> dict[str, tf.Tensor]:
    """That of independent Gaussians."""
    mean, scale = network.moments(features)
    return {"loss": tf.reduce_mean(((coordinates - mean) / scale) ** 2 / 2 + tf.math.log(scale))}


def _flow_loss(network: Network, features: tf.Tensor, coordinates: tf.Tensor) -> dict[str, tf.Tensor]:
    """The forward KL divergence, up to a constant. A flow that misses a mode pays dearly."""
    return {"loss": -tf.reduce_mean(network.log_prob(coordinates[:, : network.dimension], features))}


def _errors(network: Network, features: Features, rng: np.random.Generator, simulations: Simulations) -> np.ndarray:
    """Of the regression's mean, in units of its scale."""
    moments = in_batches(lambda batch: tf.stack(network.moments(features(batch)), 1), simulations.noisy(rng), 1024)
    return (simulations.coordinates - moments[:, 0]) / moments[:, 1]


def _root(errors: np.ndarray, distinct: int) -> np.ndarray:
    """The upper Cholesky factor of their covariance. That is shrunk to its diagonal where `distinct` ones are few."""
    covariance = np.atleast_2d(np.cov(errors.T))
    share = (len(covariance) / (len(covariance) + distinct)) ** 2
    return linalg.cholesky((1 - share) * covariance + share * np.diag(np.diag(covariance))).astype(np.float32)
