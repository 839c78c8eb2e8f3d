import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from drkrnet_tf.fields.statistics import variogram
from drkrnet_tf.learning.figure import prior_figure
from drkrnet_tf.prediction.predict import prediction_figure
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.report.charts import fit_figure, residual_figure
from drkrnet_tf.report.tables import outlier_indices
from drkrnet_tf.verification.calibration import LEVELS, Calibration, chance_band
from experiments.figures import method_figures, samples_figure, surrogate_figure


def images(figure):
    return {axes.get_title(): axes.images[0] for axes in figure.axes if axes.images}


def titled(figure, title):
    return next(axes for axes in figure.axes if axes.get_title() == title)


def test_all_methods_share_one_field_scale_and_one_variance_scale(site, samples):
    figures = method_figures(samples[0], {"narrow": samples, "wide": 3 * samples}, site.grid)
    narrow, wide = images(figures["narrow"]), images(figures["wide"])
    variance = wide.pop("Posterior variance")
    assert narrow.pop("Posterior variance").get_clim() == variance.get_clim() == (0, variance.get_array().max())
    np.testing.assert_allclose(variance.get_array(), 9 * samples.var(axis=0), rtol=1e-4)
    fields = [*narrow.values(), *wide.values()]
    values = np.array([image.get_array() for image in fields])
    assert len(fields) == 10
    assert {image.get_clim() for image in fields} == {(values.min(), values.max())}


def test_six_samples_share_a_scale_under_a_title_that_is_not_mathematics(site, samples):
    figure = samples_figure(samples, site.grid, r"$\nonsense$")
    figure.draw_without_rendering()  # would raise if the title were parsed
    assert [image.get_clim() for image in images(figure).values()] == [(samples[:6].min(), samples[:6].max())] * 6


def test_the_surrogate_is_scored_on_active_cells(site, samples):
    exact = np.where(site.flow.active, 1.0 + np.arange(20), np.nan)
    figure = surrogate_figure(samples[0], exact, 1.025 * exact, site.grid)
    maps = images(figure)
    assert figure.get_suptitle().endswith(" 2.5%")
    assert maps["Solver"].get_clim() == maps["Surrogate"].get_clim()
    assert maps["Difference"].get_clim() == pytest.approx((-0.5, 0.5))


def test_the_prior_figure_compares_two_real_fields_with_all_draws_on_active_cells(site, samples):
    real = np.where(site.flow.active, samples[:2], np.nan)
    drawn = 3 * samples[2:].cumsum(axis=2)
    figure = prior_figure(real, drawn)
    maps = images(figure).values()
    assert maps and all(title.startswith("Prior draw") for title in images(figure))
    assert len({image.get_clim() for image in maps}) == 1
    assert all((image.get_array().mask == ~site.flow.active).all() for image in maps)
    for axis, lags in (("x", 10), ("y", 6)):
        axes = titled(figure, f"Variogram along {axis}")
        expected = variogram(np.where(site.flow.active, drawn, np.nan), axis, lags)
        np.testing.assert_allclose(axes.lines[1].get_ydata(), expected)
        assert axes.get_ylim()[0] == 0 and axes.get_ylim()[1] >= expected.max()


def test_calibration_draws_the_mean_coverage_and_a_histogram_for_each_entry():
    rows = [
        {
            "coverage": np.array(LEVELS) * share,
            "error": 0.2,
            "prior_error": 0.5,
            "ranks": dict.fromkeys(("a", "mean ln K"), ranks),
        }
        for share, ranks in ((0.8, [1, 1]), (1.0, [0, 2]))
    ]
    figure = Calibration(rows, field="ln T").figure()
    figure.draw_without_rendering()
    np.testing.assert_allclose(titled(figure, "Coverage").lines[1].get_xydata(), np.outer(LEVELS, [1, 0.9]))
    assert [bar.get_height() for bar in titled(figure, "Ranks: mean ln T (4)").patches[:2]] == [0.25, 0.75]
    assert len(figure.axes) == 4


@pytest.mark.parametrize("correlation", [0.0, 0.7])
def test_a_calibrated_histogram_leaves_the_band_for_chance_about_once_in_twenty(correlation):
    rng, left = np.random.default_rng(0), []
    for _ in range(400):
        shared, own = rng.standard_normal((200, 1)), rng.standard_normal((200, 30))
        bins = (10 * stats.norm.cdf(np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own)).astype(int)
        counts = (bins[..., None] == np.arange(10)).sum(1)
        left.append(any(np.abs(counts.sum(0) / counts.sum() - 0.1) > chance_band(counts)))
    assert 0.02 < np.mean(left) < 0.12


def test_a_bin_that_happens_to_be_empty_has_the_binomial_band():
    counts = np.eye(10)[np.arange(30) % 9]
    assert chance_band(counts)[9] == pytest.approx(2.807 * np.sqrt(0.1 * 0.9 / 30), rel=1e-3)


@pytest.mark.parametrize("threshold", [None, r"head below $\x$"])
def test_predicted_quantiles_share_a_scale_and_probability_runs_from_zero_to_one(site, samples, threshold):
    head = np.where(site.active, 312 + samples[0], np.nan)
    found = {"head_q05": head - 1, "head_q50": head, "head_q95": head + 1, "drawdown_q50": 0 * head}
    points = Observations.heads_at(("Pond",), site.grid.x_centres[2:3], site.grid.y_centres[2:3])
    figure = prediction_figure(replace(site, forecasts=points), found | {"probability": 0 * head + 0.3}, threshold)
    assert "Pond" in [text.get_text() for axes in figure.axes for text in axes.texts]
    figure.draw_without_rendering()
    maps = list(images(figure).values())
    assert len({image.get_clim() for image in maps[:3]}) == 1
    assert all((image.get_array().mask == ~site.flow.active).all() for image in maps)
    assert [image.get_clim() for image in maps[5:]] == ([(0, 1)] if threshold else [])


def test_a_fit_panel_holds_one_kind_with_observed_across_and_a_colour_for_each_test(site, diagnostics):
    first, second, _ = fit_figure(site, diagnostics, "drawdown", np.full(4, np.nan)).axes[0].lines
    assert first.get_xydata().tolist() == [[0.3, 0.1]]
    assert second.get_xydata().tolist() == [[0.1, 0.15]]
    assert first.get_color() != second.get_color()


def test_outliers_are_named_and_a_namesake_that_fits_is_spared(site, diagnostics):
    assert outlier_indices(site, diagnostics) == [2, 3]
    assert [text.xy for text in residual_figure(site, diagnostics).axes[0].texts] == [(3, 20), (4, -5)]


def test_figures_need_neither_pyplot_nor_tensorflow():
    modules = ", ".join(f"drkrnet_tf.report.{name}" for name in ("page", "site", "charts"))
    code = f"import sys, {modules}; assert not {{'tensorflow', 'matplotlib.pyplot'}} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
