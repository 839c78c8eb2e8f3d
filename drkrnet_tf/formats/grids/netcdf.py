"""netCDF files, whose coordinates say which way the axes run."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyproj
import xarray as xr
from h5netcdf.legacyapi import default_fillvals

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.grids import raster
from drkrnet_tf.formats.grids.raster import AXES, Raster
from drkrnet_tf.formats.text import decoding

_INDICES = {"col", "column", "ncol", "row", "nrow"}
_DOWNWARDS = {"row", "nrow", "layer", "nlay"}  # MODFLOW counts from the north, and from the top
_DEGREES = {"x": ("degrees_east", "degree_east", "degrees_E"), "y": ("degrees_north", "degree_north", "degrees_N")}


def read(path: Path, variable: str | None, *, classic: bool) -> Raster:
    # Plain HDF5 files have no named dimensions, so h5netcdf has to make some up.
    options: dict = {"engine": "scipy"} if classic else {"engine": "h5netcdf", "phony_dims": "sort"}
    with decoding(path, "netCDF"), xr.open_dataset(path, decode_cf=False, **options) as stored:
        with warnings.catch_warnings(action="ignore"):  # that there are several marks for no data, which CF allows
            dataset = xr.decode_cf(stored, decode_times=False, decode_timedelta=False, decode_coords="all")
        axes = [name for name in dataset if _is_axis(dataset[name], "x") or _is_axis(dataset[name], "y")]
        dataset = dataset.set_coords(axes if len(axes) < len(dataset) else [])
        names = [str(name) for name, array in dataset.items() if array.ndim >= 2 and array.dtype.kind in "biuf"]
        chosen = [dataset[name] for name in raster.choose(path, names, variable)]
        raster.require_room(path, (len(chosen), *max(chosen, key=lambda array: array.size).shape))
        parts = [_oriented(path, array.where(~_invalid(stored[array.name], array))) for array in chosen]
        values = raster.stacked(path, [part.values for part in parts])
        grid = parts[0].grid
        return Raster(values, grid and replace(grid, crs=_crs(path, chosen[0])))


def _invalid(stored: xr.DataArray, decoded: xr.DataArray) -> np.ndarray:
    """The cells without data by the conventions that xarray does not apply: the default fill, and the valid range."""
    attributes = stored.attrs
    invalid = np.zeros(stored.shape, bool)
    if "_FillValue" not in attributes and stored.dtype.itemsize > 1:
        invalid |= stored.values == default_fillvals.get(stored.dtype.str[1:])
    low, high = attributes.get("valid_min"), attributes.get("valid_max")
    if np.size(attributes.get("valid_range", ())) == 2:
        low, high = attributes["valid_range"]
    packed = f"u{stored.dtype.itemsize}" if attributes.get("_Unsigned") == "true" else stored.dtype
    for limit, is_beyond in ((np.asarray(low), np.less), (np.asarray(high), np.greater)):
        if limit.dtype.kind == "f" != stored.dtype.kind:  # only a limit of the unpacked type is for unpacked numbers
            invalid |= is_beyond(decoded.values, limit)
        elif limit.dtype.kind in "iuf":
            invalid |= is_beyond(stored.values.astype(packed), limit.astype(packed))
    return invalid


def _crs(path: Path, array: xr.DataArray) -> str | None:
    """What the grid mapping says. One that pyproj does not know gives its name, which is refused where it matters."""
    mapping = array.coords.get(array.encoding.get("grid_mapping", "spatial_ref"))
    attributes = {} if mapping is None else mapping.attrs
    for key in ("crs_wkt", "spatial_ref", "epsg_code", "proj4_params", "proj4"):
        if key in attributes:
            return str(attributes[key])
    if (x := _centres(path, array, "x")) is not None and x.attrs.get("units") in _DEGREES["x"]:
        return "EPSG:4326"
    with suppress(pyproj.exceptions.CRSError, KeyError):
        return pyproj.CRS.from_cf(attributes).to_wkt()
    return attributes.get("grid_mapping_name")


def _oriented(path: Path, array: xr.DataArray) -> Raster:
    if array.size == 0:
        raise InputError(f"{path}: the variable {array.name} is empty. Write its values, or name another.")
    found = {axis: centres for axis in AXES if (centres := _centres(path, array, axis)) is not None}
    others = [name for name in array.dims if not any(name in centres.dims for centres in found.values())]
    x = found["x"] if "x" in found else array[others.pop()]
    y = found["y"] if "y" in found else array[others.pop()]
    values = array.transpose(*others, *y.dims, *x.dims).values.reshape(-1, y.size, x.size)
    values = values[:, np.argsort(y.values)][:, :, np.argsort(x.values)]
    values = raster.blank_no_data(values.astype(raster.float_type(values.dtype), copy=False))
    name = str(y.name).lower()
    if name == "depth" or y.attrs.get("positive") == "down" or (name in _DOWNWARDS and y.dtype.kind in "iu"):
        return Raster(values[:, ::-1])
    if x.name not in array.coords or y.name not in array.coords:
        return Raster(values)
    return Raster(values, raster.grid_of_centres(path, np.sort(x.values), np.sort(y.values)))


def _is_axis(coordinate: xr.DataArray, axis: str) -> bool:
    return (
        str(coordinate.name).lower() in AXES[axis]
        or str(coordinate.attrs.get("axis")).lower() == axis
        or str(coordinate.attrs.get("standard_name")) in (f"projection_{axis}_coordinate", *AXES[axis])
        or str(coordinate.attrs.get("units")) in _DEGREES[axis]
    )


def _centres(path: Path, array: xr.DataArray, axis: str) -> xr.DataArray | None:
    """The coordinate that says most about an axis, along its one dimension. Places say more than cell numbers."""

    def rank(coordinate: xr.DataArray) -> tuple[bool, int, bool]:
        only_counts = str(coordinate.name).lower() in _INDICES or raster.counts_cells(coordinate.values.ravel())
        return only_counts, coordinate.ndim, coordinate.attrs.get("units") in _DEGREES[axis]

    candidates = [array[name] for name in (*array.dims, *array.coords)]
    candidates = [one for one in candidates if one.ndim and one.dtype.kind in "iuf" and _is_axis(one, axis)]
    if not candidates:
        return None
    best = min(candidates, key=rank)
    for dimension in best.dims:
        line = best.isel({other: 0 for other in best.dims if other != dimension}, drop=True)
        if best.ndim == 1 or abs(best - line).max() <= 0.05 * np.ptp(line.values) / line.size:
            return line
    raise InputError(f"{path}: by {best.name}, the cells are turned or curved. Resample with north up (gdalwarp).")
