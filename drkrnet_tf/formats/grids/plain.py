"""Numbers as Fortran programs and spreadsheets write them, and plain arrays of them, with the north first."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.grids import raster
from drkrnet_tf.formats.grids.raster import AXES, Raster, Shape, counts_cells, size_in_words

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
_BLOCK = re.compile(r"(?s:.{1,1000000}).*")  # lines to split at a time: a string takes eight times a float's room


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
    for block in _BLOCK.finditer(text):
        parts.append(parse_words(path, block[0], first_line, total))
        first_line += block[0].count("\n")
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
    raster.require_room(path, [held + sum(counts)])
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


Rows = dict[int, np.ndarray]  # by their lines

_NO_DATA = 1e30  # MODFLOW's own mark for an inactive cell
# A spreadsheet's #N/A, #DIV/0! or #NAME? is a cell. Taken for a comment, it would take its row away with it.
_ERROR = r"#(?:N/A|NV|[¡¿]?[A-Z][A-Z/0]+[!?])(?![^\s,;\"])"
_COMMENT = re.compile(rf"(?P<cell>{_ERROR})|(#|!|//|^[ \t]*%).*|^[ \t]*sep=.[ \t]*$", re.MULTILINE)
_CONTENT = re.compile(r"[^\s,;]")
_QUOTED_COMMA = re.compile(r'"-?\d+,\d[\deE+-]*",|,"-?\d+,\d[\deE+-]*"')
_PLACEHOLDER = re.compile(rf"{_ERROR}|[-*?x]+", re.IGNORECASE)
_FACTOR = r"(?P<factor>[^\s,(]+(?:,\d+(?!\S))?)"
_CONTROL_RECORDS = (
    re.compile(rf"\s*INTERNAL(?:[\s,]+IPRN[\s,=]+[-+]?\d+)?[\s,]+FACTOR[\s,=]+{_FACTOR}", re.IGNORECASE),  # MODFLOW 6
    re.compile(rf"\s*INTERNAL[\s,]+(?=[-+.\d]){_FACTOR}", re.IGNORECASE),  # MODFLOW-2005
    re.compile(r"\s*INTERNAL\b(?P<factor>)", re.IGNORECASE),
    re.compile(rf"\s*[1-9]\d*\s+{_FACTOR}\s*\((?:FREE|[-\d,(PX ]*(?:[IFEGD]|ES)\d\S*)\)", re.IGNORECASE),  # older
)
_FORMAT = re.compile(r"\((?:(?P<power>-?\d+)P)?[\d,(X ]*(?:[FEGD]|ES)\d+\.(?P<decimals>\d+)", re.IGNORECASE)
# Words after a row's values. NaN and its like, and an exponent that has come loose, are no such words.
_REMARK = re.compile(
    r"(?: *[,;\t] *| +)(?!(?:nan?|n/a|null|none|inf(?:inity)?)\b|[ed][-+]?\d)(?P<word>\(?[^\W\d_][^\s,;]*).*",
    re.IGNORECASE,
)
_WIDEST_WRAP = 20  # longer lines that end inside a row are the rows of some other grid


def read(path: Path, text: str, shape: Shape | None) -> Raster:
    text = _COMMENT.sub(r"\g<cell>", text)
    if _QUOTED_COMMA.search(text):  # the commas outside quotes become semicolons, and leave those inside as decimals
        text = re.sub(r'("[^"\n]*")|,', lambda match: match[1] or ";", text)
    every = dict(enumerate(tidy(text).split("\n"), 1))
    lines = {index: line for index, line in every.items() if _CONTENT.search(line)}
    factors = _take_control_records(path, lines)
    count = len(lines)
    _drop_titles(path, lines)
    has_titles = len(lines) < count
    first = min(lines)
    remarks = {index: remark for index, line in lines.items() if (remark := _REMARK.search(line))}
    as_written = text.split("\n")  # with its quotes, which show where cells end
    for index, remark in remarks.items():
        lines[index] = lines[index][: remark.start()]
        as_written[index - 1] = as_written[index - 1][: remark.start()]
    refuse_thousands_marks(path, "\n".join(as_written[first - 1 :]), first)
    if shape is not None:
        lines = _with_empty_rows(lines, every, shape)

    rows = {}
    held = 0
    for index, line in _spaced(lines, shape).items():
        rows[index] = parse_words(path, line, index, held)
        held += rows[index].size
    rows = _without_labels(path, rows, shape, titled=has_titles)
    widths = np.array([row.size for row in rows.values()])
    for index, end in zip(rows, np.cumsum(widths), strict=True):
        # A remark follows a whole row. Under headings, and with no size to go by, it may be a table's column of text.
        is_doubtful = end % shape[1] if shape else has_titles
        if index in remarks and is_doubtful:
            raise not_a_number(path, index, remarks[index]["word"])
    record_of_row = np.searchsorted(list(factors), list(rows)) - 1
    values = raster.blank_no_data(np.concatenate(list(rows.values())))
    values *= np.repeat(np.array(list(factors.values()))[record_of_row], widths)
    return Raster(raster.as_layers(path, values, _layout(path, widths, list(rows), shape))[:, ::-1])


def write(file: TextIO, field: np.ndarray) -> None:
    if field.dtype.kind in "biu":  # MODFLOW refuses a decimal point in an array such as IDOMAIN
        np.savetxt(file, field[::-1], fmt="%d")
    else:
        np.savetxt(file, np.where(np.isfinite(field), field, _NO_DATA)[::-1], fmt="%15.8E")


def _take_control_records(path: Path, lines: dict[int, str]) -> dict[int, float]:
    """Remove MODFLOW's control records, and return the factor that holds from each one's line on."""
    factors = {0: 1.0}
    layout = None
    for index, line in list(lines.items()):
        if record := next(filter(None, (pattern.match(line) for pattern in _CONTROL_RECORDS)), None):
            factor = number(record["factor"].replace(",", ".") or "1")
            if factor is None:
                raise not_a_number(path, index, record["factor"])
            factors[index] = factor or 1.0  # MODFLOW takes a factor of zero to mean none
            layout = _FORMAT.search(lines.pop(index))
        elif layout and starts_with_number(line):
            _refuse_implied_scaling(path, index, line, layout)
    return factors


def _refuse_implied_scaling(path: Path, index: int, line: str, layout: re.Match[str]) -> None:
    """Fortran reads 150 as 1.5 under F5.2, and 15.0 as 1.5 under 1PF5.1. Other programs take them as written."""
    for word in _REMARK.sub("", line).upper().replace(",", " ").split():
        lacks_point = int(layout["decimals"]) and "." not in word
        lacks_exponent = int(layout["power"] or 0) and not re.search(r"[ED]|\d[-+]\d{3}", word)
        if (lacks_point or lacks_exponent) and re.search("[1-9]", word):
            raise InputError(
                f"{path}, line {index}: under the format {layout[0]}), MODFLOW scales {word} by a power of ten. "
                "Write the values as they are meant, and (FREE) in the control record."
            )


def _drop_titles(path: Path, lines: dict[int, str]) -> None:
    for (index, line), below in zip(list(lines.items()), [*list(lines.values())[1:], ""], strict=False):
        words = re.findall(r"[^\s,;]+", line.lower())
        if words[0] in ("constant", "open/close", "external"):
            raise InputError(
                f"{path}, line {index}: {words[0].upper()} stands in for an array. "
                "Give the number itself, or name the file that holds the values."
            )
        elif all(names & set(words[:3]) for names in AXES.values()) and not any(map(starts_with_number, words)):
            raise InputError(
                f"{path}, line {index}: this is a table of points, not an array. "
                "Save one line for each row of the grid, north first, or export an ESRI ASCII grid."
            )
        elif _is_row(words) or _is_row_with_remark(line, below):
            return
        del lines[index]
    raise InputError(
        f"{path}: the file holds no rows of numbers. Give a .npy, .npz, netCDF, GSLIB, ESRI ASCII, Eclipse, "
        "PNG or TIFF file, or a plain array."
    )


def _is_row(words: list[str]) -> bool:
    numbers = sum(map(starts_with_number, words))
    return numbers > 0 and numbers + sum(bool(_PLACEHOLDER.fullmatch(word)) for word in words) > len(words) / 2


def _is_row_with_remark(line: str, below: str) -> bool:
    """Whether a wordy line starts with as many values as the next. A title may start with up to three sizes."""
    word = r"[^\s;]+" if re.search("[;\t]", below) else r"[^\s,]+"
    width, width_below = (len(re.findall(word, _REMARK.sub("", text))) for text in (line, below))
    both_are_rows = starts_with_number(line) and starts_with_number(below)
    return both_are_rows and width == width_below and (width > 3 or (width > 1 and bool(_REMARK.search(below))))


def _with_empty_rows(lines: dict[int, str], every: dict[int, str], shape: Shape) -> dict[int, str]:
    """Put back a spreadsheet's rows of empty cells where the grid needs just those. Otherwise they only pad."""
    ny, nx = shape
    blanks = {mark * (nx - 1) for mark in ",;\t"} - {""}
    empty = {index: line for index, line in every.items() if line in blanks}
    top = re.findall(r"[^\s,;]+", lines[min(lines)])
    labelled = top == [str(column) for column in range(nx)]
    return dict(sorted((lines | empty).items())) if len(lines) + len(empty) == ny + labelled else lines


