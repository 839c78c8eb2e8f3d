"""The network that gives the posterior of any readings, how it is fitted, and its module for plain TensorFlow."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf
from keras import layers
from scipy import linalg

from drkrnet_tf.amortisation.simulations import Coordinates, Simulations
from drkrnet_tf.inversion.amortised import STRANGE
from drkrnet_tf.krnet.flow import KRnet, log_normal
from drkrnet_tf.seeds import Stream
from drkrnet_tf.training.batches import BATCH, in_batches
from drkrnet_tf.training.checkpoint import Schedule
from drkrnet_tf.training.jobs import TrainingJob
from drkrnet_tf.training.loop import Trainer
from drkrnet_tf.training.monitor import Functions, bundle
from drkrnet_tf.training.networks import fast_policy, seeded, tracked

ONE_SIGNED = 0.01  # a reading is taken by its logarithm if no more than this share of examples have the other sign
LEAST_VARIANCE = 1e-9  # of a combination of standardised readings


class Features(tf.Module):
    """Fitted to `examples` of noisy readings, (count, readings). All readings are measured from their datum.

    A reading v becomes asinh(v / knee). That is a logarithm for one that keeps its sign, and nearly linear for the
    others. The features are the principal components of those, the largest first.
    """

    def __init__(self, examples: np.ndarray) -> None:
        super().__init__()
        low, high = np.quantile(examples, [ONE_SIGNED, 1 - ONE_SIGNED], axis=0)
        nearest_zero = np.minimum(np.abs(low), np.abs(high))
        reach = np.maximum(np.abs(low), np.abs(high))
        knee = np.where(low * high > 0, nearest_zero / 2, reach)
        warped = np.arcsinh(examples.astype(float) / knee)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(warped.T)))
        self._knee = knee.astype(np.float32)
        self._centre = warped.mean(0).astype(np.float32)
        self._spread = warped.std(0).astype(np.float32)
        self._whitener = tf.Variable((axes / np.sqrt(variances.clip(LEAST_VARIANCE)))[:, ::-1], trainable=False)
        self._usual = np.max(self._oddities(self._standardised(examples), np.ones(len(knee))), 0)

    def __call__(self, readings: tf.Tensor) -> tf.Tensor:
        """(batch, readings), with none missing."""
        return tf.cast(self._standardised(readings) @ self._whitener, tf.float32)

    def drawn(self, readings: tf.Tensor, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """`count` rows of features for one set of readings. In each, every NaN is drawn anew, given the others."""
        noise = tf.random.stateless_normal((count, readings.shape[0]), seed, dtype=tf.float64)
        return tf.cast(self._filled(readings, noise) @ self._whitener, tf.float32)

    def likeliest(self, readings: tf.Tensor) -> tf.Tensor:
        """One row of features, with every NaN at its likeliest value."""
        return tf.cast(self._filled_with_means(readings) @ self._whitener, tf.float32)

    def strangeness(self, readings: tf.Tensor) -> tf.Tensor:
        """Above 1, one set of readings is further out than any example was."""
        present = tf.cast(~tf.math.is_nan(readings), tf.float64)
        ratio = tf.reduce_max(self._oddities(self._filled_with_means(readings), present) / self._usual)
        return tf.cast(tf.where(tf.math.is_nan(ratio), np.float64(np.inf), ratio), tf.float32)

    def _standardised(self, readings: tf.Tensor | np.ndarray) -> tf.Tensor:
        return tf.cast((tf.asinh(readings / self._knee) - self._centre) / self._spread, tf.float64)

    def _filled_with_means(self, readings: tf.Tensor) -> tf.Tensor:
        return self._filled(readings, tf.zeros((1, readings.shape[0]), tf.float64))

    def _filled(self, readings: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """With precision P = W W^T, the missing part of u is P_mm^-1 W_m (noise - W_o^T u_o)."""
        is_missing = tf.math.is_nan(readings)
        missing = tf.cast(is_missing, tf.float64)
        known = tf.where(is_missing, np.float64(0), self._standardised(readings))[None]
        rows = missing[:, None] * self._whitener
        precision = tf.matmul(rows, rows, transpose_b=True) + tf.linalg.diag(1 - missing)
        gain = tf.linalg.cholesky_solve(tf.linalg.cholesky(precision), rows)
        return known + tf.matmul(noise - known @ self._whitener, gain, transpose_b=True)

    def _oddities(self, standardised: tf.Tensor, present: tf.Tensor | np.ndarray) -> tf.Tensor:
        """For each row: its rms feature, its furthest reading, and the one that the others predict worst."""
        features = standardised @ self._whitener
        together = tf.sqrt(tf.reduce_sum(features**2, 1) / tf.reduce_sum(present))
        furthest = tf.reduce_max(tf.abs(standardised), 1)
        left_out = tf.matmul(features, self._whitener, transpose_b=True) / tf.norm(self._whitener, axis=1)
        return tf.stack([together, furthest, tf.reduce_max(tf.abs(left_out), 1)], 1)


WIDTH, BLOCKS = 384, 3
FLOW_FEATURES = 32  # the flow sees so many of the features, besides the regression's mean
WIDEST_LOG_SCALE = 5.0


def regression(features: int, coordinates: int, policy: str) -> keras.Model:
    """Features -> a shift and a log scale for each coordinate, side by side. Both start at zero."""
    dense = partial(layers.Dense, dtype=policy)
    silu = layers.Activation("silu", dtype=policy)
    given = keras.Input((features,))
    x = dense(WIDTH)(given)
    for _ in range(BLOCKS):
        x = layers.Add(dtype=policy)([x, dense(WIDTH)(silu(dense(WIDTH)(silu(x))))])
    return keras.Model(given, dense(2 * coordinates, kernel_initializer="zeros")(silu(x)), name="regression")


class Network(tf.Module):
    """coordinates = mean + scale * (e @ root), where the mean and scale depend on the features.

    The first `dimension` numbers of e, which set the codes, come from the `flow`. The rest are standard normal.
    The mean is the linear regression of the examples `coordinates` on `features`, plus what `model` adds to that.
    """

    def __init__(self, model: keras.Model, features: np.ndarray, coordinates: np.ndarray, dimension: int) -> None:
        super().__init__()
        self.model = model
        self.dimension = dimension
        self._centre = coordinates.mean(0)
        self._prior_spread = coordinates.std(0)
        slopes = np.linalg.lstsq(features, coordinates - self._centre)[0]
        self._slopes = tf.Variable(slopes, trainable=False)
        self._spread = (coordinates - features @ slopes).std(0)
        self.root = tf.Variable(tf.eye(len(self._centre)), trainable=False)  # upper triangular
        conditions = dimension + min(FLOW_FEATURES, features.shape[1])
        coupling = "spline" if dimension <= 8 else "affine"  # splines part modes better, but cost more
        self.flow = KRnet(dimension, blocks=2, depth=6, width=128, coupling=coupling, conditions=conditions)

    def moments(self, features: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The mean and the scale."""
        shift, log_scale = tf.split(tf.cast(self.model(features), tf.float32), 2, 1)
        mean = self._centre + features @ self._slopes + self._spread * shift
        return mean, self._spread * tf.exp(WIDEST_LOG_SCALE * tf.tanh(log_scale / WIDEST_LOG_SCALE))

    def draw(self, features: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """Coordinates for each row of features."""
        mean, scale = self.moments(features)
        noise = tf.random.stateless_normal(tf.shape(mean), seed)
        shaped = self.flow.pull(noise[:, : self.dimension], conditions=self._conditions(features, mean))[0]
        return mean + scale * (tf.concat([shaped, noise[:, self.dimension :]], 1) @ self.root)

    def log_prob(self, codes: tf.Tensor, features: tf.Tensor) -> tf.Tensor:
        """The density of the codes alone. `features` has a row for each, or one for all."""
        mean, scale = self.moments(features)
        own = np.s_[:, : self.dimension]
        root = self.root[: self.dimension][own]
        standardised = tf.transpose((codes - mean[own]) / scale[own])
        shaped = tf.transpose(tf.linalg.triangular_solve(root, standardised, lower=False, adjoint=True))
        conditions = self._conditions(features, mean) + tf.zeros_like(codes[:, :1])
        noise, log_det = self.flow.push(shaped, conditions=conditions)
        volume = tf.reduce_sum(tf.math.log(scale[own] * tf.linalg.diag_part(root)), 1)
        return log_normal(noise) + log_det - volume

    def _conditions(self, features: tf.Tensor, mean: tf.Tensor) -> tf.Tensor:
        standardised = (mean - self._centre) / self._prior_spread
        return tf.concat([standardised[:, : self.dimension], features[:, :FLOW_FEATURES]], 1)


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


def fit(
    simulations: Simulations, dimension: int, effort: Effort, seed: int, job: TrainingJob
) -> tuple[Features, Network, dict[str, float]]:
    """The record says how long it trained, and how well it does on simulations that were held out."""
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
        return trainer.run(batch, schedule, seed=seed, monitor=job.monitor, checkpoint=job.checkpoint).steps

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
    return features, network, record | {"overfit": float(np.median(overfit))}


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


def posterior_module(coordinates: Coordinates, features: Features, network: Network, datum: np.ndarray) -> tf.Module:
    """Each function takes `values`: the readings in the user's units, with NaN for any that is missing.

    `sample` and `sample_with_seed` give the first block of the unknowns, and `sample_unknowns` all. They fail where
    `strangeness` is above 1. `propose` draws only the latent vectors z, and `log_ratio` is their density over the
    prior's.
    """
    layout = coordinates.prior.layout
    first_block = next(iter(layout.shapes))

    def readings(values: tf.Tensor) -> tf.Tensor:
        tf.debugging.assert_equal(tf.size(values), len(datum), f"Give {len(datum)} readings, with NaN for any missing.")
        return tf.cast(tf.cast(tf.reshape(values, [len(datum)]), tf.float64) - datum, tf.float32)

    @tf.function(autograph=False, input_signature=[tf.TensorSpec([None, len(datum)]), tf.TensorSpec([], tf.int64)])
    def draw(rows_of_features: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        return network.draw(rows_of_features, tf.stack([seed, 2]))

    @tf.function(autograph=False)
    def strangeness(values: tf.Tensor) -> tf.Tensor:
        return features.strangeness(readings(values))

    @tf.function(autograph=False)
    def sample_unknowns(values: tf.Tensor, count: tf.Tensor, seed: tf.Tensor) -> dict[str, tf.Tensor]:
        tf.debugging.Assert(strangeness(values) <= 1, [STRANGE])
        batches = (count + BATCH - 1) // BATCH
        given = features.drawn(readings(values), batches * BATCH, tf.stack([seed, 1]))
        drawn = tf.reshape(draw(given, seed), [batches, BATCH, coordinates.size])
        rows = tf.map_fn(
            lambda batch: tf.where(layout.mask, layout.applied(coordinates.rows(*batch)), np.nan),
            (drawn, tf.random.split(tf.stack([seed, 0]), batches)),
            fn_output_signature=tf.float32,
            parallel_iterations=SIDE_BY_SIDE,
        )
        return layout.unpack(tf.reshape(rows, [-1, layout.size])[:count])

    def sample(values: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
        return sample_unknowns(values, count, tf.random.uniform([], 0, 2**62, tf.int64))[first_block]

    def propose(values: tf.Tensor, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        given = tf.repeat(features.likeliest(readings(values)), count, 0)
        return coordinates.from_code(draw(given, seed)[:, : network.dimension])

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
