from dataclasses import replace

import arviz
import numpy as np
import pytest
import tensorflow as tf
from scipy import signal, stats

from drkrnet_tf import NumericalError
from drkrnet_tf.diagnostics.diagnosis import diagnose
from drkrnet_tf.diagnostics.fit import _check_coverage, _leave_sensors_out
from drkrnet_tf.diagnostics.sampling import Starts, check_chains, check_starts, check_weights
from drkrnet_tf.inversion.invert import task_for
from drkrnet_tf.posterior.importance import Importance, resample, smooth
from drkrnet_tf.posterior.noise import KnownTerm
from drkrnet_tf.posterior.recipes import choose_recipe
from drkrnet_tf.posterior.samplers.exact import Convergence
from drkrnet_tf.posterior.samplers.variational import until_level
from drkrnet_tf.problem.observations import Groups
from drkrnet_tf.training.monitor import Monitor


@pytest.fixture(scope="module")
def inversion(linear):
    return linear.inversion(choose_recipe("default", "pcn", samples=200, steps=100))


def test_residuals_leave_each_reading_out(linear, inversion):
    total = linear.matrix @ linear.covariance @ linear.matrix.T + np.diag(linear.sigma**2)
    expected = []
    for i in range(30):
        rest = np.arange(30) != i
        gain = np.linalg.solve(total[np.ix_(rest, rest)], total[rest, i])
        expected.append(
            (linear.data[i] - 1 - gain @ (linear.data[rest] - 1)) / np.sqrt(total[i, i] - gain @ total[rest, i])
        )
    found = linear.run(inversion).diagnostics
    assert found.standardised_residuals == pytest.approx(expected, abs=0.02)
    assert found.held_out_coverage == pytest.approx(np.mean(np.abs(expected) < stats.norm.ppf(0.95)))


def test_a_sensor_is_predicted_without_any_of_its_own_readings(linear):
    total = linear.matrix @ linear.covariance @ linear.matrix.T + np.diag(linear.sigma**2)
    precision, own = np.linalg.inv(total), np.arange(30) % 5 == 2
    misses, variances = _leave_sensors_out(precision, precision @ linear.data, Groups.by(np.arange(30) % 5))
    gain = np.linalg.solve(total[np.ix_(~own, ~own)], total[np.ix_(~own, own)]).T
    assert misses[own] == pytest.approx(linear.data[own] - gain @ linear.data[~own])
    assert variances[own] == pytest.approx(np.diag(total[np.ix_(own, own)] - gain @ total[np.ix_(~own, own)]))


@pytest.mark.parametrize(
    ("held", "count", "verdict"), [(8, 12, "ok"), (42, 64, "warning"), (4, 12, "unreliable"), (850, 1000, "ok")]
)
def test_coverage_must_be_clearly_and_notably_low_to_count(held, count, verdict):
    assert _check_coverage(np.arange(count) < held).verdict == verdict


def test_the_headline_misfit_leaves_out_what_gains_and_drift_absorb(linear, inversion):
    problem, stages = inversion
    problem = linear.observed(problem, linear.data + 0.5)
    task = task_for(stages, problem)
    task = replace(task, noise=replace(task.noise, terms=(KnownTerm("drift", np.full((1, 30), 5.0)),)))
    inferred = stages.inversion.run(task, 0, Monitor())
    predicted = stages.exact.readings(inferred.rows)
    found = diagnose(problem, inferred, predicted, {}, None)
    assert found.predicted_mean == pytest.approx(predicted.mean(0))
    rms = np.sqrt(np.mean((problem.observations.value - predicted.mean(0)) ** 2))
    assert rms > 0.2 and f"an rms of {rms:.2g} in head" in str(found)


def test_a_wrong_reading_is_named_and_its_neighbours_are_not(linear, inversion):
    found = linear.run(inversion, linear.data + 2.0 * (np.arange(30) == 7)).diagnostics
    assert found.outliers == ["P7"] and found.verdict != "ok"
    assert any("P7" in reason for reason in found.reasons)


@pytest.mark.parametrize("fault", ["shuffled", "small sigma", "far from the prior"])
def test_faulty_data_are_unreliable(linear, inversion, fault):
    data = {"shuffled": np.random.default_rng(0).permutation(linear.data), "far from the prior": linear.data + 6}
    sigma = linear.sigma / 10 if fault == "small sigma" else None
    assert linear.run(inversion, data.get(fault), sigma).diagnostics.verdict == "unreliable"


