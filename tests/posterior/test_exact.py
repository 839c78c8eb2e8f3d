"""The chains on the exact density, against posteriors that can be written down."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import drkrnet_tf as dk
from drkrnet_tf.inversion.invert import infer
from drkrnet_tf.posterior.noise import TAILS
from drkrnet_tf.posterior.recipes import choose_recipe
from drkrnet_tf.posterior.route import BY_CHAINS
from drkrnet_tf.posterior.samplers.exact import Chains, Hamiltonian
from drkrnet_tf.training.monitor import Monitor

ESTIMATED = np.full(30, np.nan)


@pytest.fixture(scope="module")
def stages(linear):
    return linear.inversion(choose_recipe("default", "newton", samples=640))


@pytest.fixture(scope="module")
def unbroken(linear, stages):
    return linear.run(stages, sigma=ESTIMATED)


def gap(samples, mean, deviation):
    return np.sqrt(np.mean(((samples.reshape(len(samples), -1).mean(0) - mean) / deviation) ** 2))


def test_each_sample_has_its_own_draw_of_the_sizes(linear, unbroken):
    assert unbroken.settings["method_reason"].endswith(BY_CHAINS) and unbroken.diagnostics.verdict == "ok"
    misfits = np.std(unbroken.samples.reshape(640, -1) @ linear.matrix.T - linear.data, 1)
    assert stats.spearmanr(misfits, unbroken.sizes["sigma of head"]).statistic > 0.4


def test_the_noise_has_long_tails_only_if_the_readings_do(many_readings):
    case = many_readings
    stages = case.inversion(choose_recipe("default", "newton", samples=128))
    _, (mean, covariance), _ = case.exact()
    deviation, sigma = np.sqrt(np.diag(covariance)), np.full(200, np.nan)
    spikes = np.where(np.arange(200) % 10 == 0, np.random.default_rng(1).normal(0, 1.0, 200), 0.0)
    clean, spiky = case.run(stages, sigma=sigma), case.run(stages, case.data + spikes, sigma)
    assert np.median(clean.sizes[TAILS.name]) < 0.3 and np.median(spiky.sizes[TAILS.name]) > 0.55
    as_if_normal = case.run(case.inversion(choose_recipe("default", "krnet", samples=128)), case.data + spikes, sigma)
    assert gap(spiky.samples, mean, deviation) < 0.7 * gap(as_if_normal.samples, mean, deviation)


@pytest.mark.parametrize(("method", "tolerance"), [("newton", 0.1), ("krnet", 0.15)])
def test_readings_that_are_bounds_give_the_posterior_of_bounds(linear, method, tolerance):
    """Two thirds are bounds. The reference weighs draws of the posterior that the values alone give."""
    is_bound = np.arange(30) >= 10
    sides = np.where(is_bound, np.resize([1, -1, -1], 30), 0)
    limits = linear.data - sides * np.resize([0.05, 0.3, 2.0, 0.1], 30)
    values = linear.matrix[:10]
    gain = np.linalg.solve(values @ linear.covariance @ values.T + 0.01 * np.eye(10), values @ linear.covariance).T
    covariance = linear.covariance - gain @ values @ linear.covariance
    draws = np.random.default_rng(0).multivariate_normal(1 + gain @ (linear.data[:10] - 1), covariance, 200_000)
    weights = softmax(stats.norm.logcdf(sides * (draws @ linear.matrix.T - limits) / 0.1)[:, is_bound].sum(1))
    mean = weights @ draws
    deviation = np.sqrt(weights @ (draws - mean) ** 2)
    assert gap(draws, mean, deviation) > 2 * tolerance

    problem, stages = linear.inversion(choose_recipe("default", method, samples=1000))
    problem = linear.observed(problem, limits)
    problem = replace(problem, observations=replace(problem.observations, sides=tuple(sides)))
    posterior = infer(stages, problem, 0, Monitor())
    assert posterior.diagnostics.verdict == "ok" and gap(posterior.samples, mean, deviation) < tolerance
    assert np.median(posterior.std.ravel() / deviation) == pytest.approx(1, abs=0.04)
    np.testing.assert_allclose(posterior.diagnostics.sigma, 0.1, rtol=1e-4)


def test_a_stopped_run_resumes_and_ends_as_an_unbroken_one(linear, stages, unbroken, tmp_path, monkeypatch):
    advance, taken = Hamiltonian._advance, []

    def until_stopped(self, chains):
        taken.append(chains.moves)
        if len(taken) == 25:
            raise KeyboardInterrupt
        advance(self, chains)

    monkeypatch.setenv("DRKRNET_CHECKPOINT_SECONDS", "0")
    monkeypatch.setattr(Hamiltonian, "_advance", until_stopped)
    problem, monitor = linear.observed(sigma=ESTIMATED), Monitor(checkpoints=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        infer(stages[1], problem, 0, monitor)
    assert len(list(tmp_path.glob("checkpoint-*"))) == 1
    np.testing.assert_array_equal(infer(stages[1], problem, 0, monitor).samples, unbroken.samples)
    assert taken[24:26] == [24, 24] and not list(tmp_path.glob("checkpoint-*"))


def test_a_value_that_the_prior_holds_fixed_does_not_count_as_a_stuck_chain():
    watched = np.random.default_rng(0).standard_normal((32, 20, 2)) * [1, 0]
    assert Chains(None, None, None, watched).convergence().r_hat < 1.05


def test_chains_that_are_cut_short_say_so(linear):
    stages = linear.inversion(choose_recipe("default", "newton", samples=640, minutes=1e-6))
    posterior = linear.run(stages, sigma=ESTIMATED)
    assert len(posterior.samples) == 640 and posterior.diagnostics.verdict != "ok"
    assert "--minutes" in posterior.diagnostics.reasons[0]


def test_workers_share_out_the_chains_of_a_steady_flow(tmp_path):
    """The steady solver's whole move is one XLA program, here and in the workers."""
    (tmp_path / "heads.csv").write_text("x,y,value\n0.2,0.3,0.83\n0.5,0.6,0.46\n0.7,0.2,0.33\n0.9,0.8,0.09\n")
    (tmp_path / "problem.toml").write_text(
        "[grid]\nnx = 6\nny = 6\nx = [0, 1]\ny = [0, 1]\n[flow.boundary]\nleft = {head = 1}\nright = {head = 0}\n"
        '[observations]\nfile = "heads.csv"\nsigma = "estimate"\n[prior]\nmean = 0\nvariance = 0.1\nlengths = 0.3\n'
    )
    problem = dk.read_problem(tmp_path / "problem.toml")
    here = dk.invert(problem, samples=32, minutes=1e-6)
    shared = dk.invert(problem, samples=32, minutes=1e-6, runs=dk.Runs(workers=2))
    np.testing.assert_allclose(shared.samples, here.samples, atol=1e-3)
