"""What a network was trained for, as a record. A problem is held against it, and its readings are put in order."""

import json
from collections import defaultdict
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.problem.flow import flow_fingerprint
from drkrnet_tf.problem.observations import NO_TEST
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import Unknown
from drkrnet_tf.simulators.runner import Runner
from drkrnet_tf.simulators.store import digest_of
from drkrnet_tf.workflows.simulating import Predictor

NAMED = 3
MEND = "Run `drkrnet amortise` for this problem, or leave out --amortised."
PARTS = {
    "grid": "grid",
    "model": "simulator, or version of it",
    "flow": "flow (its boundaries, recharge, wells or pumping tests)",
    "unknowns": "list of [[unknowns]]",
    "priors": "prior",
}


def set_up_record(problem: Problem, prior: JointPrior, predictor: Predictor) -> dict[str, Any]:
    """`sensors` has one entry for each reading, in the order that the network takes them."""
    grid, is_outside = problem.grid, isinstance(predictor, Runner)
    record = {
        "grid": f"{grid.nx} x {grid.ny} cells of {grid.dx:.6g} x {grid.dy:.6g} from ({grid.x[0]:.9g}, {grid.y[0]:.9g})",
        "model": _model_name(predictor),
        "flow": flow_fingerprint(problem.require_flow()) if _model_name(predictor) == "built in" else None,
        "unknowns": [_unknown_record(one) for one in problem.unknowns],
        "priors": [part.record for part in prior.parts],
        "sensors": _sensors(problem, with_details=is_outside or problem.is_transient),
    }
    return json.loads(json.dumps(record))  # as it is once it has been stored


def places_in(trained: dict[str, Any], wanted: dict[str, Any], names: tuple[str, ...]) -> np.ndarray:
    """Where each of the `wanted` set-up's readings stands among the `trained` one's. Another set-up is refused."""
    for key, part in PARTS.items():
        if trained[key] != wanted[key]:
            sizes = f" It has {trained[key]}, and the problem {wanted[key]}." if key == "grid" else ""
            raise InputError(f"The amortised network was trained for another {part}.{sizes} {MEND}")
    free = defaultdict(list)
    for place, sensor in enumerate(trained["sensors"]):
        free[sensor].append(place)
    places, strangers = [], []
    for name, sensor in zip(names, wanted["sensors"], strict=True):
        if free[sensor]:
            places.append(free[sensor].pop(0))
        else:
            strangers.append(f"{name} ({sensor})")
    if strangers:
        raise InputError(
            f"The amortised network was trained for other sensors. It does not know {listed(strangers, NAMED, '; ')}. "
            f"Leave those readings out. Or: {MEND}"
        )
    return np.array(places)


def _model_name(predictor: Predictor) -> str:
    if isinstance(predictor, Runner):
        return digest_of(predictor.simulator.own_identity())
    return str(getattr(predictor, "simulator", "built in"))


def _unknown_record(unknown: Unknown) -> list[Any]:
    zones = None if unknown.zones is None else digest_of([unknown.zones.tolist()])
    return [unknown.name, unknown.target, unknown.varies, unknown.is_factor, unknown.layers, zones]


def _sensors(problem: Problem, with_details: bool) -> list[str]:
    """A reading's name counts only where a simulator finds it by that. Its time does not count in steady flow."""
    seen = problem.observations
    sensors = []
    for index, kind in enumerate(seen.kind):
        words = [f"{kind} {seen.names[index]}" if kind in ("other", "output") else str(kind)]
        if np.isfinite(seen.x[index]):
            words.append(f"at ({seen.x[index]:.9g}, {seen.y[index]:.9g})")
        if seen.test[index] != NO_TEST:
            words.append(f"in test {problem.flow.tests[seen.test[index]].name}")
        details = sorted(seen.details.items()) if with_details else []
        words += [f"{name} {values[index]:.12g}" for name, values in details if np.isfinite(values[index])]
        sensors.append(" ".join(words))
    return sensors
