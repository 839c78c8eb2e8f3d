"""Particle paths by Pollock's method, and where the water of each cell and spill ends up in each sample.

Within a cell, each component of the velocity is linear between its two faces, so the time and place at which a
particle leaves are known exactly. The head falls from each cell to the next, so every path ends.

This is NumPy, since the particles that are still moving grow fewer at each step, and XLA needs fixed shapes.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from drkrnet_tf.groundwater.budget import WELLS, Flows, SteadyFlows
from drkrnet_tf.groundwater.mesh import FiniteVolumeMesh
from drkrnet_tf.problem.unknowns import LNK, within
from drkrnet_tf.training.batches import each

NO_SLOPE = np.float32(1e-20)  # stands for a slope of 0, at which the formulas would divide 0 by 0
LARGEST_EXPONENT = 80  # exp overflows float32 beyond 88
NEARLY_ONE = np.float32(1 - 1e-7)

ALLOWANCES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "share": lambda rng, count: rng.standard_exponential(count, np.float32),
    "pass": lambda _, count: np.full(count, np.inf),
    "stop": lambda _, count: np.full(count, 1e-9),  # rounding leaves a trace of a well in the cells beside it
}
PARTICLES_AT_ONCE = 2**16  # so that their arrays stay in the processor's cache


class Particles(NamedTuple):
    """`node` is a flat index into a batch's nodes. `across` and `up` give the place in that cell, from 0 to 1.

    A sink takes a particle once its `allowance` is spent: see `Tracker`.
    """

    number: np.ndarray
    node: np.ndarray
    across: np.ndarray
    up: np.ndarray
    time: np.ndarray
    allowance: np.ndarray


class _Axis(NamedTuple):
    """The velocity along one axis, in cells per unit of time, at each node's two faces."""

    low: np.ndarray
    high: np.ndarray

    def motion(self, node: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each particle's speed, its slope, and the time until a face, which is infinite if it reaches none."""
        low, high = self.low.take(node), self.high.take(node)
        speed = low * (1 - place) + high * place
        slope = high - low + NO_SLOPE
        forward = speed > 0
        leaves = (forward & (high > 0)) | ((speed < 0) & (low < 0))
        growth = slope * (forward - place) / speed  # the speed at the face, over that here, less 1
        duration = _log1p(np.maximum(growth, -NEARLY_ONE)) / slope
        return speed, slope, np.where(leaves, duration, np.inf)


class Tracker:
    """Moves particles through a batch of flows.

    A weak sink takes only some of the water in its cell. Over a time t it leaves the share exp(-q t), where q is its
    rate over the cell's pore volume. Each particle spends q t of its allowance there. So with allowances drawn from
    the exponential distribution, sinks take their true shares. With infinite ones, particles pass all weak sinks, and
    with next to none, they stop at the first. A particle that is taken has the time at which it entered its last cell.

    Args:
        mesh: Where the flows are.
        flows: A batch of them.
        pore_depth: Porosity times thickness, on the grid's cells. Under a water table, the flows have the thickness.
    """

    def __init__(self, mesh: FiniteVolumeMesh, flows: Flows, pore_depth: np.ndarray) -> None:
        self._mesh = mesh
        self._shape = flows.heads.shape
        volumes = mesh.extended(pore_depth) * flows.saturated * mesh.widths_y[:, None] * mesh.widths_x
        per_volume = np.divide(1, volumes, out=np.zeros_like(volumes), where=volumes > 0)  # the ring ends every path
        fastest = max(np.abs(flows.east * per_volume).max(), np.abs(flows.north * per_volume).max())
        self._time_unit = 1 / (fastest or 1.0)  # so that float32 serves any units

        def rates(flow: np.ndarray) -> np.ndarray:
            return (flow * per_volume * self._time_unit).astype(np.float32).ravel()

        self._x = _Axis(rates(np.roll(flows.east, 1, 2)), rates(flows.east))
        self._y = _Axis(rates(np.roll(flows.north, 1, 1)), rates(flows.north))
        self._draining = rates(flows.taken)
        grid = mesh.flow.grid
        self._edges_x = grid.x[0] + _edges(mesh.widths_x, mesh.margin)
        self._edges_y = grid.y[0] + _edges(mesh.widths_y, mesh.margin)

    def release(self, members: np.ndarray, x: np.ndarray, y: np.ndarray, allowance: np.ndarray) -> Particles:
        """A particle at each point of the grid, in the member of the batch that `members` gives it."""
        grid, margin = self._mesh.flow.grid, self._mesh.margin
        row, column = grid.cell_of(x, y)
        across = (x - grid.x[0]) / grid.dx - column
        up = (y - grid.y[0]) / grid.dy - row
        node = np.ravel_multi_index((members, row + margin, column + margin), self._shape)
        states = (part.astype(np.float32) for part in (across, up, np.zeros(len(x)), allowance))
        return Particles(np.arange(len(x)), node, *states)

    def upstream_of(self, sinks: np.ndarray) -> np.ndarray:
        """The flat mask of the nodes from which water flows, from face to face, to any that the mask `sinks` marks."""
        takes_from = (self._x.low > 0, self._x.high < 0, self._y.low > 0, self._y.high < 0)
        offsets = (-1, 1, -self._shape[2], self._shape[2])
        is_upstream = sinks.flatten() != 0
        front = np.flatnonzero(is_upstream)
        while front.size:
            found = []
            for takes, offset in zip(takes_from, offsets, strict=True):
                givers = front[takes[front]] + offset
                found.append(givers[~is_upstream[givers]])
                is_upstream[found[-1]] = True
            front = np.concatenate(found)
        return is_upstream

    def steps(self, particles: Particles, region: np.ndarray | None = None) -> Iterator[Particles]:
        """The particles as they are released, and then those that enter another cell, until none does.

        Any that leave the nodes of the mask `region` are given up.
        """
        while len(particles.node):
            yield particles
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # only in those that cannot leave
                particles = self._step(particles, region)

    def ends(self, particles: Particles, region: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The last node of each, and the time at which it gets there."""
        nodes, times = particles.node.copy(), particles.time.copy()
        for moving in self.steps(particles, region):
            nodes[moving.number] = moving.node
            times[moving.number] = moving.time
        return nodes, self._time_unit * times.astype(float)

    def paths(self, particles: Particles) -> np.ndarray:
        """x, y and the time at each face, as (particles, steps, 3). NaN follows the end of a path."""
        points = []
        for moving in self.steps(particles):
            _, row, column = np.unravel_index(moving.node, self._shape)
            x = self._edges_x[column] + moving.across * self._mesh.widths_x[column]
            y = self._edges_y[row] + moving.up * self._mesh.widths_y[row]
            points.append(np.full((len(particles.node), 3), np.nan))
            points[-1][moving.number] = np.column_stack([x, y, self._time_unit * moving.time.astype(float)])
        return np.stack(points, 1)

    def _step(self, particles: Particles, region: np.ndarray | None) -> Particles:
        number, node, across, up, time, allowance = particles
        speed_x, slope_x, duration_x = self._x.motion(node, across)
        speed_y, slope_y, duration_y = self._y.motion(node, up)
        duration = np.minimum(duration_x, duration_y)
        allowance = allowance - self._draining.take(node) * duration
        goes_on = (duration < np.inf) & (allowance >= 0)
        if region is not None:
            goes_on &= region.take(node)

        # A particle that crosses a face goes from 1 to 0 of the next cell, or from 0 to 1.
        along_x = duration_x <= duration_y
        columns = np.sign(speed_x) * along_x
        rows = np.sign(speed_y) * ~along_x
        across = _moved(across, speed_x, slope_x, duration) - columns
        up = _moved(up, speed_y, slope_y, duration) - rows
        node = node + (columns + self._shape[2] * rows).astype(int)

        going = np.flatnonzero(goes_on)
        moved = (number, node, across.clip(0, 1), up.clip(0, 1), time + duration, allowance)
        return Particles(*(part.take(going) for part in moved))


def _moved(place: np.ndarray, speed: np.ndarray, slope: np.ndarray, duration: np.ndarray) -> np.ndarray:
    return place + speed * (_expm1(np.minimum(slope * duration, LARGEST_EXPONENT)) / slope)


def _log1p(x: np.ndarray) -> np.ndarray:
    """NumPy's `log` and `exp` are several times as fast as its `log1p` and `expm1`. The last term mends the sum."""
    rounded = 1 + x
    return np.log(rounded) + (x - (rounded - 1)) / rounded


def _expm1(x: np.ndarray) -> np.ndarray:
    rounded = np.exp(np.maximum(x, -LARGEST_EXPONENT))
    return rounded - 1 + (x - np.log(rounded)) * rounded


def _edges(widths: np.ndarray, margin: int) -> np.ndarray:
    """The lower edge of each node's cell, from the grid's."""
    return np.cumsum(widths) - widths - widths[:margin].sum()


@dataclass(frozen=True, eq=False)
class Transport:
    """`pore_depth` is porosity times thickness, (ny, nx). Each sample multiplies it by a log-normal factor, whose
    logarithm has the standard deviation `porosity_std` and stays below `room`. `weak_sinks` is a key of ALLOWANCES.
    """

    pore_depth: np.ndarray
    porosity_std: float = 0.0
    weak_sinks: str = "share"
    room: float = np.inf


class Fates(NamedTuple):
    """`capture` maps the probability of reaching each well within each time, as (times, ny, nx).

    The rest is of the spills. `paths` has x, y and the time, as (samples, spills, steps, 3), with NaN after the end.
    `times` are those of the ends, and `shares` give the part that each sink takes there, as (samples, spills).
    """

    capture: dict[str, np.ndarray]
    paths: np.ndarray
    times: np.ndarray
    shares: dict[str, np.ndarray]


def follow(
    model: SteadyFlows,
    samples: Mapping[str, np.ndarray],
    transport: Transport,
    wells: Sequence[str],
    times: Sequence[float],
    spills: np.ndarray,
    rng: np.random.Generator,
    advance: Callable[[float, str], None] = lambda *_: None,
) -> Fates:
    """Release a particle from the centre of each active cell and from each spill, in every sample.

    Args:
        model: The flow.
        samples: Of ln K and the other unknowns, by name.
        transport: What turns flows into velocities, and what weak sinks do.
        wells: The names of those whose capture is mapped.
        times: Within which it counts. One may be infinite.
        spills: x and y, (spills, 2).
        rng: For the porosity and the weak sinks.
        advance: Is told the share of the samples that is done.
    """
    flow, count = model.mesh.flow, len(samples[LNK])
    rows, columns = np.nonzero(flow.active)
    centres = np.column_stack([flow.grid.x_centres[columns], flow.grid.y_centres[rows]])
    named = defaultdict(list)
    for index, well in enumerate(model.wells):
        named[well.name].append(index)
    capture = {name: np.where(flow.active, np.zeros((len(times), 1, 1)), np.nan) for name in wells}
    paths, spill_times, spill_shares = [], [], defaultdict(list)
    done = 0
    for flows in model.of(samples):
        batch = _Batch(model, flows, transport, rng)
        if wells:
            pumped = {name: flows.taken_by_wells(named[name]) for name in wells}
            nodes, arrivals = batch.ends(centres, np.any(list(pumped.values()), 0))
            for name, taken in pumped.items():
                share = batch.share(taken, nodes)
                capture[name][:, rows, columns] += [np.sum(share * (arrivals <= time), 0) / count for time in times]
        if len(spills):
            nodes, arrivals, points = batch.paths(spills)
            paths += list(points)
            spill_times.append(arrivals)
            takers = {f"well {name}": flows.taken_by_wells(indices) for name, indices in named.items()}
            takers |= {term: flows.taken_by(term) for term in flows.sources if term != WELLS}
            for name, taken in takers.items():
                spill_shares[name].append(batch.share(taken, nodes))
        done += len(flows.heads)
        advance(done / count, f"{done} of {count} samples")
    if not len(spills):
        return Fates(capture, np.empty((count, 0, 0, 3)), np.empty((count, 0)), {})
    shares = {name: np.concatenate(parts) for name, parts in spill_shares.items()}
    return Fates(capture, _stacked(paths), np.concatenate(spill_times), shares)


class _Batch:
    """Releases the same points in each member. Results are (members, points, ...)."""

    def __init__(self, model: SteadyFlows, flows: Flows, transport: Transport, rng: np.random.Generator) -> None:
        self._tracker = Tracker(model.mesh, flows, transport.pore_depth)
        self._mesh = model.mesh
        self._taken = flows.taken
        self._size = len(flows.heads)
        logs = rng.normal(0, transport.porosity_std, (self._size, 1))
        self._slowing = np.exp(within(logs, -np.inf, transport.room, transport.porosity_std) if logs.any() else logs)
        self._allowances = lambda count: ALLOWANCES[transport.weak_sinks](rng, count)

    def ends(self, centres: np.ndarray, sinks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last node and time of a particle from each of the active cells' `centres`, while it can reach `sinks`.

        One that never could is left at node 0, where nothing takes water.
        """
        region = self._tracker.upstream_of(sinks)
        starts = self._starts(centres)
        wanted = np.flatnonzero(self._mesh.cells(region.reshape(sinks.shape))[:, self._mesh.flow.active])
        chunks = np.array_split(wanted, 1 + len(wanted) // PARTICLES_AT_ONCE)
        released = [self._tracker.release(*(part[chunk] for part in starts)) for chunk in chunks]
        nodes = np.zeros((self._size, len(centres)), int)
        times = np.zeros(nodes.shape)
        for chunk, ends in zip(chunks, each(partial(self._tracker.ends, region=region), released), strict=True):
            nodes.flat[chunk], times.flat[chunk] = ends
        return nodes, self._slowing * times

    def paths(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The last node of each particle, its time there, and x, y and the time along its path."""
        particles = self._tracker.release(*self._starts(points))
        nodes, times = (part.reshape(self._size, -1) for part in self._tracker.ends(particles))
        paths = self._tracker.paths(particles).reshape(self._size, len(points), -1, 3)
        paths[..., 2] *= self._slowing[..., None]
        return nodes, self._slowing * times, paths

    def share(self, taken: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The part that one sink, which has `taken` so much, has of all that leaves the aquifer at these nodes."""
        return np.divide(taken, self._taken, out=np.zeros_like(taken), where=self._taken > 0).take(nodes)

    def _starts(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        members = np.repeat(np.arange(self._size), len(points))
        return members, *np.tile(points, (self._size, 1)).T, self._allowances(len(members))


def _stacked(paths: list[np.ndarray]) -> np.ndarray:
    """Each sample's (spills, steps, 3), filled up to the longest."""
    stacked = np.full((len(paths), len(paths[0]), max(one.shape[1] for one in paths), 3), np.nan)
    for filled, one in zip(stacked, paths, strict=True):
        filled[:, : one.shape[1]] = one
    return stacked
