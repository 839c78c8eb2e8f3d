"""Samples that are corrected on a simulator's own runs, against the analytic posterior."""

from dataclasses import replace

import numpy as np
import pytest

import drkrnet_tf as dk
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.unknowns import Unknown

GRID = dk.Grid(24, 24)
READINGS, SIGMA = 20, 0.02


class Model:
    """Readings of small patches plus a shared level, which 300 runs cannot learn to within the noise.

    The forecasts are the first reading's patch again, the level, and a `later` value that no reading sees.
    """

    def __init__(self):
        rng = np.random.default_rng(0)
        x, y = (a.ravel() for a in np.meshgrid(GRID.x_centres, GRID.y_centres))
        places = rng.random((2, READINGS))
        patches = np.exp(-((x - places[0][:, None]) ** 2 + (y - places[1][:, None]) ** 2) / 0.003)
        self.matrix = np.zeros((READINGS + 3, x.size + 2))
        self.matrix[:READINGS, :-2] = patches / patches.sum(1, keepdims=True)
        self.matrix[:READINGS, -2] = 1
        self.matrix[READINGS] = self.matrix[0]
        self.matrix[-2:, -2:] = np.eye(2)
        self.covariance = np.diag(np.full(x.size + 2, 0.25))
        self.covariance[:-2, :-2] = np.exp(-np.hypot(x - x[:, None], y - y[:, None]) / 0.2)
        truth = np.linalg.cholesky(self.covariance) @ rng.standard_normal(x.size + 2)
        self.data = self.matrix[:READINGS] @ truth + SIGMA * rng.standard_normal(READINGS)
        number = GaussianField(0.0, 0.25, (1.0, 1.0))
        self.problem = replace(
            dk.make_problem(GRID, *places, self.data, SIGMA),
            prior=GaussianField(0.0, 1.0, (0.2, 0.2)),
            unknowns=tuple(Unknown(name, name, "uniform", number) for name in ("level", "later")),
            forecasts=Observations.heads_at(("again", "level", "later"), np.full(3, 0.5), np.full(3, 0.5)),
        )

    def exact_forecasts(self):
        """Their posterior means and standard deviations."""
        both = self.matrix @ self.covariance @ self.matrix.T
        gain = np.linalg.solve(both[:READINGS, :READINGS] + SIGMA**2 * np.eye(READINGS), both[:READINGS, READINGS:]).T
        return gain @ self.data, np.sqrt(np.diag(both[READINGS:, READINGS:] - gain @ both[:READINGS, READINGS:]))

    def invert(self, budget, folder):
        """Also the number of times that the simulator was called."""
        matrix, calls = self.matrix, folder / "calls"
        calls.write_text("")

        def predict(unknowns):
            with calls.open("a") as file:
                file.write(".")
            return matrix @ np.concatenate([np.ravel(values) for values in unknowns.values()])

        runs = dk.Runs(budget=budget, folder=folder / "runs", workers=1)
        simulator = dk.PythonModel(predict, version="1")
        posterior = dk.invert(self.problem, simulator=simulator, runs=runs, samples=256, method="newton")
        return posterior, len(calls.read_text())


@pytest.fixture(scope="module")
def inverted(tmp_path_factory):
    model, folder = Model(), tmp_path_factory.mktemp("real_runs")
    return model, folder, *model.invert(500, folder)


def test_the_first_samples_fit_through_the_simulator_where_the_emulator_alone_does_not(inverted):
    model, _, posterior, calls = inverted
    count = len(posterior.predicted)
    rows = np.column_stack([posterior.samples.reshape(256, -1), *posterior.unknowns.values()])
    outputs = rows @ model.matrix.T
    misfits = np.mean(((outputs[:, :READINGS] - model.data) / SIGMA) ** 2, 1)
    assert calls <= 500 and count >= 50 and posterior.settings["samples_run"] == count
    np.testing.assert_allclose(np.hstack([posterior.predicted, posterior.forecast_samples]), outputs[:count], atol=1e-5)
    assert 0.8 < misfits[:count].mean() < 1.4 and misfits[count:].mean() > 3
    assert posterior.diagnostics.chi_square == pytest.approx(misfits[:count].mean(), rel=1e-3)


def test_the_forecasts_have_the_exact_posterior(inverted):
    model, _, posterior, _ = inverted
    mean, deviation = model.exact_forecasts()
    np.testing.assert_allclose((posterior.forecast_samples.mean(0) - mean) / deviation, 0, atol=0.5)
    np.testing.assert_allclose(posterior.forecast_samples.std(0) / deviation, 1, atol=0.3)
    assert posterior.runs.drivers[1:].argmax(1).tolist() == [1, 2] and posterior.runs.drivers[1:].max(1).min() > 0.95


def test_a_larger_budget_pays_only_for_what_it_adds(inverted):
    model, folder, first, _ = inverted
    little_more, calls = model.invert(540, folder)
    assert calls <= 540 - first.settings["runs"]["spent"] and len(little_more.predicted) > len(first.predicted)
    much_more, calls = model.invert(1000, folder)
    assert 400 < calls <= 1000 - little_more.settings["runs"]["spent"]
    assert much_more.settings["emulator_error"] < 0.7 * first.settings["emulator_error"]
    assert model.invert(1000, folder)[1] == 0
