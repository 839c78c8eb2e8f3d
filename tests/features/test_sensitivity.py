"""Sobol's indices, against models for which they are known."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import drkrnet_tf as dk
from drkrnet_tf.cli.main import main
from tests.simulators.pest_cases import slopes, write_case

PROBLEM = """
[observations]
file = "readings.csv"
kind = "output"
[forecasts]
file = "forecasts.csv"
kind = "output"
""" + "".join(f'[[unknowns]]\nname = "{name}"\nshifts = "{name}"\nstd = 1.0\n' for name in "abc")


@pytest.fixture
def problem(tmp_path):
    (tmp_path / "readings.csv").write_text("name,value,sigma\nproduct,0,1\n")
    (tmp_path / "forecasts.csv").write_text("name\nlevel\n")
    (tmp_path / "problem.toml").write_text(PROBLEM)
    return dk.read_problem(tmp_path / "problem.toml")


def ranked(problem, function, folder, budget):
    found = dk.sensitivity(problem, simulator=function, runs=dk.Runs(budget=budget, folder=folder, workers=1))
    return pd.DataFrame(found.outputs).set_index(["name", "factor"]), found.notes


def test_an_interaction_counts_in_the_totals_alone(problem, tmp_path):
    """a + b c has a variance of 2, half of which needs both b and c."""
    table, _ = ranked(problem, lambda u: [u["a"] + u["b"] * u["c"], 3 * u["c"]], tmp_path / "runs", 1500)
    product, level = table.loc["product"], table.loc["level"]
    assert (np.abs(product.total - 0.5) < 3 * product.total_error).all() and product.total_error.max() < 0.1
    np.testing.assert_allclose(product.first_order, [0.5, 0, 0], atol=0.15)
    np.testing.assert_allclose(level.total, [0, 0, 1])
    np.testing.assert_allclose(level.mean_change, [0, 0, 3 * 2 / np.sqrt(np.pi)], rtol=0.1)


def test_failed_runs_are_counted_and_a_dry_forecast_fails_none(problem, tmp_path):
    def model(u):
        return [np.nan, np.nan] if u["a"] > 1.5 else [u["a"], u["b"] if u["b"] > -0.5 else -np.inf]

    table, notes = ranked(problem, model, tmp_path / "runs", 200)
    assert "runs failed" in notes[-1] and 25 < table.pairs.min() == table.pairs.max() < 40
    np.testing.assert_allclose(table.total.unstack().loc[["product", "level"]], [[1, 0, 0], [0, 1, 0]])


def test_a_control_files_parameters_are_ranked_with_their_ties_and_bounds(tmp_path):
    case = write_case(tmp_path / "case", np.zeros(3), 1.0)
    result = CliRunner().invoke(main, ["sensitivity", str(case), "--out", str(tmp_path / "out"), "--runs", "200"])
    assert result.exit_code == 0 and "heads" in result.output, result.output
    row = slopes(3)[3]
    spreads = [(row[0] + row[3]) * np.log(10), row[1] / 2, row[2] * 1.25]
    parts = np.square(spreads) * stats.truncnorm.var([-2, -2, -0.8], [2, 2, 3.2])
    table = pd.read_csv(tmp_path / "out/outputs.csv").query("is_forecast")
    assert table.factor.tolist() == ["k", "stage", "rain"]
    assert (np.abs(table.total - parts / parts.sum()) < 2 * table.total_error + 0.01).all()


def test_too_few_runs_are_refused_before_any_is_made(tmp_path):
    (tmp_path / "readings.csv").write_text("name,value,sigma\nproduct,0,1\n")
    (tmp_path / "forecasts.csv").write_text("name\nlevel\n")
    (tmp_path / "problem.toml").write_text(PROBLEM + '[[unknowns]]\nname = "d"\nshifts = "d"\nstd = 1.0\n')
    with pytest.raises(dk.InputError, match="4 factors need 48 runs"):
        ranked(dk.read_problem(tmp_path / "problem.toml"), len, tmp_path / "runs", 40)
    assert not (tmp_path / "runs").exists()
