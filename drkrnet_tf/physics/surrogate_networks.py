"""Two readings of the paper's surrogate table. Each maps (ny, nx, 1) to head and two fluxes, (ny, nx, 3)."""

import keras
from keras import layers

GROWTH = 16


def printed(shape: tuple[int, int], policy: str = "float32") -> keras.Model:
    """One convolution per row of the table. The last is linear, since fluxes take both signs."""

    def convolution(width: int, size: int, stride: int = 1) -> layers.Layer:
        return layers.Conv2D(width, size, stride, padding="same", activation="relu", dtype=policy)

    stack = [
        keras.Input((*shape, 1)),
        convolution(48, 2, 2),
        convolution(144, 3),
        convolution(72, 2, 2),
        convolution(200, 3),
        layers.UpSampling2D(2, dtype=policy),
        convolution(100, 3),
        convolution(196, 3),
        layers.UpSampling2D(2, dtype=policy),
        layers.Conv2D(3, 3, padding="same", kernel_initializer="zeros"),
    ]
    return keras.Sequential(stack, name="printed")


def dense(shape: tuple[int, int], policy: str = "float32") -> keras.Model:
    """The same widths, 48, 144, 72, 200, 100 and 196, as dense blocks of 6, 8 and 6 layers with transitions.

    Each cell then sees 57 cells to each side rather than 14, which is enough to reach both fixed-head sides.
    Each layer of a block starts with a linear 1 x 1 bottleneck, which cuts the cost to about a third.
    """

    def convolve(features: keras.KerasTensor, width: int, size: int, stride: int = 1) -> keras.KerasTensor:
        options = {"padding": "same", "activation": "relu", "kernel_initializer": "he_uniform", "dtype": policy}
        return layers.Conv2D(width, size, stride, **options)(features)

    def block(features: keras.KerasTensor, depth: int) -> keras.KerasTensor:
        for _ in range(depth):
            narrowed = layers.Conv2D(GROWTH, 1, use_bias=False, dtype=policy)(features)
            features = layers.Concatenate(dtype=policy)([features, convolve(narrowed, GROWTH, 3)])
        return features

    field = keras.Input((*shape, 1))
    features = block(convolve(field, 48, 2, 2), 6)
    features = block(convolve(features, 72, 2, 2), 8)
    features = block(layers.UpSampling2D(2, dtype=policy)(convolve(features, 100, 1)), 6)
    features = layers.UpSampling2D(2, interpolation="bilinear")(convolve(features, GROWTH, 1))
    output = layers.Conv2D(3, 3, padding="same", kernel_initializer="zeros")(features)
    return keras.Model(field, output, name="dense")


ARCHITECTURES = {"dense": dense, "printed": printed}
