"""What a reading is in a model, held against the tables that mf6 itself writes."""

import subprocess
import tempfile
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import drkrnet_tf as dk
from drkrnet_tf.inversion.predictors import completed
from drkrnet_tf.simulators import simulator as templates
from drkrnet_tf.simulators.mf6 import files as model_files
from drkrnet_tf.simulators.processes import RunFailed
from tests.simulators.test_modflow_models import (
    OBSERVED,
    Site,
    blocks,
    dis,
    names,
    npf,
    pytestmark,  # noqa: F401
    simulation,
    storage,
    tdis,
    wells,
)

ON_K = 'scales = "npf.k"'


class Study(Site):
    """The site with one unknown, `u`, and by default with the model's own outputs as readings."""

    def problem(self, table="name\nh", unknowns=(ON_K,), keys='kind = "output"'):
        (self.root / "readings.csv").write_text(table + "\n")
        listed = ", ".join(
            f'{{ name = "{name}", std = 1, {text} }}' for name, text in zip("uv", unknowns, strict=False)
        )
        text = f'unknowns = [{listed}]\n[observations]\nfile = "readings.csv"\n{keys}\n'
        (self.root / "problem.toml").write_text(text)
        return dk.read_problem(self.root / "problem.toml", need_values="sigma" in keys)

    def bound(self, *args, result=None, **options):
        simulator = dk.Modflow6(self.folder, "a").for_result(result or {})
        return simulator.bound(completed(self.problem(*args, **options), simulator))

    def predict(self, *args, u=0.0, v=0.0, **options):
        simulator = self.bound(*args, **options)
        with chdir(tempfile.mkdtemp(dir=self.root)):
            return simulator.outputs({"u": np.array(u), "v": np.array(v)})

    def table(self, name="a.csv"):
        subprocess.run(["mf6"], cwd=self.folder, check=True, capture_output=True)
        return pd.read_csv(self.folder / name, index_col="time").rename(columns=str.lower)


@pytest.fixture
def study(tmp_path):
    return lambda files: Study(Path(tempfile.mkdtemp(dir=tmp_path)), OBSERVED | files)


def observing(*lines, file="a.csv"):
    return "\n".join([f"BEGIN CONTINUOUS FILEOUT {file}", *lines, "END CONTINUOUS\n"])


def transient(more=""):
    return storage() | {"a.nam": names(f"STO6 a.sto;OBS6 a.obs;{more}"), "a.tdis": tdis("8 2 1")}


@pytest.mark.parametrize(
    ("kind", "state", "store"),
    [
        ("GWT", "concentration", "MST6 POROSITY;CONSTANT 0.3"),
        (
            "GWE",
            "temperature",
            "EST6 POROSITY;CONSTANT 0.3;HEAT_CAPACITY_SOLID;CONSTANT 800;DENSITY_SOLID;CONSTANT 2600",
        ),
    ],
)
def test_transport_is_transient_though_the_flow_is_steady(study, kind, state, store):
    package, arrays = store.split(" ", 1)
    models = simulation("", f"GWF6 a.nam a;{kind}6 t.nam t", f"GWF6-{kind}6 at.exg a t", "a\nIMS6 t.ims t")
    own = study(
        {
            "mfsim.nam": models,
            "a.tdis": tdis("80 2 1"),
            "at.exg": "",
            "t.ims": blocks(linear="LINEAR_ACCELERATION bicgstab"),
            "t.nam": blocks(packages=f"DIS6 t.dis;IC6 t.ic;{package} t.store;ADV6 t.adv;SSM6 t.ssm;OBS6 t.obs"),
            "t.dis": dis(),
            "t.ic": blocks(griddata="STRT;INTERNAL;8*5 7 3*5"),
            "t.store": blocks(griddata=arrays),
            "t.adv": "",
            "t.ssm": blocks(sources=""),
            "t.obs": observing(f"c {state} 2 1 3", file="t.csv"),
        }
    )
    first, second = own.table("t.csv").c
    assert 7 > first > second + 0.1
    found = own.predict("name,time\nc,0\nc,10\nc,50\nc,80")
    np.testing.assert_allclose(found, [7, 0.75 * 7 + 0.25 * first, 0.75 * first + 0.25 * second, second], rtol=1e-7)


