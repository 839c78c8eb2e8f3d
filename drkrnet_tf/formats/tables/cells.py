"""What a cell says: a heading in any letter case and with any unit, or a number with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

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
ORDINARY = re.compile(r"-?[0-9]{1,20}(?:[.,](?:[0-9]{1,2}|[0-9]{4,}))?")  # with no doubt about its mark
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


@dataclass(frozen=True)
class Marks:
    """The marks that some cells show, beyond doubt, to be `decimal` or to stand between `thousands`."""

    decimal: frozenset[str]
    thousands: frozenset[str]

    @classmethod
    def shown_by(cls, cells: Iterable[str]) -> "Marks":
        decimal, thousands = set(), set()
        patterns = set("\0".join(cells).translate(_DIGITS).split("\0"))  # a million numbers have few
        for text in map(_plain, patterns):
            if len(marks := [mark for mark, form in _FORMS.items() if form.fullmatch(text)]) == 1:
                decimal.add(marks[0])
                thousands |= {_OTHER[marks[0]]} & set(text)
        return cls(frozenset(decimal), frozenset(thousands))


def decimal_mark(mark: str, column: Marks, table: Marks, separator: str) -> str | None:
    """The decimal mark by which to read a number that is ambiguous in `mark`, or None if the table does not tell."""
    other = _OTHER[mark]
    if column.decimal == {mark}:
        return mark
    if table.decimal == {other}:
        return other if mark in table.thousands or mark == separator else None
    if other in column.decimal or mark in table.thousands:
        return None
    return mark if mark == "." or table.decimal == {mark} or separator == ";" else None


def _plain(text: str) -> str:
    # A leading apostrophe is how a spreadsheet's user keeps a number as text.
    text = text if text.isascii() else text.translate(_TYPOGRAPHY)
    return text.partition(" #")[0].strip().removeprefix("'")
