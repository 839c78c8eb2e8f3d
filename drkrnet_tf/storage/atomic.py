"""Work that is done whole or not at all: writing a file, and holding back Ctrl-C and SIGTERM."""

import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from drkrnet_tf.errors import InputError

PARTIAL = ".drkrnet-partial"  # how the name of anything half written begins
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_LEFT_ALONE = (signal.SIG_IGN, None)  # None was set outside Python, and could not be put back


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write under `path` into a message for the user."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}). Free some space, or choose another place."
        ) from error


def flush(path: Path) -> None:
    """Wait until the file is on the disk. A network drive may only now say that it is full."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


@contextmanager
def whole_file(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which takes the place of `path` if the block succeeds."""
    path = Path(path)
    partial = path.with_name(f"{PARTIAL}.{os.getpid()}.{path.name}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            flush(partial)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def handled(handler: Any, numbers: Sequence[int] = STOP_SIGNALS) -> Iterator[Callable[[], None]]:
    """Give these signals a handler until the block ends, or calls what is yielded. An ignored signal stays ignored."""
    main = threading.current_thread() is threading.main_thread()  # Python gives signals to no other
    usual = {number: old for number in numbers if main and (old := signal.getsignal(number)) not in _LEFT_ALONE}

    def restore() -> None:
        for number, old in usual.items():
            signal.signal(number, old)

    try:
        for number in usual:
            signal.signal(number, handler)
        yield restore
    finally:
        restore()


@contextmanager
def deferred_stop(numbers: Sequence[int] = STOP_SIGNALS) -> Iterator[list[int]]:
    """Yield the list of signals that have come. The first takes effect when the block ends, and a second at once."""
    received: list[int] = []

    def hold(number: int, _: object) -> None:
        received.append(number)
        if len(received) > 1:
            restore()
            signal.raise_signal(number)

    try:
        with handled(hold, numbers) as restore:
            yield received
    finally:
        if len(received) == 1:
            signal.raise_signal(received[0])
