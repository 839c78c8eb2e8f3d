"""The VAE's encoders and decoders: those of the paper's appendix, layer for layer, and a cheaper, compact pair.

The compact ones convolve only at a quarter and an eighth of the grid's resolution, and reach the cells by folding
channels into space. Residual blocks replace batch normalisation, and they are smooth, which helps gradient samplers.
"""

from collections.abc import Callable
from functools import partial

import keras
import tensorflow as tf
from keras import layers

MOMENTUM = 0.9  # Keras's 0.99 lags behind the weights in a run of a few minutes

WIDTH = 256
FIRST_LOG_VARIANCE = -3.0  # codes start nearly free of noise, so that the decoder learns to use them all


def _eighths(shape: tuple[int, int]) -> tuple[int, int, tuple[tuple[int, int], tuple[int, int]]]:
    """The coarsest level's size, and the margins that make the grid eight times that."""
    rows, columns = -(-shape[0] // 8), -(-shape[1] // 8)
    return rows, columns, ((0, 8 * rows - shape[0]), (0, 8 * columns - shape[1]))


def appendix_encoder(shape: tuple[int, int], dimension: int, policy: str = "float32") -> keras.Model:
    """(ny, nx, 1) -> the latent mean and log-variance, side by side."""
    stack = [keras.Input((*shape, 1))]
    if shape[0] % 8 or shape[1] % 8:
        stack.append(layers.ZeroPadding2D(_eighths(shape)[2]))
    for width in (16, 32, 64):
        for size, stride in ((2, 2), (3, 1)):
            stack.append(layers.BatchNormalization(momentum=MOMENTUM, dtype=policy))
            stack.append(layers.Conv2D(width, size, stride, padding="same", activation="relu", dtype=policy))
    stack += [layers.Flatten(), layers.Dense(2 * dimension, kernel_initializer="zeros")]
    return keras.Sequential(stack, name="encoder")


def appendix_decoder(shape: tuple[int, int], dimension: int, policy: str = "float32", channels: int = 2) -> keras.Model:
    """Latent vector -> (ny, nx, 2): each cell's mean and log-variance."""
    rows, columns, margins = _eighths(shape)
    stack = [
        keras.Input((dimension,)),
        layers.Dense(rows * columns * 48, activation="relu", dtype=policy),
        layers.Reshape((rows, columns, 48), dtype=policy),
    ]
    for width in (64, 32, 16):
        for stride in (2, 1):
            stack.append(layers.BatchNormalization(momentum=MOMENTUM, dtype=policy))
            stack.append(layers.Conv2DTranspose(width, 3, stride, padding="same", activation="relu", dtype=policy))
    stack.append(layers.BatchNormalization(momentum=MOMENTUM, dtype=policy))
    stack.append(layers.Conv2DTranspose(channels, 3, 1, padding="same", kernel_initializer="zeros", dtype=policy))
    if shape[0] % 8 or shape[1] % 8:
        stack.append(layers.Cropping2D(margins))
    return keras.Sequential(stack, name="decoder")


class Convolution(layers.Conv2D):
    """Pads an image that is smaller than the kernel. On those, oneDNN's gradient would slow training fivefold."""

    def convolution_op(self, inputs: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        _, rows, columns, _ = inputs.shape
        size = self.kernel_size[0]
        if min(rows, columns) >= size or self.strides != (1, 1):
            return super().convolution_op(inputs, kernel)
        margins = [(0, 0), (0, max(0, size - rows)), (0, max(0, size - columns)), (0, 0)]
        padded = tf.pad(inputs, margins)
        return super().convolution_op(padded, kernel)[:, :rows, :columns]


def compact_encoder(shape: tuple[int, int], dimension: int, policy: str = "float32") -> keras.Model:
    """(ny, nx, 1) -> the latent mean and log-variance, side by side."""
    conv, dense, act = _kinds(policy)
    fields = keras.Input((*shape, 1))
    x = act(conv(32, 8, 4)(layers.ZeroPadding2D(_eighths(shape)[2], dtype=policy)(fields)))
    x = _residual(conv(64, 3, 2)(x), partial(conv, 64, 3), act)
    x = dense(WIDTH)(layers.Flatten(dtype=policy)(conv(16, 1)(act(x))))
    x = act(_residual(x, partial(dense, WIDTH), act))
    head = layers.Dense(2 * dimension)
    model = keras.Model(fields, head(x), name="encoder")
    head.bias.assign([0.0] * dimension + [FIRST_LOG_VARIANCE] * dimension)
    return model


def compact_decoder(shape: tuple[int, int], dimension: int, policy: str = "float32", channels: int = 2) -> keras.Model:
    """Latent vector -> (ny, nx, channels)."""
    conv, dense, act = _kinds(policy)
    rows, columns, margins = _eighths(shape)
    latent = keras.Input((dimension,))
    x = dense(WIDTH)(latent)
    for _ in range(2):
        x = _residual(x, partial(dense, WIDTH), act)
    x = layers.Reshape((rows, columns, 16), dtype=policy)(dense(rows * columns * 16)(act(x)))
    x = _residual(conv(64, 3)(x), partial(conv, 64, 3), act)
    x = _residual(_unfolded(conv(128, 1)(act(x)), 2, policy), partial(conv, 32, 3), act)
    x = _unfolded(conv(16 * channels, 3, kernel_initializer="zeros")(act(x)), 4, policy)
    return keras.Model(latent, layers.Cropping2D(margins, dtype=policy)(x), name="decoder")


def _kinds(policy: str) -> tuple[Callable, Callable, Callable]:
    return (
        partial(Convolution, padding="same", dtype=policy),
        partial(layers.Dense, dtype=policy),
        lambda x: layers.Activation("silu", dtype=policy)(x),
    )


def _residual(x: keras.KerasTensor, layer: Callable, act: Callable) -> keras.KerasTensor:
    last = layer()
    return layers.Add(dtype=last.dtype_policy)([x, last(act(layer()(act(x))))])


def _unfolded(x: keras.KerasTensor, factor: int, policy: str) -> keras.KerasTensor:
    _, rows, columns, channels = x.shape
    shape = (factor * rows, factor * columns, channels // factor**2)
    return layers.Lambda(lambda folded: tf.nn.depth_to_space(folded, factor), shape, dtype=policy)(x)


NETWORKS = {"appendix": (appendix_encoder, appendix_decoder), "compact": (compact_encoder, compact_decoder)}
