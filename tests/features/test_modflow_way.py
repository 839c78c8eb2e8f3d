"""The commands of docs/modflow.md, run once. What they write is held against mf6 itself and the example's truth."""

import json
import re
import shlex
import shutil
import subprocess
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import drkrnet_tf as dk
from drkrnet_tf.cli.main import main

pytestmark = [
    pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 (mf6) is not on PATH"),
    pytest.mark.xdist_group("valley"),
]
MANUAL = (Path(__file__).parents[2] / "docs/modflow.md").read_text(encoding="utf-8")
BRIEFLY = {"invert": ["--runs", "200", "--samples", "200", "--workers", "1"], "predict": ["--workers", "1"]}


def command(*words):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("manual")):
        for _, *words in map(shlex.split, re.search(r"```sh\n(.*?)```", MANUAL, re.DOTALL)[1].splitlines()):
            command(*words, *BRIEFLY.get(words[0], []))
        return Path("valley").resolve()


@pytest.fixture(autouse=True)
def in_valley(made, monkeypatch):
    monkeypatch.chdir(made)


def outputs_of(folder, table):
    """From mf6 itself, in the order of one of the example's tables."""
    subprocess.run(["mf6"], cwd=folder, check=True, capture_output=True)
    own = pd.concat([pd.read_csv(Path(folder, name), index_col="time") for name in ("heads.csv", "river.csv")], axis=1)
    rows = pd.read_csv(table)
    days = (pd.to_datetime(rows.date) - pd.Timestamp("2023-12-31")).dt.days
    return np.array([own.loc[day, name.upper()] for name, day in zip(rows.name, days, strict=True)])


def test_the_manuals_files_exist_and_the_forecasts_near_the_truth(made):
    assert all((made.parent / path).exists() for path in re.findall(r"`(valley/[^`]+)`", MANUAL))
    found = pd.read_csv("result/forecasts.csv")
    truth = pd.read_csv("true_forecasts.csv")
    wetland = found.name == "wetland"
    assert found.date.tolist() == truth.date.tolist()
    assert all(f">{date}<" in Path("result/report.html").read_text(encoding="utf-8") for date in truth.date)
    assert (found.q50 - truth.value)[wetland].abs().mean() < 0.5 * (found.prior_q50 - truth.value)[wetland].abs().mean()
    assert (found.share_recharge[~wetland] > 0.5).all()  # next year's, which no reading can tell
    Path("two.toml").write_text(re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1])
    assert [unknown.name for unknown in dk.read_problem("two.toml").unknowns] == ["k", "recharge"]


def test_a_written_realisation_gives_its_samples_readings_and_forecasts(tmp_path):
    folder = shutil.copytree("calibrated/realisation_0003", tmp_path / "third")
    np.testing.assert_allclose(outputs_of(folder, "readings.csv"), np.load("result/predicted.npy")[2], rtol=1e-6)
    np.testing.assert_allclose(outputs_of(folder, "forecasts.csv"), np.load("result/forecast_samples.npy")[2], 1e-6)
    written = np.loadtxt("calibrated/mean/drkrnet_k.txt").reshape(2, 14, 20)
    np.testing.assert_allclose(np.log(written[:, ::-1]), np.load("result/mean.npy"), atol=1e-5)
    assert (folder / "valley.hds").exists()


def test_the_changed_model_is_run_with_each_sample(tmp_path):
    problem = dk.read_problem("problem.toml")
    notes = dk.write_models(problem, "result", dk.Modflow6("changed"), tmp_path, realisations=2)
    assert "differ from those that were calibrated" in notes[-1]
    changed = np.load("new-well/forecast_samples.npy")
    np.testing.assert_allclose(changed[1], outputs_of(tmp_path / "realisation_0002", "forecasts.csv"), rtol=1e-6)
    table = pd.read_csv("new-well/forecasts.csv")
    np.testing.assert_allclose(table.change_q50, np.median(changed - np.load("result/forecast_samples.npy"), 0))
    assert (table.change_q95[table.name == "wetland"] < 0).all()


