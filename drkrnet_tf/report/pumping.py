"""Pumping tests as hydrogeologists read them: drawdown against log time, with its log derivative."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from drkrnet_tf.fields.statistics import spread_out
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.problem import Problem, Units
from drkrnet_tf.problem.pumping import Series, all_series, in_pumped_well
from drkrnet_tf.problem.unknowns import mean_change
from drkrnet_tf.report.maps import Map, field_scale
from drkrnet_tf.report.style import (
    PALETTE,
    chart_figure,
    label_chart,
    label_of_test,
    legend_below,
    plain,
)
from drkrnet_tf.report.wording import KIND_NAMES, labelled, unit_of

MOST_SERIES = 6  # in one figure; the palette's last colour is too pale for a line
MOST_FIGURES = 16


def aquifer_maps(problem: Problem, samples: np.ndarray, unknowns: Mapping[str, np.ndarray]) -> list[Map]:
    """The means of log10 T and log10 S, for a transient problem. `samples` is ln K, (count, ny, nx)."""
    flow = problem.flow
    if not isinstance(flow, FlowModel) or flow.storage is None:
        return []
    transmissivity = flow.thickness * np.exp(samples.mean(0, dtype=float))
    storativity = flow.storage * np.exp(mean_change(problem.unknowns, unknowns, "storage", flow.grid.shape))
    maps = []
    for title, symbol, values in (("Transmissivity", "T", transmissivity), ("Storativity", "S", storativity)):
        logs = np.log10(np.where(flow.active, values, np.nan))
        unit = unit_of(symbol, problem.units)
        label = f"log10 {symbol}, with {symbol} in {unit}" if unit else f"log10 {symbol}"
        maps.append(Map(title, logs, field_scale([logs], label)))
    return maps


def series_figures(flow: FlowModel, seen: Observations, predicted: np.ndarray, units: Units) -> dict[str, Figure]:
    """By its title, a figure for each test and kind of reading. `predicted` is (samples, readings).

    A pumped well has its own, since its drawdown would dwarf the others. Of many series, a few are spread from the
    largest response to the smallest.
    """
    inside = in_pumped_well(flow, seen)
    groups: dict[tuple[int, str, bool], list[Series]] = {}
    for one in all_series(flow, seen):
        if one.stages.any():
            groups.setdefault((one.test, str(seen.kind[one.rows[0]]), bool(inside[one.rows].any())), []).append(one)
    figures = {}
    for key in sorted(groups, key=lambda key: (key[2], key[0]))[:MOST_FIGURES]:
        test, kind, is_inside = key
        title = "Scheduled wells" if test == NO_TEST else label_of_test(flow.tests[test].name, 30)
        title += f": {kind}" + " in the pumped well" * is_inside
        ranked = sorted(groups[key], key=lambda one: -np.ptp(seen.value[one.rows]))
        shown = [ranked[index] for index in spread_out(np.arange(len(ranked)), MOST_SERIES)]
        if len(shown) < len(ranked):
            title += f", {len(shown)} of {len(ranked)} wells"
        figures[title] = _figure(title, kind, shown, seen, predicted, units)
    return figures


def _figure(
    title: str, kind: str, shown: list[Series], seen: Observations, predicted: np.ndarray, units: Units
) -> Figure:
    figure = chart_figure(7.6, 3.3)
    levels, slopes = figure.subplots(1, 2)
    times = seen.detail("time")
    start = min((times[one.rows] - one.elapsed)[one.stages > 0].min() for one in shown)
    entries = []
    for one, colour in zip(shown, PALETTE, strict=False):
        observed = seen.value[one.rows]
        samples = predicted[:, one.rows]
        begun = one.stages > 0
        _draw(levels, times[one.rows][begun] - start, observed[begun], samples[:, begun], colour)
        for stage in np.unique(one.stages[begun]):
            own = (one.stages == stage) & one.differences.any(1)
            rows = one.differences[own]
            _draw(slopes, one.elapsed[own], rows @ observed, samples @ rows.T, colour)
        entries.append(Line2D([], [], color=colour, marker="o", markersize=3, label=plain(one.name, 16)))
    label_chart(
        levels, title, labelled("Time since pumping began", "time", units), labelled(KIND_NAMES[kind], kind, units)
    )
    since_change = labelled("Time since the rate changed", "time", units)
    label_chart(slopes, "Log derivative", since_change, labelled(f"d {kind} / d ln t", kind, units))
    legend_below(figure, entries, MOST_SERIES)
    return figure


def _draw(axes: Axes, times: np.ndarray, observed: np.ndarray, samples: np.ndarray, colour: str) -> None:
    if not len(times):
        return
    low, median, high = np.nanquantile(samples, [0.05, 0.5, 0.95], axis=0)
    axes.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)
    axes.plot(times, median, color=colour, linewidth=1)
    axes.plot(times, observed, "o", color=colour, markersize=3)
    axes.set_xscale("log")
