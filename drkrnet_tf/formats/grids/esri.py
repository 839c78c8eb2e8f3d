"""ESRI ASCII grids: a header of keywords, then the rows from north to south.

GDAL is not used: without a word, it reads 1.5D2 as 1.5, and NA, a stray word or a missing last value as 0.
"""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.grids.crs import crs_beside
from drkrnet_tf.formats.grids.images import describe
from drkrnet_tf.formats.grids.plain import number, parse_numbers, starts_with_number, tidy
from drkrnet_tf.formats.grids.raster import Raster, blank_no_data, require_room, size_in_words

_KEY = r"ncols|nrows|[xy]ll(?:corner|center|centre)|cellsize|d[xy]|[xy]dim|nodata(?:[_ ]?value)?"
_HEADER_LINE = re.compile(rf"[\s\"]*({_KEY})\b[\s\"=:,;]*(.*)", re.IGNORECASE)
_SYNONYMS = {"xdim": "dx", "ydim": "dy", "xllcentre": "xllcenter", "yllcentre": "yllcenter"}


def recognises(text: str) -> bool:
    return bool(re.search(r"^[ \t\"]*(ncols|nrows)[ \t\"=:,;]+\d", text[:4096], re.IGNORECASE | re.MULTILINE))


def read(path: Path, text: str) -> Raster:
    lines = text.split("\n")
    header, start = _header(path, lines)
    grid = _grid(path, header)
    require_room(path, grid.shape)
    end = len(lines)
    while end > start and not starts_with_number(lines[end - 1]):  # some programs add notes after the values
        end -= 1
    values = parse_numbers(path, "\n".join(lines[start:end]), start + 1)
    if values.size != grid.nx * grid.ny:
        _refuse_odd_row(path, lines[start:end], start + 1, grid.nx)
        raise InputError(
            f"{path}: the header says {size_in_words(grid.shape)}, which takes {grid.nx * grid.ny} values, but "
            f"{values.size} follow from line {start + 1}. Correct NCOLS and NROWS, or export the grid again."
        )
    if "nodata" in header:
        # A float32 mark such as -3.4028235e38 is often printed to different lengths in the header and the rows.
        mark = header["nodata"]
        values[np.isclose(values, mark, rtol=1e-5 if abs(mark) > 1e15 else 1e-7, atol=0)] = np.nan
    else:
        blank_no_data(values)
    if Path(f"{path}.aux.xml").is_file() or (grid.crs or "").startswith("Projection"):  # ArcInfo's .prj is not WKT
        about = describe(path, "AAIGrid")
        values[values == about.nodatavals[0]] = np.nan
        values = values * about.scales[0] + about.offsets[0]
        grid = replace(grid, crs=about.crs)
    return Raster(values.reshape(1, *grid.shape)[:, ::-1], grid)


def write(file: TextIO, field: np.ndarray, grid: Grid) -> None:
    no_data = -1e30 if np.isclose(field, -9999).any() else -9999
    header: dict[str, float] = {"ncols": grid.nx, "nrows": grid.ny, "xllcorner": grid.x[0], "yllcorner": grid.y[0]}
    # DX and DY are GDAL's extension, which ArcGIS does not read, so rounding in the edges must not bring them in.
    square = math.isclose(grid.dx, grid.dy, rel_tol=1e-8)
    header |= {"cellsize": grid.dx} if square else {"dx": grid.dx, "dy": grid.dy}
    header["NODATA_value"] = no_data
    file.writelines(f"{key:<13} {value:.15g}\n" for key, value in header.items())
    # GDAL takes a grid with no decimal point for integers.
    for row in field[::-1]:
        file.write(" ".join(f"{value:#.9g}" if math.isfinite(value) else f"{no_data:g}" for value in row) + "\n")


def _header(path: Path, lines: list[str]) -> tuple[dict[str, float], int]:
    """The header's values by lower-case key, and the index of the first line of the rows."""
    header: dict[str, float] = {}
    for index, line in enumerate(lines):
        if match := _HEADER_LINE.match(line):
            key = "nodata" if match[1].lower().startswith("nodata") else match[1].lower()
            words = [word.strip(",").replace(",", ".") for word in tidy(match[2]).replace(";", " ").split()]
            if not words or (value := number(words[0])) is None:
                raise InputError(f"{path}, line {index + 1}: {match[1]} needs a number after it. Correct the header.")
            header[_SYNONYMS.get(key, key)] = value
            if key == "cellsize" and len(words) > 1 and (height := number(words[1])) is not None:
                header["dy"] = height
        elif header and starts_with_number(line):
            return header, index
        elif header and (unknown := re.fullmatch(r"\s*([A-Za-z]\w*)\s+[-+.\d]\S*\s*", line)):
            raise InputError(
                f"{path}, line {index + 1}: {unknown[1]!r} is not a keyword of an ESRI grid. "
                "Use NCOLS, NROWS, XLLCORNER, YLLCORNER, CELLSIZE and NODATA_VALUE."
            )
    return header, len(lines)


def _refuse_odd_row(path: Path, lines: list[str], first_line: int, nx: int) -> None:
    """Name the line at fault, where the others show that each is meant to be a row."""
    widths = {index: len(line.split()) for index, line in enumerate(lines, first_line) if line.strip()}
    odd = [index for index, width in widths.items() if width != nx]
    if 0 < len(odd) <= len(widths) / 2:
        raise InputError(
            f"{path}, line {odd[0]}: this row holds {widths[odd[0]]} values, but NCOLS is {nx}. "
            "Correct the row, or export the grid again."
        )


def _grid(path: Path, header: dict[str, float]) -> Grid:
    def entry(*keys: str) -> float:
        value = next((header[key] for key in keys if key in header), math.nan)
        if not math.isfinite(value):
            raise InputError(f"{path}: the header gives no {' or '.join(map(str.upper, keys))}. Add that line.")
        return value

    def axis(name: str, count_key: str) -> tuple[int, tuple[float, float]]:
        count, step = entry(count_key), entry(f"d{name}", "cellsize")
        if count < 1 or count % 1:
            raise InputError(f"{path}: {count_key.upper()} is {count:g}. Make it a whole number above zero.")
        if step <= 0:
            raise InputError(f"{path}: the cell size is {step:g}. Make it larger than zero.")
        low = entry(f"{name}llcorner", f"{name}llcenter") - (0 if f"{name}llcorner" in header else step / 2)
        return int(count), (low, low + count * step)

    (nx, x), (ny, y) = axis("x", "ncols"), axis("y", "nrows")
    return Grid(nx, ny, x, y, crs_beside(path))
