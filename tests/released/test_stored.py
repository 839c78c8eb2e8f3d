"""What the release stored opens whole, and the work that it began is carried on."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf

import drkrnet_tf as dk
from tests.released import jobs

ROUNDING = 2e-3  # of float32 networks and solves on another CPU, in values of about 1
CHECKED_RUNS = 8  # the last runs of an inversion, on its own samples
ANOTHER_FLOW = "is not the one that this result was fitted to"


def assert_holds(found, recorded, tolerance=0.0):
    """Everything that was recorded is there, and equal. There may be more."""
    _compare(jobs.plain(found), recorded, tolerance, "")


def _compare(found, recorded, tolerance, place):
    if isinstance(recorded, dict):
        assert recorded.keys() <= found.keys(), place
        for key, value in recorded.items():
            _compare(found[key], value, tolerance, f"{place}/{key}")
    elif isinstance(recorded, list):
        assert len(found) == len(recorded), place
        for one, value in zip(found, recorded, strict=True):
            _compare(one, value, tolerance, place)
    elif isinstance(recorded, float):
        assert found == pytest.approx(recorded, rel=0, abs=tolerance, nan_ok=True), place
    else:
        assert found == recorded, place


@pytest.mark.parametrize("release", ["recorded", "recorded_later"])
def test_no_file_names_a_place_on_a_machine(request, release):
    request.getfixturevalue(release)
    files = [path for path in Path().rglob("*") if path.is_file()]
    local = re.compile(rb"/(tmp|home|root|work|usr|opt|Users)/[\w.-]{2}|site-packages")
    assert len(files) > 100
    assert [path for path in files if local.search(path.read_bytes())] == []


@pytest.mark.parametrize("name", jobs.PROBLEMS)
def test_a_problem_file_means_the_same(recorded, name):
    assert_holds(jobs.read_problem(name), recorded[name], tolerance=1e-4)


@pytest.mark.parametrize("name", jobs.PRIORS)
def test_a_prior_draws_the_same_fields(recorded, name):
    assert_holds(jobs.read_prior(name), recorded[name], ROUNDING)
    decoder = tf.saved_model.load(f"{name}/decoder")
    assert_holds(jobs.call_decoder(decoder), recorded[f"{name}/decoder"], ROUNDING)


def test_a_prior_that_is_saved_again_has_the_same_saved_model(recorded):
    jobs.drkrnet("prior export linear-prior --out copy --overwrite")
    assert_holds(jobs.read_prior("copy"), recorded["linear-prior"], ROUNDING)
    assert_holds(jobs.call_decoder(tf.saved_model.load("copy/decoder")), recorded["linear-prior/decoder"], ROUNDING)


def test_a_surrogate_gives_the_same_heads(recorded):
    assert_holds(jobs.read_surrogate("surrogate"), recorded["surrogate"], ROUNDING)
    model = tf.saved_model.load("surrogate/model")
    assert_holds(model.heads(np.load("fields.npy")[:3]), recorded["surrogate"]["heads"], ROUNDING)


@pytest.mark.parametrize("name", jobs.RESULTS)
def test_a_result_opens_whole_and_draws_the_same_fields(recorded, name):
    found = jobs.read_result(dk.load(name))
    assert_holds(found["sample"], recorded[name].pop("sample"), ROUNDING)
    assert_holds(found, recorded[name], tolerance=1e-6)


def test_a_result_is_saved_again_whole(recorded):
    dk.save(dk.load("site-result"), "copy")
    assert_holds(jobs.read_result(dk.load("copy")), recorded["site-result"], ROUNDING)
    for name in ("report.html", "posterior.nc"):
        assert Path("copy", name).read_bytes() == Path("site-result", name).read_bytes()
    model = tf.saved_model.load("copy/posterior")
    assert_holds(model.sample_with_seed(3, 7), recorded["site-result/posterior"], ROUNDING)
    assert model.sample(2).shape == (2, 4, 8)


@pytest.mark.parametrize("name", ["site-result", "facies-result"])
def test_a_result_exports_the_same_numbers(recorded, name):
    for file_format in jobs.EXPORTS:
        found = jobs.export(name, file_format, file_format)
        for file, numbers in recorded[f"{name}/{file_format}"].items():
            has_data = np.array(numbers) < 1e29  # the release's mark in MODFLOW arrays, which killed models
            assert np.array(found[file])[has_data] == pytest.approx(np.array(numbers)[has_data], rel=0, abs=1e-4), file


def test_a_result_predicts_the_same_and_knows_its_own_flow(recorded):
    found = jobs.predict("site-result")
    assert_holds(found, recorded["site-result/predict"], ROUNDING)
    assert not [note for note in found["notes"] if ANOTHER_FLOW in note]


def test_a_result_knows_another_flow_from_its_own(recorded):
    problem = Path("box.toml")
    problem.write_text(problem.read_text().replace("source = 0.002", "source = 0.003"))
    assert ANOTHER_FLOW in jobs.drkrnet("predict box.toml facies-result scenario.toml --out forecast --overwrite")


def test_a_prior_resumes_and_ends_as_the_unbroken_one_did(recorded, capsys):
    prior = jobs.train_prior("half-prior")
    assert f"from step {recorded['half-prior']}." in capsys.readouterr().err
    assert prior.record["steps"] == jobs.STEPS
    found = jobs.call_decoder(tf.saved_model.load("half-prior/decoder"))
    assert_holds(found["mean_and_std"], recorded["network-prior/decoder"]["mean_and_std"], tolerance=0.02)


def test_a_surrogate_resumes_and_ends_as_the_unbroken_one_did(recorded, capsys):
    surrogate = jobs.train_surrogate("half-surrogate")
    assert f"from step {recorded['half-surrogate']}." in capsys.readouterr().err
    assert surrogate.record["steps"] == jobs.STEPS
    assert_holds(surrogate.heads(np.load("fields.npy")[:3]), recorded["surrogate"]["heads"], tolerance=0.02)


def test_an_inversion_reuses_the_runs_of_every_round(recorded):
    """Only the final check may run anew, since rounding can change which samples the sampler ends with."""
    pytest.importorskip("scipy", "1.17")  # older ones give some eigenvectors the other sign, and so draw other fields
    spent = recorded["outside-result"]["settings"]["runs"]["spent"]
    runs = jobs.invert_outside().settings["runs"]
    assert runs["spent"] <= spent
    assert runs["reused"] >= spent - CHECKED_RUNS
    assert len(list(Path("runs").glob("*/simulator.json"))) == 1


def test_every_kept_run_of_a_function_is_found(recorded):
    def never_called(lnk):
        raise AssertionError("A kept run was repeated.")

    fields = np.array([np.load(path)["field"] for path in Path("runs").glob("*/*.npz")])
    simulator = dk.PythonModel(never_called, version="1")
    readings = dk.simulate(dk.read_problem("outside.toml"), fields, simulator, runs=dk.Runs(folder="runs", workers=1))
    assert readings == pytest.approx(np.array([jobs.row_means(field) for field in fields]), abs=1e-6)
    assert len(readings) == jobs.BUDGET


def test_the_runs_of_a_command_are_reused(recorded):
    def kept():
        return {path: path.stat().st_mtime for path in Path("command-runs").glob("*/*.npz")}

    before = kept()
    assert_holds(jobs.simulate_by_command(), recorded["command"])
    assert len(before) == 3
    assert kept() == before


@pytest.mark.parametrize("name", jobs.LATER_RESULTS)
def test_a_result_with_further_unknowns_opens_whole(recorded_later, name):
    found = jobs.read_further(dk.load(name))
    assert found["unknowns"]
    assert_holds(found["drawn"], recorded_later[name].pop("drawn"), ROUNDING)
    assert_holds(found, recorded_later[name], tolerance=1e-6)


def test_a_result_is_replaced_only_if_asked_and_leaves_no_stale_file(recorded_later):
    other = dk.load("pumping-result")
    with pytest.raises(dk.InputError, match="finished result"):
        dk.save(other, "sizes-result")
    dk.save(other, "sizes-result", overwrite=True)
    assert list(dk.load("sizes-result").unknowns) == ["storage"]
    assert not Path("sizes-result/forecasts.csv").exists()


@pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 (mf6) is not on PATH")
def test_a_modflow_inversion_reuses_the_runs_of_every_round(recorded_later):
    rounds = dk.load("modflow-result").runs.rounds
    jobs.drkrnet(jobs.INVERT_MODFLOW)
    assert dk.load("modflow-result").settings["runs"]["reused"] >= np.sum(rounds < rounds.max()) > 20
    assert len(list(Path("modflow-result/runs").glob("*/simulator.json"))) == 1


def test_an_amortised_network_draws_the_same_and_knows_its_problem(recorded_later):
    assert_holds(jobs.read_network("network"), recorded_later["network"], ROUNDING)
    scores = dk.calibrate(dk.read_problem("box.toml"), amortised="network", truths=3)
    assert scores.rows


def test_an_amortised_network_resumes(recorded_later, capsys):
    network = jobs.amortise("half-network")
    assert f"from step {recorded_later['half-network']}." in capsys.readouterr().err
    assert network.record["steps"] == jobs.STEPS
    assert not list(Path("half-network").glob("checkpoint-*"))
