"""Steady flow that is not linear in the head: rivers that lose contact below their beds, and a water table.

Newton's method solves each member and case by itself. Every flow rises with the head that drives it, so there is one
solution, and the Jacobian is a network that can be eliminated in float32. Its transpose gives the gradient.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.groundwater.aquifer import Aquifer, Properties
from drkrnet_tf.groundwater.linear_solver import Reference, unwatched, with_adjoint
from drkrnet_tf.groundwater.mesh import Conductances, FiniteVolumeMesh, Points, outflow, ringed
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import NO_TEST
from drkrnet_tf.problem.unknowns import Unknown

MOST_STEPS = 100
FULL_STEPS = 20  # those after them are halved, which breaks any cycle of wetting and drying
LAST_STEP = 1e-4  # of the heads' range; the error that it leaves is about its square
SEEPAGE = 1e-6  # of its conductance is left to a perched river, so that heads stay finite if nothing else holds them
FILM = 1e-3  # of the typical saturated thickness still conducts in a dry cell
NO_BED = -1e30

FACES = ((np.s_[..., 1:-1, :-1], np.s_[..., 1:-1, 1:]), (np.s_[..., :-1, 1:-1], np.s_[..., 1:, 1:-1]))  # their nodes
INNER = np.s_[..., 1:-1, 1:-1]


class Equations(NamedTuple):
    """What does not depend on the heads. The sink of the `conductances` is the leakage alone.

    `bed` is the river's bottom less its stage, which is the u at which it loses contact.
    """

    conductances: Conductances
    river: tf.Tensor
    bed: tf.Tensor
    sources: tf.Tensor
    lift: tf.Tensor


class NonlinearAquifer(Aquifer):
    """A confined aquifer under rivers with bottoms. Effects do not add up, so a test's case is the whole head in it."""

    def __init__(self, flow: FlowModel, cases: Sequence[int] = (NO_TEST,), others: Sequence[Unknown] = ()) -> None:
        super().__init__(flow, [NO_TEST, *(case for case in cases if case != NO_TEST)], others)
        self._ambient = np.ones_like(self._ambient)
        bottom = np.full(flow.grid.shape, np.nan) if flow.river_bottom is None else flow.river_bottom
        bottom = np.pad(bottom - self.mesh.datum, self.mesh.margin - 1, constant_values=np.nan)
        self._bottom = np.nan_to_num(bottom, nan=NO_BED).astype(np.float32)
        self._newton = tf.function(self._newton_steps, autograph=False)

    def well_rates(self, properties: Properties) -> tf.Tensor:
        rates = super().well_rates(properties)
        return rates + rates[..., :1, :] * (self.cases != NO_TEST)[:, None]

    def equations(self, properties: Properties) -> Equations:
        conductances, rhs = self.system(properties)
        lift = self.lift(properties)
        leak = 0 * conductances.river if self.mesh.flow.leakance is None else self.leakage(properties)
        bed = tf.minimum(self._bottom - lift[INNER], 0.0)
        sources = rhs + outflow(conductances, lift)
        return Equations(conductances._replace(river=leak), conductances.river - leak, bed, sources, lift)

    def saturated(self, equations: Equations, solution: tf.Tensor) -> Conductances:
        """The conductances that carry the flow at these heads."""
        return equations.conductances

    def imbalance(self, equations: Equations, solution: tf.Tensor) -> tf.Tensor:
        """What enters each node and does not leave it."""
        conductances = self.saturated(equations, solution)
        above_stage = tf.where(solution > equations.bed, solution, equations.bed + SEEPAGE * (solution - equations.bed))
        leaving = outflow(conductances, equations.lift + ringed(solution))
        leaving += conductances.river * solution + equations.river * above_stage
        return self.mesh.free * (equations.sources - leaving)

    def inverse(self, equations: Equations, solution: tf.Tensor, rhs: tf.Tensor, transposed: bool) -> tf.Tensor:
        """The Jacobian's. `rhs` is (batch, columns * cases, NY, NX), and each case has a Jacobian of its own."""
        batch, cases, *shape = solution.shape

        def by_case(part: tf.Tensor) -> tf.Tensor:
            return tf.reshape(tf.broadcast_to(part, [batch, cases, *part.shape[2:]]), [-1, 1, *part.shape[2:]])

        sink = equations.conductances.river + equations.river * tf.where(solution > equations.bed, 1.0, SEEPAGE)
        onward, backward = (Conductances(*map(by_case, (*faces, sink))) for faces in self._slopes(equations, solution))
        columns = tf.transpose(tf.reshape(rhs, [batch, -1, cases, *shape]), (0, 2, 1, 3, 4))
        found = self.solver.directed(onward, backward, tf.reshape(columns, [batch * cases, -1, *shape]), transposed)
        return tf.reshape(tf.transpose(tf.reshape(found, columns.shape), (0, 2, 1, 3, 4)), rhs.shape)

    def solve(self, properties: Properties, reference: Reference) -> tf.Tensor:
        """Where every river stays in contact, the linear solver's answer stands."""
        equations = self.equations(properties)
        linear = super().solve(properties, reference)
        is_perched = tf.reduce_any((linear < equations.bed) & (self.mesh.free > 0), [2, 3], True)
        return tf.where(is_perched, self._solved(equations, linear, is_perched), linear)

    def _solved(self, equations: Equations, start: tf.Tensor, wanted: tf.Tensor) -> tf.Tensor:
        """u in the `wanted` members and cases. It changes by the Jacobian's inverse times the change in imbalance."""
        fixed = tf.nest.map_structure(unwatched, equations)
        solution = self._newton(fixed, unwatched(start), wanted)

        @with_adjoint
        def balanced(_: tf.Tensor) -> tuple[tf.Tensor, Callable]:
            def adjoint(upstream: tf.Tensor) -> tf.Tensor:
                given = unwatched(tf.convert_to_tensor(upstream))
                return tf.cond(tf.reduce_any(wanted), lambda: self.inverse(fixed, solution, given, True), lambda: given)

            return tf.identity(solution), adjoint

        return balanced(self.imbalance(equations, solution))

    def _newton_steps(self, equations: Equations, start: tf.Tensor, wanted: tf.Tensor) -> tf.Tensor:
        """Each member and case stops by itself, so that none depends on another. One that does not settle is NaN."""

        def step(count: tf.Tensor, solution: tf.Tensor, live: tf.Tensor) -> tuple[tf.Tensor, ...]:
            change = self.inverse(equations, solution, self.imbalance(equations, solution), False)
            rise, goes_on = self._step(equations, solution, change, tf.where(count < FULL_STEPS, 1.0, 0.5))
            return count + 1, tf.where(live, solution + rise, solution), live & goes_on

        _, solution, live = tf.while_loop(
            lambda count, _, live: tf.reduce_any(live) & (count < MOST_STEPS), step, (0, start, wanted)
        )
        return tf.where(live, np.nan, solution)

    def _slopes(self, equations: Equations, solution: tf.Tensor) -> list[Sequence[tf.Tensor]]:
        """Of the flows along x and y, by the head before each face, and by minus the head after it."""
        return [equations.conductances[:2]] * 2

    def _step(self, equations: Equations, solution: tf.Tensor, change: tf.Tensor, share: tf.Tensor) -> tuple:
        """The rise for a `share` of Newton's `change`, and the members and cases that need another step.

        From the linear solution the heads only fall, so no step is cut. It is exact unless another cell loses contact.
        """
        loses_contact = (solution > equations.bed) & (solution + change < equations.bed)
        return change, tf.reduce_any(loses_contact, [2, 3], True)


