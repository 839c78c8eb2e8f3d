"""Simulators as a user meets them: the examples of docs/simulators.md, and the commands' options."""

import json
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf

import drkrnet_tf as dk
from drkrnet_tf.forward.own import OwnForward

MANUAL = (Path(__file__).parents[2] / "docs/simulators.md").read_text(encoding="utf-8")
SCRIPT, PYTHON = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)
PROBLEM = """
grid = { nx = 6, ny = 5, x = [0, 6], y = [0, 5] }
flow = { inactive = [{ x = [2, 3], y = [2, 3] }] }
observations = { file = "readings.csv", kind = "other", sigma = 0.1 }
prior = { mean = 0.0, variance = 0.3, lengths = [3.0, 3.0] }
"""
# It counts its runs, and ends the whole job during the 20th.
MODEL = """
import os, pathlib, signal, time
import numpy as np

CALLS = pathlib.Path("calls").resolve()

def predict(lnk):
    with CALLS.open("a") as file:
        file.write(".")
    if CALLS.stat().st_size == 20 and CALLS.with_name("stop").exists():
        while len(list(CALLS.parent.glob("out/runs/*/[!.]*.npz"))) < 19:
            time.sleep(0.01)
        os.kill(os.getppid(), signal.SIGTERM)
        time.sleep(600)
    return np.exp(lnk[[0, -1]]).mean(1)
"""
BRIEFLY = ["--samples", 64, "--steps", 40]


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("drkrnet_tf.verification.calibrate.SAMPLES", 32)
    Path("problem.toml").write_text(PROBLEM)
    Path("readings.csv").write_text("name,x,y,value\nsouth,3.5,0.5,1.6\nnorth,3.5,4.5,0.8\n")
    Path("counting_model.py").write_text(MODEL)
    yield
    sys.modules.pop("counting_model", None)


def summary(folder, name="summary.json"):
    return json.loads(Path(folder, name).read_text())


def test_the_manuals_command_is_checked_and_solved(drkrnet):
    Path("model").mkdir()
    Path("model/run.py").write_text(SCRIPT)
    np.save("field.npy", np.arange(-2.0, 3)[:, None] * np.ones(6))
    options = ["--command", shlex.join([sys.executable, "run.py"]), "--template", "model"]
    assert "south: 1 predicted, 1.6 observed" in drkrnet("check", "problem.toml", *options)
    drkrnet("solve", "problem.toml", "field.npy", "--out", "values.csv", *options)
    np.testing.assert_allclose(np.loadtxt("values.csv", delimiter=",", skiprows=1)[:, 2], np.exp([-2, 2]), rtol=1e-6)


@pytest.mark.parametrize(("mean", "doubted"), [(0.0, False), (5.0, True)])
def test_the_manuals_python_can_be_checked_and_a_gross_miss_is_noted(drkrnet, mean, doubted):
    Path("counting_model.py").write_text(PYTHON)
    Path("problem.toml").write_text(PROBLEM.replace("mean = 0.0", f"mean = {mean}"))
    printed = drkrnet("check", "problem.toml", "--simulator", "counting_model.py:predict")
    assert "all 2 readings" in printed and ("span 0.8, and are typically missed by 147" in printed) == doubted


def test_a_file_that_starts_runs_as_it_is_imported_is_refused_before_any(drkrnet):
    guard = "import sys\nassert not sys.argv[0].endswith('worker.py')\n"
    Path("counting_model.py").write_text(guard + PYTHON.replace('__name__ == "__main__"', "True"))
    assert "__main__" in drkrnet("check", "problem.toml", "--simulator", "counting_model.py:predict", fails=True)
    assert not Path("runs").exists()


def test_the_manuals_python_fits_the_readings():
    exec(PYTHON, found := {"__name__": "__main__"})
    np.testing.assert_allclose(found["predicted"].mean(0), [1.6, 0.8], atol=0.12)
    assert np.isnan(found["posterior"].mean[2, 2]) and found["posterior"].diagnostics.verdict == "ok"


