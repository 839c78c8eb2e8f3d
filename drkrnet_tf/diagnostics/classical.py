"""The classical models of a pumping test: uniform aquifers, fitted to its drawdowns and ranked by their evidence.

Real misfits last, so a long record holds few independent ones. Each model is therefore judged with errors that drift
in log time, at the sizes that suit it best. It needs no TensorFlow.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from drkrnet_tf.groundwater.column import NUMPY
from drkrnet_tf.groundwater.wells import WellField
from drkrnet_tf.problem.flow import FlowModel, Well
from drkrnet_tf.problem.observations import Groups, Observations
from drkrnet_tf.problem.pumping import actions, all_series
from drkrnet_tf.problem.reading.defaults import FACTOR_STD, LEAST_SKIN, SKIN_STD, SLUG_SKIN_STD

# The logarithm of each model's odds against a confined aquifer, before the readings. Few tests meet a boundary.
LOG_ODDS = {"leaky": -1.0, "unconfined": -1.0, "barrier": -3.0, "recharge boundary": -3.0}
IMAGES = {"barrier": 1.0, "recharge boundary": -1.0}  # an image well's rate, for a real one's of 1
MOST_READINGS = 400
MEMORY = 3.0  # of a drift, in e-folds of time
TYPICAL_ERRORS = np.array([0.01, 0.02, 0.005])  # white, a series' drift and a test's, as shares of the drawdown
ERROR_E_FOLDS = 2.0
CANDIDATES, STARTS, MOST_STEPS = 96, 3, 20
STEP = 1e-5  # for slopes
AQUIFER = ("storage", "leakance", "specific_yield", "anisotropy", "drainage_time")
_IN_PROPORTION = ("transmissivity", "storage", "leakance", "specific_yield")  # doubling all halves the drawdown

Values = Mapping[str, np.ndarray]  # a batch of each parameter, by its name


class Parameter(NamedTuple):
    """It has a normal prior. That and its limits are of its logarithm, unless it `is_linear`."""

    centre: float
    std: float
    low: float = -np.inf
    high: float = np.inf
    is_linear: bool = False


_ANISOTROPY = Parameter(np.log(0.1), 2.0, high=np.log(10.0))


@dataclass(frozen=True, eq=False)
class Model:
    """The `flow` has the wells, and a water table if the model has.

    A boundary lies a `gap` beyond the outermost of the wells' `places`, in the `direction` of its normal. Wells on one
    line can only tell the `cosine` of its angle with that line.
    """

    name: str
    flow: FlowModel
    parameters: dict[str, Parameter]
    places: np.ndarray

    def values(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        """Each parameter's, for `vectors` (batch, parameters) as the priors have them."""
        columns = zip(self.parameters.items(), vectors.T, strict=True)
        return {name: column if prior.is_linear else np.exp(column) for (name, prior), column in columns}

    @cached_property
    def bearing(self) -> float | None:
        """The angle of the line on which all the wells lie, if they do."""
        _, spreads, axes = np.linalg.svd(self.places - self.places[0])
        return float(np.arctan2(axes[0, 1], axes[0, 0])) if spreads[1:].sum() <= 0.02 * spreads[0] else None

    def boundary(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Its unit normals, (batch, 2), and how far along those it lies."""
        turns = values["direction"] if self.bearing is None else np.arccos(values["cosine"].clip(-1, 1))
        angles = (self.bearing or 0.0) + turns
        normals = np.column_stack([np.cos(angles), np.sin(angles)])
        return normals, (normals @ self.places.T).max(1) + values["gap"]

    def mirrored(self, values: Values, points: np.ndarray) -> np.ndarray:
        """The images of `points` (n, 2) in the boundary, (batch, n, 2)."""
        normals, reach = self.boundary(values)
        return points + 2 * (reach[:, None] - normals @ points.T)[..., None] * normals[:, None]

    def drawdowns(self, wells: WellField, vectors: np.ndarray) -> np.ndarray:
        """(batch, readings), for a WellField of this model's flow."""
        values = self.values(vectors)
        given = {name: value for name, value in values.items() if name in AQUIFER}
        ones = np.ones(len(vectors))
        for key in ("skin", "loss"):
            by_well = [values.get(of_well(key, well), ones * getattr(well, key)) for well in wells.wells]
            given[key] = np.column_stack(by_well)[:, wells.well_of_link]
        aquifers = wells.stated(values["transmissivity"], **given)
        if self.name not in IMAGES:
            return wells.readings(aquifers)
        to_images = np.linalg.norm(self.mirrored(values, wells.ends[:, 0, :2]) - wells.ends[:, 1, :2], axis=-1)
        transmissivity = aquifers.transmissivity[:, None, None, None]

        def response(sinks: np.ndarray) -> np.ndarray:
            of_images = special.k0(np.sqrt(sinks[:, :, None] / transmissivity) * to_images[:, None, :, None])
            return wells.uniform(aquifers, sinks, NUMPY) + IMAGES[self.name] * of_images / (2 * np.pi * transmissivity)

        return wells.summed(wells.rises(aquifers, response, NUMPY), NUMPY)


def of_well(key: str, well: Well) -> str:
    return f"{key} of {well.name}"


@dataclass(frozen=True, eq=False)
class Fit:
    """The best `vector` of a model's parameters, with its `covariance`. `misfit` is the rms of the raw readings'."""

    model: Model
    vector: np.ndarray
    covariance: np.ndarray
    misfit: float
    log_evidence: float

    def drawdowns(self, points: Observations) -> np.ndarray:
        return self.model.drawdowns(WellField(self.model.flow, points), self.vector[None])[0]


class Errors:
    """White noise, a drift of each series, one of each test, and a test's unknown offset.

    A given sigma is meant to cover the drifts too, so it only weighs the readings against each other.
    """

    def __init__(self, flow: FlowModel, seen: Observations) -> None:
        series = all_series(flow, seen)
        largest = np.array([np.abs(seen.value[one.rows]).max() for one in series])
        self.typical = float(np.median(largest) or largest.max())
        scale = np.zeros(len(seen))
        own = np.zeros((len(seen), len(seen)))
        for one, height in zip(series, largest, strict=True):
            scale[one.rows] = max(height, self.typical)
            own[np.ix_(one.rows, one.rows)] = np.exp(-one.gaps / MEMORY)
        since_start = np.zeros(len(seen))
        for action in actions(flow, seen):
            since_start[action.rows] = np.maximum(since_start[action.rows], action.lags[:, 0])
        same_test = seen.test == seen.test[:, None]
        shared = same_test * np.exp(-np.abs(np.log(since_start / since_start[:, None])) / MEMORY)
        white = np.diag(np.nan_to_num(seen.sigma / np.median(seen.sigma), nan=1.0) ** 2)
        self._parts = np.array([white, own, shared]) * np.outer(scale, scale)
        has_offset = np.array([test.unknown_offset for test in flow.tests])[seen.test]
        self.offsets = same_test * has_offset * (3 * largest.max()) ** 2
        self._known = self.offsets + np.diag((1e-5 * scale) ** 2)

    def covariance(self, sizes: np.ndarray) -> np.ndarray:
        return self._known + np.tensordot(sizes**2, self._parts, 1)

    def likeliest(self, innovation: np.ndarray, patterns: np.ndarray) -> tuple[np.ndarray, float]:
        """The sizes and the log evidence, for readings that differ by `innovation` from a linear model's mean.

        `patterns` are its slopes by standard normal parameters, (readings, parameters).
        """

        def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
            sizes = TYPICAL_ERRORS * np.exp(logs)
            factor = linalg.cho_factor(self.covariance(sizes) + patterns @ patterns.T, check_finite=False)
            inverse = linalg.cho_solve(factor, np.eye(len(innovation)), check_finite=False)
            weights = inverse @ innovation
            value = innovation @ weights / 2 + np.log(np.diag(factor[0])).sum() + logs @ logs / 2 / ERROR_E_FOLDS**2
            slopes = sizes**2 * np.tensordot(self._parts, inverse - np.outer(weights, weights), 2)
            return value, slopes + logs / ERROR_E_FOLDS**2

        best = optimize.minimize(cost, np.zeros(3), jac=True, method="L-BFGS-B", bounds=[(-7, 6)] * 3, tol=1e-4)
        return TYPICAL_ERRORS * np.exp(best.x), -float(best.fun)


def is_open(flow: FlowModel) -> bool:
    """Whether the flow is transient, and has none of the boundaries that the classical models lack."""
    has_cells = np.isfinite(flow.fixed_head).any() or flow.river_conductance.any() or not flow.active.all()
    has_sides = not flow.padding.cells or any(side.kind == "flux" for side in flow.sides.values())
    return flow.storage is not None and not (has_cells or has_sides)


def usable(flow: FlowModel, seen: Observations) -> np.ndarray:
    """The mask of the drawdowns that were measured after a well had started."""
    is_driven = np.zeros(len(seen), bool)
    for action in actions(flow, seen):
        is_driven[action.rows] = True
    return is_driven & (seen.kind == "drawdown") & (seen.side == 0) & np.isfinite(seen.value)


def fit_models(flow: FlowModel, seen: Observations, most_readings: int = MOST_READINGS) -> list[Fit]:
    """Each model, the best first. A boundary is tried only if a well pumps.

    Args:
        flow: It gives the wells, the tests and the thickness.
        seen: Readings that are all `usable`, and not all 0.
        most_readings: Of more than these, an even choice is fitted.
    """
    flow = _bare(flow)
    seen = _thinned(seen, most_readings)
    errors = Errors(flow, seen)
    confined = Search(_confined(flow, seen, errors.typical), seen).fit(errors)
    fits = [confined]
    is_pumped = any(action.well.rate for action in actions(flow, seen))
    for name, log_odds in LOG_ODDS.items():
        if is_pumped or name not in IMAGES:
            fit = Search(_extended(confined, name, seen), seen, confined).fit(errors)
            fits.append(replace(fit, log_evidence=fit.log_evidence + log_odds))
    return sorted(fits, key=lambda fit: -fit.log_evidence)


def theis_drawdowns(flow: FlowModel, seen: Observations, points: Observations) -> np.ndarray:
    """At the `points`, by Theis's formula as plain least squares fits it to `usable` readings outside pumped wells."""
    flow = _bare(replace(flow, unconfined=False)).with_each_well(
        lambda well: replace(well, screen=None, casing_radius=0.0, skin=0.0, loss=0.0)
    )
    seen = _thinned(seen, MOST_READINGS)
    errors = Errors(flow, seen)
    model = _confined(flow, seen, errors.typical)
    vector = Search(model, seen).best(_whitener(errors.offsets + (1e-3 * errors.typical) ** 2 * np.eye(len(seen))))
    return model.drawdowns(WellField(flow, points), vector[None])[0]


def _bare(flow: FlowModel) -> FlowModel:
    return replace(flow, leakance=None, specific_yield=None, drainage_time=0.0, lag=0.0, edge=None)


def _thinned(seen: Observations, most: int) -> Observations:
    order = np.lexsort((seen.detail("time"), Groups.sensors(seen).of))
    chosen = order[np.linspace(0, len(seen) - 1, min(len(seen), most)).round().astype(int)]
    return seen[np.isin(np.arange(len(seen)), chosen)]


def _confined(flow: FlowModel, seen: Observations, typical: float) -> Model:
    """With the skin of each pumped well that is read, and its loss if it has one. `typical` is a drawdown."""
    acting = actions(flow, seen)
    by_pumping = max(abs(action.well.rate) for action in acting) / (3 * typical)
    by_slugs = max(action.well.casing_radius**2 / action.lags.max() for action in acting)
    parameters = {
        "transmissivity": Parameter(np.log(by_pumping or 3 * by_slugs), 3.0),
        "storage": Parameter(np.log(5e-4), 2.5, high=np.log(0.5)),
    }
    if any(action.well.screen for action in acting):  # with less, there is an aquitard within, and not one aquifer
        parameters["anisotropy"] = _ANISOTROPY._replace(low=np.log(0.01))
    for well in (action.well for action in acting if action.is_inside.any()):
        std = SKIN_STD if well.rate else SLUG_SKIN_STD
        parameters[of_well("skin", well)] = Parameter(well.skin, std, low=LEAST_SKIN, is_linear=True)
        if well.loss:
            parameters[of_well("loss", well)] = Parameter(np.log(well.loss), FACTOR_STD)
    places = np.unique([*((well.x, well.y) for well in flow.all_wells), *zip(seen.x, seen.y, strict=True)], axis=0)
    return Model("confined", flow, parameters, places)


def _extended(confined: Fit, name: str, seen: Observations) -> Model:
    """The further parameters are centred on what would show late in the record."""
    model = confined.model
    flow = model.flow
    log_transmissivity, log_storage = confined.vector[:2]
    log_time = np.log(max(action.lags.max() for action in actions(flow, seen)) / 3)
    if name == "leaky":
        further = {"leakance": Parameter(log_storage - log_time, 2.5)}
    elif name in IMAGES:
        log_reach = (log_transmissivity - log_storage + log_time) / 2
        further = {"gap": Parameter(log_reach - 1, 1.5)}
        if model.bearing is None:
            further["direction"] = Parameter(0.0, 2.0, is_linear=True)
        else:
            further["cosine"] = Parameter(0.0, 0.7, -1.0, 1.0, is_linear=True)
    else:
        further = {
            "specific_yield": Parameter(np.log(0.1), 1.0, high=np.log(0.5)),
            "anisotropy": _ANISOTROPY,
            "drainage_time": Parameter(log_time - 4, 2.0, high=log_time),  # a slower one would be leakage
        }
        thickness = flow.thickness
        if not flow.has_thickness:  # only Kz over its square counts then, so a length of the site will do
            widest = max(well.radius for well in flow.all_wells)
            thickness = np.full(flow.grid.shape, max(np.ptp(model.places, axis=0).max() / 3, 100 * widest))
        flow = replace(flow, specific_yield=np.full(flow.grid.shape, 0.1), drainage_time=1.0, thickness=thickness)
    return replace(model, name=name, flow=flow, parameters=model.parameters | further)


class Search:
    """For one model's likeliest parameters. The `confined` model's fit, if there is one, shows where to start."""

    def __init__(self, model: Model, seen: Observations, confined: Fit | None = None) -> None:
        self._model = model
        self._confined = confined
        self._values = seen.value
        self._wells = WellField(model.flow, seen)
        self._centre, self._std, low, high, _ = np.array(list(model.parameters.values()), float).T
        self._bounds = np.maximum(low, self._centre - 6 * self._std), np.minimum(high, self._centre + 6 * self._std)

    def fit(self, errors: Errors) -> Fit:
        """The parameters and the errors' sizes in turn. The evidence is that of the model linearised at the end."""
        vector = self.best(_whitener(errors.covariance(TYPICAL_ERRORS)))
        for is_last in (False, False, True):
            patterns = self._slopes(vector) * self._std
            gaps = self._values - self._drawdowns(vector[None])[0]
            standard = self._standard(vector)
            is_held = np.minimum(vector - self._bounds[0], self._bounds[1] - vector) < 0.01  # at a bound
            free = patterns * ~is_held
            sizes, log_evidence = errors.likeliest(gaps + free @ standard, free)
            log_evidence -= float(np.sum(1 + standard[is_held] ** 2 / 2))
            whitener = _whitener(errors.covariance(sizes))
            if not is_last:
                vector = self._descended(vector, whitener).x
        whitened = whitener @ patterns
        covariance = np.linalg.inv(np.eye(len(vector)) + whitened.T @ whitened) * np.outer(self._std, self._std)
        return Fit(self._model, vector, covariance, float(np.sqrt(np.mean(gaps**2))), log_evidence)

    def best(self, whitener: np.ndarray) -> np.ndarray:
        ends = [self._descended(start, whitener) for start in self._starts(whitener)]
        return min(ends, key=lambda end: end.cost).x

    def _starts(self, whitener: np.ndarray) -> np.ndarray:
        """The best of many candidates, each brought to the readings' size by its transmissivity and storage."""
        names = list(self._model.parameters)
        offsets = np.random.default_rng(0).uniform(-1.5, 1.5, (CANDIDATES, len(names)))
        vectors = self._centre + self._std * offsets
        if self._confined:  # whose storage would be a mixture of a water table's two
            kept = 1 if self._model.name == "unconfined" else len(self._confined.vector)
            vectors[:, :kept] = self._confined.vector[:kept] + 0.5 * offsets[:, :kept]
        vectors = vectors.clip(*self._bounds)
        shapes = self._drawdowns(vectors) @ whitener.T
        wanted = whitener @ self._values
        gains = (shapes @ wanted / np.sum(shapes**2, 1).clip(1e-300)).clip(0.1, 10)
        vectors -= np.outer(np.log(gains), np.isin(names, _IN_PROPORTION))
        costs = np.sum((gains[:, None] * shapes - wanted) ** 2, 1) + np.sum(self._standard(vectors) ** 2, 1)
        return vectors[np.argsort(costs)[:STARTS]].clip(*self._bounds)

    def _descended(self, start: np.ndarray, whitener: np.ndarray) -> optimize.OptimizeResult:
        def residuals(vector: np.ndarray) -> np.ndarray:
            return np.append(whitener @ (self._drawdowns(vector[None])[0] - self._values), self._standard(vector))

        def jacobian(vector: np.ndarray) -> np.ndarray:
            return np.vstack([whitener @ self._slopes(vector), np.diag(1 / self._std)])

        return optimize.least_squares(residuals, start, jacobian, self._bounds, ftol=1e-4, max_nfev=MOST_STEPS)

    def _slopes(self, vector: np.ndarray) -> np.ndarray:
        at_vector, *beside = self._drawdowns(np.vstack([vector, vector - STEP * np.eye(len(vector))]))
        return (at_vector - np.array(beside)).T / STEP

    def _drawdowns(self, vectors: np.ndarray) -> np.ndarray:
        return self._model.drawdowns(self._wells, vectors)

    def _standard(self, vectors: np.ndarray) -> np.ndarray:
        return (vectors - self._centre) / self._std


def _whitener(covariance: np.ndarray) -> np.ndarray:
    return linalg.solve_triangular(np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True)
