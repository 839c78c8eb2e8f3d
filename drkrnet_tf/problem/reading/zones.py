"""The zones of an unknown: a grid of whole numbers, or polygons."""

import numpy as np

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.grids import read_raster
from drkrnet_tf.problem.mesh import Mesh
from drkrnet_tf.problem.reading.columns import find
from drkrnet_tf.problem.reading.grid import read_polygons, read_values
from drkrnet_tf.problem.reading.schema import UnknownKeys
from drkrnet_tf.problem.reading.vectors import is_vector


def zone_codes(keys: UnknownKeys, grid: Grid, mesh: Mesh | None) -> tuple[np.ndarray, list[str]]:
    """A code for each cell and, from a map, the name of each code. Without an attribute, each polygon is a zone."""
    source = keys.zones
    assert source is not None
    centres = None if mesh is None or mesh.is_plain else mesh.centres
    if not is_vector(source.file):
        own = None if centres is None else read_raster(source.file, shape=grid.shape, variable=source.variable).grid
        if centres is None or own is None:
            return read_values(keys, "zones", grid, categorical=True), []
        return _at(centres, read_values(keys, "zones", own, categorical=True), own), []
    table, rows = read_polygons(source, grid, centres)
    texts = [str(row + 1) for row in range(len(table))]
    if source.variable is not None:
        texts = table.texts(find(source, "variable", table, source.variable))
    labels = list(dict.fromkeys(filter(None, texts)))
    codes = np.array([labels.index(text) if text else np.nan for text in texts])
    return np.where(rows >= 0, codes[rows], np.nan), labels


def _at(centres: tuple[np.ndarray, np.ndarray], codes: np.ndarray, grid: Grid) -> np.ndarray:
    """The codes of a raster that says where it lies, at the centres of cells of any shape."""
    return np.where(grid.contains(*centres), codes[grid.cell_of(*centres)], np.nan)
