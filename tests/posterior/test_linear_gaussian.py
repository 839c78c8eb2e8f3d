"""Every sampler and error model against the analytic posterior."""

from dataclasses import replace

import numpy as np
import pytest

from drkrnet_tf.inversion.invert import task_for
from drkrnet_tf.posterior.recipes import choose_recipe
from drkrnet_tf.posterior.search.gauss_newton import plain_mode


def assert_close(draws, exact, mean_within, covariance_within):
    """In units of the exact standard deviations."""
    mean, covariance = exact
    deviation = np.sqrt(np.diag(covariance))
    assert np.abs((draws.mean(0) - mean) / deviation).max() < mean_within
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(deviation, deviation)).max() < covariance_within


@pytest.mark.parametrize(("method", "steps"), [("krnet", None), ("pcn", 600), ("nuts", 400), ("hmc", 240)])
def test_sampler_recovers_the_posterior(linear, method, steps):
    posterior = linear.run(linear.inversion(choose_recipe("default", method, samples=4000, steps=steps)))
    latent, field, evidence = linear.exact()
    assert_close(posterior.latent.points.reshape(-1, 6), latent, 0.1, 0.15)
    assert_close(posterior.samples.reshape(4000, -1), field, 0.1, 0.12)
    assert posterior.diagnostics.verdict == "ok"
    assert posterior.settings["error_model"] == "integrated"
    if method == "krnet":
        assert posterior.diagnostics.log_evidence == pytest.approx(evidence, abs=0.03)
    else:
        assert posterior.diagnostics.r_hat < 1.02 and posterior.diagnostics.effective_sample_size > 1000


def test_tempered_chains_recover_the_posterior(linear):
    """They take no Metropolis step and their error model is sampled, so they are held to less."""
    posterior = linear.run(linear.inversion(choose_recipe("default", "tempered", samples=4000)))
    latent, field, _ = linear.exact()
    assert_close(posterior.latent.points.reshape(-1, 6), latent, 0.25, 0.3)
    assert_close(posterior.samples.reshape(4000, -1), field, 0.5, 0.35)
    assert posterior.diagnostics.verdict == "ok" and posterior.diagnostics.mode_shares == [1]


def test_a_lone_chain_that_looks_ahead_is_still_exact(linear):
    recipe = replace(choose_recipe("paper", "pcn", forward="solver", steps=12_000), printed_prior=False)
    inversion = linear.inversion(replace(recipe, pcn=replace(recipe.pcn, kept=0.9)))
    wide = 10 * linear.sigma
    mode = plain_mode(task_for(inversion[1], linear.observed(sigma=wide)))  # exact, as the problem is linear
    posterior = linear.run(inversion, sigma=wide)
    assert_close(posterior.latent.points[0], (mode.latent, mode.root() @ mode.root()), 0.2, 0.2)


@pytest.mark.parametrize("method", ["krnet", "pcn"])
def test_sampler_finds_the_posterior_from_a_plain_start(linear, method):
    """Here the sampler has all the work to do: no Gaussian approximation brings it near."""
    recipe = replace(choose_recipe("paper", method, forward="solver"), printed_prior=False)
    recipe = replace(recipe, krnet=replace(recipe.krnet, depth=4, fixed_draws=None, steps=600, draws=8000))
    posterior = linear.run(linear.inversion(replace(recipe, pcn=replace(recipe.pcn, chains=64, steps=4000, kept=0.7))))
    latent, _, evidence = linear.exact(whole=False)
    assert_close(posterior.latent.points.reshape(-1, 6), latent, 0.15, 0.15)
    if method == "krnet":
        assert posterior.diagnostics.log_evidence == pytest.approx(evidence, abs=0.05)
    else:
        assert posterior.diagnostics.acceptance_rate == pytest.approx(0.3, abs=0.05)


def test_sampled_error_model_makes_up_for_a_wrong_forward_model(linear, matrix_model):
    wrong = matrix_model(1.05 * linear.matrix + 0.002)
    wrong.has_jacobian = False
    posterior = linear.run(linear.inversion(choose_recipe("default", "pcn", samples=4000, steps=400), model=wrong))
    assert posterior.settings["error_model"] == "sampled"
    assert_close(posterior.samples.reshape(4000, -1), linear.exact()[1], 0.6, 0.3)
    assert posterior.diagnostics.chi_square < 1.3


def test_an_unknown_offset_changes_nothing_and_is_found(linear):
    mask = np.arange(30) < 12
    inversion = linear.inversion(choose_recipe("default", "pcn", steps=100), linear.with_offset(mask))
    plain, shifted = linear.run(inversion), linear.run(inversion, linear.data + 40 * mask)
    assert np.abs(plain.mean - shifted.mean).max() < 0.02
    assert shifted.diagnostics.offsets["A"] == pytest.approx(40, abs=0.15)
    assert shifted.diagnostics.verdict == "ok"


def test_unknown_noise_is_estimated(many_readings):
    inversion = many_readings.inversion(choose_recipe("default", "pcn", steps=100))
    posterior = many_readings.run(inversion, sigma=np.full(200, np.nan))
    assert posterior.diagnostics.sigma[0] == pytest.approx(0.1, rel=0.12)
    assert "Sigma was estimated" in str(posterior.diagnostics)
