"""The scores of readings that were held out, what they say, and their files and figure."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from drkrnet_tf.errors import listed
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.problem.observations import NO_TEST
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report import style
from drkrnet_tf.report.page import section, write_page
from drkrnet_tf.report.tables import Table
from drkrnet_tf.storage.records import write_record

RECORD = "validation.json"
OUTPUTS = ("held_out.csv", "validation.png", "validation.html")
AS_WELL = 0.95  # the ratio of the errors above which the uniform aquifer does as well
TOO_NARROW = 0.75  # the coverage of 90% intervals; readings share their errors, so it scatters widely


@dataclass(frozen=True, eq=False)
class Fold:
    """The readings that `rows` numbers, as one inversion predicts them, errors included, and a uniform aquifer.

    For pumping tests in an open aquifer, that is the best classical model, and `theis` stands beside it.
    """

    name: str
    rows: np.ndarray
    low: np.ndarray
    median: np.ndarray
    high: np.ndarray
    uniform: np.ndarray
    verdict: str
    reasons: list[str]
    theis: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Validation:
    """`scores` pools all the `folds`, and `conclusion` says what they mean. Errors are rms, in the readings' units.

    `failures` has the error message of each fold that gave no prediction, by its name.
    """

    problem: Problem = field(repr=False)
    hold_out: str
    folds: list[Fold] = field(repr=False)
    failures: dict[str, str] = field(default_factory=dict)

    @property
    def scores(self) -> dict[str, float]:
        return self._scores(self.folds)

    @property
    def conclusion(self) -> str:
        scores = self.scores
        against = "theis_ratio" if scores.get("theis_ratio", 0) > scores["ratio"] else "ratio"
        ratio = scores[against]
        wins = sum(self._scores([fold])[against] < 1 for fold in self.folds)
        figures = f"the inversion's error is {ratio:.2f} times as large, and smaller in {wins} of {len(self.folds)}"
        if self.failures:
            text = (
                f"No conclusion, as there is no prediction for {listed(list(self.failures))}. "
                f"The other folds may flatter the inversion. In them, {figures}."
            )
        elif ratio > 1 / AS_WELL and self._is_beaten():
            text = f"A uniform aquifer predicts better: {figures}. Do not rely on the pattern in the maps."
        elif ratio > AS_WELL or 2 * wins <= len(self.folds):
            text = f"A uniform aquifer does as well: {figures}. These readings do not confirm the pattern in the maps."
        else:
            text = f"The inversion predicts better than a uniform aquifer: {figures}."
        if scores["coverage90"] < TOO_NARROW:
            text += f" Its 90% intervals are too narrow: they hold only {scores['coverage90']:.0%} of the readings."
        return text

    def __str__(self) -> str:
        failures = [f"Without {name}: {message}" for name, message in self.failures.items()]
        return "\n".join([self._table().as_text(len(self.folds) + 1), *failures, self.conclusion])

    def write(self, folder: Path, settings: dict[str, Any]) -> None:
        seen = self.problem.observations
        rows, low, median, high, uniform = self._columns(self.folds)
        columns: dict[str, Any] = {
            "held_out": [fold.name for fold in self.folds for _ in fold.rows],
            "name": [seen.names[row] for row in rows],
            "test": ["" if test == NO_TEST else self.problem.flow.tests[test].name for test in seen.test[rows]],
            "kind": seen.kind[rows],
            "time": seen.detail("time")[rows],
            "observed": seen.value[rows],
        }
        if seen.side.any():
            columns["bound"] = np.array(["<", "", ">"])[seen.side[rows] + 1]
        columns |= {"q05": low, "q50": median, "q95": high, "uniform": uniform}
        if (theis := self._theis(self.folds)) is not None:
            columns["theis"] = theis
        write_table(folder / "held_out.csv", columns)
        picture = style.save_figure(self._figure(), folder / "validation.png")
        findings = section("validation", validation=self, table=self._table(), picture=picture)
        write_page(folder / "validation.html", self.problem, None, findings)
        each = [
            {"held_out": fold.name, **self._scores([fold]), "verdict": fold.verdict, "reasons": fold.reasons}
            for fold in self.folds
        ]
        content = {"hold_out": self.hold_out, "conclusion": self.conclusion, **self.scores, "failures": self.failures}
        write_record(folder / RECORD, "validation", content | {"folds": each, "settings": settings})

    @staticmethod
    def _columns(folds: list[Fold]) -> list[np.ndarray]:
        names = ("rows", "low", "median", "high", "uniform")
        return [np.concatenate([getattr(fold, name) for fold in folds]) for name in names]

    def _is_beaten(self) -> bool:
        """Whether a baseline's squared errors are smaller by two standard errors, and so not by the noise's chance."""
        rows, _, median, _, uniform = self._columns(self.folds)
        baselines = [baseline for baseline in (uniform, self._theis(self.folds)) if baseline is not None]
        gaps = [self._misfit(rows, median) ** 2 - self._misfit(rows, baseline) ** 2 for baseline in baselines]
        return any(gap.mean() > 2 * gap.std() / np.sqrt(len(rows)) for gap in gaps)

    def _theis(self, folds: list[Fold]) -> np.ndarray | None:
        """None unless all the validation's folds have it."""
        if any(fold.theis is None for fold in self.folds):
            return None
        return np.concatenate([np.asarray(fold.theis) for fold in folds])

    def _misfit(self, rows: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """A bound counts only by how far it is broken."""
        seen = self.problem.observations
        everywhere = np.zeros(len(seen))
        everywhere[rows] = predicted
        return seen.misfit(everywhere)[rows]

    def _scores(self, folds: list[Fold]) -> dict[str, float]:
        rows, low, median, high, uniform = self._columns(folds)
        error = float(np.sqrt(np.mean(self._misfit(rows, median) ** 2)))
        uniform_error = float(np.sqrt(np.mean(self._misfit(rows, uniform) ** 2)))
        scores = {
            "readings": len(rows),
            "error": error,
            "uniform_error": uniform_error,
            "ratio": error / uniform_error if uniform_error else 1.0,
            "coverage90": float(np.mean((self._misfit(rows, low) <= 0) & (self._misfit(rows, high) >= 0))),
        }
        if (theis := self._theis(folds)) is not None:
            theis_error = float(np.sqrt(np.mean(self._misfit(rows, theis) ** 2)))
            scores |= {"theis_error": theis_error, "theis_ratio": error / theis_error if theis_error else 1.0}
        return scores

    def _table(self) -> Table:
        formats = {"readings": "d", "error": ".3g", "uniform_error": ".3g", "ratio": ".2f"}
        formats |= {"theis_error": ".3g", "theis_ratio": ".2f", "coverage90": ".2f"}
        rows = []
        for name, folds, verdict in [*((one.name, [one], one.verdict) for one in self.folds), ("All", self.folds, "")]:
            scores = self._scores(folds)
            rows.append(
                [name, *(format(scores[key], spec) if key in scores else "" for key, spec in formats.items()), verdict]
            )
        errors = ["Error", "Uniform aquifer's", "Ratio", "Theis's", "Ratio to it"]
        return Table.of(["Held out", "Readings", *errors, "90% coverage", "Verdict"], rows)

    def _figure(self) -> Figure:
        """Each held-out reading's error, on one scale for both models."""
        figure = style.chart_figure(8.4, 3.9)
        ours, theirs = figure.subplots(1, 2, sharex=True, sharey=True)
        keys = style.keys_of([f" {style.plain(fold.name, 16)}" for fold in self.folds])
        for fold, (colour, label) in zip(self.folds, keys, strict=True):
            observed = self.problem.observations.value[fold.rows]
            ours.vlines(observed, fold.low - observed, fold.high - observed, colour, linewidth=0.8, alpha=0.35)
            ours.plot(observed, self._misfit(fold.rows, fold.median), "o", ms=3, color=colour, label=label)
            theirs.plot(observed, self._misfit(fold.rows, fold.uniform), "o", ms=3, color=colour)
        for axes, title in ((ours, "The inversion"), (theirs, "A uniform aquifer")):
            axes.axhline(0, color=style.GREY, linewidth=0.8)
            style.label_chart(axes, title, "Observed", "Predicted less observed" if axes is ours else "")
        style.legend_below(figure, 5, "Each was predicted without its own readings. Bars are 90% intervals.")
        return figure
