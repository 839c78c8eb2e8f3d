"""The Newton map against dense formulas, and against brute force where the model is curved."""

from copy import copy
from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats
from scipy.special import logsumexp, softmax

import drkrnet_tf as dk
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.inversion.invert import task_for
from drkrnet_tf.posterior import density, route
from drkrnet_tf.posterior.recipes import choose_recipe
from drkrnet_tf.posterior.samplers import newton, whole
from drkrnet_tf.posterior.samplers.roots import Roots
from drkrnet_tf.posterior.search import gauss_newton
from drkrnet_tf.priors import gaussian as estimated


def standardised_gap(samples, mean, deviation):
    return np.sqrt(np.mean(((samples.reshape(len(samples), -1).mean(0) - mean) / deviation) ** 2))


def test_for_a_linear_model_the_weights_are_level_and_the_draws_exact(linear):
    posterior = linear.run(linear.inversion(choose_recipe("default", "newton", samples=2000)))
    _, (mean, covariance), evidence = linear.exact()
    deviation, found = np.sqrt(np.diag(covariance)), posterior.diagnostics
    assert standardised_gap(posterior.samples, mean, deviation) < 0.05
    np.testing.assert_allclose(posterior.std.ravel(), deviation, rtol=0.07)
    assert found.verdict == "ok" and found.log_evidence == pytest.approx(evidence, abs=0.03)
    assert found.effective_sample_size > 1500


def test_a_few_unknowns_are_drawn_about_the_mode_and_have_their_exact_posterior(linear):
    linear = copy(linear)
    linear.data = 1 + linear.matrix @ linear.basis @ np.linspace(-1, 1, 6)
    basis = tf.constant(linear.basis.T, tf.float32)
    prior = dk.FunctionPrior(lambda latent: tf.reshape(1 + latent @ basis, [-1, 8, 10]), 6)
    posterior = linear.run(linear.inversion(choose_recipe("default", "newton", samples=2000), prior=prior))
    _, (mean, covariance), evidence = linear.exact(whole=False)
    deviation = np.sqrt(np.diag(covariance))
    assert posterior.settings["method_reason"].endswith(route.DIRECTLY)
    assert posterior.diagnostics.log_evidence == pytest.approx(evidence, abs=0.03)
    for samples in (posterior.samples, posterior.sample(2000)):
        assert standardised_gap(samples, mean, deviation) < 0.05
        np.testing.assert_allclose(samples.std(0).ravel(), deviation, rtol=0.06)


def curved_model(linear):
    matrix = tf.constant(linear.matrix[:2].T, tf.float32)
    return dk.TensorFlowModel(lambda lnk: tf.exp(tf.reshape(lnk, [-1, 80]) @ matrix))


@pytest.fixture(scope="module")
def curved(linear):
    """Two readings that grow as the exponential of a local average, and weighted draws from the prior."""
    matrix, values, sigma = linear.matrix[:2], np.array([1.5, 6.0]), 1.0
    problem = dk.make_problem(linear.problem.grid, [0.3, 0.6], 0.5, values, sigma)
    draws = 1 + np.random.default_rng(0).standard_normal((400_000, 80)) @ np.linalg.cholesky(linear.covariance).T
    log_likelihoods = stats.norm.logpdf(np.exp(draws @ matrix.T), values, sigma).sum(1)
    return dk.invert(problem, linear.prior, simulator=curved_model(linear), samples=3000), draws, log_likelihoods


def test_the_weights_correct_a_curved_model(linear, curved):
    posterior, draws, log_likelihoods = curved
    weights = softmax(log_likelihoods)
    assert posterior.settings["method"] == "newton" and posterior.diagnostics.verdict == "ok"
    assert posterior.diagnostics.log_evidence == pytest.approx(
        logsumexp(log_likelihoods) - np.log(len(draws)), abs=0.05
    )
    assert_as_by_brute_force(linear, posterior, draws, weights)


def assert_as_by_brute_force(linear, posterior, draws, weights):
    averages, found = draws @ linear.matrix[:2].T, posterior.samples.reshape(3000, -1) @ linear.matrix[:2].T
    mean = weights @ averages
    deviation = np.sqrt(weights @ (averages - mean) ** 2)
    assert standardised_gap(found, mean, deviation) < 0.06
    np.testing.assert_allclose(found.std(0), deviation, rtol=0.06)


