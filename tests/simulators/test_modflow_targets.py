"""Time series, transport, several models and DISU. Each run is held against mf6 on files that state the same values."""

import tempfile
from contextlib import chdir

import numpy as np
import pytest

import drkrnet_tf as dk
from drkrnet_tf.forward.model import Layout
from drkrnet_tf.inversion.predictors import completed
from drkrnet_tf.simulators.processes import RunFailed
from tests.simulators.test_modflow_models import (
    MODEL,
    NEWTON,
    blocks,
    dis,
    names,
    npf,
    pytestmark,  # noqa: F401
    simulation,
    storage,
    tdis,
)
from tests.simulators.test_modflow_readings import observing, study  # noqa: F401

# ruff: noqa: F811  (`study` is a fixture)

STEPS = np.arange(2, 13, 2)
EVERY_STEP = "name,time\n" + "\n".join(f"h,{time}" for time in STEPS)
BY_PERIOD = np.array([2.0, 0.5, 3.0])


def in_three_periods(packages, files):
    return storage() | {"a.nam": names(f"STO6 a.sto;OBS6 a.obs;{packages}"), "a.tdis": tdis(*["4 2 1"] * 3)} | files


def by_step(package, dimensions, lines):
    """The same model with a period for each step, in which the package has plain numbers."""
    periods = {f"period_{number}": line for number, line in enumerate(lines, 1)}
    sizes = {"dimensions": dimensions} if dimensions else {"options": "READASARRAYS"}
    files = {"a.tdis": tdis(*["2 1 1"] * 6), "a.pkg": blocks(**sizes, **periods)}
    return in_three_periods(f"{package} a.pkg", files)


def test_a_time_series_is_shifted_by_layer_and_scaled_by_period(study):
    """Two cells share a stage that has gaps, beside a plain number. The conductance is in the same file."""
    rows = [f"{time} {17 + time / 4 if time % 4 == 0 else '3e30'} {1 + time}" for time in range(0, 15, 2)]
    table = blocks(attributes="NAMES 1stage c;METHODS linear stepwise;SFACS 1 2", timeseries=";".join(rows[:-1]))
    lines = "1 1 1 1Stage c;2 1 2 1stage 5;2 2 3 18 c"
    files = {"a.ts": table, "a.ghb": blocks(options="TS6 FILEIN a.ts", dimensions="MAXBOUND 3", period_1=lines)}
    own = study(in_three_periods("GHB6 a.ghb", files))
    unknowns = 'shifts = "ghb.bhead", varies = "layer"', 'scales = "ghb.cond", varies = "period"'
    found = own.predict(EVERY_STEP, unknowns, u=[1.0, -2.0], v=np.log(BY_PERIOD))
    steps = zip(17 + (STEPS - 1) / 4, 2 * (STEPS - 1), BY_PERIOD.repeat(2), strict=True)
    plain = [f"1 1 1 {h + 1} {c * f};2 1 2 {h - 2} {5 * f};2 2 3 16 {c * f}" for h, c, f in steps]
    expected = study(by_step("GHB6", "MAXBOUND 3", plain)).table().h
    np.testing.assert_allclose(found, expected, rtol=1e-8)

    own.bound(EVERY_STEP, unknowns).write_models({own.root / "written": {"u": [1, -2], "v": np.log(BY_PERIOD)}})
    own.folder = own.root / "written"
    np.testing.assert_allclose(own.table().h, expected, rtol=1e-8)


def test_a_series_of_arrays_is_scaled_by_cell_and_by_period(study):
    pattern = np.arange(1.0, 7).reshape(2, 3)
    series = blocks(attributes="NAME rain;METHOD linear;SFAC 0.01", time_0="CONSTANT 0", time_12="INTERNAL;1 2 3;4 5 6")
    package = blocks(options="READASARRAYS;TAS6 FILEIN a.tas", period_1="RECHARGE TIMEARRAYSERIES rain")
    own = study(in_three_periods("RCH6 a.rch", {"a.tas": series, "a.rch": package}))
    unknowns = 'scales = "rch.recharge", varies = "cell", lengths = 9', 'scales = "rch.recharge", varies = "period"'
    factors = np.array([[1.0, 2, 0.5], [3, 1, 4]])
    found = own.predict(EVERY_STEP, unknowns, u=np.log(factors[::-1]), v=np.log(BY_PERIOD))
    rates = np.outer(0.01 * (STEPS - 1) / 12 * BY_PERIOD.repeat(2), pattern * factors)
    plain = ["RECHARGE;INTERNAL;{} {} {};{} {} {}".format(*row) for row in rates]
    np.testing.assert_allclose(found, study(by_step("RCH6", None, plain)).table().h, rtol=1e-8)


