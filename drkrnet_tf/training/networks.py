"""What every Keras network here needs: a number format, seeded weights, and a way to be saved."""

import random
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf


def fast_policy() -> str:
    """A Keras dtype policy: bfloat16 on a CPU that has instructions for it. Weights stay float32 either way."""
    info = Path("/proc/cpuinfo")
    native = info.exists() and "avx512_bf16" in info.read_text()
    return "mixed_bfloat16" if native and not tf.config.list_physical_devices("GPU") else "float32"


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the layers made in the block. Keras seeds initialisers from `random`, whose state is then put back."""
    state = random.getstate()
    random.seed(seed)
    try:
        yield
    finally:
        random.setstate(state)


def tracked(model: keras.Model) -> list[tf.Variable]:
    """A SavedModel finds a Keras 3 model's variables only if a tf.Module holds them like this."""
    return [variable.value for variable in model.variables]


def weights_to_arrays(weights: Sequence[Any]) -> dict[str, np.ndarray]:
    return {f"weight_{i}": weight.numpy() for i, weight in enumerate(weights)}


def assign_weights(weights: Sequence[Any], arrays: Mapping[str, np.ndarray]) -> None:
    for i, weight in enumerate(weights):
        weight.assign(arrays[f"weight_{i}"])
