"""The report's tables and headline figures, as plain text for a template or a terminal to lay out."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from drkrnet_tf.diagnostics.verdict import Diagnostics
from drkrnet_tf.problem.observations import NO_TEST
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.wording import KIND_NAMES, number, resolving, with_unit

MOST_ROWS = 100
MOST_MISFITS = 5


@dataclass(frozen=True)
class Tile:
    """A headline figure, with a line below it if there is a `note`."""

    label: str
    value: str
    note: str = ""


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[list[str]]

    @classmethod
    def of(cls, header: Sequence[str], rows: Sequence[Sequence[str]]) -> "Table":
        """The table without the columns that are empty in every row. The first always stays."""
        used = [column == 0 or any(row[column] for row in rows) for column in range(len(header))]
        return cls(list(compress(header, used)), [list(compress(row, used)) for row in rows])

    def as_text(self, most_rows: int) -> str:
        """The first rows, in aligned columns."""
        shown = [self.header, *self.rows[:most_rows]]
        widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
        lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in shown]
        return "\n".join([*lines, "..."] if len(self.rows) > most_rows else lines)


def worst_first(diagnostics: Diagnostics) -> np.ndarray:
    """Indices of the observations by falling size of residual. One that is not a number counts as the worst."""
    return np.argsort(-np.nan_to_num(np.abs(diagnostics.standardised_residuals), nan=np.inf), kind="stable")


def outlier_indices(problem: Problem, diagnostics: Diagnostics) -> list[int]:
    """The outliers, worst first. Where several readings share an outlier's name, the worst of them is meant."""
    wanted = Counter(diagnostics.outliers)
    found = []
    for index in worst_first(diagnostics).tolist():
        if wanted[problem.observations.names[index]] > 0:
            wanted[problem.observations.names[index]] -= 1
            found.append(index)
    return found


def fit_tiles(problem: Problem, diagnostics: Diagnostics) -> list[Tile]:
    """For each kind of reading, the rms misfit of the mean prediction; and the figures that judge the fit."""
    observations = problem.observations
    misfits = observations.value - np.asarray(diagnostics.predicted_mean)
    sigma = np.asarray(diagnostics.sigma)
    tiles = []
    for kind in dict.fromkeys(observations.kind.tolist()):
        misfit, noise = (np.sqrt(np.mean(values[observations.kind == kind] ** 2)) for values in (misfits, sigma))
        label = f"{KIND_NAMES[kind]}: rms misfit"
        value = with_unit(number(misfit, ".2g"), kind, problem.units)
        tiles.append(Tile(label, value, f"rms of sigma: {number(noise, '.2g')}"))
    return [
        *tiles,
        Tile("Chi-square per observation", number(diagnostics.chi_square, ",.2f"), "about 1 is good"),
        Tile("Outliers", f"{len(diagnostics.outliers):,}", f"of {len(observations):,}"),
    ]


def sampler_tiles(diagnostics: Diagnostics, steps: int) -> list[Tile]:
    """Those figures that the method gives."""
    figures = [
        ("Pareto k", diagnostics.pareto_k, ".2f", "good below 0.7"),
        ("Effective sample size", diagnostics.effective_sample_size, ",.0f", ""),
        ("R-hat", diagnostics.r_hat, ".3f", "good near 1"),
        ("Acceptance rate", diagnostics.acceptance_rate, ".0%", ""),
        ("Steps taken", steps or None, ",.0f", ""),
        ("Conflict of prior and data", diagnostics.prior_conflict_p, ".2g", "a p-value; tiny is bad"),
        ("Log evidence", diagnostics.log_evidence, ",.1f", "for comparing priors"),
    ]
    return [Tile(label, number(value, spec), note) for label, value, spec, note in figures if value is not None]


def observation_table(problem: Problem, diagnostics: Diagnostics) -> Table:
    """The MOST_ROWS observations that fit worst, in the order of `worst_first`."""
    observations = problem.observations
    place = resolving(min(problem.grid.dx, problem.grid.dy))
    times = observations.detail("time")
    rows = []
    for i in worst_first(diagnostics)[:MOST_ROWS].tolist():
        test = observations.test[i]
        reading = resolving(diagnostics.sigma[i])
        rows.append(
            [
                observations.names[i],
                KIND_NAMES[observations.kind[i]],
                "" if test == NO_TEST else problem.flow.tests[test].name,
                number(times[i], ".6g") if np.isfinite(times[i]) else "",
                number(observations.x[i], place),
                number(observations.y[i], place),
                number(observations.value[i], reading),
                number(diagnostics.predicted_mean[i], reading),
                number(diagnostics.sigma[i], ".2g"),
                number(diagnostics.standardised_residuals[i], ".1f"),
            ]
        )
    header = ["Name", "Kind", "Test", "Time", "x", "y", "Observed", "Predicted", "Noise", "Residual if left out, in sd"]
    return Table.of(header, rows)


def misfit_table(problem: Problem, diagnostics: Diagnostics) -> Table:
    """The series that add most to the squared misfit, in units of sigma. A series is one place's readings in a test."""
    seen = problem.observations
    misfits = seen.value - np.asarray(diagnostics.predicted_mean)
    squares = np.nan_to_num((misfits / diagnostics.sigma) ** 2, posinf=0.0)
    series = defaultdict(list)
    for index, key in enumerate(zip(seen.names, seen.kind.tolist(), seen.test.tolist(), strict=True)):
        series[key].append(index)
    rows = []
    for (name, kind, test), own in sorted(series.items(), key=lambda item: -squares[item[1]].sum())[:MOST_MISFITS]:
        if squares[own].any():
            rows.append(
                [
                    name,
                    KIND_NAMES[kind],
                    "" if test == NO_TEST else problem.flow.tests[test].name,
                    f"{len(own):,}" if len(series) < len(seen) else "",
                    with_unit(number(misfits[own].mean(), ".2g"), kind, problem.units),
                    number(np.sqrt(squares[own].mean()), ".1f"),
                    f"{squares[own].sum() / squares.sum():.0%}",
                ]
            )
    header = ["Name", "Kind", "Test", "Readings", "Observed less predicted", "Misfit, in sigmas", "Share of all misfit"]
    return Table.of(header, rows)


def offset_table(offsets: Mapping[str, float]) -> Table:
    return Table(["Test", "Fitted offset"], [[name, number(value, ".6g")] for name, value in offsets.items()])


def settings_table(settings: Mapping[str, object]) -> Table:
    return Table(["Setting", "Value"], [list(pair) for pair in _flatten(settings)])


def _flatten(settings: Mapping, prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in settings.items():
        label = prefix + str(name).replace("_", " ")
        if isinstance(value, Mapping) and value:
            yield from _flatten(value, f"{label} / ")
        else:
            yield label, _words(value)


def _words(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.8g}"
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {text}" for name, text in _flatten(value)) or "none"
    if isinstance(value, list | tuple):
        nested = list | tuple | Mapping
        return ", ".join(f"({_words(item)})" if isinstance(item, nested) else _words(item) for item in value) or "none"
    return "none" if value is None else str(value)