class WaterTable(NonlinearAquifer):
    """Dupuit flow. The mesh's thickness is 1, and each face's conductance takes the mean saturated thickness there.

    So a face carries its conductance times the fall in the potential b^2 / 2, where b is the head above the face's
    base. Below a thin film, the potential goes on in a straight line. A dry cell thus passes on its recharge and all
    but stops other water, and a well that runs dry still takes its rate.
    """

    def __init__(self, flow: FlowModel, cases: Sequence[int] = (NO_TEST,), others: Sequence[Unknown] = ()) -> None:
        super().__init__(flow, cases, others)
        assert flow.base is not None
        self._typical = _typical_thickness(self.mesh)
        self.film = FILM * self._typical
        self.base = self.mesh.extended(flow.base) - self.mesh.datum
        self._top_of_film = (self.base + self.film).astype(np.float32)
        self._film_at_faces = [(self._top_of_film[before] + self._top_of_film[after]) / 2 for before, after in FACES]

    def solve(self, properties: Properties, reference: Reference) -> tf.Tensor:
        equations = self.equations(properties)
        full = tf.maximum(self._top_of_film[INNER] + self._typical - equations.lift[INNER], equations.bed + self.film)
        start = self.mesh.free * full + tf.zeros_like(equations.sources)
        return self._solved(equations, start, tf.ones_like(start[..., :1, :1], tf.bool))

    def nodal(self, solution: tf.Tensor, properties: Properties) -> tf.Tensor:
        return self._shown(super().nodal(solution, properties), self._top_of_film)

    def rise_in_wells(self, points: Points, conductivity: tf.Tensor, heads: tf.Tensor, gain: tf.Tensor) -> tf.Tensor:
        """From the mesh's `heads` at the `points` to the levels in their wells, given the `gain` in potential."""
        top_of_film = points.read(self._top_of_film + tf.zeros_like(conductivity), conductivity)
        film, above = self.film, heads - top_of_film
        potential = film * above + tf.nn.relu(above) ** 2 / 2 + gain
        above = tf.sqrt(film**2 + 2 * tf.nn.relu(potential)) - film + tf.minimum(potential, 0.0) / film
        return tf.where(gain == 0, 0.0, self._shown(top_of_film + above, top_of_film) - heads)

    def saturated(self, equations: Equations, solution: tf.Tensor) -> Conductances:
        heads = equations.lift + ringed(solution)
        faces = []
        for conductance, nodes, film in zip(equations.conductances, FACES, self._film_at_faces, strict=False):
            first, second = (heads[side] - film for side in nodes)
            dry_share = tf.math.divide_no_nan(tf.minimum(first, 0.0) - tf.minimum(second, 0.0), first - second)
            faces.append(conductance * (self.film + (1 - dry_share) * (tf.nn.relu(first) + tf.nn.relu(second)) / 2))
        return equations.conductances._replace(x=faces[0], y=faces[1])

    def _slopes(self, equations: Equations, solution: tf.Tensor) -> list[Sequence[tf.Tensor]]:
        heads = equations.lift + ringed(solution)
        by_axis = [
            [conductance * (self.film + tf.nn.relu(heads[side] - film)) for side in nodes]
            for conductance, nodes, film in zip(equations.conductances, FACES, self._film_at_faces, strict=False)
        ]
        return list(zip(*by_axis, strict=True))

    def _step(self, equations: Equations, solution: tf.Tensor, change: tf.Tensor, share: tf.Tensor) -> tuple:
        """It is taken in what each node loses by its own head, which stays tame as a cell wets or dries."""
        heads = (equations.lift + ringed(solution))[INNER]
        x, y, leak = equations.conductances
        conductances = _around(x, y)
        heights = [heads - film for film in _around(*self._film_at_faces)]
        faces = list(zip(conductances, heights, strict=True))
        linear = self.film * sum(conductances) + leak + SEEPAGE * equations.river
        rise = _true_rise(share * change, faces, (equations.river, solution - equations.bed), linear)
        thickness = self.mesh.free * (self.film + tf.nn.relu(tf.reduce_max(heights, 0)))
        scale = tf.reduce_max(thickness * tf.abs(heads), [2, 3], True) + self.film * self._typical
        return rise, tf.reduce_max(thickness * tf.abs(change), [2, 3], True) > LAST_STEP * scale

    def _shown(self, heads: tf.Tensor, top_of_film: np.ndarray | tf.Tensor) -> tf.Tensor:
        """A dry cell's head is given as just below its base. What slope is left leads a search back to the water."""
        depth = tf.nn.relu(top_of_film - heads)
        return tf.where(depth > 0, top_of_film - self.film * tf.math.log1p(depth / self.film), heads)


