"""Keeping XLA from fusing steps that are better run apart."""

import tensorflow as tf
from tensorflow.compiler.tf2xla.python import xla


def stored(values: tf.Tensor) -> tf.Tensor:
    """The same values, worked out once and not again for each entry that reads them. It runs only under XLA."""
    return xla.optimization_barrier(values)[0]
