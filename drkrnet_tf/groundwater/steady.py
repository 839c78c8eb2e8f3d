"""Steady flow: what each observation would read, the heads in all cells, and the responses to pumping."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import tensorflow as tf
from scipy.spatial.distance import cdist

from drkrnet_tf.forward.model import ForwardModel, Named, State, require_solved
from drkrnet_tf.groundwater.aquifer import Aquifer, Properties
from drkrnet_tf.groundwater.budget import NODES_AT_ONCE
from drkrnet_tf.groundwater.linear_solver import Reference
from drkrnet_tf.groundwater.mesh import Points, apply_operator
from drkrnet_tf.groundwater.nonlinear import NonlinearAquifer, WaterTable, aquifer_for
from drkrnet_tf.problem.flow import FlowModel, PumpingTest, Well
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.unknowns import LNK, Unknown
from drkrnet_tf.training.batches import BATCH, in_batches

NEAR = 4  # cells; further from a well, the mesh errs by under 0.006 Q / (2 pi T)
ON_AXIS = 1e-6  # of a cell; there the mesh's head stands, if the well has no radius
MANY = 4  # solves of one sample, from which they share a factorisation


def _cases_needed(observations: Observations) -> list[int]:
    cases = set(observations.test[observations.kind != "lnk"].tolist())
    if (observations.kind == "head").any() or not cases:
        cases.add(NO_TEST)
    return sorted(cases)


def _rise_near_wells(aquifer: Aquifer, places: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """What the mesh's head lacks, for a rate over T of 1, (wells, places). `places` are x and y.

    By Thiem's solution, that is ln(equivalent distance / distance) / (2 pi).
    """
    grid, (x, y, radius) = aquifer.mesh.flow.grid, aquifer.well_table.T
    is_near = distance <= np.maximum(NEAR * max(grid.dx, grid.dy), radius[:, None])
    well, place = np.nonzero(is_near & (distance > ON_AXIS * grid.dx))
    both = Points(aquifer.mesh, np.append(x, places[0]), np.append(y, places[1]))
    rises = np.zeros(distance.shape, np.float32)
    rises[well, place] = np.log(both.equivalent_distance(well, len(x) + place) / distance[well, place]) / (2 * np.pi)
    return rises


def _near_wells(aquifer: Aquifer, properties: Properties, points: Points, rises: np.ndarray) -> tf.Tensor:
    """Those `rises` in each case, under the geometric mean of T at the well and at the point."""
    rates = aquifer.well_rates(properties) / tf.sqrt(aquifer.wells.local(properties.transmissivity))
    return rates @ rises * properties.scale[..., 0] / tf.sqrt(points.local(properties.transmissivity))


class Sensors:
    """Readings are measured from `datum`: the mesh's datum for a head, and zero for the rest."""

    def __init__(self, aquifer: Aquifer, observations: Observations) -> None:
        self._aquifer, grid = aquifer, aquifer.mesh.flow.grid
        head, drawdown = observations.kind == "head", observations.kind == "drawdown"
        own, ambient = aquifer.cases[:, None] == observations.test, aquifer.cases[:, None] == NO_TEST
        self._signs = (head & (own | ambient)).astype(np.float32) - (drawdown & own)
        is_read_under = self._signs != 0
        if isinstance(aquifer, NonlinearAquifer):  # each case is a whole head, and not a change
            self._signs = (head & own).astype(np.float32) + (drawdown & ambient) - (drawdown & own)
            is_read_under |= drawdown & ambient
        self._direct = observations.kind == "lnk"
        self._cells = np.ravel_multi_index(grid.cell_of(observations.x, observations.y), grid.shape)
        self.datum = np.where(head, aquifer.mesh.datum, 0.0)
        x, y, radius = aquifer.well_table.T
        distance = np.hypot(observations.x - x[:, None], observations.y - y[:, None])
        runs = (aquifer.rates != 0).T @ is_read_under  # while the sensor is read
        places = np.array([observations.x, observations.y], float)
        well, sensor = np.nonzero(runs & (distance < radius[:, None]))
        places[:, sensor] = x[well], y[well]  # the water in a well is level
        self._points = Points(aquifer.mesh, *places)
        self._rise_near_well = _rise_near_wells(aquifer, places, np.maximum(distance, radius[:, None])) * runs

    def __call__(self, fields: tf.Tensor, properties: Properties, solution: tf.Tensor) -> tf.Tensor:
        transmissivity = properties.transmissivity
        heads = self._points.read(self._aquifer.nodal(solution, properties), transmissivity)
        if self._rise_near_well.any():
            rise = _near_wells(self._aquifer, properties, self._points, self._rise_near_well)
            if isinstance(self._aquifer, WaterTable):
                rise = self._aquifer.rise_in_wells(self._points, transmissivity, heads, rise)
            heads += rise
        readings = tf.reduce_sum(self._signs * heads, 1)
        if self._direct.any():
            flat = tf.reshape(fields, [-1, fields.shape[1] * fields.shape[2]])
            readings = tf.where(self._direct, tf.gather(flat, self._cells, axis=1), readings)
        return readings


