"""The solver against MODFLOW 6, whose default conductance is also the harmonic mean of transmissivities."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from drkrnet_tf.fields.covariance import GaussianField, draw_fields
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.groundwater.steady import solve_heads
from drkrnet_tf.problem.flow import FlowModel, Well

pytestmark = pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 (mf6) is not on PATH")


def valley():
    grid, rng = Grid(50, 36, (512_000.0, 513_000.0), (5_376_000.0, 5_376_450.0)), np.random.default_rng(0)
    row, column = np.indices(grid.shape)
    active = (np.hypot(row - 25, column - 15) > 4) & (row + column < 76)
    river = active & (row == np.round(12 + 6 * np.sin(column / 7))) & (column > 3)
    wells = [(5, 12, -4e-3), (28, 33, -2.5e-3), (20, 44, 1e-3)]
    flow = replace(
        FlowModel.closed(grid),
        active=active,
        thickness=12 + 5 * np.sin(column / 9) + row / 6,
        recharge=1e-8 * (1 + rng.random(grid.shape)),
        fixed_head=np.select([column == 0, (column == 49) & (row < 8)], [314 + row / 50, 311.5], np.nan),
        river_stage=river * (313.5 - column / 30),
        river_conductance=river * rng.uniform(2e-4, 2e-3, grid.shape),
        wells=tuple(Well("W", grid.x_centres[j], grid.y_centres[i], rate) for i, j, rate in wells),
    )
    return flow, draw_fields(GaussianField(-9.0, 1.5, (150.0, 60.0)), grid, 1, rng)


def modflow_heads(flow, field, folder):
    import flopy

    grid, mf6 = flow.grid, flopy.mf6

    def listed(mask, *arrays):  # MODFLOW counts rows from the north
        return [((0, grid.ny - 1 - i, j), *(a[i, j] for a in arrays)) for i, j in np.argwhere(mask)]

    rates = np.zeros(grid.shape)
    for well in flow.wells:
        rates[grid.cell_of(well.x, well.y)] += well.rate
    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(simulation)
    mf6.ModflowIms(simulation, outer_dvclose=1e-9, inner_dvclose=1e-10, rcloserecord=1e-12, inner_maximum=500)
    model = mf6.ModflowGwf(simulation, modelname="valley")
    layer = {"top": flow.thickness[::-1], "botm": 0.0, "idomain": flow.active[None, ::-1].astype(int)}
    mf6.ModflowGwfdis(model, nrow=grid.ny, ncol=grid.nx, delr=grid.dx, delc=grid.dy, **layer)
    mf6.ModflowGwfnpf(model, icelltype=0, k=np.exp(field[None, ::-1].astype(float)))
    mf6.ModflowGwfic(model, strt=312.0)
    mf6.ModflowGwfchd(model, stress_period_data=listed(np.isfinite(flow.fixed_head), flow.fixed_head))
    mf6.ModflowGwfwel(model, stress_period_data=listed(rates, rates))
    mf6.ModflowGwfrcha(model, recharge=flow.recharge[::-1])
    bed = np.full(grid.shape, 1.0)  # so deep that the river never perches
    river = listed(flow.river_conductance, flow.river_stage, flow.river_conductance, bed)
    mf6.ModflowGwfriv(model, stress_period_data=river)
    mf6.ModflowGwfoc(model, head_filerecord="valley.hds", saverecord=[("HEAD", "ALL")])
    simulation.write_simulation(silent=True)
    finished, output = simulation.run_simulation(silent=True, report=True)
    assert finished, output
    with flopy.utils.HeadFile(folder / "valley.hds") as file:
        heads = file.get_data()[0, ::-1]
    return np.where(heads < 1e29, heads, np.nan)


def test_heads_agree_with_modflow_6(tmp_path):
    flow, fields = valley()
    expected = modflow_heads(flow, fields[0], tmp_path)
    tolerance = 1e-4 * np.ptp(expected[flow.active])
    np.testing.assert_allclose(solve_heads(flow, fields)[0], expected, rtol=0, atol=tolerance)
