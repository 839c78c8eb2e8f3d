"""Steady heads on the nodes, for each way that the aquifer is stressed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.forward.model import Layout, Named
from drkrnet_tf.groundwater.linear_solver import Reference, solver_for
from drkrnet_tf.groundwater.mesh import Conductances, FiniteVolumeMesh, Points, outflow, ringed
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import NO_TEST
from drkrnet_tf.problem.unknowns import LNK, NO_ZONE, OF_WELLS, SCALED, Unknown


def _changes_by_target(others: Sequence[Unknown], unknowns: Named, shape: tuple[int, int]) -> dict[str, tf.Tensor]:
    """For each unknown target of the aquifer, its factor or its shift in every cell, as (batch, 1, ny, nx)."""
    totals: dict[str, tf.Tensor] = {}
    for unknown in others:
        for target in (target for target in unknown.targets if target not in OF_WELLS):
            totals[target] = totals.get(target, 0.0) + _in_cells(unknown, unknowns[unknown.name], shape)[:, None]
    return {target: tf.exp(total) if target in SCALED else total for target, total in totals.items()}


def _in_cells(unknown: Unknown, values: tf.Tensor, shape: tuple[int, int]) -> tf.Tensor:
    if unknown.varies == "cell":
        return tf.where(tf.math.is_nan(values), 0.0, values)  # samples hold NaN in inactive cells
    zones = np.zeros(shape, int) if unknown.zones is None else unknown.zones
    by_zone = tf.reshape(values, [-1, len(unknown.zone_names) or 1])
    return tf.where(zones == NO_ZONE, 0.0, tf.gather(by_zone, zones.clip(0), axis=1))


class Properties(NamedTuple):
    """A batch of aquifers: the two results of the mesh's `transmissivity`, and each unknown's factor or shift."""

    transmissivity: tf.Tensor
    scale: tf.Tensor
    changes: dict[str, tf.Tensor]


class Aquifer(tf.Module):
    """Solves `cases`: NO_TEST gives the head without any test, and a test's index gives the change that it makes.

    Flow is linear in the head, so a drawdown is solved for by itself and is never a difference of large heads.
    """

    def __init__(self, flow: FlowModel, cases: Sequence[int] = (NO_TEST,), others: Sequence[Unknown] = ()) -> None:
        super().__init__()
        self.mesh = FiniteVolumeMesh(flow)
        self.layout = Layout.of(flow.active, others)
        self.cases = np.array(cases)
        self.solver = solver_for(self.mesh.free)
        self._others = self._no_dependency(others)
        self._ambient = (self.cases == NO_TEST).astype(np.float32)[:, None, None]
        running = [flow.wells if case == NO_TEST else flow.tests[case].wells for case in cases]
        wells = [(row, well) for row, group in enumerate(running) for well in group]
        self.rates = np.zeros((len(cases), len(wells)), np.float32)
        for column, (row, well) in enumerate(wells):
            self.rates[row, column] = well.rate
        self.well_table = np.array([(well.x, well.y, well.radius) for _, well in wells]).reshape(-1, 3)
        self.wells = Points(self.mesh, self.well_table[:, 0], self.well_table[:, 1])

    def properties(self, unknowns: Named) -> Properties:
        changes = _changes_by_target(self._others, unknowns, self.mesh.flow.grid.shape)
        return Properties(*self.mesh.transmissivity(unknowns[LNK]), changes)

    def reference(self, typical: Named) -> Reference:
        """What makes the solver quick for aquifers like the one member of `typical`."""
        return self.solver.reference(self.conductances(self.properties(typical)))

    def reference_for(self, rows: np.ndarray) -> Reference:
        """The same for aquifers like the mean of these rows."""
        return self.reference(self.layout.unpack(tf.constant(rows.mean(0, keepdims=True))))

    def conductances(self, properties: Properties) -> Conductances:
        conductances = self.mesh.conductances(properties.transmissivity, properties.scale)
        sink = conductances.river
        if "rivers.conductance" in properties.changes:
            sink *= ringed(properties.changes["rivers.conductance"], self.mesh.margin - 1)
        if self.mesh.flow.leakance is not None:
            sink += self.leakage(properties)
        return conductances._replace(river=sink)

    def mean_factor(self, properties: Properties, target: str) -> tf.Tensor:
        """The geometric mean over the cells, (batch, 1, 1)."""
        if target not in properties.changes:
            return tf.ones_like(properties.scale[:, 0])
        return tf.exp(self.mesh.level(tf.math.log(properties.changes[target][:, 0])))

    def per_area(self, properties: Properties, target: str) -> tf.Tensor:
        """Storage, specific yield or leakance on all nodes. Padding takes the mean factor, as it does of K."""
        given = getattr(self.mesh.flow, target)
        given = np.zeros(self.mesh.active.shape) if given is None else self.mesh.extended(given)
        mean = self.mean_factor(properties, target)[:, None]
        if target not in properties.changes:
            return given * mean
        on_grid = np.pad(self.mesh.flow.active, self.mesh.margin)
        return given * tf.where(on_grid, ringed(properties.changes[target], self.mesh.margin), mean)

    def well_rates(self, properties: Properties) -> tf.Tensor:
        """([batch,] cases, wells). An unknown factor applies to the wells that always run, and not to tests."""
        if "wells.rate" not in properties.changes:
            return tf.constant(self.rates)
        grid = self.mesh.flow.grid
        cells = np.ravel_multi_index(grid.cell_of(self.well_table[:, 0], self.well_table[:, 1]), grid.shape)
        factors = tf.gather(tf.reshape(properties.changes["wells.rate"], [-1, 1, grid.nx * grid.ny]), cells, axis=2)
        return self.rates * tf.where(self.cases[:, None] == NO_TEST, factors, 1.0)

    def system(self, properties: Properties) -> tuple[Conductances, tf.Tensor]:
        """A and b of A u = b."""
        mesh = self.mesh
        conductances = self.conductances(properties)
        rhs = self._ambient * self._inflow(properties) * properties.scale
        if mesh.lift.any() or mesh.held.keys() & properties.changes.keys():
            rhs -= self._ambient * outflow(conductances, self.lift(properties))
        if mesh.flow.leakance is not None and mesh.flow.leakage_head is not None:
            above = (mesh.extended(mesh.flow.leakage_head) - mesh.datum).astype(np.float32) - self.lift(properties)
            rhs += self._ambient * self.leakage(properties) * above[..., 1:-1, 1:-1]
        if self.rates.size:
            rhs += self.wells.spread(self.well_rates(properties), properties.transmissivity) * properties.scale
        return conductances, mesh.free * rhs

    def solve(self, properties: Properties, reference: Reference) -> tf.Tensor:
        """u for each aquifer, (batch, cases, NY, NX)."""
        return self.solver(*self.system(properties), reference)

    def nodal(self, solution: tf.Tensor, properties: Properties) -> tf.Tensor:
        """Heads above the datum on all nodes, given u."""
        return ringed(solution) + self._ambient * self.lift(properties)

    def _inflow(self, properties: Properties) -> tf.Tensor:
        mesh = self.mesh
        if "recharge" not in properties.changes:
            return tf.constant(mesh.inflow)
        return mesh.inflow + mesh.recharge * ringed(properties.changes["recharge"] - 1, mesh.margin - 1)

    def leakage(self, properties: Properties) -> tf.Tensor:
        """The conductance between each inner node and the water beyond the aquitard."""
        return self.mesh.times_area(self.per_area(properties, "leakance")) * properties.scale

    def lift(self, properties: Properties) -> tf.Tensor:
        """The fixed heads and river stages above the datum, on all nodes."""
        lift = tf.constant(self.mesh.lift)
        for target, nodes in self.mesh.held.items():
            if target in properties.changes:
                lift += tf.where(nodes, self.mesh.on_nodes(properties.changes[target]), 0.0)
        return lift
