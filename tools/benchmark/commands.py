"""Whole processes that invert the paper's second test problem, and channels, as a user would run them."""

import shutil
from collections import defaultdict
from collections.abc import Iterator
from contextlib import chdir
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


def measure_channels(out: Path, earlier: Path | None, truths: int) -> Iterator[Row]:
    """First runs, against the checkout `earlier`. `python -m` takes the package from the folder in which it runs."""
    if earlier is None:
        yield {"work": "a channel inversion", "skipped": "it needs --earlier"}
        return
    folder, runs = out.resolve() / "channels", defaultdict[Path, list](list)
    shutil.rmtree(folder, ignore_errors=True)
    for seed in range(truths):
        case = folder / str(seed)
        process("drkrnet_tf", "example", "channels", case, "--seed", seed)
        for number, checkout in enumerate((Path.cwd(), earlier)):
            result = case / f"result-{number}"
            with chdir(checkout):
                seconds = drkrnet(
                    case / f"cache-{number}", "invert", case / "problem.toml", "--prior=channels", "--out", result
                )
            runs[checkout].append(scored(case, seconds, np.load(result / "samples.npy")))
    ours, theirs = map(mean_rows, runs.values())
    errors = {"error": ours["error"], "peer_error": theirs["error"]}
    yield ratio("a channel inversion", earlier.name, ours["seconds"], theirs["seconds"], **errors)
