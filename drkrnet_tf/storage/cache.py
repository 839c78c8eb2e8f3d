"""The user's cache folder, where arrays lie that outgrow the memory."""

import math
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

MAX_HELD_BYTES = 2**28


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "drkrnet"
    return Path(os.environ.get("DRKRNET_CACHE") or default)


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
