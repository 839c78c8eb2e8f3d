"""Our particle paths and water budget against MODFLOW 6's, whose PRT model also uses Pollock's method."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from drkrnet_tf.fields.covariance import GaussianField, draw_fields
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.groundwater.budget import SteadyFlows
from drkrnet_tf.groundwater.particles import ALLOWANCES, Tracker
from drkrnet_tf.groundwater.steady import solve_heads
from drkrnet_tf.problem.flow import FlowModel, Well
from drkrnet_tf.problem.unknowns import LNK

PACKAGES = {"recharge": "RCHA", "wells": "WEL", "rivers": "RIV", "fixed heads": "CHD"}


def valley(unconfined: bool) -> tuple[FlowModel, np.ndarray, np.ndarray]:
    """A flow with oblong cells, an island, a river and three wells; ln K of variance 2; and a varying porosity.

    If it is `unconfined`, its base is uneven, and its river is perched in places.
    """
    grid, rng = Grid(50, 36, (512_000.0, 513_000.0), (5_376_000.0, 5_376_450.0)), np.random.default_rng(0)
    row, column = np.indices(grid.shape)
    active = np.hypot(row - 25, column - 15) > 4
    river = (row == np.round(12 + 6 * np.sin(column / 7))) & (column > 3) & (column < 46)
    wells = [("A", 5, 12, -4e-3), ("B", 28, 33, -2.5e-3), ("C", 20, 44, 1e-3)]
    flow = replace(
        FlowModel.closed(grid),
        active=active,
        thickness=12 + 5 * np.sin(column / 9) + row / 6,
        recharge=1e-8 * (1 + rng.random(grid.shape)),
        fixed_head=np.select([column == 0, column == 49], [314.0, 311.5], np.nan),
        river_stage=river * (313.5 - column / 30),
        river_conductance=river * rng.uniform(5e-5, 5e-4, grid.shape),
        wells=tuple(Well(name, grid.x_centres[j], grid.y_centres[i], rate) for name, i, j, rate in wells),
    )
    if unconfined:
        bottom = np.where(river, flow.river_stage - 0.02, np.nan)
        base = 312 - flow.thickness
        flow = replace(flow, unconfined=True, base=base, thickness=np.ones(grid.shape), river_bottom=bottom)
    field = draw_fields(GaussianField(-8.0, 2.0, (150.0, 60.0)), grid, 1, rng)[0]
    return flow, field, rng.uniform(0.1, 0.3, grid.shape)


def run_modflow(
    flow: FlowModel, field: np.ndarray, porosity: np.ndarray, x: np.ndarray, y: np.ndarray, stops: bool, folder: Path
) -> tuple[list[np.ndarray], pd.Series, np.ndarray]:
    """Each particle's x, y and time at every face, the budget and the heads. With `stops`, they stop at weak sinks."""
    import flopy

    grid, mf6 = flow.grid, flopy.mf6

    def listed(mask: np.ndarray, *arrays: np.ndarray) -> list[tuple]:  # MODFLOW counts rows from the north
        return [((0, grid.ny - 1 - i, j), *(array[i, j] for array in arrays)) for i, j in np.argwhere(mask)]

    rates = np.zeros(grid.shape)
    for well in flow.wells:
        rates[grid.cell_of(well.x, well.y)] += well.rate
    cells: dict[str, Any] = {"nrow": grid.ny, "ncol": grid.nx, "delr": grid.dx, "delc": grid.dy, "botm": 0.0}
    cells |= {"top": flow.thickness[::-1], "idomain": flow.active[None, ::-1].astype(int)}
    if flow.base is not None:
        cells |= {"top": 330.0, "botm": flow.base[None, ::-1]}
    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(simulation)
    water = mf6.ModflowGwf(simulation, modelname="water", save_flows=True)
    limits = {"outer_dvclose": 1e-8, "inner_dvclose": 1e-9, "rcloserecord": 1e-11}
    solver = mf6.ModflowIms(simulation, inner_maximum=500, outer_maximum=100, **limits)
    simulation.register_solution_package(solver, [water.name])
    mf6.ModflowGwfdis(water, **cells)
    table = {"icelltype": 1, "alternative_cell_averaging": "amt-hmk"} if flow.unconfined else {}
    mf6.ModflowGwfnpf(water, k=np.exp(field[None, ::-1].astype(float)), **table)
    mf6.ModflowGwfic(water, strt=314.0)
    mf6.ModflowGwfchd(water, stress_period_data=listed(np.isfinite(flow.fixed_head), flow.fixed_head))
    mf6.ModflowGwfwel(water, stress_period_data=listed(rates, rates))
    mf6.ModflowGwfrcha(water, recharge=flow.recharge[::-1])
    bed = np.ones(grid.shape) if flow.river_bottom is None else flow.river_bottom  # at 1, it never perches
    river = listed(flow.river_conductance, flow.river_stage, flow.river_conductance, bed)
    mf6.ModflowGwfriv(water, stress_period_data=river)
    mf6.ModflowGwfoc(
        water, budgetcsv_filerecord="budget.csv", head_filerecord="water.hds", saverecord=[("HEAD", "ALL")]
    )

    particles = mf6.ModflowPrt(simulation, modelname="particles")
    simulation.register_solution_package(mf6.ModflowEms(simulation, filename="particles.ems"), [particles.name])
    mf6.ModflowPrtdis(particles, **cells)
    mf6.ModflowPrtmip(particles, porosity=porosity[None, ::-1])
    starts = enumerate(zip(*grid.cell_of(x, y), x - grid.x[0], y - grid.y[0], strict=True))
    mf6.ModflowPrtprp(
        particles,
        nreleasepts=len(x),
        packagedata=[(n, (0, grid.ny - 1 - i, j), across, up, 0.5) for n, (i, j, across, up) in starts],
        perioddata={0: ["FIRST"]},
        local_z=True,
        extend_tracking=True,
        stop_at_weak_sink=stops,
    )
    mf6.ModflowPrtoc(particles, trackcsv_filerecord="tracks.csv", track_release=True, track_exit=True)
    mf6.ModflowGwfprt(simulation, exgtype="GWF6-PRT6", exgmnamea=water.name, exgmnameb=particles.name)
    simulation.write_simulation(silent=True)
    finished, output = simulation.run_simulation(silent=True, report=True)
    assert finished, output
    tracks = pd.read_csv(folder / "tracks.csv").groupby("irpt")
    paths = [rows[["x", "y", "t"]].to_numpy() + np.array([grid.x[0], grid.y[0], 0]) for _, rows in tracks]
    with flopy.utils.HeadFile(folder / "water.hds") as file:
        heads = file.get_data()[0, ::-1]
    return paths, pd.read_csv(folder / "budget.csv").iloc[0], heads


