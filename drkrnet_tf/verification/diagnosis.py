"""The ranking of the classical models, what it says, and its files and figure."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from drkrnet_tf.diagnostics.classical import IMAGES, Fit
from drkrnet_tf.errors import listed
from drkrnet_tf.fields.statistics import spread_out
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.pumping import Series, all_series
from drkrnet_tf.problem.reading.file import GUESSED_THICKNESS
from drkrnet_tf.report import style
from drkrnet_tf.report.page import section, write_page
from drkrnet_tf.report.tables import Table
from drkrnet_tf.report.wording import labelled, number, with_unit
from drkrnet_tf.storage.records import write_record

RECORD = "diagnosis.json"
DRAWS = 4000
RIVAL_WEIGHT = 0.05  # a model with more is not ruled out
POOR_MISFIT = 0.1  # of the readings' rms
WATER_TABLE_STORAGE = 0.01
MOST_SERIES = 4  # in the figure
SMOOTHING = 0.3  # of a derivative, in e-folds of time to each side
# Each estimate's label, and the quantity whose unit it has.
_LABELS = {
    "transmissivity": ("T", "T"),
    "conductivity": ("K", "K"),
    "storativity": ("S", ""),
    "specific_yield": ("Sy", ""),
    "anisotropy": ("Kz/Kh", ""),
    "drainage_time": ("Drainage time", "time"),
    "resistance": ("Aquitard's resistance", "time"),
    "distance": ("Distance to the boundary", "length"),
}


class Estimate(NamedTuple):
    """The likeliest value, and its 90% interval."""

    value: float
    low: float
    high: float


def estimates(fit: Fit) -> dict[str, Estimate]:
    """The quantities of _LABELS that the model has, and then its wells' skins and losses."""
    model = fit.model
    _, _, low, high, _ = np.array(list(model.parameters.values()), float).T
    draws = np.random.default_rng(0).multivariate_normal(fit.vector, fit.covariance, DRAWS, method="eigh")
    values = model.values(np.vstack([fit.vector, draws.clip(low, high)]))
    values["storativity"] = values["storage"]
    if model.flow.has_thickness:
        values["conductivity"] = values["transmissivity"] / model.flow.thickness[model.flow.active].mean()
    else:
        values.pop("anisotropy", None)
    if "leakance" in values:
        values["resistance"] = 1 / values["leakance"]
    if model.name in IMAGES:
        normals, reach = model.boundary(values)
        well = model.flow.all_wells[0]
        values["distance"] = reach - normals @ (well.x, well.y)
    names = [name for name in _LABELS if name in values] + [name for name in values if " of " in name]
    return {
        name: Estimate(float(values[name][0]), *np.quantile(values[name][1:], [0.05, 0.95]).tolist()) for name in names
    }


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """`models` has the columns of models.csv, the best first. The `problem` has only the readings that were fitted."""

    problem: Problem = field(repr=False)
    fits: list[Fit] = field(repr=False)
    notes: tuple[str, ...] = ()

    @property
    def best(self) -> str:
        return self.fits[0].model.name

    @property
    def models(self) -> dict[str, list[Any]]:
        gaps = np.array([fit.log_evidence - self.fits[0].log_evidence for fit in self.fits])
        columns: dict[str, list[Any]] = {
            "model": [fit.model.name for fit in self.fits],
            "weight": (np.exp(gaps) / np.exp(gaps).sum()).tolist(),
            "log_odds": gaps.tolist(),
            "rms": [fit.misfit for fit in self.fits],
        }
        found = [estimates(fit) for fit in self.fits]
        for name in dict.fromkeys([*_LABELS, *found[0]]):
            values, lows, highs = zip(*(one.get(name, (np.nan,) * 3) for one in found), strict=True)
            columns |= {name: list(values), f"{name}_q05": list(lows), f"{name}_q95": list(highs)}
        return columns

    @property
    def conclusion(self) -> str:
        best = self.fits[0]
        models = self.models
        misfit = with_unit(number(best.misfit, ".2g"), "length", self.problem.units)
        text = f"The {self.best} model explains the readings best, with an rms misfit of {misfit}."
        pairs = zip(models["model"][1:], models["weight"][1:], strict=True)
        if rivals := [name for name, weight in pairs if weight > RIVAL_WEIGHT]:
            text += f" They do not rule out: {listed(rivals)}. Choose by the geology."
        if self.best != "unconfined" and models["storativity"][0] > WATER_TABLE_STORAGE:
            text += " So large an S is that of a water table, whose delay these readings do not show."
        if best.misfit > POOR_MISFIT * np.sqrt(np.mean(self.problem.observations.value**2)):
            text += " Even so it fits poorly: check the rates, places and screens, or invert for a map."
        if any(GUESSED_THICKNESS in note for note in self.problem.notes):
            text += f" {GUESSED_THICKNESS}"
        return text

    def __str__(self) -> str:
        tables = (table.as_text(len(table.rows)) for table in (self._ranking(), self._estimates(self.fits[:1])))
        return "\n\n".join([*tables, self.conclusion])

    def write(self, folder: Path) -> None:
        write_table(folder / "models.csv", self.models)
        picture = style.save_figure(self._figure(), folder / "diagnosis.png")
        findings = section("diagnosis", self, self._ranking(), self._estimates(self.fits), picture)
        write_page(folder / "diagnosis.html", self.problem, None, findings)
        write_record(
            folder / RECORD, "diagnosis", {"best": self.best, "conclusion": self.conclusion, "notes": self.notes}
        )

    def _ranking(self) -> Table:
        models = self.models
        rows = zip(models["model"], models["weight"], models["rms"], strict=True)
        header = ["Model", "Weight", labelled("Rms misfit", "length", self.problem.units)]
        return Table(header, [[name, f"{weight:.2f}", number(rms, ".2g")] for name, weight, rms in rows])

    def _estimates(self, fits: list[Fit]) -> Table:
        found = [estimates(fit) for fit in fits]
        rows = []
        for name in dict.fromkeys([*_LABELS, *found[0]]):
            label, quantity = _LABELS.get(name, (name[0].upper() + name[1:], ""))
            cells = ["{} ({} to {})".format(*map(number, one[name])) if name in one else "" for one in found]
            if any(cells):
                rows.append([labelled(label, quantity, self.problem.units), *cells])
        return Table(["With 90% intervals", *(fit.model.name for fit in fits)], rows)

    def _figure(self) -> Figure:
        """Each model on the same log-log axes, for a few series from the largest drawdown to the smallest."""
        flow, seen, units = self.fits[0].model.flow, self.problem.observations, self.problem.units
        series = sorted(all_series(flow, seen), key=lambda one: -np.abs(seen.value[one.rows]).max())
        series = [series[index] for index in spread_out(np.arange(len(series)), MOST_SERIES)]
        tests = [f", {style.label_of_test(test.name, 16)}" * (len(flow.tests) > 1) for test in flow.tests]
        keys = style.keys_of([f" {style.plain(one.name, 20)}{tests[one.test]}" for one in series])
        figure = style.chart_figure(9.6, 3.2 * ((len(self.fits) + 2) // 3) + 0.6)
        panels = figure.subplots((len(self.fits) + 2) // 3, 3, sharex=True, sharey=True, squeeze=False).ravel()
        for axes, fit, weight in zip(panels, self.fits, self.models["weight"], strict=False):
            fitted = fit.drawdowns(seen)
            for one, (colour, label) in zip(series, keys, strict=True):
                times = seen.detail("time")[one.rows] - (seen.detail("time")[one.rows] - one.elapsed).min()
                axes.plot(times, np.abs(seen.value[one.rows]), "o", ms=3, color=colour, label=label)
                axes.plot(times, np.abs(fitted[one.rows]), linewidth=1.1, color=colour)
                axes.plot(*_derivative(one, seen.value), "^", ms=3, color=colour, fillstyle="none", mew=0.6)
                axes.plot(*_derivative(one, fitted), "--", linewidth=0.8, color=colour)
            title = f"{fit.model.name.capitalize()}: weight {weight:.2f}"
            side = labelled("Drawdown", "length", units) if axes in panels[::3] else ""
            style.label_chart(axes, title, labelled("Time since the start", "time", units), side)
            axes.tick_params(labelbottom=True)
            axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        for axes in panels[len(self.fits) :]:
            axes.remove()
        heights = [np.abs(seen.value[one.rows]).max() for one in series]
        panels[0].set(xscale="log", yscale="log", ylim=(max(min(heights), max(heights) / 100) / 100, 2 * max(heights)))
        first, last = np.log10(panels[0].dataLim.intervalx)
        panels[0].set_xlim(10 ** np.floor(first), 10 ** np.ceil(last))
        note = (
            "Dots are readings, and lines the model. Triangles and dashes are their log derivatives, at the first rate."
        )
        style.legend_below(figure, MOST_SERIES, note)
        return figure


def _derivative(series: Series, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times and the size of d value / d ln t in the first stage, over a window as Bourdet's is."""
    is_first = series.stages == series.stages[0]
    logs = np.log(series.elapsed[is_first])
    before, after = np.maximum(logs - SMOOTHING, logs[0]), np.minimum(logs + SMOOTHING, logs[-1])
    own = values[series.rows[is_first]]
    rises = np.interp(after, logs, own) - np.interp(before, logs, own)
    return np.exp(logs), np.abs(rises) / np.where(after > before, after - before, np.nan)
