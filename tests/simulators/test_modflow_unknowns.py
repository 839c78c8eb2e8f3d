"""Unknowns and outputs of MODFLOW models. Each run is held against a model that FloPy builds with the same values."""

import shutil
import subprocess
import tempfile
from contextlib import chdir
from pathlib import Path

import flopy
import numpy as np
import pandas as pd
import pytest
from flopy import mf6

import drkrnet_tf as dk
from drkrnet_tf.forward.model import Layout
from drkrnet_tf.inversion.predictors import completed
from drkrnet_tf.learning.priors import joint_prior

pytestmark = pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 (mf6) is not on PATH")

SHAPE = (2, 3, 4)
WIDTHS = np.array([10.0, 20.0, 40.0, 30.0])
HEIGHTS = np.array([30.0, 10.0, 20.0])
ENDS = (1, 11, 21, 31)
NAMES = ("upper", "lower", "gauge")
K = np.arange(1.0, 25).reshape(SHAPE)
SY = K / 100
PLACE = {"xorigin": 1000.0, "yorigin": 500.0, "angrot": 30.0}
GIVEN = {
    "k": K,
    "k33": 0.5,
    "ss": 1e-3,
    "recharge": {0: 2e-3, 2: np.linspace(1e-3, 4e-3, 12).reshape(3, 4)},
    "q": {1: -20.0, 3: None},
    "bhead": [15.0, 16.0],
    "cond": [50.0, 70.0],
    "rhk": [0.1, 0.2],
    "inflow": {0: 300.0, 2: 100.0},
}


def build(folder, is_listed=False, is_even=False, **changed):
    """Two layers of 3 by 4 cells. Recharge, the well and the stream's inflow are given in only some periods."""
    given = GIVEN | changed
    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    periods = [(1, 1, 1), (10, 2, 1), (10, 1, 1), (10, 1, 1)]
    mf6.ModflowTdis(simulation, time_units="days", start_date_time="2020-01-01", nper=4, perioddata=periods)
    mf6.ModflowIms(simulation, outer_dvclose=1e-9, inner_dvclose=1e-10, outer_maximum=200)
    model = mf6.ModflowGwf(simulation, "a")
    layers = {"nlay": 2, "top": 30, "botm": [10, -20], "length_units": "meters", **PLACE}
    sizes = (10.0, 20.0) if is_even else (WIDTHS, HEIGHTS)
    if is_listed:
        cells = flopy.utils.gridutil.get_disv_kwargs(2, 3, 4, *sizes, 30, [10, -20])
        mf6.ModflowGwfdisv(model, **cells | layers)
    else:
        mf6.ModflowGwfdis(model, nrow=3, ncol=4, delr=sizes[0], delc=sizes[1], **layers)

    def cell(layer, row, column):
        return (layer, 4 * row + column) if is_listed else (layer, row, column)

    def array(values):
        return np.reshape(values, (*np.shape(values)[:-2], 12)) if is_listed and np.ndim(values) else values

    mf6.ModflowGwfic(model, strt=16)
    mf6.ModflowGwfnpf(model, k=array(given["k"]), k33=array(given["k33"]))
    mf6.ModflowGwfsto(model, ss=array(given["ss"]), sy=array(SY), steady_state={0: True}, transient={1: True})
    mf6.ModflowGwfrcha(model, recharge={period: array(rate) for period, rate in given["recharge"].items()})
    wells = {period: [] if q is None else [(cell(1, 0, 3), q, "100% well")] for period, q in given["q"].items()}
    mf6.ModflowGwfwel(model, stress_period_data=wells, boundnames=True, pname="supply")
    edge = zip([cell(0, 2, 0), cell(1, 0, 0)], given["bhead"], given["cond"], strict=True)
    mf6.ModflowGwfghb(model, stress_period_data=list(edge))
    reaches = [(i, cell(0, i, 2), 20, 2, 1e-3, 17 - i / 10, 1, k, 0.03, 1, 1, 0) for i, k in enumerate(given["rhk"])]
    mf6.ModflowGwfsfr(
        model,
        nreaches=2,
        time_conversion=86400,
        packagedata=reaches,
        connectiondata=[[0, -1], [1, 0]],
        perioddata={period: [(0, "inflow", q)] for period, q in given["inflow"].items()} | given.get("more", {}),
        observations={"flows.csv": [("gauge", "ext-outflow", (1,))]},
    )
    heads = [("upper", cell(0, 0, 1)), ("lower", cell(1, 2, 3)), ("well", cell(0, 1, 3)), ("well", cell(1, 1, 3))]
    mf6.ModflowUtlobs(model, continuous={"heads.csv": [(name, "head", where) for name, where in heads]})
    simulation.write_simulation(silent=True)
    return model


