"""The posterior as a module that plain TensorFlow can save, load and draw from."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import tensorflow as tf

from drkrnet_tf.flows.krnet import KRnet
from drkrnet_tf.inference.posterior import LatentPool
from drkrnet_tf.inference.target import Target
from drkrnet_tf.training.batches import BATCH
from drkrnet_tf.training.export import Functions, bundle


def saved_sampler(
    complete: Callable, completer: tf.Module, target: Target, flow: KRnet | None, pool: LatentPool
) -> tf.Module:
    """Latent draws come from the flow, or else from the chains' states. `completer` holds what `complete` reads."""
    states = tf.Variable(pool.points.reshape(-1, target.dimension)[: 0 if flow else None], trainable=False)

    def batch(seed: tf.Tensor) -> tf.Tensor:
        first, second = tf.unstack(tf.random.split(seed, 2))
        if flow:
            latent = target.latent(flow.pull(tf.random.stateless_normal((BATCH, target.dimension), first))[0])
        else:
            latent = tf.gather(states, tf.random.stateless_uniform([BATCH], first, 0, states.shape[0], tf.int32))
        return complete(latent, second)

    @tf.function(autograph=False)
    def sample_with_seed(count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        seeds = tf.random.split(tf.stack([seed, 0]), (count + BATCH - 1) // BATCH)
        fields = tf.map_fn(batch, seeds, fn_output_signature=tf.float32, parallel_iterations=1)
        return tf.reshape(fields, [-1, *target.prior.shape])[:count]

    number, seed = tf.TensorSpec([], tf.int32, "n"), tf.TensorSpec([], tf.int64, "seed")
    functions: Functions = {
        "sample": (lambda n: sample_with_seed(n, tf.random.uniform([], 0, 2**62, tf.int64)), [number]),
        "sample_with_seed": (sample_with_seed, [number, seed]),
        "complete": (complete, [tf.TensorSpec([BATCH, target.dimension]), tf.TensorSpec([2], tf.int64)]),
    }
    return bundle(
        functions, [*completer.variables, target.centre, target.root, states, *([flow.weights] if flow else [])]
    )


def on_loan(module: tf.Module, lock: AbstractContextManager) -> Callable[[], AbstractContextManager]:
    """Later inversions set the same variables, under `lock`. While it is lent, the module has the values of now."""
    values = [variable.read_value() for variable in module.state]  # shared, not copied, until they are changed

    def exchange(new: list[tf.Tensor]) -> list[tf.Tensor]:
        old = [variable.read_value() for variable in module.state]
        for variable, value in zip(module.state, new, strict=True):
            variable.assign(value)
        return old

    @contextmanager
    def loan() -> Iterator[tf.Module]:
        with lock:
            current = exchange(values)
            try:
                yield module
            finally:
                exchange(current)  # some may be a user's own

    return loan
