"""Lines of text to rows of cells, and the header and the data among titles, comments and remarks.

pandas is given only regular lines: it pads short rows, lets a stray quote swallow those below, and counts no lines.
"""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from drkrnet_tf.formats.tables.cells import MISSING, is_number, key

SEPARATORS = (";", "\t", ",", "|", " ", "  ")  # the last two: any white space, and two or more spaces
COMMENT = re.compile(r"\s*(#(?!N/A|NV\b|[A-Z/0]+[!?])|//|%|!)+")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+(?: [(\[][^)\]]*[)\]](?!\S))?)')  # `head (m)` is one word
_LONGEST_RECORD = 50  # lines


class Row(NamedTuple):
    """`comment` is the mark that opened the line, if any. `text` is the line itself, for columns set by eye."""

    line: int
    cells: list[str]
    comment: str = ""
    text: str = ""


def split(lines: Sequence[str], separator: str) -> Iterator[Row]:
    """The rows that hold anything, with their line numbers."""
    return (row for row in _rows(lines, separator) if any(cell.strip("-=_+|: ") for cell in row.cells))


def cell_text(text: str) -> str:
    return text.replace("\xa0", " ").strip().strip("\ufeff\u200b").strip()


def aligned(rows: Sequence[Row]) -> list[Row]:
    """The rows cut where every line has a space, which keeps empty cells and names of several words in place."""
    texts = [row.text.expandtabs() for row in rows]
    used = [" "] * max(map(len, texts))
    for text in texts:
        for word in re.finditer(r"\S+", text):
            used[word.start() : word.end()] = word[0]
    spans = [column.span() for column in re.finditer(r"\S+", "".join(used))]
    return [
        row._replace(cells=[cell_text(text[start:end]) for start, end in spans])
        for row, text in zip(rows, texts, strict=True)
    ]


def _rows(lines: Sequence[str], separator: str) -> Iterator[Row]:
    index = 0
    while index < len(lines):
        text = lines[index]
        if not text:
            index += 1
            continue
        length = 1
        comment = match[0] if (match := COMMENT.match(text)) else ""
        body = text[len(comment) :]
        if separator == " ":
            cells = [quoted.replace('""', '"') or bare for quoted, bare in _WORD.findall(body)]
        elif separator == "  ":
            cells = re.split(r"\s{2,}|\t", body.strip())
        elif '"' in body:
            following = [] if comment else lines[index + 1 : index + _LONGEST_RECORD]
            cells, length = _quoted([body, *following], separator)
        else:
            cells = body.split(separator)
        yield Row(index + 1, [cell_text(cell) for cell in cells], comment.strip(), " " * len(comment) + body)
        index += length


def _quoted(lines: Sequence[str], separator: str) -> tuple[list[str], int]:
    """The first record and the number of lines that it takes. A stray quote does not swallow the lines below."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        cells = re.findall(rf'(?:^|[{separator}])( *"[^"]*" *(?=[{separator}]|$)|[^{separator}]*)', lines[0])
        return [cell.strip().strip('"') for cell in cells], 1


SAMPLE = 300  # rows that decide the layout


@dataclass(frozen=True)
class Layout:
    """The data start at index `start` and are `width` cells wide. A higher `merit` is a likelier reading."""

    header: Row | None
    start: int
    width: int
    merit: tuple[int, ...]


def find_layout(rows: Sequence[Row], expected: Collection[str], narrowest: int) -> Layout:
    """`expected` holds the keys of headings to look for. A row of data holds `narrowest` numbers or more."""
    rows = rows[:SAMPLE]
    data = [index for index, row in enumerate(rows) if count_numbers(row) >= narrowest]
    data = [index for index in data if not rows[index].comment] or data
    named = []
    for index, row in enumerate(rows):
        known = len({key(cell) for cell in row.cells if not is_number(cell)}.intersection(expected))
        if known >= narrowest and (known > count_numbers(row) or not data or index <= data[0]):
            fitting = [below for below in data if below > index and _fits(rows[below], row)]
            if fitting or not row.comment:
                merit = (2 if fitting else 1, len(fitting), known, not row.comment)
                named.append(Layout(row, index + 1, len(row.cells), merit))
    unnamed = _by_shape(rows, data)
    # Words in a title can pass for headings, but then the rows below do not line up with them.
    named = [layout for layout in named if layout.merit[0] == 2 or layout.width >= unnamed.width - 1 or unnamed.header]
    return max([*named, unnamed], key=lambda layout: layout.merit)


def count_numbers(row: Row) -> int:
    return sum(map(is_number, row.cells))


def filled(row: Row) -> int:
    """The row's width without the empty cells that end it."""
    width = len(row.cells)
    while width and not row.cells[width - 1]:
        width -= 1
    return width


def is_remark(row: Row, spaced: bool, width: int) -> bool:
    """Whether the row is a line of prose, and not a damaged row of data."""
    if spaced:
        is_odd = count_numbers(row) < 2 if len(row.cells) != width else not any(map(is_number, reversed(row.cells)))
    else:
        is_alone = len(row.cells) - row.cells.count("") == 1
        is_odd = is_alone or (len(row.cells) < width and count_numbers(row) < 2)
    return is_odd and _is_prose(row)


def _is_prose(row: Row) -> bool:
    words = re.findall(r"[^\s,;]+", " ".join(row.cells))
    return sum(map(is_number, words)) < len(words) / 2


def _fits(row: Row, header: Row) -> bool:
    return filled(row) <= len(header.cells) and filled(header) <= len(row.cells)


def _has_only_gaps(row: Row, width: int) -> bool:
    """Whether this is a row of data with too many missing cells to show as one, and not a title."""
    gaps = all(is_number(cell) or cell.casefold() in MISSING for cell in row.cells[1:])
    return gaps and filled(row) == width and count_numbers(row) > 0


def _by_shape(rows: Sequence[Row], data: Sequence[int]) -> Layout:
    """Without familiar headings: the data have the commonest width, and a header is text of that width above them."""
    if not data:
        return Layout(None, len(rows), 0, (-1,))
    width = Counter(filled(rows[index]) for index in data).most_common(1)[0][0]
    start = next(index for index in data if filled(rows[index]) == width or not _is_prose(rows[index]))
    while start and _has_only_gaps(rows[start - 1], width):
        start -= 1
    digits = sum(len(cell) for index in data for cell in rows[index].cells if is_number(cell))
    above = rows[:start]
    if len(above) == width + 2 and above[1].cells[0] == str(width):  # GSLIB: a title, a count, and a name a line
        header = Row(above[2].line, [" ".join(row.cells) for row in above[2:]])
        return Layout(header, start, width, (2, len(data), width))
    headers = [row for row in above if filled(row) >= width and _fits(rows[start], row) and not count_numbers(row)]
    headers = [row for row in headers if not row.comment]
    if headers:
        return Layout(headers[-1], start, len(headers[-1].cells), (0, digits))
    return Layout(None, start, max(filled(rows[index]) for index in data), (0, digits))
