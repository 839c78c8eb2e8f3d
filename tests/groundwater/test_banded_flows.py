"""LAPACK's flows, against a closed form and the iterative solver."""

from dataclasses import replace

import numpy as np
import pytest

from drkrnet_tf.errors import NumericalError
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.groundwater.budget import SteadyFlows
from drkrnet_tf.problem.flow import FlowModel, Padding, Side, Well
from drkrnet_tf.problem.unknowns import LNK, Unknown


def strip(grid, first, last):
    closed = FlowModel.closed(grid)
    return replace(closed, sides=closed.sides | {first: Side("head", np.ones(1)), last: Side("head", np.zeros(1))})


@pytest.mark.parametrize(("grid", "first", "last"), [(Grid(9, 1), "left", "right"), (Grid(1, 9), "bottom", "top")])
def test_flow_along_a_strip_follows_the_harmonic_mean(grid, first, last):
    fields = np.random.default_rng(0).normal(0, 2, (40, *grid.shape))
    entering = [
        flows.budget()[f"{first} side"][:, 0] for flows in SteadyFlows(strip(grid, first, last)).of({LNK: fields})
    ]
    np.testing.assert_allclose(np.concatenate(entering), 1 / np.exp(-fields).mean((1, 2)), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_field_that_cannot_be_solved_is_refused():
    fields = np.array([[[0.0, 500, -500, 0]]])
    with pytest.raises(NumericalError, match="from -500 to 500"):
        list(SteadyFlows(strip(Grid(4, 1), "left", "right")).of({LNK: fields}))


def test_with_every_term_and_unknown_the_heads_and_the_budget_are_the_iterative_solvers(monkeypatch):
    grid = Grid(11, 7, (0.0, 110.0), (0.0, 35.0))
    rng = np.random.default_rng(1)
    closed = FlowModel.closed(grid)
    row, column = np.indices(grid.shape)
    flow = replace(
        closed,
        sides=closed.sides | {"left": Side("head", np.linspace(50, 51, 7)), "top": Side("flux", np.full(11, 1e-6))},
        active=(row < 5) | (column < 8),
        recharge=closed.recharge + 1e-7,
        fixed_head=np.where((row == 0) & (column > 8), 49.0, np.nan),
        river_stage=closed.river_stage + 49.5,
        river_conductance=1e-4 * (row == 3),
        leakance=np.full(grid.shape, 1e-8),
        leakage_head=np.full(grid.shape, 52.0),
        wells=(Well("W", 52.0, 22.0, -1e-3),),
        padding=Padding(2),
    )
    targets = ("recharge", "leakance", "rivers.conductance", "wells.rate", "rivers.stage", "boundary.left")
    unknowns = [Unknown(target, target, "uniform", GaussianField(0, 1, None)) for target in targets]
    samples = {LNK: rng.normal(-8, 3, (3, *grid.shape))} | {target: rng.normal(0, 0.3, 3) for target in targets}
    (found,) = SteadyFlows(flow, unknowns).of(samples)
    monkeypatch.setattr("drkrnet_tf.groundwater.budget.MOST_OPERATIONS", 0)
    (expected,) = SteadyFlows(flow, unknowns).of(samples)
    np.testing.assert_allclose(found.heads, expected.heads, atol=1e-5)
    for term, amounts in expected.budget().items():
        np.testing.assert_allclose(found.budget()[term], amounts, rtol=1e-4, atol=1e-12)
    np.testing.assert_allclose(*sum(found.budget().values()).T, rtol=1e-10)
