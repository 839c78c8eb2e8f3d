"""What a problem takes from its MODFLOW model, and notes on where the two may not mean the same."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import PLACE_TOLERANCE, Grid
from drkrnet_tf.formats.units import METRES, SECONDS, Units, factor, quantity_of, symbol
from drkrnet_tf.problem.derived import Formula, formulas_of
from drkrnet_tf.problem.flow import NoFlow
from drkrnet_tf.problem.mesh import NO_CELL
from drkrnet_tf.problem.observations import Observations, Stated
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import NO_ZONE, Unknown
from drkrnet_tf.simulators.mf6.model import ARRAYS, Model
from drkrnet_tf.simulators.mf6.parameters import Reach, Targets
from drkrnet_tf.simulators.mf6.readings import Output, Source, find_outputs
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
    units = _units(problem.units, model)

    def completed(seen: Observations) -> Observations:
        outputs = find_outputs(model) if "output" in seen.kind else {}
        _require_fitting_units(seen, units, outputs, formulas_of(seen, problem.derived))
        return _described(timed(_in_units(seen, units), model), problem, model, outputs)

    observations = completed(problem.observations)
    forecasts = problem.forecasts and completed(problem.forecasts)
    stated = [*problem.observations.stated, *(problem.forecasts.stated if problem.forecasts else ())]
    others = sorted({unit for row in stated for unit in row.units.values() if _factor(unit, units) != 1})
    notes = [f"Readings in {unit.replace('**', '')} were converted to the model's units." for unit in others]
    return replace(problem, observations=observations, forecasts=forecasts, units=units, notes=(*problem.notes, *notes))


def _units(given: Units, model: Model) -> Units:
    """The model's, or else those of [units]."""
    length, time = symbol(model.cells.length_unit), symbol(model.timing.unit)
    units = Units(length if length in METRES else given.length, time if time in SECONDS else given.time)
    if given.length not in (None, units.length) or given.time not in (None, units.time):
        raise InputError(
            f"{model.files.folder}: the model is in {model.cells.length_unit} and {model.timing.unit}, and [units] "
            "says otherwise. Remove [units], and name any other unit in its column's heading, as in `time (h)`."
        )
    return units


def _require_fitting_units(
    seen: Observations, units: Units, outputs: dict[str, list[Output]], formulas: list[Formula | None]
) -> None:
    """An output's unit must be one of what its OBS line measures, or its formula's first. Places are not converted."""
    for name, kind, row, formula in zip(seen.names, seen.kind, seen.stated, formulas, strict=False):
        is_converted = any(_factor(row.units.get(role), units) != 1 for role in ("value", "sigma"))
        if formula and formula.has_logarithm and is_converted:
            raise InputError(
                f"Reading {name!r} is a logarithm, so its unit cannot be converted. Take the unit out of the table, "
                "and convert within the formula, as in ln(gauge / 86400)."
            )
        if any(_factor(row.units.get(role), units) != 1 for role in ("x", "y")):
            raise InputError(
                f"The place of reading {name!r} is not in {units.length}, as the model is. To have it converted, "
                f'add [units] to the problem file, with length = "{units.length}".'
            )
        observed = (formula.terms[0].name if formula else name).casefold()
        output = outputs[observed][0] if kind == "output" and observed in outputs else None
        if output is None or output.quantity is None:
            continue
        if row.unclear_unit and units.of(output.quantity):
            raise InputError(row.unclear_unit)
        for unit in filter(None, (row.units.get("value"), row.units.get("sigma"))):
            if quantity_of(unit) != output.quantity and _factor(unit, units) != 1:
                raise InputError(
                    f"Reading {name!r} is in {unit.replace('**', '')}, and the model's {output.kind} is a "
                    f"{output.quantity}. Give each row its own unit, in a column headed `unit`."
                )


def _in_units(seen: Observations, units: Units) -> Observations:
    """With the numbers whose tables named another unit converted."""
    if not seen.stated:
        return seen

    def factors(role: str) -> np.ndarray:
        return np.array([_factor(row.units.get(role), units) for row in seen.stated])

    has_own_unit = ["sigma" in row.units for row in seen.stated]
    of_sigma = np.where(has_own_unit, factors("sigma"), factors("value"))
    fixed = np.array([row.fixed_sigma for row in seen.stated])
    from_table = np.sqrt(np.abs(seen.sigma**2 - fixed**2))
    return replace(
        seen,
        value=seen.value * factors("value"),
        sigma=np.where(of_sigma == 1, seen.sigma, np.hypot(fixed, of_sigma * from_table)),
        details={role: values * factors(role) for role, values in seen.details.items()},
        stated=tuple(Stated(unread_layer=row.unread_layer) for row in seen.stated),
    )