def test_further_samples_are_new_and_like_the_first(curved, tmp_path):
    posterior = curved[0]
    dk.save(posterior, tmp_path)
    further = dk.load(tmp_path).sample(1000)
    both = np.concatenate([posterior.samples, further])
    assert len(np.unique(both, axis=0)) > 0.99 * len(both)
    assert standardised_gap(further, posterior.mean.ravel(), posterior.std.ravel()) < 0.08
    np.testing.assert_allclose(further.std(0), posterior.std, rtol=0.12)


def test_an_estimated_variance_and_sigma_have_their_exact_posterior_and_widen_the_samples(linear, monkeypatch):
    """The truth is a sum over a grid of both sizes, each with its dense Gaussian posterior. So sigma is even."""
    monkeypatch.setattr(density, "TAILS", replace(density.TAILS, typical=1e-3))
    prior = estimated.EstimatedPrior(GaussianField(1.0, None, (0.25, 0.25)), linear.problem.grid, "ln K")
    inversion = linear.inversion(choose_recipe("default", "newton", samples=3000), prior=prior)
    posterior = linear.run(inversion, sigma=np.full(30, np.nan))

    steps = np.linspace(-4.5, 4.5, 46)
    guesses = np.array(np.meshgrid(steps, steps)).reshape(2, -1).T
    sizes = np.exp(1.2 * guesses) * [0.7, 0.02 * linear.data.std()]
    log_weights, means, variances = stats.norm.logpdf(guesses).sum(1), [], []
    for row, (variance, sigma) in enumerate(sizes):
        cross = linear.matrix @ linear.covariance * variance / 0.7
        total = cross @ linear.matrix.T + sigma**2 * np.eye(30)
        gain = np.linalg.solve(total, cross).T
        log_weights[row] -= (
            np.linalg.slogdet(total)[1] + (linear.data - 1) @ np.linalg.solve(total, linear.data - 1)
        ) / 2
        means.append(1 + gain @ (linear.data - 1))
        variances.append(variance - np.sum(gain * cross.T, 1))
    weights = softmax(log_weights)

    for name, logs in zip(("variance of ln K", "sigma of head"), np.log(sizes).T, strict=True):
        found, centre = np.log(posterior.sizes[name]), weights @ logs
        spread = np.sqrt(weights @ (logs - centre) ** 2)
        assert found.mean() == pytest.approx(centre, abs=0.2 * spread) and found.std() == pytest.approx(spread, rel=0.2)
    mean = weights @ np.array(means)
    deviation = np.sqrt(weights @ (np.array(variances) + (np.array(means) - mean) ** 2))
    assert standardised_gap(posterior.samples, mean, deviation) < 0.08
    np.testing.assert_allclose(posterior.std.ravel(), deviation, rtol=0.08)
    assert "The samples allow for this doubt" in str(posterior.diagnostics)


def test_an_estimated_length_blends_to_the_covariance_of_that_length(linear):
    prior = estimated.EstimatedPrior(GaussianField(1.0, None, None), linear.problem.grid, "ln K")
    weights = prior.weights({"variance of ln K": 0.7, "correlation length of ln K": 0.25})
    cells = np.eye(80, dtype=np.float32).reshape(80, 8, 10)
    applied = prior.covariance_times(cells, weights.astype(np.float32)).numpy().reshape(80, 80)
    np.testing.assert_allclose(applied, linear.covariance, atol=0.015)
    np.testing.assert_allclose(np.tensordot(weights, prior.grams(cells), 1), applied, atol=1e-5)


def test_the_search_follows_new_sizes_unless_that_ruins_the_fit(linear):
    prior = estimated.EstimatedPrior(GaussianField(1.0, None, (0.25, 0.25)), linear.problem.grid, "ln K")
    task = task_for(linear.inversion(choose_recipe("default", "newton"), prior=prior)[1], linear.observed())
    mode = gauss_newton.joint_mode(task)
    u = mode.multipliers(mode.noise) @ linear.matrix
    expected = mode.sizes["variance of ln K"] / 0.7 * linear.covariance @ u
    before = 0.9 * expected
    np.testing.assert_allclose(gauss_newton._under_new_sizes(task, mode, before, u, 1.0), expected, atol=0.02)
    for ruinous in (100 * u, np.nan * u):
        assert gauss_newton._under_new_sizes(task, mode, before, ruinous, 1.0) is before


def test_only_the_newton_map_estimates_a_variance(linear):
    problem = replace(linear.observed(), prior=GaussianField(1.0, None, (0.25, 0.25)))
    model = dk.TensorFlowModel(lambda lnk: tf.reshape(lnk, [-1, 80])[:, :30])
    with pytest.raises(dk.InputError, match="Only the Newton map can estimate the variance of ln T"):
        dk.invert(problem, simulator=model, method="pcn")


