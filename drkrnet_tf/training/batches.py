"""Running compiled functions over many inputs."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

BATCH = 32


def in_batches(function: Callable[..., tf.Tensor], *arrays: np.ndarray) -> np.ndarray:
    """Apply `function` along the first axis, in float32. The last batch is filled up, so one trace serves all."""
    count, output = len(arrays[0]), np.empty(0)
    for start in range(0, count, BATCH):
        rows = np.arange(start, start + BATCH).clip(max=count - 1)
        result = function(*(tf.constant(array[rows], tf.float32) for array in arrays)).numpy()
        if start == 0:
            output = np.empty((count, *result.shape[1:]), result.dtype)
        output[start : start + BATCH] = result[: count - start]
    return output


def seeded_batches(function: Callable[[tf.Tensor, tf.Tensor], tf.Tensor], array: np.ndarray, seed: int) -> np.ndarray:
    """The same for `function(batch, seed)`, with a seed for stateless draws that differs from batch to batch."""
    rng = np.random.default_rng([seed, 3])
    return in_batches(lambda batch: function(batch, tf.constant(rng.integers(2**62, size=2))), array)
