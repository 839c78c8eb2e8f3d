import numpy as np
import pytest
from scipy import stats

from drkrnet_tf.fields import statistics as scores


def test_crps_of_a_normal_matches_its_closed_form():
    samples, truth = np.random.default_rng(0).standard_normal((20, 20_000)), np.full(20_000, 0.7)
    exact = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - 1 / np.sqrt(np.pi)
    assert scores.crps(samples, truth) == pytest.approx(exact, abs=0.004)


@pytest.mark.parametrize("width", [1.0, 0.5])
def test_coverage_shows_overconfidence(width):
    draws = np.random.default_rng(0).standard_normal((400, 10_000))
    expected = 2 * stats.norm.cdf(width * stats.norm.ppf(0.95)) - 1
    assert scores.coverage(scores.ranks(width * draws[1:], draws[0]), 0.9) == pytest.approx(expected, abs=0.012)
