"""Tell a table's format from its content, and read it. A workbook's formulas give their saved results, and never run.

pandas is not used: it reads #DIV/0! as an empty cell, and a well shown as 0035 as 35.
"""

import re
import warnings
import zipfile
from collections.abc import Collection
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.tables.layout import COMMENT, Layout, Row, as_table, cell_text, find_layout, read_lines
from drkrnet_tf.formats.tables.table import Table, key, stored_text
from drkrnet_tf.formats.text import decoding, read_bytes, read_text

MAX_ROWS = 2_000_000
MAX_BYTES = 400_000_000
_MOST_COLUMNS = 1000
_LONGEST_LINE = 100_000
_FILLED_LINE = re.compile(r"^[ \t,;]*[^\s,;]", re.MULTILINE)


def _read_sheets(path: Path, sheet: str | None) -> dict[str, list[Row]]:
    """The named sheet, or else every visible one."""
    import openpyxl  # slow to import, and most tables are text

    with decoding(path, "an xlsx workbook", "save it again as xlsx or CSV"), path.open("rb") as file:
        if (size := sum(member.file_size for member in zipfile.ZipFile(file).infolist())) > MAX_BYTES:
            raise InputError(
                f"{path}: the workbook unpacks to {size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:.0f} "
                "MB. Save the sheet that is needed in a file of its own."
            )
        with warnings.catch_warnings(action="ignore"):
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
            return {page.title: _rows(path, page) for page in _chosen(path, sheets, sheet)}


def _chosen(path: Path, sheets: list[Any], name: str | None) -> list[Any]:
    if name is None:
        return [page for page in sheets if page.sheet_state == "visible"] or sheets
    if found := [page for page in sheets if page.title.strip().casefold() == name.strip().casefold()]:
        return found
    raise InputError(f"{path}: there is no sheet {name!r}. Choose one of: {', '.join(p.title for p in sheets)}.")


def _rows(path: Path, page: Any) -> list[Row]:
    page.reset_dimensions()  # some programs declare a wrong size
    rows = []
    for line, cells in enumerate(page.iter_rows(), 1):
        if any(texts := [_text(cell) for cell in cells[:_MOST_COLUMNS]]):
            comment = match[0] if (match := COMMENT.match(texts[0])) else ""
            rows.append(Row(line, [texts[0][len(comment) :].strip(), *texts[1:]], comment))
        if len(rows) > MAX_ROWS or line > 2**20:
            raise InputError(f"{path}, sheet {page.title}: there are more than {MAX_ROWS:,} rows. Save fewer.")
    width = max((len(row.cells) for row in rows), default=0)
    return [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows]


def _text(cell: Any) -> str:
    """Dates and times are in ISO form, as 2024-05-01, 2024-05-01 08:30:00 or 08:30:00. A duration is as 26:30:00."""
    value = cell.value
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        hours, minutes = divmod(int(minutes), 60)
        sign = "-" if value < timedelta() else ""
        return f"{sign}{hours:02}:{minutes:02}:{seconds:06.3f}".removesuffix(".000")
    text = cell_text(stored_text(value)).removesuffix(" 00:00:00")
    if isinstance(value, int) and set(cell.number_format or "") == {"0"}:
        return text.zfill(len(cell.number_format))  # a name shown with leading zeros
    return text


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
        return replace(read_lines(path, _lines(path), keys, narrowest, names), decimal=decimal)
    sheets = _read_sheets(path, sheet)
    name, layout, notes = _best_sheet(path, sheets, keys, narrowest)
    return replace(as_table(f"{path}, sheet {name}", sheets[name], layout, "", notes, names), decimal=decimal)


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
