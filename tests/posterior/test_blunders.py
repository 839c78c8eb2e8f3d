"""Blunders against dense formulas, and in flow that one can draw astray."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import drkrnet_tf as dk
from drkrnet_tf.diagnostics.diagnosis import without_blunders
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.inversion.invert import task_for
from drkrnet_tf.inversion.stages import SetUp, stages_for
from drkrnet_tf.posterior import blunders
from drkrnet_tf.posterior.recipes import choose_recipe
from drkrnet_tf.priors.gaussian import EstimatedPrior
from drkrnet_tf.training.monitor import Monitor
from tools import blunders as tool

WRONG = np.arange(30) == 7


@pytest.fixture(scope="module")
def inversion(linear):
    return linear.inversion(choose_recipe("default", "newton", samples=500))


@pytest.fixture(scope="module")
def estimating(linear):
    prior = EstimatedPrior(GaussianField(1.0, None, (0.25, 0.25)), linear.problem.grid, "ln K")
    return linear.inversion(choose_recipe("default", "newton"), prior=prior)[1]


def searched(stages, problem, searcher=None):
    return blunders.search_past_blunders(searcher or stages.inversion.searcher, task_for(stages, problem), 0, Monitor())


def log_evidence(linear, data, variance=0.7, widths=0.0):
    signal = linear.matrix @ linear.covariance @ linear.matrix.T * variance / 0.7
    return stats.multivariate_normal(cov=signal + np.diag(linear.sigma**2 + widths**2)).logpdf(data - 1)


def test_each_sensor_has_the_chance_that_bayes_gives_it(linear, inversion):
    data = linear.data + 0.25 * WRONG
    search = searched(inversion[1], linear.observed(data=data))
    patterns = blunders._chances(search.task, search.mode, np.zeros(30, bool))[1]
    chance = blunders.EXPECTED / 30
    freed = np.array([log_evidence(linear, data, widths=widths) for widths in patterns])
    odds = chance / (1 - chance) * np.exp(freed - log_evidence(linear, data))
    assert search.blunder_chances == pytest.approx(odds / (1 + odds.sum()), rel=0.02)


def test_the_sizes_are_fitted_anew_without_a_suspect(linear, estimating):
    data = linear.data + 0.8 * WRONG
    task = task_for(estimating, linear.observed(data=data))
    mode = estimating.inversion.searcher.run(task, 0, Monitor()).mode
    chances, patterns = blunders._chances(task, mode, np.zeros(30, bool))

    def highest(widths):
        def cost(log_ratio):
            return (log_ratio / 1.2) ** 2 / 2 - log_evidence(linear, data, 0.7 * np.exp(log_ratio), widths)

        return -optimize.minimize_scalar(cost, bounds=(-5, 5)).fun

    log_odds = highest(patterns[7]) - highest(0.0) + np.log(blunders.EXPECTED / 30)
    assert np.log(chances[7] / (1 - chances.sum())) == pytest.approx(log_odds, abs=0.1)


@pytest.mark.parametrize("blunder", [2.0, -500.0])
def test_a_blunder_is_named_and_the_map_is_that_of_the_other_readings(linear, inversion, blunder):
    problem = linear.observed(data=linear.data + blunder * WRONG)
    posterior = linear.run(inversion, problem.observations.value)
    matrix = linear.matrix[~WRONG]
    gain = np.linalg.solve(matrix @ linear.covariance @ matrix.T + 0.01 * np.eye(29), matrix @ linear.covariance).T
    deviation = np.sqrt(np.diag(linear.covariance - gain @ matrix @ linear.covariance))
    assert np.abs((posterior.mean.ravel() - 1 - gain @ (linear.data[~WRONG] - 1)) / deviation).max() < 0.2

    found = posterior.diagnostics
    assert found.outliers == ["P7"] and found.blunder_chances[7] > 0.99
    assert found.verdict == "warning" and "P7" in found.reasons[0] and "set aside" in found.reasons[0]
    assert found.standardised_residuals[7] * np.sign(blunder) > 10
    assert without_blunders(problem.observations, found).value == pytest.approx(linear.data, abs=0.3)


def test_without_a_blunder_the_samples_are_those_of_a_plain_search(linear, inversion):
    problem, stages = inversion
    plain = replace(stages, inversion=replace(stages.inversion, seeks_blunders=False))
    posterior = linear.run(inversion)
    assert max(posterior.diagnostics.blunder_chances) < blunders.LIKELY
    np.testing.assert_array_equal(posterior.samples, linear.run((problem, plain)).samples)


@pytest.mark.parametrize(("offset", "named"), [(1.0, [*range(6, 12)]), (0.25, [])])
def test_a_sensors_readings_share_a_blunder_only_if_it_is_far_above_their_noise(linear, inversion, offset, named):
    problem = linear.observed(data=linear.data + offset * (np.arange(30) // 6 == 1))
    places = np.arange(30) // 6 / 10
    seen = replace(problem.observations, names=tuple(f"W{place}" for place in places), x=places, y=places)
    chances = searched(inversion[1], replace(problem, observations=seen)).blunder_chances
    assert np.flatnonzero(chances > blunders.LIKELY).tolist() == named


class Failing:
    """A search that fails until it is given `needed` blunders."""

    def __init__(self, searcher, needed):
        self.searcher = searcher
        self.needed = needed

    def run(self, task, seed, monitor):
        if sum(len(term.rows) for term in task.noise.terms) < self.needed:
            raise dk.NumericalError("The prior is too wide.")
        return self.searcher.run(task, seed, monitor)


def test_an_error_of_the_search_stands_only_if_no_blunder_explains_it(linear, estimating):
    problem = linear.observed(data=linear.data + 30 * WRONG)
    searcher = estimating.inversion.searcher
    chances = searched(estimating, problem, Failing(searcher, 1)).blunder_chances
    assert np.flatnonzero(chances > blunders.LIKELY).tolist() == [7]
    with pytest.raises(dk.NumericalError, match="too wide"):
        searched(estimating, problem, Failing(searcher, 30))


def test_a_blunder_that_draws_the_field_astray_is_still_found():
    """A head that is far above both rivers. To fit it, the variance runs off, and the linearisation is then useless."""
    problem = tool.unread_problem()
    heads = tool.Aquifer(np.full((1, tool.CELLS), tool.PRIOR_MEAN)).readings[0] + 12.0 * (np.arange(12) == 5)
    problem = replace(problem, observations=replace(problem.observations, value=heads))
    search = searched(stages_for(SetUp.of(problem, None, choose_recipe("default", "auto"))), problem)
    assert np.flatnonzero(search.blunder_chances > blunders.LIKELY).tolist() == [5]
    assert search.mode.sizes["variance of ln K"] < 0.7
