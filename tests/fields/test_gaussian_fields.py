"""Covariance models against their definitions, and the expansion against a dense eigendecomposition."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from drkrnet_tf.fields.covariance import MODELS, GaussianField, draw_fields, expansion
from drkrnet_tf.fields.grid import Grid

CASES = [(Grid(12, 12), (0.2, 0.2)), (Grid(14, 8, (5.0, 8.0), (-1.0, 0.0)), (1.1, 0.3))]


def dense_covariance(grid, lengths):
    points = np.stack(np.meshgrid(grid.x_centres, grid.y_centres), -1).reshape(-1, 2) / lengths
    return 0.5 * np.exp(-cdist(points, points))


@pytest.mark.parametrize(("name", "order"), [("exponential", 0.5), ("matern32", 1.5), ("matern52", 2.5)])
def test_matern_models_match_the_bessel_form(name, order):
    h = np.linspace(0.01, 5, 30)
    z = np.sqrt(2 * order) * h
    np.testing.assert_allclose(MODELS[name](h), 2 ** (1 - order) / gamma(order) * z**order * kv(order, z))


def test_gaussian_and_spherical_models_at_known_distances():
    h = np.array([0, 0.5, 1, 2])
    np.testing.assert_allclose(MODELS["gaussian"](h), [1, 0.778801, 0.367879, 0.018316], atol=1e-6)
    np.testing.assert_allclose(MODELS["spherical"](h), [1, 5 / 16, 0, 0])


def test_the_first_axis_turns_anticlockwise_and_the_means_variance_adds():
    model = GaussianField(0.0, 2.0, (10.0, 1.0), angle=30.0, mean_std=3.0)
    lags = np.array([0, 10 * np.exp(1j * np.pi / 6), np.exp(2j * np.pi / 3), 1e4])
    np.testing.assert_allclose(model.covariance(lags.real, lags.imag), 9 + 2 * np.exp([0, -1, -1, -np.inf]))


@pytest.mark.parametrize(("grid", "lengths"), CASES)
def test_expansion_keeps_the_fewest_leading_eigenpairs_that_hold_95_percent(grid, lengths):
    covariance = dense_covariance(grid, lengths)
    terms = expansion(GaussianField(1.0, 0.5, lengths), grid).reshape(-1, len(covariance))
    eigenvalues = np.linalg.eigvalsh(covariance)[::-1][: len(terms)]
    np.testing.assert_allclose(terms @ terms.T, np.diag(eigenvalues), atol=1e-10)
    np.testing.assert_allclose(terms @ covariance, eigenvalues[:, None] * terms, atol=1e-10)
    assert eigenvalues[:-1].sum() < 0.95 * np.trace(covariance) <= eigenvalues.sum()


def test_draws_are_seeded_and_have_the_models_moments():
    grid, lengths = CASES[1]
    first, second = (draw_fields(GaussianField(1, 0.5, lengths), grid, 20_000, np.random.default_rng(0)) for _ in "ab")
    np.testing.assert_array_equal(first, second)
    assert (first.shape, first.dtype) == ((20_000, 8, 14), np.float32)
    assert first.mean() == pytest.approx(1, abs=0.01)
    assert first.var(0).mean() == pytest.approx(0.95 * 0.5, rel=0.015)
    np.testing.assert_allclose(np.cov(first.reshape(20_000, -1).T), dense_covariance(grid, lengths), atol=0.06)


@pytest.mark.parametrize(("grid", "angle"), [(Grid(5, 4), 0), (Grid(4, 5), 0), (Grid(4, 4), 30)])
def test_expansion_refuses_what_has_no_mirror_symmetry(grid, angle):
    with pytest.raises(ValueError, match="even number"):
        expansion(GaussianField(0.0, 1.0, (0.3, 0.1), angle=angle), grid)
