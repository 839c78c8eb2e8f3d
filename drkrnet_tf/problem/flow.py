"""Everything about confined, 2-D flow except the conductivity: S dh/dt - div(K b grad h) = sources.

Every rate and flux is positive where it adds water to the aquifer, as in MODFLOW.
"""

import hashlib
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.mesh import Mesh

SIDES = ("left", "right", "bottom", "top")


@dataclass(frozen=True, eq=False)
class Side:
    """A fixed head on the outer faces of one side, or an inflow per unit length of that side.

    `values` has one entry per cell along the side, from the lowest coordinate to the highest.
    """

    kind: Literal["head", "flux"]
    values: np.ndarray


@dataclass(frozen=True)
class Well:
    """A fully penetrating well. A negative rate pumps. A sensor within `radius` reads the level in the well.

    `schedule` holds pairs of a time and the rate from then on, with rising times; the well is off before the first.
    A start, a stop and step rates are all written so, and `rate` is then the largest of them in size. Without a
    schedule, a test's well starts at time 0 and never stops, and any other well has always run.
    """

    name: str
    x: float
    y: float
    rate: float
    radius: float = 0.0
    schedule: tuple[tuple[float, float], ...] = ()


@dataclass(frozen=True)
class PumpingTest:
    """Wells that run together. With `unknown_offset`, the test's heads and drawdowns share an unknown constant."""

    name: str
    wells: tuple[Well, ...]
    unknown_offset: bool = False


@dataclass(frozen=True)
class Padding:
    """Rings of cells around the grid, each `growth` times as wide as the last.

    The sides' conditions then hold at the padding's outer edge. Its ln K is the field's mean and its thickness
    that of the nearest cell. It takes no recharge. With `endless`, it stands for an aquifer that goes on, and each
    ring's head is taken a little inside its middle. That makes a few fast-growing rings as accurate as many slow ones.
    """

    cells: int = 0
    growth: float = 1.5
    endless: bool = False


@dataclass(frozen=True, eq=False)
class FlowModel:
    """The flow set-up. Arrays are (ny, nx) and finite, except that `fixed_head` is NaN where the head is free.

    A river cell gains `river_conductance * (river_stage - h)`. `wells` always run; each test adds its own.
    Once the head is below `river_bottom`, which is NaN where it is not given, the bottom stands in for h.

    With `storage`, the storativity, flow is transient. It starts from the steady state of all that has no schedule,
    each test starts afresh, and a reading's time is on the clock of its test's schedules. A reading without a time is
    of that first steady state. Through an aquitard, a cell gains `leakance * (leakage_head - h)` per unit area; a
    drawdown does not depend on `leakage_head`, so only heads need it. With `unconfined`, `thickness` is the saturated
    thickness before pumping, and drawdowns take Jacob's correction. Steady flow that is `unconfined` has a water table
    above the elevation `base`.
    """

    grid: Grid
    sides: dict[str, Side]
    recharge: np.ndarray
    thickness: np.ndarray
    active: np.ndarray
    fixed_head: np.ndarray
    river_stage: np.ndarray
    river_conductance: np.ndarray
    wells: tuple[Well, ...] = ()
    tests: tuple[PumpingTest, ...] = ()
    padding: Padding = Padding()
    storage: np.ndarray | None = None
    leakance: np.ndarray | None = None
    leakage_head: np.ndarray | None = None
    unconfined: bool = False
    river_bottom: np.ndarray | None = None
    has_thickness: bool = True  # or else the problem gave none, and it is 1
    base: np.ndarray | None = None

    @property
    def has_steady_water_table(self) -> bool:
        return self.unconfined and self.base is not None and self.storage is None

    @classmethod
    def closed(cls, grid: Grid) -> "FlowModel":
        """An aquifer of unit thickness that no water enters or leaves: the start for `dataclasses.replace`."""
        zeros = np.zeros(grid.shape)
        lengths = (grid.ny, grid.ny, grid.nx, grid.nx)
        sides = {name: Side("flux", np.zeros(length)) for name, length in zip(SIDES, lengths, strict=True)}
        return cls(grid, sides, zeros, zeros + 1, np.ones(grid.shape, bool), zeros + np.nan, zeros, zeros)


@dataclass(frozen=True, eq=False)
class NoFlow:
    """Only the cells, for a problem whose physics is a simulator's.

    Unless `has_grid`, the problem leaves the cells to the simulator's model, and `grid` is a single cell until that
    has been read. `mesh` then holds them. `layers` is None where nothing has stated their number.
    """

    grid: Grid
    active: np.ndarray
    layers: int | None = None
    has_grid: bool = True
    mesh: Mesh | None = None
    wells: ClassVar[tuple[Well, ...]] = ()
    tests: ClassVar[tuple[PumpingTest, ...]] = ()
    padding: ClassVar[Padding] = Padding()


def flow_fingerprint(flow: FlowModel) -> str:
    """Equal for set-ups that give the same heads, so that no surrogate or result is taken for another one's."""
    parts = _first_parts(flow)
    if flow.padding.cells:
        parts.append(flow.padding.growth)
    for test in flow.tests:
        parts.append(len(test.wells))
        for well in test.wells:
            parts.append((well.x - flow.grid.x[0], well.y - flow.grid.y[0], well.rate, well.radius))
            parts.append(well.schedule)
    if flow.unconfined:
        parts.append(flow.unconfined)
    return _digest(parts + _later_parts(flow))


def matches_fingerprint(stored: str | None, flow: FlowModel) -> bool:
    """Whether `stored` is this flow's fingerprint, as it is now or as version 0.1.0 took it."""
    return stored in (flow_fingerprint(flow), _digest(_first_parts(flow) + _later_parts(flow)))


def _first_parts(flow: FlowModel) -> list[Any]:
    """All but the tests' wells and the padding's growth. Stored files hold their digest, so the order is fixed."""
    grid, sides = flow.grid, [flow.sides[name] for name in SIDES]
    parts: list[Any] = [(grid.nx, grid.ny, grid.dx, grid.dy, flow.padding.cells, len(flow.tests))]
    parts += [[side.kind == "head" for side in sides], *(side.values for side in sides)]
    parts += [flow.recharge, flow.thickness, flow.active, np.isnan(flow.fixed_head), np.nan_to_num(flow.fixed_head)]
    parts += [flow.river_conductance, flow.river_conductance * flow.river_stage]
    parts += [(well.x - grid.x[0], well.y - grid.y[0], well.rate) for well in flow.wells]
    parts += [well.schedule for well in flow.wells]
    for place, values in enumerate((flow.storage, flow.leakance, flow.leakage_head)):
        if values is not None:
            parts += [place, values]
    return parts


def _later_parts(flow: FlowModel) -> list[Any]:
    """Only what is given counts, so that a flow without any of it keeps the fingerprint that was stored."""
    parts: list[Any] = []
    base = flow.base if flow.has_steady_water_table else None
    for place, values in enumerate((base, flow.river_bottom)):
        if values is not None:
            parts += [place, np.isnan(values), np.nan_to_num(values)]
    return parts


def _digest(parts: list[Any]) -> str:
    return hashlib.sha256(b"".join((np.asarray(part, "<f4") + 0).tobytes() for part in parts)).hexdigest()[:16]
