import base64
import re
from configparser import ConfigParser
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from markupsafe import escape

from drkrnet_tf.diagnostics.verdict import Check
from drkrnet_tf.errors import InputError
from drkrnet_tf.inversion import sections
from drkrnet_tf.inversion.sections import Water
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.page import TEMPLATES, join_pages, section, write_page
from drkrnet_tf.report.tables import MOST_ROWS, Table, misfit_table, reading_table

ROOT = Path(__file__).parents[2]
SETTINGS = {"seed": 3, "prior": {"<q>": "<a href='x'>", "lengths": [1.5, 2]}, "resample": True}
BUDGET = {"recharge": np.array([[1.0, 0], [3, 0]]), "rivers": np.array([[1.0, 2], [1, 4.004]])}


def report(folder, result):
    sections.Report(result.problem, result).write(folder / "report.html", result.settings | SETTINGS)
    return (folder / "report.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("report")


@pytest.fixture(scope="module")
def page(folder, result):
    water = Water(312 + np.indices(result.grid.shape)[1] / 10, BUDGET)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sections, "water_of", lambda *_: water)
        return report(folder, result)


def test_the_answer_follows_the_verdict_and_its_doubts_and_the_sampler_comes_last(page):
    order = ["Verdict: warning", "final samples", "Look at", "Typical transmissivity", "rain: factor", ">Forecasts<"]
    order += ['alt="Transmissivity"', "water budget", "rms misfit", "The intervals omit", "Skipped", "Appendix"]
    order += ["krnet", "It suits.", "variance of ln", "The flow is close.", "Chi-square", "Pareto k", ">Settings<"]
    places = [page.index(text) for text in order]
    assert places == sorted(places)
    assert "Advice that is not needed" not in page


def test_users_text_stays_text(page, site):
    texts = [site.title, *site.notes, site.observations.names[2], site.flow.tests[0].name, "<s>", "<q>", "<a href='x'>"]
    for text in [*texts, "<em>", "<kbd>", "<lower>"]:
        assert escape(text) in page
        assert text not in page


def test_the_page_is_self_contained(page):
    sources = re.findall(r'<img [^>]*src="([^"]*)"', page)
    assert len(sources) == 13  # four maps, two of an unknown, the heads, two kinds, residuals, two traces, the set-up
    for source in sources:
        assert base64.b64decode(source.removeprefix("data:image/png;base64,"), validate=True).startswith(b"\x89PNG")
    assert not re.search(r"<(script|link|iframe|object|a)\b|url\(|@import|https?:", page)


def test_nested_settings_are_listed(page):
    assert '<td>prior / lengths</td><td data-heading="Value">1.5, 2</td>' in page


def test_the_table_runs_worst_first_and_keeps_the_digits_that_matter(site, diagnostics):
    rows = reading_table(site, diagnostics).rows
    assert [row[-2:] for row in rows] == [["20.0", "outlier"], ["-5.0", "outlier"], ["-0.8", ""], ["0.1", ""]]
    assert rows[-1][4:6] == ["5403020.0", "312.401"]


def test_the_table_has_a_column_for_tests_or_times_only_where_there_are_any(site, diagnostics):
    timed = replace(site.observations, test=np.full(4, NO_TEST), details={"time": np.array([1, 2, np.nan, 4.5])})
    tested, timed = (reading_table(one, diagnostics) for one in (site, replace(site, observations=timed)))
    assert tested.header[:4] == ["Name", "Kind", "Test", "x"]
    assert timed.header[:4] == ["Name", "Kind", "Time", "x"] and timed.rows[1][2] == "4.5"


def test_the_rms_misfit_is_of_a_typical_sample_in_each_kind_and_allows_for_fitted_offsets(richer, result):
    without_offsets = replace(result, predicted=result.predicted - [0, 0, 300, 0])
    heads, drawdowns = sections.estimate_tables(richer, without_offsets)["groups"].rows
    assert float(heads[3]) == pytest.approx(np.sqrt((0.001**2 + 0.008**2) / 2 + 0.005**2), rel=0.01)
    assert float(drawdowns[3]) == pytest.approx(np.hypot(0.2, 0.05) / 2**0.5, rel=0.01)


