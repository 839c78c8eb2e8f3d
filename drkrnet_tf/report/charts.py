"""Charts of the fit, of series through time, and of the sampler's progress.

A band is the 5%, 50% and 95% quantiles of each point, as (3, points). It is NaN where a result does not offer it.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from drkrnet_tf.diagnostics.verdict import Diagnostics
from drkrnet_tf.fields.statistics import spread_out
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.problem import Problem, Units
from drkrnet_tf.problem.pumping import Series, all_series, in_pumped_well
from drkrnet_tf.problem.unknowns import Unknown
from drkrnet_tf.report import style
from drkrnet_tf.report.estimates import band, prior_band
from drkrnet_tf.report.markers import name_points
from drkrnet_tf.report.style import BLUE, GREY, INK, PALE, Drawing, label_chart, plain
from drkrnet_tf.report.tables import outlier_indices
from drkrnet_tf.report.wording import kind_name, labelled

MOST_NAMED = 10
MOST_SERIES = 6  # in one figure; the palette's last colour is too pale for a line
MOST_TESTS = 16
SHORTEST_HALVED_TRACE = 20


def fit_figure(problem: Problem, diagnostics: Diagnostics, group: str, before: np.ndarray) -> Figure:
    """A group's readings against their predictions, and against the prior's medians, `before`.

    A bound that is kept misses by nothing, so it is drawn at its prediction.
    """
    seen = problem.observations
    own = seen.groups == group
    observed = (diagnostics.predicted_mean - seen.misfit(np.asarray(diagnostics.predicted_mean)))[own]
    predicted = np.asarray(diagnostics.predicted_mean)[own]
    noise = 2 * np.asarray(diagnostics.sigma)[own]
    spread = 2 * np.asarray(diagnostics.predicted_std)[own]
    across, up = (labelled(name, group, problem.units) for name in ("Observed", "Predicted"))
    figure, axes = _chart(f"{plain(kind_name(group), 22)} ({own.sum():,})", across, up, 4.6, 3.8)
    opacity = np.clip(15 / np.sqrt(own.sum()), 0.1, 0.7)
    axes.hlines(predicted, observed - noise, observed + noise, GREY, lw=0.6, alpha=opacity)
    axes.vlines(observed, predicted - spread, predicted + spread, GREY, lw=0.6, alpha=opacity)
    if np.isfinite(before[own]).any():
        axes.plot(observed, before[own], "o", ms=3, mfc="none", mec=GREY, mew=0.6, label="Beforehand")
    _draw_by_test(axes, problem, observed, predicted, seen.test[own])
    axes.axline((observed.mean(), observed.mean()), slope=1, ls="--", color=INK, lw=0.8)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=style.SMALL, frameon=False, loc="upper left")
    return figure


def residual_figure(problem: Problem, diagnostics: Diagnostics) -> Figure:
    """Standardised residuals in the order of the readings, with the outliers ringed and the worst named."""
    residuals = np.asarray(diagnostics.standardised_residuals)
    numbers = np.arange(1, len(residuals) + 1)
    figure, axes = _chart("Residuals", "Reading's number", "Standardised residual", 4.6, 3.8)
    axes.axhspan(-2, 2, color=PALE, lw=0, zorder=0)
    _draw_by_test(axes, problem, numbers, residuals, problem.observations.test)
    outliers = outlier_indices(problem, diagnostics)
    ring = 9 if len(outliers) <= 100 else 4
    axes.plot(numbers[outliers], residuals[outliers], "o", ms=ring, mfc="none", mec=style.RED, mew=ring / 8)
    reach = max(3.5, np.abs(residuals[np.isfinite(residuals)]).max(initial=0))
    if reach > 12:  # one wild reading must not flatten all the others
        axes.set_yscale("symlog", linthresh=1, linscale=0.4)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.label.set_text("Standardised residual (logarithmic beyond ±1)")
        reach *= 2
    axes.set(xlim=(0, 1.02 * len(numbers) + 1), ylim=(-1.2 * reach, 1.2 * reach))
    axes.locator_params("x", integer=True)
    name_points(axes, [(problem.observations.names[i], numbers[i], residuals[i]) for i in outliers[:MOST_NAMED]])
    return figure


def trace_figures(trace: Sequence[float]) -> Iterator[Drawing]:
    """The first steps' fall is so large that it hides any drift at the end, so the second half is drawn again."""
    if len(trace):
        yield partial(_trace_figure, "Whole run", trace, 0)
    if len(trace) >= SHORTEST_HALVED_TRACE:
        yield partial(_trace_figure, "Second half", trace, len(trace) // 2)


def _trace_figure(title: str, trace: Sequence[float], start: int) -> Figure:
    figure, axes = _chart(title, "Step", "Objective", 4.6)
    axes.plot(np.arange(start, len(trace)) + 1, trace[start:], ".-", ms=1.5, color=BLUE, lw=0.6)
    return figure


def series_in(points: Observations) -> list[np.ndarray]:
    """The indices of each set of points that differ only in their times, in the order of those."""
    depths = [points.detail(name) for name in ("layer", "screen_top", "screen_bottom")]
    places = np.nan_to_num(np.column_stack([points.x, points.y, points.test, *depths]))
    times = points.detail("time")
    found = defaultdict(list)
    for index, (name, kind) in enumerate(zip(points.names, points.kind, strict=True)):
        if np.isfinite(times[index]):
            found[name.casefold() * (kind in ("output", "other")), kind, *places[index]].append(index)
    return [np.array(own)[np.argsort(times[own])] for own in found.values() if np.ptp(times[own])]


def hydrograph(points: Observations, own: np.ndarray, before: np.ndarray, after: np.ndarray, units: Units) -> Figure:
    """The series `own`, with the bands of the prior and of the posterior."""
    group = str(points.groups[own[0]])
    quantity = labelled(plain(kind_name(group), 24), group, units)
    figure, axes = _chart(plain(points.names[own[0]], 28), labelled("Time", "time", units), quantity)
    times = points.detail("time")[own]
    axes.fill_between(times, before[0, own], before[2, own], color=PALE, lw=0)
    _draw_band(axes, times, after[:, own], BLUE)
    axes.errorbar(times, points.value[own], 2 * np.nan_to_num(points.sigma[own]), fmt="o", ms=2.5, color=INK, lw=0.6)
    return figure


def period_figure(unknown: Unknown, draws: np.ndarray) -> Figure:
    """The median and 90% interval in each period, on the prior's interval."""
    title = plain(f"{unknown.name}: {unknown.target}", 40)
    figure, axes = _chart(title, "Period", "Factor" if unknown.is_factor else "Shift", 4.6)
    low, median, high = band(np.exp(draws) if unknown.is_factor else draws)
    axes.fill_between([0.5, len(median) + 0.5], *prior_band(unknown), color=PALE, lw=0)
    axes.errorbar(np.arange(len(median)) + 1, median, (median - low, high - median), fmt="o", ms=3, color=BLUE, lw=1)
    axes.axhline(float(unknown.is_factor), ls="--", color=INK, lw=0.8)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def pumping_figures(flow: FlowModel, seen: Observations, predicted: np.ndarray, units: Units) -> Iterator[Drawing]:
    """For each test and kind, the response against log time, and its log derivative. `predicted` is of the samples.

    A pumped well has its own figure, since its drawdown would dwarf the others. Of many series, a few are spread from
    the largest response to the smallest.
    """
    inside = in_pumped_well(flow, seen)
    groups = defaultdict(list)
    for one in all_series(flow, seen):
        if one.stages.any():
            groups[bool(inside[one.rows].any()), one.test, str(seen.kind[one.rows[0]])].append(one)
    for (is_inside, test, kind), series in sorted(groups.items())[:MOST_TESTS]:
        title = "Scheduled wells" if test == NO_TEST else style.label_of_test(flow.tests[test].name, 30)
        title += f": {kind}" + " in the pumped well" * is_inside
        if len(series) > MOST_SERIES:
            title += f", {MOST_SERIES} of {len(series)} wells"
        ranked = sorted(series, key=lambda one: -np.ptp(seen.value[one.rows]))
        shown = list(spread_out(np.array(ranked), MOST_SERIES))
        yield partial(_pumping_figure, title, kind, shown, seen, predicted, units)


def _pumping_figure(
    title: str, kind: str, shown: list[Series], seen: Observations, predicted: np.ndarray, units: Units
) -> Figure:
    figure = style.chart_figure(7.6, 3.3)
    levels, slopes = figure.subplots(1, 2, subplot_kw={"xscale": "log"})
    _draw_responses(levels, slopes, shown, seen, predicted)
    since_start = labelled("Time since pumping began", "time", units)
    since_change = labelled("Time since the rate changed", "time", units)
    label_chart(levels, title, since_start, labelled(kind_name(kind), kind, units))
    label_chart(slopes, "Log derivative", since_change, labelled(f"d {kind} / d ln t", kind, units))
    style.legend_below(figure, MOST_SERIES)
    return figure


def _draw_responses(levels: Axes, slopes: Axes, shown: list[Series], seen: Observations, predicted: np.ndarray) -> None:
    times = seen.detail("time")
    start = min((times[one.rows] - one.elapsed)[one.stages > 0].min() for one in shown)
    for one, colour in zip(shown, style.PALETTE, strict=False):
        begun = one.rows[one.stages > 0]
        _draw_band(levels, times[begun] - start, band(predicted[:, begun]), colour)
        levels.plot(times[begun] - start, seen.value[begun], "o", color=colour, ms=3, label=f" {plain(one.name, 16)}")
        has_slope = one.differences.any(1)
        for stage in np.unique(one.stages[has_slope]):
            own = (one.stages == stage) & has_slope
            _draw_band(slopes, one.elapsed[own], band(predicted[:, one.rows] @ one.differences[own].T), colour)
            slopes.plot(one.elapsed[own], one.differences[own] @ seen.value[one.rows], "o", color=colour, ms=3)


def _draw_band(axes: Axes, times: np.ndarray, quantiles: np.ndarray, colour: str) -> None:
    axes.fill_between(times, quantiles[0], quantiles[2], color=colour, alpha=0.25, lw=0)
    axes.plot(times, quantiles[1], color=colour, lw=1)


def _draw_by_test(axes: Axes, problem: Problem, x: np.ndarray, y: np.ndarray, tests: np.ndarray) -> None:
    size = np.clip(60 / np.sqrt(len(x)), 1.5, 4.5)
    keys = dict(enumerate(style.keys_of_tests(problem.flow.tests)))
    keys[NO_TEST] = INK if keys else BLUE, ""
    for test in np.unique(tests).tolist():
        colour, label = keys[test]
        own = tests == test
        axes.plot(x[own], y[own], "o", color=colour, ms=size, mec="white", mew=0.4 if size > 3 else 0, label=label)


def _chart(title: str, across: str, up: str, width: float = 3.05, height: float = 2.4) -> tuple[Figure, Axes]:
    """Its margins are fixed, since a page has dozens of these, and laying each out would take most of its time."""
    figure = Figure(figsize=(width, height), dpi=style.DPI)
    figure.subplots_adjust(left=0.75 / width, right=1 - 0.15 / width, bottom=0.48 / height, top=1 - 0.34 / height)
    axes = figure.add_subplot()
    axes.ticklabel_format(useOffset=False, scilimits=(-3, 5))
    axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
    label_chart(axes, title, across, up)
    return figure, axes
