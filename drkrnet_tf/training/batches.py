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
