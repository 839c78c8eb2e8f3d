"""Further unknowns, estimated sizes and forecasts, from a problem file to a stored result."""

import csv

import numpy as np
import pytest
import tensorflow as tf

import drkrnet_tf as dk

pytestmark = pytest.mark.xdist_group("unknowns")

# Between two fixed heads of 0, a uniform aquifer has the head R x (L - x) / 2 T.
PROBLEM = """
[grid]
nx = 20
ny = 2
cell = 5.0
[flow]
recharge = 0.001
[flow.boundary]
left = {{ head = 0.0 }}
right = {{ head = 0.0 }}
[observations]
file = "readings.csv"
sigma = {sigma}
[prior]
mean = 0.0
mean_std = 0.3
variance = {variance}
lengths = 20.0
[[unknowns]]
name = "recharge"
scales = "recharge"
std = 0.4
[forecasts]
file = "forecasts.csv"
"""
X = np.array([12.5, 27.5, 42.5, 62.5, 77.5, 92.5])
HEADS = 1.8 * 0.001 * X * (100 - X) / 2


def problem_in(folder, heads=HEADS, sigma=0.05, variance=0):
    rows = "".join(f"{x},5,{head}\n" for x, head in zip(X, heads, strict=True))
    (folder / "readings.csv").write_text("x,y,head\n" + rows)
    (folder / "forecasts.csv").write_text("name,x,y\nmiddle,52.5,5\n")
    (folder / "problem.toml").write_text(PROBLEM.format(sigma=sigma, variance=variance))
    return dk.read_problem(folder / "problem.toml")


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unknowns")
    dk.save(dk.invert(problem_in(folder)), folder / "result")
    return folder / "result"


def test_heads_fix_only_the_ratio_of_recharge_to_k_and_the_priors_share_it_out(result):
    fields, recharge = np.load(result / "samples.npy"), np.load(result / "unknowns/recharge.npy")
    assert recharge.shape == (1000,) and np.ptp(fields, axis=(1, 2)).max() == 0
    assert np.mean(recharge - fields[:, 0, 0]) == pytest.approx(np.log(1.8), abs=0.01)
    assert recharge.mean() == pytest.approx(np.log(1.8) * 0.16 / 0.25, abs=0.04)
    assert recharge.std() == pytest.approx(0.3 * 0.4 / 0.5, rel=0.1)


def test_the_forecast_holds_the_truth_and_a_reading_of_it_adds_the_noise(result):
    with (result / "forecasts.csv").open() as file:
        (row,) = csv.DictReader(file)
    low, high, reading_low, reading_high = (float(row[key]) for key in ("q05", "q95", "reading_q05", "reading_q95"))
    assert row["name"] == "middle" and low < 1.8 * 0.001 * 52.5 * 47.5 / 2 < high
    assert reading_high - reading_low == pytest.approx(np.hypot(high - low, 3.29 * 0.05), rel=0.15)
    assert np.load(result / "forecast_samples.npy").shape == (500, 1)
    assert np.load(result / "predicted.npy").mean(0) == pytest.approx(HEADS, abs=0.02)


def test_a_loaded_result_and_its_saved_model_have_every_unknown(result):
    loaded, model = dk.load(result), tf.saved_model.load(str(result / "posterior"))
    assert np.array_equal(loaded.unknowns["recharge"], np.load(result / "unknowns/recharge.npy"))
    drawn = model.sample_unknowns(200, 1)
    assert np.mean(drawn["recharge"] - drawn["lnk"][:, 0, 0]) == pytest.approx(np.log(1.8), abs=0.01)


def test_an_estimated_sigma_does_not_excuse_depths_to_water(tmp_path):
    depths = np.array([60.1, 61.0, 59.3, 62.2, 60.7, 61.5])
    found = dk.invert(problem_in(tmp_path, -depths, '"estimate"', 0.2), samples=64).diagnostics
    assert {check.name: check.verdict for check in found.checks}["plausibility"] == found.verdict == "unreliable"


def test_a_simulator_that_would_ignore_them_is_refused(tmp_path):
    model = dk.TensorFlowModel(lambda lnk: lnk[:, 0, :6])
    with pytest.raises(dk.InputError, match="given only ln K"):
        dk.invert(problem_in(tmp_path), simulator=model)
