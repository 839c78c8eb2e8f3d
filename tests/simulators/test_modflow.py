"""The wrapper against MODFLOW 6 as FloPy runs it."""

import shutil
from dataclasses import replace

import flopy
import numpy as np
import pytest

import drkrnet_tf as dk

pytestmark = pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 (mf6) is not on PATH")

GRID = dk.Grid(6, 4, (0.0, 60.0), (0.0, 80.0))
FIELD = np.random.default_rng(0).normal(1, 0.5, GRID.shape).astype(np.float32)
TIMES = np.array([1.0, 3.0, 5.0])


def write_model(folder, upper_k):
    """Two layers, the upper one unconfined. A steady day, and then four days of pumping in two steps."""
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation, nper=2, perioddata=[(1, 1, 1), (4, 2, 1)])
    flopy.mf6.ModflowIms(simulation, outer_dvclose=1e-8, inner_dvclose=1e-9, outer_maximum=200)
    model = flopy.mf6.ModflowGwf(simulation, modelname="site")
    flopy.mf6.ModflowGwfdis(model, nlay=2, nrow=4, ncol=6, delr=10, delc=20, top=20, botm=[10, 0])
    flopy.mf6.ModflowGwfic(model, strt=16)
    flopy.mf6.ModflowGwfnpf(model, icelltype=[1, 0], k=[upper_k, 0.5], k33=[upper_k / 10, 0.05])
    flopy.mf6.ModflowGwfsto(model, iconvert=[1, 0], sy=0.1, steady_state={0: True}, transient={1: True})
    flopy.mf6.ModflowGwfchd(model, stress_period_data=[((0, 0, 0), 15.0), ((0, 3, 5), 17.0)])
    flopy.mf6.ModflowGwfwel(model, stress_period_data={1: [((0, 1, 2), -40.0)]})
    flopy.mf6.ModflowGwfoc(model, head_filerecord="site.hds", saverecord=[("HEAD", "ALL")])
    simulation.write_simulation(silent=True)
    return simulation


def readings(kind="head", time=TIMES, layer=(1, 2, 1)):
    problem = dk.make_problem(GRID, [15.0, 25.0, 45.0], [10.0, 50.0, 70.0])
    details = {"time": np.array(time, float), "layer": np.array(layer, float)}
    return replace(problem, observations=replace(problem.observations, kind=np.broadcast_to(kind, 3), details=details))


@pytest.fixture
def folder(tmp_path):
    write_model(tmp_path / "model", 3.0)
    return tmp_path / "model"


def test_heads_and_drawdowns_are_those_of_the_model_with_that_k(folder, runs, tmp_path):
    reference = write_model(tmp_path / "reference", np.exp(FIELD[::-1].astype(float)))
    assert reference.run_simulation(silent=True)[0]
    with flopy.utils.HeadFile(tmp_path / "reference/site.hds") as file:
        heads = file.get_alldata()
    wanted = heads[0, 0, 3, 1], heads[1:, 1, 1, 2].mean(), heads[0, 0, 0, 4] - heads[2, 0, 0, 4]
    before = {path: path.read_bytes() for path in folder.iterdir()}
    problem = readings(["head", "head", "drawdown"], time=[1, 4, 5])
    found = dk.simulate(problem, [FIELD], dk.Modflow6(folder, layer=1), runs=runs)
    np.testing.assert_allclose(found[0], wanted, atol=1e-5)
    assert before == {path: path.read_bytes() for path in folder.iterdir()} and wanted[2] > 0.01


def test_a_dry_cell_fails_the_run_unless_that_is_allowed_and_it_is_not_read(folder, runs):
    (wells := folder / "site.wel").write_text(wells.read_text().replace("-4.00000000E+01", "-150"))
    fields = [FIELD + 3, FIELD - 3]
    strict = dk.simulate(readings(), fields, dk.Modflow6(folder, layer=1), runs=runs)
    assert np.isfinite(strict[0]).all() and np.isnan(strict[1]).all()
    assert "fell dry, the first in row 2, column 3" in next(runs.folder.glob("*/failures.log")).read_text()
    lenient = dk.Modflow6(folder, layer=1, allow_dry=True)
    assert np.isfinite(dk.simulate(readings(), fields, lenient, runs=runs)).all()
    assert np.isnan(dk.simulate(readings(layer=(1, 1, 1)), fields, lenient, runs=runs)[1]).all()


@pytest.mark.parametrize(
    ("options", "corner", "words"),
    [
        ("ANGROT 30", 0, "turned by 30 degrees"),
        ("XORIGIN 100\nYORIGIN 40", 700, "corner is at (100, 40)"),
        ("XORIGIN 100\nYORIGIN 40", 0, ""),
        ("XORIGIN 100", 100, ""),
        ("", 700, ""),
    ],
)
def test_a_model_that_lies_otherwise_than_the_grid_gets_a_note(folder, options, corner, words):
    (dis := folder / "site.dis").write_text(dis.read_text().replace("BEGIN options", f"BEGIN options\n{options}"))
    problem, grid = readings(), replace(GRID, x=(corner, corner + 60))
    seen = replace(problem.observations, x=problem.observations.x + corner)
    problem = replace(problem, flow=replace(problem.flow, grid=grid), observations=seen)
    assert [words in note for note in dk.Modflow6(folder, layer=1).bound(problem).notes] == [True] * bool(words)


def test_a_problem_that_does_not_fit_the_model_is_refused(folder):
    faults = {
        "2 layer.*--modflow-layer": (readings(), None),
        "'obs3' has the time 6, and the model runs from 0 to 5": (readings(time=[1, 2, 6]), 1),
        "'obs2' has no time": (readings(time=[1, np.nan, 5]), 1),
        "'obs2' is in no layer": (readings(layer=(1, 3, 1)), 1),
        "neither a head nor a drawdown": (readings("other"), 1),
        r"set nx = 6, ny = 4 and cell = \[10, 20\]": (dk.make_problem(dk.Grid(4, 6), 0.5, 0.5), 1),
    }
    for words, (problem, layer) in faults.items():
        with pytest.raises(dk.InputError, match=words):
            dk.Modflow6(folder, layer=layer).bound(problem)
    with pytest.raises(dk.InputError, match=r"has no mfsim\.nam"):
        dk.Modflow6(folder.parent).bound(readings())
