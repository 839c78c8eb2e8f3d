"""The [flow] section: the aquifer's cells, the conditions on its sides, and the padding that can move those away."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Literal

import numpy as np

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.flow import Edge, FlowModel, NoFlow, Padding, Side
from drkrnet_tf.problem.reading.cells import read_cells
from drkrnet_tf.problem.reading.columns import PLACE
from drkrnet_tf.problem.reading.grid import read_values, refuse_cells
from drkrnet_tf.problem.reading.keys import Keys
from drkrnet_tf.problem.reading.records import read_records
from drkrnet_tf.problem.reading.schema import FlowKeys, GridFile, PaddingKeys, ProblemFile, SideKeys, TableKeys

_LEAST = 1e-30
_NEEDS = (
    *((key, needed) for key in ("specific_yield", "anisotropy") for needed in ("storage", "thickness")),
    ("drainage_time", "specific_yield"),
    ("drainage_spread", "drainage_time"),
    ("lag", "storage"),
)
MAX_PADDING = 100
_REACH = 10  # of the default padding, in lengths of the grid's longer side
_ENDLESS_GROWTH = 2.5  # errs by under 0.2% of a drawdown
_FARTHEST = 1e6  # in cells; beyond this, float32 cannot hold the outer conductances beside the inner ones


def describes_flow(document: ProblemFile) -> bool:
    """A [flow] section that only marks cells leaves the physics to a simulator, as does none at all."""
    return "tests" in document or bool(document.flow.model_fields_set - {"active", "idomain", "inactive"})


def read_cells_only(section: FlowKeys, grid: Grid) -> NoFlow:
    codes = _cell_codes(section, grid)
    if (codes < 0).any():
        section.note(
            "active",
            f"{np.count_nonzero(codes < 0):,} cells with a negative code are active, as in IBOUND. If the file is an "
            "IDOMAIN, in which they are not, write `idomain` in place of `active`.",
        )
    if not (active := codes != 0).any():
        raise section.error("", "every cell is inactive. Make active the cells whose value is to be inferred.")
    return NoFlow(grid, active)


def read_flow(section: FlowKeys, grid: Grid, has_heads: bool) -> FlowModel:
    """Everything but the wells, the tests, the sides and the padding. `has_heads` says whether any head is read."""
    codes = _cell_codes(section, grid)
    active = codes != 0
    thickness = read_values(section, "thickness", grid)
    is_thin = active & ~(thickness > 0)
    mend = "Give one, or make them inactive."
    refuse_cells(section, "thickness", grid, is_thin, "there is no thickness above 0", mend)
    fixed_head = _fixed_heads(section, grid, active)
    lacks_head = (codes < 0) & np.isnan(fixed_head)
    mend = "Give their heads in [[flow.fixed_heads]], or make the codes positive. For an IDOMAIN, use `idomain`."
    refuse_cells(section, "active", grid, lacks_head, "a negative code marks a fixed head that is not given", mend)
    stage, conductance, bottom = _rivers(section, grid, active)
    flow = replace(
        FlowModel.closed(grid),
        recharge=read_recharge(section, grid, active),
        thickness=np.where(active, thickness, 1.0),
        has_thickness="thickness" in section,
        active=active,
        fixed_head=fixed_head,
        river_stage=stage,
        river_conductance=conductance,
        river_bottom=bottom if np.isfinite(bottom).any() else None,
    )
    return _with_aquifer(section, flow, has_heads)


def _with_aquifer(section: FlowKeys, flow: FlowModel, has_heads: bool) -> FlowModel:
    def values(key: str, lowest: float, highest: float, mend: str) -> np.ndarray | None:
        if key not in section:
            return None
        found = read_values(section, key, flow.grid)
        usable = (lowest <= found) & (found <= highest)
        refuse_cells(section, key, flow.grid, flow.active & ~usable, f"there is no usable {key}", mend)
        return np.where(flow.active, found, found[flow.active].mean())

    if section.unconfined and "storage" not in section and "base" not in section:
        raise section.error("unconfined", "a steady water table needs the elevation of the aquifer's `base`. Give it.")
    if section.unconfined and "storage" in section and "thickness" not in section:
        raise section.error("unconfined", "this needs the saturated thickness before pumping. Give `thickness`.")
    if "base" in section and ("storage" in section or not section.unconfined):
        section.note("base", "this only bounds dry wells here. A water table on it needs steady, `unconfined` flow.")
    for key, needed in _NEEDS:
        if key in section and needed not in section:
            raise section.error(key, f"this acts only together with `{needed}`. Give that too.")
    if "leakage_head" in section and "leakance" not in section:
        raise section.error("leakage_head", "this acts only through an aquitard. Give its `leakance`.")
    if "leakance" in section and has_heads and "leakage_head" not in section:
        raise section.error("leakance", "heads depend on the head beyond the aquitard. Give it as `leakage_head`.")
    if not flow.active.any():
        return flow
    return replace(
        flow,
        storage=values("storage", _LEAST, 1, "Give the storativity, above 0 and at most 1."),
        specific_yield=values("specific_yield", _LEAST, 1, "Give a share of the volume, above 0 and at most 1."),
        anisotropy=section.anisotropy,
        drainage_time=section.drainage_time,
        drainage_spread=section.drainage_spread,
        lag=section.lag,
        leakance=values("leakance", 0, np.inf, "Give the aquitard's vertical K over its thickness, 0 or more."),
        leakage_head=values("leakage_head", -np.inf, np.inf, "Fill them in."),
        unconfined=section.unconfined,
        base=values("base", -np.inf, np.inf, "Fill them in."),
    )


def read_recharge(section: Keys, grid: Grid, active: np.ndarray) -> np.ndarray:
    key = "source" if "source" in section else "recharge"
    recharge = read_values(section, key, grid)
    gaps = active & np.isnan(recharge)
    refuse_cells(section, key, grid, gaps, "the file has no data", "Put 0 there, or make them inactive.")
    return np.where(active, recharge, 0.0)


def _cell_codes(section: FlowKeys, grid: Grid) -> np.ndarray:
    """As MODFLOW's IBOUND: 0 is inactive, and a negative code is a fixed head. In an IDOMAIN, it is inactive."""
    key = "idomain" if "idomain" in section else "active"
    codes = np.nan_to_num(read_values(section, key, grid, categorical=True))
    source = section.active
    is_named_idomain = isinstance(source, GridFile) and "idomain" in f"{source.file.name} {source.variable}".lower()
    if is_named_idomain and (codes < 0).any():
        raise section.error(
            "active",
            "negative codes are fixed heads here, as in IBOUND, but inactive in an IDOMAIN. For an IDOMAIN, write "
            "`idomain` in place of `active`. For an IBOUND, rename the file.",
        )
    if key == "idomain":
        codes = codes.clip(0)
    for entry in section.inactive:
        index, _ = read_cells(entry, grid, ())
        codes[index] = 0
    return codes


