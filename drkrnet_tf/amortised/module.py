"""A fitted network as a module that plain TensorFlow can save, load and draw from."""

import numpy as np
import tensorflow as tf

from drkrnet_tf.amortised.coordinates import Coordinates
from drkrnet_tf.amortised.training import Fitted
from drkrnet_tf.flows.krnet import log_normal
from drkrnet_tf.training.batches import BATCH
from drkrnet_tf.training.export import Functions, bundle
from drkrnet_tf.training.networks import tracked

STRANGE = (
    "These readings are unlike any that the network was trained on, so its answer could not be trusted. "
    "Check their order and units, or use `drkrnet invert`."
)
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
