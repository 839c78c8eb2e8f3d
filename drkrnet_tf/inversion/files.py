"""A posterior on disk. docs/outputs.md lists the files."""

import platform
from dataclasses import asdict, replace
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import tensorflow as tf

from drkrnet_tf.diagnostics.verdict import Check, Diagnostics
from drkrnet_tf.fields.facies import Facies
from drkrnet_tf.inversion.ensemble import read_samples, read_unknowns
from drkrnet_tf.inversion.forecasts import write_forecasts
from drkrnet_tf.inversion.model_results import forecast_columns, read_runs, whole_model, write_runs
from drkrnet_tf.inversion.netcdf import write_netcdf
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.inversion.water import water_of
from drkrnet_tf.posterior.seams import LatentPool
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.model_page import render_model_report
from drkrnet_tf.report.page import render_report
from drkrnet_tf.report.pictures import of_means, of_samples
from drkrnet_tf.storage.atomic import whole_file
from drkrnet_tf.storage.folders import copy_files
from drkrnet_tf.storage.records import (
    read_array,
    read_arrays,
    read_record,
    without_folders,
    write_array,
    write_arrays,
    write_record,
)
from drkrnet_tf.training.monitor import export, exported_files, load_module

_PACKAGES = ("drkrnet-tf", "tensorflow", "tensorflow-probability", "keras", "numpy", "scipy")
_MAPS = ("prior_std", "printed_variance", "facies_probability")
_READINGS = ("predicted", "forecast_samples", "forecast_readings")


def result_files(problem: Problem, has_runs: bool) -> list[str]:
    """Those that a result may write, or that would be read as part of it. `has_runs` is of an outside simulator."""
    names = [f"{name}.npy" for name in ("samples", "mean", "std", *_READINGS, *_MAPS)]
    names += ["report.html", "posterior.nc", "latent.npz", "sizes.npz", "simulator_runs.npz"]
    names += exported_files("posterior")
    names += [f"unknowns/{unknown.name}.npy" for unknown in problem.unknowns]
    if problem.forecasts:
        names.append("forecasts.csv")
    if has_runs:
        names += ["samples.csv", "misfit.csv"]
    return names


def write_result(posterior: Posterior, folder: Path) -> None:
    """Fill an empty folder. A result that was loaded has no problem to draw a report from, so its files are copied."""
    if posterior.problem is None:
        assert posterior.folder is not None
        read_record(posterior.folder / "summary.json", "result")  # refuses files that have been damaged since
        copy_files(posterior.folder, "summary.json", folder)
        return
    problem = replace(posterior.problem, notes=without_folders(posterior.problem.notes))
    checks = [Check(**without_folders(asdict(check))) for check in posterior.diagnostics.checks]
    diagnostics = replace(posterior.diagnostics, checks=checks)
    settings = without_folders(posterior.settings)
    posterior = replace(posterior, problem=problem, diagnostics=diagnostics, settings=settings)
    arrays = {name: getattr(posterior, name) for name in ("samples", "mean", "std", *_READINGS)} | posterior.maps
    arrays |= {f"unknowns/{name}": samples for name, samples in posterior.unknowns.items()}
    for name, array in arrays.items():
        if array is not None:
            write_array(folder / f"{name}.npy", array)
    if posterior.sizes:
        write_arrays(folder / "sizes.npz", posterior.sizes)
    if posterior.forecast_samples is not None and posterior.forecast_readings is not None:
        more = forecast_columns(posterior)
        write_forecasts(
            folder / "forecasts.csv", problem, posterior.forecast_samples, posterior.forecast_readings, more
        )
    write_runs(posterior, folder)
    write_arrays(folder / "latent.npz", asdict(posterior.latent))
    write_netcdf(folder / "posterior.nc", posterior, problem.observations, problem.mesh)
    export(posterior.model(), folder / "posterior")
    summary = {"verdict": diagnostics.verdict, "reasons": diagnostics.reasons, "seed": posterior.settings["seed"]}
    summary |= {"settings": posterior.settings, "versions": versions(), "timings": posterior.timings}
    summary |= {"grid": asdict(posterior.grid), "notes": problem.notes, "diagnostics": asdict(diagnostics)}
    write_record(folder / "summary.json", "result", {**summary, "observations": problem.observations.names})
    with whole_file(folder / "report.html") as unfinished:
        unfinished.write_text(_report(posterior, problem), encoding="utf-8")


def _report(posterior: Posterior, problem: Problem) -> str:
    settings = {**posterior.settings, "seconds": posterior.timings, "versions": versions()}
    if model := whole_model(posterior):
        return render_model_report(model, settings)
    samples = posterior.samples
    diagnostics = posterior.diagnostics
    further = posterior.further
    facies = Facies.from_record(found) if (found := settings["prior"].get("facies")) else None
    water = water_of(problem, posterior)
    pictures = of_samples(problem, samples, posterior.maps["prior_std"], diagnostics, settings, facies, further)
    pictures |= of_means(problem, posterior.mean, water.heads if water else None)
    return render_report(problem, samples, diagnostics, settings, further, water, pictures)


def read_result(folder: Path) -> Posterior:
    grid, samples, summary = read_samples(folder)
    found = summary["diagnostics"]
    diagnostics = Diagnostics(**{**found, "checks": [Check(**check) for check in found["checks"]]})
    model = load_module(folder / "posterior", "invert again")
    latent = LatentPool(**read_arrays(folder / "latent.npz"))
    return Posterior(
        grid,
        samples,
        diagnostics,
        summary["settings"],
        summary["timings"],
        latent,
        lambda: model,
        _arrays_present(folder, _MAPS),
        folder=folder,
        runs=read_runs(folder),
        unknowns=read_unknowns(folder, summary["settings"]),
        sizes=read_arrays(folder / "sizes.npz") if (folder / "sizes.npz").exists() else {},
        **_arrays_present(folder, _READINGS),
    )


def _arrays_present(folder: Path, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: read_array(folder / f"{name}.npy") for name in names if (folder / f"{name}.npy").exists()}


def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "tensorflow": tf.__version__}
    for package in _PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:  # as in a checkout that was never installed
            found.setdefault(package, "unknown")
    return found
