"""ES-MDA on banded Cholesky. As a whole process: python -m tools.benchmark.smoother PROBLEM MEMBERS.npy OUT.npy."""

import sys
from functools import partial

import numpy as np

from drkrnet_tf.problem.problem import Problem
from experiments.smoother import es_mda
from tools.benchmark.scipy_flow import Flow, Spread, on_every_core

MEMBERS, STEPS = 4000, 4
SMOOTHER = f"ES-MDA, {MEMBERS} x {STEPS}"


def on_cholesky(problem: Problem, members: np.ndarray, spread: Spread) -> np.ndarray:
    readings = partial(Flow(problem.grid.dx, problem.grid.dy).readings, problem.observations.x, problem.observations.y)
    return es_mda(problem, members, STEPS, 0, log_heads=True, predict=partial(spread, readings))


if __name__ == "__main__":
    from drkrnet_tf.problem.reading import read_problem

    with on_every_core() as workers:
        np.save(sys.argv[3], on_cholesky(read_problem(sys.argv[1]), np.load(sys.argv[2]), workers))
