"""The samples of a result, held against the problem that they are used with. This needs no TensorFlow."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from drkrnet_tf.diagnostics.verdict import Check, Diagnostics
from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.fields.statistics import forecast_band
from drkrnet_tf.formats.tables import read_table
from drkrnet_tf.problem.flow import PumpingTest, matches_fingerprint
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.storage.records import read_array, read_record, reading

if TYPE_CHECKING:
    from drkrnet_tf.inversion.result import Posterior

CHANGED = (
    "the problem's [flow] is not the one that this result was fitted to, so its samples may not match the readings. "
    "Invert again, or put the change in the scenario."
)

Samples = Mapping[str, np.ndarray]  # of ln K and of each other unknown, by name
Ensemble: TypeAlias = "Posterior | StoredEnsemble"


class StoredEnsemble(NamedTuple):
    """These parts of a `Posterior`, which are quick to read."""

    grid: Grid
    samples: np.ndarray
    unknowns: dict[str, np.ndarray]
    settings: dict[str, Any]
    timings: dict[str, float]
    forecast_samples: np.ndarray | None
    diagnostics: Diagnostics
    folder: Path


def ensemble_of(result: "Posterior | str | Path") -> Ensemble:
    if not isinstance(result, str | Path):
        return result
    folder = Path(result)
    grid, samples, summary = read_samples(folder)
    settings, found = summary["settings"], summary["diagnostics"]
    diagnostics = Diagnostics(**{**found, "checks": [Check(**check) for check in found["checks"]]})
    names = [unknown["name"] for unknown in settings.get("unknowns", [])]
    unknowns = {name: read_array(folder / "unknowns" / f"{name}.npy") for name in names}
    path = folder / "forecast_samples.npy"
    forecasts = read_array(path) if path.exists() else None
    return StoredEnsemble(grid, samples, unknowns, settings, summary["timings"], forecasts, diagnostics, folder)


def read_samples(folder: Path) -> tuple[Grid, np.ndarray, dict[str, Any]]:
    """Also the summary, since reading that again would check every file again."""
    with reading(folder / "summary.json"):
        summary = read_record(folder / "summary.json", "result")
        return Grid.from_record(summary["grid"]), read_array(folder / "samples.npy"), summary


def samples_of(result: Ensemble, count: int | None = None) -> Samples:
    """The first `count`, or else all."""
    return {name: values[:count] for name, values in {LNK: result.samples, **result.unknowns}.items()}


def only_run(realisations: int, settings: dict[str, Any]) -> tuple[int, list[str]]:
    """How many to write, with a note if that is fewer. An emulator's samples may not fit the readings, or not run."""
    count = min(realisations, settings.get("samples_run", realisations))
    note = f"Only {count} samples were run and made to fit, so only those are written. Invert with more --runs."
    return count, [note] if count < realisations else []


def as_inverted(problem: Problem, result: Ensemble) -> Problem:
    """The first releases made a finer grid around the wells, and added no unknowns. Their results keep both."""
    stored = {one["name"] for one in result.settings.get("unknowns", [])}
    fits = result.grid == problem.grid and stored >= {one.name for one in problem.unknowns}
    if fits or problem.as_first_read is None:
        return problem
    with suppress(InputError):  # as where the wells lie outside that grid
        first = problem.as_first_read(result.grid)
        if matches_fingerprint(result.settings.get("flow_fingerprint"), first.require_flow()):
            return first
    return problem


def matched_samples(problem: Problem, result: Ensemble) -> tuple[Samples, tuple[str, ...]]:
    """Refuse a result that the problem's built-in flow cannot take. There is a note if that flow has changed."""
    flow = problem.require_flow()
    if result.grid != problem.grid or not np.isfinite(result.samples[0][problem.active]).all():
        raise InputError("The result is for another grid, or other active cells. Give the problem that it came from.")
    require_same_unknowns(problem, result.settings)
    is_same = matches_fingerprint(result.settings.get("flow_fingerprint"), flow)
    return samples_of(result), () if is_same else (CHANGED,)


