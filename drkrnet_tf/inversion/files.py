"""A posterior on disk. docs/outputs.md lists the files."""

import platform
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import tensorflow as tf

from drkrnet_tf.diagnostics.verdict import Check, Diagnostics
from drkrnet_tf.fields.facies import Facies
from drkrnet_tf.inversion.forecasting import write_forecasts
from drkrnet_tf.inversion.helper import Helper
from drkrnet_tf.inversion.model_results import forecast_columns, read_runs, whole_model, write_runs
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.inversion.samples import read_samples, read_unknowns
from drkrnet_tf.inversion.water import water_of
from drkrnet_tf.posterior.seams import LatentPool
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report import tasks
from drkrnet_tf.report.page import render_report
from drkrnet_tf.storage.atomic import whole_file
from drkrnet_tf.storage.folders import copy_files
from drkrnet_tf.storage.records import read_array, read_arrays, read_record, write_array, write_arrays, write_record
from drkrnet_tf.training.monitor import export, load_module

_PACKAGES = ("drkrnet-tf", "tensorflow", "tensorflow-probability", "keras", "numpy", "scipy")
_MAPS = ("prior_std", "printed_variance", "facies_probability")
_READINGS = ("predicted", "forecast_samples", "forecast_readings")
MOST_SENT_BYTES = 2**27  # of samples; a helper would hold several copies, to save a second of a long run


def write_result(posterior: Posterior, folder: Path, helper: Helper | None = None) -> None:
    """Fill an empty folder. A result that was loaded has no problem to draw a report from, so its files are copied."""
    problem, diagnostics = posterior.problem, posterior.diagnostics
    if problem is None:
        assert posterior.folder is not None
        read_record(posterior.folder / "summary.json", "result")  # refuses files that have been damaged since
        copy_files(posterior.folder, "summary.json", folder)
        return
    page = _begin_report(posterior, problem, helper if helper and _is_small(posterior) else Helper())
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
    from drkrnet_tf.inversion.netcdf import write_netcdf  # xarray loads while the helper draws

    write_netcdf(folder / "posterior.nc", posterior, problem.observations, problem.mesh)
    export(posterior.model(), folder / "posterior")
    summary = {"verdict": diagnostics.verdict, "reasons": diagnostics.reasons, "seed": posterior.settings["seed"]}
    summary |= {"settings": posterior.settings, "versions": versions(), "timings": posterior.timings}
    summary |= {"grid": asdict(posterior.grid), "notes": problem.notes, "diagnostics": asdict(diagnostics)}
    write_record(folder / "summary.json", "result", {**summary, "observations": problem.observations.names})
    with whole_file(folder / "report.html") as unfinished:
        unfinished.write_text(page(), encoding="utf-8")


def _is_small(posterior: Posterior) -> bool:
    return sum(samples.nbytes for samples in (posterior.samples, *posterior.unknowns.values())) <= MOST_SENT_BYTES


def _begin_report(posterior: Posterior, problem: Problem, helper: Helper) -> Callable[[], str]:
    """Returns a function that gives the page."""
    settings = {**posterior.settings, "seconds": posterior.timings, "versions": versions()}
    if model := whole_model(posterior):
        return helper.begin(partial(tasks.render_model, model, settings))
    samples = posterior.samples
    diagnostics = posterior.diagnostics
    further = posterior.further
    facies = Facies.from_record(found) if (found := settings["prior"].get("facies")) else None
    prior_std = posterior.maps["prior_std"]
    of_samples = helper.begin(
        partial(tasks.draw_samples, problem, samples, prior_std, diagnostics, settings, facies, further)
    )
    water = water_of(problem, posterior)
    of_means = helper.begin(partial(tasks.draw_means, problem, posterior.mean, water.heads if water else None))
    return lambda: render_report(problem, samples, diagnostics, settings, further, water, of_samples() | of_means())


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
