"""Clocks, and the rows that they fill."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import numpy as np

T = TypeVar("T")
Row = dict[str, Any]


def timed(work: Callable[..., T], *arguments: Any, **options: Any) -> tuple[float, T]:
    started = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - started, result


def process(module: str, *arguments: object) -> dict[str, float]:
    """The wall time, processor time and peak memory of `python -m module`."""
    # A child's peak starts at its parent's size, so a small process stands between.
    launch = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True, stdout=s.DEVNULL)"
    launch += "; used = r.getrusage(r.RUSAGE_CHILDREN); print(used.ru_utime + used.ru_stime, used.ru_maxrss)"
    command = [sys.executable, "-c", launch, sys.executable, "-m", module, *map(str, arguments)]
    seconds, printed = timed(subprocess.check_output, command)
    processor, peak = map(float, printed.split())
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return {"seconds": seconds, "processor_seconds": processor, "gigabytes": gigabytes}


def drkrnet(cache: Path, *arguments: object) -> float:
    """The seconds that a command takes, with `cache` as its cache's folder."""
    with mock.patch.dict(os.environ, DRKRNET_CACHE=str(cache)):
        return process("drkrnet_tf", *arguments)["seconds"]


def mean_rows(rows: list[Row]) -> Row:
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}


def alternating(
    contenders: Mapping[str, Callable[[], object]], rounds: int, clock: Callable[[], float] = time.perf_counter
) -> dict[str, float]:
    """Each one's median seconds, as they take turns."""

    def seconds(work: Callable[[], object]) -> float:
        started = clock()
        work()
        return clock() - started

    times = [[seconds(work) for work in contenders.values()] for _ in range(rounds)]
    return dict(zip(contenders, np.median(times, 0).tolist(), strict=True))


def ratio(work: str, peer: str, ours: float, theirs: float, **more: Any) -> Row:
    return {"work": work, "peer": peer, "seconds": ours, "peer_seconds": theirs, "times_faster": theirs / ours, **more}
