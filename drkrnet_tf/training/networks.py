"""What every Keras network here needs: a number format, seeded weights, and Muon (Jordan and others, 2024)."""

import random
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

MOMENTUM, WEIGHT_DECAY = 0.9, 0.03
ADAM_SIZE = 0.2  # the rms of a typical Adam step, in units of the rate; so one rate serves kernels and biases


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


def orthogonalised(matrix: tf.Tensor) -> tf.Tensor:
    """U V^T of the matrix's SVD, roughly, by four steps of a quintic Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return tf.transpose(orthogonalised(tf.transpose(matrix)))
    x = tf.cast(matrix / (tf.norm(matrix) + 1e-12), keras.DTypePolicy(fast_policy()).compute_dtype)
    for _ in range(4):
        gram = tf.matmul(x, x, transpose_b=True)
        x = 3.4445 * x + (2.0315 * (gram @ gram) - 4.775 * gram) @ x
    return tf.cast(x, matrix.dtype)


class Muon(keras.optimizers.Adam):
    """Biases are left to Adam. Keras's own Muon leaves convolution kernels to Adam too, and they gain the most."""

    def update_step(self, gradient: tf.Tensor, variable: tf.Variable, learning_rate: tf.Tensor) -> None:
        if len(variable.shape) < 2:
            super().update_step(gradient, variable, learning_rate)
            return
        momentum = self._momentums[self._get_variable_index(variable)]
        new = MOMENTUM * tf.convert_to_tensor(momentum) + gradient
        self.assign(momentum, new)
        matrix = tf.reshape(gradient + MOMENTUM * new, [-1, variable.shape[-1]])
        step = ADAM_SIZE * float(np.sqrt(max(matrix.shape))) * tf.reshape(orthogonalised(matrix), variable.shape)
        self.assign_sub(variable, tf.convert_to_tensor(learning_rate) * (step + WEIGHT_DECAY * variable))
