"""Models as modellers write them. Each is held against mf6 itself, run on the same files."""

import shutil
import subprocess
import tempfile
from contextlib import chdir
from pathlib import Path

import flopy
import numpy as np
import pytest

import drkrnet_tf as dk
from drkrnet_tf.simulators.processes import RunFailed
from drkrnet_tf.simulators.runner import running
from drkrnet_tf.simulators.store import RunStore

pytestmark = pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 (mf6) is not on PATH")


def blocks(**bodies):
    """Semicolons part the lines, and period_2 is PERIOD 2."""
    titles = {name: name.replace("_", " ") for name in bodies}
    text = "".join(f"BEGIN {titles[name]};{body};END {titles[name]};" for name, body in bodies.items())
    return text.replace(";", "\n")


def simulation(options="", models="GWF6 a.nam a", exchanges="", solved="a"):
    solution = f"IMS6 a.ims {solved}"
    return blocks(options=options, timing="TDIS6 a.tdis", models=models, exchanges=exchanges, solutiongroup_1=solution)


def names(more="", options="", packages="DIS6 a.dis;IC6 a.ic;NPF6 a.npf;CHD6 a.chd;WEL6 a.wel;OC6 a.oc"):
    return blocks(options=options, packages=f"{packages};{more}")


def npf(k="K;CONSTANT 4", options="", cell_type=0):
    return blocks(options=options, griddata=f"ICELLTYPE;CONSTANT {cell_type};{k}")


def dis(options="", more=""):
    arrays = f"DELR;CONSTANT 10;DELC;CONSTANT 10;TOP;CONSTANT 30;BOTM LAYERED;CONSTANT 12;CONSTANT -20;{more}"
    return blocks(options=options, dimensions="NLAY 2;NROW 2;NCOL 3", griddata=arrays)


def tdis(*periods, options=""):
    return blocks(options=options, dimensions=f"NPER {len(periods)}", perioddata=";".join(periods))


def wells(**periods):
    return blocks(dimensions="MAXBOUND 1", **{name: f"2 1 3 {rate}" for name, rate in periods.items()})


def storage(**periods):
    return {
        "a.nam": names("STO6 a.sto"),
        "a.sto": blocks(griddata="ICONVERT;CONSTANT 0;SS;CONSTANT 0.05;SY;CONSTANT 0.1", **periods),
    }


def binary(values, kind="<f8"):
    header = np.array([1, 1], "<i4").tobytes() + np.ones(2).tobytes() + b"ARRAY".rjust(16)
    return header + np.array([len(values), 1, 1], "<i4").tobytes() + np.array(values, kind).tobytes()


MODEL = {
    "mfsim.nam": simulation(),
    "a.tdis": tdis("1 1 1"),
    "a.ims": blocks(
        nonlinear="OUTER_DVCLOSE 1e-9;OUTER_MAXIMUM 200", linear="INNER_DVCLOSE 1e-10;LINEAR_ACCELERATION bicgstab"
    ),
    "a.nam": names(),
    "a.dis": dis(),
    "a.ic": blocks(griddata="STRT;CONSTANT 16"),
    "a.npf": npf(),
    "a.chd": blocks(dimensions="MAXBOUND 1", period_1="2 2 1 16"),
    "a.wel": wells(period_1=-90),
    "a.oc": blocks(options="HEAD FILEOUT a.hds", period_1="SAVE HEAD ALL"),
}
ADAPTIVE = storage() | {
    "a.tdis": tdis("8 1 1", options="ATS6 FILEIN a.ats"),
    "a.ats": blocks(dimensions="MAXATS 1", perioddata="1 2 2 2 1 2"),
}
TWO_STEADY = {"a.tdis": tdis("0.7 1 1", "0.1 1 1", "5 1 1"), "a.wel": wells(period_1=0, period_2=-90, period_3=-30)}
NEWTON = {"a.nam": names(options="NEWTON"), "a.npf": npf(cell_type=1), "a.wel": wells(period_1=-700)}
OBSERVED = {"a.nam": names("OBS6 a.obs"), "a.obs": "BEGIN CONTINUOUS FILEOUT a.csv\nh HEAD 1 1 3\nEND CONTINUOUS\n"}
PROBLEM = '[grid]\nnx = 3\nny = 2\ncell = 10.0\n[observations]\nfile = "readings.csv"\n'


