"""Arrays that are slow to make and can always be made again."""

import os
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
