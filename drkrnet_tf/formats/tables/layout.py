"""Lines of text to rows of cells, and rows to a table: its header and its data among titles, comments and remarks.

pandas is given only regular lines: it pads short rows, lets a stray quote swallow those below, and counts no lines.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.formats.tables.table import MISSING, Table, is_number, key, lines_in_words
from drkrnet_tf.formats.units import is_unit

SEPARATORS = (";", "\t", ",", "|", " ", "  ")  # the last two: any white space, and two or more spaces
COMMENT = re.compile(r"\s*(#(?!N/A|NV\b|[A-Z/0]+[!?])|//|%|!)+")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+(?: [(\[][^)\]]*[)\]](?!\S))?)')  # `head (m)` is one word
_LONGEST_RECORD = 50  # lines
_BYTES_A_CELL = 150  # in memory, with its share of its line
SAMPLE = 300  # rows that decide the layout
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average|count|min|max)s?:?", re.IGNORECASE)
_QUANTITY = re.compile(r"[-+]?\d[\d.,]* ?[A-Za-z]")
_BOUND = re.compile(r"[<>\u2264\u2265]=? ?-?[\d.]|(well )?(dry|trocken)\W*$", re.IGNORECASE)
_RDB_FORMAT = re.compile(r"\d+[sdn]")
_NUMBERED_NAME = re.compile(r"#\d+[a-z]?", re.IGNORECASE)


class Row(NamedTuple):
    """`comment` is the mark that opened the line, if any. `text` is the line itself, for columns set by eye."""

    line: int
    cells: list[str]
    comment: str = ""
    text: str = ""


class Layout(NamedTuple):
    """The data start at index `start` and are `width` cells wide. A higher `merit` is a likelier reading."""

    header: Row | None
    start: int
    width: int
    merit: tuple[int, ...]


def read_lines(path: Path, lines: list[str], keys: Collection[str], narrowest: int, names: Collection[str]) -> Table:
    """The top of the file shows its separator and layout. Below that, regular lines are set aside for pandas."""
    sample = list(islice((line for line in lines if line.strip(" \t,;")), SAMPLE))
    separator = max(SEPARATORS, key=lambda mark: _merit(find_layout(list(split(sample, mark)), keys, narrowest), mark))
    top = list(islice(split(lines, separator), SAMPLE))
    layout = find_layout(top, keys, narrowest)
    require_memory(len(lines) * layout.width * _BYTES_A_CELL, f"{path}: this table", "Save only the rows to be used.")

    regular = regular_lines(lines, top, layout, separator)
    others = np.array(lines, object)
    others[regular] = ""
    table = as_table(str(path), list(split(others.tolist(), separator)), layout, separator, [], names)
    if not regular:
        return table
    cells = np.concatenate([table.cells, split_regular([lines[index] for index in regular], separator)])
    line_numbers = np.concatenate([table.lines, np.add(regular, 1)])
    order = np.argsort(line_numbers)
    return replace(table, cells=cells[order], lines=line_numbers[order])


def _merit(layout: Layout, separator: str) -> tuple:
    """Spaces would also cut `Date Time` in two, so they yield to a separator that shows familiar headings as well."""
    is_clear = layout.merit[2:3] >= (2,) and not separator.startswith(" ")
    return layout.merit[:2], is_clear, layout.merit


def as_table(
    source: str, rows: list[Row], layout: Layout, separator: str, notes: list[str], names: Collection[str]
) -> Table:
    headings, body, skipped = data_rows(source, rows, layout, separator, names)
    if not body:
        raise InputError(
            f"{source}: there are no rows of numbers. Give a line of column names and then one row for each entry, "
            "with commas, semicolons, tabs or spaces between the cells."
        )
    if skipped:
        notes.append(f"{source}: skipped {lines_in_words(skipped)} (comments, units or remarks).")
    cells = np.array([row.cells for row in body], object)
    lines = np.array([row.line for row in body])
    taken = {*lines.tolist(), layout.header and layout.header.line}
    asides = [row for row in rows if row.line not in taken]
    units = row_of_units(asides, layout.header, body[0].line, separator.startswith(" ")) if layout.header else ()
    units = ("",) * (len(headings) - len(units)) + units  # the numbers of R's rows have no heading
    preamble = "".join(" ".join(filter(None, row.cells)) + "\n" for row in asides[:SAMPLE])
    return Table(source, tuple(headings), cells, lines, separator, notes=tuple(notes), units=units, preamble=preamble)


def split(lines: Sequence[str], separator: str) -> Iterator[Row]:
    """The rows that hold anything, with their line numbers."""
    quoted_until = 0  # a cell in quotes may run over several lines
    for index, text in enumerate(lines):
        if not text or index < quoted_until:
            continue
        comment = match[0] if (match := COMMENT.match(text)) else ""
        body = text[len(comment) :]
        if separator == " ":
            cells = [quoted.replace('""', '"') or bare for quoted, bare in _WORD.findall(body)]
        elif separator == "  ":
            cells = re.split(r"\s{2,}|\t", body.strip())
        elif '"' in body:
            following = [] if comment else lines[index + 1 : index + _LONGEST_RECORD]
            cells, length = _quoted([body, *following], separator)
            quoted_until = index + length
        else:
            cells = body.split(separator)
        cells = [cell_text(cell) for cell in cells]
        if any(cell.strip("-=_+|: ") for cell in cells):
            yield Row(index + 1, cells, comment.strip(), " " * len(comment) + body)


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


def _quoted(lines: Sequence[str], separator: str) -> tuple[list[str], int]:
    """The first record and the number of lines that it takes. A stray quote does not swallow the lines below."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        cells = re.findall(rf'(?:^|[{separator}])( *"[^"]*" *(?=[{separator}]|$)|[^{separator}]*)', lines[0])
        return [cell.strip().strip('"') for cell in cells], 1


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
    if len(words) == 2 and _BOUND.match(words[1]):
        return False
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


