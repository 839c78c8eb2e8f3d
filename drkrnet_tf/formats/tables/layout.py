"""Find the header and the rows of data among titles, comments and remarks."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from drkrnet_tf.formats.tables.headings import key
from drkrnet_tf.formats.tables.numbers import MISSING, is_number
from drkrnet_tf.formats.tables.splitting import Row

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
