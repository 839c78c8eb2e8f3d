"""Maps of what the posterior predicts for a new scenario."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report import maps
from drkrnet_tf.report.maps import Map, spanning
from drkrnet_tf.report.markers import TRIM, name_places
from drkrnet_tf.report.site import site_sheet
from drkrnet_tf.report.style import plain
from drkrnet_tf.report.wording import labelled


def prediction_figure(site: Problem, found: Mapping[str, np.ndarray], threshold: str | None) -> Figure:
    """The 5%, 50% and 95% heads on one scale, their spread, the drawdown, and the chance of passing a threshold."""
    low, median, high, drawdown = (found[name] for name in ("head_q05", "head_q50", "head_q95", "drawdown_q50"))
    heads = spanning(labelled("Head", "head", site.units), maps.HEAD_COLOURS, [low, median, high], trim=TRIM)
    falls = spanning(labelled("Drawdown", "head", site.units), maps.SHARE_COLOURS, [drawdown], trim=TRIM)
    panels = [
        Map("Low head (5%)", low, heads),
        Map("Median head", median, heads),
        Map("High head (95%)", high, heads),
        Map("Uncertainty of head", high - low, spanning("95% minus 5%", maps.SPREAD_COLOURS, [high - low], trim=TRIM)),
        Map("Median drawdown", drawdown, falls),
    ]
    if threshold:
        panels.append(Map(plain(f"Chance of {threshold}"), found["probability"], maps.CHANCE))
    figure, drawn = site_sheet(site, panels, "Prediction", sensors=False)
    levels = MaxNLocator(12).tick_values(heads.low, heads.high)  # the same on each map, so that a shift shows
    grid = site.grid
    if min(grid.shape) > 1:
        for axes, values in zip(drawn, (low, median, high), strict=False):
            axes.contour(grid.x_centres, grid.y_centres, values, levels, colors="w", linewidths=0.5, linestyles="-")
    name_places(drawn[1], site, sensors=False)
    return maps.add_legend(figure)
