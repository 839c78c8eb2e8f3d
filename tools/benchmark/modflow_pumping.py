"""A transient flow set-up as a MODFLOW 6 model, with the same cells and padding."""

from collections.abc import Sequence
from pathlib import Path

import flopy
import numpy as np

from drkrnet_tf.problem.flow import FlowModel, PumpingTest, Well


def write_test(
    flow: FlowModel,
    test: PumpingTest,
    field: np.ndarray,
    times: np.ndarray,
    steps: int,
    folder: Path,
    depths: Sequence[float] = (0.0, 1.0),
) -> np.ndarray:
    """Write one test, in a closed aquifer at rest, and return the times at which its periods end.

    A period ends at each of `times` and at each change of rate, and has `steps` equal steps. Wells lie at the
    centres of cells. Leakage is a general head in each cell. Rows run from the lowest y, which flow cannot tell.

    The layers' edges lie at `depths`, as shares of the thickness. A well draws evenly from those that its screen
    covers. The first holds the specific yield, so it should be thin, and Kz has the pattern of the storage.
    """
    grid, pad, mf6 = flow.grid, flow.padding.cells, flopy.mf6
    assert flow.storage is not None
    growth = flow.padding.growth ** np.arange(1, pad + 1)
    delr = grid.dx * np.r_[growth[::-1], np.ones(grid.nx), growth]
    delc = grid.dy * np.r_[growth[::-1], np.ones(grid.ny), growth]
    schedules = [dict(well.schedule or [(0.0, well.rate)]) for well in test.wells]
    edges = np.unique([0.0, *times, *(time for schedule in schedules for time in schedule)])
    parts = [_screened_cells(flow, well, depths) for well in test.wells]
    rates = [0.0] * len(parts)
    wells = {}
    for period, start in enumerate(edges[:-1]):
        rates = [schedule.get(start, rate) for schedule, rate in zip(schedules, rates, strict=True)]
        wells[period] = [(cell, rate * share) for own, rate in zip(parts, rates, strict=True) for cell, share in own]

    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(simulation, nper=len(wells), perioddata=[(length, steps, 1.0) for length in np.diff(edges)])
    closure = 1e-3 * max(abs(well.rate) for well in test.wells)
    mf6.ModflowIms(simulation, outer_dvclose=1e-4, inner_dvclose=1e-5, rcloserecord=closure, inner_maximum=500)
    model = mf6.ModflowGwf(simulation, modelname="test")
    top = np.pad(flow.thickness, pad, "edge")
    bottoms = np.multiply.outer(1 - np.array(depths[1:]), top)
    shares = np.diff(depths)[:, None, None]
    mf6.ModflowGwfdis(
        model, nlay=len(shares), nrow=len(delc), ncol=len(delr), delr=delr, delc=delc, top=top, botm=bottoms
    )
    storage = np.pad(flow.storage, pad, "edge") * shares
    if flow.specific_yield is not None:
        storage[0] += np.pad(flow.specific_yield, pad, "edge")
    k = np.exp(np.pad(field.astype(float), pad, constant_values=field.mean()))
    k33 = flow.anisotropy * np.exp(field.mean()) * storage.sum(0) / np.exp(np.log(storage.sum(0)).mean())
    mf6.ModflowGwfnpf(model, k=np.broadcast_to(k, storage.shape), k33=np.broadcast_to(k33, storage.shape))
    mf6.ModflowGwfsto(model, storagecoefficient=True, ss=storage, transient={0: True})
    mf6.ModflowGwfic(model, strt=0.0)
    mf6.ModflowGwfwel(model, stress_period_data=wells)
    if flow.leakance is not None:
        conductance = np.pad(flow.leakance, pad, "edge") * np.outer(delc, delr)
        leaks = [((0, *cell), 0.0, value) for cell, value in np.ndenumerate(conductance)]
        mf6.ModflowGwfghb(model, stress_period_data=leaks)
    mf6.ModflowGwfoc(model, head_filerecord="test.hds", saverecord=[("HEAD", "LAST")])
    simulation.write_simulation(silent=True)
    return edges[1:]


def _screened_cells(flow: FlowModel, well: Well, depths: Sequence[float]) -> list[tuple[tuple[int, ...], float]]:
    """Each with its share of the rate."""
    row, column = map(int, flow.grid.cell_of(well.x, well.y))
    screen = np.divide(well.screen, flow.thickness[row, column]) if well.screen else (0, 1)
    shares = np.diff(np.clip(depths, *screen)) / np.ptp(screen)
    pad = flow.padding.cells
    return [((layer, row + pad, column + pad), share) for layer, share in enumerate(shares) if share]


def read_drawdowns(
    flow: FlowModel, folder: Path, periods: np.ndarray, x: np.ndarray, y: np.ndarray, layers: np.ndarray | int = 0
) -> np.ndarray:
    """The drawdown at the end of each of `periods`, in the cell that holds the matching x and y."""
    rows, columns = (index + flow.padding.cells for index in flow.grid.cell_of(x, y))
    with flopy.utils.HeadFile(folder / "test.hds") as file:
        return -file.get_alldata()[periods, layers, rows, columns]
