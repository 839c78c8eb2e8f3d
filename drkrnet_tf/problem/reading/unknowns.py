"""What is to be inferred: the [prior] of ln K, and the [[unknowns]] beside it."""

import math
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.problem.flow import FlowModel, NoFlow
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import EDGES
from drkrnet_tf.problem.pumping import observed_wells
from drkrnet_tf.problem.reading.grid import zone_codes
from drkrnet_tf.problem.reading.keys import suggestion
from drkrnet_tf.problem.reading.schema import CovarianceKeys, ProblemFile, UnknownKeys
from drkrnet_tf.problem.unknowns import LNK, NO_ZONE, OF_WELLS, SCALED, SHIFTED, UNIFORM, Unknown

_SAFE_NAME = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)$)\w[\w-]{0,63}", re.IGNORECASE)  # on Windows too
_UNUSED_LENGTHS = (1.0, 1.0)  # where nothing varies in space; None would ask for them to be estimated
_WIDEST_FACTOR = 20.0  # a wider spread of a factor's logarithm overflows float32
_NARROWEST_FACTOR = 1e-3
_USUAL_SPREAD = 0.5  # the centre of an estimated `std`
_COUNTS_WITH = dict.fromkeys(("lengths", "model", "angle", "prior", "layer_correlation"), "cell")
_COUNTS_WITH |= {"zones": "zone", "periods": "period"}


def read_prior(document: ProblemFile) -> GaussianField | None:
    if (keys := document.prior) is None:
        return None
    if keys.variance == 0 and keys.mean_std == 0 and not document.unknowns:
        raise keys.error(
            "variance", "nothing is left to infer. Give a variance above 0, or `mean_std` for a uniform aquifer."
        )
    variance = None if keys.variance == "estimate" else keys.variance
    return _gaussian(keys, keys.mean, variance, is_field=variance != 0)


def read_unknowns(document: ProblemFile, flow: FlowModel | NoFlow, asked: Observations) -> tuple[Unknown, ...]:
    """`asked` are the readings and the forecasts."""
    if not document.unknowns:
        return ()
    taken = {LNK}
    for keys in document.unknowns:
        if not _SAFE_NAME.fullmatch(keys.name):
            raise keys.error("name", f"{keys.name!r} cannot name a file. Use up to 64 letters, digits, _ and -.")
        if keys.name.casefold() in taken:
            raise keys.error("name", f"{keys.name!r} is taken, by ln K or an earlier unknown. Choose another name.")
        taken.add(keys.name.casefold())
    return tuple(_unknown(keys, flow, asked) for keys in document.unknowns)


def _unknown(keys: UnknownKeys, flow: FlowModel | NoFlow, asked: Observations) -> Unknown:
    targets = list(dict.fromkeys(target.lower() for target in keys.scales or keys.shifts))
    if not (targets and all(targets)):
        raise keys.error("", 'it changes nothing. Name what it does, as in scales = "npf.k".')
    if isinstance(flow, FlowModel):
        return _of_built_in(keys, targets, flow, asked)
    return replace(
        _as_written(keys, targets),
        scales="scales" in keys,
        layers=tuple(sorted({layer - 1 for layer in keys.layers})),
        periods=keys.periods,
        layer_correlation=keys.layer_correlation,
    )


def _as_written(keys: UnknownKeys, targets: list[str]) -> Unknown:
    for key, way in _COUNTS_WITH.items():
        if key in keys and keys.varies != way:
            raise keys.error(key, f'this counts only with varies = "{way}". Set that, or remove `{key}`.')
    if keys.varies == "zone" and keys.zones is None:
        raise keys.error("", '`zones` is missing. Name a grid of whole numbers, as in zones = "zones.asc".')
    read_zones = partial(zone_codes, keys) if keys.zones else None
    target = ", ".join(targets)
    return Unknown(
        keys.name, target, cast(Any, keys.varies), _prior_of(keys), read_zones=read_zones, bounds=_bounds(keys)
    )


def _bounds(keys: UnknownKeys) -> tuple[float, float]:
    if keys.bounds is None:
        return Unknown.bounds
    low, high = keys.bounds
    if low >= high:
        raise keys.error("bounds", f"{low:g} is not below {high:g}. Give the lower bound first.")
    if "scales" not in keys:
        return low, high
    if low < 0:
        raise keys.error("bounds", f"a factor cannot be {low:g}. Bound the factor, not its logarithm, as in [0.5, 2].")
    return math.log(low) if low else -math.inf, math.log(high)


def _of_built_in(keys: UnknownKeys, targets: list[str], flow: FlowModel, asked: Observations) -> Unknown:
    action = "scales" if "scales" in keys else "shifts"
    for target in targets:
        _require_known(keys, action, target)
        if target in UNIFORM and keys.varies != "uniform":
            raise keys.error("varies", f"{target} is one number for the whole aquifer. Remove this.")
    if keys.varies in ("layer", "period"):
        raise keys.error("varies", f'the built-in flow has no {keys.varies}s. Choose "uniform", "zone" or "cell".')
    for key in ("layers", "layer_correlation"):
        if key in keys:
            raise keys.error(key, "the built-in flow has one layer. Remove this.")
    unknown = _as_written(keys, targets)
    if len(targets) > 1 and any(target.startswith("wells.") for target in targets):
        raise keys.error(action, "a rate, skin, loss or lag needs an unknown of its own. Name only that here.")
    if unknown.target in OF_WELLS:
        return _of_wells(keys, action, unknown, flow, asked)
    cells = np.zeros(flow.grid.shape, bool)
    for target in targets:
        own, mend = _cells_of(target, flow)
        if not own.any():
            raise keys.error(action, f"the problem has no {target} to change. {mend}, or remove this unknown.")
        cells |= own
    try:
        unknown, outside = unknown.zoned(cells, flow.grid)
    except InputError as error:
        raise error if str(error).startswith(keys.place()) else keys.error("zones", str(error)) from None
    if outside:
        keys.note("zones", f"{unknown.target} is held as given in {outside:,} cells that lie in no zone.")
    shares = [getattr(flow, target) for target in targets if target in ("storage", "specific_yield")]
    if not shares:
        return unknown
    positions = np.arange(cells.size).reshape(cells.shape) if unknown.varies == "cell" else unknown.zones
    positions = np.where(cells, 0 if positions is None else positions, NO_ZONE)
    return unknown.below_ceiling(np.max(shares, 0).ravel(), positions.ravel())


