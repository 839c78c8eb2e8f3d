"""Maps of what the posterior predicts for a new scenario."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem, Units
from drkrnet_tf.report import maps
from drkrnet_tf.report.maps import Map, spanning
from drkrnet_tf.report.markers import TRIM, name_places
from drkrnet_tf.report.site import site_sheet
from drkrnet_tf.report.wording import labelled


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
    site = Problem(flow, points, units=units)
    low, median, high, drawdown = np.where(
        flow.active, [*(quantiles[share] for share in (0.05, 0.5, 0.95)), drawdown_median], np.nan
    )
    heads = spanning(labelled("Head", "head", units), maps.HEAD_COLOURS, [low, median, high], trim=TRIM)
    falls = spanning(labelled("Drawdown", "head", units), maps.SHARE_COLOURS, [drawdown], trim=TRIM)
    panels = [
        Map("Low head (5%)", low, heads),
        Map("Median head", median, heads),
        Map("High head (95%)", high, heads),
        Map("Uncertainty of head", high - low, spanning("95% minus 5%", maps.SPREAD_COLOURS, [high - low], trim=TRIM)),
        Map("Median drawdown", drawdown, falls),
    ]
    if probability is not None:
        panels.append(Map("Chance of crossing the threshold", np.where(flow.active, probability, np.nan), maps.CHANCE))
    title = f"Prediction (threshold: {threshold_label})" if threshold_label else "Prediction"
    figure, drawn = site_sheet(site, panels, title)
    levels = MaxNLocator(12).tick_values(heads.low, heads.high)  # the same on each map, so that a shift shows
    for axes, values in zip(drawn, (low, median, high) if min(flow.grid.shape) > 1 else (), strict=False):
        axes.contour(
            flow.grid.x_centres, flow.grid.y_centres, values, levels, colors="w", linewidths=0.5, linestyles="-"
        )
    name_places(drawn[1], site)
    return maps.add_legend(figure)
