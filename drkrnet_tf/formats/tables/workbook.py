"""The sheets of an xlsx workbook as rows of text. Formulas give their saved results and are never run.

pandas is not used: it reads #DIV/0! as an empty cell, and a well shown as 0035 as 35.
"""

import warnings
import zipfile
from datetime import timedelta
from pathlib import Path
from typing import Any

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.tables.numbers import ambiguous_mark
from drkrnet_tf.formats.tables.splitting import COMMENT, Row, cell_text

_MOST_COLUMNS = 1000


def read_sheets(path: Path, sheet: str | None, most_rows: int, most_bytes: int) -> dict[str, list[Row]]:
    """The named sheet, or else every visible one."""
    import openpyxl  # slow to import, and most tables are text

    try:
        with zipfile.ZipFile(path) as archive:
            if (size := sum(member.file_size for member in archive.infolist())) > most_bytes:
                raise InputError(
                    f"{path}: the workbook unpacks to {size / 1e6:,.0f} MB, and the limit is {most_bytes / 1e6:.0f} "
                    "MB. Save the sheet that is needed in a file of its own."
                )
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
            return {page.title: _rows(path, page, most_rows) for page in _chosen(path, sheets, sheet)}
    except InputError:
        raise
    except Exception as error:  # a damaged archive or damaged XML raises errors of every type
        raise InputError(f"{path}: cannot be read as an xlsx workbook. Save it again as xlsx or CSV.") from error


def _chosen(path: Path, sheets: list[Any], name: str | None) -> list[Any]:
    if name is None:
        return [page for page in sheets if page.sheet_state == "visible"] or sheets
    if found := [page for page in sheets if page.title.strip().casefold() == name.strip().casefold()]:
        return found
    raise InputError(f"{path}: there is no sheet {name!r}. Choose one of: {', '.join(p.title for p in sheets)}.")


def _rows(path: Path, page: Any, most_rows: int) -> list[Row]:
    page.reset_dimensions()  # some programs declare a wrong size
    rows = []
    for line, cells in enumerate(page.iter_rows(), 1):
        if any(texts := [_text(cell) for cell in cells[:_MOST_COLUMNS]]):
            comment = match[0] if (match := COMMENT.match(texts[0])) else ""
            rows.append(Row(line, [texts[0][len(comment) :].strip(), *texts[1:]], comment))
        if len(rows) > most_rows or line > 2**20:
            raise InputError(f"{path}, sheet {page.title}: there are more than {most_rows:,} rows. Save fewer.")
    width = max((len(row.cells) for row in rows), default=0)
    return [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows]


def _text(cell: Any) -> str:
    """Dates and times are in ISO form, as 2024-05-01, 2024-05-01 08:30:00 or 08:30:00. A duration is as 26:30:00."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        hours, minutes = divmod(int(minutes), 60)
        sign = "-" if value < timedelta() else ""
        return f"{sign}{hours:02}:{minutes:02}:{seconds:06.3f}".removesuffix(".000")
    text = cell_text(str(value)).removesuffix(" 00:00:00")
    if isinstance(value, float) and ambiguous_mark(text):
        return text + "0"  # a stored number must not be taken for thousands
    if isinstance(value, int) and set(cell.number_format or "") == {"0"}:
        return text.zfill(len(cell.number_format))  # a name shown with leading zeros
    return text
