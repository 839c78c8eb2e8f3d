"""Further inversions of the paper's second test problem, in a process that has compiled them."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import drkrnet_tf as dk
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.inversion.invert import infer
from drkrnet_tf.inversion.stages import prepare
from drkrnet_tf.posterior.recipes import Recipe, choose_recipe
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.training.batches import side_by_side
from drkrnet_tf.training.monitor import Monitor
from experiments.smoother import es_mda
from tools.benchmark.cases import scored, write_cases
from tools.benchmark.scipy_flow import on_every_core
from tools.benchmark.smoother import MEMBERS, SMOOTHER, STEPS, on_cholesky
from tools.benchmark.timing import Row, mean_rows, ratio, timed

FEWER, OUR_SOLVER = "ES-MDA, 1000 x 4", f"{SMOOTHER}, this solver"
OURS, PAPER = "DR-KRnet, default", "DR-KRnet, paper's recipe"
SLOW = {  # these invert only the first truth
    PAPER: choose_recipe("paper"),
    "pCN, default recipe": choose_recipe("default", "pcn"),
    "NUTS, default recipe": choose_recipe("default", "nuts"),
}


def measure(out: Path, truths: int, with_slow: bool) -> Iterator[Row]:
    cases, runs = write_cases(out, truths), defaultdict[str, list](list)
    members = np.load(out / "members.npy")
    first = dk.read_problem(cases[-1] / "problem.toml")
    solver = Darcy(first.require_flow(), first.observations)

    def on_our_solver(problem: Problem) -> np.ndarray:
        with side_by_side():
            return es_mda(problem, members, STEPS, 0, log_heads=True, predict=solver.predict)

    with on_every_core() as spread:
        methods = {
            OURS: lambda problem: dk.invert(problem, "tp2").samples,
            SMOOTHER: lambda problem: on_cholesky(problem, members, spread),
            FEWER: lambda problem: on_cholesky(problem, members[:: MEMBERS // 1000], spread),
            OUR_SOLVER: on_our_solver,
        }
        for warm_up in (OURS, FEWER, OUR_SOLVER):
            methods[warm_up](first)
        for case in cases:
            for name, method in methods.items():
                runs[name].append(scored(case, *timed(method, dk.read_problem(case / "problem.toml"))))
    for name, recipe in SLOW.items() if with_slow else ():
        problem = dk.read_problem(cases[0] / "problem.toml")
        runs[name].append(scored(cases[0], *timed(compiled(first, recipe), problem)))
    means = {name: mean_rows(rows) for name, rows in runs.items()}
    for peer in (SMOOTHER, OUR_SOLVER, PAPER) if with_slow else (SMOOTHER, OUR_SOLVER):
        yield ratio("a further inversion", peer, means[OURS]["seconds"], means[peer]["seconds"])
    for name, figures in means.items():
        yield {"method": name, "truths": len(runs[name]), **figures, "first_error": runs[name][0]["error"]}


def compiled(problem: Problem, recipe: Recipe) -> Callable[[Problem], np.ndarray]:
    """An inversion that a first run has compiled."""
    stages = prepare(problem, "tp2", recipe, Darcy(problem.require_flow(), problem.observations), 0)

    def invert(new: Problem) -> np.ndarray:
        return infer(stages, new, 0, Monitor()).samples

    invert(problem)
    return invert
