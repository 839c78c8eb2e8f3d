"""The encoder and decoder of the paper's appendix, layer for layer."""

import keras
from keras import layers

MOMENTUM = 0.9  # Keras's 0.99 lags behind the weights in a run of a few minutes


def eighths(shape: tuple[int, int]) -> tuple[int, int, tuple[tuple[int, int], tuple[int, int]]]:
    """The coarsest level's size, and the margins that make the grid eight times that."""
    rows, columns = -(-shape[0] // 8), -(-shape[1] // 8)
    return rows, columns, ((0, 8 * rows - shape[0]), (0, 8 * columns - shape[1]))


def encoder(shape: tuple[int, int], dimension: int, policy: str = "float32") -> keras.Model:
    """(ny, nx, 1) -> the latent mean and log-variance, side by side."""
    stack = [keras.Input((*shape, 1))]
    if shape[0] % 8 or shape[1] % 8:
        stack.append(layers.ZeroPadding2D(eighths(shape)[2]))
    for width in (16, 32, 64):
        for size, stride in ((2, 2), (3, 1)):
            stack.append(layers.BatchNormalization(momentum=MOMENTUM, dtype=policy))
            stack.append(layers.Conv2D(width, size, stride, padding="same", activation="relu", dtype=policy))
    stack += [layers.Flatten(), layers.Dense(2 * dimension, kernel_initializer="zeros")]
    return keras.Sequential(stack, name="encoder")


def decoder(shape: tuple[int, int], dimension: int, policy: str = "float32", channels: int = 2) -> keras.Model:
    """Latent vector -> (ny, nx, 2): each cell's mean and log-variance."""
    rows, columns, margins = eighths(shape)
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
