import numpy as np
import pytest
from scipy import stats

from experiments.sbibm.c2st import c2st
from experiments.sbibm.posterior import Posterior, Settings
from experiments.sbibm.tasks import TASKS, slcp


def test_the_score_is_the_best_accuracy_that_two_normals_allow():
    first, second = np.random.default_rng(0).standard_normal((2, 2000, 2))
    assert c2st(first, second, 0) == pytest.approx(0.5, abs=0.03)
    assert c2st(first, second + np.array([2, 0]), 0) == pytest.approx(stats.norm.cdf(1), abs=0.03)


def test_slcp_draws_points_with_the_stated_moments():
    points = slcp(np.tile([1.0, -2.0, 1.5, -0.5, 0.7], (20_000, 1)), np.random.default_rng(0)).reshape(-1, 2)
    assert points.mean(0) == pytest.approx([1, -2], abs=0.03)
    assert points.std(0) == pytest.approx([2.25, 0.25], rel=0.02)
    assert np.corrcoef(points.T)[0, 1] == pytest.approx(np.tanh(0.7), abs=0.01)


def test_a_short_training_finds_both_moons():
    """The data at the origin need |a + b| / sqrt(2) between 0.25 and 0.35, and either sign is as likely."""
    task = TASKS["two_moons"]
    posterior = Posterior(*task.draw(5000, 0), task.bound, Settings(depth=3, width=32, steps=300), 0)
    along = posterior.sample(np.zeros(2), 2000, 0).sum(1) / np.sqrt(2)
    assert np.mean(along > 0) == pytest.approx(0.5, abs=0.15)
    assert np.median(np.abs(along)) == pytest.approx(0.32, abs=0.04)
