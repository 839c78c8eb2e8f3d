"""The built-in forward model, for transient flow.

Flow is linear in the head, so a reading is the steady head before any test, if it needs that, plus one term for each
well that acts on it. A term is the well's changes of rate, each times the response to a unit rate since then.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.errors import InputError
from drkrnet_tf.forward.model import ForwardModel, Layout, Named, State
from drkrnet_tf.groundwater.aquifer import Aquifer, Properties
from drkrnet_tf.groundwater.diffusion import Diffusion, System, TimeSeries, one_by_one
from drkrnet_tf.groundwater.mesh import Points
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.pumping import Action, actions, before_schedules
from drkrnet_tf.problem.unknowns import LNK, Unknown

NEAR = 0.999  # of a cell: a sensor that is closer to a well than this needs more than the mesh can resolve
DRIEST = 0.1  # of the thickness: below this, Jacob's correction goes on in a straight line, and so stays finite


class Terms(NamedTuple):
    """One row for each well and each reading that it acts on."""

    reading: np.ndarray
    ends: np.ndarray  # x and y of the well and of the sensor, (terms, 2, 2)
    coefficients: np.ndarray  # of the series in time, for the well's whole schedule
    rate: np.ndarray  # the well's, at the time of the reading
    distance: np.ndarray  # from the well's axis to the sensor, or the well's radius if that is more
    in_test: np.ndarray


class Transient(ForwardModel):
    """Readings in time. The state is that of the steady model, if any reading needs one."""

    by_rows = False

    def __init__(self, flow: FlowModel, observations: Observations, others: Sequence[Unknown] = ()) -> None:
        assert flow.storage is not None
        acting = actions(flow, observations)
        steady, self._steady_column = _before_pumping(flow, observations, others)
        datum = np.append(steady.datum if steady else [], 0.0)[self._steady_column]
        super().__init__(Layout.of(flow.active, others), datum)
        self.steady = steady
        self.aquifer = Aquifer(flow, others=others)
        mesh = self.aquifer.mesh

        lags = np.concatenate([action.lags[action.lags > 0] for action in acting])
        series = TimeSeries.covering(lags)
        parts = zip(*(_terms_of(action, observations, series) for action in acting), strict=True)
        terms = Terms(*map(np.concatenate, parts))
        places, ends = np.unique(terms.ends.reshape(-1, 2), axis=0, return_inverse=True)
        ends = ends.reshape(-1, 2)
        links, self._link = np.unique(ends, axis=0, return_inverse=True)
        self._points = Points(mesh, *places.T)
        self._diffusion = Diffusion(mesh.free, self._points.nodes, links, series)
        self._coefficients = terms.coefficients.astype(np.float32)
        self._reading = terms.reading
        self._mass = (series.shift * mesh.per_node(flow.storage)).astype(np.float32)

        # Thiem: near a well, the head differs from the mesh's by rate / (2 pi T) * ln(equivalent distance / distance).
        self._well = ends[:, 0]
        near = (np.ptp(terms.ends, axis=1) < (NEAR * flow.grid.dx, NEAR * flow.grid.dy)).all(1)
        near &= terms.distance > 1e-6 * flow.grid.dx  # on the axis of a well with no radius, the mesh's head stands
        ratios = self._points.equivalent_distance(*ends[near].T) / terms.distance[near]
        self._rise_near_well = np.zeros(len(ends), np.float32)
        self._rise_near_well[near] = terms.rate[near] * np.log(ratios) / (2 * np.pi)
        self._well_cell = np.ravel_multi_index(flow.grid.cell_of(*terms.ends[:, 0].T), flow.grid.shape)
        self._in_test = terms.in_test

        self._sign = np.where(observations.kind == "drawdown", -1, 1).astype(np.float32)
        thickness = flow.thickness[flow.grid.cell_of(observations.x, observations.y)]
        self._saturated = thickness.astype(np.float32) if flow.unconfined else None
        self._term_gradient = tf.function(self._gradient_of_term, jit_compile=True, autograph=False)

    def __call__(self, unknowns: Named, state: State) -> tf.Tensor:
        properties = self.aquifer.properties(unknowns)
        readings = self._readings(self._rises(properties, self._responses(properties)))
        if self.steady:
            readings += self._from_steady(self.steady(unknowns, state))
        return readings

    def near(self, typical: Named, state: State) -> State:
        return self.steady.near(typical, state) if self.steady else state

    def roughened(self, state: State) -> State:
        return self.steady.roughened(state) if self.steady else state

    def jacobians(self, unknowns: Named, state: State) -> Named:
        """By reciprocity: the Krylov vectors of the wells and the sensors give every row, with no further solve."""
        by_member = one_by_one(self._jacobian_of_one, dict(unknowns), dict.fromkeys(unknowns, tf.float32))
        steady = self.steady.jacobians(unknowns, state) if self.steady else {}
        jacobians = {}
        for name, rows in by_member.items():
            shape = self.layout.shapes[name]
            if self.steady:
                rows += self._from_steady(tf.reshape(steady[name], [-1, len(self.steady.datum), *shape]))
            jacobians[name] = tf.reshape(rows, [-1, *shape])
        return jacobians

    def _system(self, properties: Properties) -> System:
        x, y, sink = (part / properties.scale for part in self.aquifer.conductances(properties))
        mass = self._mass * self.aquifer.factor(properties, "storage")
        shares = self._points.shares(properties.transmissivity) * self._diffusion.is_free
        return System(x, y, sink + mass, mass, shares)

    def _responses(self, properties: Properties) -> tf.Tensor:
        """Each term's rise in head on the mesh, at the rates as given, (batch, terms)."""
        moments = self._diffusion(self._system(properties))
        return tf.reduce_sum(tf.gather(moments, self._link, axis=1) * self._coefficients, -1)

    def _rises(self, properties: Properties, responses: tf.Tensor) -> tf.Tensor:
        """Each term's rise in head at its sensor."""
        local = tf.gather(self._points.local(properties.transmissivity)[:, 0], self._well, axis=1)
        rises = responses + self._rise_near_well * properties.scale[:, 0, 0] / local
        if "wells.rate" not in properties.changes:
            return rises
        factors = tf.reshape(properties.changes["wells.rate"], [-1, self.aquifer.mesh.flow.active.size])
        return rises * tf.where(self._in_test, 1.0, tf.gather(factors, self._well_cell, axis=1))

    def _readings(self, rises: tf.Tensor) -> tf.Tensor:
        rise = tf.transpose(tf.math.unsorted_segment_sum(tf.transpose(rises), self._reading, len(self.datum)))
        if self._saturated is not None:
            rise = -_jacob(-rise, self._saturated)
        return self._sign * rise

    def _from_steady(self, values: tf.Tensor) -> tf.Tensor:
        """(batch, steady readings, ...) -> (batch, readings, ...)"""
        with_zero = tf.concat([values, tf.zeros_like(values[:, :1])], 1)
        return tf.gather(with_zero, self._steady_column, axis=1)

    def _jacobian_of_one(self, member: Named) -> Named:
        unknowns = {name: values[None] for name, values in member.items()}
        properties = self.aquifer.properties(unknowns)
        system = System(*(part[0] for part in self._system(properties)))
        moments, vectors, *_ = self._diffusion.solve(system, every_place=True)
        responses = tf.reduce_sum(tf.gather(moments, self._link) * self._coefficients, -1)[None]
        rises = self._rises(properties, responses)
        with tf.GradientTape() as tape:
            tape.watch(rises)
            readings = self._readings(rises)
        slopes = tape.gradient(readings, rises)[0]  # each term is part of one reading

        def gradient(term: tf.Tensor) -> Named:
            return self._term_gradient(unknowns, vectors, responses, slopes, term)

        by_term = one_by_one(gradient, tf.range(len(self._link)), dict.fromkeys(member, tf.float32))
        count = len(self.datum)
        return {name: tf.math.unsorted_segment_sum(rows, self._reading, count) for name, rows in by_term.items()}

    def _gradient_of_term(
        self, unknowns: Named, vectors: tf.Tensor, responses: tf.Tensor, slopes: tf.Tensor, term: tf.Tensor
    ) -> Named:
        with tf.GradientTape(persistent=True) as tape:
            tape.watch([unknowns, responses])
            properties = self.aquifer.properties(unknowns)
            system = self._system(properties)
            part = tf.reduce_sum(self._rises(properties, responses) * slopes * tf.one_hot(term, len(self._link)))
        coefficients = tf.reduce_sum(tape.gradient(part, responses)) * tf.gather(self._coefficients, term)
        derivative = self._diffusion.derivative(vectors, tf.gather(self._link, term), coefficients)
        with tape:
            change = part + tf.add_n([tf.reduce_sum(a * b) for a, b in zip(system, derivative, strict=True)])
        gradients = tape.gradient(change, unknowns, unconnected_gradients="zero")
        return {name: tf.convert_to_tensor(values)[0] for name, values in gradients.items()}