def test_the_rate_of_a_multi_aquifer_well_follows_its_series_in_every_period(study):
    def pumping(options, **periods):
        package = blocks(
            options=options,
            dimensions="NMAWWELLS 1",
            packagedata="1 0.1 -20 16 THIEM 1",
            connectiondata="1 1 2 1 1 12 -20 0 0",
            **periods,
        )
        series = blocks(attributes="NAME q;METHOD stepwise", timeseries="0 -10;4 -20;8 -40;12 0")
        return study(in_three_periods("MAW6 a.maw", {"a.maw": package, "a.ts": series}))

    own = pumping("TS6 FILEIN a.ts", period_1="1 RATE q")
    found = own.predict(EVERY_STEP, ['scales = "maw.rate", varies = "period"'], u=np.log(BY_PERIOD))
    plain = pumping("", period_1="1 RATE -20", period_2="1 RATE -10", period_3="1 RATE -120")
    np.testing.assert_allclose(found, plain.table().h, rtol=1e-8)


def plumes(porosities=("CONSTANT 0.3", "CONSTANT 0.3"), length=5.0, source=2.0, start=1.0):
    """Two species in one flow. They share all their files, unless their porosities differ."""
    exchanges = "GWF6-GWT6 at.exg a s;GWF6-GWT6 at.exg a t"
    files = {
        "mfsim.nam": simulation("", "GWF6 a.nam a;GWT6 s.nam s;GWT6 t.nam t", exchanges, "a\nIMS6 t.ims s t"),
        "a.tdis": tdis("80 2 1"),
        "at.exg": "",
        "t.ims": MODEL["a.ims"],
        "t.ic": blocks(griddata=f"STRT;CONSTANT {start}"),
        "s.ic": blocks(griddata="STRT;CONSTANT 1"),
        "t.dsp": blocks(griddata=f"ALH;CONSTANT {length};ATH1;CONSTANT {length / 10}"),
        "t.src": blocks(dimensions="MAXBOUND 1", period_1=f"2 2 2 {source}"),
        "t.adv": "",
        "t.ssm": blocks(sources=""),
    }
    for name, porosity in zip("st", porosities, strict=True):
        store = f"{name}.mst" if len(set(porosities)) > 1 else "both.mst"
        shared = "DIS6 a.dis;ADV6 t.adv;DSP6 t.dsp;SSM6 t.ssm;SRC6 t.src"
        files[f"{name}.nam"] = blocks(packages=f"{shared};IC6 {name}.ic;MST6 {store};OBS6 {name}.obs")
        files[store] = blocks(griddata=f"POROSITY;{porosity}")
        files[f"{name}.obs"] = observing(f"{name} concentration 2 1 3", file=f"{name}.csv")
    return files


POROSITIES = np.linspace(0.1, 0.4, 12).reshape(2, 2, 3)
BY_CELL = "INTERNAL;" + " ".join(map(str, POROSITIES.ravel()))


@pytest.mark.parametrize(
    ("unknown", "factor", "changed"),
    [
        ('"mst.porosity", varies = "cell", lengths = 9', POROSITIES[:, ::-1] / 0.3, {"porosities": [BY_CELL] * 2}),
        ('"t.mst.porosity"', 0.5, {"porosities": ["CONSTANT 0.3", "CONSTANT 0.15"]}),
        ('["dsp.alh", "dsp.ath1", "src.smassrate", "t.ic.strt"]', 3.0, {"length": 15.0, "source": 6.0, "start": 3.0}),
    ],
)
def test_values_of_transport_in_all_species_or_in_one(study, unknown, factor, changed):
    found = study(plumes()).predict("name,time\ns,80\nt,80", [f"scales = {unknown}"], u=np.log(factor))
    expected = study(plumes(**changed))
    np.testing.assert_allclose(found, [expected.table(f"{name}.csv")[name][80] for name in "st"], rtol=1e-7)


def test_a_porosity_stays_below_a_half_beside_another_target(study):
    own = study(plumes())
    problem = own.problem("name,time\nt,80", ['scales = ["mst.porosity", "npf.k"]'])
    problem = completed(problem, dk.Modflow6(own.folder))
    layout = Layout.of(problem.active, problem.unknowns, has_field=False)
    assert 0.499 < 0.3 * np.exp(layout.applied(np.full((1, 1), 30, np.float32))[0, 0]) < 0.5


def two_models(k=4.0, k33=2.0):
    """The second is a column of two cells, with a well of its own."""
    cells = dis().replace("NROW 2", "NROW 1").replace("NCOL 3", "NCOL 1")
    return {
        "mfsim.nam": simulation("", "GWF6 a.nam a;GWF6 b.nam b", "", "a b"),
        "a.npf": npf(f"K;CONSTANT {k};K33;CONSTANT {k33}"),
        "b.nam": blocks(packages="DIS6 b.dis;IC6 a.ic;NPF6 a.npf;CHD6 b.chd;WEL6 b.wel;OBS6 b.obs"),
        "b.dis": cells,
        "b.chd": blocks(dimensions="MAXBOUND 1", period_1="2 1 1 16"),
        "b.wel": blocks(dimensions="MAXBOUND 1", period_1="1 1 1 -5"),
        "b.obs": observing("other HEAD 1 1 1", file="b.csv"),
    }


