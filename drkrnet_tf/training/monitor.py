"""What leaves a job besides its result: SavedModels for plain TensorFlow, a progress bar and TensorBoard's logs."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import tensorflow as tf
from tqdm import tqdm

from drkrnet_tf.errors import InputError
from drkrnet_tf.progress import progress_bar
from drkrnet_tf.storage.atomic import writing

Functions = Mapping[str, tuple[Callable, list[tf.TensorSpec]]]

Pictures = Callable[[], Mapping[str, np.ndarray]]
Report = Callable[[int, float, Mapping[str, float]], None]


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
    with _tensorflow_writing(folder):
        tf.saved_model.save(module, str(folder), signatures={}, options=options)


def exported_files(folder: str) -> list[str]:
    """The files that `export` writes there."""
    names = ("saved_model.pb", "fingerprint.pb", "variables/variables.index", "variables/variables.data-00000-of-00001")
    return [f"{folder}/{name}" for name in names]


def load_module(folder: Path, mend: str) -> tf.Module:
    """`mend` says how to make it anew."""
    try:
        return tf.saved_model.load(str(folder))
    except (OSError, tf.errors.OpError) as error:
        raise InputError(f"{folder} is missing or damaged. Restore it, or {mend}.") from error


@contextmanager
def _tensorflow_writing(path: Path) -> Iterator[None]:
    """TensorFlow reports a full disk by errors of its own, with the system's words after the file's name."""
    with writing(path):
        try:
            yield
        except tf.errors.OpError as error:
            raise OSError(re.split(r"\n| \[", error.message.rpartition("; ")[2])[0]) from error


class Workers(Protocol):
    """Other processes, `count` of them, that do batches of a job's work and give the results in order."""

    @property
    def count(self) -> int: ...

    def __call__(self, batches: Sequence[Any]) -> Iterable[Any]: ...


@dataclass(frozen=True)
class Monitor:
    """`progress` shows how far it has got. `logs` is the folder for TensorBoard.

    An inversion's chains keep their checkpoint in the folder `checkpoints`, and are shared among any `workers`.
    """

    progress: bool = False
    logs: Path | None = None
    checkpoints: Path | None = None
    workers: Workers | None = None

    def say(self, message: str) -> None:
        if self.progress:
            tqdm.write(message, file=sys.stderr)

    @contextmanager
    def watch(self, name: str, pictures: Pictures | None = None) -> Iterator[Report]:
        """Yield `report(step, share_done, figures)`. `pictures` gives stacks of fields, logged after each tenth."""
        folder = (self.logs or Path()) / name
        with _tensorflow_writing(folder):
            writer = tf.summary.create_file_writer(str(folder)) if self.logs else None
        tenths = 0

        def report(step: int, done: float, figures: Mapping[str, float]) -> None:
            nonlocal tenths
            advance(done, next(f"{key} {value:.4g}" for key, value in figures.items()))
            if writer is None:
                return
            with _tensorflow_writing(folder), writer.as_default(step=step):
                for key, value in figures.items():
                    tf.summary.scalar(f"{name}/{key}", value)
                if pictures and int(10 * done) > tenths:
                    tenths = int(10 * done)
                    for key, fields in pictures().items():
                        tf.summary.image(f"{name}/{key}", _grey(fields), max_outputs=len(fields))

        try:
            with progress_bar(name, self.progress) as advance:
                yield report
        finally:
            if writer is not None:
                with suppress(tf.errors.OpError):  # the last few points are not worth the run
                    writer.close()


def _grey(fields: np.ndarray) -> np.ndarray:
    """Images on one scale, north up."""
    return ((fields - fields.min()) / max(float(np.ptp(fields)), 1e-30))[:, ::-1, :, None]
