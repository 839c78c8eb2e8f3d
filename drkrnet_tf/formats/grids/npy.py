"""NumPy's .npy and .npz files, which follow this package's convention: row 0 is the lowest y."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.grids.raster import (
    Raster,
    Shape,
    as_layers,
    choose,
    decoding,
    float_type,
    require_room,
    stacked,
)

_REAL = "biuf"


def read_npy(path: Path, shape: Shape | None) -> Raster:
    with decoding(path, "a NumPy array"), path.open("rb") as file:
        return Raster(_read(path, file, shape))


def read_npz(path: Path, shape: Shape | None, variable: str | None) -> Raster:
    with decoding(path, "a NumPy archive"), zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _header(file)
        if not headers:
            raise InputError(
                f"{path}: this is a zip archive or a workbook, with no NumPy array in it. "
                "Unpack it, or save the sheet as CSV."
            )
        likely = [name for name, (size, dtype) in headers.items() if len(size) >= 2 and dtype.kind in _REAL]
        chosen = choose(path, list(headers), variable, likely)
        if len(chosen) > 1:
            require_room(path, [sum(math.prod(headers[name][0]) for name in chosen)])
        parts = []
        for name in chosen:
            with archive.open(f"{name}.npy") as file:
                parts.append(_read(path, file, shape))
        return Raster(stacked(path, parts))


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    first_version = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
    size, _, dtype = read(file)
    return size, dtype


def _read(path: Path, file: IO[bytes], shape: Shape | None) -> np.ndarray:
    size, dtype = _header(file)
    if dtype.kind not in _REAL:
        held = "pickled Python objects, which are never loaded" if dtype.hasobject else f"values of type {dtype}"
        raise InputError(f"{path}: the array holds {held}. Save real numbers: np.save(path, np.asarray(a, float)).")
    if not size or 0 in size:
        raise InputError(f"{path}: an array of shape {size} is not a field. Save (ny, nx) or (layers, ny, nx).")
    floats = float_type(dtype)
    require_room(path, size, dtype.itemsize + 1 + (0 if floats == dtype else floats.itemsize))
    file.seek(0)
    values = np.lib.format.read_array(file, allow_pickle=False).astype(floats, copy=False)
    if values.ndim > 2 and values.shape[-1] == 1 and values.shape[-2:] != shape:  # the channel axis of a network
        values = values[..., 0]
    flattened = shape is not None and values.shape[-2:] != shape and values.shape[1:] == (shape[0] * shape[1],)
    if values.ndim == 1 or flattened:
        return as_layers(path, values, shape)
    return values.reshape(-1, *values.shape[-2:])
