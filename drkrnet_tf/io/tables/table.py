"""A table of text cells that remember their lines."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.io.tables.numbers import MISSING, Marks, ambiguous_mark, decimal_mark, parse
from drkrnet_tf.io.tables.splitting import Row
from drkrnet_tf.io.tables.writing import unguarded


@dataclass(frozen=True, eq=False)
class Table:
    """`source` names the file in messages. `headings` is empty if it has no header. Columns count from 0."""

    source: str
    headings: tuple[str, ...]
    rows: tuple[Row, ...]
    separator: str = ","
    decimal: str | None = None
    notes: tuple[str, ...] = ()
    whole: "Table | None" = None  # rows that were left out still show how numbers are written

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return len((self.whole or self).rows[0].cells)

    def place(self, row: int, column: int | None = None) -> str:
        where = f"{self.source}, {'line' if self.separator else 'row'} {self.rows[row].line}"
        return where if column is None else f"{where}, column {self.label(column)}"

    def label(self, column: int) -> str:
        return repr(self.headings[column]) if self.headings and self.headings[column] else str(column + 1)

    def keeping(self, keep: Iterable[bool]) -> "Table":
        return replace(self, rows=tuple(compress(self.rows, keep)), whole=self.whole or self)

    def texts(self, column: int) -> list[str]:
        return [unguarded(row.cells[column]) for row in self.rows]

    def numbers(self, column: int, missing: Collection[str] = (), *, strict: bool = True) -> np.ndarray:
        """A column as floats, with NaN for an empty cell or a mark of a missing value. Other text is refused."""
        blanks = MISSING | {mark.casefold() for mark in missing}
        values, marks = np.full(len(self), math.nan), dict[str, str | None]()
        for index, row in enumerate(self.rows):
            if (text := row.cells[column]).casefold() in blanks:
                continue
            if mark := ambiguous_mark(text):
                if mark not in marks:
                    marks[mark] = self.decimal or (self.whole or self).decimal_for(mark, column)
                if (mark := marks[mark]) is None:
                    raise InputError(
                        f"{self.place(index, column)}: the mark in {text} may be a decimal mark, or stand between "
                        'thousands. Set decimal = "," or decimal = "." beside the name of this file.'
                    )
            value = parse(text, mark or ".")
            value = parse(text, ",") if value is None else value
            if value is None and strict:
                raise InputError(
                    f"{self.place(index, column)}: {text[:40]!r} is not a number. Correct it, or empty the cell. "
                    "If it marks a missing reading, list it in `missing` beside the name of this file."
                )
            values[index] = math.nan if value is None else value
        return values

    def decimal_for(self, mark: str, column: int) -> str | None:
        own = Marks.shown_by(row.cells[column] for row in self.rows)
        return mark if own.decimal == {mark} else decimal_mark(mark, own, self._marks, self.separator)

    @cached_property
    def _marks(self) -> Marks:
        return Marks.shown_by(cell for row in self.rows for cell in row.cells)


def lines_in_words(lines: Sequence[int]) -> str:
    return f"line{'s' * (len(lines) > 1)} {listed(lines, 10)}"
