"""The exact density against dense formulas and finite differences."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid, Pixels
from drkrnet_tf.forward.model import Layout
from drkrnet_tf.inversion.invert import task_for
from drkrnet_tf.posterior.centring import Centring
from drkrnet_tf.posterior.density import Density
from drkrnet_tf.posterior.likelihood import Likelihood
from drkrnet_tf.posterior.recipes import choose_recipe
from drkrnet_tf.posterior.samplers.hamiltonian import state_at
from drkrnet_tf.posterior.search.gauss_newton import first_linearisation
from drkrnet_tf.posterior.series_errors import GAINS, noise_model
from drkrnet_tf.priors.gaussian import EstimatedPrior, GaussianPrior
from drkrnet_tf.priors.joint import JointPrior, LayeredPrior
from drkrnet_tf.priors.prior import draw_sizes
from drkrnet_tf.problem.problem import Instruments
from tests.posterior.test_series_errors import campaign

GRID = Grid(6, 5)
TURNED = GaussianField(1.0, 0.7, (0.3, 0.1), angle=30.0)
PRIORS = {
    "gaussian": lambda: GaussianPrior(TURNED, GRID, 4),
    "estimated": lambda: EstimatedPrior(GaussianField(1.0, None, None), GRID, "ln K"),
    "layered": lambda: LayeredPrior(EstimatedPrior(replace(TURNED, mean=0.0), GRID, "k"), Pixels.of(GRID), 2, 0.6),
}


@pytest.mark.parametrize("kind", PRIORS)
def test_coloured_white_noise_has_the_residuals_covariance(kind):
    part = PRIORS[kind]()
    prior = JointPrior(Layout({"lnk": np.ones(part.shape, bool)}), [part])
    sizes = draw_sizes(prior.sizes, np.random.default_rng(1))
    columns = {name: tf.constant(np.full((prior.white_size, 1), size)) for name, size in sizes.items()}
    root = prior.coloured(tf.eye(prior.white_size), columns).numpy()
    covariance = prior.cross(np.eye(prior.layout.size), prior.weights(sizes))
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-5)
    assert np.diag(covariance).min() > 0.05


@pytest.mark.parametrize(
    ("sigma", "instruments"),
    [(np.nan, Instruments()), (0.01, Instruments()), (0.01, Instruments(0.05, 0.02, 30.0)), (np.nan, Instruments(0.0))],
)
def test_the_likelihood_is_the_normal_density_under_the_noises_covariance(sigma, instruments):
    """One test has an unknown offset, and two readings are bounds. The constant cancels between two members."""
    rng = np.random.default_rng(0)
    problem = campaign(sigma=sigma)
    tests = (replace(problem.flow.tests[0], unknown_offset=True), *problem.flow.tests[1:])
    problem = replace(problem, flow=replace(problem.flow, tests=tests), instruments=instruments)
    sides = np.zeros(len(problem.observations), int)
    sides[np.flatnonzero(problem.observations.test == 1)[:2]] = [1, -1]
    seen = replace(problem.observations, sides=tuple(sides))
    model = noise_model(problem, seen, seen.value)
    sizes = [draw_sizes(model.sizes, rng) for _ in range(2)]
    predicted = seen.value * rng.normal(1, 0.01, (2, len(seen)))
    noises = [model.at(one, predicted[0]) for one in sizes]
    gains = {name: rows for name, rows in model.at(sizes[1], predicted[1]).patterns.items() if name in GAINS}
    noises[1] = replace(noises[1], patterns=noises[1].patterns | gains)

    task = SimpleNamespace(noise=model, data=seen.value, datum=0.0)
    likelihood = Likelihood.of(task, SimpleNamespace(noise=noises[0], evidence=SimpleNamespace(predicted=predicted[0])))
    columns = {name: tf.constant([[one[name]] for one in sizes], tf.float64) for name in sizes[0]}
    found = likelihood(tf.constant(predicted), tf.constant([noise.sigma for noise in noises]), columns).numpy()

    shared = np.sum(noises[0].root ** 2, 1) - noises[0].sigma ** 2
    expected = []
    for noise, misses in zip(noises, predicted - seen.value, strict=True):
        covariance = (noise.root @ noise.root.T)[np.ix_(sides == 0, sides == 0)]
        of_values = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(np.linalg.cholesky(covariance)))
        of_bounds = stats.norm.logcdf(sides * misses / np.sqrt(noise.sigma**2 + shared))[sides != 0]
        expected.append(of_values.logpdf(misses[sides == 0]) + of_bounds.sum())
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=1e-5)


def test_a_stated_clock_error_is_a_time_and_a_stated_zero_removes_its_term():
    problem = replace(campaign(sigma=0.01), instruments=Instruments(0.0, 0.02, 30.0))
    seen = problem.observations
    noise = noise_model(problem, seen, seen.value).at({}, 1e-3 * np.log(seen.detail("time")))
    assert list(noise.patterns) == ["gain of a series", "timing of a series"]
    np.testing.assert_allclose(noise.patterns["timing of a series"].sum(0), 30 * 1e-3 / seen.detail("time"))


@pytest.fixture(scope="module")
def density(linear):
    """Its variogram and noise are estimated."""
    prior = EstimatedPrior(GaussianField(1.0, None, None, mean_std=0.5), linear.problem.grid, "ln K")
    stages = linear.inversion(choose_recipe("default", "newton"), prior=prior)[1]
    task = task_for(stages, linear.observed(sigma=np.full(30, np.nan)))
    mode = first_linearisation(task)
    return Density.of(task, mode, Centring.of(task.prior, mode, mode.latent[None], mode.row()[None]))


def test_centring_is_a_change_of_variables_with_the_determinant_that_it_gives(density):
    prior, centring, size = density.prior, density.centring, density.prior.white_size
    point = np.random.default_rng(0).standard_normal(sum(density.lengths))
    points = tf.constant(np.tile(point, (size + 1, 1)), tf.float32)
    latent, free, *_ = tf.split(points, density.lengths, 1)
    free += tf.eye(size + 1, size)  # the map is linear in these
    white, log_determinant = centring.white(prior, latent, free, density.sizes(points))
    assert log_determinant[0] < -5
    assert np.linalg.slogdet(white[:-1] - white[-1])[1] == pytest.approx(log_determinant[0].numpy(), abs=1e-3)
    np.testing.assert_allclose(centring.free(prior, latent, white, density.sizes(points)), free, atol=1e-4)


def test_the_gradient_in_each_part_of_a_point_matches_finite_differences(density):
    rng = np.random.default_rng(0)
    parts = np.repeat(np.eye(4), density.lengths, 1)
    point = 0.3 * rng.standard_normal(parts.shape[1]) + parts[2]
    directions = parts * rng.standard_normal(parts.shape)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    steps = np.array([0.1, 0.1, 0.003, 0.003])  # the energy is quadratic in the first two parts
    points = np.vstack([point, point + steps[:, None] * directions, point - steps[:, None] * directions])
    state = state_at(density, tf.constant(points, tf.float32))
    slopes = directions @ (point - state.score[0].numpy())
    assert np.abs(slopes).min() > 1
    np.testing.assert_allclose((state.energy[1:5] - state.energy[5:]) / (2 * steps), slopes, rtol=0.01)