def data_rows(
    source: str, rows: Sequence[Row], layout: Layout, separator: str, names: Collection[str]
) -> tuple[list[str], list[Row], list[int]]:
    """The headings (none if there is no header), the rows of data, and the lines among them that are not data.

    A row that holds one of the `names`, which are case-folded, is no remark.
    """
    header, width, spaced = layout.header, layout.width, separator.startswith(" ")
    body = _with_numbered_names(rows[layout.start :])
    skipped = [row.line for row in body if row.comment and count_numbers(row) > 1 and len(row.cells) == width]
    body = [_without_comment(row, width) for row in body if not row.comment]
    body = [row for row in body if header is None or row.cells[: filled(row)] != header.cells[: filled(header)]]
    remarks = {row.line for row in body if is_remark(row, spaced, width)}
    remarks |= _margins([row for row in body if row.line not in remarks], width, header is not None)
    if header and not any(map(count_numbers, body)):  # a table of names, such as the wells to forecast
        remarks = set()
    if names:
        remarks -= {row.line for row in body if any(cell.casefold() in names for cell in row.cells)}
    body = [row for row in body if row.line not in remarks]
    headings = list(header.cells) if header else []
    if header and body and separator != "," and all(_has_row_name(row, width, n) for n, row in enumerate(body)):
        headings, width = ["", *headings], width + 1
    elif spaced and any(len(row.cells) != width for row in body):
        body = _realigned(header, body, width)
        if header is None:  # so that the odd row is blamed, and not the first sound one
            width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    for row in body:
        if len(row.cells) == 1 < width and sum(map(is_number, re.split("[,;\t]", row.cells[0]))) > 1:
            raise InputError(f"{source}, line {row.line}: this row has another separator than the rest. Use the same.")
        if filled(row) > width or (spaced and len(row.cells) < width):
            mend = "Put NA in empty cells" if spaced else f"Remove any stray {separator!r}"
            raise InputError(
                f"{source}, line {row.line}: this row has {filled(row)} cells, and the table has {width} columns. "
                f"{mend}, and put quotes around any cell that holds the separator."
            )
    body = [Row(row.line, (row.cells + [""] * width)[:width]) for row in body]
    return headings, body, sorted({*skipped, *remarks})


def row_of_units(asides: Sequence[Row], header: Row, first: int, spaced: bool) -> tuple[str, ...]:
    """What stands in each column of the `asides`, from just above the header to the `first` line of data."""
    width = len(header.cells)
    units = [""] * width
    for row in (row for row in asides if header.line - 1 <= row.line < first and len(row.cells) <= width):
        cells = re.findall(r"[(\[].*?[)\]]|\S+", " ".join(row.cells)) if spaced else row.cells
        cells = ["" if cell.casefold() in MISSING or _RDB_FORMAT.fullmatch(cell) else cell for cell in cells[:width]]
        is_known = (all if spaced else any)(is_unit(cell) or cell[0] in "([" for cell in cells if cell)
        is_plain = not spaced and not row.comment and row.line > header.line and len(cells) == width and any(cells[1:])
        if is_plain or (is_known and not count_numbers(row)):
            gap = [""] * (width - len(cells))
            cells = gap + cells if spaced else cells + gap  # a column of names has no unit to keep its place
            units = [f"{unit} {cell}".strip() for unit, cell in zip(units, cells, strict=True)]
    return tuple(units)


