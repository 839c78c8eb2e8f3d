"""How far a long job has got: a bar on a terminal, and a line now and then in a log or a notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic, strftime

from tqdm import tqdm

LINE_SECONDS = 30
_LAYOUT = "{desc:10} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
_stages: dict[object, str] = {}  # the state of each open one, the outermost first
_last_line = monotonic()  # shared by all stages, or a job of many short ones would never print


@contextmanager
def progress_bar(name: str, shown: bool, start: float = 0.0) -> Iterator[Callable[[float, str], None]]:
    """Yield `advance(share_done, remark)`. `start` is the share that was done before."""

    def advance(done: float, remark: str) -> None:
        done = min(1.0, done)
        bar.set_postfix_str(remark, refresh=False)
        bar.update(100 * done - bar.n)
        if advance in _stages:
            _stages[advance] = f"{name}: {done:.0%}, {remark}"
            _print_if_due()

    hidden = None if shown else True  # None hides it where there is no terminal
    with tqdm(desc=name, total=100, initial=100 * start, bar_format=_LAYOUT, leave=False, disable=hidden) as bar:
        if shown and bar.disable:
            _stages[advance] = f"{name}: {start:.0%}"
        try:
            yield advance
        finally:
            _stages.pop(advance, None)


def _print_if_due() -> None:
    global _last_line
    if monotonic() - _last_line >= LINE_SECONDS:
        _last_line = monotonic()
        print(strftime("%H:%M:%S"), "; ".join(_stages.values()), file=sys.stderr)
