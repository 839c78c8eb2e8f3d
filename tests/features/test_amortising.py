import json
import shutil
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest

import drkrnet_tf as dk
from drkrnet_tf.amortisation import network as networks

pytestmark = pytest.mark.xdist_group("tiny")

PLAIN_TENSORFLOW = """
import sys, numpy as np, tensorflow as tf
posterior, values = tf.saved_model.load("posterior"), np.load("values.npy")
np.save("plain.npy", posterior.sample(values, 300))
try:
    posterior.sample(100 * values, 1)
except tf.errors.InvalidArgumentError as error:
    print(error.message)
assert "drkrnet_tf" not in sys.modules
"""


def amortise(drkrnet, tiny, out, **options):
    settings = "--prior", tiny / "prior", "--relative-sigma", 0.03, "--steps", 300
    return drkrnet("amortise", tiny / "problem.toml", *settings, "--out", out, **options)


@pytest.fixture(scope="module")
def network(tiny, drkrnet, tmp_path_factory):
    """Its first run is cut short once the regression is fitted."""
    out = tmp_path_factory.mktemp("amortised") / "network"
    with mock.patch.object(networks, "WIDTH", 96):  # which is enough here, and far quicker
        with mock.patch.object(networks, "_root", side_effect=KeyboardInterrupt):
            amortise(drkrnet, tiny, out, fails=True)
        (out.parent / "printed.txt").write_text(amortise(drkrnet, tiny, out))
    return out


@pytest.fixture(scope="module")
def loaded(network):
    return dk.load(network)


def edited(tiny, folder, edit):
    """The problem, with each line of its readings passed through `edit`."""
    header, *lines = (tiny / "observations.csv").read_text().splitlines()
    (folder / "observations.csv").write_text("\n".join([header, *edit(lines)]))
    return shutil.copy(tiny / "problem.toml", folder)


def assert_alike(samples, usual, gap, ratio):
    assert np.sqrt(np.mean(((samples.mean(0) - usual.mean(0)) / usual.std(0)) ** 2)) < gap
    assert np.median(samples.std(0) / usual.std(0)) == pytest.approx(1, abs=ratio)


def test_training_resumes_and_leaves_logs(network):
    printed = (network.parent / "printed.txt").read_text()
    assert "Resuming the regression from step 300" in printed and "3% of each reading" in printed
    assert list(network.glob("logs/**/events.*"))


def test_plain_tensorflow_draws_whole_fields_and_refuses_strange_readings(tiny, network, tmp_path):
    shutil.copytree(network / "posterior", tmp_path / "posterior")
    np.save(tmp_path / "values.npy", dk.read_problem(tiny / "problem.toml").observations.value.astype(np.float32))
    printed = subprocess.check_output([sys.executable, "-c", PLAIN_TENSORFLOW], cwd=tmp_path, text=True)
    assert "unlike any that the network was trained on" in printed
    assert_alike(np.load(tmp_path / "plain.npy"), np.load(tiny / "result/samples.npy"), gap=0.5, ratio=0.2)


def test_corrected_draws_match_the_default_recipe(tiny, network, drkrnet, tmp_path):
    printed = drkrnet("invert", tiny / "problem.toml", "--amortised", network, "--out", tmp_path / "result")
    result = dk.load(tmp_path / "result")
    assert "uncorrected draws have a median chi-square" in printed
    assert result.diagnostics.verdict == dk.load(tiny / "result").diagnostics.verdict
    assert_alike(result.samples, np.load(tiny / "result/samples.npy"), gap=0.15, ratio=0.05)
    assert result.sample(3).shape == (3, 12, 16)


def test_readings_may_be_fewer_and_in_any_order(tiny, loaded, tmp_path):
    problem = dk.read_problem(edited(tiny, tmp_path, lambda lines: lines[::-2]))
    usual = dk.invert(problem, tiny / "prior").samples
    values = dk.read_problem(tiny / "problem.toml").observations.value.copy()
    values[::2] = np.nan
    assert_alike(loaded.sample(values, 1000), usual, gap=0.5, ratio=0.2)
    assert_alike(dk.invert(problem, amortised=loaded).samples, usual, gap=0.15, ratio=0.05)


def test_strange_readings_are_never_ok(tiny, loaded):
    problem = dk.read_problem(tiny / "problem.toml")
    problem.observations.value[5] *= 3
    problem.observations.sigma[5] *= 100
    diagnostics = dk.invert(problem, amortised=loaded, samples=100).diagnostics
    assert diagnostics.verdict != "ok" and any("unlike any" in reason for reason in diagnostics.reasons)
    with pytest.raises(dk.InputError, match="unlike any"):
        loaded.sample(problem.observations.value, 10)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [("source = 3.0", "source = 2.0", "another flow"), ("y = [0.0, 1.0]", "y = [0.0, 1.5]", "another grid")],
)
def test_another_set_up_is_refused_by_name(tiny, network, drkrnet, tmp_path, old, new, named):
    edited(tiny, tmp_path, list)
    (tmp_path / "problem.toml").write_text((tiny / "problem.toml").read_text().replace(old, new))
    arguments = "invert", tmp_path / "problem.toml", "--amortised", network, "--out", tmp_path / "result"
    assert named in drkrnet(*arguments, fails=True)


def test_another_sensor_or_prior_is_refused_by_name(tiny, loaded):
    problem = dk.read_problem(tiny / "problem.toml")
    uniform = dk.FunctionPrior(lambda z: z[:, :1, None] * np.ones((12, 16), np.float32), dimension=2)
    with pytest.raises(dk.InputError, match="another prior"):
        dk.invert(problem, uniform, amortised=loaded)
    problem.observations.x[2] += 0.01
    with pytest.raises(dk.InputError, match=f"does not know {problem.observations.names[2]} "):
        dk.invert(problem, amortised=loaded)


def test_calibration_scores_the_networks_own_draws(tiny, network, drkrnet, tmp_path, monkeypatch):
    monkeypatch.setattr("drkrnet_tf.verification.calibrate.ALWAYS_WRITTEN", 2)  # each figure takes half a second
    arguments = "--amortised", network, "--truths", 40, "--out", tmp_path / "test"
    drkrnet("calibrate", tiny / "problem.toml", *arguments)
    rows = json.loads((tmp_path / "test/calibration.json").read_text())["truths"]
    assert len(rows) >= 39
    assert np.mean([row["coverage90"] for row in rows]) == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("options", [{"minutes": 0}, {"steps": 1.5}, {"relative_sigma": np.nan}])
def test_bad_settings_are_refused(tiny, options):
    with pytest.raises(dk.InputError, match=f"{next(iter(options))} is .* above 0"):
        dk.amortise(dk.read_problem(tiny / "problem.toml"), tiny / "prior", **options)
