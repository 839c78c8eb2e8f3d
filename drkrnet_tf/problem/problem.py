"""An inverse problem: what is unknown, what was measured, and the flow that joins them. An ill-posed one is refused."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.units import Units
from drkrnet_tf.problem.derived import Formula
from drkrnet_tf.problem.flow import FlowModel, NoFlow, Well
from drkrnet_tf.problem.mesh import Mesh
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.unknowns import Unknown


@dataclass(frozen=True)
class Instruments:
    """The standard deviations that a user states, each None where it is to be estimated, and 0 for no error at all.

    `rate_error` is a share of a test's rate, `sensor_error` a share of a series' change, and `clock_error` a time.
    """

    rate_error: float | None = None
    sensor_error: float | None = None
    clock_error: float | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """`prior` is the Gaussian model of ln K that the problem file gives, if any. `notes` tell what the reader skipped.

    `unknowns` are inferred together with ln K. `forecasts` are readings that have not been taken, and have no values.
    Without `has_field`, the `unknowns` are all that is inferred, as they may be with a simulator.
    `derived` has the formulas of the outputs that a simulator does not give itself, by their names in lower case.
    `as_first_read` reads the file as the first releases did, on the grid that they made and without default unknowns.
    """

    flow: FlowModel | NoFlow
    observations: Observations
    prior: GaussianField | None = None
    title: str = ""
    notes: tuple[str, ...] = ()
    unknowns: tuple[Unknown, ...] = ()
    forecasts: Observations | None = None
    units: Units = field(default_factory=Units)
    has_field: bool = True
    instruments: Instruments = Instruments()
    is_fold: bool = False  # its forecasts are readings that were held out, to test the model as it is
    derived: dict[str, Formula] = field(default_factory=dict)
    as_first_read: Callable[[Grid], "Problem"] | None = field(default=None, repr=False)

    @property
    def grid(self) -> Grid:
        return self.flow.grid

    @property
    def active(self) -> np.ndarray:
        return self.flow.active

    @property
    def mesh(self) -> Mesh | None:
        """The cells of the simulator's own model, once it has been read."""
        return self.flow.mesh if isinstance(self.flow, NoFlow) else None

    @property
    def has_cells(self) -> bool:
        """Whether there is anything to draw a map of."""
        return self.mesh is not None or self.has_field or self.active.size > 1

    @property
    def has_flow(self) -> bool:
        return isinstance(self.flow, FlowModel)

    @property
    def is_transient(self) -> bool:
        return isinstance(self.flow, FlowModel) and self.flow.storage is not None

    def require_flow(self) -> FlowModel:
        """The flow. A problem that the built-in solver cannot compute is refused."""
        if not isinstance(self.flow, FlowModel):
            raise InputError(
                "The problem describes no flow, so the built-in solver has nothing to solve. Add a [flow] section "
                "with a fixed head or a river. Or name your own simulator: invert, calibrate, solve and check take "
                "--modflow6, --command, --simulator and --umbridge."
            )
        for kind in ("other", "output"):
            if kind in self.observations.kind or (self.forecasts and kind in self.forecasts.kind):
                raise InputError(
                    f'The built-in solver cannot predict readings of kind "{kind}". '
                    "Leave them out, or name a simulator."
                )
        return self.flow


EDGES: dict[str, Any] = {"left": np.s_[:, 0], "right": np.s_[:, -1], "bottom": np.s_[0, :], "top": np.s_[-1, :]}


def require_well_posed(flow: FlowModel, observations: Observations) -> None:
    """Raise an InputError that names the first fault, if there is one."""
    require_anchored(flow)
    if flow.has_steady_water_table:
        _require_water_table(flow)
    _require_wells(flow, flow.wells, "")
    for test in flow.tests:
        _require_wells(flow, test.wells, f" of test {test.name!r}")
    if fault := misplaced(flow, observations.x, observations.y):
        raise InputError(f"sensor {observations.names[fault[0]]!r} {fault[1]}")
    if (loose := np.flatnonzero((observations.kind == "drawdown") & (observations.test == NO_TEST))).size:
        raise InputError(f"the drawdown at {observations.names[loose[0]]!r} belongs to no pumping test. Name its test.")