class Site:
    """Two layers of 2 by 3 cells. The field is the upper one, and readings lie at the well, in row 1 and column 3."""

    def __init__(self, root, files):
        self.root = root
        self.folder = root / "model"
        for name, content in (MODEL | files).items():
            path = self.folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content if isinstance(content, bytes) else content.replace("ROOT", str(root)).encode())

    def bound(self, columns="layer", rows=("1", "2"), settings="", **options):
        lines = [f"x,y,{columns}", *(f"25,15,{row}" for row in rows)]
        (self.root / "readings.csv").write_text("\n".join(lines) + "\n")
        (self.root / "problem.toml").write_text(PROBLEM + settings)
        problem = dk.read_problem(self.root / "problem.toml", need_values=False)
        return dk.Modflow6(self.folder, layer=1, **options).bound(problem)

    def predict(self, *args, k=4.0, **options):
        simulator = self.bound(*args, **options)
        with chdir(tempfile.mkdtemp(dir=self.root)):
            return simulator.outputs({"lnk": np.full((2, 3), np.log(k))})

    def heads(self):
        """As (steps, layers), from mf6 in the user's folder."""
        subprocess.run(["mf6"], cwd=self.folder, check=True, capture_output=True)
        with flopy.utils.HeadFile(self.folder / "a.hds") as file:
            return file.get_alldata()[:, :, 0, 2]


@pytest.fixture
def site(tmp_path):
    return lambda files: Site(Path(tempfile.mkdtemp(dir=tmp_path)), files)


LOWER = "K LAYERED;CONSTANT 4;"
SPELLINGS = {
    "repeat counts": {"a.npf": npf("K;INTERNAL;7*4.0 2*1, 9*7 and a remark")},
    "exponents": {"a.npf": npf(LOWER + "INTERNAL FACTOR 1d-1 IPRN 3;1D1,2.+1\t300-1;.4q2 +50 60./")},
    "remarks on rows": {"a.npf": npf(LOWER + "INTERNAL;1 2 3 9 row one;4,;5 6 ! row two")},
    "remark on a name": {"a.npf": npf("K is not layered;INTERNAL;6*4 1 2 3 4 5 6")},
    "factor of zero": {"a.npf": npf(LOWER + "INTERNAL FACTOR 0;1 2 3;4 5 6")},
    "factor last": {"a.npf": npf(LOWER + "INTERNAL IPRN 1 factor 3 FACTOR 2;1 2 3;4 5 6")},
    "factor in a comment": {"a.npf": npf(LOWER + "INTERNAL # FACTOR 2;1 2 3;4 5 6")},
    "binary first": {"a.npf": npf(LOWER + "OPEN/CLOSE k (BINARY) IPRN 1 FACTOR 2"), "k": binary([1, 2, 3, 4, 5, 6])},
    "remarks on the top": {"a.dis": dis().replace("CONSTANT 30", "INTERNAL\n30 31 32 north\n33 34 35 south")},
    "given twice": {"a.npf": npf("K;CONSTANT 4;k;constant 1")},
    "quoted file": {"a.npf": npf(LOWER + "open/close 'my k.txt' factor 2"), "my k.txt": "1 2 3\r\n3*5\r\n"},
    "binary": {"a.npf": npf(LOWER + "OPEN/CLOSE k.bin FACTOR 2 (BINARY)"), "k.bin": binary([1, 2, 3, 4, 5, 6])},
    "binary integers": {
        "a.dis": dis(more="IDOMAIN;OPEN/CLOSE i.bin (BINARY)"),
        "i.bin": binary([0] + [1] * 11, "<i4"),
    },
    "nan where inactive": {
        "a.dis": dis(more="IDOMAIN;INTERNAL;0 11*1"),
        "a.npf": npf("K;INTERNAL;nan 5*4 6*2"),
    },
    "cp1252": {"a.npf": ("# at 10 °C …\n" + npf()).encode("cp1252")},
    "utf-8": {"a.npf": "// Ålesund\n" + npf("! Åsen og Ål;K;CONSTANT 4", options="# Å x")},
    "options in a file": {"a.npf": npf("K;CONSTANT 4;K33;CONSTANT 0.1", "OPEN/CLOSE o.txt"), "o.txt": "K33OVERK\n"},
    "packages in a file": {
        "a.nam": blocks(packages="OPEN/CLOSE list.txt"),
        "list.txt": "DIS6 a.dis\nIC6 a.ic\nNPF6 a.npf\nCHD6 a.chd\nWEL6 a.wel\nOC6 a.oc\n",
    },
    "subfolder": {
        "mfsim.nam": simulation(models='GWF6 "flow model/a.nam" a'),
        "flow model/a.nam": names().replace("a.npf", "'./flow model/b.npf'"),
        "flow model/b.npf": npf(LOWER + "CONSTANT 2"),
    },
    "outside the folder": {
        "a.nam": names().replace("a.npf", "ROOT/b.npf").replace("a.wel", "../b.wel"),
        "../b.npf": npf(LOWER + "OPEN/CLOSE .hidden/k.txt"),
        "../b.wel": wells(period_1=-50),
        ".hidden/k.txt": "1 2 3\n4 5 6\n",
    },
    "wells as a grid": {
        "a.wel": blocks(options="READARRAYGRID", dimensions="MAXBOUND 1", period_1="Q;INTERNAL;8*3e30 -90 3*3e30")
    },
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_what_mf6_reads_is_read_alike(site, name):
    own = site(SPELLINGS[name])
    np.testing.assert_allclose(own.predict(), own.heads()[0], atol=1e-7)


def test_paths_of_a_model_from_windows_are_followed(site):
    own = site({"a.nam": names().replace("a.wel", r"flow\b.wel"), "flow/b.wel": wells(period_1=-50)})
    np.testing.assert_allclose(own.predict(), site({"a.wel": wells(period_1=-50)}).heads()[0], atol=1e-7)


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"a.npf": npf("K;INTERNAL;11*4")}, r"a\.npf, line 8: this array ends after 11 values, where 12"),
        ({"a.npf": npf("K;INTERNAL;6*4,,6*4")}, "line 9: a value is left out"),
        ({"a.npf": npf("K;INTERNAL;6*4 4.O 5*4")}, "line 9: '4.O' is not a number"),
        ({"a.npf": npf("K;OPEN/CLOSE k.txt")}, "line 8: there is no file 'k.txt'"),
        ({"a.npf": npf("K;OPEN/CLOSE k (BINARY)"), "k": binary([4] * 6)}, "does not hold 12 values"),
        ({"a.npf": npf("K NETCDF")}, "comes from NetCDF"),
        ({"a.npf": npf("")}, "K is not in its GRIDDATA"),
        ({"a.nam": names().replace("DIS6", "DIS2D6")}, "no DIS, DISV or DISU package"),
    ],
)
def test_what_cannot_be_read_is_named(site, files, words):
    with pytest.raises(dk.InputError, match=words):
        site(files).bound()


