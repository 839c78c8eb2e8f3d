"""SavedModels that run with plain TensorFlow."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import tensorflow as tf

from drkrnet_tf.errors import InputError

Functions = Mapping[str, tuple[Callable, list[tf.TensorSpec]]]


def export_functions(functions: Functions, variables: Sequence[tf.Variable], folder: Path) -> None:
    """Save each function under its name, with its signature, and the variables that they read."""
    module = tf.Module()
    module.state = list(variables)
    for name, (function, signature) in functions.items():
        setattr(module, name, tf.function(function, input_signature=signature, autograph=False))
    options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
    try:
        tf.saved_model.save(module, str(folder), signatures={}, options=options)
    except tf.errors.OpError as error:
        raise InputError(f"{folder}: cannot be written ({error.message}). Free some space, or choose another place.") from error
