"""Does a trained prior look like the fields that it was meant to learn?"""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from drkrnet_tf.fields.facies import Facies, connectivity
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.fields.statistics import variogram
from drkrnet_tf.report.maps import (
    FIELD_COLOURS,
    Map,
    add_axes,
    columns_for,
    field_scale,
    finite_values,
    map_sheet,
    spanning,
)
from drkrnet_tf.report.style import BLUE, ORANGE, SMALL, label_chart

CHARTS = 2.9  # their height, in inches
MOST_CELLS = 5_000_000  # more would not change a histogram or variogram by a line's width


def prior_figure(real: np.ndarray, drawn: np.ndarray, facies: Facies | None = None) -> Figure:
    """Draws of the prior, then statistics of the real and drawn fields. No real one is shown, so it can be handed on.

    Both are (n, ny, nx). Cells that are NaN in every real field are inactive, and are left out of the draws too.
    """
    _, ny, nx = real.shape
    grid = Grid(nx, ny, (0, nx), (0, ny))
    count = max(8, MOST_CELLS // (nx * ny))
    active = np.isfinite(real[:count]).any(axis=0)
    real, drawn = (np.where(active, stack[:count], np.nan) for stack in (real, drawn))

    columns = min(len(drawn), columns_for(grid, tall=6, usual=4, wide=2))
    shown = drawn[: 2 * columns]
    scale = field_scale([shown])
    maps = [Map(f"Prior draw {number}", field, scale) for number, field in enumerate(shown, 1)]
    footer = 2 * CHARTS if facies else CHARTS
    figure, _ = map_sheet(grid, maps, columns=columns, tallest=3.0, narrowest=10, footer=footer, units="(cells)")

    def chart(column: int, row: int, title: str, across: str, up: str) -> Axes:
        axes = add_axes(figure, 0.7 + 3.2 * column, footer - (row + 1) * CHARTS + 0.55, 2.55, CHARTS - 1)
        label_chart(axes, title, across, up)
        return axes

    stacks: list[tuple[np.ndarray, dict]] = [
        (fields, {"label": f"{name} ({len(fields):,})", "color": colour, "linestyle": dashes, "linewidth": 1.6})
        for name, fields, colour, dashes in (("Held out", real, BLUE, "-"), ("Prior draws", drawn, ORANGE, "--"))
    ]
    histogram, span = chart(0, 0, "Histogram", "ln K", "Density"), spanning("", FIELD_COLOURS, [real, drawn])
    for fields, style in stacks:
        histogram.stairs(*np.histogram(finite_values([fields]), 50, (span.low, span.high), density=True), **style)
    lags: dict[Literal["x", "y"], int] = {"x": max(1, nx // 2), "y": max(1, ny // 2)}
    variograms = [
        chart(i, 0, f"Variogram along {axis}", "Lag (cells)", "Semivariance") for i, axis in enumerate(lags, 1)
    ]
    variograms[1].sharey(variograms[0])
    for axes, axis in zip(variograms, lags, strict=True):
        for fields, style in stacks:
            _draw_by_lag(axes, variogram(fields, axis, lags[axis]), style)
    variograms[0].set_ylim(0, None)
    variograms[0].legend(fontsize=SMALL, frameon=False, loc="lower right")
    if facies is None:
        return figure
    for i, axis in enumerate(lags, 1):
        axes = chart(i, 1, f"Connectivity of high K along {axis}", "Lag (cells)", "Chance of one body")
        for fields, style in stacks:
            _draw_by_lag(axes, connectivity(fields > facies.cuts[-1], axis, lags[axis]), style)
        axes.set_ylim(0, 1.02)
    return figure


def _draw_by_lag(axes: Axes, values: np.ndarray, style: dict) -> None:
    axes.plot(np.arange(1, len(values) + 1), values, marker="o" if len(values) < 9 else "", **style)
    axes.set_xlim(0, 1.05 * len(values))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
