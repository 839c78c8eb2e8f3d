"""How well the posterior fits the observations, and whether its fit converged."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from drkrnet_tf.diagnostics.verdict import Diagnostics
from drkrnet_tf.problem.observations import NO_TEST
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.markers import key, name_points
from drkrnet_tf.report.style import (
    BLUE,
    GREY,
    INK,
    PALE,
    RED,
    SKY,
    chart_figure,
    colours_of_tests,
    label_chart,
    label_of_test,
    legend_below,
    legend_subset,
    quiet_fonts,
)
from drkrnet_tf.report.tables import outlier_indices
from drkrnet_tf.report.wording import KIND_NAMES, labelled

WIDTH = 4.6  # inches: two fit across the page, and one stays legible on a phone
MOST_NAMED = 10


def fit_figure(problem: Problem, diagnostics: Diagnostics, kind: str) -> Figure:
    """Observed against predicted for one kind, with bars of two standard deviations of noise and of prediction."""
    observations = problem.observations
    chosen = observations.kind == kind
    observed, predicted = observations.value[chosen], np.asarray(diagnostics.predicted_mean)[chosen]
    noise, spread = 2 * np.asarray(diagnostics.sigma)[chosen], 2 * np.asarray(diagnostics.predicted_std)[chosen]
    figure = chart_figure(WIDTH, 4.3)
    axes = figure.add_subplot()
    bars: dict[str, Any] = {
        "color": GREY,
        "lw": 0.6,
        "alpha": float(np.clip(15 / np.sqrt(len(observed)), 0.1, 0.7)),
        "zorder": 1,
    }
    axes.hlines(predicted, observed - noise, observed + noise, **bars)
    axes.vlines(observed, predicted - spread, predicted + spread, **bars)
    _draw_points(axes, problem, observed, predicted, observations.test[chosen])
    ends = [*axes.get_xlim(), *axes.get_ylim()]
    limits = min(ends), max(ends)
    axes.plot(limits, limits, "--", color=INK, lw=0.8, zorder=1)
    axes.set(xlim=limits, ylim=limits)
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
    across, up = (labelled(name, kind, problem.units) for name in ("Observed", "Predicted"))
    label_chart(axes, f"{KIND_NAMES[kind]} ({len(observed):,})", across, up)
    _legend_of_tests(figure, problem, observations.test[chosen])
    return figure


def residual_figure(problem: Problem, diagnostics: Diagnostics) -> Figure:
    """Standardised residuals in the order of the observations, with the outliers ringed and the worst named."""
    observations, residuals = problem.observations, np.asarray(diagnostics.standardised_residuals)
    numbers = np.arange(1, len(residuals) + 1)
    figure = chart_figure(WIDTH, 4.3)
    axes = figure.add_subplot()
    axes.axhspan(-2, 2, color=PALE, lw=0, zorder=0)
    axes.axhline(0, color=INK, lw=0.8, zorder=1)
    _draw_points(axes, problem, numbers, residuals, observations.test)
    outliers = outlier_indices(problem, diagnostics)
    ring = 9 if len(outliers) <= 100 else 4
    axes.plot(numbers[outliers], residuals[outliers], "o", ms=ring, mfc="none", mec=RED, mew=ring / 8)
    reach = max(3.5, np.abs(residuals[np.isfinite(residuals)]).max(initial=0))
    label = "Standardised residual"
    if reach > 12:  # one wild reading must not flatten all the others
        axes.set_yscale("symlog", linthresh=1, linscale=0.4)
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        reach, label = 2 * reach, f"{label} (logarithmic beyond ±1)"
    axes.set_ylim(-1.2 * reach, 1.2 * reach)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    label_chart(axes, "Residuals", "Observation number", label)
    _legend_of_tests(figure, problem, observations.test)
    if outliers:
        with quiet_fonts():
            figure.draw_without_rendering()  # names are placed against the final layout
        name_points(axes, [(observations.names[i], numbers[i], residuals[i]) for i in outliers[:MOST_NAMED]])
    return figure


def trace_figure(trace: Sequence[float], title: str, start: int = 0) -> Figure:
    """The objective from step `start` on, with a running mean where there are enough steps for one."""
    values = np.asarray(trace, dtype=float)[start:]
    steps = start + 1 + np.arange(len(values))
    figure = chart_figure(WIDTH, 2.8)
    axes = figure.add_subplot()
    window = len(values) // 20
    if window > 1:
        axes.plot(steps, values, color=SKY, lw=0.6)
        steps, values = (np.convolve(series, np.full(window, 1 / window), "valid") for series in (steps, values))
    axes.plot(steps, values, color=BLUE, lw=1.5, marker="." if window <= 1 else "")
    axes.ticklabel_format(useOffset=False)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    label_chart(axes, title, "Step", "Objective")
    return figure


def _colours(problem: Problem) -> dict[int, str]:
    tests = problem.flow.tests
    return {NO_TEST: INK if tests else BLUE, **dict(enumerate(colours_of_tests(len(tests))))}


def _draw_points(axes: Axes, problem: Problem, x: np.ndarray, y: np.ndarray, tests: np.ndarray) -> None:
    size = float(np.clip(60 / np.sqrt(max(len(x), 1)), 1.5, 4.5))
    colours = _colours(problem)
    for test in np.unique(tests).tolist():
        chosen = tests == test
        axes.plot(x[chosen], y[chosen], "o", color=colours[test], ms=size, mec="white", mew=0.4 if size > 3 else 0)


def _legend_of_tests(figure: Figure, problem: Problem, tests: np.ndarray) -> None:
    present = np.unique(tests).tolist()
    if present in ([], [NO_TEST]):
        return
    colours, shown = _colours(problem), legend_subset(present)
    names = ["No test" if test == NO_TEST else label_of_test(problem.flow.tests[test].name, 20) for test in shown]
    entries: list[Line2D] = [key(name, "o", colours[test], 5) for name, test in zip(names, shown, strict=True)]
    if len(shown) < len(present):
        entries.append(key(f"and {len(present) - len(shown)} more", "", INK))
    legend_below(figure, entries, 4 if max(map(len, names)) <= 10 else 2)