def _around(x: tf.Tensor, y: tf.Tensor) -> list[tf.Tensor]:
    """From values on the faces along x and y to those on each inner node's four."""
    return [x[..., :-1], x[..., 1:], y[..., :-1, :], y[..., 1:, :]]


@tf.function(jit_compile=True, autograph=False)
def _true_rise(
    change: tf.Tensor, faces: list[tuple[tf.Tensor, tf.Tensor]], river: tuple[tf.Tensor, tf.Tensor], linear: tf.Tensor
) -> tf.Tensor:
    """The rise at which each node would lose as much more water as its tangent does at `change`.

    Each of the `faces` has a conductance and the head above its film, and the `river` the same above its bed. The
    rest of the loss is `linear`. The whole is convex, so Newton's method falls steadily to the answer.
    """

    def added_above(height: tf.Tensor, rise: tf.Tensor) -> tf.Tensor:
        return tf.maximum(rise + tf.minimum(height, 0.0), -tf.nn.relu(height))

    def loss_and_slope(rise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        conductance, height = river
        loss = linear * rise + conductance * added_above(height, rise)
        slope = linear + tf.where(height + rise > 0, conductance, 0.0)
        for conductance, height in faces:
            added = added_above(height, rise)
            loss += conductance * added * (tf.nn.relu(height) + added / 2)
            slope += conductance * tf.nn.relu(height + rise)
        return loss, slope

    wanted = change * loss_and_slope(0 * change)[1]

    def improve(rise: tf.Tensor, _: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        loss, slope = loss_and_slope(rise)
        excess = tf.math.divide_no_nan(loss - wanted, slope)
        is_far = excess > LAST_STEP * tf.abs(rise)
        return tf.where(is_far, rise - excess, rise), tf.reduce_any(is_far)

    return tf.while_loop(lambda _, goes_on: goes_on, improve, (change, True), maximum_iterations=MOST_STEPS)[0]


def _typical_thickness(mesh: FiniteVolumeMesh) -> float:
    """The most that a fixed head, river or aquitard holds. If they hold next to none, a hundredth of a cell."""
    flow = mesh.flow
    assert flow.base is not None
    levels = np.where(np.any(list(mesh.held.values()), 0), mesh.lift + mesh.datum, np.nan)
    if flow.leakage_head is not None:
        levels = np.fmax(levels, mesh.extended(flow.leakage_head))
    return float(np.nanmax(levels - mesh.extended(flow.base), initial=min(flow.grid.dx, flow.grid.dy) / 100))


def is_linear(flow: FlowModel) -> bool:
    """Whether the effects of steady stresses add up."""
    return flow.river_bottom is None and not flow.has_steady_water_table


def aquifer_for(flow: FlowModel, cases: Sequence[int] = (NO_TEST,), others: Sequence[Unknown] = ()) -> Aquifer:
    """The simplest kind that solves this steady flow."""
    if flow.has_steady_water_table:
        return WaterTable(flow, cases, others)
    return (Aquifer if is_linear(flow) else NonlinearAquifer)(flow, cases, others)
