"""The figure of `validate`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from drkrnet_tf.report.style import (
    GREY,
    chart_figure,
    colours_of_tests,
    label_chart,
    legend_below,
    legend_subset,
    plain,
)


def validation_figure(
    names: Sequence[str],
    fold_of: np.ndarray,
    observed: np.ndarray,
    quantiles: tuple[np.ndarray, np.ndarray, np.ndarray],
    uniform: np.ndarray,
) -> Figure:
    """Each held-out reading's error, on one scale for both models. `fold_of` indexes `names`."""
    figure = chart_figure(8.4, 3.9)
    ours, theirs = figure.subplots(1, 2, sharex=True, sharey=True)
    palette = colours_of_tests(len(names))
    colours = [palette[fold] for fold in fold_of]
    low, median, high = (values - observed for values in quantiles)
    ours.vlines(observed, low, high, colours, linewidth=0.8, alpha=0.35)
    for axes, errors, title in ((ours, median, "The inversion"), (theirs, uniform - observed, "A uniform aquifer")):
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.scatter(observed, errors, 9, colours, zorder=3)
        label_chart(axes, title, "Observed", "Predicted less observed" if axes is ours else "")
    entries = [
        Line2D([], [], color=palette[fold], marker="o", linestyle="", label=plain(names[fold], 16))
        for fold in legend_subset(range(len(names)))
    ]
    legend_below(figure, entries, 5, "Each was predicted without its own readings. Bars are 90% intervals.")
    return figure
