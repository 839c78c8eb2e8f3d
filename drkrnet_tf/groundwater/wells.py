"""Wells and sensors in a column: screens, casings, skins, losses, slugs and lags. It needs no TensorFlow.

Flow is linear in the head, so a reading has one term for each well that acts on it. A term is a fixed weighted sum of
its link's Laplace transform at a few real values p. A link joins a well to a sensor, or to its own water level.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drkrnet_tf.groundwater.column import NUMPY, Array, Column, Modes, Ops
from drkrnet_tf.problem.flow import FlowModel, Well
from drkrnet_tf.problem.observations import SCREEN_DEPTHS, Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.pumping import Action, actions
from drkrnet_tf.problem.unknowns import Unknown

MAX_RANGE = 1e7  # of the longest time to the shortest; times that are shorter still are less accurate
LINE = 1e-9  # of a cell: the radius of a well that has none
DRIEST = 0.1  # of the thickness: below this, Jacob's correction goes on in a straight line, and so stays finite
OF_COLUMN = 7

Response = Callable[[Array], Array]  # from each mode's sink, (batch, p, modes), to its rise, (batch, p, links, modes)


class Parameters(NamedTuple):
    """A batch of aquifers and their wells. The first OF_COLUMN are (batch,), and the rest (batch, links).

    `lag` is that of a link's sensor, and those after it are its well's. `casing` is the area of the water in that.
    """

    transmissivity: Array
    storage: Array
    leakance: Array
    specific_yield: Array
    anisotropy: Array
    drainage_time: Array
    drainage_spread: Array
    lag: Array
    well_lag: Array
    skin: Array
    loss: Array
    casing: Array


class Inverse:
    """The inverse Laplace transform between two times, good to 0.001 Q / (4 pi T).

    Every response is a sum of decays at rates r, whose transforms are 1 / (r + p). So weights that invert that for all
    r invert any response. They reach 10^4, and need float64.
    """

    def __init__(self, shortest: float, longest: float) -> None:
        shortest = max(shortest, longest / MAX_RANGE)
        self.p = np.geomspace(1.5 / longest, 8 / shortest, int(3 * np.log10(longest / shortest) + 7.5))
        self._rates = np.geomspace(1e-3 / longest, 1e4 / shortest, 12 * len(self.p))
        self._stress = self._rates + 1 / longest  # a rise goes as 1 / r, and all should count alike
        transforms = self.p / (self._rates[:, None] + self.p)
        self._of_pulses = self.p[:, None] * np.linalg.pinv(transforms)
        self._of_steps = np.linalg.pinv(transforms / self.p * self._stress[:, None])

    def weights(self, action: Action) -> np.ndarray:
        """(readings, p), for all the well's changes of rate, or for its slug."""
        if action.well.slug:
            volume = np.pi * action.well.casing_radius**2 * action.well.slug
            return volume * np.exp(-action.lags * self._rates) @ self._of_pulses.T
        rises = np.zeros((len(action.rows), len(self._rates)))
        for change, lags in zip(action.changes, action.lags.T, strict=True):
            rises -= change * np.expm1(-np.outer(lags.clip(0), self._rates)) / self._rates
        return rises * self._stress @ self._of_steps.T


