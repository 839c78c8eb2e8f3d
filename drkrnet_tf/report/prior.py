"""Does a trained prior look like the fields that it was meant to learn?"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.fields.statistics import variogram
from drkrnet_tf.report.maps import Map, add_axes, columns_for, map_sheet
from drkrnet_tf.report.scales import FIELD_COLOURS, field_scale, finite_values, spanning
from drkrnet_tf.report.style import BLUE, ORANGE, SMALL, label_chart

CHARTS = 2.9  # their height, in inches
MOST_CELLS = 5_000_000  # more would not change a histogram or variogram by a line's width


def prior_figure(real: np.ndarray, reconstructed: np.ndarray, drawn: np.ndarray) -> Figure:
    """Held-out fields above their reconstructions and prior draws, then statistics of the real and drawn fields.

    All are (n, ny, nx). Cells that are NaN in every real field are inactive, and are left out of the others too.
    """
    _, ny, nx = real.shape
    grid = Grid(nx, ny, (0, nx), (0, ny))
    count = max(8, MOST_CELLS // (nx * ny))
    active = np.isfinite(real[:count]).any(axis=0)
    real, reconstructed, drawn = (np.where(active, stack[:count], np.nan) for stack in (real, reconstructed, drawn))

    columns = min(len(real), len(drawn), columns_for(grid, tall=6, usual=4, wide=2))
    rows = {"Held out": real[:columns], "Reconstruction": reconstructed[:columns], "Prior draw": drawn[:columns]}
    scale = field_scale(rows.values())
    maps = [Map(f"{name} {i + 1}", field, scale) for name, fields in rows.items() for i, field in enumerate(fields)]
    figure, _ = map_sheet(grid, maps, columns=columns, tallest=3.0, narrowest=10, footer=CHARTS, units="(cells)")

    histogram, along_x, along_y = (add_axes(figure, 0.7 + 3.2 * i, 0.55, 2.55, CHARTS - 1) for i in range(3))
    span = spanning("", FIELD_COLOURS, [real, drawn])
    for name, fields, colour, dashes in (("Held out", real, BLUE, "-"), ("Prior draws", drawn, ORANGE, "--")):
        style: dict = {"label": f"{name} ({len(fields):,})", "color": colour, "linestyle": dashes, "linewidth": 1.6}
        histogram.stairs(*np.histogram(finite_values([fields]), 50, (span.low, span.high), density=True), **style)
        _draw_variogram(along_x, variogram(fields, "x", max(1, nx // 2)), style)
        _draw_variogram(along_y, variogram(fields, "y", max(1, ny // 2)), style)
    label_chart(histogram, "Histogram", "ln K", "Density")
    along_y.sharey(along_x)
    along_x.autoscale(axis="y")
    for axes, axis in ((along_x, "x"), (along_y, "y")):
        label_chart(axes, f"Variogram along {axis}", "Lag (cells)", "Semivariance")
        axes.set(xlim=(0, None), ylim=(0, None))
    along_x.legend(fontsize=SMALL, frameon=False, loc="lower right")
    return figure


def _draw_variogram(axes: Axes, semivariance: np.ndarray, style: dict) -> None:
    axes.plot(np.arange(1, len(semivariance) + 1), semivariance, marker="o" if len(semivariance) < 9 else "", **style)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
