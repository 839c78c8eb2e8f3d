"""Fixed-head, river and inactive cells: those that a box, a line, a table or a map picks out, and their values."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.reading.columns import PLACE, Roles
from drkrnet_tf.problem.reading.grid import read_values, refuse_cells
from drkrnet_tf.problem.reading.keys import Keys
from drkrnet_tf.problem.reading.records import Records, read_records
from drkrnet_tf.problem.reading.schema import GridFile, Region, TableKeys
from drkrnet_tf.problem.reading.vectors import polygon_cells

_QUANTITIES: Roles = {
    "bottom": ("rbot", "riverbottom", "bedbottom", "rivbot"),
    "head": ("value", "level", "stage"),
    "stage": ("head", "level"),
    "conductance": ("cond", "conductanc"),  # a shapefile keeps ten letters of a heading
}
Index = tuple[np.ndarray, ...]  # the rows and columns of cells, among which a table may repeat one
Cells = tuple[Index, list[np.ndarray]]  # with an array for each quantity


def _box_cells(section: Region, grid: Grid) -> np.ndarray:
    """`x` and `y` are each a coordinate, or a range of cell centres. One that is absent spans the grid."""
    masks = []
    for key, centres, (start, end) in (("y", grid.y_centres, grid.y), ("x", grid.x_centres, grid.x)):
        low, high = sorted(getattr(section, key) or (start, end))
        if high < start or low > end:
            raise section.error(key, f"this lies outside the grid. Give values from {start:.12g} to {end:.12g}.")
        slack = 1e-6 * (end - start) / centres.size
        mask = (low - slack <= centres) & (centres <= high + slack)
        if not mask.any():
            share = ((max(low, start) + min(high, end)) / 2 - start) / (end - start)
            mask[min(int(share * centres.size), centres.size - 1)] = True
        masks.append(mask)
    return np.outer(*masks)


def _line_cells(points: ArrayLike, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The length of a polyline in each cell, and how far along it, from 0 to 1, the cell lies (NaN if off it)."""
    lengths = np.zeros(grid.shape)
    moments = np.zeros(grid.shape)
    travelled = 0.0
    edges = np.linspace(*grid.x, grid.nx + 1), np.linspace(*grid.y, grid.ny + 1)
    for start, end in pairwise(np.array(points)):
        step, length = end - start, float(np.hypot(*(end - start)))
        crossings = [(edges[axis] - start[axis]) / step[axis] for axis in (0, 1) if step[axis]]
        cuts = np.unique(np.concatenate([[0.0, 1.0], *crossings]).clip(0, 1))
        middles, pieces = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts) * length
        x, y = (start + middles[:, None] * step).T
        inside = grid.contains(x, y) & (pieces > 1e-6 * min(grid.dx, grid.dy))
        cells = grid.cell_of(x[inside], y[inside])
        np.add.at(lengths, cells, pieces[inside])
        np.add.at(moments, cells, (pieces * (travelled + middles * length))[inside])
        travelled += length
    return lengths, moments / np.where(lengths > 0, lengths * travelled, np.nan)


def read_cells(section: Region | TableKeys, grid: Grid, quantities: Sequence[str]) -> Cells:
    """The cells that an entry chooses. A `bottom` is the one quantity that may be absent, and is then NaN."""
    if isinstance(section, TableKeys):
        return _from_table(section, grid, quantities)
    along = np.full(grid.shape, np.nan) if section.line is None else _line_cells(section.line, grid)[1]
    in_files = [key for key in quantities if isinstance(getattr(section, key), GridFile)]
    values = {}
    for key in quantities:
        values[key] = read_values(section, key, grid) if key in in_files else _written(section, key, along)
    needed = [key for key in quantities if key != "bottom"]
    gridded = [values[key] for key in needed if key in in_files]
    if section.line is not None:
        chosen = np.isfinite(along)
        if not chosen.any():
            raise section.error("line", "the line crosses no cell of the grid. Check its coordinates.")
    elif "x" in section or "y" in section:
        chosen = _box_cells(section, grid)
    elif gridded:
        chosen = np.isfinite(gridded[-1]) & ((gridded[-1] != 0) if "conductance" in quantities else True)
        if chosen.all() and "head" in quantities:
            raise section.error("head", "the file fixes every cell. Put no-data in the free ones, or add `x` or `y`.")
    else:
        raise section.error("", "no cells are chosen. Add `x` and `y`, a `line`, or a `file` that lists them.")
    for key in needed:
        refuse_cells(section, key, grid, chosen & np.isnan(values[key]), "the file has no data", "Fill them in.")
    return np.nonzero(chosen), [value[chosen] for value in values.values()]