class WellField:
    """The wells that act on the `observations`. By itself it solves a uniform aquifer that goes on without end.

    The first links are those of the `wells` to their own levels. Each link has its `well_of_link`, and its `ends`,
    (links, 2, 4), with the x, y and screen's depths of the well and of the sensor. Each term has its `reading`, `link`
    and `test`.
    """

    def __init__(self, flow: FlowModel, observations: Observations) -> None:
        acting = actions(flow, observations)
        self.flow = flow
        self.wells = list(dict.fromkeys(_built(action.well) for action in acting))
        self.reading = np.concatenate([action.rows for action in acting])
        self.test = np.concatenate([np.full(len(action.rows), action.test) for action in acting])
        lags = np.concatenate([action.lags[action.lags > 0] for action in acting])
        self._inverse = Inverse(lags.min(), lags.max())
        self._weights = np.concatenate([self._inverse.weights(action) for action in acting])
        self._has_loss = np.concatenate([action.is_inside & (not action.well.slug) for action in acting])
        self._link_up(acting, observations)
        self._screen()

        self._terms_of_reading, self._is_term = _side_by_side(self.reading, len(observations))
        self._sign = np.where(observations.kind == "drawdown", -1.0, 1.0)
        self._saturated = flow.thickness[flow.grid.cell_of(observations.x, observations.y)]

    def stated(self, transmissivity: np.ndarray, **given: np.ndarray) -> Parameters:
        """For a batch of transmissivities. What is not `given` is as the flow states it, or its geometric mean.

        Each that is given is (batch,), or (batch, links) if it differs between links.
        """
        flow = self.flow
        ones = np.ones(len(transmissivity))
        of_aquifer = {name: getattr(flow, name) for name in ("anisotropy", "drainage_time", "drainage_spread")}
        of_aquifer |= {name: _typical(flow, getattr(flow, name)) for name in ("storage", "leakance", "specific_yield")}
        values = {name: ones * given.pop(name, value) for name, value in of_aquifer.items()}
        builds = np.array([(flow.lag, 0, well.skin, well.loss, np.pi * well.casing_radius**2) for well in self.wells])
        for name, by_link in zip(Parameters._fields[OF_COLUMN:], builds[self.well_of_link].T, strict=True):
            value = given.pop(name, np.outer(ones, by_link))
            values[name] = np.reshape(value, (len(ones), -1)) * np.ones(len(by_link))
        return Parameters(ones * transmissivity, **values, **given)

    def readings(self, given: Parameters) -> np.ndarray:
        """(batch, readings): each drawdown, and each head's change."""
        return self.summed(self.rises(given, lambda sinks: self.uniform(given, sinks, NUMPY), NUMPY), NUMPY)

    def uniform(self, given: Parameters, sinks: Array, ops: Ops) -> Array:
        """The `Response` of the aquifers as they are `given`. Leakage enters over the whole thickness."""
        leaking = (sinks + given.leakance[:, None, None])[:, :, None]
        return self.endless(leaking, given.transmissivity[:, None] + 0 * given.skin, given.skin, ops)

    def endless(self, sinks: Array, transmissivity: Array, skin: Array, ops: Ops) -> Array:
        """The `Response` of uniform aquifers, which may differ between links. A well's own level has its skin.

        A negative resistance would be unstable, so for that level a negative skin makes the well wider. Sensors see the
        true radius, or one that is near would lie in the well.
        """
        resistance = ops.maximum(skin, 0.0)
        radius = self._radius * ops.exp((resistance - skin) * ~self.is_apart)
        distance = ops.maximum(radius, self.distance)
        decay = ops.sqrt(sinks / transmissivity[:, None, :, None])
        face_radius = ops.take(radius, self._faces, axis=1)[:, None, :, None]
        at_face = ops.take(decay, self.well_of_link[self._faces], axis=2) * face_radius
        face = ops.take(ops.x_k1e(at_face), self._face_of_link, axis=2)
        fading = ops.exp(decay * (radius - distance)[:, None, :, None])
        rises = ops.k0e(decay * distance[:, None, :, None]) * fading / face
        rises += (resistance * ~self.is_apart)[:, None, :, None]
        return rises / (2 * np.pi * transmissivity[:, None, :, None])

    def rises(self, given: Parameters, response: Response, ops: Ops) -> Array:
        """Each term's rise in head, (batch, terms)."""
        p = self._inverse.p
        transforms = self._transforms(given, response, ops)
        levels = ops.take(transforms, self.well_of_link, axis=2)
        from_aquifer = 1 / (1 + p[:, None] * given.casing[:, None] * levels)
        delay = p[:, None] * self.is_apart
        transforms *= from_aquifer / (1 + delay * given.lag[:, None]) / (1 + delay * given.well_lag[:, None])
        rates = self._in_time(from_aquifer, ops)
        losses = self._has_loss * ops.take(given.loss, self.link, axis=1) * rates * ops.abs(rates)
        return self._in_time(transforms, ops) + losses

    def summed(self, rises: Array, ops: Ops) -> Array:
        """From terms to readings."""
        rise = ops.sum(ops.take(rises, self._terms_of_reading, axis=1) * self._is_term, -1)
        if self.flow.unconfined:
            rise = -_jacob(-rise, self._saturated, ops)
        return self._sign * rise

    def slowest_sink(self, given: Parameters, p: float) -> Array:
        """Roughly that of the first mode, (batch,): the water table yields through a third of the column."""
        yielding = self._yielding(given, p)
        return p * given.storage + (yielding / (1 + yielding / self._vertical(given) / 3))[:, 0]

    def _vertical(self, given: Parameters) -> Array:
        """Kz over the thickness, (batch, 1)."""
        return (given.anisotropy * given.transmissivity / self.thickness**2)[:, None]

    def _yielding(self, given: Parameters, p: Array) -> Array:
        """What the water table releases for a unit drawdown, (batch, p). Its delays follow Cole and Cole's law."""
        at_once = p * given.specific_yield[:, None]
        if not self.flow.drainage_time:
            return at_once
        return at_once / (1 + (p * given.drainage_time[:, None]) ** (1 / (1 + given.drainage_spread[:, None])))

    def _in_time(self, transforms: Array, ops: Ops) -> Array:
        return ops.sum(ops.take(transforms, self.link, axis=2) * self._weights.T, 1)

    def _transforms(self, given: Parameters, response: Response, ops: Ops) -> Array:
        """The rise at each link's sensor, for a unit flow between its well and the aquifer, (batch, p, links)."""
        p = self._inverse.p
        elastic = (p * given.storage[:, None])[..., None]
        if len(self._column.heights) == 1:
            return response(elastic)[..., 0]
        vertical = self._vertical(given)
        modes = self._column.modes(self._yielding(given, p) / vertical, ops)
        by_mode = response(elastic + vertical[..., None] * modes.sinks)
        strengths = self._strengths(modes, by_mode[:, :, : len(self.wells)], ops)
        read = self._reads[:, 1:] @ modes.shapes
        read += self._reads[:, :1] * (modes.at_top[..., None, None] * modes.shapes[:, :, :1])
        return ops.sum(ops.take(strengths, self.well_of_link, axis=2) * by_mode * read, -1)

    def _strengths(self, modes: Modes, own: Array, ops: Ops) -> Array:
        """How a unit flow excites each mode, if the well's level is the same all along its screen."""
        covered = self._covered
        if covered.all():
            means = ops.sum(self._column.heights[:, None] * modes.shapes, -2)[:, :, None]
            return means / own / ops.sum(means**2 / own, -1)[..., None]
        screened = np.flatnonzero(covered.any(0))
        covered = covered[:, screened].astype(float)
        shapes = ops.take(modes.shapes, screened, axis=2)[:, :, None] * covered[..., None]
        resistances = (shapes * own[..., None, :]) @ ops.transpose(shapes, (0, 1, 2, 4, 3))
        resistances += (1 - covered)[..., None] * np.eye(len(screened))
        inflows = ops.solve(resistances, covered[..., None] + 0 * resistances[..., :1])
        return ops.sum(inflows * shapes, -2) / ops.sum(inflows, -2)

    def _link_up(self, acting: list[Action], seen: Observations) -> None:
        count = len(self.wells)
        well = np.concatenate([np.full(len(one.rows), self.wells.index(_built(one.well))) for one in acting])
        is_apart = ~np.concatenate([action.is_inside for action in acting])
        sensors = np.column_stack([seen.x, seen.y, *map(seen.detail, SCREEN_DEPTHS)])
        keys = np.column_stack([well, np.nan_to_num(sensors, nan=-1)[self.reading]])[is_apart]
        _, first, link_of_key = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.link = well.copy()
        self.link[is_apart] = count + link_of_key
        sensors = sensors[self.reading[is_apart][first]]
        self.well_of_link = np.append(np.arange(count), well[is_apart][first])
        self.is_apart = np.arange(len(self.well_of_link)) >= count
        faces = 2 * self.well_of_link + self.is_apart  # a well has one for its own level, and one for all its sensors
        _, self._faces, self._face_of_link = np.unique(faces, return_index=True, return_inverse=True)

        places = np.array([(well.x, well.y, *(well.screen or (np.nan, np.nan))) for well in self.wells], float)
        self.ends = np.stack([places[self.well_of_link], np.vstack([places, sensors])], 1)
        self.distance = np.linalg.norm(self.ends[:, 1, :2] - self.ends[:, 0, :2], axis=1)
        self._radius = np.array([well.radius or LINE * self.flow.grid.dx for well in self.wells])[self.well_of_link]

    def _screen(self) -> None:
        """Screens are shares of the thickness at their own place. The column has that at the pumped wells."""
        flow = self.flow
        count = len(self.wells)
        depths = self.ends[:, 1, 2:]
        thickness = flow.thickness[flow.grid.cell_of(*self.ends[:, 1, :2].T)]
        screens = np.where(np.isnan(depths), (0, 1), depths / thickness[:, None]).clip(0, 1)
        self.thickness = float(thickness[:count].mean())
        self._column = Column(screens[:count].tolist(), flow.specific_yield is not None)
        self._covered = self._column.covered(screens[:count])
        self._reads = self._column.averages(screens)
        self._reads[:count, 0] = 0
        self._reads[:count, 1:] = self._covered / self._covered.sum(1, keepdims=True)


