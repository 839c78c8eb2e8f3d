"""A posterior on disk. docs/outputs.md lists the files."""

import platform
from dataclasses import asdict, replace
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from drkrnet_tf.diagnostics.verdict import Check
from drkrnet_tf.fields.statistics import forecast_band
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.inversion.ensemble import ensemble_of, quantile_columns
from drkrnet_tf.inversion.forecasts import SimulatorRuns, write_forecasts
from drkrnet_tf.inversion.netcdf import write_netcdf
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.inversion.sections import Report
from drkrnet_tf.posterior.seams import LatentPool
from drkrnet_tf.problem.parameters import Parameters
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.storage import records
from drkrnet_tf.storage.folders import copy_files
from drkrnet_tf.training.monitor import export, exported_files, load_module

_PACKAGES = ("drkrnet-tf", "tensorflow", "tensorflow-probability", "keras", "numpy", "scipy")
_RUNS = "simulator_runs.npz"
_MAPS = ("prior_std", "printed_variance", "facies_probability")
_READINGS = ("predicted", "forecast_samples", "forecast_readings")


def result_files(problem: Problem, has_runs: bool) -> list[str]:
    """Those that a result may write, or that would be read as part of it. `has_runs` is of an outside simulator."""
    names = [f"{name}.npy" for name in ("samples", "mean", "std", *_READINGS, *_MAPS)]
    names += ["report.html", "posterior.nc", "latent.npz", "sizes.npz", _RUNS]
    names += exported_files("posterior")
    names += [f"unknowns/{unknown.name}.npy" for unknown in problem.unknowns]
    if problem.forecasts:
        names.append("forecasts.csv")
    if any(isinstance(unknown, Parameters) for unknown in problem.unknowns):
        names += ["par.csv", "obs.csv"]
    if has_runs:
        names += ["samples.csv", "misfit.csv"]
    return names


def write_result(posterior: Posterior, folder: Path) -> None:
    """Fill an empty folder. A result that was loaded has no problem to draw a report from, so its files are copied."""
    if posterior.problem is None:
        assert posterior.folder is not None
        records.read_record(posterior.folder / "summary.json", "result")  # refuses files that have been damaged since
        copy_files(posterior.folder, "summary.json", folder)
        return
    problem = replace(posterior.problem, notes=records.without_folders(posterior.problem.notes))
    checks = [Check(**records.without_folders(asdict(check))) for check in posterior.diagnostics.checks]
    diagnostics = replace(posterior.diagnostics, checks=checks)
    settings = records.without_folders(posterior.settings)
    posterior = replace(posterior, problem=problem, diagnostics=diagnostics, settings=settings)
    report = Report(problem, posterior)
    arrays = {name: getattr(posterior, name) for name in ("samples", "mean", "std", *_READINGS)} | posterior.maps
    arrays |= {f"unknowns/{name}": samples for name, samples in posterior.unknowns.items()}
    for name, array in arrays.items():
        if array is not None:
            records.write_array(folder / f"{name}.npy", array)
    if posterior.sizes:
        records.write_arrays(folder / "sizes.npz", posterior.sizes)
    if posterior.forecast_samples is not None and posterior.forecast_readings is not None:
        more = _forecast_columns(problem, posterior.runs)
        write_forecasts(
            folder / "forecasts.csv", problem, posterior.forecast_samples, posterior.forecast_readings, more
        )
    for name, columns in posterior.tables.items():
        write_table(folder / name, columns)
    if posterior.runs:
        _write_runs(posterior, problem, posterior.runs, folder)
    records.write_arrays(folder / "latent.npz", asdict(posterior.latent))
    write_netcdf(folder / "posterior.nc", posterior, problem.observations, problem.mesh)
    export(posterior.model(), folder / "posterior")
    summary = {"verdict": diagnostics.verdict, "reasons": diagnostics.reasons, "seed": posterior.settings["seed"]}
    summary |= {"settings": posterior.settings, "versions": versions(), "timings": posterior.timings}
    summary |= {"grid": asdict(posterior.grid), "notes": problem.notes, "diagnostics": asdict(diagnostics)}
    records.write_record(folder / "summary.json", "result", {**summary, "observations": problem.observations.names})
    listed = {**settings, "seconds": posterior.timings, "versions": versions()}
    report.write(folder / "report.html", listed)


def _write_runs(posterior: Posterior, problem: Problem, runs: SimulatorRuns, folder: Path) -> None:
    """A simulator's runs themselves, the misfit by group and round, and which samples were run."""
    seen = problem.observations
    sigma = posterior.diagnostics.sigma
    records.write_arrays(folder / _RUNS, {name: array for name, array in asdict(runs).items() if array is not None})
    write_table(folder / "misfit.csv", runs.by_round(seen, sigma))
    numbers = np.arange(1, len(posterior.samples) + 1)
    assert posterior.predicted is not None
    squares = (seen.misfit(posterior.predicted) / sigma) ** 2
    chi_square = np.full(len(numbers), np.nan)
    chi_square[: len(squares)] = squares.mean(1)
    source = np.where(numbers <= len(squares), "simulator", "emulator")
    write_table(folder / "samples.csv", {"sample": numbers, "source": source, "chi_square": chi_square})


def _forecast_columns(problem: Problem, runs: SimulatorRuns | None) -> dict[str, np.ndarray]:
    """Each forecast's quantiles under the prior, and each block's share of its variance under the posterior."""
    if runs is None or runs.prior_forecasts is None:
        return {}
    columns = quantile_columns("prior_", forecast_band(runs.prior_forecasts))
    return columns | {f"share_{block}": share.round(3) for block, share in runs.shares(problem).items()}


def read_result(folder: Path) -> Posterior:
    stored = ensemble_of(folder)
    model = load_module(folder / "posterior", "invert again")
    latent = LatentPool(**records.read_arrays(folder / "latent.npz"))
    return Posterior(
        stored.grid,
        stored.samples,
        stored.diagnostics,
        stored.settings,
        stored.timings,
        latent,
        lambda: model,
        _arrays_present(folder, _MAPS),
        folder=folder,
        runs=SimulatorRuns(**records.read_arrays(folder / _RUNS)) if (folder / _RUNS).exists() else None,
        unknowns=stored.unknowns,
        sizes=records.read_arrays(folder / "sizes.npz") if (folder / "sizes.npz").exists() else {},
        **_arrays_present(folder, _READINGS),
    )


def _arrays_present(folder: Path, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: records.read_array(folder / f"{name}.npy") for name in names if (folder / f"{name}.npy").exists()}


def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "tensorflow": tf.__version__}
    for package in _PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:  # as in a checkout that was never installed
            found.setdefault(package, "unknown")
    return found
