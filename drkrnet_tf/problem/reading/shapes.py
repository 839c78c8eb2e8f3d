"""The cells that a point, a box, a line or a polygon on the map picks out."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.reading.schema import Region


def box_cells(section: Region, grid: Grid) -> np.ndarray:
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


def polygon_cells(polygon: Any, grid: Grid, centres: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
    """Whether each cell's centre lies in a shapely polygon, or on its edge."""
    import shapely

    shapely.prepare(polygon)
    return shapely.intersects_xy(polygon, *(centres or (grid.x_centres, grid.y_centres[:, None])))


def line_cells(points: ArrayLike, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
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
