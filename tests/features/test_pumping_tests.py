"""Pumping tests from files to results, in an aquifer where Theis's formula is the truth."""

import json
import re
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.special import exp1

import drkrnet_tf as dk
from drkrnet_tf.cli.main import main
from drkrnet_tf.diagnostics import padding
from drkrnet_tf.examples import write_example
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.inversion.predictors import built_in_model
from drkrnet_tf.verification.validate import _uniform_fit
from drkrnet_tf.verification.validation import Fold, Validation

T, S, RATE = 4e-3, 5e-4, 0.01
WELLS = {"A": (0.0, 0.0), "B": (40.0, 10.0), "C": (10.0, 45.0)}
PROBLEM = """
grid = { nx = 14, ny = 14, origin = [-25.0, -25.0], cell = 7.0 }
flow = { thickness = 20.0, storage = 1e-3 }
wells = { file = "wells.csv" }
tests = [{ name = "A", pumping = 0.01, stop = 1000 }, { name = "B", pumping = 0.01, stop = 1000 }]
observations = { file = "readings.csv", sigma = 0.005 }
prior = { mean = -8.0, mean_std = 1.0, variance = 0 }
unknowns = [{ name = "storage", scales = "storage", std = 1.0 }]
"""


def theis(distance, time):
    return RATE / (4 * np.pi * T) * exp1(distance**2 * S / (4 * T * np.maximum(time, 1e-9)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pumping")
    x, y = zip(*WELLS.values(), strict=True)
    write_table(
        folder / "wells.csv", {"name": list(WELLS), "x": x, "y": y, "radius": [0.1] * 3, "casing_radius": [0] * 3}
    )
    times = np.r_[np.geomspace(60, 1000, 9), 1000 + np.geomspace(60, 1000, 5)]
    rows = [(test, well, time) for test in "AB" for well in WELLS if well != test for time in times]
    tests, wells, times = map(np.array, zip(*rows, strict=True))
    distances = np.array([np.hypot(*np.subtract(WELLS[test], WELLS[well])) for test, well, _ in rows])
    values = theis(distances, times) - theis(distances, times - 1000)
    values += 0.005 * np.random.default_rng(0).standard_normal(len(rows))
    write_table(folder / "readings.csv", {"test": tests, "well": wells, "time": times, "drawdown": values})
    (folder / "problem.toml").write_text(PROBLEM)
    return folder


@pytest.fixture(scope="module")
def problem(folder):
    return dk.read_problem(folder / "problem.toml")


@pytest.fixture(scope="module")
def posterior(problem):
    return dk.invert(problem, samples=64)


def test_t_and_s_are_found_and_the_saved_result_draws_more(posterior, tmp_path):
    assert posterior.diagnostics.verdict == "ok"
    assert 20 * np.exp(posterior.mean.mean()) == pytest.approx(T, rel=0.02)
    assert 1e-3 * np.exp(posterior.unknowns["storage"].mean()) == pytest.approx(S, rel=0.04)
    dk.save(posterior, tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(f'alt="Test {name}: drawdown; Log derivative"' in page for name in "AB")
    assert "Typical storativity" in page and ">Maps<" not in page
    assert dk.load(tmp_path).sample(32).mean() == pytest.approx(posterior.mean.mean(), abs=0.01)


def test_a_scenario_is_predicted_at_its_time_however_far_the_drawdown_spreads(problem, posterior, folder):
    scenario = folder / "scenario.toml"
    scenario.write_text('time = 1e7\nwells = [{ name = "B", pumping = 0.02 }]\npoints = [{ x = 0.0, y = 40.0 }]')
    found = dk.predict(problem, posterior, scenario)
    assert found.points["drawdown_q50"][0] == pytest.approx(2 * theis(50.0, 1e7), rel=0.02)
    corner = np.hypot(problem.grid.x_centres[0] - 40, problem.grid.y_centres[-1] - 10)
    assert found.maps["drawdown_q50"][-1, 0] == pytest.approx(2 * theis(corner, 1e7), rel=0.02)
    scenario.write_text("time = 60\nrecharge = 1e-9")
    with pytest.raises(dk.InputError, match="only wells can change in time"):
        dk.predict(problem, posterior, scenario)


def test_padding_that_the_drawdown_outruns_gets_a_warning(problem, posterior):
    def verdict(time):
        spread = padding.spread_of_drawdown(problem.flow, posterior.samples, problem.unknowns, posterior.unknowns, time)
        assert spread == pytest.approx(1.5 * np.sqrt(T * time / S), rel=0.03)
        return padding.check_reach(problem.flow, spread).verdict

    assert (verdict(2000), verdict(1e8)) == ("ok", "warning")


def test_validate_finds_that_a_uniform_aquifer_does_as_well_where_it_is_the_truth(folder):
    out = folder / "validation"
    result = CliRunner().invoke(main, ["validate", str(folder / "problem.toml"), "--samples", "64", "--out", str(out)])
    assert result.exit_code == 0, result.output
    record = json.loads((out / "validation.json").read_text())
    assert "A uniform aquifer does as well" in result.output
    assert [fold["held_out"] for fold in record["folds"]] == ["A", "B"]
    assert record["readings"] == 56 == len((out / "held_out.csv").read_text().splitlines()) - 1
    assert record["uniform_error"] == pytest.approx(0.005, rel=0.3)
    assert record["theis_error"] == pytest.approx(0.005, rel=0.3)
    assert record["coverage90"] > 0.75


def fail_without(tests, monkeypatch):
    def invert(part, *arguments, **options):
        if part.forecasts.test[0] in tests:
            raise dk.NumericalError("It did not converge.")
        return dk.invert(part, *arguments, **options)

    monkeypatch.setattr("drkrnet_tf.verification.validate.invert", invert)


def test_a_fold_that_fails_loses_no_other_and_allows_no_conclusion(problem, tmp_path, monkeypatch):
    fail_without({0}, monkeypatch)
    validation = dk.validate(problem, samples=16, folder=tmp_path)
    record = json.loads((tmp_path / "validation.json").read_text())
    assert [fold["held_out"] for fold in record["folds"]] == ["B"]
    assert record["readings"] == 28
    assert record["failures"] == {"A": "It did not converge."}
    assert "Without A: It did not converge.\nNo conclusion, as there is no prediction for A." in str(validation)


def test_validate_fails_if_every_fold_does(problem, tmp_path, monkeypatch):
    fail_without({0, 1}, monkeypatch)
    with pytest.raises(dk.NumericalError, match=r"All 2 folds failed\. It did not converge"):
        dk.validate(problem, folder=tmp_path)
    assert not (tmp_path / "validation.json").exists()


def test_the_uniform_aquifer_is_fitted_well_though_the_inversion_went_astray(problem):
    seen = problem.observations
    no_drawdown = {unknown.name: np.full(3, 14.0) for unknown in problem.unknowns}
    diagnostics = SimpleNamespace(sigma=np.full(len(seen), 0.005))
    astray = SimpleNamespace(samples=np.full(3, problem.prior.mean), unknowns=no_drawdown, diagnostics=diagnostics)
    fitted = _uniform_fit(problem, built_in_model(problem, seen), astray, np.ones(len(seen), bool))
    assert np.sqrt(np.mean((fitted - seen.value) ** 2)) == pytest.approx(0.005, rel=0.3)


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        ((0.5, 0.6), "The inversion predicts better .* 0.55 times"),
        ((0.1, 1.1), "does as well: .* smaller in 1 of 2"),
        ((2.0, 2.0), "A uniform aquifer predicts better.* too narrow: they hold only 0%"),
    ],
)
def test_the_conclusion_follows_the_scores(problem, errors, words):
    seen = problem.observations
    folds = []
    for test, error in enumerate(errors):
        rows = np.flatnonzero(seen.test == test)
        median = seen.value[rows] + error
        folds.append(Fold("AB"[test], rows, median - 1.5, median, median + 1.5, seen.value[rows] - 1, "ok", []))
    assert re.search(words, Validation(problem, "test", folds).conclusion)


def test_what_cannot_be_done_is_refused(folder, problem):
    def changed(old, new):
        (folder / "changed.toml").write_text(PROBLEM.replace(old, new))
        return dk.read_problem(folder / "changed.toml")

    with pytest.raises(dk.InputError, match=r"this problem has 1\. Use --hold-out well"):
        dk.validate(changed("sigma =", 'only = { test = "A" }, sigma ='))
    with pytest.raises(dk.InputError, match="A surrogate"):
        dk.invert(problem, forward="surrogate")


def test_the_example_has_loggers_records_and_truths_on_its_grid(tmp_path):
    write_example("pumping", tmp_path, 0)
    problem = dk.read_problem(tmp_path / "problem.toml")
    assert problem.is_transient
    assert any("averaged 5,712 rows" in note for note in problem.notes)
    assert sum(problem.observations.averaged) == 5712
    assert np.load(tmp_path / "truth_storage.npy").shape == np.load(tmp_path / "truth.npy").shape == problem.grid.shape