def test_a_damaged_file_is_read_or_refused_but_crashes_nothing(site):
    rng = np.random.default_rng(0)
    files = MODEL | storage(period_1="TRANSIENT") | {"a.npf": npf(LOWER + "INTERNAL FACTOR 2;1 2 3;3*5")}
    refused = 0
    for _ in range(150):
        name = rng.choice(["mfsim.nam", "a.nam", "a.tdis", "a.dis", "a.npf", "a.sto"])
        words = files[name].replace("\n", " \n ").split(" ")
        words[rng.integers(len(words))] = rng.choice(["", "0", "-1", "nan", "x", "'", "''", "\n", "END", "OPEN/CLOSE"])
        try:
            site(files | {name: " ".join(words)}).bound("layer,time", ["1,1"])
        except dk.InputError:
            refused += 1
    assert 30 < refused < 150


LENIENT = {"mfsim.nam": simulation("continue")}


def hasty(inner):
    """One outer iteration can never be seen to converge, though with enough inner ones it solves a confined model."""
    return {"a.ims": blocks(nonlinear="OUTER_DVCLOSE 1e-9;OUTER_MAXIMUM 1", linear=f"INNER_MAXIMUM {inner}")}


@pytest.mark.parametrize("listing", ["", "LIST ../a.out"])
def test_under_continue_a_step_that_does_not_converge_must_close_its_budget(site, listing):
    steps = LENIENT | {"a.tdis": tdis("1 2 1"), "a.nam": names(options=listing)}
    readings = "layer,time", ["1,1", "2,1"]
    assert np.isfinite(site(steps | hasty(1)).heads()).all()
    with pytest.raises(RunFailed, match=r"Time step 1 of stress period 1 did not converge, and its budget is off by"):
        site(steps | hasty(1)).predict(*readings)
    np.testing.assert_allclose(site(steps | hasty(50)).predict(*readings), site({}).heads()[0], atol=1e-3)


