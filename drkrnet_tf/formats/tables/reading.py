"""Tell a table's format from its content, and read it."""

import re
from collections.abc import Collection
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.formats.tables.body import data_rows, row_of_units
from drkrnet_tf.formats.tables.headings import key
from drkrnet_tf.formats.tables.layout import SAMPLE, Layout, find_layout
from drkrnet_tf.formats.tables.regular import regular_lines, split_regular
from drkrnet_tf.formats.tables.splitting import SEPARATORS, Row, split
from drkrnet_tf.formats.tables.table import Table, lines_in_words
from drkrnet_tf.formats.tables.workbook import read_sheets
from drkrnet_tf.formats.text import read_bytes, read_text

MAX_ROWS = 2_000_000
MAX_BYTES = 400_000_000
_LONGEST_LINE = 100_000
_FILLED_LINE = re.compile(r"^[ \t,;]*[^\s,;]", re.MULTILINE)
_BYTES_A_CELL = 150  # in memory, with its share of its line


def read_table(
    path: str | Path,
    expected: Collection[str] = (),
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    narrowest: int = 2,
    names: Collection[str] = (),
) -> Table:
    """A CSV, TSV, white-space or xlsx table.

    `expected` headings help to tell the header from titles. A row of data holds at least `narrowest` numbers,
    or else one of the `names`. `decimal` is the decimal mark, for a table that does not show which it uses.
    """
    path, keys = Path(path), {key(heading) for heading in expected} - {""}
    names = {name.casefold() for name in names} - {""}
    start = read_bytes(path, 8)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old (.xls) or password-protected workbook. Save it as xlsx or CSV.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path}: the table is larger than {MAX_BYTES / 1e6:.0f} MB. Save only the rows to be used.")
    if not start.startswith(b"PK\x03\x04"):
        return replace(_read_lines(path, _lines(path), keys, narrowest, names), decimal=decimal)
    sheets = read_sheets(path, sheet, MAX_ROWS, MAX_BYTES)
    name, layout, notes = _best_sheet(path, sheets, keys, narrowest)
    return replace(_table(f"{path}, sheet {name}", sheets[name], layout, "", notes, names), decimal=decimal)


def _table(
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


def _lines(path: Path) -> list[str]:
    text = read_text(path)
    if text.count("\n") >= MAX_ROWS and sum(1 for _ in _FILLED_LINE.finditer(text)) > MAX_ROWS:
        raise InputError(f"{path}: there are more than {MAX_ROWS:,} rows. Save only the rows to be used.")
    lines = text.split("\n")
    if max(map(len, lines)) > _LONGEST_LINE:
        raise InputError(f"{path}: a line has more than {_LONGEST_LINE:,} characters. Give one row on each line.")
    if re.match(r'"?sep=.', lines[0], re.IGNORECASE):  # a hint for Excel
        lines[0] = ""
    return lines


def _read_lines(path: Path, lines: list[str], keys: Collection[str], narrowest: int, names: Collection[str]) -> Table:
    """The top of the file shows its separator and layout. Below that, regular lines are set aside for pandas."""
    sample = list(islice((line for line in lines if line.strip(" \t,;")), SAMPLE))
    separator = max(SEPARATORS, key=lambda mark: _merit(find_layout(list(split(sample, mark)), keys, narrowest), mark))
    top = list(islice(split(lines, separator), SAMPLE))
    layout = find_layout(top, keys, narrowest)
    require_memory(len(lines) * layout.width * _BYTES_A_CELL, f"{path}: this table", "Save only the rows to be used.")

    regular = regular_lines(lines, top, layout, separator)
    others = np.array(lines, object)
    others[regular] = ""
    table = _table(str(path), list(split(others.tolist(), separator)), layout, separator, [], names)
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


def _best_sheet(
    path: Path, sheets: dict[str, list[Row]], keys: Collection[str], narrowest: int
) -> tuple[str, Layout, list[str]]:
    """The first of the sheets with the most expected headings."""
    if not sheets:
        raise InputError(f"{path}: the workbook has no sheet of cells. Check that it is the right file.")
    layouts = {name: find_layout(rows, keys, narrowest) for name, rows in sheets.items()}
    name = max(layouts, key=lambda name: (layouts[name].merit[0], layouts[name].merit[2:3]))
    others = [other for other, layout in layouts.items() if other != name and layout.merit[0] >= 0]
    note = f"{path}: read sheet {name}, and not {', '.join(others)}. To read another, name it with `sheet`."
    return name, layouts[name], [note] if others else []
