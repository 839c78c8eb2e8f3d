"""The figures of `track`."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from drkrnet_tf.fields.statistics import spread_out
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.maps import CHANCE, Map, add_legend
from drkrnet_tf.report.markers import draw_outline, name_places, name_points
from drkrnet_tf.report.site import site_sheet
from drkrnet_tf.report.style import BLUE, GREEN, INK, ORANGE, PINK

EVER = "ever"
SHOWN_PATHS = 100
PATH_COLOURS = (BLUE, GREEN, PINK, ORANGE)


def within(label: str) -> str:
    return "at any time" if label == EVER else f"within {label}"


def capture_figure(site: Problem, well: str, maps: Mapping[str, np.ndarray], least: float) -> Figure:
    """A map for each time, by its label. The cells with a probability of at `least` so much are outlined."""
    panels = [Map(within(label).capitalize(), chances, CHANCE) for label, chances in maps.items()]
    figure, drawn = site_sheet(site, panels, f"Where the water of {well} comes from", sensors=False)
    for axes, chances in zip(drawn, maps.values(), strict=True):
        draw_outline(axes, site, chances >= least, INK, f"Probability of {least:g} or more")
        name_places(axes, site, sensors=False)
    return add_legend(figure)


def spill_figure(site: Problem, names: Sequence[str], paths: np.ndarray) -> Figure:
    """`paths` is (samples, spills, steps, 3), and starts with x and y."""
    shown = spread_out(paths, SHOWN_PATHS)[..., :2]
    figure, (axes,) = site_sheet(site, [Map(f"The path from each spill, in {len(shown)} samples")], sensors=False)
    for index in range(len(names)):
        lines = list(shown[:, index])
        axes.add_collection(LineCollection(lines, colors=PATH_COLOURS[index % len(PATH_COLOURS)], lw=0.6, alpha=0.3))
    starts = shown[0, :, 0]
    axes.plot(*starts.T, "*", ms=11, mfc="white", mec=INK, mew=0.7, label="Spill", zorder=7)
    wells = [(well.name, well.x, well.y) for well in site.flow.wells]
    name_points(axes, [*((name, x, y) for name, (x, y) in zip(names, starts, strict=True)), *wells])
    return add_legend(figure)