def test_a_planned_basin_is_exact_in_predictions_and_in_written_models(tmp_path):
    planned = shutil.copytree("model", tmp_path / "planned")
    basin = "BEGIN DIMENSIONS\nMAXBOUND 1\nEND DIMENSIONS\nBEGIN PERIOD 6\n1 5 12 0.05\nEND PERIOD\n"
    (planned / "basin.rch").write_text(basin)
    listed = (planned / "valley.nam").read_text().replace("END packages", "RCH6 basin.rch\nEND packages")
    (planned / "valley.nam").write_text(listed)
    problem = dk.read_problem("problem.toml")
    dk.write_models(problem, "result", dk.Modflow6(planned), tmp_path / "out", realisations=1)
    assert "1 5 12 5.000000000e-02" in (tmp_path / "out/realisation_0001/basin.rch").read_text()
    runs = dk.Runs(budget=40, folder=tmp_path / "runs", workers=1)
    found = dk.predict(problem, "result", simulator=dk.Modflow6(planned), runs=runs)
    assert any("exact in basin.rch" in note for note in found.notes)
    written = outputs_of(tmp_path / "out/realisation_0001", "forecasts.csv")
    np.testing.assert_allclose(found.samples[0], written, rtol=1e-6)


def test_a_longer_models_new_period_is_drawn_from_the_prior(tmp_path):
    longer = shutil.copytree("model", tmp_path / "longer")
    tdis = (longer / "valley.tdis").read_text().replace("NPER 9", "NPER 10")
    (longer / "valley.tdis").write_text(tdis.replace("END perioddata", "90 1 1\nEND perioddata"))
    problem = dk.read_problem("problem.toml")
    notes = dk.write_models(problem, "result", dk.Modflow6(longer), tmp_path / "out", realisations=100)
    last = [float(path.read_text().split()[-3]) for path in tmp_path.glob("out/real*/valley.rch")]
    assert np.std(np.log(last)) == pytest.approx(0.2, rel=0.25) and "1 period(s) that are new" in notes[1]


def test_the_samples_that_were_run_are_labelled_and_a_result_opens_whole(tmp_path):
    run = json.loads(Path("result/summary.json").read_text())["settings"]["samples_run"]
    samples = pd.read_csv("result/samples.csv")
    assert samples.source.tolist() == ["simulator"] * run + ["emulator"] * (200 - run)
    assert samples.chi_square[:run].median() < 2 and pd.read_csv("result/misfit.csv").misfit_head[0] > 5
    with xr.open_datatree("result/posterior.nc") as tree:
        assert tree["sample_stats"].was_run.sum() == run and tree["posterior"].lnk.shape == (1, 200, 2, 14, 20)
        assert tree["posterior"].x[0] == 512050
    loaded = dk.load("result")
    assert loaded.unknowns["recharge"].shape == (200, 9) and loaded.runs.drivers.shape == (8, 4)
    with pytest.raises(dk.InputError, match="sample_unknowns"):
        loaded.sample(3)
    assert loaded.model().sample_unknowns(3, 0)["recharge"].shape == (3, 9)
    command("export", "result", "--format", "modflow", "--out", tmp_path)
    exported = np.loadtxt(tmp_path / "k_realisation_0001_layer_2.ref")
    np.testing.assert_allclose(exported[::-1], np.exp(loaded.samples[0, 1]), rtol=1e-5)


def test_check_warns_of_a_wrong_sign_and_only_then():
    assert "gross" not in command("check", "problem.toml", "--modflow6", "model")
    readings = pd.read_csv("readings.csv")
    readings.loc[readings.name == "river", "value"] *= -1
    readings.to_csv("signs.csv", index=False)
    Path("signs.toml").write_text(Path("problem.toml").read_text().replace("readings.csv", "signs.csv"))
    printed = command("check", "signs.toml", "--modflow6", "model")
    assert "gross misfit: the readings of group riv" in printed and "group head" not in printed
