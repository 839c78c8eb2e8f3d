"""How far a long job has got: a bar on a terminal, and a line now and then in a log or a notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from tqdm import tqdm

LINE_SECONDS = 30
_LAYOUT = "{desc:10} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
_last_line = monotonic()  # shared by all stages, or a job of many short ones would never print


@contextmanager
def progress_bar(name: str, shown: bool, start: float = 0.0) -> Iterator[Callable[[float, str], None]]:
    """Yield `advance(share_done, remark)`. `start` is the share that was done before."""
    started = monotonic()

    def advance(done: float, remark: str) -> None:
        global _last_line
        done = min(1.0, done)
        bar.set_postfix_str(remark, refresh=False)
        bar.update(100 * done - bar.n)
        if shown and bar.disable and monotonic() - _last_line >= LINE_SECONDS:
            _last_line = monotonic()
            print(f"{name}: {done:.0%} after {tqdm.format_interval(_last_line - started)}, {remark}", file=sys.stderr)

    hidden = None if shown else True  # None hides it where there is no terminal
    with tqdm(desc=name, total=100, initial=100 * start, bar_format=_LAYOUT, leave=False, disable=hidden) as bar:
        yield advance
