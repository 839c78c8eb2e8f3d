"""posterior.nc, for ArviZ, xarray and GDAL."""

import io
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import h5py
import numpy as np

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.grids import parse_crs
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.problem.mesh import Mesh
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.storage.atomic import whole_file

_DRAWS = ("chain", "draw")
_AXES = (*_DRAWS, "layer", "y", "x", "row", "column", "cell", "crs")  # names that a variable cannot have as well
_DEGREES = {
    "x": {"standard_name": "longitude", "units": "degrees_east"},
    "y": {"standard_name": "latitude", "units": "degrees_north"},
}


class Variable(NamedTuple):
    axes: tuple[str, ...]
    values: Any
    attributes: Mapping[str, str] = {}


Variables = dict[str, Variable]


class _PatientFile(io.FileIO):
    """HDF5 does not survive a full disk, so it is told nothing, and the failure is kept until it has finished.

    It reads back some of what it wrote, and crashes if that is missing. So what the disk refuses stays in memory.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None
        self._refused: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        if rest:
            self._refused.append((self.tell(), bytes(rest)))
            self.seek(len(rest), io.SEEK_CUR)
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self.tell()
        found = super().readinto(view) or 0
        view[found:] = bytes(len(view) - found)
        for place, data in self._refused:
            first, last = max(start, place), min(start + len(view), place + len(data))
            if first < last:
                view[first - start : last - start] = data[first - place : last - place]
        self.seek(start + len(view))
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


def write_netcdf(path: Path, posterior: Posterior, seen: Observations, mesh: Mesh | None = None) -> None:
    """This does without xarray, which takes a second to load, since it loads pandas, Pint and Dask too."""
    with whole_file(path) as unfinished, _PatientFile(unfinished) as file:
        try:
            with h5netcdf.File(file, "w") as root:
                root.attrs.update({"Conventions": "CF-1.8", "verdict": posterior.diagnostics.verdict})
                for name, (data, coordinates) in _groups(posterior, seen, mesh).items():
                    _write_group(root if name == "/" else root.create_group(name), data, coordinates)
        finally:
            if file.failure:
                raise file.failure


def _write_group(group: h5netcdf.Group, data: Variables, coordinates: Variables) -> None:
    """By the CF conventions, each variable of `data` names those of its coordinates that are not axes."""
    auxiliary = {name: set(one.axes) for name, one in coordinates.items() if one.axes != (name,)}
    for name, (axes, values, attributes) in (coordinates | data).items():
        values = np.asarray(values)
        for axis, size in zip(axes, values.shape, strict=True):
            if axis not in group.dimensions:
                group.dimensions[axis] = size
        missing = np.nan if name in data and values.dtype.kind == "f" else None
        variable = group.create_variable(name, axes, values.dtype, values, fillvalue=missing)
        variable.attrs.update(attributes)
        if name in data and (own := [other for other in auxiliary if auxiliary[other] <= set(axes)]):
            variable.attrs["coordinates"] = " ".join(own)


def _groups(posterior: Posterior, seen: Observations, mesh: Mesh | None) -> dict[str, tuple[Variables, Variables]]:
    """ArviZ's groups, each with its data and coordinates. The root has the maps, for a plain `open_dataset`."""
    grid = posterior.grid
    mesh = None if mesh is None or mesh.is_plain else mesh
    plan = ("y", "x") if mesh is None else ("cell",) if mesh.is_listed else ("row", "column")
    mapped = partial(_map, grid, plan)
    field = posterior.settings.get("field", "ln K")
    maps = {}
    draws = {}
    if posterior.samples.size:
        maps["mean"] = mapped((), posterior.mean, f"mean of {field}")
        maps["std"] = mapped((), posterior.std, f"standard deviation of {field}")
        draws["lnk"] = mapped(_DRAWS, posterior.samples[None], field)
    if "facies_probability" in posterior.maps:
        maps["facies_probability"] = mapped(("facies",), posterior.maps["facies_probability"], "probability")
    labels: Variables = {}
    for unknown in posterior.settings.get("unknowns", ()):
        name = unknown["name"]
        values = posterior.unknowns[name]
        title = f"{'ln factor' if unknown['is_factor'] else 'shift'} of {unknown['target']}"
        label = f"{name}.unknown" if name in _AXES else name
        varies = unknown["varies"]
        if varies == "cell":
            layer = f"{name}.layer"
            draws[label] = mapped(_DRAWS, values[None], title, layer)
            maps[f"{name}_mean"] = mapped((), values.mean(0), f"mean {title}", layer)
            maps[f"{name}_std"] = mapped((), values.std(0), f"standard deviation of the {title}", layer)
        else:
            parts = (f"{name}.{varies}",) if values.ndim > 1 else ()
            draws[label] = Variable((*_DRAWS, *parts), values[None], {"long_name": title})
        if varies == "zone":
            labels |= _labels(f"{name}.zone", unknown["zones"])

    pool = posterior.latent
    latent = {
        "z": Variable((*_DRAWS, "dimension"), pool.points),
        "weight": Variable(_DRAWS, pool.weights.reshape(pool.points.shape[:2])),
    }
    readings = {"value": seen.value, "sigma": posterior.diagnostics.sigma, "sensor_x": seen.x, "sensor_y": seen.y}
    if seen.side.any():
        readings["side"] = seen.side
    observed = {name: Variable(("observation",), values) for name, values in readings.items()}
    place = _place(grid, plan, mesh)
    groups = {
        "/": (maps, place),
        "posterior": (draws, _numbered(posterior.samples[None]) | place | labels),
        "latent": (latent, _numbered(pool.points)),
        "observed_data": (observed, _labels("observation", [name.replace("\0", " ") for name in seen.names])),
    }
    if (run := posterior.settings.get("samples_run")) is not None:
        was_run = np.arange(len(posterior.samples))[None] < run
        flags = Variable(_DRAWS, was_run.astype(np.int8), {"dtype": "bool"})  # as xarray stores them
        groups["sample_stats"] = {"was_run": flags}, _numbered(was_run)
    return groups


