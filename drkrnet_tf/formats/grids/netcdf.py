"""netCDF files, whose coordinates say which way the axes run."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.grids.raster import (
    X_NAMES,
    Y_NAMES,
    Raster,
    blank_no_data,
    choose,
    decoding,
    float_type,
    grid_of_centres,
    require_room,
    stacked,
)

if TYPE_CHECKING:
    import xarray as xr

# What netCDF leaves in cells that were never written. Bytes have no such value.
_DEFAULT_FILL = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
    "uint64": 18446744073709551614,
    "float32": 9.969209968386869e36,
    "float64": 9.969209968386869e36,
}


def read(path: Path, variable: str | None, *, classic: bool) -> Raster:
    import xarray as xr

    # Plain HDF5 files have no named dimensions, so h5netcdf has to make some up.
    options: dict = {"engine": "scipy"} if classic else {"engine": "h5netcdf", "phony_dims": "sort"}
    with decoding(path, "netCDF"), xr.open_dataset(path, decode_cf=False, **options) as stored:
        with warnings.catch_warnings(action="ignore"):  # that there are several marks for no data, which CF allows
            dataset = xr.decode_cf(stored, decode_times=False, decode_timedelta=False, decode_coords="all")
        arrays = {str(name): a for name, a in dataset.data_vars.items() if a.ndim >= 2 and a.dtype.kind in "biuf"}
        if not arrays:
            raise InputError(f"{path}: no variable has two dimensions or more. Save the field with dimensions y and x.")
        likely = [name for name in arrays if name.lower() not in X_NAMES | Y_NAMES]
        chosen = [arrays[name] for name in choose(path, list(arrays), variable, likely)]
        require_room(path, (len(chosen), *max(chosen, key=lambda array: array.size).shape))
        parts = [_oriented(path, array, _invalid(stored[array.name], array)) for array in chosen]
        return Raster(stacked(path, [values for values, _ in parts]), parts[0][1])


def _invalid(stored: "xr.DataArray", decoded: "xr.DataArray") -> np.ndarray:
    """The cells without data by the conventions that xarray does not apply: the default fill, and the valid range."""
    attributes = stored.attrs
    invalid = np.zeros(stored.shape, bool)
    if "_FillValue" not in attributes and stored.dtype.name in _DEFAULT_FILL:
        invalid |= stored.values == _DEFAULT_FILL[stored.dtype.name]
    low, high = attributes.get("valid_min"), attributes.get("valid_max")
    if np.size(attributes.get("valid_range", ())) == 2:
        low, high = attributes["valid_range"]
    for limit, is_beyond in ((low, np.less), (high, np.greater)):
        limit = np.asarray(limit)
        if limit.dtype.kind not in "iuf":
            continue
        if stored.dtype.kind == "f":
            invalid |= is_beyond(stored.values, limit.astype(stored.dtype))
        elif limit.dtype.kind == "f":  # a limit applies to the packed numbers, unless it has the unpacked type
            invalid |= is_beyond(decoded.values, limit)
        elif attributes.get("_Unsigned") == "true":
            unsigned = f"u{stored.dtype.itemsize}"
            invalid |= is_beyond(stored.values.astype(unsigned), limit.astype(unsigned))
        else:
            invalid |= is_beyond(stored.values, limit)
    return invalid


def _crs(array: "xr.DataArray", x: Hashable) -> str | None:
    """What the grid mapping says. One with parameters alone gives its name, which is refused where the CRS matters."""
    mapping = array.coords.get(array.encoding.get("grid_mapping", "spatial_ref"))
    attributes = {} if mapping is None else mapping.attrs
    for key in ("crs_wkt", "spatial_ref", "epsg_code", "proj4_params", "proj4"):
        if key in attributes:
            return str(attributes[key])
    if str(array[x].attrs.get("units")).startswith("degree") and array[x].attrs["units"].endswith(("east", "E")):
        return "EPSG:4326"
    return attributes.get("grid_mapping_name")


def _oriented(path: Path, array: "xr.DataArray", invalid: np.ndarray) -> tuple[np.ndarray, Grid | None]:
    if array.size == 0:
        raise InputError(f"{path}: the variable {array.name} is empty. Write its values, or name another.")
    x, y = _dimension(array, "x", X_NAMES), _dimension(array, "y", Y_NAMES)
    others = [dimension for dimension in array.dims if dimension not in (x, y)]
    x = x or others.pop()
    y = y or others.pop()
    values = np.array(array.values, dtype=float_type(array.dtype))
    values[invalid] = np.nan
    values = values.transpose(array.get_axis_num([*others, y, x])).reshape(-1, array.sizes[y], array.sizes[x])
    xs, ys = _centres(array, x, X_NAMES), _centres(array, y, Y_NAMES)
    if xs is not None:
        values = values[:, :, np.argsort(xs)]
    if ys is not None:
        values = values[:, np.argsort(ys)]
    if str(y).lower() in ("row", "nrow") and (ys is None or ys.dtype.kind in "iu"):  # MODFLOW counts from the north
        values, ys = values[:, ::-1], None
    grid = None if xs is None or ys is None else grid_of_centres(path, np.sort(xs), np.sort(ys))
    return blank_no_data(values), grid and replace(grid, crs=_crs(array, x))


def _is_axis(coordinate: "xr.DataArray", axis: str, names: set[str]) -> bool:
    return (
        str(coordinate.name).lower() in names
        or str(coordinate.attrs.get("axis")).lower() == axis
        or str(coordinate.attrs.get("standard_name")) in (f"projection_{axis}_coordinate", *names)
    )


def _dimension(array: "xr.DataArray", axis: str, names: set[str]) -> Hashable | None:
    candidates = [array[name] for name in (*array.dims, *array.coords)]
    return next((c.dims[0] for c in candidates if c.ndim == 1 and _is_axis(c, axis, names)), None)


def _centres(array: "xr.DataArray", dimension: Hashable, names: set[str]) -> np.ndarray | None:
    """The coordinate along a dimension. One such as x(column) says more than the column numbers do."""
    along = {name: c.values for name, c in array.coords.items() if c.dims == (dimension,) and c.dtype.kind in "iuf"}
    named = (values for name, values in along.items() if name != dimension and str(name).lower() in names)
    own = along.get(dimension)
    return own if own is not None and own.dtype.kind == "f" else next(named, own)
