"""A water table and perched rivers, against closed forms and finite differences. test_tracking.py has MODFLOW 6."""

from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf
from scipy.ndimage import gaussian_filter

import drkrnet_tf as dk
from drkrnet_tf.diagnostics.supply import check_supply
from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.forward.model import Forward
from drkrnet_tf.groundwater.budget import SteadyFlows
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.problem.flow import FlowModel, PumpingTest, Side, Well
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.unknowns import LNK, Unknown

GRID = Grid(21, 13, (0.0, 420.0), (0.0, 260.0))  # one for all, so that the solver is compiled once
ROW, COLUMN = np.indices(GRID.shape)
CLOSED = FlowModel.closed(GRID)
UNIFORM = np.full((1, *GRID.shape), np.log(10.0))


def sides(**heads):
    return CLOSED.sides | {name: Side("head", CLOSED.sides[name].values + head) for name, head in heads.items()}


def table(base, recharge=0.0, **changes):
    return replace(CLOSED, unconfined=True, base=base + 0.0 * ROW, recharge=CLOSED.recharge + recharge, **changes)


def observe(*rows):
    x, y, kind, test = map(np.array, zip(*rows, strict=True))
    return Observations(tuple(map(str, range(len(x)))), x, y, x * np.nan, x * np.nan, kind, test)


def along_x(flow):
    return Darcy(flow, observe(*((x, 130.0, "head", NO_TEST) for x in GRID.x_centres))).predict(UNIFORM)[0]


def test_heads_follow_dupuit_and_a_dry_ridge_holds_the_water_back():
    x = GRID.x_centres
    heads = along_x(table(300.0, 1e-3, sides=sides(left=308.0, right=302.0)))
    np.testing.assert_allclose(heads, 300 + np.sqrt(64 - 60 * x / 420 + 1e-4 * x * (420 - x)), atol=3e-3)
    heads = along_x(table(np.where(abs(COLUMN - 10) < 2, 320.0, 300.0), sides=sides(left=308.0, right=302.0)))
    np.testing.assert_allclose(heads[:9], 308, atol=0.05)
    np.testing.assert_allclose(heads[9:12], 320, atol=0.1)
    np.testing.assert_allclose(heads[12:], 302, atol=0.2)


def test_a_well_follows_dupuit_and_thiem_until_it_runs_dry_and_then_says_so():
    """Over a level base, b^2 / 2 is the head in a confined aquifer of thickness 1."""
    tests = tuple(PumpingTest("", (Well(name, 210.0, 130.0, rate, 0.1),)) for name, rate in (("A", -200), ("B", -900)))
    points = observe((210.0, 130.0, "drawdown", 0), (290.0, 130.0, "drawdown", 0), (210.0, 130.0, "head", 1))
    flow = table(40.0, sides=sides(left=48.0, right=48.0), tests=tests)
    *drawdowns, in_dry_well = Darcy(flow, points).predict(UNIFORM)[0]
    falls = Darcy(replace(flow, unconfined=False), points).predict(UNIFORM)[0, :2]
    np.testing.assert_allclose(drawdowns, 8 - np.sqrt(64 - 2 * falls), rtol=1e-3)
    assert 39.8 < in_dry_well < 40
    (check,) = check_supply(flow, (), {LNK: UNIFORM})
    assert (check.verdict, check.finding) == ("warning", "Wells run dry: B in 100% of the samples.")


def river(flow, stage, depth, conductance):
    mask = COLUMN == 15
    bottom = np.where(mask, stage - depth, np.nan)
    return replace(flow, river_conductance=conductance * mask, river_stage=stage * mask, river_bottom=bottom)


def test_a_perched_river_leaks_no_faster_and_cannot_feed_any_rate():
    flow = river(replace(CLOSED, sides=sides(left=0.0)), stage=5.0, depth=0.5, conductance=1.0)
    assert along_x(flow)[15] == pytest.approx(0.5 * 310 / (10 * 20), rel=1e-4)
    (flows,) = SteadyFlows(flow).of({LNK: UNIFORM})
    np.testing.assert_allclose(flows.budget()["rivers"], [[0.5 * 13, 0]], atol=1e-3)
    for pumping, verdict in ((6.0, "ok"), (7.0, "warning")):
        alone = replace(flow, sides=CLOSED.sides, wells=(Well("W", 50.0, 130.0, -pumping),))
        assert [check.verdict for check in check_supply(alone, (), {LNK: UNIFORM})] == [verdict]


