"""The search for the mode, where the model is far from linear and the readings suit it badly."""

import numpy as np
import pytest
import tensorflow as tf

from drkrnet_tf import NumericalError
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.inversion.invert import task_for
from drkrnet_tf.posterior.recipes import choose_recipe
from drkrnet_tf.posterior.search.gauss_newton import joint_mode, share_after
from drkrnet_tf.priors.gaussian import EstimatedPrior


@pytest.mark.parametrize(
    ("moves", "share"),
    [
        ([], 1),
        ([1.5, -1.0], 1),
        ([1.5, 1.0, 0.5, -0.1], 1),
        ([1.5, 1.0, -1.0], 0.5),
        ([1.5, 1.0, -1.0, 0.6, 0.1], 0.25),
    ],
)
def test_only_swings_after_the_first_move_slow_the_sizes(moves, share):
    assert share_after([np.array([move, -move]) for move in moves]) == share


@pytest.mark.parametrize("seed", [2, 7])
def test_sizes_settle_where_whole_moves_would_swing(linear, matrix_model, seed):
    """With whole moves, these searches never settle, and end at a chi-square above 50."""

    class Steep(matrix_model):
        def __call__(self, unknowns, state):
            return tf.exp(-super().__call__({"lnk": tf.exp(unknowns["lnk"])}, state))

    prior = EstimatedPrior(GaussianField(0.0, None, None), linear.problem.grid, "ln K", by_std=True)
    problem, stages = linear.inversion(choose_recipe("default", "newton"), model=Steep(linear.matrix), prior=prior)
    rough, sigma = np.random.default_rng(seed).normal(0.4, 0.2, 30), np.full(30, 0.05)
    mode = joint_mode(task_for(stages, linear.observed(problem, rough, sigma)))
    assert np.mean(((rough - mode.evidence.predicted) / sigma) ** 2) < 10
    assert mode.sizes["standard deviation of ln K"] < 5


def test_a_field_that_the_search_cannot_solve_is_blamed_on_the_prior(linear, matrix_model):
    class Unsolvable(matrix_model):
        def __call__(self, unknowns, state):
            return np.nan * super().__call__(unknowns, state)

    problem, stages = linear.inversion(choose_recipe("default"), model=Unsolvable(linear.matrix))
    with pytest.raises(NumericalError, match="the prior allows values that are too extreme"):
        joint_mode(task_for(stages, linear.observed(problem)))
