"""A first `drkrnet invert` of the tutorial's site, against a checkout of an earlier commit.

The site has gained unknowns and forecasts that an earlier commit may not read. So that commit inverts its own
tutorial's site, and today's code inverts both.
"""

import shutil
from collections import defaultdict
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path

import numpy as np

from drkrnet_tf.fields import statistics as scores
from tools.benchmark.timing import Row, drkrnet, mean_rows, ratio

TODAY = Path(__file__).resolve().parents[2]


def measure(out: Path, earlier: Path | None, truths: int) -> Iterator[Row]:
    if earlier is None:
        yield {"work": "the tutorial's site", "skipped": "it needs --earlier"}
        return
    folder = out.resolve() / "site"
    shutil.rmtree(folder, ignore_errors=True)
    runs = defaultdict(list)
    for seed in range(truths):
        old_site = _example(earlier, folder / f"earlier-{seed}", seed)
        new_site = _example(TODAY, folder / f"today-{seed}", seed)
        runs["peer"].append(_first_run(earlier, old_site, old_site / "peer"))
        runs["the earlier tutorial's site"].append(_first_run(TODAY, old_site, old_site / "ours"))
        runs["today's tutorial's site"].append(_first_run(TODAY, new_site, new_site / "ours"))
    peer = mean_rows(runs.pop("peer"))
    peer_seconds = peer.pop("seconds")
    peer_scores = {f"peer_{name}": score for name, score in peer.items()}
    for site, rows in runs.items():
        ours = mean_rows(rows)
        seconds = ours.pop("seconds")
        yield ratio(f"{site}, first run", "the earlier commit", seconds, peer_seconds, **ours, **peer_scores)


def _drkrnet(checkout: Path, cache: Path, *arguments: object) -> float:
    """The command's seconds. `python -m` takes the package from the folder in which it runs."""
    with chdir(checkout):
        return drkrnet(cache, *arguments)


def _example(checkout: Path, site: Path, seed: int) -> Path:
    _drkrnet(checkout, site.with_suffix(".cache"), "example", "site", site, "--seed", seed)
    return site


def _first_run(checkout: Path, site: Path, result: Path) -> Row:
    seconds = _drkrnet(checkout, result.with_suffix(".cache"), "invert", site / "problem.toml", "--out", result)
    truth = np.load(site / "truth.npy")
    active = np.isfinite(truth)
    samples = np.load(result / "samples.npy")[:, active]
    return {
        "seconds": seconds,
        "rms_error": scores.rms_error(samples.mean(0), truth[active]),
        "coverage": scores.coverage(scores.ranks(samples, truth[active]), 0.9),
    }
