import re
import subprocess
import sys
from dataclasses import replace
from importlib.metadata import version

import numpy as np
import pytest

import drkrnet_tf as dk
from drkrnet_tf.cli.main import main
from drkrnet_tf.groundwater.steady import solve_heads

pytestmark = pytest.mark.xdist_group("tiny")

WITHOUT_HEAVY_IMPORTS = """
import runpy, sys
sys.modules["tensorflow"] = sys.modules["scipy"] = sys.modules["matplotlib"] = None
runpy.run_module(sys.argv.pop(1), run_name="__main__")
"""


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        *((["drkrnet_tf", name, "--help"], 0) for name in main.commands),
        (["drkrnet_tf", "invert", "missing.toml", "--out", "result"], 2),
        *(([f"experiments.{name}", "--help"], 0) for name in ("tp1", "tables", "flows", "aristoff_bangerth")),
        (["experiments.tp2", "--seed", "-1"], 2),
    ],
)
def test_help_and_argument_errors_import_nothing_heavy(arguments, code):
    done = subprocess.run([sys.executable, "-c", WITHOUT_HEAVY_IMPORTS, *arguments], capture_output=True, text=True)
    assert done.returncode == code and "Usage" in done.stdout + done.stderr


def test_help_lists_every_option_once_and_a_simulators_apart(drkrnet):
    usual, apart = drkrnet("invert", "--help").split("Options:")[1].split("Simulators and workers:")
    listed = [re.findall(r"^  (?:-h, )?(--[\w-]+)", part, re.MULTILINE) for part in (usual, apart)]
    options = [name for option in main.commands["invert"].params for name in option.opts if name.startswith("--")]
    assert sorted(listed[0] + listed[1]) == sorted([*options, "--help"])
    assert "--prior" in listed[0] and "--modflow6" in listed[1]


def test_solve_gives_the_parabola_of_a_uniform_aquifer_and_prints_no_chatter(tiny, tmp_path):
    np.savetxt(tmp_path / "k.txt", np.full((12, 16), 2.0))
    command = ["solve", tiny / "problem.toml", tmp_path / "k.txt", "--scale", "k", "--out", tmp_path / "heads.csv"]
    done = subprocess.run([sys.executable, "-m", "drkrnet_tf", *command], capture_output=True, text=True)
    assert done.returncode == 0
    assert done.stderr == "" or version("tensorflow").startswith("2.20.")  # which announces its first compilation
    table = np.genfromtxt(tmp_path / "heads.csv", delimiter=",", names=True)
    assert table.dtype.names == ("x", "y", "value")
    assert table["value"] == pytest.approx(0.75 * table["x"] * (1 - table["x"]), abs=1e-3)


def test_solve_refuses_a_field_that_may_be_k(tiny, drkrnet, tmp_path):
    np.save(tmp_path / "k.npy", 1e-4 * np.exp(np.load(tiny / "truth.npy")))
    assert "--scale" in drkrnet("solve", tiny / "problem.toml", tmp_path / "k.npy", "--out", tmp_path / "h", fails=True)


def test_solve_takes_a_field_of_zeros_as_ln_k(tiny, drkrnet, tmp_path):
    np.save(tmp_path / "zeros.npy", np.zeros((12, 16)))
    drkrnet("solve", tiny / "problem.toml", tmp_path / "zeros.npy", "--out", tmp_path / "heads.csv")
    x, _, heads = np.loadtxt(tmp_path / "heads.csv", delimiter=",", skiprows=1).T
    assert heads == pytest.approx(1.5 * x * (1 - x), abs=2e-3)


def test_a_prior_whose_training_was_stopped_is_named_as_such(tiny, drkrnet, tmp_path):
    (tmp_path / "checkpoint-vae.npz").touch()
    assert "has not finished" in drkrnet("check", tiny / "problem.toml", "--prior", tmp_path, fails=True)


