"""Muon (Jordan and others, 2024): momentum whose matrices are made orthogonal before each step."""

import keras
import numpy as np
import tensorflow as tf

from drkrnet_tf.training.networks import fast_policy

MOMENTUM, WEIGHT_DECAY = 0.9, 0.03
ADAM_SIZE = 0.2  # the rms of a typical Adam step, in units of the rate; so one rate serves kernels and biases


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