def _with_numbered_names(rows: Sequence[Row]) -> list[Row]:
    """Wells called #1 and #2 are not comments, unless the first column otherwise holds numbers."""
    if not any(row.comment for row in rows) or any(not row.comment and is_number(row.cells[0]) for row in rows):
        return list(rows)
    return [
        Row(row.line, ["#" + row.cells[0], *row.cells[1:]], "", row.text)
        if _NUMBERED_NAME.fullmatch(row.comment + row.cells[0]) and count_numbers(row) > 1
        else row
        for row in rows
    ]


def _without_comment(row: Row, width: int) -> Row:
    if len(row.cells) > width and (" #" in row.cells[width - 1] or row.cells[width].startswith(("#", "!", "//"))):
        return row._replace(cells=row.cells[:width])
    return row


def _margins(body: Sequence[Row], width: int, has_header: bool) -> set[int]:
    """The lines of a row of units under the header, and of totals at the foot."""
    lines = set()
    if has_header and len(body) > 1 and width > 1 and _is_units(body[0]):
        lines.add(body[0].line)
    for row in reversed(body[1:]):
        if _SUMMARY.fullmatch(row.cells[0]):
            lines.add(row.line)
        elif count_numbers(row):
            break
    return lines


def _is_units(row: Row) -> bool:
    """Cells such as `12.5 m` are readings, and must not be skipped as units."""
    if all(map(_RDB_FORMAT.fullmatch, row.cells)):  # the widths and types of a USGS table's columns
        return True
    if any(map(_BOUND.match, row.cells)):
        return False
    return not count_numbers(row) and sum(bool(_QUANTITY.match(cell)) for cell in row.cells) < 2


def _has_row_name(row: Row, width: int, index: int) -> bool:
    """R and pandas number the rows in a first column that has no heading."""
    return filled(row) == width + 1 and row.cells[0] in (str(index), str(index + 1))


def _realigned(header: Row | None, body: list[Row], width: int) -> list[Row]:
    """Rows with too few or too many words, read by position if the columns line up."""
    cut = aligned([header, *body] if header else body)
    if len(cut[0].cells) == width and (header is None or cut[0].cells == header.cells):
        return cut[-len(body) :]
    return [
        row._replace(cells=[*row.cells[: width - 1], " ".join(row.cells[width - 1 :])])
        if len(row.cells) > width and not is_number(row.cells[width - 1])  # a last column of remarks
        else row
        for row in body
    ]


def regular_lines(lines: Sequence[str], top: Sequence[Row], layout: Layout, separator: str) -> list[int]:
    """The indices of the lines below the `top` rows that have tidy cells and a number, and are no comment or total.

    The first and last are left out, so that the rows read one by one show where the data start and end.
    """
    width = layout.width
    if len(top) < SAMPLE or len(top[-1].cells) != width:
        return []
    if separator.startswith(" "):  # columns that are set by eye can only be judged from all their lines together
        return []
    if layout.header and count_numbers(layout.header):  # repeated further down, it would pass for data
        return []

    mark = re.escape(separator)
    bare = rf'[^\s"\ufeff\u200b{mark}]+'
    quoted = r'[^\s"\ufeff\u200b]+'
    cell = rf' *(?:{bare}(?: +{bare})*|"(?:{quoted}(?: +{quoted})*)?"|)'
    has_number = rf'(?=(?:.*{mark})? *"?-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"?(?:{mark}|$))'
    is_not_aside = rf'(?!{COMMENT.pattern}|[ "]*(?i:{_SUMMARY.pattern})"?{mark})'
    regular = re.compile(rf"{is_not_aside}{has_number}{cell}(?:{mark}{cell}){{{width - 1}}}")

    indices = []
    for index in range(top[-1].line - 1, len(lines)):
        if regular.fullmatch(lines[index]):
            indices.append(index)
        elif lines[index].count('"') % 2:  # what follows may lie inside a quoted cell
            break
    return indices[1:-1]


def split_regular(lines: Sequence[str], separator: str) -> np.ndarray:
    """The cells of regular lines, as strings shaped (lines, width)."""
    import pandas as pd

    data = io.BytesIO("\n".join(lines).encode())
    return pd.read_csv(
        data, sep=separator, header=None, dtype=object, na_filter=False, skipinitialspace=True
    ).to_numpy()