def test_imperfect_runs_are_counted_and_are_kept_apart_from_strict_ones(site):
    own = site(hasty(50))
    own.bound()
    problem = dk.read_problem(own.root / "problem.toml", need_values=False)

    def tally(options):
        (own.folder / "mfsim.nam").write_text(simulation(options))
        runs = dk.Runs(folder=own.root / "runs", workers=1)
        with running(problem, dk.Modflow6(own.folder, layer=1), runs, False) as runner:
            runner.run(np.ones((1, 2, 3)), may_fail=True)
        return [runner.tally[name] for name in ("failed", "imperfect", "reused")]

    found = [tally(options) for options in ("", ";CONTINUE", ";CONTINUE", "")]
    assert found == [[1, 0, 0], [0, 1, 0], [0, 1, 1], [1, 0, 0]]


def test_adaptive_steps_are_read_at_the_readings_times(site):
    own = site(ADAPTIVE)
    found = own.predict("layer,kind,time", ["2,drawdown,2", "2,drawdown,5", "2,drawdown,8"])
    falls = 16 - own.heads()[:, 1]
    np.testing.assert_allclose(found, [falls[0], falls[1:3].mean(), falls[3]], atol=1e-7)


def test_a_single_transient_step_is_read_at_its_time_or_else_at_its_end_with_a_note(site):
    own = site(storage())
    readings = "layer,kind,time", ["2,drawdown,0.25", "2,drawdown,"]
    np.testing.assert_allclose(own.predict(*readings), (16 - own.heads()[0, 1]) * np.array([0.25, 1]), atol=1e-7)
    assert "1 reading(s) have no time" in own.bound(*readings).notes[0]


def test_heads_hold_through_a_steady_period_up_to_its_very_end(site):
    own = site(TWO_STEADY)
    found = own.predict("layer,time", ["2,0", "2,0.7", "2,0.71", "2,0.8", "2,0.81"])  # 0.7 + 0.1 < 0.8, as floats
    np.testing.assert_allclose(found, own.heads()[[0, 0, 1, 1, 2], 1], atol=1e-7)


def test_each_period_is_steady_or_transient_as_the_storage_package_last_said(site):
    own = site(TWO_STEADY | storage(period_2="STEADY-STATE") | {"a.wel": wells(period_1=-90, period_3=-30)})
    heads = own.heads()[:, 1]
    found = own.predict("layer,time", ["2,0.35", "2,0.75", "2,1"])
    np.testing.assert_allclose(found, [(16 + heads[0]) / 2, heads[1], heads[2]], atol=1e-7)


def test_under_newton_a_convertible_cell_is_dry_below_its_bottom(site):
    own = site(NEWTON)
    heads = own.heads()[0]
    assert -20 < heads[0] < 12
    with pytest.raises(RunFailed, match=r"cell\(s\) fell dry"):
        own.predict(rows=["2"])
    with pytest.raises(RunFailed, match="reading 'obs1' fell dry"):
        own.predict(allow_dry=True)
    np.testing.assert_allclose(own.predict(rows=["2"], allow_dry=True), heads[1], atol=1e-6)


@pytest.mark.parametrize("confined", [npf(), npf(options="THICKSTRT", cell_type=-1)])
def test_a_confined_cell_is_never_dry(site, confined):
    own = site(NEWTON | {"a.npf": confined, "a.wel": wells(period_1=-1500)})
    assert own.heads()[0, 0] < 12
    np.testing.assert_allclose(own.predict(), own.heads()[0], atol=1e-6)


def test_a_model_that_shares_files_with_the_chosen_one_keeps_its_k(site):
    other = "DIS6 b.dis;IC6 a.ic;NPF6 a.npf;CHD6 b.chd;OC6 b.oc"
    files = {
        "mfsim.nam": simulation("", "GWF6 a.nam a;GWF6 b.nam b", "GWF6-GWF6 ab.exg a b", "a b"),
        "ab.exg": blocks(dimensions="NEXG 1", exchangedata="1 1 3 1 1 1 1 5 5 10"),
        "b.nam": names(packages=other),
        "b.dis": dis(),
        "b.oc": blocks(options="HEAD FILEOUT b.hds"),
        "b.chd": blocks(dimensions="MAXBOUND 1", period_1="1 2 3 25"),
    }
    apart = {
        "a.npf": npf("K LAYERED;CONSTANT 40;CONSTANT 4"),
        "b.nam": files["b.nam"].replace("a.npf", "b.npf"),
        "b.npf": npf(),
    }
    np.testing.assert_allclose(site(files).predict(k=40, model="A"), site(files | apart).heads()[0], atol=1e-7)


