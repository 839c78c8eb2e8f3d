"""The memory of one process, as it inverts one set-up after another."""

import gc
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

import drkrnet_tf as dk
from drkrnet_tf.examples.paper import PAPER_PROBLEMS, write_paper_example
from tools.benchmark.timing import Row

SET_UPS = 20


def measure(out: Path) -> Iterator[Row]:
    """Each set-up is tp1 without another one of its sensors."""
    folder = out / "memory"
    folder.mkdir(exist_ok=True)
    write_paper_example(PAPER_PROBLEMS["tp1"], folder, seed=100)
    problem = dk.read_problem(folder / "problem.toml")
    for left_out in range(SET_UPS):
        kept = np.arange(len(problem.observations)) != left_out
        dk.invert(replace(problem, observations=problem.observations[kept]), "tp1", samples=100)
        gc.collect()
        yield {"set-ups": left_out + 1, "megabytes": psutil.Process().memory_info().rss / 1e6}
