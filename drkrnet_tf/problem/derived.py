"""Readings and forecasts that a formula derives from a simulator's outputs, such as a difference between two wells."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drkrnet_tf.problem.observations import Observations

WHOLE_PERIOD = np.inf  # as the length of a `mean`


class Term(NamedTuple):
    """An output. Its `settings`, such as a layer or a time, take the place of those in the row that asks for it."""

    name: str
    settings: dict[str, float]


@dataclass(frozen=True)
class Formula:
    """The `steps` are in postfix order: a function takes the results of the steps before it."""

    text: str
    steps: tuple[float | Term | np.ufunc, ...]

    @property
    def terms(self) -> list[Term]:
        return [step for step in self.steps if isinstance(step, Term)]

    @property
    def has_logarithm(self) -> bool:
        return np.log in self.steps or np.log10 in self.steps

    def value(self, outputs: np.ndarray) -> float:
        """From the `outputs` of its terms, in their order."""
        unused = iter(outputs)
        results: list[float] = []
        for step in self.steps:
            if isinstance(step, np.ufunc):
                operands = results[-step.nin :]
                results[-step.nin :] = [step(*operands)]
            else:
                results.append(next(unused) if isinstance(step, Term) else step)
        return results[0]


def formulas_of(rows: Observations, formulas: Mapping[str, Formula]) -> list[Formula | None]:
    """That of each row, if it has one. `formulas` go by their names in lower case."""
    pairs = zip(rows.names, rows.kind, strict=True)
    return [formulas.get(name.casefold()) if kind == "output" else None for name, kind in pairs]


class Derivation:
    """A simulator is asked for the `parts`, in which each derived one of the `rows` has given way to its terms.

    `firsts` has the index of each row's first part, and then the number of parts. `texts` are the formulas, by row.
    """

    def __init__(self, rows: Observations, formulas: Mapping[str, Formula]) -> None:
        self.rows = rows
        self._formulas = {row: formula for row, formula in enumerate(formulas_of(rows, formulas)) if formula}
        self.texts = {row: formula.text for row, formula in self._formulas.items()}
        counts = np.ones(len(rows), int)
        for row, formula in self._formulas.items():
            counts[row] = len(formula.terms)
        self.firsts = np.append(0, counts.cumsum())
        self.parts = self._parts(np.repeat(np.arange(len(rows)), counts)) if self._formulas else rows

    def _parts(self, owners: np.ndarray) -> Observations:
        rows = self.rows
        names = [rows.names[row] for row in owners]
        kinds = rows.kind[owners].tolist()
        columns = {name: column[owners] for name, column in {"x": rows.x, "y": rows.y, **rows.details}.items()}
        for row, formula in self._formulas.items():
            for part, term in enumerate(formula.terms, self.firsts[row]):
                names[part] = term.name
                kinds[part] = term.name if "x" in term.settings else "output"
                for name, setting in term.settings.items():
                    if name not in columns:
                        columns[name] = np.full(len(owners), np.nan)
                    columns[name][part] = setting
        x, y = columns.pop("x"), columns.pop("y")
        unread = np.full(len(owners), np.nan)
        stated = tuple(rows.stated[row] for row in owners) if rows.stated else ()
        sides = tuple(0 if row in self._formulas else side for row, side in zip(owners, rows.side[owners], strict=True))
        tests = rows.test[owners]
        return Observations(tuple(names), x, y, unread, unread, np.array(kinds), tests, columns, stated, sides=sides)

    def values(self, outputs: np.ndarray) -> np.ndarray:
        """Those of the rows, from the `outputs` of the parts. What a formula cannot give is NaN."""
        values = outputs[self.firsts[:-1]]
        with np.errstate(all="ignore"):
            for row, formula in self._formulas.items():
                values[row] = formula.value(outputs[self.firsts[row] : self.firsts[row + 1]])
        return values
