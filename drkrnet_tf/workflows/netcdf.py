"""posterior.nc, for ArviZ and xarray."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from drkrnet_tf.inference.posterior import Posterior
from drkrnet_tf.physics.problem import Observations
from drkrnet_tf.storage.atomic import whole_file


class _PatientFile(io.FileIO):
    """HDF5 does not survive a full disk, so it is told nothing, and the failure is kept until it has finished."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


def write_netcdf(path: Path, posterior: Posterior, seen: Observations) -> None:
    with whole_file(path) as partial, _PatientFile(partial, "w+") as file:
        try:
            _tree(posterior, seen).to_netcdf(file, engine="h5netcdf", write_inherited_coords=True)
        finally:
            if file.failure:
                raise file.failure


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
