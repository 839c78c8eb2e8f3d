import numpy as np
import pytest
import tensorflow as tf

from drkrnet_tf.amortisation.network import Features

CORRELATION = 0.95 ** np.abs(np.subtract.outer(np.arange(6), np.arange(6)))


@pytest.fixture(scope="module")
def examples():
    """Positive readings, whose logarithms are correlated like those of a row of wells."""
    logs = np.random.default_rng(0).multivariate_normal(np.zeros(6), CORRELATION, 20_000)
    return np.exp(0.3 * logs).astype(np.float32)


def test_features_are_white(examples):
    features = Features(examples)(examples).numpy()
    assert np.cov(features.T) == pytest.approx(np.eye(6), abs=0.01)


def test_a_missing_reading_is_drawn_as_the_examples_with_like_neighbours_have_it(examples):
    features = Features(examples[:, :2])
    alike = features(examples[np.abs(examples[:, 0] - 1.3) < 0.02, :2]).numpy()
    drawn = features.drawn(tf.constant([1.3, np.nan]), 4000, tf.constant([0, 1])).numpy()
    assert drawn.mean(0) == pytest.approx(alike.mean(0), abs=0.1)
    assert drawn.std(0) == pytest.approx(alike.std(0), rel=0.1)


@pytest.mark.parametrize(
    ("readings", "is_strange"),
    [
        ([1, 1.05, 1.1, 1.1, 1.05, 1], False),
        ([1, np.nan, 1.1, np.nan, np.nan, 1], False),
        ([1, 1, 1.8, 1, 1, 1], True),
        ([10] * 6, True),
        ([1, 1, np.inf, 1, 1, 1], True),
    ],
)
def test_readings_are_strange_alone_or_together(examples, readings, is_strange):
    assert (Features(examples).strangeness(tf.constant(readings, tf.float32)) > 1) == is_strange
