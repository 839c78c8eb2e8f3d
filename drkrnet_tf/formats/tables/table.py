"""A table of text cells that remember their lines, and CSV that is safe to open in a spreadsheet."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from numbers import Real
from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.formats.tables.cells import MISSING, ORDINARY, Marks, ambiguous_mark, decimal_mark, parse
from drkrnet_tf.storage.atomic import whole_file

_SIGNS = "=+@\uff1d\uff0b\uff0d\uff20-"
# Where the list separator is a semicolon, a spreadsheet starts a new cell after one, even inside quotes.
_FORMULA = re.compile(rf'(^|[;\t\n])(?=[ "\xa0]*[{_SIGNS}])')
_GUARDED = re.compile(rf"""(^|[;\t\n])'(?=[ "\xa0]*[{_SIGNS}])""")
_NEEDS_QUOTES = re.compile(r'[",;\t\n|]|^[#%!/]')
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f]")


def write_table(path: str | Path, columns: Mapping[str, Sequence | np.ndarray]) -> None:
    """Write columns of one length, whole or not at all.

    Numbers are written so that they read back exactly, and NaN as an empty cell. Text that a spreadsheet would take
    for a formula gets an apostrophe in front.
    """
    rows = [tuple(columns), *zip(*columns.values(), strict=True)]
    text = "".join((",".join(map(_cell, row)) or '""') + "\n" for row in rows)
    with whole_file(path) as partial:
        # Excel takes UTF-8 for a Windows encoding unless it is marked, and some other readers trip on the mark.
        partial.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace"))


def unguarded(text: str) -> str:
    """A cell's text without the apostrophes that `write_table` adds."""
    return _GUARDED.sub(r"\1", text) if "'" in text else text


def _cell(value: object) -> str:
    if value is None or isinstance(value, Real):
        return "" if value is None or math.isnan(value) else str(value)
    text = _FORMULA.sub(r"\1'", _CONTROL.sub(" ", str(value)).strip())
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


@dataclass(frozen=True, eq=False)
class Table:
    """`cells` are strings, shaped (rows, columns), and `lines` gives each row's line in the file.

    `source` names the file in messages. `headings` is empty if it has no header. Columns count from 0.
    `units` are the cells of its row of units, if it has one, and `preamble` is all its other text that is not data.
    """

    source: str
    headings: tuple[str, ...]
    cells: np.ndarray
    lines: np.ndarray
    separator: str = ","
    decimal: str | None = None
    notes: tuple[str, ...] = ()
    whole: "Table | None" = None  # rows that were left out still show how numbers are written
    units: tuple[str, ...] = ()
    preamble: str = ""

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def place(self, row: int, column: int | None = None) -> str:
        where = f"{self.source}, {'line' if self.separator else 'row'} {self.lines[row]}"
        return where if column is None else f"{where}, column {self.label(column)}"

    def label(self, column: int) -> str:
        return repr(self.headings[column]) if self.headings and self.headings[column] else str(column + 1)

    def legends(self, column: int) -> list[str]:
        """What the preamble says of a column: the unit under its name, as loggers write it, or USGS's description."""
        name = "[ _]+".join(map(re.escape, re.split("[ _]+", self.headings[column]))) if self.headings else ""
        under_name = rf"\b{name}\W*\n(?:.*[:=].*\n){{0,2}}?\W*units? *[:=](.*)"
        described = (
            rf"^\W*{name}[ \t]+(?:- +)?(.*\b(?:depth|level|elevation|feet)\b.*)" if "_" in self.label(column) else "$^"
        )
        found = re.findall(f"{under_name}|{described}", self.preamble, re.IGNORECASE | re.MULTILINE) if name else []
        return ["".join(groups).strip() for groups in found]

    def keeping(self, keep: Iterable[bool]) -> "Table":
        kept = keep if isinstance(keep, np.ndarray) else np.fromiter(keep, bool)
        return replace(self, cells=self.cells[kept], lines=self.lines[kept], whole=self.whole or self)

    def texts(self, column: int) -> list[str]:
        return [unguarded(cell) for cell in self.cells[:, column]]

    def numbers(self, column: int, missing: Collection[str] = (), *, strict: bool = True) -> np.ndarray:
        """A column as floats, with NaN for an empty cell or a mark of a missing value. Other text is refused."""
        blanks = MISSING | {mark.casefold() for mark in missing}
        cells = self.cells[:, column].tolist()
        decimal_for = cache(lambda mark: self.decimal or (self.whole or self).decimal_for(mark, column))
        values = dict.fromkeys(cells, math.nan)  # each text is read once, since a logger repeats itself
        for text in values:
            if text.casefold() in blanks:
                continue
            if ORDINARY.fullmatch(text):
                values[text] = float(text.replace(",", "."))
                continue
            doubtful = ambiguous_mark(text)
            mark = decimal_for(doubtful) if doubtful else "."
            if mark is None:
                raise InputError(
                    f"{self.place(cells.index(text), column)}: the mark in {text} may be a decimal mark, or stand "
                    'between thousands. Set decimal = "," or decimal = "." beside the name of this file.'
                )
            value = parse(text, mark)
            value = parse(text, ",") if value is None else value
            if value is not None:
                values[text] = value
            elif strict:
                raise InputError(
                    f"{self.place(cells.index(text), column)}: {text[:40]!r} is not a number. Correct it, or empty the "
                    "cell. If it marks a missing reading, list it in `missing` beside the name of this file."
                )
        return np.array([values[text] for text in cells], float)

    def decimal_for(self, mark: str, column: int) -> str | None:
        own = Marks.shown_by(self.cells[:, column])
        return mark if own.decimal == {mark} else decimal_mark(mark, own, self._marks, self.separator)

    @cached_property
    def _marks(self) -> Marks:
        return Marks.shown_by(self.cells.flat)


def distinct(texts: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The texts without repeats, and the index of each among those."""
    numbers: dict[str, int] = {}
    index = np.array([numbers.setdefault(text, len(numbers)) for text in texts])
    return list(numbers), index


def lines_in_words(lines: Sequence[int]) -> str:
    return f"line{'s' * (len(lines) > 1)} {listed(lines, 10)}"