LAKE = blocks(
    options="BOUNDNAMES;OBS6 FILEIN p.obs",
    dimensions="NLAKES 1;NOUTLETS 0;NTABLES 0",
    packagedata="1 33 1 pond",
    connectiondata="1 1 1 2 2 VERTICAL 0.01 0 0 0 0",
)
DEEP_WELL = blocks(
    options="OBS6 FILEIN p.obs",
    dimensions="NMAWWELLS 1",
    packagedata="1 1 -20 19 THIEM 1",
    connectiondata="1 1 2 2 2 12 -20 0 0",
    period_1="1 RATE -30",
)
COMPACTION = blocks(
    options="HEAD_BASED;OBS6 FILEIN p.obs",
    dimensions="NINTERBEDS 0",
    griddata="CG_SKE_CR;CONSTANT 0.05;CG_THETA;CONSTANT 0.3",
)


@pytest.mark.parametrize(
    ("package", "text", "state", "start", "rate"),
    [
        ("LAK6", LAKE, "stage POND", 33, "storage 1"),
        ("LAK6", LAKE, "volume 1", None, "lak pond"),
        ("MAW6", DEEP_WELL, "head 1", 19, "maw 1 1"),
        ("CSUB6", COMPACTION, "compaction-cell 2 1 3", 0, "csub-cell 2 1 3"),
        ("CSUB6", COMPACTION, "estress-cell 2 1 3", None, "coarse-csub 2 1 3"),
    ],
    ids=["stage", "volume", "head", "compaction", "stress"],
)
def test_a_packages_state_is_linear_through_a_step_and_its_rate_holds(study, package, text, state, start, rate):
    files = transient(f"{package} p.txt") | {"p.txt": text, "p.obs": observing(f"s {state}", f"r {rate}", file="p.csv")}
    if package == "CSUB6":
        files["a.sto"] = files["a.sto"].replace("0.05", "0")
    own = study(files)
    table = own.table("p.csv")
    assert (np.ptp(table.to_numpy(), axis=0) > 1e-3).all()
    early = table.s[4] if start is None else (start + table.s[4]) / 2
    found = own.predict("name,time\ns,2\ns,6\nr,2\nr,6")
    np.testing.assert_allclose(found, [early, table.s.mean(), *table.r], rtol=1e-7)


def test_a_boundary_has_no_flow_while_it_is_absent_but_must_be_present_once(study):
    well = blocks(options="OBS6 FILEIN w.obs") + wells(period_1=-90) + blocks(period_2="")
    flows = observing("q wel 2 1 3", "typo wel 2 1 2", file="w.csv")
    own = study({"a.tdis": tdis("1 1 1", "1 1 1"), "a.wel": well, "w.obs": flows})
    assert own.predict("name,time\nq,1\nq,2").tolist() == [-90, 0]
    with pytest.raises(RunFailed, match="'typo' is never present"):
        own.predict("name,time\ntypo,1")


def test_a_drawdown_and_a_first_step_count_from_the_shifted_start(study):
    files = transient() | {"a.obs": observing("h head 2 1 3", "d drawdown 2 1 3")}
    shifted = study(files | {"a.ic": blocks(griddata="STRT;CONSTANT 19")}).table()
    table = "name,kind,x,y,layer,time\nplace,drawdown,25,15,2,8\nd,output,,,,8\nh,output,,,,2"
    found = study(files).predict(table, ['shifts = "ic.strt"'], keys="", u=3)
    np.testing.assert_allclose(found, [shifted.d[8], shifted.d[8], (19 + shifted.h[4]) / 2], rtol=1e-7)


@pytest.mark.parametrize("kind", ["head", "output"])
@pytest.mark.parametrize(
    ("flow", "upper_length"), [(npf(cell_type=1), 2), (npf(cell_type=-1, options="THICKSTRT"), 4), (npf(), 13)]
)
def test_a_screen_counts_only_where_it_is_saturated(study, kind, flow, upper_length):
    heads = blocks(dimensions="MAXBOUND 2", period_1="1 1 1 14;2 1 1 20")
    own = study({"a.npf": flow, "a.chd": heads, "a.obs": observing("w head 1 1 1", "w head 2 1 1")})
    found = own.predict("name,x,y,screen_top,screen_bottom\nw,5,15,25,2", keys=f'kind = "{kind}"')
    assert found == pytest.approx([np.average([14, 20], weights=[upper_length, 10])])


def test_a_name_at_two_places_is_refused(study):
    with pytest.raises(dk.InputError, match=r"a\.obs: 2 observations are called 'h'"):
        study({"a.obs": observing("h head 1 1 1", "h head 2 1 3")}).bound()