def test_a_run_writes_nothing_outside_its_folder(site):
    own = site(
        {
            "a.nam": names("OBS6 a.obs", "LIST ROOT/out/a.list").replace("a.dis", "ROOT/out/b.dis"),
            "a.obs": "BEGIN CONTINUOUS FILEOUT ../out/a.csv\nh HEAD 1 1 3\nEND CONTINUOUS\n",
            "a.ims": blocks(options="CSV_OUTER_OUTPUT FILEOUT 'ROOT/out/a b.csv'") + MODEL["a.ims"],
            "../out/b.dis": dis(),
        }
    )
    found = own.predict()
    assert [path.name for path in (own.root / "out").iterdir()] == ["b.dis"]
    np.testing.assert_allclose(found, own.heads()[0], atol=1e-7)
    assert len(list((own.root / "out").iterdir())) == 5


def test_tvk_gets_a_note_where_it_overrides_the_field_and_is_refused_if_it_leaves_nothing(site):
    def varying(**periods):
        return site({"a.npf": npf(options="TVK6 FILEIN a.tvk"), "a.tvk": blocks(**periods)})

    assert not varying(period_1="2 1 1 K 9").bound().notes
    assert (
        "TVK package overrides the conductivity in 2 cell" in varying(period_1="1 1 1 K 9;1 1 2 K33 1").bound().notes[0]
    )
    with pytest.raises(dk.InputError, match="would override the field"):
        varying(period_1=";".join(f"1 {row} {column} k 9" for row in (1, 2) for column in (1, 2, 3))).bound()


def test_a_layer_is_never_silently_another(site):
    with pytest.raises(dk.InputError, match=r"readings\.csv, line 3: the layer 'L2' is not a number"):
        site({}).bound(rows=["1", "L2"])
    with pytest.raises(dk.InputError, match="'obs2' is of ln K in another layer"):
        site({}).bound("layer,kind", ["2,head", "2,lnk"])
    assert "have no layer, and are read in the field's" in site({}).bound("aquifer").notes[0]


@pytest.mark.parametrize(
    ("columns", "settings", "time", "value"),
    [
        ("time (days),head", "", 24, 15),
        ("t_min,head", 'columns = { time = "t_min" }', 1 / 60, 15),
        ("time (days),head", "scale = { time = 24 }", 24, 15),
        ("Time [h],head (ft)", "", 1, 15),
        ("time,head_m", "", 1, 15 / 0.3048),
    ],
)
def test_a_column_in_another_unit_is_converted_to_the_models(site, columns, settings, time, value):
    own = site({"a.tdis": tdis("48 2 1", options="TIME_UNITS hours"), "a.dis": dis("LENGTH_UNITS feet")})
    seen = own.bound(f"layer,{columns}", ["1,1,15"], settings).asked
    assert (seen.detail("time")[0], seen.value[0]) == pytest.approx((time, value))


IN_FEET = {
    "a.tdis": tdis("48 2 1", options="TIME_UNITS hours"),
    "a.dis": dis("LENGTH_UNITS feet"),
    "a.nam": names("OBS6 a.obs"),
    "a.obs": "BEGIN CONTINUOUS FILEOUT a.csv\nh HEAD 1 1 3\nq FLOW-JA-FACE 1 1 3 1 1 2\nEND CONTINUOUS\n",
}
OUTPUTS = 'kind = "output"'


@pytest.mark.parametrize(
    ("columns", "rows", "settings", "values", "sigma"),
    [
        ("layer,head (m),sigma", ["1,3.048,0.3048"], "", [10], [1]),
        ("layer,head,sigma (cm)", ["1,10,30.48"], "", [10], [1]),
        ("layer,head (m),sigma (cm)", ["1,3.048,30.48"], "", [10], [1]),
        ("layer,head (m),sigma (cm)", ["1,3.048,30.48"], "scale = { value = 3.280839895 }", [10], [1]),
        ("name,value (m),sigma (cm)", ["h,3.048,30.48"], OUTPUTS, [10], [1]),
        ("name,value (cfs),sigma", ["q,2,1"], OUTPUTS, [7200], [3600]),
        ("name,value (cubits),sigma", ["h,2,1"], OUTPUTS + "\nscale = { value = 1.5 }", [3], [1]),
        ("name,value,sigma,unit", ["q,48,24,ft3/d", "h,3.048,0.3048,m"], OUTPUTS, [2, 10], [1, 1]),
    ],
)
def test_readings_and_their_errors_are_converted_once(site, columns, rows, settings, values, sigma):
    seen = site(IN_FEET).bound(f"time,{columns}", [f"1,{row}" for row in rows], settings).asked
    np.testing.assert_allclose([seen.value, seen.sigma], [values, sigma])


