"""Running compiled functions over many inputs."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import numpy as np
import tensorflow as tf
from tensorflow.python.client import device_lib

from drkrnet_tf.startup import usable_cores
from drkrnet_tf.storage.cache import scratch_array

BATCH = 32
LARGEST_BATCH = 1024  # on a GPU, which gains nothing at 32
BYTES_FOR_EACH, MEMORY_SHARE = 2000, 0.25  # a value of a member takes so many, with a solver's factors and vectors
MAX_THREADS = 4  # each holds a batch in memory

Item = TypeVar("Item")
Result = TypeVar("Result")

_threads: ContextVar[ThreadPoolExecutor | None] = ContextVar("threads", default=None)


@cache
def gpu_bytes() -> int:
    """The memory of the smallest GPU that TensorFlow may use, or 0 if it has none."""
    if not tf.config.get_visible_devices("GPU"):
        return 0
    return min(device.memory_limit for device in device_lib.list_local_devices() if device.device_type == "GPU")


def batch_for(values: int, fewest: int = BATCH) -> int:
    """How many members of so many `values` to solve at once: the `fewest` on a CPU, or what a GPU has room for."""
    room = MEMORY_SHARE * gpu_bytes() / (BYTES_FOR_EACH * values)
    return 2 ** int(np.log2(np.clip(room, fewest, LARGEST_BATCH)))


@contextmanager
def side_by_side(allowed: bool = True) -> Iterator[None]:
    """Within the block, batches run on several threads. The solver's ops are too small to share among cores.

    No threads may take a decoder's gradient at once: with the shipped channels, TensorFlow then crashes now and then.
    """
    cores = usable_cores()
    with ThreadPoolExecutor(min(cores, MAX_THREADS)) as pool:
        token = _threads.set(pool if allowed and cores > 1 and not gpu_bytes() else None)
        try:
            yield
        finally:
            _threads.reset(token)


def each(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`map`, on the threads of `side_by_side` if there are any."""
    pool = _threads.get()
    return pool.map(function, items) if pool and len(items) > 1 else map(function, items)


def in_batches(function: Callable[[tf.Tensor], tf.Tensor], array: np.ndarray, size: int = BATCH) -> np.ndarray:
    """Apply `function` along the first axis, in float32. The last batch is filled up, so one trace serves all."""
    return _numbered_batches(lambda batch, _: function(batch), array, size)


def seeded_batches(
    function: Callable[[tf.Tensor, tf.Tensor], tf.Tensor], array: np.ndarray, seed: int, size: int = BATCH
) -> np.ndarray:
    """The same for `function(batch, seed)`, with a seed for stateless draws that differs from batch to batch."""
    seeds = np.random.default_rng([seed, 3]).integers(2**62, size=(-(-len(array) // size), 2))
    return _numbered_batches(lambda batch, number: function(batch, tf.constant(seeds[number])), array, size)


def _numbered_batches(function: Callable[[tf.Tensor, int], tf.Tensor], array: np.ndarray, size: int) -> np.ndarray:
    def run(start: int) -> np.ndarray:
        rows = np.arange(start, start + size).clip(max=len(array) - 1)
        return function(tf.constant(array[rows], tf.float32), start // size).numpy()[: len(array) - start]

    starts = range(0, len(array), size)
    output = np.empty(0)
    for start, result in zip(starts, each(run, starts), strict=True):
        if start == 0:
            output = scratch_array((len(array), *result.shape[1:]), result.dtype)
        output[start : start + size] = result
    return output
