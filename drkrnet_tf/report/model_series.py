"""Charts of what a simulator's runs gave before and after calibration: through time, by group and by round."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Units
from drkrnet_tf.problem.unknowns import Unknown
from drkrnet_tf.report.estimates import INTERVAL, NORMAL_90
from drkrnet_tf.report.style import BLUE, DPI, GREY, INK, PALE, PALETTE, SMALL, label_chart, plain
from drkrnet_tf.report.wording import labelled


def series_of(points: Observations) -> list[np.ndarray]:
    """The indices of each set of points that differ only in their times, in the order of those."""
    depths = [points.detail(name) for name in ("layer", "screen_top", "screen_bottom")]
    places = np.nan_to_num(np.column_stack([points.x, points.y, *depths]))
    times = points.detail("time")
    found = defaultdict(list)
    for index, (name, kind) in enumerate(zip(points.names, points.kind, strict=True)):
        if np.isfinite(times[index]):
            found[name.casefold() * (kind in ("output", "other")), kind, *places[index]].append(index)
    return [np.array(own)[np.argsort(times[own])] for own in found.values() if np.ptp(times[own])]


def hydrograph(points: Observations, own: np.ndarray, before: np.ndarray, after: np.ndarray, units: Units) -> Figure:
    """The series `own`. `before` and `after` are (runs, points), of the prior and of the posterior."""
    figure, axes = _panel()
    times = points.detail("time")[own]
    axes.fill_between(times, *np.nanquantile(before[:, own], INTERVAL, axis=0), color=PALE, lw=0)
    axes.fill_between(times, *np.quantile(after[:, own], INTERVAL, axis=0), color=BLUE, alpha=0.35, lw=0)
    axes.plot(times, np.median(after[:, own], 0), color=BLUE, lw=1.2)
    axes.errorbar(times, points.value[own], 2 * np.nan_to_num(points.sigma[own]), fmt="o", ms=2.5, color=INK, lw=0.6)
    label_chart(
        axes, plain(points.names[own[0]], 28), labelled("Time", "time", units), _quantity(points, own[0], units)
    )
    return figure


def histogram(points: Observations, index: int, before: np.ndarray, after: np.ndarray, units: Units) -> Figure:
    """One forecast, under the prior and the posterior."""
    figure, axes = _panel()
    for runs, colour in ((before, GREY), (after, BLUE)):
        values = runs[np.isfinite(runs[:, index]), index]
        axes.hist(values, 12, density=True, color=colour, alpha=0.45)
    axes.set_yticks([])
    label_chart(axes, plain(points.names[index], 28), _quantity(points, index, units), "Density")
    return figure


def group_fit(points: Observations, group: str, before: np.ndarray, after: np.ndarray) -> Figure:
    """The median prediction of each reading in a group against its value."""
    figure, axes = _panel()
    own = points.groups == group
    observed = points.value[own]
    axes.plot(observed, np.nanmedian(before[:, own], 0), "o", ms=3, mfc="none", mec=GREY, mew=0.6)
    axes.plot(observed, np.median(after[:, own], 0), "o", ms=2.5, color=BLUE)
    axes.axline((observed.mean(), observed.mean()), slope=1, ls="--", color=INK, lw=0.8)
    label_chart(axes, f"{plain(group, 22)} ({own.sum():,})", "Observed", "Predicted")
    return figure


def misfit_by_round(misfits: Mapping[str, np.ndarray]) -> Figure:
    """`misfits` has each group's, in sigmas, for each round. The worst groups are drawn."""
    figure, axes = _panel(4.6)
    worst = sorted(misfits, key=lambda group: -np.nan_to_num(misfits[group][-1]))
    for group, colour in zip(worst, PALETTE, strict=False):
        axes.plot(misfits[group], "o-", ms=3, lw=1.2, color=colour, label=" " + plain(group, 20))
    axes.axhline(1, ls="--", color=INK, lw=0.8)
    axes.set_yscale("log", nonpositive="mask")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.tick_params("y", which="minor", labelleft=False)
    axes.set_ylim(bottom=min(0.5, axes.get_ylim()[0]), top=max(12, axes.get_ylim()[1]))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(fontsize=SMALL, frameon=False)
    label_chart(axes, "Misfit by round", "Round of runs, from the prior's", "rms misfit, in sigmas")
    return figure


def parts_figure(unknown: Unknown, draws: np.ndarray, prior_std: float) -> Figure:
    """The median and 90% interval in each period, layer or zone, on the prior's interval if `prior_std` is known."""
    figure, axes = _panel(4.6)
    shown = np.exp if unknown.is_factor else np.asarray
    low, median, high = shown(np.quantile(draws, [INTERVAL[0], 0.5, INTERVAL[1]], axis=0))
    if np.isfinite(prior_std):
        axes.axhspan(*shown(NORMAL_90 * prior_std * np.array([-1, 1])), color=PALE, lw=0)
    numbers = np.arange(1, len(median) + 1)
    axes.errorbar(numbers, median, (median - low, high - median), fmt="o", ms=3, color=BLUE, lw=1)
    axes.axhline(float(unknown.is_factor), ls="--", color=INK, lw=0.8)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    quantity = "Factor" if unknown.is_factor else "Shift"
    label_chart(axes, plain(f"{unknown.name}: {unknown.target}", 40), unknown.varies.capitalize(), quantity)
    return figure


def _panel(width: float = 3.2) -> tuple[Figure, Axes]:
    """Its margins are fixed, since a page has dozens of these, and laying each out would take most of its time."""
    figure = Figure(figsize=(width, 2.4), dpi=DPI)
    figure.subplots_adjust(left=0.75 / width, right=1 - 0.15 / width, bottom=0.2, top=0.86)
    axes = figure.add_subplot()
    axes.ticklabel_format(useOffset=False, scilimits=(-3, 5))
    axes.locator_params(nbins=4)
    return figure, axes


def _quantity(points: Observations, index: int, units: Units) -> str:
    group = str(points.groups[index])
    return labelled(plain(group, 24), group, units)
