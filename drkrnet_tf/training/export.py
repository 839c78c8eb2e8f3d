"""SavedModels that run with plain TensorFlow."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import tensorflow as tf

from drkrnet_tf.errors import InputError
from drkrnet_tf.storage.atomic import writing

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
    with tensorflow_writing(folder):
        tf.saved_model.save(module, str(folder), signatures={}, options=options)


def load_module(folder: Path, mend: str) -> tf.Module:
    """`mend` says how to make it anew."""
    try:
        return tf.saved_model.load(str(folder))
    except (OSError, tf.errors.OpError) as error:
        raise InputError(f"{folder} is missing or damaged. Restore it, or {mend}.") from error


@contextmanager
def tensorflow_writing(path: Path) -> Iterator[None]:
    """TensorFlow reports a full disk by errors of its own, with the system's words after the file's name."""
    with writing(path):
        try:
            yield
        except tf.errors.OpError as error:
            raise OSError(re.split(r"\n| \[", error.message.rpartition("; ")[2])[0]) from error
