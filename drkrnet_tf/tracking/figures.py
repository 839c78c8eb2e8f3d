"""The figures of `track`."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from drkrnet_tf.fields.statistics import spread_out
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.maps import CHANCE_COLOURS, Map, Scale, add_legend, columns_for, map_sheet
from drkrnet_tf.report.markers import draw_all_wells, draw_outline, draw_rivers, draw_scale_bar, key, name_points
from drkrnet_tf.report.setup import draw_ground
from drkrnet_tf.report.style import BLUE, GREEN, INK, ORANGE, PINK
from drkrnet_tf.report.wording import labelled

EVER = "ever"
SHOWN_PATHS = 100
PATH_COLOURS = (BLUE, GREEN, PINK, ORANGE)


def within(label: str) -> str:
    return "at any time" if label == EVER else f"within {label}"


def capture_figure(site: Problem, well: str, maps: Mapping[str, np.ndarray], least: float) -> Figure:
    """A map for each time, by its label. The cells with a probability of at `least` so much are outlined."""
    scale = Scale("Probability", CHANCE_COLOURS, 0, 1)
    panels = [Map(within(label).capitalize(), chances, scale) for label, chances in maps.items()]
    columns = min(len(panels), columns_for(site.grid, tall=4, usual=2, wide=1))
    title = f"Where the water of {well} comes from"
    units = labelled("", "length", site.units)
    figure, drawn = map_sheet(site.grid, panels, columns=columns, narrowest=5.0, title=title, units=units)
    for axes, chances in zip(drawn, maps.values(), strict=True):
        entries = [*draw_all_wells(axes, site.flow, named=True), *draw_rivers(axes, site.flow)]
        entries.append(draw_outline(axes, site.grid, chances >= least, INK, f"Probability of {least:g} or more"))
        draw_scale_bar(axes, site.grid, site.units)
    add_legend(figure, entries, 3)
    return figure


def spill_figure(site: Problem, names: Sequence[str], paths: np.ndarray) -> Figure:
    """`paths` is (samples, spills, steps, 3), and starts with x and y."""
    shown = spread_out(paths, SHOWN_PATHS)[..., :2]
    panel = Map(f"The path from each spill, in {len(shown)} samples")
    units = labelled("", "length", site.units)
    figure, (axes,) = map_sheet(site.grid, [panel], width=7.2, narrowest=5.0, units=units)
    draw_ground(axes, site.flow)
    for index in range(len(names)):
        lines = list(shown[:, index])
        axes.add_collection(LineCollection(lines, colors=PATH_COLOURS[index % len(PATH_COLOURS)], lw=0.6, alpha=0.3))
    starts = shown[0, :, 0]
    axes.plot(*starts.T, "*", ms=11, mfc="white", mec=INK, mew=0.7, zorder=7)
    entries = [key("Spill", "*", "white", 10), *draw_all_wells(axes, site.flow, named=False)]
    entries += draw_rivers(axes, site.flow)
    draw_scale_bar(axes, site.grid, site.units)
    wells = [(well.name, well.x, well.y) for well in site.flow.wells]
    name_points(axes, [*((name, x, y) for name, (x, y) in zip(names, starts, strict=True)), *wells])
    add_legend(figure, entries, 4)
    return figure