class Darcy(ForwardModel):
    """Observations through the finite-volume solver. Its state is the solver's reference."""

    allows_xla = suits_xla = True

    def __init__(self, flow: FlowModel, observations: Observations, others: Sequence[Unknown] = ()) -> None:
        aquifer = aquifer_for(flow, _cases_needed(observations), others)
        sensors = Sensors(aquifer, observations)
        super().__init__(aquifer.layout, sensors.datum)
        self.cases = len(aquifer.cases)
        self.aquifer = aquifer
        self.sensors = sensors
        self.by_rows = not isinstance(aquifer, NonlinearAquifer)  # or each row would repeat Newton's steps

    def __call__(self, unknowns: Named, state: Reference) -> tf.Tensor:
        properties = self.aquifer.properties(unknowns)
        return self.sensors(unknowns[LNK], properties, self.aquifer.solve(properties, state))

    def near(self, typical: Named, state: State) -> Reference:
        return self.aquifer.reference(typical)

    def roughened(self, state: Reference) -> Reference:
        return state.roughened()

    def jacobians(self, unknowns: Named, state: Reference) -> Named:
        return self.linearised(unknowns, state)[1]

    def linearised(self, unknowns: Named, state: Reference) -> tuple[tf.Tensor, Named]:
        """A member's readings share one forward solve, and their adjoints share one operator.

        With A^T v = d reading / d u, the gradient is that of reading + v . (b - A u), with u and v held fixed.
        """
        aquifer, count = self.aquifer, len(self.datum)
        solution, solve = _solved_for_many(aquifer, aquifer.properties(unknowns), state)
        solutions = tf.repeat(solution, count, 0)
        copies = {name: tf.repeat(values, count, 0) for name, values in unknowns.items()}
        own_reading = tf.one_hot(tf.range(solutions.shape[0]) % count, count)
        with tf.GradientTape(persistent=True) as tape:
            tape.watch([copies, solutions])
            properties = aquifer.properties(copies)
            readings = self.sensors(copies[LNK], properties, solutions) * own_reading
            imbalance = _imbalance(aquifer, properties, solutions)
        by_member = tf.reshape(tape.gradient(readings, solutions), [solution.shape[0], -1, *solution.shape[2:]])
        adjoints = tf.reshape(solve(by_member), solutions.shape)
        factors = [tf.ones_like(readings), adjoints]
        jacobians = tape.gradient([readings, imbalance], copies, factors, unconnected_gradients="zero")
        return tf.reshape(tf.reduce_sum(readings, 1), [-1, count]), jacobians


def _solved_for_many(aquifer: Aquifer, properties: Properties, reference: Reference) -> tuple[tf.Tensor, Callable]:
    """u, and the transpose of A^-1 there, for any number of right-hand sides of each member."""
    if isinstance(aquifer, NonlinearAquifer):
        solution = aquifer.solve(properties, reference)
        return solution, partial(aquifer.inverse, aquifer.equations(properties), solution, transposed=True)
    conductances, rhs = aquifer.system(properties)
    solve = aquifer.solver.for_many(conductances, reference)
    return solve(rhs), solve


def _imbalance(aquifer: Aquifer, properties: Properties, solution: tf.Tensor) -> tf.Tensor:
    if isinstance(aquifer, NonlinearAquifer):
        return aquifer.imbalance(aquifer.equations(properties), solution)
    conductances, rhs = aquifer.system(properties)
    return rhs - apply_operator(conductances, aquifer.mesh.free, solution)


def solve_heads(
    flow: FlowModel,
    fields: np.ndarray,
    unknowns: Sequence[Unknown] = (),
    others: Mapping[str, np.ndarray] | None = None,
    test: int = NO_TEST,
) -> np.ndarray:
    """The head in every cell while that `test` or none runs, shaped like `fields`, with NaN in inactive cells.

    `others` holds the samples of the further `unknowns`, by name.
    """
    aquifer = aquifer_for(flow, sorted({NO_TEST, test}), unknowns)
    rows = aquifer.layout.pack_arrays({LNK: fields, **(others or {})})
    reference = aquifer.reference_for(rows)

    @tf.function(autograph=False)
    def solve(batch: tf.Tensor) -> tf.Tensor:
        properties = aquifer.properties(aquifer.layout.unpack(batch))
        by_case = aquifer.mesh.cells(aquifer.nodal(aquifer.solve(properties, reference), properties))
        return by_case[:, -1] if isinstance(aquifer, NonlinearAquifer) else tf.reduce_sum(by_case, 1)

    heads = require_solved(in_batches(solve, rows), fields)
    return np.where(flow.active, aquifer.mesh.datum + heads.astype(np.float64), np.nan)


def unit_responses(
    flow: FlowModel, others: Sequence[Unknown], samples: Mapping[str, np.ndarray], pumped: np.ndarray, read: np.ndarray
) -> np.ndarray:
    """The rise in head for a rate of 1, as (samples, pumped, read). Both sets of places are (places, 2).

    By reciprocity the two may change roles, so there is one solve for each place of the smaller set.
    """
    if len(read) < len(pumped):
        return unit_responses(flow, others, samples, read, pumped).mT
    tests = tuple(PumpingTest("", (Well("", x, y, 1.0),)) for x, y in pumped)
    aquifer = Aquifer(replace(flow, tests=tests), range(len(tests)), others)
    points = Points(aquifer.mesh, *read.T)
    near = _rise_near_wells(aquifer, read.T, cdist(aquifer.well_table[:, :2], read))
    rows = np.nan_to_num(aquifer.layout.pack_arrays(samples))
    reference = aquifer.reference_for(rows)

    @tf.function(autograph=False)
    def solve(batch: tf.Tensor) -> tf.Tensor:
        properties = aquifer.properties(aquifer.layout.unpack(batch))
        if len(tests) < MANY:
            rises = aquifer.solve(properties, reference)
        else:
            conductances, rhs = aquifer.system(properties)
            rises = aquifer.solver.for_many(conductances, reference)(rhs)
        on_mesh = points.read(aquifer.nodal(rises, properties), properties.transmissivity)
        return on_mesh + _near_wells(aquifer, properties, points, near)

    size = int(np.clip(NODES_AT_ONCE // (len(tests) * aquifer.mesh.free.size), 1, BATCH))
    return require_solved(in_batches(solve, rows, size), samples[LNK])
