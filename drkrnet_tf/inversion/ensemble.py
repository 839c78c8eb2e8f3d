"""The samples of a result, held against the problem that they are used with. This needs no TensorFlow."""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.flow import matches_fingerprint
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.storage.records import read_array, read_record, reading

if TYPE_CHECKING:
    from drkrnet_tf.inversion.result import Posterior

CHANGED = (
    "the problem's [flow] is not the one that this result was fitted to, so its samples may not match the readings. "
    "Invert again, or put the change in the scenario."
)


def read_samples(folder: Path) -> tuple[Grid, np.ndarray, dict[str, Any]]:
    """Also the summary, since reading that again would check every file again."""
    with reading(folder / "summary.json"):
        summary = read_record(folder / "summary.json", "result")
        return Grid.from_record(summary["grid"]), read_array(folder / "samples.npy"), summary


def read_unknowns(folder: Path, settings: dict[str, Any]) -> dict[str, np.ndarray]:
    """The samples of each further unknown, by its name. `settings` are the summary's."""
    names = [unknown["name"] for unknown in settings.get("unknowns", [])]
    return {name: read_array(folder / "unknowns" / f"{name}.npy") for name in names}


def match_problem(problem: Problem, grid: Grid, fields: np.ndarray, settings: dict[str, Any]) -> tuple[str, ...]:
    """Refuse a result that the problem's built-in flow cannot take. Gives a note if that flow has changed."""
    if grid != problem.grid or not np.isfinite(fields[0][problem.active]).all():
        raise InputError("The result is for another grid, or other active cells. Give the problem that it came from.")
    require_same_unknowns(problem, settings)
    is_same = matches_fingerprint(settings.get("flow_fingerprint"), problem.require_flow())
    return () if is_same else (CHANGED,)


def require_same_unknowns(problem: Problem, settings: dict[str, Any]) -> None:
    stored = {(one["name"], one["target"], one["varies"], *one["zones"]) for one in settings.get("unknowns", [])}
    given = {(one.name, one.target, one.varies, *one.zone_names) for one in problem.unknowns}
    if differing := sorted({name for name, *_ in stored ^ given}):
        raise InputError(
            f"The problem's [[unknowns]] are not those that the result was fitted with: they differ in "
            f"{listed(differing)}. Give the problem that it came from, or invert again."
        )


def point_columns(points: Observations) -> dict[str, Any]:
    details = {name: own for name, own in points.written_details().items() if np.isfinite(points.detail(name)).any()}
    return {"name": np.array(points.names), "x": points.x, "y": points.y, "kind": points.kind, **details}


def forecast_keys(points: Observations) -> str:
    """Equal for tables that ask for the same forecasts in the same order."""
    columns = [np.asarray(column).tolist() for column in point_columns(points).values()]
    return hashlib.sha256(repr(columns).encode()).hexdigest()[:16]


def matched_samples(problem: Problem, posterior: "Posterior") -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """Those of ln K and each other unknown, by name, for the built-in solver; and a note if the flow has changed."""
    notes = match_problem(problem, posterior.grid, posterior.samples, posterior.settings)
    return {LNK: posterior.samples, **posterior.unknowns}, notes


def typical_sizes(posterior: "Posterior") -> dict[str, float]:
    return {name: float(np.median(draws)) for name, draws in posterior.sizes.items()}
