"""What an inversion took as given, in plain words."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from drkrnet_tf.errors import listed
from drkrnet_tf.problem.flow import SIDES, FlowModel
from drkrnet_tf.problem.parameters import Parameters
from drkrnet_tf.problem.problem import EDGES, Problem
from drkrnet_tf.problem.unknowns import NO_ZONE, Unknown
from drkrnet_tf.report.wording import counted, effect_of, field_symbol, span, with_unit

HEAD = ".7g"


def stated_values(problem: Problem, target: str) -> np.ndarray:
    """What the problem gives for an unknown's `target`, as (ny, nx), with NaN where the unknown can have no effect."""
    flow = problem.flow
    values = np.full(flow.grid.shape, np.nan)
    if not isinstance(flow, FlowModel):
        return values
    factors = {
        "recharge": flow.recharge,
        "storage": flow.storage,
        "specific_yield": flow.specific_yield,
        "anisotropy": flow.anisotropy,
        "drainage_time": flow.drainage_time,
        "drainage_spread": flow.drainage_spread if flow.drainage_time else None,
        "leakance": flow.leakance,
        "wells.lag": flow.lag,
        "rivers.conductance": flow.river_conductance,
    }
    if (scaled := factors.get(target)) is not None:
        values = np.where(scaled != 0, scaled, np.nan)
    elif target == "rivers.stage":
        values = np.where(flow.river_conductance > 0, flow.river_stage, np.nan)
    elif target == "fixed_heads":
        values = flow.fixed_head
    elif target == "wells.rate":
        for well in flow.wells:
            cell = flow.grid.cell_of(well.x, well.y)
            values[cell] = np.nan_to_num(values[cell]) + well.rate
    elif (side := target.removeprefix("boundary.")) in SIDES:
        values[EDGES[side]] = flow.sides[side].values
    return np.where(flow.active, values, np.nan)


def acts_alone(problem: Problem, unknown: Unknown) -> bool:
    """Whether it is the only unknown on its only target."""
    return [target for one in problem.unknowns for target in one.targets].count(unknown.target) == 1


def held_fixed(problem: Problem, flow: FlowModel | None, prior: Mapping[str, Any]) -> list[str]:
    """A phrase for each thing that is not inferred. `flow` is the built-in one, if that gave the predictions."""
    physics = _fixed_in_flow(problem, flow) if flow else ["All else in the model, such as its layers and boundaries."]
    return [*physics, *(_fixed_in_prior(problem, prior) if problem.has_field else ()), *_fixed_noise(problem)]


def inferred(problem: Problem) -> str:
    if problem.unknowns and isinstance(problem.unknowns[0], Parameters):
        return counted(len(problem.unknowns[0].names), "adjustable parameter")
    field = [field_symbol(problem.flow)] if problem.has_field else []
    return _in_a_row([*field, *(f"a {effect_of(unknown)}" for unknown in problem.unknowns)])