def own_outputs(folder):
    subprocess.run(["mf6"], cwd=folder, check=True, capture_output=True)
    tables = [pd.read_csv(Path(folder, name), index_col="time") for name in ("heads.csv", "flows.csv")]
    return pd.concat(tables, axis=1).rename(columns=str.lower)


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """The folder and FloPy's grid of each kind of model."""
    kinds = {"uneven": {}, "listed": {"is_listed": True}, "even": {"is_even": True}}
    folders = {kind: tmp_path_factory.mktemp(kind) for kind in kinds}
    return {kind: (folders[kind], build(folders[kind], **options).modelgrid) for kind, options in kinds.items()}


@pytest.fixture
def read(tmp_path, models):
    def read(*unknowns, table=None, keys='kind = "output"', kind="uneven", top=""):
        rows = ["name,time", *(f"{name},{time}" for time in ENDS for name in NAMES)]
        (tmp_path / "readings.csv").write_text(table or "\n".join(rows))
        listed = [f'{{ name = "u{i}", std = 1, {text} }}' for i, text in enumerate(unknowns or ['scales = "npf.k"'])]
        text = f'{top}\nunknowns = [{", ".join(listed)}]\n[observations]\nfile = "readings.csv"\n{keys}\n'
        (tmp_path / "problem.toml").write_text(text)
        simulator = dk.Modflow6(models[kind][0])
        problem = completed(dk.read_problem(tmp_path / "problem.toml", need_values=False), simulator)
        return problem, simulator.bound(problem)

    return read


def run(simulator, *values):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        return simulator.outputs({f"u{i}": np.array(value, float) for i, value in enumerate(values or [0])})


def held_against(simulator, values, folder, **changed):
    build(folder / "expected", **changed)
    expected = own_outputs(folder / "expected").loc[list(ENDS), list(NAMES)].to_numpy().ravel()
    np.testing.assert_allclose(run(simulator, *values), expected, rtol=1e-7)
    return expected


