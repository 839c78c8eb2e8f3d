"""GSLIB and SGeMS grids: a title, the number of columns, their names, then a line for each cell.

x runs fastest, then y from the south, then z from the bottom, then the realisation.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.grids import raster
from drkrnet_tf.formats.grids.plain import number, parse_numbers, starts_with_number
from drkrnet_tf.formats.grids.raster import AXES, Raster, Shape

_NO_DATA = -999
_UNESTIMATED = -99  # what sgsim and sisim leave in a cell that they skip
_WHOLE = r"([1-9]\d{0,17})"
_HEADER = re.compile(
    r"(?P<above>(?:.*\n)+?)"  # the title
    r"[ \t]*(?P<count>[1-9]\d{0,5})(?P<rest>(?:[ \t,;].*)?)\n"
    r"\s*(?![\s,;]|[-+.\d][-+.\deEdD*]*(?:[\s,;]|$))(?P<name>.+)"  # a first word that is no number
)
_TITLE_SIZES = (
    re.compile(rf"^\s*{_WHOLE}[ \t]+{_WHOLE}[ \t]+{_WHOLE}(?!\S)"),
    re.compile(rf"\(\s*{_WHOLE}\s*x\s*{_WHOLE}\s*x\s*{_WHOLE}\s*\)"),
    re.compile(rf"\bnx\s*=\s*{_WHOLE}\W+ny\s*=\s*{_WHOLE}(?:\W+nz\s*=\s*{_WHOLE})?", re.IGNORECASE),
)


def recognises(text: str) -> bool:
    """Whether a title is followed by a count, and that by a name."""
    header = _HEADER.match(text[:4096])
    if not header:
        return False
    # A matrix of whole numbers looks much the same where a note or NaN starts a line.
    *earlier, _ = header["above"].strip().split("\n")
    first_word = re.split(r"[\s,;]", header["name"])[0]
    return not any(map(starts_with_number, earlier)) and number(first_word) is None and first_word[0] not in "#!"


def read(path: Path, text: str, shape: Shape | None, variable: str | None) -> Raster:
    header = _HEADER.match(text[:4096])
    if not header:
        raise InputError(
            f"{path}: the header is not that of GSLIB. Start with a title line (nx ny nz), "
            "then the number of variables, then one name on each line."
        )
    names, body, first_line = _names(path, text, header)
    size, grid = _geometry(header["above"].strip().split("\n")[-1], header["rest"])
    if size:
        raster.require_room(path, (*size, len(names)))
    values = parse_numbers(path, body, first_line)
    if values.size == 0 or values.size % len(names):
        raise InputError(
            f"{path}: the {values.size} values from line {first_line} do not fill {len(names)} columns. "
            "Check the number of variables, and that the file is complete."
        )
    columns = dict(zip(names, values.reshape(-1, len(names)).T, strict=True))
    x, y, z = (next((name for name in names if name.lower() in axis), None) for axis in (*AXES.values(), {"z"}))
    chosen = raster.choose(path, names, variable, [name for name in names if not (x and y and name in (x, y, z))])
    fields = [_blanked(columns[name]) for name in chosen]
    if x and y:
        order, shape, grid = _sort_cells(path, columns[x], columns[y], columns[z] if z and z not in chosen else None)
        return Raster(raster.stacked(path, [field[order].reshape(-1, *shape) for field in fields]), grid)
    if size is None:
        return Raster(raster.stacked(path, [raster.as_layers(path, field, shape) for field in fields]))
    nx, ny, nz = size
    if fields[0].size % (nx * ny * nz):
        raise InputError(
            f"{path}: the header says {nx} x {ny} x {nz} = {nx * ny * nz} cells, but {fields[0].size} follow from "
            f"line {first_line}. Correct the header, or export the grid again."
        )
    if nz > 1 and 1 in (nx, ny):  # a vertical section, with z in the place of y
        return Raster(raster.stacked(path, [field.reshape(-1, nz, nx * ny) for field in fields]), view="section")
    return Raster(raster.stacked(path, [field.reshape(-1, ny, nx) for field in fields]), grid)


def write(file: TextIO, fields: np.ndarray, grid: Grid, names: Sequence[str]) -> None:
    """One column for each field. The title starts with the size, as SGeMS readers expect, and then gives the place."""
    place = {"xmn": grid.x_centres[0], "ymn": grid.y_centres[0], "xsiz": grid.dx, "ysiz": grid.dy}
    file.write(f"{grid.nx} {grid.ny} 1 " + " ".join(f"{key}={value:.15g}" for key, value in place.items()) + "\n")
    file.write(f"{len(names)}\n")
    for name in names:
        label = "_".join(name.split())
        file.write(f"{label}\n" if label[:1].isalpha() and number(label) is None else f"layer_{label}\n")
    for row in fields.transpose(1, 2, 0):
        np.savetxt(file, np.where(np.isfinite(row), row, _NO_DATA), fmt="%.9g")


def _blanked(column: np.ndarray) -> np.ndarray:
    """NaN for no data. -99 is a mark only where it stands apart, and not, say, among elevations."""
    values = raster.blank_no_data(column.copy())
    marked = values == _UNESTIMATED
    if not np.any(values[~marked] < 0.8 * _UNESTIMATED):
        values[marked] = np.nan
    return values


def _names(path: Path, text: str, header: re.Match[str]) -> tuple[list[str], str, int]:
    """The columns' names, the text after them, and the number of its first line."""
    names: dict[str, None] = {}
    position, count = header.end("rest") + 1, int(header["count"])
    for line in re.compile(r"\S.*").finditer(text, position):
        name = line[0].strip().strip('",;')
        if all(number(word) is not None for word in name.split()):
            break
        names[f"{name} ({len(names) + 1})" if name in names else name] = None
        position = line.end()
        if len(names) == count:
            return list(names), text[position:], text.count("\n", 0, position) + 1
    line_number = header["above"].count("\n") + 1
    raise InputError(
        f"{path}, line {line_number}: {count} variables are announced, but {len(names)} names follow. "
        "Correct the number, and put one name on each line."
    )


