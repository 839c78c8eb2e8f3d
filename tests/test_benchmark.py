import numpy as np
import pytest

from drkrnet_tf.examples.paper import paper_flow
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.problem.observations import Observations
from tools.benchmark.scipy_flow import Flow
from tools.benchmark.solver import PEERS, heads_and_gradient

GRID = Grid(9, 14, (0.0, 3.0), (0.0, 2.0))
FIELDS = np.random.default_rng(0).normal(1, 1, (3, *GRID.shape)).astype(np.float32)


@pytest.fixture(scope="module")
def ours():
    return heads_and_gradient(GRID, 2)(FIELDS)


@pytest.mark.parametrize("peer", PEERS)
def test_each_peer_computes_what_the_product_does(ours, peer):
    theirs = np.array([Flow(GRID.dx, GRID.dy, PEERS[peer]).heads_and_gradient(field) for field in FIELDS])
    assert (np.linalg.norm(ours - theirs, axis=(2, 3)) < 3e-4 * np.linalg.norm(theirs, axis=(2, 3))).all()


def test_the_smoother_reads_the_same_sensors():
    x, y = np.array([0.4, 1.7, 2.6]), np.array([1.8, 0.2, 1.05])
    wanted = Darcy(paper_flow(GRID), Observations.heads_at(("a", "b", "c"), x, y)).predict(FIELDS)
    assert Flow(GRID.dx, GRID.dy).readings(x, y, FIELDS[0]) == pytest.approx(wanted[0], rel=1e-4)
