"""Transient flow against Theis, Hantush, MODFLOW 6, the steady solver and finite differences."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf
from scipy.integrate import quad

from drkrnet_tf.fields.covariance import GaussianField, draw_fields
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.forward.model import Forward
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.groundwater.transient import Transient
from drkrnet_tf.problem.flow import FlowModel, Padding, PumpingTest, Side, Well
from drkrnet_tf.problem.observations import NO_TEST, SCREEN_DEPTHS, Observations
from drkrnet_tf.problem.unknowns import Unknown
from tests.groundwater.test_wells import TTIM, posed

T, S, RATE = 2e-3, 3e-4, 5e-3


def readings(*series):
    """Each series is (x, y, kind, test, times)."""
    rows = [(x, y, kind, test, time) for x, y, kind, test, times in series for time in times]
    x, y, kind, test, time = map(np.array, zip(*rows, strict=True))
    unread = np.full(len(x), np.nan)
    return Observations(("",) * len(x), x, y, unread, unread, kind, test, {"time": time.astype(float)})


def hantush(distance, time, leakance):
    """Drawdown for a unit rate. Without leakance it is Theis's."""
    if time <= 0:
        return 0.0
    u, leak = distance**2 * S / (4 * T * time), distance**2 * leakance / (4 * T)
    return quad(lambda v: np.exp(-np.exp(v) - leak * np.exp(-v)), np.log(u), max(np.log(u), 5))[0] / (4 * np.pi * T)


def open_aquifer(well, **more):
    grid = Grid(30, 26, (-75.0, 75.0), (-65.0, 65.0))
    flow = replace(FlowModel.closed(grid), padding=Padding(8, 2.5, endless=True), storage=np.full(grid.shape, S))
    return replace(flow, tests=(PumpingTest("A", (well,)),), **more)


def uniform(flow):
    return np.log(T / flow.thickness)[None]


@pytest.mark.parametrize("leakance", [0.0, 2e-8])
def test_steps_and_recovery_agree_with_theis_and_hantush(leakance):
    schedule = ((100.0, -RATE / 2), (2100.0, -RATE), (20100.0, 0.0))
    flow = open_aquifer(Well("P", 1.0, -2.0, -RATE, 0.1, schedule))
    flow = replace(flow, leakance=np.full(flow.grid.shape, leakance) if leakance else None)
    times = np.r_[50, 100 + np.geomspace(20, 2e4, 14), 20100 + np.geomspace(20, 3e4, 8)]
    places = [(1.0, -2.0), (1.6, -1.5), (-2.0, -4.0), (18.0, 7.0), (-52.0, 41.0)]
    seen = readings(*[(x, y, "drawdown", 0, times) for x, y in places])
    found = Transient(flow, seen).predict(uniform(flow)).reshape(len(places), -1)
    changes = [(100, RATE / 2), (2100, RATE / 2), (20100, -RATE)]
    for (x, y), series in zip(places, found, strict=True):
        distance = max(np.hypot(x - 1, y + 2), 0.1)
        exact = [sum(rate * hantush(distance, time - start, leakance) for start, rate in changes) for time in times]
        np.testing.assert_allclose(series, exact, rtol=0, atol=0.01 * max(exact))


def test_jacobs_correction_undoes_what_a_hydrogeologist_would_do_to_the_readings():
    flow = open_aquifer(Well("P", 0.0, 0.0, -RATE))
    flow = replace(flow, thickness=4 * flow.thickness, unconfined=True)
    times = [300, 3000]
    found = Transient(flow, readings((20.0, 5.0, "drawdown", 0, times))).predict(uniform(flow))[0]
    exact = [RATE * hantush(np.hypot(20, 5), time, 0.0) for time in times]
    np.testing.assert_allclose(found - found**2 / 8, exact, rtol=0.01)


def test_steady_leakage_agrees_with_de_glee():
    from scipy.special import k0

    flow = open_aquifer(Well("P", 0.0, 0.0, -RATE), storage=None)
    flow = replace(flow, leakance=np.full(flow.grid.shape, 2e-7), leakage_head=np.full(flow.grid.shape, 312.0))
    seen = readings((30.0, 0.0, "drawdown", 0, [np.nan]), (0.0, 50.0, "head", 0, [np.nan]))
    drawdowns = RATE / (2 * np.pi * T) * k0(np.array([30, 50]) / np.sqrt(T / 2e-7))
    found = Darcy(flow, seen).predict(uniform(flow))[0]
    np.testing.assert_allclose([found[0], 312 - found[1]], drawdowns, rtol=0.01)


@pytest.mark.parametrize("grid", [Grid(7, 6, (-190.0, 230.0), (-170.0, 190.0)), Grid(70, 8, (-2.0, 33.0), (-2.1, 1.9))])
def test_a_uniform_column_is_the_same_on_any_mesh(grid):
    """On the coarse one all is within a cell. On the fine one, some sensors are too far to be corrected."""
    case = TTIM["water table, casing, skin and recovery"]
    flow, seen = posed(case, grid=grid)
    flow = replace(flow, sides={name: replace(side, kind="head") for name, side in flow.sides.items()})
    flow = replace(flow, padding=Padding(6, 2.5, endless=True))
    expected = np.array(case["drawdowns"])
    found = Transient(flow, seen).predict(np.full((1, *flow.grid.shape), np.log(case["k"]))).reshape(expected.shape)
    assert (np.abs(found - expected).max(1) < 0.01 * expected.max(1)).all()


