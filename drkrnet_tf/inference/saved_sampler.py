"""The posterior as a module that plain TensorFlow can save, load and draw from."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.inference.completion.completer import Completer, Completion
from drkrnet_tf.inference.draws import Draws
from drkrnet_tf.models.layout import Layout
from drkrnet_tf.training.batches import BATCH
from drkrnet_tf.training.export import Functions, bundle


class PoolSource(NamedTuple):
    """Draws from stored points, by their weights."""

    points: tf.Tensor
    cumulative_weights: tf.Tensor

    def __call__(self, count: int, seed: tf.Tensor) -> tf.Tensor:
        chosen = tf.searchsorted(self.cumulative_weights[:-1], tf.random.stateless_uniform([count], seed))
        return tf.gather(self.points, chosen)


def saved_sampler(layout: Layout, completer: Completer, completion: Completion, draws: Draws) -> tf.Module:
    """`sample`, `sample_with_seed` and `complete` give the first block of the unknowns, and `sample_unknowns` all."""
    pool, dimension = draws.pool(), draws.points.shape[-1]
    source = draws.source or PoolSource(
        tf.constant(pool.points.reshape(-1, dimension), tf.float32), tf.constant(np.cumsum(pool.weights), tf.float32)
    )
    # As variables, large arrays stay out of the graph, whose size is limited.
    stored = tf.nest.map_structure(_as_variable, (source, completion))
    first_block = next(iter(layout.shapes))
    latent, seed_pair = tf.TensorSpec([BATCH, dimension]), tf.TensorSpec([2], tf.int64)
    # The inversion has traced this already. Asked for while saving, TensorFlow would trace it again.
    traced = completer.compiled.get_concrete_function(completion, tf.zeros(latent.shape), tf.zeros(2, tf.int64))

    def complete(latent: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        return traced(tf.nest.map_structure(_as_tensor, stored[1]), latent, seed)

    def batch(seed: tf.Tensor) -> tf.Tensor:
        first, second = tf.unstack(tf.random.split(seed, 2))
        return complete(tf.nest.map_structure(_as_tensor, stored[0])(BATCH, first), second)

    @tf.function(autograph=False)
    def sample_unknowns(count: tf.Tensor, seed: tf.Tensor) -> dict[str, tf.Tensor]:
        seeds = tf.random.split(tf.stack([seed, 0]), (count + BATCH - 1) // BATCH)
        rows = tf.map_fn(batch, seeds, fn_output_signature=tf.float32, parallel_iterations=1)
        return layout.unpack(tf.reshape(rows, [-1, layout.size])[:count])

    number, seed = tf.TensorSpec([], tf.int32, "n"), tf.TensorSpec([], tf.int64, "seed")
    functions: Functions = {
        "sample": (lambda n: sample_unknowns(n, tf.random.uniform([], 0, 2**62, tf.int64))[first_block], [number]),
        "sample_with_seed": (lambda *given: sample_unknowns(*given)[first_block], [number, seed]),
        "sample_unknowns": (sample_unknowns, [number, seed]),
        "complete": (lambda z, pair: layout.unpack(complete(z, pair))[first_block], [latent, seed_pair]),
    }
    return bundle(functions, _variables_of(stored))


def _as_variable(leaf: Any) -> Any:
    return tf.Variable(leaf, trainable=False) if isinstance(leaf, tf.Tensor) else leaf


def _as_tensor(leaf: Any) -> Any:
    return tf.convert_to_tensor(leaf) if isinstance(leaf, tf.Variable) else leaf


def _variables_of(nest: Any) -> list[tf.Variable]:
    """Its own, and those of the priors and models in it."""
    leaves = tf.nest.flatten(nest)
    own = [leaf for leaf in leaves if isinstance(leaf, tf.Variable)]
    return own + [variable for leaf in leaves if isinstance(leaf, tf.Module) for variable in leaf.variables]
