"""Forecasts that are dry or have no value, and samples that were never run."""

import shutil

import numpy as np
import pandas as pd
import pytest

import drkrnet_tf as dk
from drkrnet_tf.export.export import export_result
from drkrnet_tf.fields.statistics import capped, forecast_band
from drkrnet_tf.inversion.predictors import StoredRuns
from drkrnet_tf.inversion.sections import estimates_as_text
from drkrnet_tf.simulators.processes import Failure
from drkrnet_tf.simulators.store import FORWARD, Run, RunStore
from tests.simulators.test_modflow_models import NEWTON, Site, tdis, wells

needs_mf6 = pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 (mf6) is not on PATH")

BOTTOM = 12  # of the upper layer
PUMPED_LATER = NEWTON | {"a.tdis": tdis("1 1 1", "1 1 1"), "a.wel": wells(period_1=-10, period_2=-320)}
PROBLEM = """
[[unknowns]]
name = "k"
scales = "npf.k"
std = 0.5

[observations]
file = "readings.csv"
kind = "head"
"""
DEEP = "name,x,y,layer,time,kind\ndeep,25,15,2,2,head\n"
ALL = DEEP + "shallow,25,15,1,2,head\nfall,25,15,1,2,drawdown\n"


def problem_with(root, forecasts):
    (root / "readings.csv").write_text("name,x,y,layer,time,value,sigma\ndeep,25,15,2,1,15.86,0.1\n")
    (root / "forecasts.csv").write_text(forecasts)
    (root / "problem.toml").write_text(PROBLEM + '[forecasts]\nfile = "forecasts.csv"\n')
    return dk.read_problem(root / "problem.toml")


def runs_in(root):
    return dk.Runs(budget=120, folder=root / "runs", workers=1)


@pytest.fixture(scope="module")
def inverted(tmp_path_factory):
    """The folder, and the posteriors with the deep forecast alone and with all. The latter is saved."""
    root = tmp_path_factory.mktemp("dry")
    model = dk.Modflow6(Site(root, PUMPED_LATER).folder)
    problems = [problem_with(root, forecasts) for forecasts in (DEEP, ALL)]
    found = [dk.invert(problem, simulator=model, runs=runs_in(root), samples=100) for problem in problems]
    dk.save(found[1], root / "result")
    return root, *found


def test_dry_samples_keep_their_rank_and_those_without_a_value_widen_the_interval():
    draws = np.tile(np.arange(101.0), (5, 1)).T
    draws[:3, 0] = draws[:10, 1] = -np.inf
    draws[41:, 2] = np.inf
    draws[[40, 60], 3] = draws[45:56, 4] = np.nan
    expected = [[5, 50, 95], [-np.inf, 50, 95], [5, np.inf, np.inf], [3, 50, 97], [np.nan, 50, np.nan]]
    np.testing.assert_allclose(forecast_band(draws).T, expected)
    np.testing.assert_array_equal(capped(draws)[[0, 50]], [[3, 10, 0, 0, 0], [50, 50, 40, 50, 50]])


def test_a_handful_of_runs_has_a_median_and_no_interval():
    np.testing.assert_array_equal(forecast_band(np.arange(18.0)[:, None]), [[np.nan], [8.5], [np.nan]])
    assert np.isfinite(forecast_band(np.arange(19.0)[:, None])).all()


@needs_mf6
def test_a_forecast_that_falls_dry_changes_neither_the_posterior_nor_another_forecast(inverted):
    _, alone, together = inverted
    np.testing.assert_array_equal(together.unknowns["k"], alone.unknowns["k"])
    np.testing.assert_array_equal(together.forecast_samples[:, :1], alone.forecast_samples)
    deep, shallow, fall = together.forecast_samples.T
    is_dry = shallow == -np.inf
    assert 0.05 < is_dry.mean() < 0.5 and together.settings["runs"]["failed"] == 0
    assert deep[is_dry].max() < min(BOTTOM, deep[~is_dry].min()) and (shallow[~is_dry] > BOTTOM).all()
    np.testing.assert_array_equal(fall == np.inf, is_dry)


