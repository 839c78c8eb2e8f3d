"""Keeping the machine code that XLA compiles for the solver, from one command to the next.

XLA can do that by itself, and reuses code only for the very same computation. But it trusts its files, and fails if
one is damaged or cannot be written. So it gets a temporary folder, which is filled from a zip archive with checksums.
"""

import json
import os
import platform
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from zipfile import ZipFile

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.storage.atomic import whole_file
from drkrnet_tf.storage.cache import cache_folder

MOST_KEPT = 32  # compiled functions; a set-up has a few
ROOM = 2**30  # bytes that must be free in the temporary folder


@contextmanager
def keeping_machine_code() -> Iterator[None]:
    """It does nothing if TensorFlow is loaded already, or if the user has flags of their own for XLA."""
    has_flags = os.environ.keys() & {"TF_XLA_FLAGS", "XLA_FLAGS"}
    if "tensorflow" in sys.modules or has_flags or shutil.disk_usage(tempfile.gettempdir()).free < ROOM:
        yield
        return
    with tempfile.TemporaryDirectory(prefix="drkrnet-xla-") as folder:
        archive = cache_folder() / f"compiled-{_kind_of_machine()}.zip"
        known = unpack(archive, Path(folder))
        os.environ["TF_XLA_FLAGS"] = f"--tf_xla_persistent_cache_directory={json.dumps(folder, ensure_ascii=False)}"
        try:
            yield
        finally:
            del os.environ["TF_XLA_FLAGS"]
        pack(Path(folder), known, archive)


def unpack(archive: Path, folder: Path) -> list[str]:
    """The names of its files, oldest first. A missing or damaged archive gives none."""
    try:
        with ZipFile(archive) as zipped:
            files = {Path(name).name: zipped.read(name) for name in zipped.namelist()}
    except Exception:  # damage to an archive's headers can raise nearly any kind
        return []
    for name, code in files.items():
        (folder / name).write_bytes(code)
    return list(files)


def pack(folder: Path, known: list[str], archive: Path) -> None:
    """Add what is new in `folder`, and drop the oldest. An unwritable cache only costs time."""
    new = [file.name for file in folder.glob("*XLA_CPU*.pb") if file.name not in known]
    if not new:
        return
    with suppress(InputError), whole_file(archive) as partial, ZipFile(partial, "w") as zipped:
        for name in (known + new)[-MOST_KEPT:]:
            zipped.write(folder / name, name)


def _kind_of_machine() -> str:
    """Machines may share a cache, and code suits only one kind of processor and one build of TensorFlow."""
    instructions = np.show_config("dicts")["SIMD Extensions"]
    tensorflow = find_spec("tensorflow")
    assert tensorflow and tensorflow.origin
    kind = platform.node(), instructions, tensorflow.origin, os.path.getctime(tensorflow.origin)
    return f"{zlib.crc32(repr(kind).encode()):08x}"
