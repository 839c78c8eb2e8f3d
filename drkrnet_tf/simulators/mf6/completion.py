"""What a problem takes from its MODFLOW model: the cells, the units, the dates and the shapes of the unknowns."""

from dataclasses import replace

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.flow import NoFlow
from drkrnet_tf.problem.mesh import NO_CELL
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import METRES, SECONDS, Problem, Units
from drkrnet_tf.problem.reading.units import symbol
from drkrnet_tf.simulators.mf6.changes import Blanked
from drkrnet_tf.simulators.mf6.model import Model
from drkrnet_tf.simulators.mf6.packages import ARRAYS
from drkrnet_tf.simulators.mf6.readings import find_outputs
from drkrnet_tf.simulators.simulator import refusal, shaped


def with_cells(problem: Problem, model: Model, field_layer: int | None) -> Problem:
    """If the problem has a [grid], the readings' places are in its terms. Otherwise they are on the model's map."""
    flow = problem.flow
    cells = model.cells
    folder = model.files.folder
    has_grid = not isinstance(flow, NoFlow) or flow.has_grid
    if has_grid:
        _require_same_grid(model, flow.grid)
    if not isinstance(flow, NoFlow):
        return problem
    if flow.layers not in (None, cells.shape[0]):
        raise InputError(f"{folder}: the model has {cells.shape[0]} layer(s), not {flow.layers}. Correct [grid].")
    grid = flow.grid if has_grid else cells.grid(flow.grid.crs)
    mesh = cells.mesh((grid.x[0], grid.y[0], 0.0) if has_grid else cells.placement, model.boundaries())
    if mesh.angle and "lnk" in problem.observations.kind:
        raise InputError(f"{folder}: readings of ln K need a [grid], and x and y along the turned model's rows.")
    active = np.logical_or.reduce(mesh.active) if field_layer is None else mesh.active[field_layer]
    if has_grid:  # where only the field is unknown, the problem's own cells are part of what finds its kept runs
        active = flow.active & active if problem.unknowns else flow.active
    prior = problem.prior
    if prior and flow.mesh is None:
        prior = replace(prior, angle=prior.angle - mesh.angle)
    return replace(problem, flow=NoFlow(grid, active, cells.shape[0], has_grid, mesh), prior=prior)


def _require_same_grid(model: Model, grid: Grid) -> None:
    size = model.cells.size
    _, rows, columns = model.cells.shape
    if size is None:
        raise InputError(f"{model.files.folder}: the model's cells differ in size. Remove [grid], and they are used.")
    if (rows, columns) != grid.shape or not np.allclose(size, [grid.dx, grid.dy], rtol=1e-3):
        raise InputError(
            f"{model.files.folder}: the model's grid is not the problem's. "
            f"In [grid], set nx = {columns}, ny = {rows} and cell = [{size[0]:.9g}, {size[1]:.9g}], or remove it."
        )


def with_readings(problem: Problem, model: Model) -> Problem:
    length = symbol(model.cells.length_unit.replace("centimeters", "cm"))
    time = symbol(model.timing.unit)
    units = Units(
        problem.units.length or (length if length in METRES else None),
        problem.units.time or (time if time in SECONDS else None),
    )
    observations, forecasts = (
        seen and _described(_timed(seen, model), problem, model) for seen in (problem.observations, problem.forecasts)
    )
    return replace(problem, observations=observations or problem.observations, forecasts=forecasts, units=units)


def _timed(seen: Observations, model: Model) -> Observations:
    """Dates count from the model's start."""
    seconds = SECONDS.get(symbol(model.timing.unit))
    if "date" not in seen.details or model.timing.start is None or seconds is None:
        return seen
    since = (seen.details["date"] - model.timing.start) / seconds
    times = seen.detail("time")
    return replace(seen, details=seen.details | {"time": np.where(np.isnan(times), since, times)})


def _described(seen: Observations, problem: Problem, model: Model) -> Observations:
    """An output is in the group of its type, such as head or inflow, and a head has the place of its cell."""
    if "output" not in seen.kind:
        return seen
    outputs = find_outputs(model)
    labels = list(seen.labels or [""] * len(seen))
    x = seen.x.copy()
    y = seen.y.copy()
    for index in np.flatnonzero(seen.kind == "output"):
        for output in outputs.get(seen.names[index].casefold(), [])[:1]:
            labels[index] = labels[index] or output.kind
            if problem.mesh and output.cell != NO_CELL:
                _, row, column = np.unravel_index(output.cell, model.cells.shape)
                x[index], y[index] = (centres[::-1][row, column] for centres in problem.mesh.centres)
    return replace(seen, x=x, y=y, labels=tuple(labels))


def with_shapes(problem: Problem, model: Model) -> Problem:
    if all(unknown.mask is not None for unknown in problem.unknowns):
        return problem
    blanked = Blanked(model, problem.unknowns, has_field=False)
    unknowns = []
    notes = list(problem.notes)
    for unknown in problem.unknowns:
        reach = blanked.reach(unknown)
        cells = np.zeros(model.cells.shape, bool)
        cells.reshape(len(cells), -1)[reach.layers, reach.cells] = True
        if not problem.has_field and unknown.varies in ("cell", "zone"):
            cells &= problem.active
        periods = np.isin(np.arange(len(model.timing.lengths)), reach.periods)
        if not cells.any() and max(unknown.layers, default=0) < len(cells):
            raise refusal(unknown, f"the model has no {unknown.target} for it to change, other than 0. Remove it")
        is_array = any(unknown.target.rpartition(".")[2] in names for names in ARRAYS.values())
        unknown, more = shaped(problem, unknown, cells, periods, is_array)
        unknowns.append(unknown)
        notes += more
    return replace(problem, unknowns=tuple(unknowns), notes=tuple(notes))
