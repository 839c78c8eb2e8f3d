"""SavedModels that run with plain TensorFlow."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import tensorflow as tf

from drkrnet_tf.errors import InputError

Functions = Mapping[str, tuple[Callable, list[tf.TensorSpec]]]


def bundle(functions: Functions, variables: Sequence[tf.Variable]) -> tf.Module:
    """Each function under its name, with its signature, and the variables that they read."""
    module = tf.Module()
    module.state = list(variables)
    for name, (function, signature) in functions.items():
        setattr(module, name, tf.function(_plain(function), input_signature=signature, autograph=False))
    return module


def _plain(function: Callable) -> Callable:
    return lambda *arguments: function(*arguments)


def export(module: tf.Module, folder: Path) -> None:
    options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
    try:
        tf.saved_model.save(module, str(folder), signatures={}, options=options)
    except tf.errors.OpError as error:
        mend = "Free some space, or choose another place."
        raise InputError(f"{folder}: cannot be written ({error.message}). {mend}") from error
