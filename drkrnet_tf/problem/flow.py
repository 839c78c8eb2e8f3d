"""Everything about confined, 2-D flow except the conductivity: S dh/dt - div(K b grad h) = sources.

Every rate and flux is positive where it adds water to the aquifer, as in MODFLOW.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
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
    """A negative rate pumps. A sensor within `radius` reads the level in the well.

    `schedule` holds pairs of a time and the rate from then on, with rising times; the well is off before the first.
    A start, a stop and step rates are all written so, and `rate` is then the largest of them in size. Without a
    schedule, a test's well starts at time 0 and never stops, and any other well has always run.

    `screen` holds the depths of its top and bottom, below the aquifer's top or the first water table, or is None for
    the whole aquifer. Water is stored in the casing if that has a radius. A `slug` is the level's first rise, in place
    of a rate. `skin` is the dimensionless skin factor, and `loss` times the square of the rate is lost on top of it.
    """

    name: str
    x: float
    y: float
    rate: float
    radius: float = 0.0
    schedule: tuple[tuple[float, float], ...] = ()
    screen: tuple[float, float] | None = None
    casing_radius: float = 0.0
    slug: float = 0.0
    skin: float = 0.0
    loss: float = 0.0


@dataclass(frozen=True)
class PumpingTest:
    """Wells that run together. With `unknown_offset`, the test's heads and drawdowns share an unknown constant."""

    name: str
    wells: tuple[Well, ...]
    unknown_offset: bool = False


@dataclass(frozen=True)
class Edge:
    """A straight boundary of an aquifer that is otherwise uniform and endless, through two points.

    Each well has an image in it, with `sign` times its rate: 1 for a barrier, and -1 for a recharge boundary.
    """

    line: tuple[tuple[float, float], tuple[float, float]]
    sign: float

    def beyond(self, x: Any, y: Any) -> Any:
        """How far points lie to the right of the line."""
        normal_x, normal_y = self._normal
        return (x - self.line[0][0]) * normal_x + (y - self.line[0][1]) * normal_y

    def image(self, well: Well) -> Well:
        x, y = np.array([well.x, well.y]) - 2 * self.beyond(well.x, well.y) * self._normal
        schedule = tuple((time, self.sign * rate) for time, rate in well.schedule)
        return replace(well, x=x, y=y, rate=self.sign * well.rate, slug=self.sign * well.slug, schedule=schedule)

    @property
    def _normal(self) -> np.ndarray:
        along_x, along_y = np.subtract(self.line[1], self.line[0])
        return np.array([along_y, -along_x]) / np.hypot(along_x, along_y)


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

    With `specific_yield`, the top is a water table, and `storage` is the elastic part. It drains after a typical
    `drainage_time`, which is one single time if `drainage_spread` is 0. `anisotropy` is Kz / Kh, and `lag` the time by
    which an observation well follows the aquifer. Unless `has_grid`, the aquifer goes on without end, and the grid was
    only made to cover the wells.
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
    specific_yield: np.ndarray | None = None
    anisotropy: float = 1.0
    drainage_time: float = 0.0
    drainage_spread: float = 0.5
    lag: float = 0.0
    has_grid: bool = True
    edge: Edge | None = None  # the aquifer lies to its left

    @property
    def has_steady_water_table(self) -> bool:
        return self.unconfined and self.base is not None and self.storage is None

    @property
    def is_open(self) -> bool:
        """Whether the aquifer goes on without end, with no boundary, and with the same given values everywhere."""
        has_boundary = not self.active.all() or self.river_conductance.any() or np.isfinite(self.fixed_head).any()
        has_boundary |= any(side.kind != "head" for side in self.sides.values())
        given = (self.thickness, self.storage, self.specific_yield, self.leakance)
        return self.padding.endless and not has_boundary and not any(np.ptp(one) for one in given if one is not None)

    @property
    def all_wells(self) -> tuple[Well, ...]:
        """The flow's own, and then each test's."""
        return (*self.wells, *(well for test in self.tests for well in test.wells))

    def with_each_well(self, change: Callable[[Well], Well]) -> "FlowModel":
        tests = tuple(replace(test, wells=tuple(map(change, test.wells))) for test in self.tests)
        return replace(self, wells=tuple(map(change, self.wells)), tests=tests)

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
    for place, values in enumerate((base, flow.river_bottom, flow.specific_yield)):
        if values is not None:
            parts += [place, np.isnan(values), np.nan_to_num(values)]
    if flow.anisotropy != 1 or flow.drainage_time:
        parts.append((flow.anisotropy, flow.drainage_time, flow.drainage_spread))
    if flow.edge:
        parts += [flow.edge.sign, [flow.edge.beyond(x, y) for x in flow.grid.x for y in flow.grid.y]]
    for place, well in enumerate(flow.all_wells):
        casing = well.casing_radius if well.casing_radius != well.radius else 0.0
        build = (casing, well.slug, well.skin, well.loss, *(well.screen or ()))
        if any(build):
            parts += [place, build]
    return parts


def _digest(parts: list[Any]) -> str:
    return hashlib.sha256(b"".join((np.asarray(part, "<f4") + 0).tobytes() for part in parts)).hexdigest()[:16]