@needs_mf6
def test_the_chance_of_falling_dry_is_in_the_table_the_report_and_the_terminal(inverted):
    root, _, posterior = inverted
    chance = np.isinf(posterior.forecast_samples[:, 1]).mean()
    table = pd.read_csv(root / "result/forecasts.csv")
    np.testing.assert_allclose(table.chance_dry, [0, chance, chance])
    assert (table.q05[1], table.reading_q05[1], table.q95[2]) == (-np.inf, -np.inf, np.inf)
    assert np.isfinite(table.share_k).all()
    for text in (estimates_as_text(posterior), (root / "result/report.html").read_text()):
        assert all(words in text for words in ("Chance dry", f"{chance:.0%}", "dry to 1", " to dry"))


@needs_mf6
def test_design_weighs_the_dry_samples_too(inverted):
    posterior = inverted[2]
    problem = posterior.problem
    count = len(posterior.forecast_samples)
    values = StoredRuns(problem, posterior=posterior).predict({"lnk": posterior.samples[:count]}, problem.forecasts)
    assert np.isfinite(values).all()


@needs_mf6
def test_a_kept_failure_that_may_have_been_a_dry_forecast_is_run_again(inverted, tmp_path):
    root, _, posterior = inverted
    simulator = dk.Modflow6(root / "model").bound(posterior.problem)
    store = RunStore(tmp_path, simulator, 60)
    fields = np.float32([[1], [2]])
    for field, subject in zip(fields, ("cell of reading 'shallow'", "place of reading 'deep'"), strict=True):
        store.keep(Run(field, FORWARD, Failure(f"The {subject} fell dry.")))
    assert RunStore(tmp_path, simulator, 60).names() == [store.name_of(fields[1])]


@needs_mf6
def test_predict_gives_the_chance_that_a_change_dries_a_well(inverted, tmp_path):
    root, _, posterior = inverted
    changed = dk.Modflow6(Site(tmp_path, PUMPED_LATER | {"a.wel": wells(period_1=-10, period_2=-900)}).folder)
    found = dk.predict(posterior.problem, root / "result", simulator=changed, runs=runs_in(tmp_path))
    assert np.isfinite(found.samples[:, 0]).mean() > 0.9  # at such a rate, MODFLOW fails for a few
    assert found.points["chance_dry"][1] > 0.75
    assert found.points["q50"][1] == -np.inf and "dry (dry to " in str(found)


@needs_mf6
@pytest.mark.parametrize("failures", [1, 8])
def test_runs_that_fail_in_predict_do_not_narrow_its_interval(inverted, tmp_path, failures):
    posterior = inverted[1]
    factors = np.sort(posterior.unknowns["k"][: posterior.settings["samples_run"]])
    limit = factors[failures]

    def fragile(unknowns):
        return [unknowns["k"] if unknowns["k"] >= limit else np.nan]

    found = dk.predict(problem_with(tmp_path, DEEP), posterior, simulator=fragile, runs=runs_in(tmp_path))
    assert found.points["chance_failed"] == failures / len(factors) and "Failed" in str(found)
    expected = np.quantile(factors, 0.05) if failures == 1 else np.nan
    np.testing.assert_allclose(found.points["q05"], expected, rtol=1e-6)
    assert ("too few runs" in str(found)) == (failures > 1)


@needs_mf6
def test_only_samples_that_were_run_are_written_as_realisations(inverted, tmp_path):
    root, _, posterior = inverted
    run = posterior.settings["samples_run"]
    model = dk.Modflow6(root / "model")
    notes = dk.write_models(posterior.problem, root / "result", model, tmp_path / "models", realisations=100)
    options = {"format": "modflow", "scale": "k", "quantiles": [], "realisations": 100, "overwrite": False}
    _, more = export_result(root / "result", tmp_path / "maps", **options)
    assert len(list(tmp_path.glob("models/real*"))) == len(list(tmp_path.glob("maps/*real*layer_1*"))) == run < 100
    assert all(f"Only {run} samples" in " ".join(said) for said in (notes, more))