def compare(count: int, stops: bool, folder: Path, unconfined: bool = False) -> dict[str, float]:
    """The largest errors: of a time, a point as a share of its path's length, a budget's term and a head."""
    flow, field, porosity = valley(unconfined)
    grid, rng = flow.grid, np.random.default_rng(1)
    rows, columns = rng.choice(np.argwhere(flow.active & np.isnan(flow.fixed_head)), count).T
    x = grid.x[0] + (columns + rng.random(count)) * grid.dx
    y = grid.y[0] + (rows + rng.random(count)) * grid.dy
    model = SteadyFlows(flow)
    (flows,) = model.of({LNK: field[None]})
    tracker = Tracker(model.mesh, flows, porosity * flow.thickness)
    allowances = ALLOWANCES["stop" if stops else "pass"](rng, count)
    ours = tracker.paths(tracker.release(np.zeros(count, int), x, y, allowances))
    theirs, budget, heads = run_modflow(flow, field, porosity, x, y, stops, folder)

    errors = {"time": 0.0, "place": 0.0}
    for padded, expected in zip(ours, theirs, strict=True):
        path = padded[np.isfinite(padded[:, 0])]
        if len(path) != len(expected):
            raise ValueError(f"The path from {path[0, :2]} has {len(path)} points, and PRT's has {len(expected)}.")
        if len(path) > 1:
            length = np.linalg.norm(np.diff(expected[:, :2], axis=0), axis=1).sum()
            errors["place"] = max(errors["place"], np.linalg.norm((path - expected)[:, :2], axis=1).max() / length)
            errors["time"] = max(errors["time"], abs(path[-1, 2] / expected[-1, 2] - 1))
    terms = [
        flows.budget()[name][0] - [budget.filter(regex=rf"^{package}\(.*_{way}$").item() for way in ("IN", "OUT")]
        for name, package in PACKAGES.items()
    ]
    misses = (solve_heads(flow, field[None])[0] - heads)[flow.active]
    errors["head"] = np.abs(misses).max() / np.ptp(heads[flow.active])
    return errors | {"budget": np.abs(terms).max() / budget["TOTAL_IN"]}


@click.command()
@click.option("--particles", default=500)
@click.option("--unconfined", is_flag=True, help="With a water table and a perched river.")
def main(particles: int, unconfined: bool) -> None:
    """Needs mf6 on the PATH."""
    for stops in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            errors = compare(particles, stops, Path(folder), unconfined)
        found = ", ".join(f"{name} {error:.1e}" for name, error in errors.items())
        click.echo(f"{'Stopping at' if stops else 'Passing'} weak sinks, the largest relative errors are: {found}")


if __name__ == "__main__":
    main()
