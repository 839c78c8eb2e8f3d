"""The steady flows between cells, and the water budget that they add up to."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import linalg
from threadpoolctl import threadpool_limits

from drkrnet_tf.forward.model import require_solved
from drkrnet_tf.groundwater.aquifer import Properties
from drkrnet_tf.groundwater.linear_solver import Reference
from drkrnet_tf.groundwater.mesh import RING, Conductances
from drkrnet_tf.groundwater.nonlinear import INNER, SEEPAGE, NonlinearAquifer, WaterTable, aquifer_for
from drkrnet_tf.problem.flow import FlowModel, PumpingTest, Well
from drkrnet_tf.problem.observations import NO_TEST
from drkrnet_tf.problem.unknowns import LNK, Unknown
from drkrnet_tf.training.batches import BATCH

WELLS = "wells"
PASSES = 2  # a flow is a small difference of heads, so a second float32 solve corrects the first
NODES_AT_ONCE = 2**20  # in a batch, since every term has an array of float64
MOST_OPERATIONS = 4e10  # in all the factorisations, which then take about as long as compiling and iterating


@dataclass(frozen=True, eq=False)
class Flows:
    """A batch of aquifers, in float64. Arrays are (batch, NY + 2, NX + 2): on all the mesh's nodes.

    `east` and `north` are the flows across each node's face on that side. `sources` holds what enters the aquifer, by
    the name of its term in the water budget. `by_well`, (batch, wells, 4), splits the wells' term among `well_nodes`.
    Under a water table, `saturated` is its height above the base.
    """

    heads: np.ndarray  # above the mesh's datum
    east: np.ndarray
    north: np.ndarray
    sources: dict[str, np.ndarray]
    by_well: np.ndarray
    well_nodes: np.ndarray
    saturated: np.ndarray | float = 1.0

    @cached_property
    def taken(self) -> np.ndarray:
        """All that leaves the aquifer at each node."""
        terms = [term for term in self.sources if term != WELLS]
        return sum(map(self.taken_by, terms), self.taken_by_wells(np.s_[:]))

    def taken_by(self, term: str) -> np.ndarray:
        return np.maximum(-self.sources[term], 0)

    def taken_by_wells(self, wells: list[int] | slice) -> np.ndarray:
        return _spread(np.maximum(-self.by_well[:, wells], 0), self.well_nodes[wells], self.heads.shape)

    def imbalance(self) -> np.ndarray:
        """What enters each node and does not leave it."""
        return sum(self.sources.values()) - _net_outflow(self.east, self.north)

    def budget(self) -> dict[str, np.ndarray]:
        """For each term, all that it adds and all that it takes, as (batch, 2)."""
        return {
            name: np.column_stack([source.clip(min=0).sum((1, 2)), -source.clip(max=0).sum((1, 2))])
            for name, source in self.sources.items()
        }


class _Terms(NamedTuple):
    """In which the flows are linear. `leaks` gives, by name, a conductance and the head beyond it."""

    x: np.ndarray
    y: np.ndarray
    given: dict[str, np.ndarray]
    leaks: dict[str, tuple[np.ndarray, np.ndarray]]
    by_well: np.ndarray


class SteadyFlows:
    """The flows while no test runs. `planned` wells run too, and no unknown factor applies to their rates.

    Each aquifer's equations are factorised as a band matrix in float64, since LAPACK solves a few sooner than
    TensorFlow could compile its solver. Only if they are linear, and too many or too large, are they iterated.
    """

    def __init__(self, flow: FlowModel, others: Sequence[Unknown] = (), planned: tuple[Well, ...] = ()) -> None:
        cases = (NO_TEST, 0) if planned else (NO_TEST,)
        self._aquifer = aquifer_for(replace(flow, tests=(PumpingTest("planned", planned),)), cases, others)
        self._layout = self._aquifer.layout
        self.mesh = self._aquifer.mesh
        self.wells = (*flow.wells, *planned)
        self._well_nodes = self._aquifer.wells.nodes
        self._free = _on_all_nodes(self.mesh.free)

    def of(self, samples: Mapping[str, np.ndarray]) -> Iterator[Flows]:
        """Batch by batch, for samples of ln K and of the other unknowns, by name."""
        aquifer, free = self._aquifer, self.mesh.free
        rows = np.nan_to_num(self._layout.pack_arrays(samples))
        is_linear = not isinstance(aquifer, NonlinearAquifer)
        iterates = is_linear and len(rows) * free.size * min(free.shape) ** 2 > MOST_OPERATIONS
        reference = aquifer.reference_for(rows) if iterates or not is_linear else None
        size = int(np.clip(NODES_AT_ONCE // self._free.size, 1, BATCH))
        for start in range(0, len(rows), size):
            members = np.arange(start, min(start + size, len(rows)))
            filled = np.resize(members, size) if reference else members  # so that the solver is compiled once
            properties = aquifer.properties(self._layout.unpack(tf.constant(rows[filled])))
            terms = self._terms_at_solution(properties, reference)
            heads = _plain(aquifer.lift(properties)) + np.zeros((len(filled), 1, 1))
            if reference and iterates:
                heads = self._iterated(heads, terms, properties, reference)
            else:
                heads = self._factorised(heads, terms)
            flows = _first(self._at(require_solved(heads, samples[LNK][filled]), terms), len(members))
            if isinstance(aquifer, WaterTable):
                saturated = np.maximum(flows.heads - aquifer.base, aquifer.film)
                flows = replace(flows, heads=np.maximum(flows.heads, aquifer.base), saturated=saturated)
            yield flows

    def _iterated(self, heads: np.ndarray, terms: _Terms, properties: Properties, reference: Reference) -> np.ndarray:
        conductances = self._aquifer.conductances(properties)
        for _ in range(PASSES):
            imbalance = self._at(heads, terms).imbalance()[INNER] * _plain(properties.scale)
            if imbalance.any():  # or nothing drives any flow, and compiling is spared
                rise = self._aquifer.solver(conductances, tf.constant(imbalance[:, None], tf.float32), reference)
                heads = heads + _on_all_nodes(_plain(rise))
        return heads

    def _factorised(self, heads: np.ndarray, terms: _Terms) -> np.ndarray:
        imbalance = self._at(heads, terms).imbalance()[INNER]
        leaks = sum((leak for leak, _ in terms.leaks.values()), np.zeros_like(heads))[INNER]
        with threadpool_limits(1, "blas"):  # threads only slow so narrow a band
            members = zip(terms.x, terms.y, leaks, imbalance, strict=True)
            return heads + _on_all_nodes(np.array([_rise(self.mesh.free > 0, *parts) for parts in members]))

    def _terms_at_solution(self, properties: Properties, reference: Reference | None) -> _Terms:
        """Where flow is not linear, each face keeps the thickness that it has there, and a perched river its loss."""
        aquifer = self._aquifer
        if not isinstance(aquifer, NonlinearAquifer):
            return self._terms(properties, aquifer.conductances(properties))
        assert reference is not None
        equations = aquifer.equations(properties)
        solution = aquifer.solve(properties, reference)[:, -1:]
        terms = self._terms(properties, aquifer.saturated(equations, solution))
        if "rivers" in terms.leaks:
            leak, stage = terms.leaks["rivers"]
            bed = _on_all_nodes(_plain(tf.where(solution < equations.bed, equations.bed, 0.0)))
            share = np.where(_on_all_nodes(_plain(solution < equations.bed)), SEEPAGE, 1.0)
            terms.leaks["rivers"] = leak * share, stage + bed * (1 - 1 / share)
        return terms

    def _terms(self, properties: Properties, conductances: Conductances) -> _Terms:
        aquifer, mesh, flow = self._aquifer, self.mesh, self.mesh.flow
        scale = _plain(properties.scale)
        lift = _plain(aquifer.lift(properties))

        def factor(target: str) -> np.ndarray | float:
            return _plain(mesh.on_nodes(properties.changes[target])) if target in properties.changes else 1.0

        given, leaks = {}, {}
        if flow.recharge.any():
            given["recharge"] = _on_all_nodes(mesh.recharge) * factor("recharge") * np.ones_like(scale)
        by_well = np.zeros((len(scale), 0, 4))
        if self.wells:
            by_case = aquifer.well_rates(properties).numpy().astype(float)
            rates = by_case[..., -1, :] if isinstance(aquifer, NonlinearAquifer) else by_case.sum(-2)
            shares = _plain(aquifer.wells.shares(properties.transmissivity))
            by_well = rates[..., None] * shares * self._free.ravel()[self._well_nodes]
            given[WELLS] = _spread(by_well, self._well_nodes, (len(scale), *self._free.shape))
        if flow.river_conductance.any():
            leaks["rivers"] = np.pad(flow.river_conductance, mesh.margin) * factor("rivers.conductance"), lift
        if flow.leakance is not None:
            beyond = lift if flow.leakage_head is None else mesh.extended(flow.leakage_head) - mesh.datum
            leaks["leakage"] = _on_all_nodes(_plain(aquifer.leakage(properties))) / scale, beyond
        # Water that passes from one fixed head straight to another is no part of the aquifer's flow.
        x = _plain(conductances.x) / scale * np.maximum(self._free[1:-1, 1:], self._free[1:-1, :-1])
        y = _plain(conductances.y) / scale * np.maximum(self._free[1:, 1:-1], self._free[:-1, 1:-1])
        return _Terms(x, y, given, leaks, by_well)

    def _at(self, heads: np.ndarray, terms: _Terms) -> Flows:
        free, from_side = self._free, self.mesh.side_inflow
        east, north = np.zeros((2, *heads.shape))
        east[:, 1:-1, :-1] = terms.x * (heads[:, 1:-1, :-1] - heads[:, 1:-1, 1:])
        north[:, :-1, 1:-1] = terms.y * (heads[:, :-1, 1:-1] - heads[:, 1:, 1:-1])
        east[:, :, 0] += from_side[:, 0] * free[:, 1]
        east[:, :, -2] -= from_side[:, -1] * free[:, -2]
        north[:, 0] += from_side[0] * free[1]
        north[:, -2] -= from_side[-1] * free[-2]

        sources = {name: free * inflow for name, inflow in terms.given.items()}
        sources |= {name: free * leak * (beyond - heads) for name, (leak, beyond) in terms.leaks.items()}
        supplied = _net_outflow(east, north)
        if self.mesh.held["fixed_heads"].any():
            sources["fixed heads"] = supplied * self.mesh.held["fixed_heads"]
        for name, side in self.mesh.flow.sides.items():
            if side.kind == "head" or side.values.any():
                on_side = np.zeros(free.shape, bool)
                on_side[RING[name]] = True
                sources[f"{name} side"] = supplied * on_side
        return Flows(heads, east, north, sources, terms.by_well, self._well_nodes)


def _net_outflow(east: np.ndarray, north: np.ndarray) -> np.ndarray:
    return np.diff(east, axis=-1, prepend=0) + np.diff(north, axis=-2, prepend=0)


def _first(flows: Flows, count: int) -> Flows:
    heads, east, north, by_well = (part[:count] for part in (flows.heads, flows.east, flows.north, flows.by_well))
    sources = {name: source[:count] for name, source in flows.sources.items()}
    return Flows(heads, east, north, sources, by_well, flows.well_nodes)


def _spread(parts: np.ndarray, nodes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Add up `parts`, (batch, *nodes.shape), at the `nodes` that they belong to."""
    total = np.zeros(shape)
    np.add.at(total.reshape(len(total), -1), (np.arange(len(total))[:, None, None], nodes), parts)
    return total