def test_the_readings_that_cause_the_misfit_come_first_with_their_shares(site, diagnostics):
    worst, second, *_ = misfit_table(site, diagnostics).rows
    assert worst[0] == site.observations.names[2] and worst[3:] == ["1", "0.2", "20.0", "94%"]
    assert second == ["P1", "Drawdown", "B", "1", "-0.05", "5.0", "6%"]


def test_the_water_budget_gives_means_that_add_up_and_its_worst_discrepancy(site, page):
    recharge, rivers, total = Water(np.zeros(site.grid.shape), BUDGET).table(site.units).rows
    assert recharge == ["Recharge", "2", "1.1 to 2.9", "", ""]
    assert (rivers[1:4], total[1], total[3]) == (["1", "", "3"], "3", "3")
    assert "1e-03 of either" in page


def test_every_template_is_package_data():
    config = ConfigParser()
    config.read(ROOT / "setup.cfg")
    patterns = config["options.package_data"]["drkrnet_tf"].split()
    packed = {path.name for pattern in patterns for path in (ROOT / "drkrnet_tf").glob(pattern)}
    assert "report.html" in packed and set(TEMPLATES.list_templates()) <= packed


def test_a_failed_run_with_many_readings_no_trace_and_no_spread_still_gives_a_short_page(
    site, diagnostics, result, tmp_path
):
    count, grid = 10_000, site.grid
    x, y = (np.random.default_rng(0).uniform(*limits, count) for limits in (grid.x, grid.y))
    ones, names = np.ones(count), tuple(f"P{i}" for i in range(count))
    problem = Problem(
        FlowModel.closed(grid), Observations(names, x, y, ones, ones, np.full(count, "lnk"), np.full(count, NO_TEST))
    )
    failed = replace(
        diagnostics,
        checks=[Check("misfit", "final samples", "unreliable", "No fit.")],
        chi_square=np.inf,
        standardised_residuals=[np.nan, np.inf, *np.linspace(5, 500, count - 2)],
        outliers=list(names),
        predicted_mean=[np.nan, *ones[1:]],
        predicted_std=list(ones),
        sigma=list(ones),
        trace=[],
        offsets={},
    )
    nothing = {"unknowns": {}, "sizes": {}, "forecast_samples": None, "forecast_readings": None}
    result = replace(result, problem=problem, diagnostics=failed, samples=np.zeros((2, *grid.shape)), **nothing)
    page = report(tmp_path, replace(result, predicted=ones[None]))
    assert "Do not rely on this result" in page
    assert "objective" not in page and ">Maps<" not in page
    assert page.count('data-heading="Observed"') == MOST_ROWS
    assert "and 9,980 more" in page


def added(path, site, diagnostics, title):
    write_page(path, site, diagnostics, section("prediction", title=title, table=Table([], []), pictures=[], notes=()))
    return path


def test_pages_are_joined_in_order_before_the_appendix_and_can_be_added_to(folder, page, site, diagnostics):
    hostile = "<!-- more sections -->"
    first, second = added(folder / "a.html", site, diagnostics, hostile), added(folder / "b.html", site, None, "Second")
    out = folder / "client.html"
    join_pages([folder / "report.html", first], out)
    join_pages([out, second], out)
    joined = out.read_text(encoding="utf-8")
    order = ["Verdict", "What was assumed", escape(hostile), "Prediction: Second", "Appendix"]
    assert [joined.count(text) for text in order] == [1] * 5
    assert [joined.index(text) for text in order] == sorted(joined.index(text) for text in order)
    assert "Verdict: warning" in first.read_text(encoding="utf-8")


def test_joining_takes_no_page_of_another_result_and_replaces_no_other_file(folder, page, site, diagnostics):
    other = added(folder / "other.html", site, replace(diagnostics, predicted_mean=[1.0] * 4), "")
    ours, mine = folder / "report.html", folder / "mine.html"
    mine.write_text("<p>Mine</p>")
    for pages, out, message in [
        ([ours, other], folder / "new.html", "another result"),
        ([ours, mine], folder / "new.html", "no sections"),
        ([ours], mine, "in the way"),
        ([ours], ours, "in the way"),
    ]:
        with pytest.raises(InputError, match=message):
            join_pages(pages, out)
    assert mine.read_text() == "<p>Mine</p>" and not (folder / "new.html").exists()