@cache
def _factor(unit: str | None, units: Units) -> float:
    """1 where either unit is not stated."""
    wanted = unit and units.of(quantity_of(unit))
    return factor(unit, wanted) if unit and wanted else 1.0


def timed(seen: Observations, model: Model) -> Observations:
    """Dates count from the model's start."""
    seconds = SECONDS.get(symbol(model.timing.unit))
    if "date" not in seen.details or model.timing.start is None or seconds is None:
        return seen
    since = (seen.details["date"] - model.timing.start) / seconds
    times = seen.detail("time")
    return replace(seen, details=seen.details | {"time": np.where(np.isnan(times), since, times)})


def _described(seen: Observations, problem: Problem, model: Model, outputs: dict[str, list[Output]]) -> Observations:
    """An output is in the group of its type, such as head or inflow, and a head has the place of its cell.

    A derived one is in a group of its own name.
    """
    if "output" not in seen.kind:
        return seen
    labels = list(seen.labels or [""] * len(seen))
    x = seen.x.copy()
    y = seen.y.copy()
    for index in np.flatnonzero(seen.kind == "output"):
        name = seen.names[index].casefold()
        if name in problem.derived:
            labels[index] = labels[index] or name
            continue
        for output in outputs.get(name, [])[:1]:
            labels[index] = labels[index] or output.kind
            if problem.mesh and output.cell != NO_CELL:
                _, row, column = np.unravel_index(output.cell, model.cells.shape)
                x[index], y[index] = (centres[::-1][row, column] for centres in problem.mesh.centres)
    return replace(seen, x=x, y=y, labels=tuple(labels))


def with_shapes(problem: Problem, model: Model) -> Problem:
    if all(unknown.mask is not None for unknown in problem.unknowns):
        return problem
    targets = Targets(model, problem.unknowns, has_field=False)
    unknowns = []
    notes = list(problem.notes)
    for unknown in problem.unknowns:
        reach = targets.reaches[unknown.name]
        cells = np.zeros(model.cells.shape, bool)
        cells.reshape(len(cells), -1)[reach.layers, reach.cells] = True
        if not problem.has_field and unknown.varies in ("cell", "zone"):
            cells &= problem.active
        periods = np.isin(np.arange(len(model.timing.lengths)), reach.periods)
        if not cells.any() and not model.result and max(unknown.layers, default=0) < len(cells):
            raise refusal(unknown, f"the model has no {unknown.target} for it to change, other than 0. Remove it")
        is_array = any(target.rpartition(".")[2] in names for target in unknown.targets for names in ARRAYS.values())
        unknown, more = shaped(problem, unknown, cells, periods, is_array)
        unknowns.append(_below_ceiling(unknown, reach, model))
        notes += more
    return replace(problem, unknowns=tuple(unknowns), notes=tuple(notes))


def _below_ceiling(unknown: Unknown, reach: Reach, model: Model) -> Unknown:
    """For a target that is a share of a volume."""
    if not reach.shares.any() or unknown.mask is None:
        return unknown
    stated = np.zeros((model.cells.shape[0], model.cells.active[0].size))
    np.maximum.at(stated, (reach.layers, reach.cells), reach.shares)
    own = reach.positions(unknown, stated.shape[1])
    positions = np.full(stated.shape, NO_ZONE)
    positions[reach.layers, reach.cells] = np.where(unknown.mask.ravel()[own], own, NO_ZONE)
    return unknown.below_ceiling(stated.ravel(), positions.ravel())


def doubts(
    model: Model, problem: Problem, layer: int | None, seen: Observations, sources: list[list[Source]]
) -> Iterator[str]:
    """`layer` is the field's, from 0, if there is one. `sources` are those of the readings and forecasts, `seen`."""
    if layer is not None:
        yield from _about_cells(model, layer, problem.active[::-1])
    yield from _about_unknowns(model, problem)
    if (not isinstance(problem.flow, NoFlow) or problem.flow.has_grid) and (seen.kind != "output").any():
        yield from _about_place(model, problem.grid)
    yield from _about_layers(model, layer, seen, sources)
    yield from _about_times(model, seen)


