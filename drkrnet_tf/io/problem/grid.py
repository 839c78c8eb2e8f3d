"""The [grid] section, and values that cover the grid."""

import numpy as np

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.io.grids import read_field
from drkrnet_tf.io.limits import MAX_CELLS
from drkrnet_tf.io.problem.section import Section, is_finite


def read_grid(section: Section) -> Grid:
    section.allow("nx", "ny", "x", "y", "origin", "cell")
    nx, ny = section.integer("nx", least=1), section.integer("ny", least=1)
    if nx * ny > MAX_CELLS:
        raise section.error("", f"{nx:,} x {ny:,} cells are more than the limit of {MAX_CELLS:,}. Use larger cells.")
    if "cell" in section or "origin" in section:
        if "x" in section or "y" in section:
            raise section.error("", "the extent is given twice. Keep `x` and `y`, or `origin` and `cell`.")
        origin, cell = section.pair("origin") if "origin" in section else (0.0, 0.0), section.pair("cell", single=True)
        if min(cell) <= 0:
            raise section.wrong("cell", "sizes above 0")
        # Rounded, so that a point on the far edge is not a hair outside it.
        x, y = ((low, float(f"{low + n * size:.15g}")) for low, n, size in zip(origin, (nx, ny), cell, strict=True))
    else:
        x, y = section.pair("x"), section.pair("y")
    for key, (low, high) in (("x", x), ("y", y)):
        if not 0 < high - low < np.inf:
            raise section.error(key, f"the grid cannot run from {low:.12g} to {high:.12g}. Give the lower edge first.")
    return Grid(nx, ny, x, y)


def read_values(section: Section, key: str, grid: Grid, default: float | None = None) -> np.ndarray:
    """A number, a file's name or { file, variable, layer, scale }, as an array with NaN where a file has no data."""
    value = section.get(key, default)
    if is_finite(value):
        return np.full(grid.shape, float(value))
    if not isinstance(value, str | dict) or (isinstance(value, str) and not value.strip("0123456789+-.,eE ")):
        raise section.wrong(key, "a grid file's name or a number")
    source = section.sections(key)[0].allow("file", "variable", "layer", "scale")
    path, scale = source.file(), source.number("scale", 1.0)
    variable = source.text("variable") if "variable" in source else None
    layer = source.integer("layer") if "layer" in source else None
    with section.blamed(key):
        return scale * read_field(path, grid, variable=variable, layer=layer)


def refuse_cells(section: Section, key: str, grid: Grid, faulty: np.ndarray, fault: str, mend: str) -> None:
    if faulty.any():
        rows, columns = np.nonzero(faulty)
        raise section.error(
            key,
            f"{fault} in {rows.size:,} cell{'s' * (rows.size > 1)}, the first at "
            f"x = {grid.x_centres[columns[0]]:.10g}, y = {grid.y_centres[rows[0]]:.10g}. {mend}",
        )
