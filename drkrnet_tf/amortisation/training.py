"""Fitting the network to simulations, and the module that plain TensorFlow can save, load and draw from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import linalg

from drkrnet_tf.amortisation.network import Features, Network, regression
from drkrnet_tf.amortisation.simulations import Coordinates, Simulations
from drkrnet_tf.inversion.amortised import STRANGE
from drkrnet_tf.krnet.flow import log_normal
from drkrnet_tf.posterior.task import Stream
from drkrnet_tf.training.batches import BATCH, in_batches
from drkrnet_tf.training.checkpoint import Checkpoint, Schedule
from drkrnet_tf.training.loop import Trainer
from drkrnet_tf.training.monitor import Functions, Monitor, bundle
from drkrnet_tf.training.networks import fast_policy, seeded, tracked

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


SIDE_BY_SIDE = 4  # batches of rows that are made at once


def posterior_module(coordinates: Coordinates, fitted: Fitted, datum: np.ndarray) -> tf.Module:
    """Each function takes `values`: the readings in the user's units, with NaN for any that is missing.

    `sample` and `sample_with_seed` give the first block of the unknowns, and `sample_unknowns` all. They fail where
    `strangeness` is above 1. `propose` draws only the latent vectors z, and `log_ratio` is their density over the
    prior's.
    """
    features, network, layout = fitted.features, fitted.network, coordinates.prior.layout
    first_block = next(iter(layout.shapes))

    def readings(values: tf.Tensor) -> tf.Tensor:
        tf.debugging.assert_equal(tf.size(values), len(datum), f"Give {len(datum)} readings, with NaN for any missing.")
        return tf.cast(tf.cast(tf.reshape(values, [len(datum)]), tf.float64) - datum, tf.float32)

    @tf.function(autograph=False)
    def draw(values: tf.Tensor, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        drawn = features.drawn(readings(values), count, tf.stack([seed, 1]))
        return network.draw(drawn, tf.stack([seed, 2]))

    @tf.function(autograph=False)
    def strangeness(values: tf.Tensor) -> tf.Tensor:
        return features.strangeness(readings(values))

    @tf.function(autograph=False)
    def sample_unknowns(values: tf.Tensor, count: tf.Tensor, seed: tf.Tensor) -> dict[str, tf.Tensor]:
        tf.debugging.Assert(strangeness(values) <= 1, [STRANGE])
        batches = (count + BATCH - 1) // BATCH
        drawn = tf.reshape(draw(values, batches * BATCH, seed), [batches, BATCH, coordinates.size])
        rows = tf.map_fn(
            lambda given: tf.where(layout.mask, coordinates.rows(*given), np.nan),
            (drawn, tf.random.split(tf.stack([seed, 0]), batches)),
            fn_output_signature=tf.float32,
            parallel_iterations=SIDE_BY_SIDE,
        )
        return layout.unpack(tf.reshape(rows, [-1, layout.size])[:count])

    def sample(values: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
        return sample_unknowns(values, count, tf.random.uniform([], 0, 2**62, tf.int64))[first_block]

    def propose(values: tf.Tensor, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        drawn = tf.repeat(features.likeliest(readings(values)), count, 0)
        return coordinates.from_code(network.draw(drawn, tf.stack([seed, 2]))[:, : network.dimension])

    def log_ratio(values: tf.Tensor, latent: tf.Tensor) -> tf.Tensor:
        codes, log_det = coordinates.to_code(latent)
        return network.log_prob(codes, features.likeliest(readings(values))) + log_det - log_normal(latent)

    values = tf.TensorSpec([None], tf.float32, "values")
    count = tf.TensorSpec([], tf.int32, "n")
    seed = tf.TensorSpec([], tf.int64, "seed")
    functions: Functions = {
        "sample": (sample, [values, count]),
        "sample_with_seed": (lambda *given: sample_unknowns(*given)[first_block], [values, count, seed]),
        "sample_unknowns": (sample_unknowns, [values, count, seed]),
        "strangeness": (strangeness, [values]),
        "propose": (propose, [values, count, seed]),
        "log_ratio": (log_ratio, [values, tf.TensorSpec([None, network.dimension], tf.float32, "latent")]),
    }
    variables = [*coordinates.variables, *features.variables, *network.variables, network.flow.weights]
    return bundle(functions, [*variables, *tracked(network.model)])