def by_modflow(flow, seen, field, folder, depths=(0.0, 1.0), layers=0):
    """With each cell split in nine, and Richardson's limit of ever shorter steps."""
    from tools.benchmark.modflow_pumping import read_drawdowns, write_test

    arrays = {name: value for name, value in vars(flow).items() if isinstance(value, np.ndarray)}
    grid = replace(flow.grid, nx=3 * flow.grid.nx, ny=3 * flow.grid.ny)
    fine = replace(flow, grid=grid, **{name: value.repeat(3, 0).repeat(3, 1) for name, value in arrays.items()})
    runs = []
    for steps in (2, 4):
        periods = np.union1d(seen.detail("time"), np.outer(np.unique(seen.detail("time")), [0.6, 0.8]))
        ends = write_test(fine, flow.tests[0], field.repeat(3, 0).repeat(3, 1), periods, steps, folder, depths)
        subprocess.run(["mf6"], cwd=folder, check=True, capture_output=True)
        runs.append(read_drawdowns(fine, folder, np.searchsorted(ends, seen.detail("time")), seen.x, seen.y, layers))
    return 2 * runs[1] - runs[0]


@pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 (mf6) is not on PATH")
def test_a_heterogeneous_aquifer_agrees_with_modflow_6(tmp_path):
    grid, rng = Grid(20, 16, (0.0, 100.0), (0.0, 64.0)), np.random.default_rng(0)
    field, storage, leakance = draw_fields(GaussianField(0.0, 1.5, (25.0, 15.0)), grid, 3, rng)
    wells = (
        Well("P", 32.5, 30.0, -RATE, schedule=((0.0, -RATE), (1000.0, 0.0))),
        Well("Q", 77.5, 14.0, RATE / 3, schedule=((100.0, RATE / 3),)),
    )
    flow = replace(
        FlowModel.closed(grid),
        thickness=8 + np.indices(grid.shape)[1] / 4,
        storage=S * np.exp(storage),
        leakance=1e-8 * np.exp(leakance),
        tests=(PumpingTest("A", wells),),
    )
    times = np.r_[np.geomspace(10, 1000, 9), 1000 + np.geomspace(10, 1000, 7)].round()
    seen = readings(*[(x, y, "drawdown", 0, times) for x, y in [(47.5, 34.0), (7.5, 58.0), (82.5, 22.0)]])
    expected = by_modflow(flow, seen, field - 8.5, tmp_path)
    found = Transient(flow, seen).predict(field[None] - 8.5)[0]
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.005 * expected.max())


@pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 (mf6) is not on PATH")
def test_a_heterogeneous_column_agrees_with_layers_in_modflow_6(tmp_path):
    grid = Grid(12, 10, (0.0, 48.0), (0.0, 40.0))
    field, pattern = draw_fields(GaussianField(0.0, 0.7, (16.0, 16.0)), grid, 2, np.random.default_rng(0))
    flow = replace(
        FlowModel.closed(grid),
        thickness=np.full(grid.shape, 10.0),
        storage=1e-3 * np.exp(pattern / 2),
        specific_yield=0.1 * np.exp(pattern / 2),
        anisotropy=0.1,
        tests=(PumpingTest("A", (Well("P", 22.0, 18.0, -RATE, screen=(6.0, 10.0)),)),),
    )
    depths = np.array([0, 0.001, 0.04, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])
    times = np.geomspace(10, 1e5, 9).round()
    seen = readings(*[(x, y, "drawdown", 0, times) for x, y in [(26, 18), (14, 22), (14, 22), (38, 30)]])
    layers = np.repeat([10, 3, 9, 6], len(times))
    middles = 5 * (depths[layers] + depths[layers + 1])
    seen = replace(seen, details=seen.details | dict.fromkeys(SCREEN_DEPTHS, middles))
    expected = by_modflow(flow, seen, field - 8.5, tmp_path, depths, layers).reshape(4, -1)
    found = Transient(flow, seen).predict(field[None] - 8.5).reshape(4, -1)
    assert (np.abs(found - expected).max(1) < 0.02 * expected.max(1)).all()


