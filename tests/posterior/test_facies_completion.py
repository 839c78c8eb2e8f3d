"""The steps that make facies fit the data, and the algebra that they rest on."""

from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf

import drkrnet_tf as dk
from drkrnet_tf.examples.paper import CHANNELS, Survey, draw_problem, observe, paper_flow
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.forward.model import Forward
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.inversion.invert import task_for
from drkrnet_tf.inversion.stages import prepare
from drkrnet_tf.posterior.completion import mixed
from drkrnet_tf.posterior.completion.mixed import SeparableRoot
from drkrnet_tf.posterior.mode import sampled_error
from drkrnet_tf.posterior.recipes import RECIPES
from drkrnet_tf.posterior.search.gauss_newton import linearised
from drkrnet_tf.posterior.search.warping import Warped, _Warp
from drkrnet_tf.priors.residual import embedding_shape
from drkrnet_tf.problem.unknowns import Unknown

SURVEY = Survey("mixed", 4, 0.02, Grid(16, 16))
RAIN = Unknown("rain", "recharge", "uniform", GaussianField(0, 0.01, None))


def chi_squares(problem, predicted):
    return np.mean(((predicted - problem.observations.value) / problem.observations.sigma) ** 2, 1)


def test_the_shipped_example_is_fitted_from_codes_near_its_truth():
    """Its sensors beside the channels' edges are the last to be fitted."""
    (problem, truth), prior = draw_problem(CHANNELS, 0), dk.load("channels")
    solver = Darcy(problem.flow, problem.observations)
    stages = prepare(problem, prior, RECIPES["default"], solver)
    centre, log_variance = prior.vae.encode(truth[None])
    codes = centre + np.exp(log_variance / 2) * np.random.default_rng(0).standard_normal((32, prior.dimension), "f")
    latent = prior.flow.push(codes)[0].numpy()
    task = task_for(stages, problem).near(stages.prior.decoded(latent).mean(0)).roughened()
    mode = linearised(task, sampled_error(task, np.tile(latent, (8, 1)), 0), latent[0], {})
    completer = stages.inversion.completer
    rows = completer.run(completer.at(task, mode), latent, 0)
    assert chi_squares(problem, solver.readings(rows)).mean() < 1.3
    assert np.mean(rows != truth.ravel()) < 0.05


@pytest.mark.parametrize("cross_term", [0.0, 0.1])
def test_a_separable_root_gives_each_shape_its_variance(cross_term):
    def covariance(up, across):
        return np.exp(-(up**2) / 4 - across**2 / 2 - cross_term * up * across)

    lags = [np.fft.fftfreq(size, 1 / size) for size in embedding_shape((6, 5))]
    root = SeparableRoot.of(np.fft.rfft2(covariance(*np.meshgrid(*lags, indexing="ij"))).real, (6, 5))
    rows, columns = np.divmod(np.arange(30), 5)
    dense = covariance(rows[:, None] - rows, columns[:, None] - columns)
    shapes, units = np.kron(root.along_y, root.along_x), np.eye(30, dtype=np.float32).reshape(30, 6, 5)
    found = root.times(root.transpose_times(units)).numpy().reshape(30, 30)
    assert np.diag(shapes.T @ found @ shapes) == pytest.approx(np.diag(shapes.T @ dense @ shapes), abs=1e-4)
    assert np.allclose(found, dense, atol=1e-4) == (cross_term == 0)


def test_warped_readings_and_jacobians_agree_with_differences():
    solver = Darcy(paper_flow(SURVEY.grid), SURVEY.sensors(), [RAIN])
    rows, change = np.random.default_rng(0).standard_normal((2, 2, 257), np.float32)
    plain = Forward(solver).near(rows[0])
    warped = Forward(Warped(solver), _Warp(plain.state, tf.constant([0.05, 0.0] * 8)))
    readings, jacobians = warped.linearised(tf.constant(rows))
    differences = (warped.run(rows + 0.01 * change) - warped.run(rows - 0.01 * change)) / 0.02
    assert readings.numpy() == pytest.approx(warped.run(rows), abs=1e-5)
    assert np.einsum("mru,mu->mr", np.reshape(jacobians, (2, 16, -1)), change) == pytest.approx(differences, abs=5e-4)


def test_a_damped_step_solves_the_ridge_problem_and_is_never_too_long():
    rng = np.random.default_rng(0)
    slopes, gaps, undone = (rng.standard_normal(shape, np.float32) for shape in ((4, 9), 4, 9))
    ridge = np.linalg.solve(slopes.T @ slopes + mixed.DAMPINGS[0] * np.eye(9), slopes.T @ (gaps + slopes @ undone))
    assert mixed._damped_step(slopes, gaps, undone).numpy() == pytest.approx(ridge, abs=1e-5)
    assert 0.5 < np.linalg.norm(mixed._damped_step(slopes, 1000 * gaps, undone)) / mixed.LONGEST_STEP <= 1
    assert not mixed._damped_step(np.nan * slopes, np.nan * gaps, undone).numpy().any()


def test_a_mixed_prior_of_high_contrast_fits_the_data_and_so_does_its_saved_model(tmp_path):
    """K varies as much as in SPE10, and so do the heads, which are compared by their logarithms."""
    bands = 7.5 * (np.abs(np.arange(16) - 1 - np.arange(1000)[:, None] % 14) < 2)
    fields = (bands[:, :, None] + np.random.default_rng(0).normal(0, 1.2, (1000, 16, 16))).astype(np.float32)
    prior, truth = dk.train_prior(fields[:-14], steps=200, dimension=4), fields[-8]
    problem = replace(observe(SURVEY, truth, 0), unknowns=(RAIN,))
    posterior = dk.invert(problem, prior, samples=32, steps=150)
    samples, solver = posterior.samples, Darcy(problem.flow, problem.observations, [RAIN])
    assert chi_squares(problem, solver.predict(samples, posterior.unknowns)).mean() < 1.5
    assert np.median(np.mean((samples > 3.75) != (truth > 3.75), (1, 2))) < 0.1
    assert (samples[samples < 3.75].std(), samples[samples > 3.75].mean()) == pytest.approx((1.2, 7.5), abs=0.3)

    dk.save(posterior, tmp_path / "result")
    saved = tf.saved_model.load(tmp_path / "result/posterior")
    drawn = saved.sample_unknowns(8, 0)
    assert chi_squares(problem, solver.predict(drawn["lnk"].numpy(), {"rain": drawn["rain"].numpy()})).mean() < 1.5
