"""What is unknown in a pumping test though nobody says so: the wells' skins, casings, losses and lags."""

from dataclasses import replace
from typing import Any

import numpy as np

from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.problem.flow import FlowModel, Well
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.pumping import actions, observed_wells
from drkrnet_tf.problem.unknowns import Unknown

SKIN_STD, SLUG_SKIN_STD = 5.0, 2.0
LEAST_SKIN = -4.0
TYPICAL_LOSS = 0.1  # of the largest drawdown in the well
TYPICAL_LAG = 0.02  # of the earliest time, since a change of rate, at which an observation well is read
FACTOR_STD = 2.0  # of a loss or a lag
SPREAD_STD = CASING_STD = 1.0


def with_typical_losses(flow: FlowModel, seen: Observations) -> FlowModel:
    """Only a well that is read at two rates or more can tell its loss from its skin."""
    rates: dict[tuple[float, float], set[float]] = {}
    falls: dict[tuple[float, float], float] = {}
    for action in actions(flow, seen):
        place = (action.well.x, action.well.y)
        rows = action.rows[action.is_inside]
        if rows.size and np.isfinite(seen.value[rows]).all():
            values = seen.value[rows]
            fall = np.ptp(values) if (seen.kind[rows] == "head").all() else np.abs(values).max()
            falls[place] = max(falls.get(place, 0.0), float(fall))
            running = np.abs(action.rates[action.is_inside])
            rates.setdefault(place, set()).update(running[running > 1e-6 * abs(action.well.rate)].tolist())

    def with_loss(well: Well) -> Well:
        own = rates.get((well.x, well.y), set())
        if well.loss or not own or max(own) < 1.2 * min(own):
            return well
        return replace(well, loss=TYPICAL_LOSS * falls[well.x, well.y] / max(own) ** 2)

    return flow.with_each_well(with_loss)


def with_typical_lag(flow: FlowModel, seen: Observations) -> FlowModel:
    """A sigma that is given is taken to be all the error that a reading has, so only an estimated one brings a lag."""
    earliest = np.inf
    for action in actions(flow, seen):
        counts = ~action.is_inside & np.isnan(seen.sigma[action.rows])
        earliest = min(earliest, action.since_change[counts].min(initial=np.inf))
    return replace(flow, lag=TYPICAL_LAG * float(earliest)) if np.isfinite(earliest) else flow


def default_unknowns(flow: FlowModel, asked: Observations, given: tuple[Unknown, ...]) -> tuple[Unknown, ...]:
    """For the readings and forecasts that are `asked`. A target on which a `given` unknown acts gets none."""
    read = [action.well for action in actions(flow, asked) if action.is_inside.any()]
    skin_std = SKIN_STD if any(well.rate for well in read) else SLUG_SKIN_STD
    skins = _by_well("skin", skin_std, {(well.x, well.y): well.name for well in read})
    guessed = [well for well in read if well.casing_radius == well.radius and not any(one.slug for one in read)]
    candidates = [
        replace(skins, bounds=(LEAST_SKIN, np.inf)),
        _by_well("casing", CASING_STD, {(well.x, well.y): well.name for well in guessed}),
        _by_well("loss", FACTOR_STD, {(well.x, well.y): well.name for well in read if well.loss}),
        _by_well("lag", FACTOR_STD, observed_wells(flow, asked) if flow.lag else {}),
    ]
    unknowns = [unknown for unknown in candidates if unknown.zone_names]
    targets = {target for unknown in given for target in unknown.targets}
    if "drainage_time" in targets and flow.drainage_spread == FlowModel.drainage_spread:
        unknowns.append(Unknown("drainage_spread", "drainage_spread", "uniform", _normal(SPREAD_STD)))
    taken = {unknown.name.casefold() for unknown in given}
    return tuple(
        replace(unknown, name=f"default_{unknown.name}") if unknown.name in taken else unknown
        for unknown in unknowns
        if unknown.target not in targets
    )


def _by_well(name: str, std: float, names: dict[Any, str]) -> Unknown:
    """`names` has each well's by its place."""
    places = np.array(list(names), float)
    return Unknown(name, f"wells.{name}", "well", _normal(std), zone_names=tuple(names.values()), places=places)


def _normal(std: float) -> GaussianField:
    return GaussianField(0.0, std**2, (1.0, 1.0))
