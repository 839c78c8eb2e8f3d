"""Where a field lies, from the coordinates of its cell centres."""

from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid

X_NAMES = {"x", "xc", "nx", "lon", "longitude", "east", "easting", "col", "column", "ncol"}
Y_NAMES = {"y", "yc", "ny", "lat", "latitude", "north", "northing", "row", "nrow"}


def grid_of_centres(path: Path, x: np.ndarray, y: np.ndarray) -> Grid | None:
    """The grid with these ascending centres, or None if they only count cells or cannot give a cell's size."""
    if min(x.size, y.size) < 2 or (_counts_cells(x) and _counts_cells(y)):
        return None
    return Grid(x.size, y.size, _edges(path, "x", x), _edges(path, "y", y))


def _counts_cells(centres: np.ndarray) -> bool:
    return centres[0] in (0, 1) and bool(np.all(np.diff(centres) == 1))


def _edges(path: Path, axis: str, centres: np.ndarray) -> tuple[float, float]:
    first, last = float(centres[0]), float(centres[-1])
    step = (last - first) / (centres.size - 1)
    # Map coordinates kept as float32 are rounded to as much as a metre.
    tolerance = max(0.05 * step, float(np.spacing(np.abs(centres).max())))
    if not (step > 0 and np.abs(centres - np.linspace(first, last, centres.size)).max() <= tolerance):
        raise InputError(f"{path}: the {axis} coordinates are not evenly spaced. Resample the field to equal cells.")
    return first - step / 2, last + step / 2
