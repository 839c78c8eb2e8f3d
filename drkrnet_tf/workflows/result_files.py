"""A posterior on disk. docs/results.md lists the files."""

import io
import platform
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np
import tensorflow as tf
import xarray as xr

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.facies import Facies
from drkrnet_tf.inference.diagnostics import Check, Diagnostics
from drkrnet_tf.inference.posterior import LatentPool, Posterior
from drkrnet_tf.physics.problem import Observations
from drkrnet_tf.report.page import render_report
from drkrnet_tf.storage.atomic import whole_file
from drkrnet_tf.storage.folders import copy_files
from drkrnet_tf.storage.records import read_array, read_arrays, read_record, write_array, write_arrays, write_record
from drkrnet_tf.training.export import export
from drkrnet_tf.workflows.result_samples import read_samples

_PACKAGES = ("drkrnet-tf", "tensorflow", "tensorflow-probability", "keras", "numpy", "scipy")
_MAPS = ("prior_std", "printed_variance", "facies_probability")


def write_result(posterior: Posterior, folder: Path) -> None:
    """Fill an empty folder. A result that was loaded has no problem to draw a report from, so its files are copied."""
    problem, diagnostics = posterior.problem, posterior.diagnostics
    if problem is None:
        assert posterior.folder is not None
        read_record(posterior.folder / "summary.json", "result")  # refuses files that have been damaged since
        copy_files(posterior.folder, "summary.json", folder)
        return
    for name, array in {
        "samples": posterior.samples,
        "mean": posterior.mean,
        "std": posterior.std,
        **posterior.maps,
    }.items():
        write_array(folder / f"{name}.npy", array)
    write_arrays(folder / "latent.npz", asdict(posterior.latent))
    netcdf = io.BytesIO()  # HDF5 does not survive a full disk
    _tree(posterior, problem.observations).to_netcdf(netcdf, engine="h5netcdf", write_inherited_coords=True)
    with whole_file(folder / "posterior.nc") as partial:
        partial.write_bytes(netcdf.getbuffer())
    export(posterior.model, folder / "posterior")
    summary = {"verdict": diagnostics.verdict, "reasons": diagnostics.reasons, "seed": posterior.settings["seed"]}
    summary |= {"settings": posterior.settings, "versions": versions(), "timings": posterior.timings}
    summary |= {"grid": asdict(posterior.grid), "notes": problem.notes, "diagnostics": asdict(diagnostics)}
    write_record(folder / "summary.json", "result", {**summary, "observations": problem.observations.names})
    shown = {**posterior.settings, "seconds": posterior.timings, "versions": versions()}
    with whole_file(folder / "report.html") as partial:
        facies = Facies.from_record(found) if (found := posterior.settings["prior"].get("facies")) else None
        page = render_report(problem, posterior.samples, posterior.maps["prior_std"], diagnostics, shown, facies)
        partial.write_text(page, encoding="utf-8")


def read_result(folder: Path) -> Posterior:
    summary, (grid, samples) = read_record(folder / "summary.json", "result"), read_samples(folder)
    found = summary["diagnostics"]
    diagnostics = Diagnostics(**{**found, "checks": [Check(**check) for check in found["checks"]]})
    maps = {name: read_array(folder / f"{name}.npy") for name in _MAPS if (folder / f"{name}.npy").exists()}
    try:
        model = tf.saved_model.load(str(folder / "posterior"))
    except (OSError, tf.errors.OpError) as error:
        raise InputError(f"{folder / 'posterior'} is missing or damaged. Restore it, or invert again.") from error
    latent = LatentPool(**read_arrays(folder / "latent.npz"))
    return Posterior(
        grid, samples, diagnostics, summary["settings"], summary["timings"], latent, model, maps, folder=folder
    )


def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "tensorflow": tf.__version__}
    for package in _PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:  # as in a checkout that was never installed
            found.setdefault(package, "unknown")
    return found


def _tree(posterior: Posterior, seen: Observations) -> xr.DataTree:
    """ArviZ's layout of groups. The root holds the mean and standard deviation, for a plain `open_dataset`."""
    place, pool = {"y": posterior.grid.y_centres, "x": posterior.grid.x_centres}, posterior.latent

    def numbered(array: np.ndarray) -> dict[str, np.ndarray]:
        return {"chain": np.arange(array.shape[0]), "draw": np.arange(array.shape[1])}

    fields, weights = posterior.samples[None], pool.weights.reshape(pool.points.shape[:2])
    maps: dict[str, tuple] = {"mean": (("y", "x"), posterior.mean), "std": (("y", "x"), posterior.std)}
    if "facies_probability" in posterior.maps:
        maps["facies_probability"] = (("facies", "y", "x"), posterior.maps["facies_probability"])
    latent = {"z": (("chain", "draw", "dimension"), pool.points), "weight": (("chain", "draw"), weights)}
    readings = {"value": seen.value, "sigma": posterior.diagnostics.sigma, "sensor_x": seen.x, "sensor_y": seen.y}
    observed = {name: ("observation", values) for name, values in readings.items()}
    return xr.DataTree.from_dict(
        {
            "/": xr.Dataset(maps, place, {"verdict": posterior.diagnostics.verdict}),
            "posterior": xr.Dataset({"lnk": (("chain", "draw", "y", "x"), fields)}, {**numbered(fields), **place}),
            "latent": xr.Dataset(latent, numbered(pool.points)),
            "observed_data": xr.Dataset(observed, {"observation": [name.replace("\0", " ") for name in seen.names]}),
        }
    )