def _of_wells(keys: UnknownKeys, action: str, unknown: Unknown, flow: FlowModel, asked: Observations) -> Unknown:
    """With the names of the wells that have its target."""
    if "varies" in keys:
        raise keys.error("varies", f"{unknown.target} has one value for each well. Remove this.")
    places: dict[Any, str]
    if unknown.target == "wells.lag":
        places = observed_wells(flow, asked) if flow.lag else {}
        mend = "Give a typical `lag` in [flow], and readings from outside the pumped wells"
    else:
        key = {"wells.skin": "radius", "wells.loss": "loss", "wells.casing": "casing_radius"}[unknown.target]
        places = {(well.x, well.y): well.name for well in flow.all_wells if getattr(well, key)}
        mend = f"Give `storage`, and a pumped well's `{key}`"
    if not places or flow.storage is None:
        raise keys.error(action, f"the problem has no {unknown.target} to change. {mend}, or remove this unknown.")
    return replace(unknown, varies="well", zone_names=tuple(places.values()), places=np.array(list(places), float))


def _require_known(keys: UnknownKeys, key: str, target: str) -> None:
    choices = {"scales": SCALED, "shifts": SHIFTED}
    if target in choices[key]:
        return
    for other, targets in choices.items():
        if target in targets:
            raise keys.error(key, f'{target} cannot be changed in this way. Write {other} = "{target}".')
    for_modflow = " For a value of a MODFLOW model, describe no flow here." * ("." in target)
    raise keys.error(key, f"{target!r} is not known. {suggestion(target, choices[key])}{for_modflow}")


def _cells_of(target: str, flow: FlowModel) -> tuple[np.ndarray, str]:
    """The cells in which the target acts, and the mend if there are none."""
    subject, _, side = target.partition(".")
    cells = np.zeros(flow.grid.shape, bool)
    if subject == "boundary":
        cells[EDGES[side]] = flow.sides[side].kind == "head"
        return cells, f"Give {side} = {{ head = ... }} in [flow.boundary]"
    if subject == "wells":
        running = [well for well in flow.wells if well.rate]
        cells[flow.grid.cell_of([well.x for well in running], [well.y for well in running])] = True
        return cells, "It means the wells in [flow], which always run, and not those of tests. Add such a well"
    if subject == "rivers":
        return flow.river_conductance > 0, "Add [[flow.rivers]]"
    if subject == "fixed_heads":
        return np.isfinite(flow.fixed_head), "Add [[flow.fixed_heads]]"
    if subject == "anisotropy":
        return flow.active & (flow.storage is not None and flow.has_thickness), "Give `storage` and `thickness`"
    if subject == "drainage_spread" and not flow.drainage_time:
        subject = "drainage_time"
    values = getattr(flow, subject)
    return cells if values is None else flow.active & (values != 0), f"Give your best guess of `{subject}` in [flow]"


def _prior_of(keys: UnknownKeys) -> GaussianField | Path:
    if keys.prior is not None:
        for key in CovarianceKeys.model_fields:
            if key in keys:
                raise keys.error(key, f"a trained `prior` brings its own. Remove `{key}`.")
        return keys.prior
    if keys.varies == "period" and "mean_std" not in keys:  # so that a bias which the readings show reaches forecasts
        keys = keys.model_copy(update={"mean_std": _USUAL_SPREAD if keys.std == "estimate" else keys.std})
    if keys.std == "estimate":
        return _gaussian(keys, 0.0, None, is_field=keys.varies == "cell")
    spread = max(keys.std, keys.mean_std)
    if spread == 0:
        raise keys.error("std", "with no spread, this is not unknown. Give `std` or `mean_std` above 0.")
    meaning = "is the spread of the factor's natural logarithm, so 0.7 means a factor of about 2"
    if "scales" in keys and spread > _WIDEST_FACTOR:
        raise keys.error("std", f"{spread:g} is too wide. It {meaning}.")
    if "scales" in keys and spread < _NARROWEST_FACTOR:
        keys.note("std", f"{spread:g} holds {', '.join(keys.scales)} all but fixed. It {meaning}.")
    return _gaussian(keys, 0.0, keys.std**2, is_field=keys.varies == "cell" and keys.std > 0)


def _gaussian(keys: CovarianceKeys, mean: float, variance: float | None, is_field: bool) -> GaussianField:
    lengths: tuple[float, float] | None = _UNUSED_LENGTHS
    if isinstance(keys.lengths, tuple):
        lengths = keys.lengths
    elif is_field and keys.lengths is None:
        raise keys.error("", '`lengths` is missing. Add a correlation length, or lengths = "estimate".')
    elif is_field:
        lengths = None
        if keys.angle:
            keys.note("angle", "an estimated length is the same in every direction, so the angle has no effect.")
    return GaussianField(mean, variance, lengths, keys.model, keys.angle, keys.mean_std)
