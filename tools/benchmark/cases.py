"""The truths of the paper's second test problem that are inverted, and the scores of an answer."""

from pathlib import Path

import numpy as np

from drkrnet_tf.examples.paper import PAPER_PROBLEMS, write_paper_example
from drkrnet_tf.fields import statistics as scores
from experiments.networks import prior_data
from tools.benchmark.smoother import MEMBERS
from tools.benchmark.timing import Row


def write_cases(out: Path, count: int) -> list[Path]:
    """A folder for each truth. The smoother's members go to members.npy."""
    paper, cases = PAPER_PROBLEMS["tp2"], [out / f"tp2-{number}" for number in range(count)]
    np.save(out / "members.npy", prior_data(paper)[:: 20_000 // MEMBERS])
    for number, case in enumerate(cases):
        case.mkdir(parents=True, exist_ok=True)
        write_paper_example(paper, case, seed=100 + number)
    return cases


def scored(case: Path, seconds: float, samples: np.ndarray) -> Row:
    flat, truth = samples.reshape(len(samples), -1), np.load(case / "truth.npy").ravel()
    return {
        "seconds": seconds,
        "error": scores.relative_error(flat.mean(0), truth),
        "crps": scores.crps(flat, truth),
        "coverage": scores.coverage(scores.ranks(flat, truth), 0.9),
    }
