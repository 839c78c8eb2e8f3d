"""What a cell says as a heading or a number, a table of such cells, and CSV that is safe to open in a spreadsheet."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from numbers import Real
from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.storage.atomic import whole_file

_BRACKETS = re.compile(r"[(\[{][^)\]}]*[)\]}]")
_ENDING = re.compile(
    r"(?<=\w)[\s_,/(\[{-]+(?:in[\s_]+)?(?:(?:utc|gmt)[-+\d: ]*|"
    r"(?:mm|cm|km|m|met(?:er|re)s?|ft|feet|inch(?:es)?|%|ma?sl|maod|mahd|(?:m3|l|ft3)[_/]?(?:[shd]|min|day)|gpm|cfs|lps)"
    r"(?:[\s_]+(?:a\.?m?\.?s\.?l\.?|msl|aod|ahd|nn|nhn|navd\s?88))?)[\s)\]}]*$"
)
_LOGARITHM = re.compile(r"\b(ln|log\d*)\s*\((\w)\)")


def spelling(heading: str) -> str:
    """The heading's letters and digits alone."""
    return re.sub(r"[\W_]", "", _folded(heading))


def key(heading: str) -> str:
    """Its spelling without a unit or a time zone, so that `Head (m)`, `head_m` and `HEAD` agree."""
    return spelling(_ENDING.sub("", _BRACKETS.sub("", _LOGARITHM.sub(r"\1\2", _folded(heading)))))


def _folded(heading: str) -> str:
    return unicodedata.normalize("NFKC", heading[:200]).casefold().strip()


MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "null", "none", "nodata", "no data", "missing", "\\n"}
    | {"-", "--", "---", "\u2013", "\u2014", ".", "?"}
)
_OTHER = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[ed][-+]?\d+)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in _OTHER.items()
}
_ORDINARY = re.compile(r"-?[0-9]{1,20}(?:[.,](?:[0-9]{1,2}|[0-9]{4,}))?")  # with no doubt about its mark
_DIGITS = str.maketrans("23456789", "11111111")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_FULL_WIDTH = {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789+-.,eE"}  # as East Asian keyboards type them
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'"} | dict.fromkeys("\xa0\u2009\u202f", " ") | _FULL_WIDTH
)


def parse(text: str, mark: str) -> float | None:
    """The finite number that `text` spells with this decimal mark, if it spells one."""
    text = _plain(text)
    if not _FORMS[mark].fullmatch(text):
        return None
    value = float(re.sub(f"[{_OTHER[mark]} ']", "", text).replace(",", ".").lower().replace("d", "e"))
    return value if math.isfinite(value) else None


def is_number(text: str) -> bool:
    text = _plain(text)
    return any(form.fullmatch(text) for form in _FORMS.values())


def ambiguous_mark(text: str) -> str | None:
    """The mark in a number such as 1,234, which is a thousand times larger in one convention than in the other."""
    return match[1] if (match := _AMBIGUOUS.fullmatch(_plain(text))) else None


def _marks_shown(cells: Iterable[str]) -> tuple[set[str], set[str]]:
    """The marks that some cells show, beyond doubt, to be decimal marks, and those that stand between thousands."""
    decimal, thousands = set(), set()
    patterns = set("\0".join(cells).translate(_DIGITS).split("\0"))  # a million numbers have few
    for text in map(_plain, patterns):
        if len(marks := [mark for mark, form in _FORMS.items() if form.fullmatch(text)]) == 1:
            decimal.add(marks[0])
            thousands |= {_OTHER[marks[0]]} & set(text)
    return decimal, thousands


def stored_text(value: object) -> str:
    """A workbook's or a map's value as a cell, in which a number cannot be taken for thousands."""
    if not isinstance(value, float):
        return "" if value is None else str(value).strip()
    text = "" if math.isnan(value) else repr(value).removesuffix(".0")
    return text + "0" if ambiguous_mark(text) else text


def _plain(text: str) -> str:
    # A leading apostrophe is how a spreadsheet's user keeps a number as text.
    text = text if text.isascii() else text.translate(_TYPOGRAPHY)
    return text.partition(" #")[0].strip().removeprefix("'")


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
        """Without the apostrophes that `write_table` adds."""
        return [_GUARDED.sub(r"\1", cell) if "'" in cell else cell for cell in self.cells[:, column]]

    def folded(self, column: int) -> np.ndarray:
        """The texts in lower case."""
        return np.array([text.casefold() for text in self.texts(column)], object)

    def numbers(self, column: int, missing: Collection[str] = (), *, strict: bool = True) -> np.ndarray:
        """A column as floats, with NaN for an empty cell or a mark of a missing value. Other text is refused."""
        blanks = MISSING | {mark.casefold() for mark in missing}
        cells = self.cells[:, column].tolist()
        decimal_for = cache(lambda mark: self.decimal or (self.whole or self).decimal_for(mark, column))
        values = dict.fromkeys(cells, math.nan)  # each text is read once, since a logger repeats itself
        for text in values:
            if text.casefold() in blanks:
                continue
            if _ORDINARY.fullmatch(text):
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
        """The decimal mark by which to read a number that is ambiguous in `mark`, if the table tells."""
        in_column, _ = _marks_shown(self.cells[:, column])
        if in_column == {mark}:
            return mark
        in_table, thousands = self._marks
        other = _OTHER[mark]
        if in_table == {other}:
            return other if mark in thousands or mark == self.separator else None
        if other in in_column or mark in thousands:
            return None
        return mark if mark == "." or in_table == {mark} or self.separator == ";" else None

    @cached_property
    def _marks(self) -> tuple[set[str], set[str]]:
        return _marks_shown(self.cells.flat)


def distinct(texts: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The texts without repeats, and the index of each among those."""
    numbers: dict[str, int] = {}
    index = np.array([numbers.setdefault(text, len(numbers)) for text in texts])
    return list(numbers), index


def lines_in_words(lines: Sequence[int]) -> str:
    return f"line{'s' * (len(lines) > 1)} {listed(lines, 10)}"