def _about_unknowns(model: Model, problem: Problem) -> Iterator[str]:
    variables = {target.rpartition(".")[2] for unknown in problem.unknowns for target in unknown.targets}
    if variables & {"k", "k22", "k33"} and model.tvk_cells.any():
        yield f"MODFLOW's TVK package overrides the unknown conductivity in {model.tvk_cells.sum():,} cell(s)."
    if variables & {"ss", "sy"} and any("TVS6" in package.options for package in model.packages):
        yield "MODFLOW's TVS package overrides the storage where it sets it, whatever the unknowns."
    if "rhk" in variables and any(b"bedk" in model.files.read(one.file).lower() for one in model.packages):
        yield "Where a PERIOD block of SFR sets BEDK, that overrides sfr.rhk. To change it too, scale sfr.bedk."


def _about_cells(model: Model, layer: int, active: np.ndarray) -> Iterator[str]:
    """`layer` is the field's, from 0, and `active` has the problem's cells in MODFLOW's order."""
    if unseen := int((active & ~model.cells.active[layer]).sum()):
        yield f"{unseen:,} cells are active in the problem but not in MODFLOW. Mark them in flow.active."
    if varied := int((active & model.tvk_cells[layer]).sum()):
        yield (
            f"MODFLOW's TVK package overrides the conductivity in {varied:,} cell(s) of the field. There, the field "
            "holds only until TVK sets its own value. If that is not meant, take those cells out of TVK."
        )


def _about_place(model: Model, grid: Grid) -> Iterator[str]:
    x, y, angle = model.cells.placement
    if angle % 360:
        yield (
            f"MODFLOW's grid is turned by {angle:g} degrees, and that is not applied. The readings' x and y must "
            "run along its rows and columns, not east and north."
        )
    corner = np.array([grid.x[0], grid.y[0]])
    slack = PLACE_TOLERANCE * min(grid.dx, grid.dy)
    if (x or y) and corner.any() and not np.allclose(corner, [x, y], rtol=0, atol=slack):
        yield (
            f"MODFLOW's lower left corner is at ({x:.9g}, {y:.9g}), but is taken to be that of [grid], "
            f"({corner[0]:.9g}, {corner[1]:.9g}). If the readings have map coordinates, make them agree."
        )


def _about_layers(model: Model, layer: int | None, seen: Observations, sources: list[list[Source]]) -> Iterator[str]:
    unplaced = np.isnan([seen.detail(name) for name in ("layer", "screen_top", "screen_bottom")]).all(0)
    if count := int((unplaced & np.array([len(own) > 1 for own in sources])).sum()):
        yield (
            f"{count:,} reading(s) have neither a layer nor a screen, and are read as wells open to all layers. "
            "Give a column headed `layer`, or the elevations `screen_top` and `screen_bottom`."
        )
    if layer is not None and model.cells.shape[0] > 1 and (count := int((unplaced & (seen.kind != "output")).sum())):
        yield (
            f"{count:,} reading(s) have no layer, and are read in the field's, layer {layer + 1}. "
            "For another, give its number in a column headed `layer`."
        )
    cells = model.cells
    above = seen.detail("screen_bottom") > [cells.tops.flat[own[0].cell] for own in sources]
    below = seen.detail("screen_top") < [cells.bottoms.flat[own[-1].cell] for own in sources]
    if (missed := (above | below) & np.isnan(seen.detail("layer")) & [own[0].cell != NO_CELL for own in sources]).any():
        yield (
            f"The screens of {missed.sum():,} reading(s), such as {seen.names[missed.argmax()]!r}, meet no active "
            "cell, and the nearest is read. Check that they are elevations, in the model's unit."
        )


def _about_times(model: Model, seen: Observations) -> Iterator[str]:
    timing = model.timing
    if not timing.steady.all() and (count := int(np.isnan(seen.detail("time")).sum())):
        yield (
            f"{count:,} reading(s) have no time, and are read at the model's end, {timing.duration:g}. "
            "For another, give it as a number in a column headed `time`."
        )
