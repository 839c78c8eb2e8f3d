"""The scores of inversions whose truths are known: for one truth, and over many, with their figure."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy import stats

from drkrnet_tf.fields import statistics
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.estimates import effective
from drkrnet_tf.report.style import BLUE, GREY, INK, ORANGE, SKY, SMALL, chart_figure, label_chart, plain, save_figure
from drkrnet_tf.report.wording import counted
from drkrnet_tf.storage.records import write_record

LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
BINS = 10
LEAST_VARIANCE = 1e-10  # under the prior, of a cell that is scored
AVERAGED = ("error", "prior_error", "relative_error", "crps", "coverage90", "mean_inside90", "facies_wrong", "brier")
ROOT_MEAN_SQUARES = ("error", "prior_error")


@dataclass(frozen=True)
class Calibration:
    """One row for each truth. Errors are in ln K, and `coverage` runs over LEVELS.

    `left_out` counts the truths that the simulator could not run, and `strange` those whose readings an amortised
    network refused. `field` is what the field is called.
    """

    rows: list[dict[str, Any]]
    left_out: int = 0
    field: str = "ln K"
    strange: int = 0

    @property
    def means(self) -> dict[str, float]:
        return {name: float(self._column(name).mean()) for name in AVERAGED if name in self.rows[0]}

    def pooled(self, group: str) -> dict[str, dict[str, float]]:
        """The scores over all truths of each of the "unknowns", or of each kind of the "forecasts"."""
        found = {}
        for name, first in self.rows[0].get(group, {}).items():
            columns = {key: np.array([row[group][name][key] for row in self.rows]) for key in first}
            found[name] = {
                key: float(np.sqrt(np.mean(values**2)) if key in ROOT_MEAN_SQUARES else values.mean())
                for key, values in columns.items()
            }
        return found

    def _column(self, name: str) -> np.ndarray:
        return np.array([row[name] for row in self.rows])

    def __str__(self) -> str:
        means = self.means
        count = len(self.rows)
        doubt = f" +- {self._column('coverage90').std(ddof=1) / count**0.5:.3f}" if count > 1 else ""
        curve = zip(LEVELS, self._column("coverage").mean(0), strict=True)
        errors = f"{means['error']:.3f}, against {means['prior_error']:.3f} for the prior mean"
        lines = {f"Error in {self.field} (rms)": errors, "CRPS": f"{means['crps']:.3f}"}
        if "brier" in means:
            lines["Facies wrong"] = f"{means['facies_wrong']:.1%}, with a Brier score of {means['brier']:.3f}"
        lines["90% coverage"] = f"{means['coverage90']:.3f}{doubt} (well below 0.9 is overconfident)"
        lines["Coverage curve"] = "  ".join(f"{level:.0%}: {share:.2f}" for level, share in curve)
        lines[f"Site's mean {self.field}"] = f"in its 90% interval for {self._column('mean_inside90').sum()} of {count}"
        for name, found in self.pooled("unknowns").items():
            errors = f"error {found['error']:.3g}, against {found['prior_error']:.3g} for the prior mean"
            lines[f"Unknown {name}"] = f"90% coverage {found['coverage90']:.2f}; {errors}"
        for kind, found in self.pooled("forecasts").items():
            errors = f"error {found['error']:.3g}; CRPS {found['crps']:.3g}"
            lines[f"Forecasts of {kind}"] = f"90% coverage {found['coverage90']:.2f}; {errors}"
        verdicts = Counter(sorted(self._column("verdict").tolist()))
        lines["Verdicts"] = ", ".join(f"{number} {verdict}" for verdict, number in verdicts.items())
        others = f" ({self.left_out} more failed in the simulator, and were left out)" if self.left_out else ""
        others += f" ({self.strange} more gave readings that the network refused)" if self.strange else ""
        heading = f"Means over {counted(count, 'synthetic truth')}{others}:"
        return "\n".join([heading, *(f"  {label:<21} {text}" for label, text in lines.items())])

    def write(self, record: Path, settings: dict[str, Any]) -> None:
        """The figure goes beside the record, under the same stem."""
        content = {"means": self.means, "levels": LEVELS, "settings": settings, "truths": self.rows}
        content |= {"unknowns": self.pooled("unknowns"), "forecasts": self.pooled("forecasts")}
        write_record(record, "calibration", content | {"left_out": self.left_out, "strange": self.strange})
        save_figure(self.figure(), record.with_suffix(".png"))

    def figure(self) -> Figure:
        """Coverage and errors above, and the histograms of ranks below."""
        figure = chart_figure(9.5, 6.5)
        above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=[4, 2.2])[:, 0]
        coverage, errors = above.subplots(1, 2)
        _draw_coverage(coverage, self._column("coverage"))
        _draw_errors(errors, self._column("error"), self._column("prior_error"))
        names = self.rows[0]["ranks"]
        for axes, name in zip(below.subplots(1, len(names)), names, strict=True):
            _draw_ranks(axes, name.replace("ln K", self.field), np.array([row["ranks"][name] for row in self.rows]))
        return figure


def score(
    problem: Problem, fields: np.ndarray, field: np.ndarray, prior_mean: np.ndarray, variance: np.ndarray
) -> dict:
    """One truth's row. `fields` are the posterior's ln K, and `field` is the truth.

    Only the active cells count, and of those only the ones in which the prior has a `variance`.
    """
    cells = np.isfinite(fields[0]) & (variance > LEAST_VARIANCE)
    sensed = np.zeros(cells.shape, bool)
    placed = problem.observations[np.isfinite(problem.observations.x)]
    if cells.shape[-2:] == problem.grid.shape:
        sensed[..., *problem.grid.cell_of(placed.x, placed.y)] = True
    samples, truth = fields[:, cells], field[cells]
    ranks = statistics.ranks(samples, truth)
    groups = {"all cells": ranks}
    if sensed[cells].any():
        groups["cells with a sensor"] = ranks[sensed[cells]]
    groups["mean ln K"] = statistics.ranks(samples.mean(1), truth.mean())
    return {
        "error": statistics.rms_error(samples.mean(0), truth),
        "prior_error": statistics.rms_error(prior_mean[cells], truth),
        "relative_error": statistics.relative_error(samples.mean(0), truth),
        "crps": statistics.crps(samples, truth),
        "coverage90": statistics.coverage(ranks, 0.9),
        "mean_inside90": bool(statistics.coverage(groups["mean ln K"], 0.9)),
        "coverage": [statistics.coverage(ranks, level) for level in LEVELS],
        "ranks": {name: np.histogram(values, BINS, (0, 1))[0].tolist() for name, values in groups.items()},
    }


def score_unknowns(
    problem: Problem,
    samples: Mapping[str, np.ndarray],
    truths: Mapping[str, np.ndarray],
    prior_means: Mapping[str, np.ndarray],
) -> dict[str, dict[str, float]]:
    """The scores of each further unknown. A factor is scored by its logarithm, and a field where it has an effect.

    Each mapping goes by the unknown's name. `samples` holds many of each, and the other two hold one.
    """
    found = {}
    for unknown in problem.unknowns:
        name = unknown.name
        chosen = effective(problem, unknown, samples[name]).ravel()
        truth = np.ravel(truths[name])[chosen]
        draws = samples[name].reshape(len(samples[name]), -1)[:, chosen]
        found[name] = _scores(draws, truth)
        found[name]["prior_error"] = statistics.rms_error(np.ravel(prior_means[name])[chosen], truth)
    return found


def score_forecasts(forecasts: Observations, samples: np.ndarray, truth: np.ndarray) -> dict[str, dict[str, float]]:
    """The scores of each group of forecasts, since each has its own unit. `samples` is (count, forecasts)."""
    both = statistics.capped(np.vstack([samples, truth]))
    masks = {kind: forecasts.groups == kind for kind in forecasts.groups.tolist()}
    return {kind: _scores(both[:-1, chosen], both[-1, chosen]) for kind, chosen in masks.items()}


def _scores(samples: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    return {
        "error": statistics.rms_error(samples.mean(0), truth),
        "crps": statistics.crps(samples, truth),
        "coverage90": statistics.coverage(statistics.ranks(samples, truth), 0.9),
    }


def _draw_coverage(axes: Axes, coverage: np.ndarray) -> None:
    low, high = np.quantile(coverage, [0.1, 0.9], axis=0)
    axes.plot([0, 1], [0, 1], "--", color=INK, lw=1, label="Perfect calibration")
    axes.plot(LEVELS, coverage.mean(axis=0), "o-", color=BLUE, ms=3.5, label="Mean over the truths")
    axes.fill_between(LEVELS, low, high, color=SKY, alpha=0.35, lw=0, label="Middle 80% of the truths")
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
    axes.locator_params("x", integer=True, min_n_ticks=1)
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
