"""The regular grid that carries a field, and the pixels that stand in for cells of any shape."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

MARKS = (-999.0, -999.9, -999.99, -9999.0, -99999.0, -9966699.0)  # the last is that of SGeMS
HUGE = 1e20  # GSLIB's 1e21, MODFLOW's 1e30, netCDF's 1e37 and the largest float32 all mean no data


# In cells: enough for rounded coordinates, and too little for a centre taken as a corner.
PLACE_TOLERANCE = 0.3


@dataclass(frozen=True)
class Grid:
    """A rectangle of equal cells.

    A field holds cell-centre values, shaped (..., ny, nx). Row 0 is the lowest y and column 0 the lowest x.

    Args:
        nx: the number of cells along x.
        ny: the number of cells along y.
        x: the outer edges along x, lower first.
        y: the outer edges along y, lower first.
        crs: the coordinate system, if it is known: a code such as "EPSG:25832", or WKT.
    """

    nx: int
    ny: int
    x: tuple[float, float] = (0.0, 1.0)
    y: tuple[float, float] = (0.0, 1.0)
    crs: str | None = field(default=None, repr=False, compare=False)  # stored runs are found by a hash of the repr

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Grid":
        """The grid that `asdict` stored. Older records have no CRS."""
        return cls(record["nx"], record["ny"], tuple(record["x"]), tuple(record["y"]), record.get("crs"))

    @property
    def shape(self) -> tuple[int, int]:
        return self.ny, self.nx

    @property
    def dx(self) -> float:
        return (self.x[1] - self.x[0]) / self.nx

    @property
    def dy(self) -> float:
        return (self.y[1] - self.y[0]) / self.ny

    @property
    def x_centres(self) -> np.ndarray:
        return self.x[0] + (np.arange(self.nx) + 0.5) * self.dx

    @property
    def y_centres(self) -> np.ndarray:
        return self.y[0] + (np.arange(self.ny) + 0.5) * self.dy

    def contains(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """Whether each point lies in the grid or on its edge."""
        x, y = np.asarray(x), np.asarray(y)
        return (self.x[0] <= x) & (x <= self.x[1]) & (self.y[0] <= y) & (y <= self.y[1])

    def cell_of(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Row and column of the cell that holds each point."""
        row = np.floor((np.asarray(y) - self.y[0]) / self.dy).astype(int)
        column = np.floor((np.asarray(x) - self.x[0]) / self.dx).astype(int)
        return row.clip(0, self.ny - 1), column.clip(0, self.nx - 1)


MOST_ALONG = 512  # pixels along the longer side


@dataclass(frozen=True, eq=False)
class Pixels:
    """`index` gives each cell the pixel that holds its centre, counted row by row through the `grid`."""

    grid: Grid
    index: np.ndarray

    @classmethod
    def of(cls, grid: Grid) -> "Pixels":
        """The grid's own cells."""
        return cls(grid, np.arange(grid.nx * grid.ny))

    @classmethod
    def under(cls, x: np.ndarray, y: np.ndarray, width: float) -> "Pixels":
        """Square pixels under these centres. They are wider than `width` only if they would be too many."""
        width = max(width, np.ptp(x) / MOST_ALONG, np.ptp(y) / MOST_ALONG) or 1.0
        columns = np.rint((x - x.min()) / width).astype(int).ravel()
        rows = np.rint((y - y.min()) / width).astype(int).ravel()
        nx = int(columns.max()) + 1
        ny = int(rows.max()) + 1
        return cls(Grid(nx, ny, (0.0, nx * width), (0.0, ny * width)), rows * nx + columns)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """(..., cells) -> (..., ny, nx), with each pixel the sum of its cells."""
        images = np.zeros((*values.shape[:-1], self.grid.nx * self.grid.ny), values.dtype)
        if len(np.unique(self.index)) == len(self.index):
            images[..., self.index] = values
        else:
            np.add.at(images.T, self.index, values.T)
        return images.reshape(*values.shape[:-1], *self.grid.shape)

    def read(self, images: np.ndarray) -> np.ndarray:
        """(..., ny, nx) -> (..., cells). It is the transpose of `summed`."""
        return images.reshape(*images.shape[:-2], -1)[..., self.index]


def typical_spacing(x: np.ndarray, y: np.ndarray) -> float:
    """The width that the cells would have, were they all alike."""
    return float(max(np.sqrt(np.ptp(x) * np.ptp(y) / x.size), (np.ptp(x) + np.ptp(y)) / x.size))
