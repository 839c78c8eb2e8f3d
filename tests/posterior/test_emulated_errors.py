"""Bounds, bounded readings, blunders and bias through the emulator, against importance sampling on the simulator."""

import numpy as np
from scipy import stats
from scipy.special import softmax

import drkrnet_tf as dk
from drkrnet_tf.problem.unknowns import within

SIGMA, READINGS = 0.15, 24
TRUTH = np.array([0.4, -0.6, 0.9])
MIXING = np.random.default_rng(0).normal(size=(3, READINGS))
EVEN = np.random.default_rng(2).uniform([0.2, -3.5, 0], [0.6, -0.4, 3.5], (400_000, 3))  # wherever a posterior may lie


def outputs(u):
    """The readings are curved in the first two unknowns, but for the last, which alone tells of the third.

    The forecasts are the unknowns themselves.
    """
    linear = u[..., :2] @ MIXING[:2, :-1]
    return np.concatenate([linear + 0.2 * np.sin(linear + MIXING[2, :-1]), 3 * u[..., 2:], u], -1)


def measured():
    return outputs(TRUTH)[:READINGS] + SIGMA * np.random.default_rng(1).standard_normal(READINGS)


def invert(folder, values, keys="", sigma=SIGMA):
    rows = "".join(f"r{number},{value}\n" for number, value in enumerate(values))
    (folder / "readings.csv").write_text(f"name,value\n{rows}")
    (folder / "forecasts.csv").write_text("name\na\nb\nc\n")
    (folder / "problem.toml").write_text(
        f'[[unknowns]]\nname = "u"\nshifts = "u"\nvaries = "period"\nperiods = 3\nstd = 1\nmean_std = 0\n{keys}\n'
        f'[observations]\nfile = "readings.csv"\nkind = "output"\nsigma = {sigma}\n'
        '[forecasts]\nfile = "forecasts.csv"\n'
    )
    simulator = dk.PythonModel(lambda unknowns: outputs(unknowns["u"]), version="1")
    runs = dk.Runs(budget=400, folder=folder / "runs", workers=1)
    return dk.invert(dk.read_problem(folder / "problem.toml"), simulator=simulator, runs=runs, samples=256)


def assert_like(samples, draws, log_likelihoods):
    """`draws` are what the EVEN ones come to."""
    weights = softmax(log_likelihoods + stats.norm.logpdf(EVEN).sum(1))
    mean = weights @ draws
    deviation = np.sqrt(weights @ (draws - mean) ** 2)
    assert len(samples) > 100 and 1 / np.sum(weights**2) > 100
    np.testing.assert_allclose((samples.mean(0) - mean) / deviation, 0, atol=0.35)
    np.testing.assert_allclose(samples.std(0) / deviation, 1, atol=0.25)


def verdicts(posterior):
    return {check.name: check.verdict for check in posterior.diagnostics.checks if check.verdict != "ok"}


def test_bounds_hold_on_the_unknowns_and_on_readings(tmp_path):
    values = measured()
    written = [f"<{values[0] + 5}", *values[1:-1], ">2"]
    posterior = invert(tmp_path, written, "bounds = [-0.7, 1.5]")
    draws = within(EVEN, -0.7, 1.5, 1.0)
    predicted = outputs(draws)[:, :READINGS]
    log_likelihoods = stats.norm.logpdf(predicted, values, SIGMA)[:, 1:-1].sum(1)
    assert_like(posterior.forecast_samples, draws, log_likelihoods + stats.norm.logcdf(predicted[:, -1], 2, SIGMA))
    assert posterior.unknowns["u"].min() > -0.7 and posterior.unknowns["u"].max() < 1.5
    assert np.mean(posterior.predicted[:, -1] < 2 - 3 * SIGMA) < 0.01
    assert not verdicts(posterior)


def test_a_blunder_is_named_and_draws_neither_the_runs_nor_the_samples(tmp_path):
    values = measured()
    posterior = invert(tmp_path, values + 40 * (np.arange(READINGS) == 5))
    sound = np.arange(READINGS) != 5
    log_likelihoods = stats.norm.logpdf(outputs(EVEN)[:, :READINGS], values, SIGMA)[:, sound].sum(1)
    assert posterior.diagnostics.outliers == ["r5"] and verdicts(posterior) == {"outliers": "warning"}
    assert_like(posterior.forecast_samples, EVEN, log_likelihoods)
    latest = posterior.runs.readings[posterior.runs.rounds == posterior.runs.rounds.max() - 1]
    assert np.mean(((latest - values) / SIGMA)[:, sound] ** 2) < 2


def test_a_datum_that_an_estimated_sigma_takes_up_is_named(tmp_path):
    posterior = invert(tmp_path, measured() - 0.5, sigma='"estimate"')
    (bias,) = (check for check in posterior.diagnostics.checks if check.name == "bias")
    assert bias.verdict == "warning" and "below what the model" in bias.finding
    assert posterior.diagnostics.chi_square < 1.5
