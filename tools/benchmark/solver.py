"""Heads and their gradient, for stacks of fields."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import tensorflow as tf

from drkrnet_tf.examples.paper import GRID, PAPER_PROBLEMS, paper_flow
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.groundwater.aquifer import Aquifer
from drkrnet_tf.priors.gaussian import GaussianPrior
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.training.batches import in_batches, side_by_side
from tools.benchmark.scipy_flow import Flow, Spread, banded, multigrid, on_every_core, superlu
from tools.benchmark.timing import Row, alternating, ratio, timed

PEERS: dict[str, Callable] = {"banded Cholesky": banded, "SuperLU": superlu, "PyAMG": multigrid}
BATCH_COUNTS = (2, 4)  # of equal size, so that the product solves hardly more fields than its peers
AGREEMENT = 2e-3


def heads_and_gradient(grid: Grid, size: int) -> Callable[[np.ndarray], np.ndarray]:
    """The product's counterpart of `Flow.heads_and_gradient`, for a stack. Its reference is a uniform field."""
    aquifer = Aquifer(paper_flow(grid))
    reference = aquifer.reference({LNK: tf.zeros((1, *grid.shape))})

    @tf.function(autograph=False)
    def batch(fields: tf.Tensor) -> tf.Tensor:
        with tf.GradientTape() as tape:
            tape.watch(fields)
            heads = aquifer.solve(aquifer.properties({LNK: fields}), reference)[:, 0]
        return tf.stack([heads, tape.gradient(heads, fields, heads)], 1)

    def stack(fields: np.ndarray) -> np.ndarray:
        with side_by_side():
            return in_batches(batch, fields, size)

    return stack


def _fastest(calls: list[Callable[[], np.ndarray]]) -> Callable[[], np.ndarray]:
    for call in calls:
        call()
    return min(calls, key=lambda call: timed(call)[0])


def _compare(work: str, grid: Grid, fields: np.ndarray, peers: list[str], spread: Spread, rounds: int) -> Row:
    sizes = [math.ceil(len(fields) / count) for count in BATCH_COUNTS]
    ours = _fastest([partial(heads_and_gradient(grid, size), fields) for size in sizes])
    solvers = {name: Flow(grid.dx, grid.dy, PEERS[name]).heads_and_gradient for name in peers}
    spread(solvers[peers[-1]], fields[:4])  # the workers start and import
    trials = {name: timed(spread, solver, fields[:8])[0] for name, solver in solvers.items()}
    best = min(trials, key=trials.__getitem__)
    theirs = partial(spread, solvers[best], fields)
    wanted = theirs().astype(float)
    gap = float(np.max(np.linalg.norm(ours() - wanted, axis=(2, 3)) / np.linalg.norm(wanted, axis=(2, 3))))
    if not gap < AGREEMENT:
        raise RuntimeError(f"{work}: the product and {best} differ by {gap:.2g}, so their times cannot be compared.")
    return ratio(work, best, *alternating({"ours": ours, "theirs": theirs}, rounds).values(), difference=gap)


def measure(spe10: Path | None) -> Iterator[Row]:
    paper, fine = PAPER_PROBLEMS["tp2"], Grid(256, 256)
    with on_every_core() as spread:
        yield _compare(
            "heads and gradient, 100 tp2 fields", GRID, paper.truths(100, 0), ["banded Cholesky"], spread, 15
        )
        fields = GaussianPrior(paper.models[4], fine).sample(100)
        yield _compare("the same, 256 x 256", fine, fields, list(PEERS), spread, 3)
        if spe10:
            layers = np.log(np.load(spe10)["kx"], dtype=np.float32)
            grid = Grid(60, 220, (0.0, 1200.0), (0.0, 2200.0))
            yield _compare(f"the same, {len(layers)} SPE10 layers", grid, layers, list(PEERS), spread, 5)
