"""A simulator that is linear in a Gaussian field, so that the posterior is known."""

from dataclasses import replace

import numpy as np
import pytest

import drkrnet_tf as dk

PROBLEM = """
[grid]
nx = 6
ny = 1
x = [0.0, 6.0]
y = [0.0, 1.0]
[observations]
file = "readings.csv"
sigma = 0.2
[prior]
mean = 0.0
variance = 1.0
lengths = 2.0
"""
SUMS = np.array([[1, 1, 0, 0, 0, 0], [0, 1, 1, 1, 0, 0], [0, 0, 0, 0, 0, 1.0]])
READINGS = np.array([1.0, -0.5, 0.7])


def sums(lnk):
    return SUMS @ lnk.ravel()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sums")
    rows = [f"{name},{x},0.5,{value}" for name, x, value in zip("ABC", (1, 3, 5), READINGS, strict=True)]
    (folder / "readings.csv").write_text("\n".join(["name,x,y,value", *rows]))
    (folder / "problem.toml").write_text(PROBLEM)
    problem, runs = dk.read_problem(folder / "problem.toml"), dk.Runs(budget=60, folder=folder / "runs", workers=1)
    return problem, runs, dk.amortise(problem, simulator=sums, runs=runs, steps=150)


def exact_moments(present):
    covariance = np.exp(-np.abs(np.subtract.outer(np.arange(6), np.arange(6))) / 2)
    seen = SUMS[present]
    gain = covariance @ seen.T @ np.linalg.inv(seen @ covariance @ seen.T + 0.04 * np.eye(len(seen)))
    return gain @ READINGS[present], np.sqrt(np.diag(covariance - gain @ seen @ covariance))


@pytest.mark.parametrize("present", [[True, True, True], [True, False, True]])
def test_uncorrected_draws_have_the_exact_moments(site, present):
    draws = site[2].sample(np.where(present, READINGS, np.nan), 4000)[:, 0]
    mean, std = exact_moments(present)
    assert draws.mean(0) == pytest.approx(mean, abs=0.15)
    assert draws.std(0) == pytest.approx(std, rel=0.15)


def test_an_inversion_reuses_the_networks_runs(site):
    problem, runs, network = site
    posterior = dk.invert(problem, simulator=sums, runs=replace(runs, budget=150), amortised=network)
    mean, std = exact_moments([True] * 3)
    assert network.record["runs"] == 60 and posterior.settings["runs"]["reused"] >= 20
    assert posterior.samples[:, 0].mean(0) == pytest.approx(mean, abs=0.1)
    assert posterior.samples[:, 0].std(0) == pytest.approx(std, rel=0.1)
    assert posterior.diagnostics.verdict == "ok"
