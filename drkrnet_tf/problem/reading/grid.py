"""The [grid] section, and values and zones that cover the grid."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.grids import read_field, read_raster
from drkrnet_tf.formats.grids.crs import require_plane
from drkrnet_tf.formats.limits import MAX_CELLS
from drkrnet_tf.formats.tables import Table
from drkrnet_tf.problem.flow import Well
from drkrnet_tf.problem.mesh import Mesh
from drkrnet_tf.problem.reading.columns import find
from drkrnet_tf.problem.reading.keys import Keys
from drkrnet_tf.problem.reading.schema import GridFile, GridKeys, ProblemFile, UnknownKeys
from drkrnet_tf.problem.reading.vectors import is_vector, polygon_cells, read_features

_CELLS = (300, 600)  # of a grid that is made around the wells
_CELLS_A_WELL = 50
_STEADY_CELLS = 1500  # since steady solves are cheap
_LONE_REACH = 500  # of the maps around a well that is read alone, in its radii
_MARGIN = 0.25  # around the wells, as a share of their span


def read_crs(keys: GridKeys) -> str | None:
    if keys.crs is None:
        return None
    text = f"EPSG:{keys.crs}" if keys.crs.isdecimal() else keys.crs
    corner = (keys.x[0], keys.y[0]) if keys.x and keys.y else keys.origin
    with keys.blamed("crs"):
        require_plane(text, keys.site.units.length, corner if "nx" in keys else None)
    return text


def read_grid(keys: GridKeys) -> Grid:
    if keys.nx is None or keys.ny is None:
        raise keys.error("", f"`{'nx' if keys.nx is None else 'ny'}` is missing. Add it.")
    if keys.nx * keys.ny > MAX_CELLS:
        raise keys.error(
            "", f"{keys.nx:,} x {keys.ny:,} cells are more than the limit of {MAX_CELLS:,}. Use larger cells."
        )
    if ("cell" in keys or "origin" in keys) and ("x" in keys or "y" in keys):
        raise keys.error("", "the extent is given twice. Keep `x` and `y`, or `origin` and `cell`.")
    if keys.cell is not None:
        x = _edges(keys.origin[0], keys.nx * keys.cell[0])
        y = _edges(keys.origin[1], keys.ny * keys.cell[1])
    elif keys.x is not None and keys.y is not None:
        x = keys.x
        y = keys.y
    else:
        raise keys.error("", "the extent is missing. Give `x` and `y`, or `origin` and `cell`.")
    for key, (low, high) in (("x", x), ("y", y)):
        if not 0 < high - low < np.inf:
            raise keys.error(key, f"the grid cannot run from {low:.12g} to {high:.12g}. Give the lower edge first.")
    return Grid(keys.nx, keys.ny, x, y, keys.site.crs)


def _edges(low: float, length: float) -> tuple[float, float]:
    """Rounded, so that a point on the far edge is not a hair outside it."""
    return float(low), float(f"{low + length:.15g}")


def grid_around(document: ProblemFile, pumped: Sequence[Well], x: np.ndarray, y: np.ndarray) -> Grid:
    """Square cells that cover the `pumped` wells and the sensors at (x, y), with the first well at a cell's centre.

    For transient flow, a uniform aquifer is one cell.
    """
    wells = np.array([(well.x, well.y) for well in pumped])
    points = np.unique(np.vstack([wells, np.column_stack([x, y])]), axis=0)
    if document.site.crs and not document.site.is_radial:
        with document.blamed("grid"):
            require_plane(document.site.crs, document.site.units.length, (pumped[0].x, pumped[0].y))
    spans = np.ptp(points, axis=0)
    is_alone = spans.max() <= pumped[0].radius
    margin = _LONE_REACH * (pumped[0].radius or 1.0) if is_alone else _MARGIN * spans.max()
    corner = points.min(axis=0) - margin
    sizes = spans + 2 * margin
    if (_is_uniform(document) and (document.site.is_transient or is_alone)) or (is_alone and document.prior is None):
        return Grid(1, 1, _edges(corner[0], sizes[0]), _edges(corner[1], sizes[1]), document.site.crs)
    if is_alone:
        mend = "For a uniform aquifer, set variance = 0 in [prior]. For a map, add a [grid] section."
        raise document.error("", f"one well alone does not show how large the site is. {mend}")
    count = np.clip(_CELLS_A_WELL * len(points), *_CELLS) if document.site.is_transient else _STEADY_CELLS
    cell = float(f"{math.sqrt(sizes.prod() / count):.2g}")
    nx, ny = np.ceil(sizes / cell).astype(int).tolist()
    left, bottom = (wells[0] - cell * (np.round((wells[0] - corner) / cell - 0.5) + 0.5)).tolist()
    keys = f"nx = {nx}, ny = {ny}, origin = [{left:.12g}, {bottom:.12g}], cell = {cell:g}"
    document.note("", f"made a grid around the wells: {keys}.")
    return Grid(nx, ny, _edges(left, nx * cell), _edges(bottom, ny * cell), document.site.crs)


def _is_uniform(document: ProblemFile) -> bool:
    has_maps = any(isinstance(value, GridFile) for _, value in document.flow)
    has_maps |= any(keys.varies != "uniform" for keys in document.unknowns)
    return not has_maps and document.prior is not None and document.prior.variance == 0


def read_values(section: Keys, key: str, grid: Grid, *, categorical: bool = False) -> np.ndarray:
    """The number, grid file or polygons under `key`, as an array with NaN where a file has no data.

    `categorical` values are classes, which are not averaged. Polygons need no attribute to give them: each is then 1.
    """
    source = getattr(section, key)
    if not isinstance(source, GridFile):
        return np.full(grid.shape, source)
    if is_vector(source.file):
        table, rows = _read_polygons(source, grid)
        values = np.ones(len(table))
        if source.variable is not None:
            values = table.numbers(find(source, "variable", table, source.variable))
        elif not categorical:
            raise source.error("", f"choose the attribute with `variable`, from: {', '.join(table.headings)}.")
        return source.scale * np.where(rows >= 0, values[rows], np.nan)
    if isinstance(source.layer, str):
        raise source.error("layer", "only a GeoPackage has named layers. Give a whole number, counted from 0.")
    with section.blamed(key):
        field = read_field(
            source.file,
            replace(grid, crs=section.site.crs),  # a map may have told it since the grid was made
            variable=source.variable,
            layer=source.layer,
            notes=section.site.notes,
            categorical=categorical,
            length=section.site.units.length,
        )
    return source.scale * field


def _read_polygons(
    source: GridFile, grid: Grid, centres: tuple[np.ndarray, np.ndarray] | None = None
) -> tuple[Table, np.ndarray]:
    """A map's attributes, and the row whose polygon holds each cell's centre. Later rows win, and -1 is none.

    `centres` are the cells' x and y, where those are not the grid's.
    """
    with source.blamed():
        table, shapes = read_features(source.file, source.layer, source.site)
    rows = np.full(grid.shape, -1)
    for row, shape in enumerate(shapes):
        if "Polygon" not in shape.geom_type:
            raise InputError(f"{table.place(row)}: a {shape.geom_type} covers no cells. Give polygons.")
        rows[polygon_cells(shape, grid, centres)] = row
    if (rows < 0).all():
        raise source.error("", f"no polygon of {source.file} holds a cell's centre. Check its coordinates and CRS.")
    return table, rows


def refuse_cells(section: Keys, key: str, grid: Grid, faulty: np.ndarray, fault: str, mend: str) -> None:
    if faulty.any():
        rows, columns = np.nonzero(faulty)
        raise section.error(
            key,
            f"{fault} in {rows.size:,} cell{'s' * (rows.size > 1)}, the first at "
            f"x = {grid.x_centres[columns[0]]:.10g}, y = {grid.y_centres[rows[0]]:.10g}. {mend}",
        )


def zone_codes(keys: UnknownKeys, grid: Grid, mesh: Mesh | None) -> tuple[np.ndarray, list[str]]:
    """A code for each cell and, from a map, the name of each code. Without an attribute, each polygon is a zone."""
    source = keys.zones
    assert source is not None
    centres = None if mesh is None or mesh.is_plain else mesh.centres
    if not is_vector(source.file):
        own = None if centres is None else read_raster(source.file, shape=grid.shape, variable=source.variable).grid
        if centres is None or own is None:
            return read_values(keys, "zones", grid, categorical=True), []
        on_own = read_values(keys, "zones", own, categorical=True)  # the raster says where it lies
        return np.where(own.contains(*centres), on_own[own.cell_of(*centres)], np.nan), []
    table, rows = _read_polygons(source, grid, centres)
    texts = [str(row + 1) for row in range(len(table))]
    if source.variable is not None:
        texts = table.texts(find(source, "variable", table, source.variable))
    labels = list(dict.fromkeys(filter(None, texts)))
    codes = np.array([labels.index(text) if text else np.nan for text in texts])
    return np.where(rows >= 0, codes[rows], np.nan), labels
