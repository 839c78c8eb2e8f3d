"""Importing TensorFlow quietly, and with the settings that the package is tuned for."""

import gc
import logging
import os
import platform
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module

# Keras and ArviZ import these wherever they are installed, for features that no command uses.
_OPTIONAL = ("matplotlib.pyplot", "pandas", "sklearn", "xarray")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def load_tensorflow() -> None:
    """A GPU's memory is taken as it is needed, so that workers can share it. Its products keep all of float32."""
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    if "tensorflow" not in sys.modules:
        _import_quietly()
    import tensorflow as tf

    tf.config.experimental.enable_tensor_float_32_execution(False)


def load_lean() -> None:
    """Load TensorFlow, Keras and ArviZ without their optional packages, which others can still import later.

    They go without for good, so this is only for a command that has its process to itself.
    """
    is_guest = "tensorflow" in sys.modules  # the command is called by another program
    hidden = [name for name in _OPTIONAL if name not in sys.modules and not is_guest]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]  # None is Python's mark of a missing module
    try:
        load_tensorflow()
        import_module("arviz_stats.base")
    finally:
        for name in hidden:
            del sys.modules[name]


def memory_errors() -> tuple[type[Exception], ...]:
    """TensorFlow has an error of its own, which cannot occur before it is imported."""
    tf = sys.modules.get("tensorflow")
    return (MemoryError, tf.errors.ResourceExhaustedError) if tf else (MemoryError,)


def _import_quietly() -> None:
    """Set TF_CPP_MIN_LOG_LEVEL=0 to see TensorFlow's messages."""
    if platform.machine().lower() in ("x86_64", "amd64"):
        os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")  # off by default on AVX2 CPUs, though it is faster there
    if os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") != "3":
        return
    with _held_back_stderr(), _uncollected():
        import_module("tensorflow_probability")  # after TensorFlow, it would load all its parts, and not on demand
        import tensorflow as tf

        tf.config.list_physical_devices()
    for name in ("tensorflow", "absl"):
        logging.getLogger(name).setLevel(logging.ERROR)


@contextmanager
def _uncollected() -> Iterator[None]:
    """Modules are never garbage, and searching through them again and again would slow importing and tracing."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        if enabled:
            gc.enable()


@contextmanager
def _held_back_stderr() -> Iterator[None]:
    """Native code writes some lines before it reads the log level. They are shown only if the block fails."""
    with tempfile.TemporaryFile() as held:
        real = os.dup(2)
        os.dup2(held.fileno(), 2)
        try:
            yield
            held.truncate(0)
        finally:
            os.dup2(real, 2)
            os.close(real)
            held.seek(0)
            os.write(2, held.read())
