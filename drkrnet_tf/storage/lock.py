"""One writer to a folder at a time."""

import errno
import os
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from drkrnet_tf.errors import InputError
from drkrnet_tf.storage.atomic import writing

LOCK = ".lock"
_NO_LOCKS_HERE = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # some cluster file systems
_held: set[tuple[int, Path]] = set()

if sys.platform == "win32":
    import msvcrt

    def _seize(descriptor: int) -> None:
        os.lseek(descriptor, 4096, os.SEEK_SET)  # past the text, which others could not read if it were locked
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        os.lseek(descriptor, 0, os.SEEK_SET)

else:
    import fcntl

    def _seize(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def locked(folder: Path) -> Iterator[bool]:
    """Make the folder, prove that it takes data, and keep other runs out. Yields whether this thread had it already.

    The lock is the operating system's, so it ends with the process, however that ends.
    """
    key, path = (threading.get_ident(), folder.resolve()), folder.resolve() / LOCK
    if key in _held:
        yield True
        return
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = _acquire(folder)
    try:
        _held.add(key)
        with writing(folder):
            os.ftruncate(descriptor, 0)
            os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())
            os.fsync(descriptor)
        yield False
    finally:
        _held.discard(key)
        _release(descriptor, path)


def _acquire(folder: Path) -> int:
    path = folder / LOCK
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _seize(descriptor)
        except OSError as error:
            if error.errno not in _NO_LOCKS_HERE:
                holder = os.read(descriptor, 200).decode(errors="replace") or "just starting"
                os.close(descriptor)
                raise InputError(
                    f"{folder} is in use by another run ({holder}). Wait for it, stop it, or choose another folder."
                ) from error
        with suppress(FileNotFoundError):  # the last holder may have removed the file since it was opened
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


def _release(descriptor: int, path: Path) -> None:
    """Windows removes no open file. Elsewhere the file must go first, or it might be the next holder's."""
    if sys.platform == "win32":
        os.close(descriptor)
    with suppress(OSError):
        path.unlink()
    if sys.platform != "win32":
        os.close(descriptor)
