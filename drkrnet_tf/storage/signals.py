"""When and how Ctrl-C and SIGTERM take effect."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_LEFT_ALONE = (signal.SIG_IGN, None)  # None was set outside Python, and could not be put back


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
