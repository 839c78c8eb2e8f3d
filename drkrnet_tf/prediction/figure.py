"""Maps of what the posterior predicts for a new scenario."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Units
from drkrnet_tf.report.maps import (
    CHANCE_COLOURS,
    HEAD_COLOURS,
    SHARE_COLOURS,
    SPREAD_COLOURS,
    Map,
    Scale,
    add_legend,
    columns_for,
    map_sheet,
    spanning,
)
from drkrnet_tf.report.markers import all_wells, draw_all_wells, draw_sensors, name_wells
from drkrnet_tf.report.wording import labelled

TRIM = 0.002


def prediction_figure(
    flow: FlowModel,
    points: Observations,
    quantiles: dict[float, np.ndarray],
    drawdown_median: np.ndarray,
    probability: np.ndarray | None,
    threshold_label: str | None,
    units: Units = Units(),  # noqa: B008  (it is frozen)
) -> Figure:
    """The 5%, 50% and 95% heads on one scale, their spread, the drawdown, and the chance of passing a threshold."""
    head_label, drawdown_label, axis_unit = (labelled(name, "length", units) for name in ("Head", "Drawdown", ""))
    low, median, high, drawdown = (
        np.where(flow.active, values, np.nan)
        for values in (quantiles[0.05], quantiles[0.5], quantiles[0.95], drawdown_median)
    )
    heads = spanning(head_label, HEAD_COLOURS, [low, median, high], trim=TRIM)
    maps = [
        Map("Low head (5%)", low, heads),
        Map("Median head", median, heads),
        Map("High head (95%)", high, heads),
        Map("Uncertainty of head", high - low, spanning("95% minus 5%", SPREAD_COLOURS, [high - low], trim=TRIM)),
        Map("Median drawdown", drawdown, spanning(drawdown_label, SHARE_COLOURS, [drawdown], trim=TRIM)),
    ]
    if probability is not None:
        chance = Scale("Probability", CHANCE_COLOURS, 0.0, 1.0)
        maps.append(Map("Chance of crossing the threshold", np.where(flow.active, probability, np.nan), chance))
    columns = columns_for(flow.grid, tall=len(maps), usual=3, wide=2)
    title = f"Prediction (threshold: {threshold_label})" if threshold_label else "Prediction"
    figure, panels = map_sheet(flow.grid, maps, columns=columns, width=12, title=title, units=axis_unit)
    for axes, values in zip(panels, (low, median, high), strict=False):
        _draw_contours(axes, flow.grid, values, heads)
    for axes in panels:
        entries = [*draw_all_wells(axes, flow, named=False), *draw_sensors(axes, points)]
    name_wells(panels[1], all_wells(flow), points)
    entries[-1].set_label("Reported in points.csv")
    add_legend(figure, entries, 3)
    return figure


def _draw_contours(axes: Axes, grid: Grid, heads: np.ndarray, scale: Scale) -> None:
    """The same levels on every map, so that a shift between quantiles shows where colour alone would hide it."""
    if min(grid.shape) > 1:
        levels = MaxNLocator(12).tick_values(scale.low, scale.high)
        axes.contour(grid.x_centres, grid.y_centres, heads, levels, colors="white", linewidths=0.5, linestyles="-")
