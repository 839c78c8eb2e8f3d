"""The built-in forward model, for transient flow.

A reading is the steady head before any test, if it needs that, plus what the `WellField` gives. All that the wells need
of an aquifer is a few numbers for each link, called its features.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from drkrnet_tf.errors import InputError
from drkrnet_tf.forward.model import ForwardModel, Layout, Named, State
from drkrnet_tf.groundwater.aquifer import Aquifer, Properties
from drkrnet_tf.groundwater.column import NUMPY, Ops
from drkrnet_tf.groundwater.diffusion import Diffusion, System, TimeSeries, one_by_one
from drkrnet_tf.groundwater.lattice import Lattice
from drkrnet_tf.groundwater.mesh import Points
from drkrnet_tf.groundwater.splines import tabulated
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.groundwater.wells import OF_COLUMN, Parameters, WellField, is_at
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.pumping import actions, before_schedules
from drkrnet_tf.problem.unknowns import LNK, Unknown
from drkrnet_tf.training.batches import BATCH, batch_for

NEAR = 24  # cells along each axis, within which the mesh's own error is taken out
ON_AXIS = 1e-6  # of a cell; there the mesh's head stands, if the well has no radius
DIFFERENCE = 1e-6  # of a feature, for its slope

# A link's features are the `Parameters` and the factor on its well's rate. On a mesh, three local values follow, and
# then the moments.
_SKIN = Parameters._fields.index("skin")
_LOCAL = len(Parameters._fields) + 1
_MOMENTS = _LOCAL + 3


def _or_identity(matrices: tf.Tensor) -> tf.Tensor:
    """TensorFlow would fail the whole batch for one matrix that is not finite. Its member is NaN by other paths."""
    is_finite = tf.math.is_finite(tf.reduce_sum(matrices, [-2, -1], keepdims=True))
    return tf.where(is_finite, matrices, tf.eye(matrices.shape[-1], dtype=tf.float64))


TENSORFLOW = Ops(
    sqrt=tf.sqrt,
    exp=tf.exp,
    abs=tf.abs,
    maximum=tf.maximum,
    sum=tf.reduce_sum,
    take=tf.gather,
    transpose=tf.transpose,
    eigh=lambda matrices: tf.linalg.eigh(_or_identity(matrices)),
    solve=lambda matrices, sides: tf.linalg.solve(_or_identity(matrices), sides),
    k0e=tabulated(NUMPY.k0e),
    x_k1e=tabulated(NUMPY.x_k1e),
)


class UniformTransient(ForwardModel):
    """Readings in time, in a uniform aquifer without end. The state is the steady model's, if any reading needs one."""

    by_rows = False
    allows_xla = True

    def __init__(self, flow: FlowModel, observations: Observations, others: Sequence[Unknown] = ()) -> None:
        steady, self._steady_column = _before_pumping(flow, observations, others)
        datum = np.append(steady.datum if steady else [], 0.0)[self._steady_column]
        super().__init__(Layout.of(flow.active, others), datum)
        self.steady = steady
        self.aquifer = Aquifer(flow, others=others)
        self.wells = WellField(flow, observations)
        self._others = self._no_dependency(others)
        self._term_gradient = tf.function(self._gradient_of_term, jit_compile=True, autograph=False)

    def __call__(self, unknowns: Named, state: State) -> tf.Tensor:
        rises = self._rises(self._features(unknowns))
        readings = tf.cast(self.wells.summed(rises, TENSORFLOW), tf.float32)
        if self.steady:
            readings += self._from_steady(self.steady(unknowns, state))
        return readings

    def near(self, typical: Named, state: State) -> State:
        return self.steady.near(typical, state) if self.steady else state

    def roughened(self, state: State) -> State:
        return self.steady.roughened(state) if self.steady else state

    def jacobians(self, unknowns: Named, state: State) -> Named:
        by_member = one_by_one(self._jacobian_of_one, dict(unknowns), dict.fromkeys(unknowns, tf.float32))
        steady = self.steady.jacobians(unknowns, state) if self.steady else {}
        jacobians = {}
        for name, rows in by_member.items():
            shape = self.layout.shapes[name]
            if self.steady:
                rows += self._from_steady(tf.reshape(steady[name], [-1, len(self.steady.datum), *shape]))
            jacobians[name] = tf.reshape(rows, [-1, *shape])
        return jacobians

    def _features(self, unknowns: Named) -> tf.Tensor:
        """(batch, links, features)"""
        properties = self.aquifer.properties(unknowns)
        return self._of_wells(properties, self._parameters(unknowns, properties))

    def _parameters(self, unknowns: Named, properties: Properties) -> Parameters:
        """The column has the geometric means over the cells."""
        wells = self.wells
        stated = Parameters(*(values.astype(np.float32) for values in wells.stated(np.array([wells.thickness]))))
        factors = {"transmissivity": tf.exp(self.aquifer.mesh.level(unknowns[LNK]))}
        factors |= {name: self.aquifer.mean_factor(properties, name) for name in Parameters._fields[1:OF_COLUMN]}
        at_wells, at_sensors = wells.ends[:, 0], wells.ends[:, 1]
        is_by_well = any("wells.lag" in one.targets for one in self._others)
        lag, has_lag = self._by_well(unknowns, "wells.lag", at_sensors)
        well_lag, has_well_lag = self._by_well(unknowns, "wells.lag", at_wells)
        return Parameters(
            **{name: getattr(stated, name) * factor[:, 0, 0] for name, factor in factors.items()},
            lag=stated.lag * (has_lag | (not is_by_well)) * tf.exp(lag),
            well_lag=stated.lag * has_well_lag * tf.exp(well_lag),
            skin=stated.skin + self._by_well(unknowns, "wells.skin", at_wells)[0],
            loss=stated.loss * tf.exp(self._by_well(unknowns, "wells.loss", at_wells)[0]),
            casing=stated.casing * tf.exp(self._by_well(unknowns, "wells.casing", at_wells)[0]),
        )

    def _by_well(self, unknowns: Named, target: str, ends: np.ndarray) -> tuple[tf.Tensor, np.ndarray]:
        """The sum of a target's unknowns at one end of each link, and the mask of those that have one of their own."""
        total = tf.zeros_like(unknowns[LNK][:, 0, :1]) + np.zeros(len(ends), np.float32)
        has_own = np.zeros(len(ends), bool)
        for unknown in self._others:
            if target in unknown.targets:
                is_there = is_at(unknown, ends)
                total += unknowns[unknown.name] @ is_there.astype(np.float32)
                has_own |= is_there.any(0)
        return total, has_own

    def _of_wells(self, properties: Properties, given: Parameters) -> tf.Tensor:
        ones = tf.ones_like(given.skin)
        rates = ones
        if "wells.rate" in properties.changes:
            grid = self.wells.flow.grid
            cells = np.ravel_multi_index(grid.cell_of(*self.wells.ends[:, 0, :2].T), grid.shape)
            rates = tf.gather(tf.reshape(properties.changes["wells.rate"], [-1, grid.nx * grid.ny]), cells, axis=1)
        of_column = [values[:, None] * ones for values in given[:OF_COLUMN]]
        return tf.stack([*of_column, *given[OF_COLUMN:], rates], -1)

    def _rises(self, features: tf.Tensor) -> tf.Tensor:
        """Each term's rise in head, in float64."""
        features = tf.cast(features, tf.float64)
        *columns, rates = tf.unstack(features[..., :_LOCAL], axis=-1)
        given = Parameters(*(values[:, 0] for values in columns[:OF_COLUMN]), *columns[OF_COLUMN:])
        rises = self.wells.rises(given, lambda sinks: self._response(features, given, sinks), TENSORFLOW)
        return tf.where(self.wells.test == NO_TEST, rises * tf.gather(rates, self.wells.link, axis=1), rises)

    def _response(self, features: tf.Tensor, given: Parameters, sinks: tf.Tensor) -> tf.Tensor:
        return self.wells.uniform(given, sinks, TENSORFLOW)

    def _from_steady(self, values: tf.Tensor) -> tf.Tensor:
        """(batch, steady readings, ...) -> (batch, readings, ...)"""
        with_zero = tf.concat([values, tf.zeros_like(values[:, :1])], 1)
        return tf.gather(with_zero, self._steady_column, axis=1)

    def _jacobian_of_one(self, member: Named) -> Named:
        unknowns = {name: values[None] for name, values in member.items()}
        features, solved = self._solved(unknowns)
        slopes, links = self._slopes(features)

        def gradient(term: tuple[tf.Tensor, tf.Tensor]) -> Named:
            return self._term_gradient(unknowns, solved, *term)

        by_term = one_by_one(gradient, (slopes, links), dict.fromkeys(member, tf.float32))
        count = len(self.datum)
        return {name: tf.math.unsorted_segment_sum(rows, self.wells.reading, count) for name, rows in by_term.items()}

    def _slopes(self, features: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Each term's part in its reading's slopes by two links' features, (terms, 2, features), and those links.

        A term depends only on its well's link and its own. So one difference serves all the links of either kind.
        """
        wells = self.wells
        count = features.shape[-1]
        features = tf.cast(features, tf.float64)
        may_be_zero = (np.arange(count) == _SKIN) | (np.arange(count) >= _MOMENTS)
        steps = DIFFERENCE * (tf.abs(features) + may_be_zero)
        kinds = np.array([~wells.is_apart, wells.is_apart])
        moved = (kinds[:, None, :, None] * np.eye(count)[:, None]).reshape(2 * count, -1, count)
        rises = self._rises(tf.concat([features, features + steps * moved], 0))
        first = rises[:1]
        with tf.GradientTape() as tape:
            tape.watch(first)
            readings = wells.summed(first, TENSORFLOW)
        changes = (rises[1:] - first) * tape.gradient(readings, first)  # each term is part of one reading
        links = np.column_stack([wells.well_of_link[wells.link], wells.link])
        slopes = tf.math.divide_no_nan(tf.reshape(tf.transpose(changes), [-1, 2, count]), tf.gather(steps[0], links))
        return tf.cast(slopes, tf.float32), tf.constant(links)

    def _solved(self, unknowns: Named) -> tuple[tf.Tensor, Any]:
        """One member's features, and what `_gradient_of_term` needs to know of it."""
        return self._features(unknowns), ()

    def _gradient_of_term(self, unknowns: Named, solved: Any, slopes: tf.Tensor, links: tf.Tensor) -> Named:
        with tf.GradientTape() as tape:
            tape.watch(unknowns)
            change = self._change(unknowns, solved, slopes, links)
        gradients = tape.gradient(change, unknowns, unconnected_gradients="zero")
        return {name: tf.convert_to_tensor(values)[0] for name, values in gradients.items()}

    def _change(self, unknowns: Named, solved: Any, slopes: tf.Tensor, links: tf.Tensor) -> tf.Tensor:
        """A number whose gradient is the term's."""
        return tf.reduce_sum(tf.gather(self._features(unknowns)[0], links) * slopes)


class Transient(UniformTransient):
    """The same on a mesh. All layers share one pattern of K, and one of storage, specific yield and Kz.

    Each vertical mode is then the flow in two dimensions at another shift, so one set of moments serves all of them.
    """

    def __init__(self, flow: FlowModel, observations: Observations, others: Sequence[Unknown] = ()) -> None:
        super().__init__(flow, observations, others)
        self.batch = batch_for(self.layout.size, BATCH // 2)  # on a CPU, more chains would only cost more warm-up
        grid, wells = flow.grid, self.wells
        ends = wells.ends[:, :, :2]
        self._is_near = (np.ptp(ends, axis=1) < (NEAR * grid.dx, NEAR * grid.dy)).all(1)
        self._is_near &= ~wells.is_apart | (wells.distance > ON_AXIS * grid.dx)
        times = np.concatenate([(action.since_change, action.lags[:, 0]) for action in actions(flow, observations)], 1)
        self._series = TimeSeries.covering(times, times[:, ~self._is_near[wells.link]])
        places, links = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
        self._ends = links.reshape(-1, 2)
        self._points = Points(self.aquifer.mesh, *places.T)
        self._diffusion = Diffusion(self.aquifer.mesh.free, self._points.nodes, self._ends, self._series)
        self._lattice = Lattice.endless(grid, ends[self._is_near], self._series.terms)
        self._beyond = Lattice.beyond(self.aquifer.mesh, self._series.terms) if flow.is_open else None

    def _features(self, unknowns: Named) -> tf.Tensor:
        features, system = self._set_up(unknowns)
        return _with_moments(features, self._diffusion(system))

    def _set_up(self, unknowns: Named) -> tuple[tf.Tensor, System]:
        """The features but for the moments, and the system that gives those."""
        aquifer = self.aquifer
        properties = aquifer.properties(unknowns)
        given = self._parameters(unknowns, properties)
        capacity = aquifer.per_area(properties, "storage") + aquifer.per_area(properties, "specific_yield")
        pattern = capacity / (given.storage + given.specific_yield)[:, None, None, None]
        shift = self.wells.slowest_sink(given, self._series.shift)[:, None, None, None]
        mass = shift * aquifer.mesh.times_area(pattern)
        x, y, sink = (part / properties.scale for part in aquifer.conductances(properties))
        shares = self._points.shares(properties.transmissivity) * self._diffusion.is_free

        def at_ends(nodal: tf.Tensor) -> list[tf.Tensor]:
            return tf.unstack(tf.gather(self._points.local(nodal)[:, 0], self._ends, axis=1), axis=-1)

        local = [
            tf.sqrt(tf.multiply(*at_ends(properties.transmissivity))) / properties.scale[:, 0, 0],
            tf.sqrt(tf.multiply(*at_ends(pattern))),
            tf.add(*at_ends(aquifer.per_area(properties, "leakance"))) / 2,
        ]
        features = tf.concat([self._of_wells(properties, given), tf.stack(local, -1)], -1)
        return features, System(x, y, sink + mass, mass, shares)

    def _response(self, features: tf.Tensor, given: Parameters, sinks: tf.Tensor) -> tf.Tensor:
        transmissivity, pattern, leakance = tf.unstack(features[..., _LOCAL:_MOMENTS], axis=-1)
        shift = self.wells.slowest_sink(given, self._series.shift)[:, None]
        near = np.flatnonzero(self._is_near)
        local = (tf.gather(values, near, axis=1) for values in (transmissivity, shift * pattern, leakance))
        uniform = tf.pad(self._uniform_moments(self._lattice, *local), [(0, 0), (0, 1), (0, 0)])
        uniform = tf.gather(uniform, np.where(self._is_near, np.cumsum(self._is_near) - 1, len(near)), axis=1)
        departures = features[..., _MOMENTS:] / transmissivity[..., None] - uniform
        if self._beyond:
            mean = (given.transmissivity[:, None], shift, given.leakance[:, None])
            departures += self._uniform_moments(self._beyond, *mean)
        on_mesh = departures[:, None] @ self._series.coefficients(sinks / shift[..., None])
        local_sinks = sinks[:, :, None] * pattern[:, None, :, None] + leakance[:, None, :, None]
        exact = self.wells.endless(local_sinks, transmissivity, given.skin, TENSORFLOW)
        return on_mesh + exact * self._is_near[:, None]

    def _uniform_moments(
        self, lattice: Lattice, transmissivity: tf.Tensor, mass: tf.Tensor, leakance: tf.Tensor
    ) -> tf.Tensor:
        leakage = None if self.wells.flow.leakance is None else leakance / transmissivity
        return lattice.moments(mass / transmissivity, leakage) / transmissivity[..., None]

    def _solved(self, unknowns: Named) -> tuple[tf.Tensor, Any]:
        """By reciprocity, the Krylov vectors of the wells and the sensors give every row, with no further solve."""
        features, system = self._set_up(unknowns)
        moments, vectors, *_ = self._diffusion.solve(system, every_place=True)
        return _with_moments(features, moments), (features[0, :, _LOCAL], moments, vectors)

    def _change(self, unknowns: Named, solved: Any, slopes: tf.Tensor, links: tf.Tensor) -> tf.Tensor:
        transmissivity, moments, vectors = solved
        features, system = self._set_up(unknowns)
        change = tf.reduce_sum(tf.gather(_with_moments(features, moments)[0], links) * slopes)
        for link, by_feature in zip(tf.unstack(links), tf.unstack(slopes), strict=True):
            coefficients = by_feature[_MOMENTS:] * tf.gather(transmissivity, link)
            derivative = self._diffusion.derivative(vectors, link, coefficients)
            change += tf.add_n([tf.reduce_sum(a * b) for a, b in zip(system, derivative, strict=True)])
        return change


def model_in_time(flow: FlowModel, observations: Observations, others: Sequence[Unknown] = ()) -> ForwardModel:
    """The model of a transient flow. It is the steady one if nothing is read after a well has started."""
    if actions(flow, observations):
        return (Transient if flow.has_grid or flow.active.size > 1 else UniformTransient)(flow, observations, others)
    if "drawdown" in observations.kind:
        raise InputError("No drawdown is read after its test has started. Check the times, and each test's `start`.")
    return _at_rest(flow, observations, others)


def _with_moments(features: tf.Tensor, moments: tf.Tensor) -> tf.Tensor:
    """Times the local transmissivity, they have no unit."""
    return tf.concat([features, moments * features[..., _LOCAL, None]], -1)


def _before_pumping(
    flow: FlowModel, observations: Observations, others: Sequence[Unknown]
) -> tuple[Darcy | None, np.ndarray]:
    """The steady model of each place's head or ln K, and each reading's column in it; a drawdown's is past the last."""
    rows = np.flatnonzero(observations.kind != "drawdown")
    keys = np.column_stack([observations.x, observations.y, observations.kind == LNK])[rows]
    _, first, key_of_row = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    column_of_key = np.argsort(np.argsort(first))  # in the order of the readings
    columns = np.full(len(observations), len(first))
    columns[rows] = column_of_key[key_of_row]
    if not rows.size:
        return None, columns
    distinct = observations[np.isin(np.arange(len(observations)), rows[first])]
    return _at_rest(flow, distinct, others), columns


def _at_rest(flow: FlowModel, points: Observations, others: Sequence[Unknown]) -> Darcy:
    return Darcy(before_schedules(flow), replace(points, test=np.full(len(points), NO_TEST)), others)
