"""Arrays on disk: those that are slow to make and can be made again, and those that outgrow the memory."""

import math
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.storage.atomic import whole_file


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "drkrnet"
    return Path(os.environ.get("DRKRNET_CACHE") or default)


def cached_array(name: str, make: Callable[[], np.ndarray]) -> np.ndarray:
    """The array kept as `name` in $DRKRNET_CACHE (by default ~/.cache/drkrnet), made first if need be."""
    path = cache_folder() / f"{name}.npy"
    with suppress(OSError, ValueError, EOFError):
        return np.load(path, mmap_mode="r")
    array = make()
    with suppress(InputError), whole_file(path) as partial:  # an unwritable cache only costs time
        np.save(partial, array)
    return array


MAX_HELD_BYTES = 2**28


def scratch_array(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array. A large one lies in a nameless file in the cache's folder, if there is room for it."""
    size = math.prod(shape) * dtype.itemsize
    if size > MAX_HELD_BYTES and hasattr(os, "posix_fallocate"):
        with suppress(OSError):
            cache_folder().mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=cache_folder()) as file:
                os.posix_fallocate(file.fileno(), 0, size)  # a mapped write to a full disk would kill the process
                return np.asarray(np.memmap(file, dtype, "r+", shape=shape))
    return np.empty(shape, dtype)