def _spaced(lines: dict[int, str], shape: Shape | None) -> dict[int, str]:
    """The lines with decimal points, spaces between cells, and NaN in a spreadsheet's empty cells."""
    text = "\n".join(lines.values())
    two_columns = shape is not None and shape[1] == 2 and not re.search(r"\S[; \t]+\S", text)
    if has_decimal_commas(text) and not two_columns:
        text = text.replace(",", ".")
    separator = next((mark for mark in ";,\t" if mark in text), None)
    if separator is None:
        return dict(zip(lines, text.split("\n"), strict=True))
    table = [[cell.strip() for cell in line.split(separator)] for line in text.split("\n")]
    if len({len(row) for row in table}) > 1:  # no spreadsheet: separators only pad or end its lines
        gaps = separator != "\t"
        table = [[cell for i, cell in enumerate(row, 1) if cell or (gaps and i < len(row))] for row in table]
    elif shape is None or len(table[0]) != shape[1]:
        used = [i for i in range(len(table[0])) if any(row[i] for row in table)]
        table = [row[used[0] : used[-1] + 1] for row in table]
    return {index: " ".join(cell or "nan" for cell in row) for index, row in zip(lines, table, strict=True)}


def _without_labels(path: Path, rows: Rows, shape: Shape | None, *, titled: bool) -> Rows:
    """Drop the numbers of columns and rows that R, pandas and spreadsheets add."""
    widths = {row.size for row in rows.values()}
    if len(rows) < 2 or len(widths) > 1 or min(widths) < 3 or (len(rows), *widths) == shape:
        return rows
    table = np.array(list(rows.values()))
    ny, nx = table.shape
    has_fractions = shape is None and np.any(np.isfinite(table) & (table != np.floor(table)))
    has_empty_corner, top, left = np.isnan(table[0, 0]), table[0, 1:], table[1:, 0]
    if has_empty_corner and counts_cells(top) and counts_cells(left):
        table = table[1:, 1:]
    elif has_empty_corner and min(ny, nx) > 3 and _is_evenly_spaced(top) and _is_evenly_spaced(left):
        raise InputError(f"{path}: the first row and column hold coordinates. Remove them, and put the north first.")
    elif counts_cells(table[0]) and (has_fractions or shape == (ny - 1, nx)):
        table = table[1:]
    elif titled and counts_cells(table[:, 0]) and (has_fractions or shape == (ny, nx - 1)):
        table = table[:, 1:]
    return dict(zip(list(rows)[-len(table) :], table, strict=True))