@pytest.fixture(scope="module")
def site():
    """Everything at once: steady heads, ln K, readings in time, a column, a well's own level and unknowns."""
    grid = Grid(9, 12, (0.0, 90.0), (0.0, 96.0))
    row, column = np.indices(grid.shape)
    closed = FlowModel.closed(grid)
    flow = replace(
        closed,
        sides=closed.sides | {"left": Side("head", np.full(12, 20.0))},
        active=row + column > 1,
        thickness=np.full(grid.shape, 9.0),
        recharge=np.full(grid.shape, 2e-7),
        river_stage=np.full(grid.shape, 20.5),
        river_conductance=2e-4 * (row == 10),
        wells=(Well("Old", 70.0, 20.0, -1e-3), Well("New", 22.0, 61.0, -2e-3, schedule=((40.0, -2e-3),))),
        tests=(
            PumpingTest(
                "A", (Well("P", 43.0, 47.0, -RATE, 0.2, ((0.0, -RATE), (300.0, 0.0)), (4.0, 9.0), 0.3, loss=1e4),)
            ),
            PumpingTest("B", (Well("Q", 66.0, 70.0, -RATE),)),
        ),
        padding=Padding(2),
        storage=np.full(grid.shape, S),
        leakance=np.full(grid.shape, 3e-8),
        leakage_head=np.full(grid.shape, 21.0),
        unconfined=True,
        specific_yield=np.full(grid.shape, 2e-3),
        anisotropy=0.05,
        drainage_time=100.0,
        lag=20.0,
    )
    seen = readings(
        (66.0, 70.0, "drawdown", 0, [30, 200, 400]),
        (43.1, 47.0, "drawdown", 0, [100, 500]),
        (60.0, 30.0, "head", 1, [60, 900, 2e5]),
        (30.0, 30.0, "lnk", NO_TEST, [np.nan]),
        (60.0, 30.0, "head", NO_TEST, [np.nan]),
    )
    prior = GaussianField(0.0, 1.0, (30.0, 30.0))
    varies = {"storage": "cell", "leakance": "cell", "wells.rate": "uniform", "rivers.conductance": "uniform"}
    varies |= {"specific_yield": "cell", "anisotropy": "uniform", "drainage_time, drainage_spread": "uniform"}
    unknowns = [Unknown(target, target, how, prior) for target, how in varies.items()]
    places = dict.fromkeys(("wells.skin", "wells.loss", "wells.casing"), (43, 47)) | {"wells.lag": (66, 70, np.nan)}
    for target, place in places.items():
        unknowns.append(Unknown(target, target, "well", prior, zone_names=("",), places=np.array([place])))
    model = Transient(flow, seen, unknowns)
    row = 0.5 * np.random.default_rng(1).standard_normal(model.layout.size).astype(np.float32)
    row[: grid.nx * grid.ny] -= 8.2
    return flow, seen, Forward(model).near(row), row


def test_heads_start_from_one_steady_state_and_end_in_another(site):
    flow, seen, forward, row = site
    named = forward.model.layout.unpack_array(row[None])
    found = forward.model.datum + forward.run(row[None])[0]
    assert found[-2] == named["lnk"][0, 3, 3]
    others = forward.model.aquifer._others
    before = replace(flow, wells=flow.wells[:1])
    start = Darcy(before, seen[np.arange(len(seen)) == 9], others).predict(named["lnk"], named)[0, 0]
    end = Darcy(flow, seen[np.arange(len(seen)) == 7], others).predict(named["lnk"], named)[0, 0]
    assert found[-1] == pytest.approx(start, abs=1e-4)
    drawdown = found[-1] - found[7]
    assert drawdown - drawdown**2 / 18 == pytest.approx(start - end, rel=0.005)


def test_the_jacobian_and_the_gradient_match_finite_differences(site, monkeypatch):
    _, seen, forward, row = site
    rng = np.random.default_rng(2)
    jacobian = forward.jacobian(row)
    lengths = forward.model.layout.lengths
    blocks = np.repeat(np.arange(len(lengths)), lengths)
    directions = np.array([(blocks == block) * rng.normal(0.3, 1, len(row)) for block in np.unique(blocks)], np.float32)
    differences = (forward.run(row + 0.02 * directions) - forward.run(row - 0.02 * directions)) / 0.04
    for expected, found in zip(differences, directions @ jacobian.T, strict=True):
        assert np.abs(found - expected).max() < 0.01 * np.abs(expected).max()

    rows = np.array([row + 0.3 * directions.sum(0), *[row] * 5])  # copies fill up the batch, in groups of two
    weights = rng.standard_normal((6, len(seen))).astype(np.float32)

    def gradient(rows):
        with tf.GradientTape() as tape:
            tape.watch(rows)
            total = forward(rows) * weights
        return tape.gradient(total, rows)

    expected = np.vstack([weights[0] @ forward.jacobian(rows[0]), weights[1:] @ jacobian])
    for most_kept in (6, 5):  # the second batch is too large for its factors to be kept
        monkeypatch.setattr(forward.model._diffusion, "_most_kept", most_kept)
        found = tf.function(gradient, autograph=False)(tf.constant(rows))
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3 * np.abs(expected).max())


def test_a_member_that_cannot_be_solved_spoils_no_other(site):
    _, _, forward, row = site
    found = forward.run(np.array([row, row * np.nan, row + 0.1, row]))
    assert np.isnan(found[1]).all()
    assert np.isfinite(found[[0, 2]]).all()
    np.testing.assert_array_equal(found[0], found[3])
    assert np.abs(found[2] - found[0]).max() > 0.01
