"""KRnet as a distribution, fitted to a banana whose density is known."""

import numpy as np
import pytest
import tensorflow as tf
from scipy.stats import multivariate_normal, norm

from drkrnet_tf.errors import InputError, NumericalError
from drkrnet_tf.krnet.fitting import fit_to_density, fit_to_samples, reverse_kl
from drkrnet_tf.krnet.flow import KRnet


def banana(count, seed):
    a, b = np.random.default_rng(seed).standard_normal((2, count))
    return np.column_stack([a, 0.5 * (a**2 - 1) + 0.4 * b]).astype(np.float32)


def banana_up_to_a_constant(x):
    return -(x[:, 0] ** 2 + ((x[:, 1] - 0.5 * (x[:, 0] ** 2 - 1)) / 0.4) ** 2) / 2


def banana_density(x):
    return banana_up_to_a_constant(x) - np.log(2 * np.pi * 0.4)


def small_flow(shake=0.0, **options):
    flow = KRnet(2, blocks=2, depth=4, width=16, **options)
    flow.weights.assign_add(shake * np.random.default_rng(0).standard_normal(flow.weights.shape, np.float32))
    return flow


def test_density_integrates_to_one_and_describes_the_samples():
    distribution, axis = small_flow(0.15, rotation=True, nonlinear=True).distribution(), np.linspace(-12, 12, 301)
    points = np.stack(np.meshgrid(axis, axis), -1).astype(np.float32)
    mass = distribution.prob(points).numpy() * (axis[1] - axis[0]) ** 2
    assert mass.sum() == pytest.approx(1, abs=2e-3)
    samples = distribution.sample(20_000, seed=(1, 2)).numpy()
    cloud, weights = points.reshape(-1, 2), mass.ravel()
    np.testing.assert_allclose(samples.mean(0), weights @ cloud, atol=0.04)
    np.testing.assert_allclose(np.cov(samples.T), np.cov(cloud.T, aweights=weights), rtol=0.05, atol=0.04)


def test_distribution_has_tfp_shapes_and_trainable_variables():
    flow = small_flow(0.15)
    distribution = flow.distribution()
    assert (distribution.event_shape, distribution.batch_shape) == ([2], [])
    assert distribution.sample(seed=(1, 2)).shape == (2,)
    x, log_prob = tf.function(lambda: distribution.experimental_sample_and_log_prob((3, 4), seed=(1, 2)))()
    assert (x.shape, log_prob.shape) == ((3, 4, 2), (3, 4))
    np.testing.assert_allclose(log_prob, distribution.log_prob(x.numpy()), atol=1e-4)
    assert [id(v) for v in distribution.trainable_variables] == [id(flow.weights)]


def test_fit_to_samples_beats_any_gaussian_and_the_distribution_follows():
    flow, unseen = small_flow(), banana(4000, 1)
    distribution, x = flow.distribution(), tf.constant(unseen)
    before = distribution.log_prob(x)
    np.testing.assert_allclose(before, norm.logpdf(unseen).sum(1), rtol=1e-5)
    losses = fit_to_samples(flow, banana(5000, 0), steps=400, learning_rate=1e-2)
    gaussian = multivariate_normal(unseen.mean(0), np.cov(unseen.T)).logpdf(unseen)
    assert len(losses) == 400
    assert np.mean(banana_density(unseen) - gaussian) > 0.6
    assert abs(np.mean(banana_density(unseen) - distribution.log_prob(x).numpy())) < 0.04


def test_fit_to_density_finds_the_shape_and_the_constant():
    flow = small_flow(rotation=True, nonlinear=True)
    losses = fit_to_density(flow, banana_up_to_a_constant, steps=400, learning_rate=1e-2)
    assert np.mean(losses[-30:]) == pytest.approx(-np.log(2 * np.pi * 0.4), abs=0.03)
    a, b = flow.distribution().sample(10_000, seed=(1, 2)).numpy().T
    np.testing.assert_allclose([a.std(), np.std(b - 0.5 * (a**2 - 1))], [1, 0.4], rtol=0.07)


def test_the_same_seed_gives_the_same_fit():
    fits = [fit_to_samples(KRnet(2, depth=1), banana(99, 0), steps=5, seed=seed) for seed in (3, 3, 4)]
    assert fits[0] == fits[1] != fits[2]


