"""A field in several layers and on scattered cells, against its covariance written out."""

import numpy as np
import pytest
import tensorflow as tf

from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Pixels
from drkrnet_tf.priors.gaussian import EstimatedPrior
from drkrnet_tf.priors.joint import LayeredPrior


@pytest.mark.parametrize("correlation", [0.0, 0.7])
def test_draws_and_products_have_the_stated_covariance(correlation):
    rng = np.random.default_rng(0)
    x, y = 500 + 100 * rng.random(12), 40 * rng.random(12)
    model = GaussianField(0.0, 0.5, (30.0, 10.0), angle=20.0)
    pixels = Pixels.under(x, y, 10 / 16)
    prior = LayeredPrior(EstimatedPrior(model, pixels.grid, "k"), pixels, 3, correlation)
    layers = correlation ** np.abs(np.arange(3) - np.arange(3)[:, None])
    expected = np.kron(layers, model.covariance(x - x[:, None], y - y[:, None]))
    units = np.eye(36, dtype=np.float32).reshape(36, 3, 12)
    weights = prior.weights({}).astype(np.float32)
    product = prior.covariance_times(tf.constant(units), tf.constant(weights)).numpy().reshape(36, 36)
    np.testing.assert_allclose(product, expected, atol=0.025)
    np.testing.assert_allclose(np.tensordot(weights, prior.grams(units), 1), product, atol=1e-4)
    np.testing.assert_allclose(np.cov(prior.sample(600).reshape(600, 36).T), expected, atol=0.1)
