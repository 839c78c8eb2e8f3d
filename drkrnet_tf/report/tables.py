"""Tables, as plain text for a page or a terminal to lay out: of the fit, the sampler and the settings."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from drkrnet_tf.diagnostics.verdict import Diagnostics
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.wording import kind_name, labelled, number, resolving

MOST_ROWS = 100
MOST_MISFITS = 5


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


def identity(problem: Problem, points: Observations, chosen: Iterable[int]) -> tuple[list[str], list[list[str]]]:
    """The headings and rows that say which of the `points` are meant."""
    groups = points.groups
    heading = labelled("Time", "time", problem.units)
    times = [number(time, ".6g") if np.isfinite(time) else "" for time in points.detail("time")]
    if np.isfinite(points.detail("date")).all():
        heading, times = "Date", points.written_details()["date"].tolist()
    rows = []
    for i in chosen:
        test = "" if points.test[i] == NO_TEST else problem.flow.tests[points.test[i]].name
        rows.append([points.names[i], labelled(kind_name(groups[i]), groups[i], problem.units), test, times[i]])
    return ["Name", "Kind", "Test", heading], rows


def group_table(problem: Problem, sigma: ArrayLike, predicted: ArrayLike, spread: ArrayLike = 0.0) -> Table:
    """How far a typical sample is from each group's readings, given the samples' mean and standard deviation."""
    seen = problem.observations
    misses = -seen.misfit(np.asarray(predicted))
    distances = np.hypot(misses, spread * (seen.side == 0))
    rows = []
    for group in dict.fromkeys(seen.groups.tolist()):
        own = seen.groups == group
        rms, in_sigmas = (np.sqrt(np.mean(values[own] ** 2)) for values in (distances, distances / sigma))
        name = labelled(kind_name(group), group, problem.units)
        bias = number(misses[own].mean(), ".2g")
        rows.append([name, f"{own.sum():,}", bias, number(rms), number(in_sigmas, ",.1f")])
    return Table(["Group", "Readings", "Observed less predicted", "rms misfit", "In sigmas"], rows)


def reading_table(problem: Problem, diagnostics: Diagnostics) -> Table:
    """The MOST_ROWS readings that fit worst, in the order of `worst_first`."""
    seen = problem.observations
    shown = worst_first(diagnostics)[:MOST_ROWS]
    outliers = set(outlier_indices(problem, diagnostics))
    place = resolving(min(problem.grid.dx, problem.grid.dy))
    header, rows = identity(problem, seen, shown)
    for i, row in zip(shown, rows, strict=True):
        sigma = diagnostics.sigma[i]
        row += [number(value, place) if np.isfinite(value) else "" for value in (seen.x[i], seen.y[i])]
        row.append({-1: "<", 0: "", 1: ">"}[seen.side[i]] + number(seen.value[i], resolving(sigma)))
        row.append(number(diagnostics.predicted_mean[i], resolving(sigma)))
        row += [number(sigma, ".2g"), number(diagnostics.standardised_residuals[i], ".1f"), "outlier" * (i in outliers)]
    return Table.of([*header, "x", "y", "Observed", "Predicted", "Noise", "Residual if left out, in sd", ""], rows)


def misfit_table(problem: Problem, diagnostics: Diagnostics) -> Table:
    """The series that add most to the squared misfit, in units of sigma. A series is one place's readings in a test."""
    seen = problem.observations
    misfits = -seen.misfit(np.asarray(diagnostics.predicted_mean))
    squares = np.nan_to_num((misfits / diagnostics.sigma) ** 2, posinf=0.0)
    series = defaultdict(list)
    for index in np.flatnonzero(squares).tolist():
        series[seen.names[index], seen.kind[index], seen.test[index]].append(index)
    worst = sorted(series.values(), key=lambda own: -squares[own].sum())[:MOST_MISFITS]
    header, rows = identity(problem, seen, [own[0] for own in worst])
    for own, row in zip(worst, rows, strict=True):
        row[-1] = f"{len(own):,}"  # in place of the first one's time
        row += [number(misfits[own].mean(), ".2g"), number(np.sqrt(squares[own].mean()), ".1f")]
        row.append(f"{squares[own].sum() / squares.sum():.0%}")
    return Table.of([*header[:-1], "Readings", "Observed less predicted", "In sigmas", "Share of all misfit"], rows)


def sampler_table(diagnostics: Diagnostics) -> Table:
    """Those figures that the method gives."""
    figures = [
        ("Chi-square per reading", diagnostics.chi_square, ",.2f", "about 1 is good"),
        ("Pareto k", diagnostics.pareto_k, ".2f", "good below 0.7"),
        ("Effective sample size", diagnostics.effective_sample_size, ",.0f", ""),
        ("R-hat", diagnostics.r_hat, ".3f", "good near 1"),
        ("Acceptance rate", diagnostics.acceptance_rate, ".0%", ""),
        ("Conflict of prior and data", diagnostics.prior_conflict_p, ".2g", "a p-value; tiny is bad"),
        ("Log evidence", diagnostics.log_evidence, ",.1f", "for comparing priors"),
    ]
    rows = [[label, number(value, spec), note] for label, value, spec, note in figures if value is not None]
    return Table(["Figure", "Value", ""], rows)


def settings_table(settings: Mapping[str, object]) -> Table:
    shown = {name: value for name, value in settings.items() if name != "model_stresses"}  # packed, for programs
    return Table(["Setting", "Value"], [list(pair) for pair in _flatten(shown)])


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