@pytest.mark.parametrize(
    ("start", "hours"),
    [
        ("2024-03-01T12:00", 6),
        ("2024-03-01 12:00:00", 6),
        ("'2024-03-01 12:00'", 6),
        ("2024-03-01 3:30 PM", 2.5),
        ("2024-03-01 first day", 18),
        ("2024-03-01 25:00", None),
    ],
)
def test_dates_count_from_the_starts_time_of_day(study, start, hours):
    own = study(transient() | {"a.tdis": tdis("24 2 1", options=f"TIME_UNITS hours;START_DATE_TIME {start}")})
    table = "name,date\nh,2024-03-01 18:00"
    if hours is None:
        with pytest.raises(dk.InputError, match="START_DATE_TIME"):
            own.bound(table)
    else:
        assert own.bound(table).asked.detail("time") == pytest.approx([hours])


def two_wells(first=-90, second=-50, listed="WEL6 a.wel wel;WEL6 b.wel planned"):
    return {
        "a.nam": names(f"OBS6 a.obs;{listed}").replace("WEL6 a.wel\n", "", 1),
        "a.wel": wells(period_1=first),
        "b.wel": wells(period_1=second),
    }


@pytest.mark.parametrize(
    ("listed", "target", "rates", "is_noted"),
    [
        ("WEL6 a.wel wel;WEL6 b.wel planned", "wel", (-180, -50), True),
        ("WEL6 a.wel wel;WEL6 b.wel planned", "wel6", (-180, -100), False),
        ("WEL6 a.wel;WEL6 b.wel", "wel", (-180, -100), False),
        ("WEL6 a.wel old;WEL6 b.wel", "WEL-2", (-90, -100), False),
    ],
)
def test_a_package_is_found_by_its_name_before_its_type(study, listed, target, rates, is_noted):
    own = study(two_wells(listed=listed))
    unknowns = [f'scales = "{target}.q"']
    np.testing.assert_allclose(own.predict(unknowns=unknowns, u=np.log(2)), study(two_wells(*rates)).table().h)
    assert any("write wel6" in note for note in own.bound(unknowns=unknowns).notes) == is_noted


@pytest.mark.parametrize(
    ("option", "segments", "curve"),
    [("", 1, ""), ("", 3, "0.2 0.6 0.7 0.3"), ("SURF_RATE_SPECIFIED", 2, "0.5 0.4 0.9")],
)
def test_a_time_series_of_evapotranspiration_is_scaled_itself_or_by_its_multiplier(study, option, segments, curve):
    def evaporating(multiplier):
        options = f"AUXILIARY mult;AUXMULTNAME mult;TS6 FILEIN e.ts;{option}"
        line = f"1 1 3 17 pet 9 {curve} {multiplier}"
        files = {
            "a.nam": names("OBS6 a.obs;EVT6 a.evt"),
            "a.evt": blocks(options=options, dimensions=f"MAXBOUND 1;NSEG {segments}", period_1=line),
            "e.ts": blocks(attributes="NAME pet;METHOD stepwise", timeseries="0 0.1;9 0.1"),
        }
        return study(files)

    found = evaporating(1).predict(unknowns=['scales = "evt.mult"'], u=np.log(3))
    np.testing.assert_allclose(found, evaporating(3).table().h)
    np.testing.assert_allclose(evaporating(1).predict(unknowns=['scales = "evt.rate"'], u=np.log(3)), found)


def recharge(rate):
    return blocks(options="READASARRAYS", period_1=f"RECHARGE;CONSTANT {rate}")


def test_constant_recharge_lies_in_the_highest_active_cells(study):
    files = {"a.nam": names("OBS6 a.obs;RCH6 a.rch"), "a.dis": dis(more="IDOMAIN;INTERNAL;0 11*1")}
    found = study(files | {"a.rch": recharge(0.1)}).predict(
        unknowns=['scales = "rch.recharge", layers = 1'], u=np.log(2)
    )
    doubled = recharge(0).replace("CONSTANT 0", "INTERNAL\n0.1 5*0.2")
    np.testing.assert_allclose(found, study(files | {"a.rch": doubled}).table().h)


def conductivities(k, k22, k33):
    return {"a.npf": npf(f"K;CONSTANT {k};K22;CONSTANT {k22};K33 LAYERED;CONSTANT {k33[0]};CONSTANT {k33[1]}")}


