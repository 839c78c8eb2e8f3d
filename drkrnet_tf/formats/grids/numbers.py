"""Numbers in text, as Fortran programs and spreadsheets write them."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.grids.raster import require_room

_SPELLINGS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", '"': " ", "'": " "})
_MISSING = {"na", "n/a", "#n/a", "#nv", "null", "none", "-nan(ind)", "1.#qnan", "-1.#ind"}
_D_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")
_BARE_EXPONENT = re.compile(r"(\.\d+)([+-]\d{3})(?![\d.])")  # Fortran drops the E to fit three digits
_TOUCHING = re.compile(r"(?<=[\d.])(?=-[\d.])")
_REPEAT = re.compile(r"(\d{1,30})\*(.*)")
_NOT_DECIMAL_COMMA = re.compile(r"\.|,(?!\d)|,[^\s;,]*,")
_GROUPED = r"-?[1-9]\d{0,2}(?:(?:,\d{3})+\.\d+|(?:\.\d{3})+,\d+|(?:[ '\xa0\u202f]\d{3})+(?:[.,]\d+)?)"
_GROUPED_CELL = re.compile(rf'(?:(?<=[;\t"])|^)(?:{_GROUPED})(?=[;\t"]|$)', re.MULTILINE)
_THOUSANDS = re.compile(r"(?<![\d,])[1-9]\d{0,2},\d{3}(?![\deEdD])")
_BLOCK = 2**20  # characters split at a time, since a Python string takes eight times the room of a float


def tidy(text: str) -> str:
    """Drop quotes, and write minus signs as hyphens."""
    return text.translate(_SPELLINGS)


def has_decimal_commas(text: str) -> bool:
    """Whether there are commas, no points, and each comma could be the decimal mark of a number."""
    return "," in text and not _NOT_DECIMAL_COMMA.search(text)


def refuse_thousands_marks(path: Path, text: str, first_line: int) -> None:
    """Refuse a spreadsheet's 1,234.5 or 1 234,5, and 1,234 where nothing shows whether its comma is a decimal mark."""
    found = _GROUPED_CELL.search(text) if re.search(r'\d"|\d[;\t]-?\d', text) else None
    if not found and has_decimal_commas(text):
        # Three fixed decimals would put a comma in every number, and free ones would vary in length.
        rest = _THOUSANDS.sub("", text)
        if "," not in rest and re.search(r"[1-9]", rest):
            found = _THOUSANDS.search(text)
    if found:
        line = first_line + text.count("\n", 0, found.start())
        raise InputError(
            f"{path}, line {line}: {found[0]!r} seems to have a thousands separator. "
            "Save the numbers with no such separators, and with decimal points."
        )


def number(word: str) -> float | None:
    """The value of one word, or None if it is not a number."""
    if word.lower() in _MISSING:
        return np.nan
    try:
        return None if "_" in word else float(_BARE_EXPONENT.sub(r"\1e\2", _D_EXPONENT.sub("e", word)))
    except ValueError:
        return None


def starts_with_number(line: str) -> bool:
    return bool(re.match(r"[\s,;]*([+-]?[.,]?\d|([+-]?(nan|inf)|#?n/?a|null)\b)", tidy(line), re.IGNORECASE))


def parse_numbers(path: Path, text: str, first_line: int) -> np.ndarray:
    """Every number of `text`, which starts at line `first_line` of the file, in one flat array."""
    text = tidy(text)
    text = text.replace(",", "." if has_decimal_commas(text) else " ").replace(";", " ")
    parts, total = [], 0
    for block in _blocks(text):
        parts.append(parse_words(path, block, first_line, total))
        first_line += block.count("\n")
        total += parts[-1].size
    return np.concatenate(parts) if parts else np.empty(0)


def parse_words(path: Path, text: str, first_line: int, held: int = 0) -> np.ndarray:
    """The numbers of text that white space alone separates. `held` values of the file are in memory already."""
    try:
        if "_" not in text:  # Python would read 1_0 as ten
            return np.array(text.split(), dtype=float)
    except ValueError:
        pass
    runs = [
        run
        for line_number, line in enumerate(text.split("\n"), first_line)
        for word in line.split()
        for run in _runs(path, word, line_number)
    ]
    counts = [count for count, _ in runs]
    require_room(path, [held + sum(counts)])
    return np.repeat([value for _, value in runs], counts)


def not_a_number(path: Path, line_number: int, word: str) -> InputError:
    return InputError(
        f"{path}, line {line_number}: {word[:40]!r} is not a number. "
        "Correct it, keep a space between numbers, and write NaN for a cell with no data."
    )


def _runs(path: Path, word: str, line_number: int) -> Iterator[tuple[int, float]]:
    """(count, value) for a number, for `count*value`, or for each of several numbers that touch."""
    if repeat := _REPEAT.fullmatch(word):
        runs = [(int(repeat[1]), number(repeat[2]) if repeat[2] else np.nan)]
    elif (value := number(word)) is not None:
        runs = [(1, value)]
    else:
        runs = [(1, number(piece)) for piece in _TOUCHING.split(_BARE_EXPONENT.sub(r"\1e\2", word))]
    for count, value in runs:
        if value is None:
            raise not_a_number(path, line_number, word)
        yield count, value


def _blocks(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield text[start:end]
        start = end