def test_path_gradient_has_the_full_gradients_mean_and_vanishes_at_the_target():
    def gradient(flow, target, count, path_only):
        noise = tf.constant(np.random.default_rng(0).standard_normal((count, 2), np.float32))
        with tf.GradientTape() as tape:
            loss = reverse_kl(flow, target, noise, path_only)["loss"]
        return tape.gradient(loss, flow.weights).numpy()

    flow = small_flow(0.1)
    path, full = (gradient(flow, banana_up_to_a_constant, 50_000, only) for only in (True, False))
    assert np.linalg.norm(path - full) < 0.02 * np.linalg.norm(full)
    path, full = (gradient(flow, small_flow(0.1).distribution().log_prob, 8, only) for only in (True, False))
    assert np.linalg.norm(path) < 1e-4 * np.linalg.norm(full)


@pytest.mark.parametrize("samples", [np.zeros(5), np.zeros((5, 3)), np.zeros((0, 2)), np.full((5, 2), np.nan)])
def test_unusable_samples_are_refused(samples):
    with pytest.raises(InputError, match=r"\(count, 2\)"):
        fit_to_samples(small_flow(), samples)


def test_a_density_that_is_not_finite_is_an_error():
    with pytest.raises(NumericalError):
        fit_to_density(KRnet(2, depth=1), lambda x: x[:, 0] * np.nan, steps=30)


def conditional_mean_and_std(c):
    return 3 * c, np.exp(c / 2)


def assert_follows_the_condition(flow):
    conditions = np.array([[-0.8], [0.0], [0.8]])
    draws = flow.distribution(conditions).sample(4000, seed=(1, 2)).numpy()
    mean, std = conditional_mean_and_std(conditions)
    np.testing.assert_allclose(draws.mean(0), mean * [1, -1], atol=0.15)
    np.testing.assert_allclose(draws.std(0), std * [1, 1], rtol=0.1)


def test_fit_to_samples_learns_a_conditional_distribution():
    rng = np.random.default_rng(0)
    conditions = rng.uniform(-1, 1, (20_000, 1))
    mean, std = conditional_mean_and_std(conditions)
    samples = mean * [1, -1] + std * rng.standard_normal((20_000, 2))
    flow = KRnet(2, depth=2, width=16, coupling="affine", conditions=1)
    fit_to_samples(flow, samples, conditions=conditions, steps=300, batch_size=256, learning_rate=1e-2)
    assert_follows_the_condition(flow)


def test_fit_to_density_learns_a_conditional_distribution():
    def log_density(x, c):  # its constant depends on the condition
        return -tf.reduce_sum(((x - c * [3.0, -3.0]) * tf.exp(-c / 2)) ** 2, 1) / 2

    flow = KRnet(2, depth=2, width=16, coupling="affine", conditions=1)
    fit_to_density(flow, log_density, conditions=np.linspace(-1, 1, 200)[:, None], steps=300, learning_rate=1e-2)
    assert_follows_the_condition(flow)


def test_a_spline_parts_two_modes_in_one_dimension():
    rng = np.random.default_rng(0)
    conditions = rng.uniform(1, 2, (6000, 1))
    samples = rng.choice([-1, 1], (6000, 1)) * conditions + 0.3 * rng.standard_normal((6000, 1))
    exact = np.log((norm.pdf(samples, conditions, 0.3) + norm.pdf(samples, -conditions, 0.3)) / 2)
    flow = KRnet(1, depth=1, width=16, coupling="spline", conditions=1)
    fit_to_samples(flow, samples[:4000], conditions=conditions[:4000], steps=400, learning_rate=1e-2)
    fitted = flow.distribution(conditions[4000:]).log_prob(samples[4000:])
    assert abs(exact[4000:].mean() - np.mean(fitted)) < 0.1  # the best Gaussian is 0.9 off


@pytest.mark.parametrize(
    ("count", "conditions", "message"),
    [
        (1, None, "is conditional"),
        (0, np.zeros((5, 1)), "takes no conditions"),
        (1, np.zeros((5, 2)), r"\(count, 1\)"),
        (1, np.full((5, 1), np.nan), "finite"),
    ],
)
def test_unusable_conditions_are_refused(count, conditions, message):
    flow = small_flow(conditions=count)
    with pytest.raises(InputError, match=message):
        fit_to_samples(flow, banana(5, 0), conditions=conditions)
    with pytest.raises(InputError, match=message):
        fit_to_density(flow, banana_up_to_a_constant, conditions=conditions)


def test_conditions_must_pair_with_the_samples():
    with pytest.raises(InputError, match="each of the 5 samples, not 4"):
        fit_to_samples(small_flow(conditions=1), banana(5, 0), conditions=np.zeros((4, 1)))
