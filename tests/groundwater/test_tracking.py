"""Flows and particle paths, against closed forms and MODFLOW 6."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.groundwater.budget import SteadyFlows
from drkrnet_tf.groundwater.particles import Transport, follow
from drkrnet_tf.groundwater.steady import solve_heads
from drkrnet_tf.problem.flow import FlowModel, Padding, Side, Well
from drkrnet_tf.problem.unknowns import LNK, Unknown
from tools.decisions import prt, uniform


@pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 (mf6) is not on PATH")
@pytest.mark.parametrize("unconfined", [False, True])
def test_heads_paths_times_and_budget_agree_with_modflow_6(tmp_path, unconfined):
    errors = prt.compare(100, stops=False, folder=tmp_path, unconfined=unconfined)
    assert errors["head"] < 1e-4
    assert errors["time"] < 1e-3 and errors["place"] < 1e-3 and errors["budget"] < 1e-5


def test_the_capture_zones_of_a_well_in_uniform_flow_are_bear_and_jacobs():
    assert max(uniform.compare().values()) < 0.01


def test_a_weak_sink_takes_its_share_or_all_or_none():
    grid = Grid(9, 1, (0.0, 9.0))
    closed = FlowModel.closed(grid)
    sides = closed.sides | {"left": Side("flux", np.ones(1)), "right": Side("head", np.zeros(1))}
    model = SteadyFlows(replace(closed, sides=sides, wells=(Well("W", 4.5, 0.5, -0.3),)))
    spills, samples = np.tile([0.0, 0.5], (100, 1)), {LNK: np.zeros((32, 1, 9))}
    for rule, share in {"share": 0.3, "pass": 0.0, "stop": 1.0}.items():
        transport = Transport(np.ones(grid.shape), weak_sinks=rule)
        fates = follow(model, samples, transport, [], [], spills, np.random.default_rng(0))
        assert fates.shares["well W"].mean() == pytest.approx(share, abs=0.025)
        assert fates.shares["right side"].mean() == pytest.approx(1 - share, abs=0.025)
        through = fates.times[fates.shares["right side"] == 1]
        np.testing.assert_allclose(through, 4 + np.log(1 / 0.7) / 0.3 + 4 / 0.7, rtol=1e-5)


def test_with_every_term_and_unknown_at_high_contrast_the_heads_are_the_solvers_and_the_budget_closes():
    grid, rng = Grid(12, 8, (0.0, 120.0), (0.0, 40.0)), np.random.default_rng(0)
    closed = FlowModel.closed(grid)
    row, column = np.indices(grid.shape)
    flow = replace(
        closed,
        sides=closed.sides | {"left": Side("head", np.linspace(310, 311, 8)), "top": Side("flux", np.full(12, 1e-6))},
        active=(row < 6) | (column < 9),
        recharge=closed.recharge + 1e-7,
        fixed_head=np.where((row == 0) & (column > 8), 309 + column / 10, np.nan),
        river_stage=closed.river_stage + 309.5,
        river_conductance=1e-4 * (row == 3),
        leakance=np.full(grid.shape, 1e-8),
        leakage_head=np.full(grid.shape, 312.0),
        wells=(Well("W", 52.0, 26.0, -1e-3), Well("I", 21.0, 9.0, 2e-4)),
        padding=Padding(2),
    )
    targets = ("recharge", "leakance", "rivers.conductance", "wells.rate", "rivers.stage", "boundary.left")
    unknowns = [Unknown(target, target, "uniform", GaussianField(0, 1, None)) for target in targets]
    others = {target: rng.normal(0, 0.3, 3) for target in targets}
    fields = rng.normal(-8, 3, (3, *grid.shape))
    model = SteadyFlows(flow, unknowns)
    (flows,) = model.of({LNK: fields, **others})
    expected = solve_heads(flow, fields, unknowns, others)
    heads = np.where(flow.active, model.mesh.datum + model.mesh.cells(flows.heads), np.nan)
    np.testing.assert_allclose(heads, expected, rtol=0, atol=1e-4 * (np.nanmax(expected) - np.nanmin(expected)))
    budget = flows.budget()
    assert list(budget) == ["recharge", "wells", "rivers", "leakage", "fixed heads", "left side", "top side"]
    np.testing.assert_allclose(budget["wells"], np.exp(others["wells.rate"])[:, None] * [2e-4, 1e-3], rtol=1e-5)
    np.testing.assert_allclose(*sum(budget.values()).T, rtol=1e-6)