def test_on_a_rough_steep_base_with_dry_cells_every_field_is_solved_alone_and_its_budget_closes():
    rng = np.random.default_rng(0)
    base = 40 * gaussian_filter(rng.standard_normal(GRID.shape), 1.5) - COLUMN
    held = sides(left=base[:, 0].mean() + 8, right=base[:, -1].mean() + 5)
    flow = table(base, 5e-4, sides=held, wells=(Well("W", 210.0, 50.0, -500.0),))
    flow = river(flow, stage=base[:, 15].mean() + 6, depth=0.5, conductance=20.0)
    fields = 10 * gaussian_filter(rng.standard_normal((32, *GRID.shape)), (0, 2, 2)) + rng.normal(2.5, 1.5, (32, 1, 1))
    model = SteadyFlows(flow)
    (flows,) = model.of({LNK: fields})
    assert 0.1 < np.mean(model.mesh.cells(flows.heads) + model.mesh.datum < base + 1e-3) < 0.9
    np.testing.assert_allclose(*sum(flows.budget().values()).T, rtol=1e-6)
    (alone,) = model.of({LNK: fields[:1]})
    np.testing.assert_allclose(alone.heads[0], flows.heads[0], atol=1e-5)


@pytest.mark.parametrize(("unconfined", "as_a_whole"), [(False, False), (True, True)])
def test_gradients_and_jacobians_match_finite_differences(unconfined, as_a_whole):
    rng = np.random.default_rng(1)
    flow = table(0.3 * ROW - 0.2 * COLUMN, 5e-4, sides=sides(left=10.0), wells=(Well("W", 110.0, 70.0, -40.0, 0.2),))
    flow = replace(flow, tests=(PumpingTest("T", (Well("P", 350.0, 190.0, -150.0, 0.2),)),))
    flow = flow if unconfined else replace(flow, unconfined=False, thickness=8 * flow.thickness)
    is_perched = ROW >= 4  # by so much that no difference spans the kink
    flow = river(flow, stage=10.0 + 5 * is_perched, depth=np.where(is_perched, 0.2, 5.0), conductance=40.0)
    points = observe((110.0, 70.0, "head", NO_TEST), (350.0, 190.0, "drawdown", 0), (283.0, 131.0, "head", 0))
    targets = ("recharge", "rivers.conductance", "wells.rate", "rivers.stage", "boundary.left")
    model = Darcy(flow, points, [Unknown(name, name, "uniform", GaussianField(0, 1, None)) for name in targets])
    row = np.append(2.3 + 0.5 * rng.standard_normal(ROW.size), np.zeros(5)).astype(np.float32)
    forward = Forward(model).near(row)
    directions = np.vstack([rng.standard_normal((3, row.size)), np.eye(row.size)[-5:]])
    expected = (forward.run(row + 0.02 * directions) - forward.run(row - 0.02 * directions)) / 0.04
    np.testing.assert_allclose(directions @ forward.jacobian(row).T, expected, rtol=0.01, atol=1e-3)

    @tf.function(autograph=False, jit_compile=as_a_whole)
    def gradient(rows):
        return tf.gradients(forward(rows), rows)[0]

    np.testing.assert_allclose(directions @ gradient(row[None])[0].numpy(), expected.sum(1), rtol=0.01, atol=2e-3)


@pytest.mark.parametrize(
    ("keys", "message"), [("base = 40\nthickness = 8", "Leave out `thickness`"), ("base = 50", "below the `base`")]
)
def test_a_base_that_cannot_be_meant_is_refused(tmp_path, keys, message):
    (tmp_path / "heads.csv").write_text("name,x,y,head,sigma\nA,1,1,48,0.1\n")
    start = 'observations = "heads.csv"\ngrid = { nx = 4, ny = 4, cell = 1.0 }\n[flow]\nunconfined = true\n'
    (tmp_path / "problem.toml").write_text(f"{start}boundary.left.head = 48.0\n{keys}")
    with pytest.raises(InputError, match=message):
        dk.read_problem(tmp_path / "problem.toml")