def test_each_end_of_a_screen_has_its_own_unit(site):
    seen = site(IN_FEET).bound("time,screen_top (ft),screen_bottom (m)", ["1,20,3.048"]).asked
    np.testing.assert_allclose([seen.detail("screen_top"), seen.detail("screen_bottom")], [[20], [10]])


@pytest.mark.parametrize(
    ("columns", "row", "words"),
    [
        ("value (gal/min)", "q,1", "'gal/min' is not a clear unit"),
        ("value (psi)", "h,1", "'psi' is not a clear unit"),
        ("value (m)", "q,1", "'q' is in m, and the model's flow-ja-face is a rate"),
    ],
)
def test_an_output_in_a_unit_that_does_not_fit_it_is_refused(site, columns, row, words):
    with pytest.raises(dk.InputError, match=words):
        site(IN_FEET).bound(f"time,name,{columns}", [f"1,{row}"], OUTPUTS)


def test_places_in_another_unit_need_the_problems_units(site):
    own = site(IN_FEET)
    readings = "layer,time,e (m),n (m)", ["1,1,7.62,4.572"]
    columns = 'columns = { x = "e (m)", y = "n (m)" }\n'
    with pytest.raises(dk.InputError, match='length = "ft"'):
        own.bound(*readings, columns)
    assert own.bound(*readings, columns + '[units]\nlength = "ft"\ntime = "h"').asked.x == pytest.approx([25])


# The folders in which the first release kept the runs of these models, and whether those runs were sure to be right.
KEPT = {
    "plain": ({}, "1", "a08880f841e9cb93", True),
    "windows": ({name: text.replace("\n", "\r\n") for name, text in MODEL.items()}, "1", "d0265fc331689e88", True),
    "no output control": ({"a.nam": names().replace("OC6 a.oc", "")}, "1", "dad0ebbbc4bc3793", True),
    "arrays": (
        {"a.npf": npf(LOWER + "INTERNAL FACTOR 0.3;1 2 3;4 5 6.1;# x;K33;CONSTANT 0.1")},
        "1",
        "0ac2d2ccdca4feac",
        True,
    ),
    "output elsewhere": ({"a.nam": names(options="LIST ../a.list")}, "1", "ea6d395dae3b4103", True),
    "transient": (storage() | {"a.tdis": tdis("8 3 1.5")}, "5", "450153ab49544d01", True),
    "end of a steady period": (TWO_STEADY, "5.8", "9fb2b4b787da0386", True),
    "within a steady period": (TWO_STEADY, "3", "3de4471b428f1edb", False),
    "end of adaptive steps": (ADAPTIVE, "8", "be3b42675c9c5942", True),
    "within adaptive steps": (ADAPTIVE, "3", "b9528434fbaace74", False),
    "confined newton": (NEWTON | {"a.npf": npf()}, "1", "545380fa4cad4da2", True),
    "newton": (NEWTON, "1", "af8f3914508166ff", False),
    "old outputs": (OBSERVED | {"a.csv": "time,H\n1,15\n", "a.hds": "old"}, "1", "b32c0cf9ee9d99b8", True),
    "continue": ({"mfsim.nam": simulation("CONTINUE")}, "1", "287484dc36677c98", False),
}


@pytest.mark.parametrize("name", KEPT)
def test_runs_of_the_first_release_are_used_only_if_they_were_right(site, tmp_path, name):
    files, time, released, right = KEPT[name]
    store = RunStore(tmp_path / "runs", site(files).bound("layer,time", [f"2,{time}"]), timeout=1)
    assert (store.folder.name == released) == right


def test_a_change_to_an_input_outside_the_folder_sets_runs_aside(site):
    own = site({"a.nam": names().replace("a.wel", "ROOT/b.wel"), "../b.wel": wells(period_1=-50)})
    before = list(own.bound().identity())
    (own.root / "b.wel").write_text(wells(period_1=-60))
    assert list(own.bound().identity()) != before