def _plain(values: tf.Tensor) -> np.ndarray:
    """In float64, and without the axis of cases if there is one."""
    array = np.asarray(values, float)
    return array[:, 0] if array.ndim == 4 else array


def _on_all_nodes(inner: np.ndarray) -> np.ndarray:
    return np.pad(inner.astype(float), [(0, 0)] * (inner.ndim - 2) + [(1, 1)] * 2)


def _rise(free: np.ndarray, x: np.ndarray, y: np.ndarray, leak: np.ndarray, inflow: np.ndarray) -> np.ndarray:
    """The rise of the `free` nodes' heads that carries `inflow` away, through the conductances `x`, `y` and `leak`."""
    rows, columns = free.shape
    if columns > rows:  # the band is as wide as a row
        return _rise(free.T, y.T, x.T, leak.T, inflow.T).T
    bands = np.zeros((rows, columns, columns + 1))
    bands[..., 0] = np.where(free, x[:, :-1] + x[:, 1:] + y[:-1] + y[1:] + leak, 1)
    bands[:, :-1, 1] -= x[:, 1:-1] * (free[:, :-1] & free[:, 1:])
    bands[:-1, :, -1] -= y[1:-1] * (free[:-1] & free[1:])
    try:
        factor = linalg.cholesky_banded(
            bands.reshape(free.size, -1).T, overwrite_ab=True, lower=True, check_finite=False
        )
    except linalg.LinAlgError:
        return np.full(free.shape, np.nan)
    return linalg.cho_solve_banded((factor, True), (inflow * free).ravel(), check_finite=False).reshape(free.shape)
