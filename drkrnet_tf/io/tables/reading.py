"""Tell a table's format from its content, and read it."""

import re
from collections.abc import Collection
from pathlib import Path

from drkrnet_tf.errors import InputError
from drkrnet_tf.io.tables.body import data_rows
from drkrnet_tf.io.tables.headings import key
from drkrnet_tf.io.tables.layout import SAMPLE, Layout, find_layout
from drkrnet_tf.io.tables.splitting import SEPARATORS, Row, split
from drkrnet_tf.io.tables.table import Table, lines_in_words
from drkrnet_tf.io.tables.workbook import read_sheets
from drkrnet_tf.io.text import read_bytes, read_text

MAX_ROWS = 200_000
MAX_BYTES = 100_000_000
_LONGEST_LINE = 100_000


def read_table(
    path: str | Path,
    expected: Collection[str] = (),
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    narrowest: int = 2,
) -> Table:
    """A CSV, TSV, white-space or xlsx table.

    `expected` headings help to tell the header from titles. A row of data holds at least `narrowest` numbers.
    `decimal` is the decimal mark, for a table that does not show which it uses.
    """
    path, keys = Path(path), {key(heading) for heading in expected} - {""}
    start, notes = read_bytes(path, 8), list[str]()
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old (.xls) or password-protected workbook. Save it as xlsx or CSV.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path}: the table is larger than {MAX_BYTES / 1e6:.0f} MB. Save only the rows to be used.")
    if start.startswith(b"PK\x03\x04"):
        sheets = read_sheets(path, sheet, MAX_ROWS, MAX_BYTES)
        name, layout, notes = _best_sheet(path, sheets, keys, narrowest)
        source, rows, separator = f"{path}, sheet {name}", sheets[name], ""
    else:
        separator, rows = _text_rows(path, keys, narrowest)
        source, layout = str(path), find_layout(rows, keys, narrowest)
    headings, body, skipped = data_rows(source, rows, layout, separator)
    if not body:
        raise InputError(
            f"{source}: there are no rows of numbers. Give a line of column names and then one row for each entry, "
            "with commas, semicolons, tabs or spaces between the cells."
        )
    if skipped:
        notes.append(f"{source}: skipped {lines_in_words(skipped)} (comments, units or remarks).")
    return Table(source, tuple(headings), tuple(body), separator, decimal, tuple(notes))


def _text_rows(path: Path, keys: Collection[str], narrowest: int) -> tuple[str, list[Row]]:
    text = read_text(path)
    if text.count("\n") > 2 * MAX_ROWS and len(re.findall(r"(?m)^[ \t,;]*[^\s,;]", text)) > MAX_ROWS:
        raise InputError(f"{path}: there are more than {MAX_ROWS:,} rows. Save only the rows to be used.")
    lines = text.split("\n")
    if max(map(len, lines)) > _LONGEST_LINE:
        raise InputError(f"{path}: a line has more than {_LONGEST_LINE:,} characters. Give one row on each line.")
    if re.match(r'"?sep=.', lines[0], re.IGNORECASE):  # a hint for Excel
        lines[0] = ""
    sample = [line for line in lines if line.strip(" \t,;")][:SAMPLE]
    separator = max(SEPARATORS, key=lambda mark: find_layout(split(sample, mark), keys, narrowest).merit)
    if len(rows := split(lines, separator)) > MAX_ROWS:
        raise InputError(f"{path}: there are more than {MAX_ROWS:,} rows. Save only the rows to be used.")
    return separator, rows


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
