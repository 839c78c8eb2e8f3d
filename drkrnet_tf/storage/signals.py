"""Holding back Ctrl-C and SIGTERM until the work is at a point where it can stop."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def deferred_stop(numbers: Sequence[int] = STOP_SIGNALS) -> Iterator[list[int]]:
    """Yield the list of signals that have come. The first takes effect when the block ends, and a second at once."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():  # Python gives signals to no other
        yield received
        return
    usual = {number: old for number in numbers if (old := signal.getsignal(number)) not in (None, signal.SIG_IGN)}

    def release() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)
        if received:
            first = received[0]
            received.clear()
            signal.raise_signal(first)

    def hold(number: int, _: object) -> None:
        received.append(number)
        if len(received) > 1:
            release()

    try:
        for number in usual:
            signal.signal(number, hold)
        yield received
    finally:
        release()