def test_one_unknown_acts_in_two_flow_models_and_k33_follows_in_both(study):
    own = study(two_models())
    scaled = study(two_models(8, 4))
    expected = [scaled.table().h.item(), scaled.table("b.csv").other.item()]
    both = 'scales = ["a.npf.k", "b.npf.k"]'
    np.testing.assert_allclose(own.predict("name\nh\nother", [both], u=np.log(2)), expected, rtol=1e-8)
    expected[0] = own.table().h.item()
    np.testing.assert_allclose(own.predict("name\nh\nother", ['scales = "b.npf.k"'], u=np.log(2)), expected, rtol=1e-8)
    with pytest.raises(dk.InputError, match=r"b\.npf\.k lies in no one cell of the flow model"):
        own.bound(unknowns=[f'{both}, varies = "cell", lengths = 9'])


def test_under_continue_the_budget_of_transport_must_close_too(study):
    def with_solver(share):
        """It takes one iteration, and only this share of the step that it finds."""
        files = plumes()
        files["mfsim.nam"] = files["mfsim.nam"].replace("END options", "CONTINUE\nEND options")
        outer = f"OUTER_DVCLOSE 1e-9;OUTER_MAXIMUM 1;UNDER_RELAXATION simple;UNDER_RELAXATION_GAMMA {share}"
        return study(files | {"t.ims": blocks(nonlinear=outer, linear="LINEAR_ACCELERATION bicgstab")})

    found = with_solver(1).predict("name,time\nt,80")
    np.testing.assert_allclose(found, study(plumes()).table("t.csv").t[80], rtol=1e-3)
    with pytest.raises(RunFailed, match="its budget is off by"):
        with_solver(0.5).predict("name,time\nt,80")


def refined(k="CONSTANT 4", vertices=True):
    """DISU: nodes 1 and 2 lie side by side on node 3, which is twice as wide. Node 4 lies beside that."""
    places = "1 0 0;2 10 0;3 20 0;4 40 0;5 0 10;6 10 10;7 20 10;8 40 10"
    outlines = "1 5 5 4 5 6 2 1;2 15 5 4 6 7 3 2;3 10 5 4 5 7 3 1;4 30 5 4 7 8 4 3"
    links = "IAC;INTERNAL;3 3 4 2;JA;INTERNAL;1 2 3 2 1 3 3 1 2 4 4 3;IHC;INTERNAL;0 1 0 0 1 0 0 0 0 1 0 1"
    sizes = "CL12;INTERNAL;0 5 9 0 5 9 0 16 16 10 0 10;HWVA;INTERNAL;0 10 100 0 10 100 0 100 100 10 0 10"
    cells = blocks(
        dimensions=f"NODES 4;NJA 12;{'NVERT 8' * vertices}",
        griddata="TOP;INTERNAL;30 30 12 12;BOT;INTERNAL;12 12 -20 -20;AREA;INTERNAL;100 100 200 200",
        connectiondata=f"{links};{sizes}",
        **({"vertices": places, "cell2d": outlines} if vertices else {}),
    )
    return {
        "a.nam": names("OBS6 a.obs").replace("DIS6", "DISU6"),
        "a.dis": cells,
        "a.npf": npf(f"K;{k}"),
        "a.chd": blocks(dimensions="MAXBOUND 1", period_1="4 16"),
        "a.wel": blocks(dimensions="MAXBOUND 1", period_1="1 -30"),
        "a.obs": observing(*(f"n{node} HEAD {node}" for node in range(1, 5))),
    }


def test_unstructured_cells_lie_in_layers_that_have_their_own_outlines(study):
    own = study(refined())
    table = "name,x,y,layer,kind\na,5,5,1,head\nb,15,5,1,head\nc,5,5,2,head\nd,30,5,,head\nn2,,,,output"
    bound = own.bound(table, ['scales = "npf.k", varies = "cell", lengths = 9'], keys="")
    assert bound.masks["u"].tolist() == [[True, True, False, False], [False, False, True, True]]
    sample = np.log([[2, 0.5, 1, 1], [1, 1, 3, 0.25]])
    with chdir(tempfile.mkdtemp(dir=own.root)):
        found = bound.outputs({"u": sample})
    expected = study(refined("INTERNAL;8 2 12 1")).table().to_numpy()[0]
    np.testing.assert_allclose(found, expected[[0, 1, 2, 3, 1]], rtol=1e-8)
    np.testing.assert_allclose(np.exp(bound.lnk({"u": sample[None]})[0][bound.masks["u"]]), [8, 2, 12, 1], rtol=1e-6)
    with pytest.raises(dk.InputError, match="no VERTICES and CELL2D"):
        study(refined(vertices=False)).bound()


def test_a_well_that_is_read_as_dry_may_fall_dry(study):
    """It then reads its cell's bottom, where a measured level would fail the run."""
    own = study(NEWTON)
    table = "x,y,layer,screen_bottom,value\n25,15,1,13,dry"
    assert own.predict(table, keys='kind = "head"\nsigma = 0.1') == [12]
    with pytest.raises(RunFailed, match="fell dry"):
        own.predict(table.replace("dry", "13"), keys='kind = "head"\nsigma = 0.1')