def _fixed_heads(section: FlowKeys, grid: Grid, active: np.ndarray) -> np.ndarray:
    heads = np.full(grid.shape, np.nan)
    for entry in section.fixed_heads:
        index, (values,) = read_cells(entry, grid, ("head",))
        _require_some_active(entry, active[index])
        total, count = np.zeros(grid.shape), np.zeros(grid.shape)
        np.add.at(total, index, values)
        np.add.at(count, index, 1)
        heads[index] = total[index] / count[index]
    return np.where(active, heads, np.nan)


def _rivers(section: FlowKeys, grid: Grid, active: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Reaches in one cell act as one, with their conductances added and their stages weighted by them.

    So are their bottoms, which keeps the most that they can leak. A cell has none unless all its reaches have one.
    """
    stages, bottoms, total = np.zeros((3, *grid.shape))
    for entry in section.rivers:
        index, (stage, conductance, bottom) = read_cells(entry, grid, ("stage", "conductance", "bottom"))
        _require_some_active(entry, active[index])
        if (conductance < 0).any():
            raise entry.error("conductance", f"{conductance.min():g} is negative. Give a conductance of 0 or more.")
        weights = conductance * active[index]
        if (is_high := (bottom > stage) & (weights > 0)).any():
            entry.note("bottom", f"this is above the river's stage in {is_high.sum():,} cell(s), which only drain.")
        np.add.at(stages, index, weights * stage)
        np.add.at(bottoms, index, np.where(weights > 0, weights * np.minimum(bottom, stage), 0.0))
        np.add.at(total, index, weights)
    return stages / np.where(total > 0, total, 1.0), total, bottoms / np.where(total > 0, total, np.nan)


def _require_some_active(entry: Keys, active: np.ndarray) -> None:
    if not active.any():
        raise entry.error("", "none of these cells is active. Check where they lie, or remove this entry.")


def with_edge(section: FlowKeys, flow: FlowModel) -> FlowModel:
    """The aquifer is on the side of the first test's well."""
    key = "barrier" if "barrier" in section else "recharge_boundary"
    if key not in section:
        return flow
    if flow.has_grid or flow.active.size > 1 or flow.storage is None:
        fault = "this is for a uniform aquifer with `storage` and no [grid]"
        raise section.error(key, f"{fault}. For a map, give a [grid] with its sides, rivers or inactive cells.")
    first, second = getattr(section, key)
    if first == second:
        raise section.error(key, "the two points are the same. Give two that lie apart on the boundary.")
    edge = Edge((first, second), 1.0 if key == "barrier" else -1.0)
    well = flow.all_wells[0]
    return replace(flow, edge=replace(edge, line=(second, first)) if edge.beyond(well.x, well.y) > 0 else edge)


def with_sides(section: FlowKeys, flow: FlowModel, kinds: Collection[str], spread: float) -> FlowModel:
    """The `kinds` of reading decide what an unknown boundary may be taken to be. `spread` is as in `_padding`."""
    given = {name: _side(keys, name, flow.grid) for name, keys in section.boundary if keys is not None}
    heads = np.concatenate(
        [flow.fixed_head[np.isfinite(flow.fixed_head)], flow.river_stage[flow.river_conductance > 0]]
        + [side.values for side in given.values() if side.kind == "head"]
    )
    unbounded = not given and not heads.size and "drawdown" in kinds and "head" not in kinds
    padding = _padding(section.padding, flow.grid, spread) if unbounded or "padding" in section else Padding()
    sides = flow.sides | given
    if padding.cells and "head" not in kinds and (others := [name for name in sides if name not in given]):
        # Drawdown does not depend on the level of a fixed head, so none needs to be known.
        level = float(heads.mean()) if heads.size else 0.0
        sides |= {name: Side("head", sides[name].values + level) for name in others}
        if "padding" not in section and (flow.has_grid or not padding.endless):
            section.note(
                "",
                f"no boundary is given, so the grid is padded with {padding.cells} rings of growing cells, "
                "with no drawdown at their outer edge.",
            )
    return replace(flow, sides=sides, padding=padding)


def _padding(keys: PaddingKeys, grid: Grid, spread: float) -> Padding:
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


def _side(side: SideKeys, name: str, grid: Grid) -> Side:
    key: Literal["head", "flux"] = "head" if "head" in side else "flux"
    axis, centres, ends = ("y", grid.y_centres, grid.y) if name in ("left", "right") else ("x", grid.x_centres, grid.x)
    value = getattr(side, key)
    if isinstance(value, float):
        return Side(key, np.full(centres.size, value))
    if isinstance(value, TableKeys):
        records = read_records(value, {axis: PLACE[axis], key: ("value",)}, [key], narrowest=1)
        values = records.numbers(key)
        if axis in records:
            places = records.numbers(axis)
            repeated = ~np.isin(np.arange(places.size), np.unique(places, return_index=True)[1])
            records.refuse(repeated, axis, f"{{}} is given twice. Give one {key} for each {axis} along this side")
            if places.max() < ends[0] or places.min() > ends[1]:
                records.refuse(np.isfinite(places), axis, f"no {axis} lies along this side. Check the coordinates")
            return Side(key, np.interp(centres, np.sort(places), values[np.argsort(places)]))
    else:
        values = np.array(value, float)
    if values.size == 2:
        return Side(key, np.interp(centres, ends, values))
    if values.size != centres.size:
        raise side.error(
            key,
            f"there are {values.size} values, and this side has {centres.size} cells. "
            f"Give one for each cell from the lowest {axis} to the highest, or two for the side's ends.",
        )
    return Side(key, values)