@pytest.mark.parametrize("kind", ["uneven", "listed"])
def test_every_way_to_vary_at_once_also_in_a_written_folder(read, models, tmp_path, kind):
    is_listed = kind == "listed"
    (tmp_path / "zones.txt").write_text("7 7 7 7 7 7 7 7 9 9 9 9" if is_listed else "7 7 7 7\n7 7 7 7\n9 9 9 9\n")
    problem, simulator = read(
        'scales = "npf.k", varies = "cell", lengths = 50',
        'scales = "npf.k33", varies = "layer"',
        'scales = "sto.ss", layers = [2]',
        'scales = "rch.recharge", varies = "period"',
        'scales = "supply.q", varies = "period"',
        'shifts = "ghb.bhead", varies = "zone", zones = "zones.txt"',
        'scales = "ghb.cond", varies = "layer"',
        'scales = "sfr.rhk", varies = "cell", lengths = 50',
        'scales = "sfr.inflow", varies = "period"',
        kind=kind,
    )
    field = np.random.default_rng(0).normal(size=SHAPE)  # in MODFLOW's order
    ours = field.reshape(2, 12) if is_listed else field[:, ::-1]
    two = np.array([0.5, 3.0])
    four = np.array([2.0, 0.5, 3.0, 1.5])
    values = [ours, np.log(two), np.log(4), np.log(four), np.log(four), [1, -2], np.log(two), ours[0], np.log(four)]
    assert [mask.shape for mask in simulator.masks.values()] == [np.shape(value) for value in values]
    assert simulator.masks["u4"].tolist() == [False, True, True, False] and simulator.masks["u7"].sum() == 2
    expected = held_against(
        simulator,
        values,
        tmp_path,
        is_listed=is_listed,
        k=K * np.exp(field),
        k33=0.5 * two[:, None, None] * np.ones(SHAPE),
        ss=np.array([1e-3, 4e-3])[:, None, None] * np.ones(SHAPE),
        recharge={period: GIVEN["recharge"][period // 2 * 2] * four[period] for period in range(4)},
        q={1: -10.0, 2: -60.0, 3: None},
        bhead=[13.0, 17.0],
        cond=[25.0, 210.0],
        rhk=GIVEN["rhk"] * np.exp(field[0, :2, 2]),
        inflow=dict(enumerate([600.0, 150.0, 300.0, 150.0])),
    )
    sample = {f"u{i}": np.array(value) for i, value in enumerate(values)}
    simulator.write_models({tmp_path / "written": sample})
    written = own_outputs(tmp_path / "written").loc[list(ENDS), list(NAMES)]
    np.testing.assert_allclose(written.to_numpy().ravel(), expected, rtol=1e-7)
    loaded = mf6.MFSimulation.load(sim_ws=tmp_path / "written", verbosity_level=0).get_model()
    np.testing.assert_allclose(loaded.npf.k.array.reshape(SHAPE), K * np.exp(field), rtol=1e-8)

    lnk = simulator.lnk({name: value[None] for name, value in sample.items()})[0]
    np.testing.assert_allclose(lnk - ours, np.log(K.reshape(2, 12) if is_listed else K[:, ::-1]), atol=1e-5)
    grid = models[kind][1]
    for found, flopys in zip(problem.unknowns[0].centres, (grid.xcellcenters, grid.ycellcenters), strict=True):
        np.testing.assert_allclose(found, flopys if is_listed else flopys[::-1])


def test_recharge_by_cell_and_by_period_multiply(read, tmp_path):
    by_cell = 'scales = "rcha.recharge", varies = "cell", lengths = 50'
    _, simulator = read(by_cell, 'scales = "rch.recharge", varies = "period"')
    factors = np.linspace(0.5, 2, 12).reshape(3, 4)
    recharge = {period: GIVEN["recharge"][period // 2 * 2] * factors * (period + 1) for period in range(4)}
    held_against(simulator, [np.log(factors[::-1]), np.log([1, 2, 3, 4])], tmp_path, recharge=recharge)
    assert simulator.lnk({"u0": np.zeros((5, 3, 4)), "u1": np.zeros((5, 4))}).shape == (5, 0, 0)


def test_what_a_later_block_does_not_restate_still_holds(read, models, tmp_path):
    """Period 2 has a block for the stream and one for recharge, which give other things."""
    folder = tmp_path / "sparse"
    build(folder, more={1: [(1, "runoff", 5.0)]})
    path = folder / "a.rcha"
    other = "BEGIN period 2\n irch\n CONSTANT 1\nEND period\nBEGIN period  3"
    path.write_text(path.read_text().replace("BEGIN period  3", other))
    problem, _ = read('scales = "rch.recharge", varies = "period"', 'scales = "sfr.inflow", varies = "period"')
    expected = own_outputs(folder).loc[list(ENDS), list(NAMES)].to_numpy().ravel()
    np.testing.assert_allclose(run(dk.Modflow6(folder).bound(problem), [0] * 4, [0] * 4), expected, rtol=1e-7)


@pytest.mark.parametrize("kind", ["uneven", "listed", "even"])
def test_places_dates_and_screens_are_the_models(read, models, kind):
    folder, grid = models[kind]
    x, y = (np.ravel(centres)[7] + 2 for centres in (grid.xcellcenters, grid.ycellcenters))
    rows = [f"well,{x},{y},2020-01-12,{screen}" for screen in ("25,15", "14,-5", "-30,-40")]
    table = "\n".join(["name,x,y,date,screen_top,screen_bottom", *rows])
    upper, lower = own_outputs(folder).loc[11, ["well", "well.1"]]
    for keys in ('kind = "head"', 'kind = "output"'):
        problem, simulator = read(table=table, keys=keys, kind=kind)
        assert problem.units.time == "d" and "meet no active cell" in simulator.notes[-1]
        np.testing.assert_allclose(run(simulator)[[0, 2]], [upper, lower], rtol=1e-9)
    doubled = {"k": K * [[[2]], [[1]]], "k33": np.full(SHAPE, [[[1.0]], [[0.5]]])}
    build(folder / ".doubled", is_listed=kind == "listed", is_even=kind == "even", **doubled)
    upper, lower = own_outputs(folder / ".doubled").loc[11, ["well", "well.1"]]
    both = np.average([upper, lower], weights=[4 * K[0, 1, 3] * 2, 15 * K[1, 1, 3]])
    _, simulator = read('scales = "npf.k", layers = 1', table=table, kind=kind)
    assert run(simulator, np.log(2))[1] == pytest.approx(both, rel=1e-9)


def test_a_head_is_linear_through_a_step_and_a_flow_holds(read, models):
    own = own_outputs(models["uneven"][0])
    problem, simulator = read(table="name,time\nUPPER,13.5\ngauge,13.5\nupper,0.5\n")
    expected = [0.75 * own.upper[11] + 0.25 * own.upper[21], own.gauge[21], own.upper[1]]
    np.testing.assert_allclose(run(simulator), expected, rtol=1e-9)
    assert problem.observations.groups.tolist() == ["head", "ext-outflow", "head"]


def test_a_turned_grid_turns_the_prior_once(read, models):
    problem, simulator = read('scales = "npf.k", varies = "cell", lengths = [50, 10], angle = 40', kind="even")
    again = completed(problem, dk.Modflow6(models["even"][0]))
    assert again.unknowns[0].prior.angle == 10 and again.unknowns[0].centres is None and not again.has_field
    assert repr([*dk.Modflow6(models["even"][0]).bound(again).identity()]) == repr([*simulator.identity()])


def test_zones_of_a_map_are_found_at_the_cells_centres(read, models, tmp_path):
    (tmp_path / "zones.asc").write_text("ncols 2\nnrows 1\nxllcorner 830\nyllcorner 450\ncellsize 200\n1 2\n")
    problem, _ = read('scales = "npf.k", varies = "zone", zones = "zones.asc"')
    np.testing.assert_array_equal(problem.unknowns[0].zones, models["uneven"][1].xcellcenters[::-1] > 1030)


@pytest.mark.parametrize(("keys", "shared"), [("", 1), (", mean_std = 0", 0), (", mean_std = 0.3", 0.3)])
def test_periods_share_a_part_unless_that_is_given(read, keys, shared):
    problem, _ = read(f'scales = "rch.recharge", varies = "period"{keys}')
    covariance = np.cov(joint_prior(problem, None).sample(4000, 0), rowvar=False)
    np.testing.assert_allclose(covariance, shared**2 + np.eye(4), atol=0.15)


def test_kept_runs_depend_on_what_is_unknown_and_not_on_its_prior(read):
    texts = ['scales = "npf.k"', 'scales = "npf.k", mean_std = 2', 'scales = "npf.k", layers = 1', 'scales = "sto.ss"']
    first, *others = (repr([*read(text)[1].identity()]) for text in texts)
    assert [other == first for other in others] == [True, False, False]


@pytest.mark.parametrize(
    ("unknown", "options", "words"),
    [
        ('scales = "npf.kh"', {}, r"no npf\.kh\. Did you mean `npf\.k`"),
        ('scales = "riv.cond"', {}, "the model has no riv.cond"),
        ('scales = "npf.k22"', {}, "does not give npf.k22"),
        ('scales = "ghb.bhead"', {}, "a height cannot be scaled"),
        ('shifts = "npf.k"', {}, "could make k negative"),
        ('scales = "npf.k", varies = "period"', {}, "the same in all periods"),
        ('scales = "npf.k", layers = [3]', {}, "there is no layer 3"),
        ('scales = "wel.q", layers = [1]', {}, "no wel.q for it to change"),
        ('scales = "npf.k"', {"table": "name,time\ngage,1\n"}, "no observation 'gage'. Did you mean `gauge`"),
        ('scales = "npf.k"', {"table": "name,time,layer\nupper,1,2\n"}, "no OBS line in that layer"),
        ('scales = "npf.k"', {"table": "name,date\nupper,2019-05-01\n"}, "the model runs from 0 to 31 days"),
        ('scales = "npf.k"', {"table": "x,y,time\n5,5,1\n", "keys": ""}, "lies outside the model"),
        ('scales = "npf.k"', {"top": "grid = { nx = 4, ny = 3, cell = 10 }"}, r"Remove \[grid\]"),
        ('scales = "sto.ss"', {"top": "prior = { mean = 0, variance = 1, lengths = 9 }"}, "needs equal ones"),
    ],
)
def test_what_cannot_be_meant_is_named(read, unknown, options, words):
    with pytest.raises(dk.InputError, match=words):
        read(unknown, **options)


def test_specific_yield_and_ss_times_the_thickness_stay_below_a_half(read):
    problem, _ = read(
        'scales = "sto.sy", varies = "cell", lengths = 50',
        'scales = "sto.sy", layers = [1]',
        'scales = "sto.ss", varies = "layer"',
        'scales = "npf.k"',
    )
    layout = Layout.of(problem.active, problem.unknowns, has_field=False)
    factors = layout.unpack_array(np.exp(layout.applied(np.full((1, layout.size), 30, np.float32))))
    yields = SY * factors["u0"][0, :, ::-1]
    yields[0] *= factors["u1"]
    storativities = GIVEN["ss"] * np.array([20, 30]) * factors["u2"]
    for values in (yields, storativities):
        assert np.all((values > 0.499) & (values < 0.5))
    assert factors["u3"] == pytest.approx(np.exp(30), rel=1e-5)
