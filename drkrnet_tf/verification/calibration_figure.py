"""Are the error bars honest, over many synthetic truths?"""

from math import ceil

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy import stats

from drkrnet_tf.report.style import BLUE, GREY, INK, ORANGE, SKY, SMALL, chart_figure, label_chart, plain


def calibration_figure(
    levels: np.ndarray,
    coverage: np.ndarray,
    rank_counts: dict[str, np.ndarray],
    errors: np.ndarray,
    prior_errors: np.ndarray,
) -> Figure:
    """Coverage and errors above, and a rank histogram for each entry of `rank_counts` below.

    `levels` (L,) and `coverage` (truths, L) are shares between 0 and 1. Both errors are (truths,).
    Each entry of `rank_counts` is (truths, bins).
    """
    columns = min(len(rank_counts), 3) or 1
    rows = ceil(len(rank_counts) / columns)
    figure = chart_figure(9.5, 4 + 2.5 * rows)
    cells = figure.add_gridspec(1 + rows, 6, height_ratios=[4] + [2.2] * rows, hspace=0.06)
    _draw_coverage(figure.add_subplot(cells[0, :3]), np.asarray(levels), np.asarray(coverage))
    _draw_errors(figure.add_subplot(cells[0, 3:]), np.asarray(errors), np.asarray(prior_errors))
    span = 6 // columns
    for i, (name, counts) in enumerate(rank_counts.items()):
        row, column = divmod(i, columns)
        _draw_ranks(figure.add_subplot(cells[1 + row, column * span : (column + 1) * span]), name, np.asarray(counts))
    return figure


def _draw_coverage(axes: Axes, levels: np.ndarray, coverage: np.ndarray) -> None:
    low, high = np.quantile(coverage, [0.1, 0.9], axis=0)
    axes.plot([0, 1], [0, 1], "--", color=INK, lw=1, label="Perfect calibration")
    axes.plot(levels, coverage.mean(axis=0), "o-", color=BLUE, ms=3.5, label="Mean over the truths")
    axes.fill_between(levels, low, high, color=SKY, alpha=0.35, lw=0, label="Middle 80% of the truths")
    axes.text(0.97, 0.04, "Below the line: overconfident", ha="right", fontsize=SMALL, color=GREY)
    axes.set(xlim=(0, 1), ylim=(0, 1))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    label_chart(axes, "Coverage", "Credible level of the interval", "Share of true values inside it")
    axes.legend(fontsize=SMALL, frameon=False, loc="upper left")


def _draw_errors(axes: Axes, errors: np.ndarray, prior_errors: np.ndarray) -> None:
    truths = np.arange(1, len(errors) + 1)
    size = 5 if len(errors) <= 50 else 2.5
    axes.vlines(truths, errors, prior_errors, color=GREY, lw=0.6)
    axes.plot(truths, prior_errors, "s", color=ORANGE, ms=size, label=f"Prior mean (average {prior_errors.mean():.3g})")
    axes.plot(truths, errors, "o", color=BLUE, ms=size, label=f"Posterior mean (average {errors.mean():.3g})")
    axes.set(xlim=(0.4, len(errors) + 0.6), ylim=(0, 1.22 * axes.get_ylim()[1]))  # room for the legend
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    label_chart(axes, "Error for each truth", "Truth", "Error")
    axes.legend(fontsize=SMALL, frameon=False, loc="upper left")


def chance_band(counts: np.ndarray) -> np.ndarray:
    """How far each bin's share may be from flat by chance. A calibrated histogram stays within it 19 times in 20.

    A truth's cells are not independent, so the spread is that between truths. `counts` is (truths, bins).
    """
    truths, bins = counts.shape
    shares = counts / counts.sum(1, keepdims=True)
    variances = np.mean((shares - 1 / bins) ** 2, 0)
    spread = np.sqrt(variances.clip(variances.mean()))  # a bin that happens to be empty shows too little of its own
    return stats.norm.isf(0.025 / bins) * spread / np.sqrt(truths)


def _draw_ranks(axes: Axes, name: str, counts: np.ndarray) -> None:
    bins, reach = counts.shape[1], chance_band(counts)
    shares = counts.sum(0) / counts.sum()
    axes.bar(np.arange(bins) / bins, shares, 1 / bins, align="edge", color=SKY, edgecolor="white", lw=0.6)
    lowest = (1 / bins - reach).clip(0)
    axes.stairs(1 / bins + reach, np.linspace(0, 1, bins + 1), baseline=lowest, fill=True, color=GREY, alpha=0.3, lw=0)
    axes.axhline(1 / bins, color=INK, ls="--", lw=1)
    axes.set_xlim(0, 1)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    title = f"Ranks: {plain(name, 30)} ({counts.sum():,})"
    label_chart(axes, title, "Rank of the truth (grey: chance)", "Share")
