import numpy as np
import pytest
import tensorflow as tf

import drkrnet_tf as dk
from drkrnet_tf.examples.paper import PAPER_PROBLEMS, paper_flow
from drkrnet_tf.fields.covariance import draw_fields
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.groundwater.steady import solve_heads
from drkrnet_tf.learning.priors import SHIPPED
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.surrogate.surrogate import Surrogate
from drkrnet_tf.surrogate.training import preconditioned_loss, sobel_loss

GRID = Grid(16, 16)


@pytest.fixture(scope="module")
def untrained():
    return Surrogate(paper_flow(GRID), 0.0, "printed")


def test_the_sobel_loss_vanishes_at_the_analytic_solution(untrained):
    """With K = exp(x), the flux is 3 x + c, and the head is (3 x + 3 + c) exp(-x) - 3 - c."""
    x, c = np.tile(GRID.x_centres, (1, 16, 1)).astype(np.float32), (6 - 3 * np.e) / (np.e - 1)
    head = tf.constant((3 * x + 3 + c) * np.exp(-x) - 3 - c)[None]
    departure = np.stack([0 * x + c + 1.5, 0 * x], -1)  # from a uniform aquifer's 3 x - 1.5
    assert float(sobel_loss(untrained, x, head, departure)["loss"]) < 5e-3  # what 16 cells allow
    assert float(sobel_loss(untrained, x, head + 0.1, departure)["loss"]) == pytest.approx(2, rel=0.1)
    assert float(sobel_loss(untrained, x, head, 0 * departure)["constitutive"]) == pytest.approx(
        (c + 1.5) ** 2, rel=0.1
    )
    assert float(sobel_loss(untrained, x, head, np.stack([2 * x, 0 * x], -1))["balance"]) == pytest.approx(4, rel=0.01)


def test_the_preconditioned_loss_vanishes_at_the_solver_solution(untrained):
    fields = tf.constant(np.random.default_rng(0).normal(0, 0.5, (2, 16, 16)), tf.float32)
    exact = untrained.aquifer.solve(untrained.aquifer.properties({"lnk": fields}), untrained.reference)
    assert float(preconditioned_loss(untrained, fields, exact, None)["loss"]) < 1e-8
    assert float(preconditioned_loss(untrained, fields, 1.1 * exact, None)["head"]) == pytest.approx(0.01, rel=0.01)


def test_the_printed_network_learns_from_the_sobel_loss():
    grid, rng = Grid(8, 8), np.random.default_rng(0)
    fields = (rng.normal(0, 1.5, (400, 1, 1)) * (grid.x_centres - 0.5) + np.zeros((8, 1))).astype(np.float32)
    problem = Problem(paper_flow(grid), PAPER_PROBLEMS["tp1"].sensors())
    surrogate = dk.train_surrogate(problem, fields, architecture="printed", loss="sobel", steps=250)
    exact, uniform = solve_heads(problem.flow, fields), solve_heads(problem.flow, 0 * fields[:1])
    # This loss is badly conditioned, so a short run gains little.
    assert np.linalg.norm(surrogate.heads(fields) - exact) < 0.9 * np.linalg.norm(uniform - exact)


@pytest.mark.parametrize("name", ["tp1", "tp2"])
def test_shipped_surrogates_are_within_two_percent_on_unseen_fields(name):
    paper, surrogate = PAPER_PROBLEMS[name], dk.load(SHIPPED / name / "surrogate")
    fields = draw_fields(paper.models[0], paper.grid, 96, np.random.default_rng(123))  # the roughest kind
    exact = solve_heads(paper_flow(paper.grid), fields)
    errors = np.linalg.norm(surrogate.heads(fields) - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))
    assert errors.mean() <= 0.02
