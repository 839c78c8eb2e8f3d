"""The conditions on the grid's four sides, and the padding that can move them far away."""

import math

import numpy as np

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.flow import Padding, Side
from drkrnet_tf.problem.reading.columns import PLACE
from drkrnet_tf.problem.reading.records import read_records
from drkrnet_tf.problem.reading.schema import BoundaryKeys, PaddingKeys, SideKeys, TableKeys

MAX_PADDING = 100
_REACH = 10  # of the default padding, in lengths of the grid's longer side
_ENDLESS_GROWTH = 2.5  # errs by under 0.2% of a drawdown
_FARTHEST = 1e6  # in cells; beyond this, float32 cannot hold the outer conductances beside the inner ones


def read_sides(boundary: BoundaryKeys, grid: Grid) -> dict[str, Side]:
    """The sides that the file gives."""
    sides = {}
    for name, side in boundary:
        if side is not None and "head" in side:
            sides[name] = Side("head", _along(side, "head", name, grid))
        elif side is not None:
            sides[name] = Side("flux", _along(side, "flux", name, grid))
    return sides


def read_padding(keys: PaddingKeys, grid: Grid, spread: float) -> Padding:
    """`spread` is how far drawdown may travel in the longest test. The default rings reach at least as far."""
    endless = spread > 0 and not keys.model_fields_set & {"cells", "growth"}
    growth = _ENDLESS_GROWTH if endless else keys.growth
    cells = _rings_to_reach(grid, growth, spread) if keys.cells is None else keys.cells
    if cells > MAX_PADDING or growth**cells > _FARTHEST:
        most = MAX_PADDING if growth == 1 else min(MAX_PADDING, int(math.log(_FARTHEST, growth)))
        raise keys.error("", f"{cells} rings are too many at a growth of {growth:g}. Use at most {most}.")
    return Padding(cells, growth, endless)


def _rings_to_reach(grid: Grid, growth: float, spread: float) -> int:
    reach = max(_REACH * grid.nx * grid.dx, _REACH * grid.ny * grid.dy, spread) / min(grid.dx, grid.dy)
    widths = growth ** np.arange(1, MAX_PADDING + 1)
    return min(int(np.searchsorted(widths.cumsum(), reach)) + 1, int((widths <= _FARTHEST).sum()))


def _along(side: SideKeys, key: str, name: str, grid: Grid) -> np.ndarray:
    axis, centres, ends = ("y", grid.y_centres, grid.y) if name in ("left", "right") else ("x", grid.x_centres, grid.x)
    value = getattr(side, key)
    if isinstance(value, float):
        return np.full(centres.size, value)
    if isinstance(value, TableKeys):
        records = read_records(value, {axis: PLACE[axis], key: ("value",)}, [key], narrowest=1)
        values = records.numbers(key)
        if axis in records:
            places = records.numbers(axis)
            repeated = ~np.isin(np.arange(places.size), np.unique(places, return_index=True)[1])
            records.refuse(repeated, axis, f"{{}} is given twice. Give one {key} for each {axis} along this side")
            if places.max() < ends[0] or places.min() > ends[1]:
                records.refuse(np.isfinite(places), axis, f"no {axis} lies along this side. Check the coordinates")
            return np.interp(centres, np.sort(places), values[np.argsort(places)])
    else:
        values = np.array(value, float)
    if values.size == 2:
        return np.interp(centres, ends, values)
    if values.size != centres.size:
        raise side.error(
            key,
            f"there are {values.size} values, and this side has {centres.size} cells. "
            f"Give one for each cell from the lowest {axis} to the highest, or two for the side's ends.",
        )
    return values