def test_a_loss_that_is_not_finite_is_an_error(linear, matrix_model):
    class Broken(matrix_model):
        def __call__(self, unknowns, state):
            sound = super().__call__(unknowns, state)
            return sound + tf.sqrt(sound - tf.stop_gradient(sound))  # adds zero, with an infinite slope

    with pytest.raises(NumericalError, match="not finite"):
        linear.run(linear.inversion(choose_recipe("default", error_model="none"), model=Broken(linear.matrix)))


@pytest.mark.parametrize(("spread", "verdict"), [(0.5, "ok"), (2.5, "warning"), (3.5, "unreliable"), (8, "unreliable")])
def test_smoothing_agrees_with_arviz(spread, verdict):
    log_ratios = spread * np.random.default_rng(1).standard_normal(3600)  # so neither has to round the tail's length
    log_weights, k = arviz.psislw(log_ratios.copy())
    importance = smooth(log_ratios)
    assert importance.pareto_k == pytest.approx(float(k), abs=0.01)
    assert importance.weights == pytest.approx(np.exp(log_weights), rel=0.02)
    assert check_weights(importance, is_whole=False).verdict == verdict


@pytest.mark.parametrize(("size", "verdict"), [(4, "unreliable"), (30, "warning"), (200, "ok")])
def test_a_handful_of_effective_samples_is_unreliable_whatever_the_tail(size, verdict):
    weights = (np.arange(256) < size) / size
    assert check_weights(Importance(weights, 0.5, 0.0), is_whole=True).verdict == verdict
    assert check_chains(Convergence(1.0, size, size), is_whole=True).verdict == verdict


def test_resampling_moves_draws_to_the_target():
    rng = np.random.default_rng(0)
    x = 1.5 * rng.standard_normal(20_000)
    importance = smooth(stats.norm(1, 0.5).logpdf(x) - stats.norm(0, 1.5).logpdf(x) + 3)
    chosen = x[resample(importance.weights, 5000, rng)]
    assert (chosen.mean(), chosen.std(), importance.log_mean) == pytest.approx((1, 0.5, 3), abs=0.03)


def test_chain_figures_agree_with_theory_and_arviz():
    points = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((4, 4000, 1)), axis=1)
    found = Convergence.of(points)
    assert found.least == pytest.approx(16_000 * 0.2 / 1.8, rel=0.15) and check_chains(found, False).verdict == "ok"
    points[0] += 1.5
    found = Convergence.of(points)
    assert found.r_hat == pytest.approx(arviz.rhat(points[..., 0]), abs=0.01)
    assert check_chains(found, False).verdict != "ok" and check_chains(found, True).verdict != "ok"
    assert check_chains(Convergence.of(np.ones((1, 100, 2))), False).verdict == "unreliable"


def test_chains_of_which_a_quarter_are_frozen_are_not_ok():
    points = np.random.default_rng(0).standard_normal((16, 500, 2))
    points[:4] = 0.3 * points[:4, :1]
    assert arviz.rhat(points[..., 0], method="split") < 1.05
    assert check_chains(Convergence.of(points), is_whole=False).verdict != "ok"


@pytest.mark.parametrize(("log_ratios", "k"), [(np.zeros(500), 0), (np.r_[0, np.full(499, -np.inf)], 10)])
def test_weights_that_are_level_or_all_in_one_draw_have_no_tail_to_fit(log_ratios, k):
    assert smooth(log_ratios).pareto_k == k


def test_training_ends_only_once_the_loss_is_level():
    falling = list(-0.1 * np.arange(400))
    assert until_level(40, {"loss": falling}) < 0.1
    assert until_level(40, {"loss": falling + [falling[-1]] * 400}) >= 1


@pytest.mark.parametrize(
    ("shares", "r_hat", "fall", "all_sampled", "verdict"),
    [
        ([0.94, 0.06], 1.3, 2, False, "ok"),
        ([1.0], 2.5, 2, True, "warning"),
        ([1.0], 1.3, 30, True, "warning"),
        ([0.6, 0.4], 6, 0, True, "warning"),
        ([0.05] * 20, 6, 0, True, "warning"),
        ([0.6, 0.4], 6, 0, False, "unreliable"),
    ],
)
def test_starts_that_disagree_or_have_not_settled_are_never_ok(shares, r_hat, fall, all_sampled, verdict):
    assert check_starts(Starts(32, shares, r_hat, 50, fall), all_sampled).verdict == verdict