@pytest.mark.parametrize(
    ("others", "result", "expected"),
    [
        ([], None, (8, 4, (0.2, 0.2))),
        (['scales = "npf.k33"'], None, (8, 4, (0.3, 0.3))),
        (['scales = "npf.k33", layers = 2'], None, (8, 4, (0.2, 0.3))),
        ([], {"model_fingerprint": "of a result from before they followed"}, (8, 2, (0.1, 0.1))),
    ],
)
def test_k22_and_k33_follow_k_where_they_have_no_unknown(study, others, result, expected):
    own = study(conductivities(4, 2, (0.1, 0.1)))
    found = own.predict(unknowns=[ON_K, *others], u=np.log(2), v=np.log(3), result=result)
    np.testing.assert_allclose(found, study(conductivities(*expected)).table().h)


def plans(rate, rain):
    """Each adds a well or recharge to a model that has this `rate` and `rain`."""
    given = {"a.nam": names("OBS6 a.obs;RCH6 a.rch"), "a.wel": wells(period_1=rate), "a.rch": recharge(rain)}
    both = blocks(dimensions="MAXBOUND 2", period_1=f"2 1 3 {rate};2 2 3 -50")
    first = given["a.nam"].replace("WEL6 a.wel", "WEL6 b.wel\nWEL6 a.wel")
    return {
        "none": given,
        "a well in the old package": given | {"a.wel": both},
        "a package in the old well's cell": given | {"a.nam": first, "b.wel": wells(period_1=-50)},
        "a basin": given | {"a.nam": names("OBS6 a.obs;RCH6 a.rch;RCH6 b.rch"), "b.rch": recharge(0.3)},
        "renamed files": given | {"a.nam": given["a.nam"].replace("a.wel", "c.wel"), "c.wel": both},
    }


@pytest.mark.parametrize("plan", plans(0, 0))
def test_what_a_changed_model_adds_is_exact(study, plan):
    unknowns = ['scales = "wel.q"', 'scales = "rch.recharge"']
    result = study(plans(-90, 0.1)["none"]).bound(unknowns=unknowns).record()
    changed = study(plans(-90, 0.1)[plan])
    found = changed.predict(unknowns=unknowns, u=np.log(2), v=np.log(4), result=result)
    np.testing.assert_allclose(found, study(plans(-180, 0.4)[plan]).table().h)
    notes = changed.bound(unknowns=unknowns, result=result).notes
    assert sum("taken as exact" in note for note in notes) == (plan != "none")


def test_old_outputs_are_neither_written_nor_counted_unless_they_are_read(study, tmp_path, monkeypatch):
    files = {
        "a.nam": names("OBS6 a.obs", "LIST log.txt"),
        "a.oc": blocks(options="HEAD FILEOUT 'out/my heads.bin';BUDGET FILEOUT a.cbc", period_1="SAVE HEAD ALL"),
        "a.ic": blocks(griddata="STRT;OPEN/CLOSE start.hds"),
        "start.hds": "12*16\n",
        "out/notes.txt": "mine",
    }
    own = study(files)
    before = {path.relative_to(own.folder) for path in own.folder.rglob("*")}
    own.table()
    for name in ("a.cbc", "a.csv"):
        (own.folder / name).write_bytes(bytes(100_000))
    monkeypatch.setattr(templates, "MAX_BYTES", 50_000)
    own.bound().write_models({tmp_path / "written": {"u": np.array(0.0)}})
    written = {path.relative_to(tmp_path / "written") for path in (tmp_path / "written").rglob("*")}
    assert written == before | {Path("drkrnet_k.txt")}


def test_another_program_or_large_file_has_runs_of_its_own(study, runs, tmp_path, monkeypatch):
    monkeypatch.setattr(model_files, "LARGE_BYTES", 1000)
    own = study({"a.ic": blocks(griddata="STRT;OPEN/CLOSE ../start.txt")})
    problem = replace(own.problem(), unknowns=())
    program = tmp_path / "mf6"

    def stores_after(version, start):
        program.write_text(f'#!/bin/sh\n# version {version}\nexec mf6 "$@"\n')
        program.chmod(0o755)
        (own.root / "start.txt").write_text(f"12*{start}" + " " * 1000 + "\n")
        dk.simulate(problem, np.ones((1, 2, 3)), dk.Modflow6(own.folder, layer=1, executable=str(program)), runs=runs)
        return len(list(runs.folder.glob("*/*.npz")))

    assert [stores_after(*pair) for pair in [(1, 16), (2, 16), (1, 17), (1, 16), (2, 16)]] == [1, 2, 3, 3, 3]