def _is_evenly_spaced(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0))


def _layout(path: Path, widths: np.ndarray, line_numbers: list[int], shape: Shape | None) -> Shape | None:
    """The shape of a layer: `shape` if lines of these widths can be its rows, or else the one that the lines show."""
    own = _own_shape(widths)
    if shape is not None and widths.sum() % (cells := shape[0] * shape[1]) == 0:
        if own == shape[::-1] != shape:
            raise InputError(
                f"{path}: the lines show {size_in_words(own)}, but the grid has {size_in_words(shape)}. Swap nx and "
                "ny, or transpose the array. If its rows are only wrapped, save one row, or one value, on each line."
            )
        ends = np.cumsum(widths)
        rows_end_lines = np.count_nonzero(ends % shape[1] == 0) == ends[-1] // shape[1]
        runs_on = widths.max() <= _WIDEST_WRAP and np.all((widths == widths[0]) | (ends % cells == 0))
        if rows_end_lines or runs_on or np.all(widths % cells == 0) or (own is None and ends[-1] == cells):
            return shape
    if own is None and widths.max() > 1 and widths.size > 1:
        usual = Counter(widths.tolist()).most_common(1)[0][0]
        odd = np.flatnonzero(widths != usual)
        if shape is None or usual == shape[1] or widths.sum() % (shape[0] * shape[1]) == 0:
            raise InputError(
                f"{path}, line {line_numbers[odd[0]]}: this line holds {widths[odd[0]]} values, and most hold {usual}. "
                "Complete it or remove it. If the rows are wrapped, give the size of a layer with --shape NXxNY."
            )
    return own or shape


def _own_shape(widths: np.ndarray) -> Shape | None:
    """The shape of a matrix, or of rows that each wrap over full lines and a shorter one."""
    if widths.size == 1 or widths.max() == 1:
        return None
    period = int(np.argmax(widths != widths[0])) + 1
    if period > 1 and (widths[period - 1] > widths[0] or widths.size == period):
        return None
    if widths.size % period or np.any(widths.reshape(-1, period) != widths[:period]):
        return None
    return widths.size // period, int(widths[:period].sum())
