"""A problem from arrays in Python, for a simulator of the user's own."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.limits import MAX_CELLS, MAX_OBSERVATIONS
from drkrnet_tf.problem.flow import NoFlow
from drkrnet_tf.problem.observations import KINDS, NO_TEST, Observations
from drkrnet_tf.problem.problem import Problem, misplaced


def make_problem(
    grid: Grid,
    x: ArrayLike,
    y: ArrayLike,
    values: ArrayLike = np.nan,
    sigma: ArrayLike | None = None,
    *,
    names: Sequence[str] | None = None,
    kind: str = "other",
    active: ArrayLike | None = None,
    title: str = "",
) -> Problem:
    """A problem without files. It has no flow and no prior.

    Args:
        grid: the cells of the field.
        x, y, values: each reading's place and value.
        sigma: the noise's standard deviation: one number, one for each reading, or None to estimate it.
        names: of the readings.
        kind: of all the readings.
        active: true in the cells to infer, as (ny, nx) with row 0 the lowest y.
        title: for the report.
    """
    whole = all(isinstance(count, Integral) and count > 0 for count in grid.shape)
    if not (whole and grid.nx * grid.ny <= MAX_CELLS and grid.dx > 0 and grid.dy > 0):
        raise InputError(f"{grid} cannot be used. Give 1 to {MAX_CELLS:,} cells, and the lower edges first.")
    try:
        columns = [np.asarray(column, float) for column in (x, y, values, np.nan if sigma is None else sigma)]
        x, y, values, levels = map(np.array, np.broadcast_arrays(*map(np.atleast_1d, columns)))
    except (TypeError, ValueError) as error:
        raise InputError("x, y, values and sigma do not match. Give lists of numbers of one length.") from error
    names = tuple(f"obs{i + 1}" for i in range(len(x))) if names is None else tuple(map(str, names))
    if x.ndim != 1 or not 0 < len(x) == len(names) <= MAX_OBSERVATIONS:
        raise InputError(f"Give 1 to {MAX_OBSERVATIONS:,} readings in flat lists, and as many names, if any.")
    if sigma is not None and not (np.isfinite(levels) & (levels > 0)).all():
        raise InputError("A sigma is not above 0. Give each reading's standard deviation, or None to estimate it.")
    if kind not in KINDS:
        raise InputError(f"kind cannot be {kind!r}. Choose one of: {', '.join(KINDS)}.")
    cells = np.ones(grid.shape, bool) if active is None else np.nan_to_num(np.asarray(active, float)) != 0
    if cells.shape != grid.shape:
        raise InputError(f"active has shape {cells.shape}. Give {grid.shape}, which is (ny, nx).")
    flow = NoFlow(grid, cells)
    if fault := misplaced(flow, x, y):
        raise InputError(f"Reading {names[fault[0]]!r} {fault[1]}")
    seen = Observations(names, x, y, values, levels, np.full(len(x), kind), np.full(len(x), NO_TEST))
    return Problem(flow, seen, title=title)