def test_a_stopped_inversion_repeats_only_the_cut_run_and_a_check_and_a_finished_one_is_kept(drkrnet):
    command = ["invert", "problem.toml", "--simulator", "counting_model.py:predict", "--out", "out"]
    command += map(str, ["--runs", 60, "--workers", 1, *BRIEFLY])
    Path("stop").touch()
    stopped = subprocess.run([sys.executable, "-m", "drkrnet_tf", *command], capture_output=True, text=True)
    assert stopped.returncode == 128 + signal.SIGTERM and "Traceback" not in stopped.stderr
    assert "Stopped. The runs so far are kept in out/runs" in stopped.stderr
    drkrnet(*command)
    spent, samples = summary("out")["settings"]["runs"], np.load("out/samples.npy")
    assert spent["reused"] == 19 and Path("calls").stat().st_size == spent["spent"] + 2
    assert "--overwrite" in drkrnet(*command, fails=True)
    drkrnet(*command, "--overwrite")
    assert Path("calls").stat().st_size == spent["spent"] + 3
    np.testing.assert_array_equal(np.load("out/samples.npy"), samples)
    Path("counting_model.py").unlink()
    saved = tf.saved_model.load("out/posterior")
    assert np.exp(saved.sample_with_seed(200, 0).numpy()[:, 0]).mean() == pytest.approx(1.6, abs=0.2)


@pytest.mark.parametrize("command", ["invert", "calibrate"])
def test_an_unwritable_folder_costs_no_run(drkrnet, command):
    options = ["--simulator", "counting_model.py:predict", "--out", "readings.csv/out"]
    assert "cannot be written" in drkrnet(command, "problem.toml", *options, fails=True)
    assert not Path("calls").exists()


def test_calibrate_shares_the_first_round_among_its_truths(drkrnet):
    command = ["calibrate", "problem.toml", "--simulator", "counting_model.py:predict", "--out", "out"]
    drkrnet(*command, "--truths", 2, "--runs", 58, "--workers", 1)
    assert [row["runs"]["reused"] for row in summary("out", "calibration.json")["truths"]] == [0, 10]
    assert "--overwrite" in drkrnet(*command, fails=True)


def test_calibrate_gives_the_same_scores_in_a_worker_process():
    problem, model = dk.read_problem("problem.toml"), dk.TensorFlowModel(lambda fields: fields[:, ::4, 3])
    here, there = (dk.calibrate(problem, truths=2, simulator=model, runs=runs) for runs in (None, dk.Runs(workers=1)))
    assert [row["prior_error"] for row in there.rows] == pytest.approx([row["prior_error"] for row in here.rows])
    assert there.means["error"] == pytest.approx(here.means["error"], rel=0.15)  # the worker draws more samples


def test_only_a_function_without_python_inside_is_called_from_several_threads():
    def python(fields):
        return tf.py_function(lambda values: values[:, ::4, 3], [fields], tf.float32)

    problem, functions = (
        dk.read_problem("problem.toml"),
        (lambda fields: fields[:, ::4, 3], python, tf.function(python)),
    )
    assert [OwnForward(dk.TensorFlowModel(one), problem).is_reentrant for one in functions] == [True, False, False]


def test_a_problem_and_a_prior_need_no_files():
    problem = dk.make_problem(dk.Grid(2, 1), 0.25, 0.5, values=2.0, sigma=1.0)
    prior = dk.FunctionPrior(lambda z: z[:, None, :], 2)
    posterior = dk.invert(problem, prior, simulator=dk.TensorFlowModel(lambda fields: fields[:, 0, :1]), steps=40)
    np.testing.assert_allclose([posterior.mean[0], posterior.std[0]], [[1, 0], [0.5**0.5, 1]], atol=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "name your own simulator"),
        ("--runs 100", "--runs is for an outside simulator"),
        ("--command run --modflow6 .", "each name a simulator"),
        ("--modflow6 . --modflow-layer 1 --modflow-layer 2", "only one can be used"),
        ("--allow-dry", "belongs to --modflow6"),
        ("--simulator counting_model.py", "FILE.py:NAME"),
        ("--simulator counting_model.py:heads", "defines no 'heads'"),
        ("--simulator counting_model.py:CALLS", "is not a simulator"),
        ("--command run --recipe paper", "surrogate learns the built-in physics"),
    ],
)
def test_faulty_options_are_named(drkrnet, options, words):
    assert words in drkrnet("invert", "problem.toml", "--out", "out", *options.split(), fails=True)