def model_in_time(flow: FlowModel, observations: Observations, others: Sequence[Unknown] = ()) -> ForwardModel:
    """The model of a transient flow. It is the steady one if nothing is read after a well has started."""
    if actions(flow, observations):
        return Transient(flow, observations, others)
    if "drawdown" in observations.kind:
        raise InputError("No drawdown is read after its test has started. Check the times, and each test's `start`.")
    return _at_rest(flow, observations, others)


def _terms_of(action: Action, observations: Observations, series: TimeSeries) -> Terms:
    well = action.well
    at_well = np.tile([well.x, well.y], (len(action.rows), 1))
    at_sensor = np.column_stack([observations.x, observations.y])[action.rows]
    at_sensor = np.where(action.is_inside[:, None], at_well, at_sensor)  # the water in a well is level
    by_change = zip(action.changes, action.lags.T, strict=True)
    return Terms(
        reading=action.rows,
        ends=np.stack([at_well, at_sensor], 1).astype(float),
        coefficients=np.sum([change * series.coefficients(lags) for change, lags in by_change], 0),
        rate=action.rates,
        distance=np.linalg.norm(at_sensor - at_well, axis=1).clip(well.radius),
        in_test=np.full(len(action.rows), action.test != NO_TEST),
    )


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


def _jacob(confined: tf.Tensor, thickness: np.ndarray) -> tf.Tensor:
    """The drawdown s of a water table, where s - s^2 / (2 b) is the drawdown of a confined aquifer."""
    driest = thickness * (1 - DRIEST**2) / 2
    within = tf.minimum(confined, driest)
    return 2 * within / (1 + tf.sqrt(1 - 2 * within / thickness)) + (confined - within) / DRIEST
