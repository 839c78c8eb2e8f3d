"""The figure of `design`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.maps import CHANCE_COLOURS, SHARE_COLOURS, Map, Scale, add_legend
from drkrnet_tf.report.markers import all_wells, draw_sensors, name_points
from drkrnet_tf.report.site import site_sheet
from drkrnet_tf.report.style import INK, RED

Columns = Mapping[str, Any]


def design_figure(
    problem: Problem, chosen: Columns, ranking: Columns, worth: np.ndarray | None, targets: Columns, thinning: Columns
) -> Figure:
    """The new measurements, and beside them the old wells if they were weighed. The arguments are those of `Design`."""
    reductions = 100 * ranking["reduction_alone"]
    gain = Scale("Fall in the standard deviation, by this alone (%)", SHARE_COLOURS, 0, reductions.max() or 1.0)
    panels = [Map("What each candidate is worth", None, gain)]
    if worth is not None:
        panels = [Map("What a new well is worth", 100 * worth, gain)]
    if thinning:
        rises = 100 * thinning["rise_alone"]
        loss = Scale("Rise in the standard deviation, without it (%)", CHANCE_COLOURS, 0, rises.max() or 1.0)
        panels.append(Map("What each old well is worth", None, loss))
    narrowed = Observations.heads_at(tuple(targets["name"]), np.array(targets["x"]), np.array(targets["y"]))
    figure, drawn = site_sheet(replace(problem, forecasts=narrowed), panels, sensors=False)
    if worth is None:
        _draw_points(drawn[0], ranking, reductions, gain)
    draw_sensors(drawn[0], problem.observations)
    (rings,) = drawn[0].plot(chosen["x"], chosen["y"], "o", ms=10, mfc="none", mec=RED, mew=1.8)
    rings.set(label="Chosen, with its rank", zorder=7, clip_on=False)
    ranks = [f"{rank}: {name}" if worth is None else str(rank) for rank, name in enumerate(chosen["name"], 1)]
    name_points(drawn[0], _placed(ranks, chosen))
    if thinning:
        _draw_points(drawn[1], thinning, rises, loss)
        wells = [(well.x, well.y) for well in all_wells(problem)]
        name_points(drawn[1], _placed(thinning["name"], thinning)[::-1], wells)
    return add_legend(figure)


def _draw_points(axes: Axes, points: Columns, values: np.ndarray, scale: Scale) -> None:
    """The highest lie on top."""
    order = np.argsort(values)
    x, y = (np.asarray(points[axis])[order] for axis in "xy")
    area = float(np.clip(15_000 / len(values), 3, 50))
    dots = axes.scatter(x, y, area, values[order], cmap=scale.colours, norm=scale.norm, ec=INK, lw=0.4 * (area > 20))
    dots.set_zorder(6.5 if area > 20 else 5)  # a pumped well must not hide its own worth, nor a crowd hide the wells


def _placed(names: list[str], points: Columns) -> list[tuple[str, float, float]]:
    return [(name, x, y) for name, x, y in zip(names, points["x"], points["y"], strict=True) if np.isfinite(x)]