def _geometry(title: str, after_count: str) -> tuple[tuple[int, int, int] | None, Grid | None]:
    """(nx, ny, nz) and the place, as far as the header gives them.

    GSLIB's programs follow the number of variables with nx ny nz, and later ones add xmn ymn zmn xsiz ysiz zsiz.
    Bare numbers after the size in a title are ignored, since programs disagree on their order.
    """
    own = _TITLE_SIZES[0].search(after_count)
    match = own or next(filter(None, (pattern.search(title) for pattern in _TITLE_SIZES)), None)
    if not match:
        return None, None
    nx, ny, nz = (int(count or 1) for count in match.groups())
    place = dict(re.findall(r"\b(xmn|ymn|xsiz|ysiz)\s*=\s*([^\s,;]+)", title))
    if own:
        place |= zip(("xmn", "ymn", "zmn", "xsiz", "ysiz"), after_count.split()[3:], strict=False)
    x, y, dx, dy = (number(place.get(key, "")) for key in ("xmn", "ymn", "xsiz", "ysiz"))
    if x is None or y is None or dx is None or dy is None or not (dx > 0 and dy > 0):
        return (nx, ny, nz), None
    if own and dx == dy == 1 and x == y and x in (0, 0.5, 1):  # the programs' defaults, which only count cells
        return (nx, ny, nz), None
    return (nx, ny, nz), Grid(nx, ny, (x - dx / 2, x + (nx - 0.5) * dx), (y - dy / 2, y + (ny - 0.5) * dy))


def _sort_cells(
    path: Path, x: np.ndarray, y: np.ndarray, z: np.ndarray | None
) -> tuple[np.ndarray, Shape, Grid | None]:
    """The order that sorts lines by their own coordinates, the shape of a layer, and the grid."""
    (xs, column), (ys, row) = np.unique(x, return_inverse=True), np.unique(y, return_inverse=True)
    cell, cells = row * xs.size + column, xs.size * ys.size
    if cell.size % cells or np.any(np.bincount(cell, minlength=cells) != cell.size // cells):
        raise InputError(
            f"{path}: the x and y columns do not fill a grid, so these are scattered points. "
            "Export the whole grid, with a line for every cell."
        )
    order = np.lexsort((cell,) if z is None else (z, cell)).reshape(cells, -1).T.ravel()
    return order, (ys.size, xs.size), raster.grid_of_centres(path, xs, ys)