def efficiencies(problem: Problem, unknowns: Mapping[str, np.ndarray]) -> Iterator[tuple[Well, float, np.ndarray]]:
    """Each well that has a loss, with its rate when its level was lowest, and the share of that fall that is not lost.

    That is Jacob's efficiency, in each of the samples of the `unknowns`. A head's fall is from its highest reading.
    """
    seen = problem.observations
    deepest: dict[Well, tuple[float, float]] = {}
    for action in actions(problem.require_flow(), seen):
        rows = action.rows[action.is_inside]
        if action.well.loss and rows.size:
            values = seen.value[rows]
            rest = values.max() if action.well.rate < 0 else values.min()
            falls = np.abs(np.where(seen.kind[rows] == "head", values - rest, values))
            found = (falls.max(), action.rates[action.is_inside][falls.argmax()])
            deepest[_built(action.well)] = max(found, deepest.get(_built(action.well), found))
    for well, (fall, rate) in deepest.items():
        logs = np.zeros(1)
        for unknown in problem.unknowns:
            if "wells.loss" in unknown.targets:
                logs = logs + unknowns[unknown.name] @ is_at(unknown, np.array([[well.x, well.y]]))[:, 0]
        yield well, rate, (1 - well.loss * np.exp(logs) * rate**2 / fall).clip(0)