def _written(section: Keys, key: str, along: np.ndarray) -> np.ndarray:
    """One number for all the cells, or two for the ends of a line. `along` is NaN throughout if there is no line."""
    value = getattr(section, key)
    if not isinstance(value, tuple):
        return np.full(along.shape, np.nan if value is None else value)
    if np.isnan(along).all():
        raise section.error(key, "two numbers are for the ends of one unbroken line. Give one number.")
    first, last = value
    return first + along * (last - first)


def _from_table(section: TableKeys, grid: Grid, quantities: Sequence[str]) -> Cells:
    listed = {key: _QUANTITIES[key] for key in quantities if key not in section}
    order = ["x", "y", *(key for key in listed if key != "bottom")]
    records = read_records(section, {**PLACE, "row": (), "column": ("col",), **listed}, order)
    if records.shapes is not None:
        index, rows, along, shares = _covered(records, records.shapes, grid)
    else:
        records, index = _listed_cells(records, grid)
        rows = np.arange(len(records))
        along = np.full(len(records), np.nan)
        shares = np.ones(len(records))
    values = []
    for key in quantities:
        if key in listed and (key != "bottom" or key in records):
            value = records.numbers(key, blanks=key == "bottom")
            if key == "conductance":
                records.refuse(value < 0, key, "{} is negative. Give a conductance of 0 or more")
            value = value[rows]
        else:
            value = _written(section, key, along)
        values.append(value * shares if key == "conductance" else value)
    return index, values


def _listed_cells(records: Records, grid: Grid) -> tuple[Records, Index]:
    if "row" in records and ("x" not in records or records.is_mapped("row")):
        return records, (grid.ny - _counted(records, "row", grid.ny), _counted(records, "column", grid.nx) - 1)
    x, y = records.places()
    inside = grid.contains(x, y)
    return records.without(~inside, "outside the grid"), grid.cell_of(x[inside], y[inside])


def _covered(records: Records, shapes: np.ndarray, grid: Grid) -> tuple[Index, np.ndarray, np.ndarray, np.ndarray]:
    """The cells of a map's features. For each: its feature's row, how far along a lone line it is, and its share.

    Features that meet in a cell share it by their lengths there, so cutting a river into reaches changes nothing.
    """
    import shapely

    found = []
    parts, rows = shapely.get_parts(shapes, return_index=True)
    for part, row in zip(parts, rows, strict=True):
        along = np.full(grid.shape, np.nan)
        if part.geom_type == "LineString":
            weights, along = _line_cells(shapely.get_coordinates(part), grid)
        elif part.geom_type == "Polygon":
            weights = polygon_cells(part, grid).astype(float)
        else:
            x, y = shapely.get_coordinates(part).T
            weights = np.zeros(grid.shape)
            weights[grid.cell_of(x[grid.contains(x, y)], y[grid.contains(x, y)])] = 1.0
        cells = np.flatnonzero(weights)
        found.append((cells, np.full(cells.size, row), along.flat[cells], weights.flat[cells]))
    cells, rows, along, weights = map(np.concatenate, zip(*found, strict=True))
    records.without(~np.isin(np.arange(len(records)), rows), "that meet no cell")
    if len(parts) > 1:
        along[:] = np.nan
    return np.unravel_index(cells, grid.shape), rows, along, weights / np.bincount(cells, weights)[cells]


def _counted(records: Records, role: str, count: int) -> np.ndarray:
    """MODFLOW's numbering: from 1, with row 1 in the north."""
    numbers = records.numbers(role)
    faulty = (numbers < 1) | (numbers > count) | (numbers % 1 != 0)
    records.refuse(faulty, role, f"the grid has no {role} {{}}. Count from 1 to {count}")
    return numbers.astype(int)
