"""Users' own forward models, against the analytic posterior."""

import numpy as np
import pytest
import tensorflow as tf

import drkrnet_tf as dk
from drkrnet_tf.fields.grid import Pixels
from drkrnet_tf.forward.emulator import Cosines, Emulator, Joined, TrainingRuns, Values, regress
from drkrnet_tf.forward.model import Layout
from drkrnet_tf.posterior.emulation import Plan

QUICKLY = {"method": "pcn", "steps": 400}


def assert_exact(posterior, linear):
    mean, covariance = linear.exact()[1]
    deviation = np.sqrt(np.diag(covariance))
    assert np.sqrt(np.mean(((posterior.mean.ravel() - mean) / deviation) ** 2)) < 0.12
    np.testing.assert_allclose(posterior.std.ravel(), deviation, rtol=0.15)


def test_a_tensorflow_function_stands_in_the_likelihood(linear):
    matrix = tf.constant(linear.matrix.T, tf.float32)
    model = dk.TensorFlowModel(lambda fields: tf.reshape(fields, [-1, 80]) @ matrix)
    posterior = dk.invert(linear.observed(), linear.prior, simulator=model, **QUICKLY)
    assert_exact(posterior, linear)
    assert "runs" not in posterior.settings and "TensorFlow function" in posterior.settings["simulator"]


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda fields: fields[:, 0], "returned shape"),
        (lambda fields: fields.numpy(), "make it a PythonModel"),
        (lambda fields: tf.stop_gradient(tf.reshape(fields, [-1, 80])[:, :30]), "cannot differentiate"),
    ],
)
def test_a_faulty_tensorflow_function_is_named(linear, function, words):
    with pytest.raises(dk.InputError, match=words):
        dk.invert(linear.observed(), linear.prior, simulator=dk.TensorFlowModel(function))


def test_a_function_without_gradients_keeps_its_budget_and_its_failures_are_reported(linear, tmp_path):
    matrix, calls = linear.matrix, tmp_path / "calls"

    def predict(field):
        with calls.open("a") as file:
            file.write(".")
        return matrix @ field.ravel() if field[4, 5] < 1.7 else np.full(30, -1e30)

    runs = dk.Runs(budget=300, folder=tmp_path, workers=1)
    posterior = dk.invert(linear.observed(), linear.prior, simulator=predict, runs=runs, **QUICKLY)
    assert_exact(posterior, linear)
    spent, checks = posterior.settings["runs"], {check.name: check for check in posterior.diagnostics.checks}
    assert len(calls.read_text()) == spent["spent"] <= 300 and spent["failed"] > 0
    assert "from the prior" in checks["failed runs"].finding and "is higher" in checks["failed runs"].finding
    assert "through the simulator itself" in checks["misfit"].subject and checks["misfit"].verdict == "ok"


def test_a_simulator_that_ignores_the_field_is_refused_after_one_round(linear, tmp_path):
    data, runs = linear.data, dk.Runs(budget=58, folder=tmp_path, workers=1)
    with pytest.raises(dk.InputError, match="All 10 fields gave the same predictions"):
        dk.invert(linear.observed(), linear.prior, simulator=lambda field: data, runs=runs, **QUICKLY)


def test_an_adjoint_makes_do_with_fewer_runs_than_cells(linear, tmp_path):
    matrix = linear.matrix
    model = dk.PythonModel(lambda field: matrix @ field.ravel(), lambda field, weights: weights @ matrix)
    runs = dk.Runs(budget=75, folder=tmp_path, workers=1)
    posterior = dk.invert(linear.observed(), linear.prior, simulator=model, runs=runs, samples=2000, steps=100)
    assert_exact(posterior, linear)
    assert posterior.settings["runs"]["adjoint"] == 30 and posterior.settings["emulator_error"] < 0.01
    assert posterior.diagnostics.log_evidence == pytest.approx(linear.exact()[2], abs=0.1)


@pytest.mark.parametrize("has_adjoint", [False, True])
def test_every_plan_leaves_runs_for_the_samples(has_adjoint):
    for budget in (40, 41, 99, 500, 1000, 5000):
        for readings in (1, 13, 225, 10_000):
            plan = Plan.of(budget, readings, has_adjoint)
            assert 3 <= plan.per_round < plan.training - plan.per_jacobian
            assert budget - plan.training >= (200 if budget >= 500 else 16)


def test_the_emulator_learns_a_curved_model_and_knows_its_error(linear):
    def curved(fields):
        averages = fields.reshape(len(fields), -1) @ linear.matrix[:6].T
        return np.exp(averages) + 3 * np.sin(2 * averages[:, ::-1])

    fields, unseen, zeros = linear.prior.sample(300, 0), linear.prior.sample(500, 1), np.zeros(6)
    design = TrainingRuns(fields.reshape(300, 80), curved(fields), np.zeros(300, int), np.zeros((6, 80)), np.ones(6))
    active = np.arange(80).reshape(8, 10) > 0
    features = Joined([Cosines(Pixels.of(linear.problem.grid))], active.ravel())
    fit, model = regress(design, features, np.full(6, 0.1), zeros > 0), Emulator(Layout.of(active), 6, 320)
    error = np.mean(
        (model.fitted(fit, zeros).run(np.where(active, unseen, np.nan).reshape(500, -1)) - curved(unseen)) ** 2
    )
    assert error < 0.5 * curved(unseen).var(0).mean()
    assert error == pytest.approx(np.diag(fit.error).mean(), rel=0.35)


def scattered_pixels(rng):
    """Some share a pixel."""
    return Pixels.under(rng.random(40), 2 * rng.random(40), 0.3)


def test_the_features_have_their_true_transpose():
    rng = np.random.default_rng(0)
    mask = rng.random(3 * 40 + 70) < 0.9
    features = Joined([Cosines(scattered_pixels(rng), layers=3), Values(70)], mask)
    matrix = features.terms(np.eye(len(mask)))
    np.testing.assert_allclose(features.transposed(np.eye(matrix.shape[1])), matrix.T, atol=1e-12)
    assert not matrix[~mask].any()


def test_the_emulator_finds_the_few_unknowns_that_matter():
    """Far fewer runs than unknowns, so equal weights could learn next to nothing."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((60, 800 + 5))
    slopes = np.zeros((4, 805))
    slopes[:, 800:] = rng.standard_normal((4, 5))
    design = TrainingRuns(rows, rows @ slopes.T, np.zeros(60, int), 0 * slopes, np.ones(4))
    features = Joined([Cosines(Pixels.of(dk.Grid(20, 20)), layers=2), Values(5)], np.ones(805, bool))
    np.testing.assert_allclose(regress(design, features, np.full(4, 0.01), np.ones(4, bool)).linear, slopes, atol=0.01)