def test_roots_are_found_where_they_exist():
    wanted = np.array([[0.2, -0.5], [30.0, 0.1], [-2.0, 0.0]])  # expm1 never reaches -2

    def remainder(members, changes):
        left = wanted[members] - np.expm1(changes)
        return left, np.mean(left**2, 1) / 1e-4

    roots = Roots.starting_at(remainder, np.zeros((3, 2)))
    roots.by_secants()
    roots.by_newton(lambda _, changes: np.exp(changes)[:, None] * np.eye(2))
    assert roots.solved.tolist() == [True, True, False]
    np.testing.assert_allclose(roots.changes[:2], np.log1p(wanted[:2]), atol=3e-3)


def test_many_precise_readings_of_a_curved_model_fail_krnets_check_and_the_default_turns_to_newton(linear):
    def sums_of_k(lnk):
        k = tf.exp(tf.reshape(lnk, [-1, 80]))
        return k[:, :60] + k[:, 20:]

    model = dk.TensorFlowModel(sums_of_k)
    truth = linear.prior.sample(1, 5)
    exact = model.function(truth).numpy()[0]
    problem = dk.make_problem(linear.problem.grid, np.full(60, 0.5), 0.5, exact, 0.02 * exact)
    forced = dk.invert(problem, linear.prior, simulator=model, method="pcn", error_model="integrated", steps=40)
    failed = {check.name: check for check in forced.diagnostics.checks if check.verdict != "ok"}
    assert "not your inputs" in failed["linearisation"].advice
    assert dk.invert(problem, linear.prior, simulator=model, samples=64).settings["method"] == "newton"


@pytest.mark.parametrize(("spread", "reason"), [(0.0, route.BY_PILOT), (10.0, route.BY_CHAINS)])
def test_where_weights_are_costly_the_draws_stand_only_if_a_pilot_allows(many_readings, monkeypatch, spread, reason):
    case, pilot = many_readings, whole.NewtonMap.pilot
    monkeypatch.setattr(route, "COSTLY_VALUES", 0)
    monkeypatch.setattr(whole.NewtonMap, "pilot", lambda *given: pilot(*given) + spread * np.resize([-1, 1], 16))
    prior = estimated.EstimatedPrior(GaussianField(1.0, None, (0.25, 0.25)), case.problem.grid, "ln K")
    posterior = case.run(case.inversion(choose_recipe("default", "newton", samples=256), prior=prior))
    assert posterior.settings["method_reason"].endswith(reason) and posterior.diagnostics.verdict == "ok"
    further = posterior.sample(256)
    assert standardised_gap(further, posterior.mean.ravel(), posterior.std.ravel()) < 0.15
    assert np.median(further.std(0) / posterior.std) == pytest.approx(1, abs=0.06)


def test_draws_that_are_not_solved_are_never_handed_out(many_readings, monkeypatch):
    """The pilot's are all solved, and a fifth of the others are not."""
    propose = newton.Proposer.propose

    def failing(self, subspace, count, weighed, rng):
        proposals = propose(self, subspace, count, weighed, rng)
        proposals.log_weights[::5] = proposals.log_weights[::5] if weighed else -np.inf
        return proposals

    monkeypatch.setattr(route, "COSTLY_VALUES", 0)
    monkeypatch.setattr(newton.Proposer, "propose", failing)
    posterior = many_readings.run(many_readings.inversion(choose_recipe("default", "newton", samples=64)))
    assert posterior.settings["method_reason"].endswith(route.BY_CHAINS)


def test_where_the_weights_are_uneven_chains_give_the_posterior_of_a_curved_model(linear, curved, monkeypatch):
    """The chains start far off, at draws of the prior."""
    propose = newton.Proposer.propose

    def badly(self, subspace, count, weighed, rng):
        proposals = propose(self, subspace, count, weighed, rng)
        drawn = {"latent": rng.standard_normal((count, 6)), "multipliers": np.zeros((count, 2))}
        return proposals._replace(log_weights=10 * rng.standard_normal(count), **drawn)

    monkeypatch.setattr(newton.Proposer, "propose", badly)
    weighted, draws, log_likelihoods = curved
    posterior = dk.invert(weighted.problem, linear.prior, simulator=curved_model(linear), samples=3000)
    assert posterior.diagnostics.verdict == "ok" and posterior.diagnostics.pareto_k is None
    assert_as_by_brute_force(linear, posterior, draws, softmax(log_likelihoods))