def is_at(unknown: Unknown, points: np.ndarray) -> np.ndarray:
    """(wells, points), for an unknown that varies by well. A point has x, y and, for lags, the top of its screen."""
    assert unknown.places is not None
    points = points[:, : unknown.places.shape[1]]
    return np.isclose(unknown.places[:, None], points, rtol=1e-12, equal_nan=True).all(-1)


def _built(well: Well) -> Well:
    """What stays the same from one test to the next."""
    return replace(well, rate=0.0, schedule=(), slug=0.0)


def _typical(flow: FlowModel, cells: np.ndarray | None) -> float:
    """The geometric mean of a property in the active cells, or the plain one if it has zeros."""
    values = np.zeros(1) if cells is None else cells[flow.active]
    return float(np.exp(np.log(values).mean())) if values.all() else float(values.mean())


def _side_by_side(reading: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each reading's terms in a row of a table, and 1 where an entry of that is one."""
    sizes = np.bincount(reading, minlength=count)
    is_term = np.arange(sizes.max()) < sizes[:, None]
    terms = np.zeros(is_term.shape, int)
    terms[is_term] = np.argsort(reading, kind="stable")
    return terms, is_term.astype(float)


def _jacob(confined: Array, thickness: np.ndarray, ops: Ops) -> Array:
    """The drawdown s of a water table, where s - s^2 / (2 b) is the drawdown of a confined aquifer."""
    beyond = ops.maximum(confined - thickness * (1 - DRIEST**2) / 2, 0.0)
    within = confined - beyond
    return 2 * within / (1 + ops.sqrt(1 - 2 * within / thickness)) + beyond / DRIEST
