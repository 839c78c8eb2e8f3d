"""The rows of data under a header, all of one width. The bulk of a long table is split by pandas, in one call."""

import io
import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.tables.cells import MISSING, is_number
from drkrnet_tf.formats.tables.layout import COMMENT, SAMPLE, Layout, Row, aligned, count_numbers, filled, is_remark
from drkrnet_tf.formats.units import is_unit

SUMMARY = re.compile(r"(grand )?(total|sum|mean|average|count|min|max)s?:?", re.IGNORECASE)
_QUANTITY = re.compile(r"[-+]?\d[\d.,]* ?[A-Za-z]")
_RDB_FORMAT = re.compile(r"\d+[sdn]")
_NUMBERED_NAME = re.compile(r"#\d+[a-z]?", re.IGNORECASE)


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
        if SUMMARY.fullmatch(row.cells[0]):
            lines.add(row.line)
        elif count_numbers(row):
            break
    return lines


def _is_units(row: Row) -> bool:
    """Cells such as `12.5 m` are readings, and must not be skipped as units."""
    if all(map(_RDB_FORMAT.fullmatch, row.cells)):  # the widths and types of a USGS table's columns
        return True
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
    is_not_aside = rf'(?!{COMMENT.pattern}|[ "]*(?i:{SUMMARY.pattern})"?{mark})'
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