def _numbered(array: np.ndarray) -> Variables:
    return {axis: Variable((axis,), np.arange(count)) for axis, count in zip(_DRAWS, array.shape, strict=False)}


def _labels(axis: str, names: Sequence[str]) -> Variables:
    return {axis: Variable((axis,), np.array(names, h5py.string_dtype()))}


def _map(
    grid: Grid, plan: tuple[str, ...], leading: tuple[str, ...], values: np.ndarray, title: str, layer: str = "layer"
) -> Variable:
    """A variable on the grid. Between its `leading` dimensions and those of its `plan` there may be one of layers."""
    layers = (layer,) if values.ndim > len(leading) + len(plan) else ()
    attributes = {"long_name": title, "grid_mapping": "crs"} if grid.crs else {"long_name": title}
    return Variable((*leading, *layers, *plan), values, attributes)


def _place(grid: Grid, plan: tuple[str, ...], mesh: Mesh | None) -> Variables:
    """The axes and the grid mapping, by the CF conventions. The cells of a `mesh` each have their own x and y."""
    crs = parse_crs(grid.crs) if grid.crs else None
    place = {}
    for axis, centres in (("y", grid.y_centres), ("x", grid.x_centres)):
        attributes = {"axis": axis.upper(), "standard_name": f"projection_{axis}_coordinate"}
        if crs and crs.is_geographic:
            attributes |= _DEGREES[axis]
        elif crs and crs.is_projected:
            metres = crs.linear_units_factor[1]
            attributes["units"] = "m" if metres == 1 else f"{metres:.15g} m"
        if mesh:
            own = mesh.centres["xy".index(axis)].reshape(mesh.plan)
            place[axis] = Variable(plan, own, attributes)
        else:
            place[axis] = Variable((axis,), centres, attributes)
    if crs:
        place["crs"] = Variable((), 0, {"crs_wkt": crs.to_wkt(), "spatial_ref": crs.to_wkt()})
    return place