def _fixed_in_flow(problem: Problem, flow: FlowModel) -> Iterator[str]:
    def fixed(target: str, label: str, spec: str = ".3g") -> Iterator[str]:
        """Nothing where the target is absent, or is inferred in all its cells."""
        values = stated_values(problem, target)
        present = np.isfinite(values)
        left = present & ~_inferred_cells(problem, target)
        if left.any():
            where = "" if np.array_equal(left, present) else ", outside the zones where it is inferred"
            yield f"{label}{where}: {with_unit(span(values[left], spec), target, problem.units)}."

    time = "steady" if flow.storage is None else "transient"
    is_vertical = flow.specific_yield is not None or any(well.screen for well in flow.all_wells)
    space = "three-dimensional" if is_vertical else "two-dimensional"
    aquifer = "an unconfined" if flow.unconfined or flow.specific_yield is not None else "a confined"
    yield f"Flow is {time} and {space}, in {aquifer} aquifer."
    if flow.edge:
        yield f"The place of a straight {'barrier' if flow.edge.sign > 0 else 'recharge boundary'}, the only boundary."
    if flow.river_conductance.any():
        perches = flow.river_bottom is not None and flow.storage is None
        yield f"A river {'loses contact below its bottom, where it has one' if perches else 'never loses contact'}."
    yield from fixed("recharge", "Recharge") if flow.recharge[flow.active].any() else ["Recharge: none."]
    is_all_at_rest = all(side.kind == "head" and not side.values.any() for side in flow.sides.values())
    is_all_at_rest &= "head" not in problem.observations.kind
    is_all_at_rest &= not any("boundary." in unknown.target for unknown in problem.unknowns)
    if is_all_at_rest and not flow.edge:
        yield "No drawdown on any of the four sides." if flow.has_grid else "The aquifer goes on without end."
    for name in () if is_all_at_rest else SIDES:
        side = flow.sides[name]
        if side.kind == "head":
            yield from fixed(f"boundary.{name}", f"The head on the {name} side", HEAD)
        elif side.values.any():
            yield f"The inflow per length of the {name} side: {with_unit(span(side.values), 'inflow', problem.units)}."
    if closed := [name for name in SIDES if flow.sides[name].kind == "flux" and not flow.sides[name].values.any()]:
        yield f"No flow across the {_in_a_row(closed)} side{'s' * (len(closed) > 1)}."
    if flow.padding.cells and (flow.has_grid or not is_all_at_rest):
        yield "The distance to those sides: they lie at the edge of the padding, in place of unknown boundaries."
    yield from fixed("fixed_heads", "The heads of fixed-head cells", HEAD)
    yield from fixed("rivers.stage", "River stage", HEAD)
    yield from fixed("rivers.conductance", "River conductance, for each cell")
    yield from fixed("wells.rate", "The rates of the site's own wells (negative for pumping)")
    if flow.tests and not (problem.is_transient and np.isnan(problem.observations.sigma).any()):  # or each has a gain
        yield f"The rates of {counted(len(flow.tests), 'pumping test')}: {listed([test.name for test in flow.tests])}."
    yield from fixed("storage", "Storativity")
    yield from fixed("specific_yield", "Specific yield")
    if is_vertical:
        yield from fixed("anisotropy", "Kz / Kh")
    yield from fixed("drainage_time", "The water table's typical delay")
    yield from fixed("drainage_spread", "The spread of its delays")
    yield from fixed("wells.lag", "The observation wells' time lag")
    yield from fixed("leakance", "Leakance")
    if flow.has_steady_water_table and flow.base is not None:
        yield f"The aquifer's base: {with_unit(span(flow.base[flow.active], HEAD), 'length', problem.units)}."
    elif field_symbol(flow) == "K":
        yield f"Thickness: {with_unit(span(flow.thickness[flow.active], '.4g'), 'length', problem.units)}."


def _inferred_cells(problem: Problem, target: str) -> np.ndarray:
    cells = np.zeros(problem.grid.shape, bool)
    for unknown in problem.unknowns:
        if target in unknown.targets:
            cells |= True if unknown.zones is None else unknown.zones != NO_ZONE
    return cells


def _fixed_in_prior(problem: Problem, record: Mapping[str, Any]) -> Iterator[str]:
    """`record` describes the prior that was used, which need not be the problem's own."""
    field = f"ln {field_symbol(problem.flow)}"
    if "variance" not in record or "mean" not in record:
        yield f"The prior: {field} has the level, spread and patterns of the prior's own fields."
        return
    if not record["mean_std"]:
        yield f"The prior's mean of {field}: {record['mean']:.4g}."
    if record["variance"] == 0:
        yield f"A uniform aquifer: {field} is the same in every cell."
        return
    parts = [f"its {record['model']} shape"]
    if record["variance"] is not None:
        parts.append(f"a variance of {record['variance']:.3g}")
    if record["lengths"] is not None:
        lengths = " by ".join(dict.fromkeys(f"{length:.4g}" for length in record["lengths"]))
        parts.append(f"a correlation length of {with_unit(lengths, 'length', problem.units)}")
    yield f"The variogram of {field}: {_in_a_row(parts)}."


def _fixed_noise(problem: Problem) -> Iterator[str]:
    readings = problem.observations
    given = np.isfinite(readings.sigma)
    levels = []
    for kind in dict.fromkeys(readings.kind[given].tolist()):
        level = span(readings.sigma[given & (readings.kind == kind)], ".2g")
        levels.append(f"{with_unit(level, kind, problem.units)} for {kind}")
    if levels:
        yield f"The noise of the readings (sigma): {_in_a_row(levels)}."


def _in_a_row(items: list[str]) -> str:
    """Such as "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last
