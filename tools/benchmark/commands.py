"""Whole processes that invert the paper's second test problem, as a user would run them."""

import shutil
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tools.benchmark.cases import scored, write_cases
from tools.benchmark.smoother import SMOOTHER
from tools.benchmark.timing import Row, drkrnet, mean_rows, process, ratio

FIRST, AGAIN = "invert, first run", "invert, the same set-up with new readings"


def measure(out: Path, truths: int) -> Iterator[Row]:
    """A first run has an empty cache. A run with new readings has the cache that another case's first run left."""
    cases, cache, runs = write_cases(out, truths + 1), out / "cache", defaultdict[str, list](list)

    def invert(case: Path) -> Row:
        seconds = drkrnet(cache, "invert", case / "problem.toml", "--prior=tp2", "--out", case / "ours", "--overwrite")
        return scored(case, seconds, np.load(case / "ours/samples.npy"))

    shutil.rmtree(cache, ignore_errors=True)
    invert(cases.pop())
    for case in cases:
        runs[AGAIN].append(invert(case))
        shutil.rmtree(cache, ignore_errors=True)
        runs[FIRST].append(invert(case))
        cost = process("tools.benchmark.smoother", case / "problem.toml", out / "members.npy", case / "smoother.npy")
        runs[SMOOTHER].append(scored(case, cost["seconds"], np.load(case / "smoother.npy")))
    means = {name: mean_rows(rows) for name, rows in runs.items()}
    for work in (FIRST, AGAIN):
        yield ratio(work, SMOOTHER, means[work]["seconds"], means[SMOOTHER]["seconds"])
    for name, figures in means.items():
        yield {"process": name, **figures}