def require_same_unknowns(problem: Problem, settings: dict[str, Any]) -> None:
    stored = {(one["name"], one["target"], one["varies"], *one["zones"]) for one in settings.get("unknowns", [])}
    given = {(one.name, one.target, one.varies, *one.zone_names) for one in problem.unknowns}
    if differing := sorted({name for name, *_ in stored ^ given}):
        raise InputError(
            f"The problem's [[unknowns]] are not those that the result was fitted with: they differ in "
            f"{listed(differing)}. Give the problem that it came from, or invert again."
        )


def as_it_was_run(problem: Problem, posterior: "Posterior") -> Problem:
    """With the places and times that the simulator gave to the forecasts, of which a table may have only the dates.

    The runs' outputs are found by their rows in the problem's tables, so those must not have changed.
    """
    forecasts = problem.forecasts
    stored = _stored_forecasts(posterior)
    is_same = len(posterior.diagnostics.sigma) == len(problem.observations)
    is_same &= (forecasts.names if forecasts else ()) == (stored.names if stored else ())
    if is_same and forecasts and stored:
        given, run = _coordinates(forecasts), _coordinates(stored)
        is_same = bool(np.all(np.isclose(given, run, rtol=1e-12, atol=0) | np.isnan(given) | np.isnan(run)))
        forecasts = replace(forecasts, x=stored.x, y=stored.y, details=forecasts.details | stored.details)
    if not is_same:
        raise InputError(
            "The problem's readings or forecasts are not those that the simulator was run for. Give the problem that "
            "the result came from, or invert again."
        )
    return replace(problem, forecasts=forecasts)


def _coordinates(forecasts: Observations) -> np.ndarray:
    return np.array([forecasts.x, forecasts.y, forecasts.detail("time"), forecasts.detail("date").round()])


def _stored_forecasts(posterior: "Posterior") -> Observations | None:
    if posterior.problem is not None:
        return posterior.problem.forecasts
    if posterior.folder is None or not (path := posterior.folder / "forecasts.csv").exists():
        return None
    table = read_table(path, ["name", "x", "y", "kind"])
    column = {heading: index for index, heading in enumerate(table.headings)}
    names = tuple(table.texts(column["name"]))
    points = Observations.heads_at(names, table.numbers(column["x"]), table.numbers(column["y"]))
    if "time" in column:
        points.details["time"] = table.numbers(column["time"])
    if "date" in column:
        dates = np.array(table.texts(column["date"]), "datetime64[s]")
        points.details["date"] = np.where(np.isnat(dates), np.nan, dates.astype(float))
    return points


def point_columns(points: Observations, tests: Sequence[PumpingTest] = (), blanks: bool = False) -> dict[str, Any]:
    """What names each point in a table. A detail that no point has is left out, unless `blanks` are wanted."""
    columns = {"name": list(points.names), "x": points.x, "y": points.y, "kind": points.kind}
    if tests and (points.test != NO_TEST).any():
        columns["test"] = ["" if index == NO_TEST else tests[index].name for index in points.test]
    details = points.written_details()
    return columns | {name: details[name] for name in details if blanks or np.isfinite(points.detail(name)).any()}


def quantile_columns(stem: str, band: np.ndarray) -> dict[str, np.ndarray]:
    """Such as "head_q05"."""
    return dict(zip((f"{stem}q05", f"{stem}q50", f"{stem}q95"), band, strict=True))


def forecast_columns(values: np.ndarray) -> dict[str, np.ndarray]:
    """The quantiles, and the shares of the samples that are dry and that have no value, if there are such."""
    has_failed = np.isnan(values) & ~np.isnan(values).all(0)  # one that no sample has was withheld
    shares = {"chance_dry": np.isinf(values).mean(0), "chance_failed": has_failed.mean(0)}
    return quantile_columns("", forecast_band(values)) | {name: share for name, share in shares.items() if share.any()}


def forecast_keys(points: Observations) -> str:
    """Equal for tables that ask for the same forecasts in the same order."""
    columns = [np.asarray(column).tolist() for column in point_columns(points).values()]
    return hashlib.sha256(repr(columns).encode()).hexdigest()[:16]