def test_an_example_replaces_no_file(drkrnet, tmp_path):
    (tmp_path / "problem.toml").write_text("mine")
    assert "exists already" in drkrnet("example", "tp1", tmp_path, fails=True)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("problem.toml", "mine")]


def test_exports_put_north_first_and_take_statistics_on_their_scale(tiny, drkrnet, tmp_path):
    samples = np.load(tiny / "result/samples.npy").astype(float)
    drkrnet("export", tiny / "result", "--out", tmp_path, "--format", "modflow", "--realisations", 2)
    assert np.loadtxt(tmp_path / "k_mean.ref") == pytest.approx(np.exp(samples).mean(0)[::-1], rel=1e-5)
    assert np.loadtxt(tmp_path / "k_q05.ref") == pytest.approx(np.quantile(np.exp(samples), 0.05, 0)[::-1], rel=1e-5)
    assert np.loadtxt(tmp_path / "k_realisation_0002.ref") == pytest.approx(np.exp(samples[1, ::-1]), rel=1e-5)


def test_a_second_export_replaces_the_first_only_if_asked(tiny, drkrnet, tmp_path):
    command = ["export", tiny / "result", "--out", tmp_path, "--realisations"]
    drkrnet(*command, 2)
    assert "--overwrite" in drkrnet(*command, 1, fails=True) and len(list(tmp_path.glob("*realisation*"))) == 2
    drkrnet(*command, 1, "--overwrite")
    assert len(list(tmp_path.glob("*realisation*"))) == 1


def test_swapped_arguments_are_named(tiny, drkrnet):
    assert "read as PROBLEM" in drkrnet("solve", tiny / "truth.npy", tiny / "problem.toml", "--out", "x", fails=True)


def test_doubling_the_recharge_doubles_the_predicted_heads(tiny, tmp_path):
    problem, scenario = dk.read_problem(tiny / "problem.toml"), tmp_path / "scenario.toml"
    heads = solve_heads(problem.flow, np.load(tiny / "result/samples.npy"))
    level, place = 2 * np.quantile(heads[:, 3, 4], 0.3), f"x = {4.5 / 16}, y = {3.5 / 12}"
    scenario.write_text(
        f'recharge = 6\npoints = [{{ name = "=A", {place} }}]\n[threshold]\nquantity = "head"\nbelow = {level}'
    )
    prediction = dk.predict(problem, tiny / "result", scenario, folder=tmp_path)
    assert prediction.maps["head_q95"] == pytest.approx(2 * np.quantile(heads, 0.95, 0), rel=1e-3)
    assert prediction.maps["drawdown_q50"] == pytest.approx(-np.median(heads, 0), rel=1e-3)
    assert (prediction.points["probability"][0], prediction.maps["probability"][3, 4]) == pytest.approx(
        (0.3, 0.3), abs=0.005
    )
    assert (tmp_path / "points.csv").read_text().splitlines()[1].startswith("'=A,")
    edited = replace(problem, flow=replace(problem.flow, thickness=2 * problem.flow.thickness))
    assert not prediction.notes and "Invert again" in dk.predict(edited, tiny / "result", scenario).notes[0]


def test_a_prior_is_learned_from_windows_of_a_facies_image(drkrnet, tmp_path):
    np.save(tmp_path / "image.npy", 255 * (np.sin(np.arange(70)[:, None] / 2 + np.arange(50) / 9) > 0.5))
    options = ["--window", "10x7", "--values", "0=-9,255=-6", "--steps", 60, "--dimension", 4]
    options += ["--likelihood", "gaussian"]
    assert "held-out" in drkrnet("prior", "train", tmp_path / "image.npy", "--out", tmp_path / "prior", *options)
    drawn = dk.load(tmp_path / "prior").sample(200)
    assert drawn.shape == (200, 7, 10) and (drawn.mean(), drawn.std()) == pytest.approx((-8, 2**0.5), abs=0.3)
