"""Where the water of each cell, and of each spill, ends up in each sample."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drkrnet_tf.groundwater.flows import WELLS, Flows, SteadyFlows
from drkrnet_tf.groundwater.tracking import Tracker
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.training.batches import each

ALLOWANCES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "share": lambda rng, count: rng.standard_exponential(count, np.float32),
    "pass": lambda _, count: np.full(count, np.inf),
    "stop": lambda _, count: np.full(count, 1e-9),  # rounding leaves a trace of a well in the cells beside it
}
PARTICLES_AT_ONCE = 2**15  # so that their arrays stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Transport:
    """`pore_depth` is porosity times thickness, (ny, nx). Each sample multiplies it by a log-normal factor, whose
    logarithm has the standard deviation `porosity_std`. `weak_sinks` is a key of ALLOWANCES.
    """

    pore_depth: np.ndarray
    porosity_std: float = 0.0
    weak_sinks: str = "share"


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
            nodes, arrivals = batch.ends(centres)
            for name in wells:
                share = batch.share(flows.taken_by_wells(named[name]), nodes)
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
        self._taken = flows.taken
        self._size = len(flows.heads)
        self._slowing = rng.lognormal(0, transport.porosity_std, (self._size, 1))
        self._allowances = lambda count: ALLOWANCES[transport.weak_sinks](rng, count)

    def ends(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last node of each particle, and its time there."""
        starts = self._starts(points)
        chunks = [np.s_[first : first + PARTICLES_AT_ONCE] for first in range(0, len(starts[0]), PARTICLES_AT_ONCE)]
        found = each(self._tracker.ends, [self._tracker.release(*(part[chunk] for part in starts)) for chunk in chunks])
        nodes, times = (np.concatenate(parts).reshape(self._size, -1) for parts in zip(*found, strict=True))
        return nodes, self._slowing * times

    def paths(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same, and x, y and the time along each path."""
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