def require_anchored(flow: FlowModel) -> None:
    """Every active cell must be joined to a fixed head or a river, or its head is known only up to a constant."""
    from scipy import ndimage  # a simulator's workers start twice as fast without it

    if not flow.active.any():
        raise InputError("every cell is inactive. Make active the cells in which water flows.")
    ring = min(flow.padding.cells, 1)  # padding joins all the active cells on the grid's edge
    active = np.pad(flow.active, ring, constant_values=True)
    leaks = False if flow.leakance is None else flow.leakance > 0
    anchors = np.pad(np.isfinite(flow.fixed_head) | (flow.river_conductance > 0) | leaks, ring)
    for name, side in flow.sides.items():
        anchors[EDGES[name]] |= side.kind == "head"
    if not (anchors & active).any():
        raise InputError(
            "no active cell meets a fixed head or a river, so the heads are not determined. "
            "Give a head on at least one side, or add fixed-head or river cells."
        )
    regions, _ = ndimage.label(active)
    adrift = active & ~np.isin(regions, regions[anchors])
    grid = flow.grid
    inner = np.s_[ring : ring + grid.ny, ring : ring + grid.nx]
    if adrift[inner].any():
        rows, columns = np.nonzero(regions[inner] == regions[inner][adrift[inner]][0])
        raise InputError(
            f"an active region of {rows.size} cell{'s' * (rows.size > 1)}, which includes x = "
            f"{grid.x_centres[columns[0]]:.10g}, y = {grid.y_centres[rows[0]]:.10g}, is cut off from every fixed head "
            "and river. Make it inactive, join it to the rest along a cell's face, or fix a head in it."
        )


def misplaced(flow: FlowModel | NoFlow, x: ArrayLike, y: ArrayLike) -> tuple[int, str] | None:
    """The index of the first point that is not in an active cell, and words to follow its name in a message."""
    x, y, grid = np.asarray(x, float), np.asarray(y, float), flow.grid
    if isinstance(flow, FlowModel) and flow.edge and (beyond := np.flatnonzero(flow.edge.beyond(x, y) > 0)).size:
        return int(beyond[0]), "lies beyond the aquifer's boundary. Correct either, or leave it out."
    if isinstance(flow, FlowModel) and not flow.has_grid and flow.active.size == 1:  # a uniform aquifer has no end
        return None
    if (outside := np.flatnonzero(~grid.contains(x, y))).size:
        first = int(outside[0])
        others = f", as do {outside.size - 1} more" if outside.size > 1 else ""
        swapped = grid.contains(y[outside], x[outside]).all()
        return first, (
            f"at x = {x[first]:.10g}, y = {y[first]:.10g} lies outside the grid{others}. The grid covers "
            f"x = {grid.x[0]:.10g} to {grid.x[1]:.10g}, y = {grid.y[0]:.10g} to {grid.y[1]:.10g}. "
            + ("Are x and y swapped?" if swapped else "Correct its coordinates, enlarge the grid, or leave it out.")
        )
    if (dry := np.flatnonzero(~flow.active[grid.cell_of(x, y)])).size:
        first = int(dry[0])
        others = f", as do {dry.size - 1} more" if dry.size > 1 else ""
        return first, (
            f"at x = {x[first]:.10g}, y = {y[first]:.10g} lies in an inactive cell{others}. "
            "Correct its coordinates, make the cell active, or leave it out."
        )
    return None


def _require_water_table(flow: FlowModel) -> None:
    assert flow.base is not None
    if flow.has_thickness:
        raise InputError("a steady water table's thickness is its head less the `base`. Leave out `thickness`.")
    rivers = np.where(flow.river_conductance > 0, flow.river_stage, np.nan)
    levels = [flow.fixed_head, rivers, np.nan if flow.leakage_head is None else flow.leakage_head]
    heights = [(level - flow.base)[flow.active] for level in levels]
    heights += [side.values - flow.base[EDGES[name]] for name, side in flow.sides.items() if side.kind == "head"]
    if not np.any(np.concatenate(heights) >= 0):
        raise InputError(
            "every fixed head and river lies below the `base`. Give that as an elevation, on the heads' datum. "
            "With padding, give the head on a side too."
        )


def _require_wells(flow: FlowModel, wells: Sequence[Well], owner: str) -> None:
    if fault := misplaced(flow, [well.x for well in wells], [well.y for well in wells]):
        raise InputError(f"well {wells[fault[0]].name!r}{owner} {fault[1]}")
