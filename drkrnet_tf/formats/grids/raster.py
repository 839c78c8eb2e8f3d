"""What every reader gives, the steps that they share, and NumPy's files, which hold it as it is."""

import math
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import IO, Literal

import numpy as np
from numpy.typing import DTypeLike

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.fields.grid import HUGE, MARKS, Grid
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.formats.text import decoding

Shape = tuple[int, int]

_REAL = "biuf"  # NumPy's kinds
_REALISATION = re.compile(r"(.*(?:real|sim|sample|draw|layer|field|arr)\D*)\d+\D*", re.IGNORECASE)


@dataclass(frozen=True)
class Raster:
    """Floats shaped (layers, ny, nx). Row 0 is the lowest y, column 0 the lowest x, and NaN is no data.

    `grid` is set where the file says where it lies. `view` is "unsaid" where a section would be read as a map.
    """

    values: np.ndarray
    grid: Grid | None = None
    view: Literal["map", "section", "unsaid"] = "map"


def size_in_words(shape: Sequence[int]) -> str:
    return f"nx = {shape[-1]}, ny = {shape[-2]}"


def require_room(path: Path, dimensions: Sequence[int], bytes_per_value: int = 20) -> None:
    """Refuse an array from its declared size. The default allows for a float64 array, a copy and masks."""
    require_memory(
        math.prod(map(int, dimensions)) * bytes_per_value,
        f"{path}: an array of {' x '.join(map(str, dimensions))} values",
        "Check the size that the file declares, or save a smaller part of it.",
    )


def float_type(dtype: DTypeLike) -> np.dtype:
    """float32 where that loses nothing, since a stack can fill the memory; otherwise float64."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def blank_no_data(values: np.ndarray) -> np.ndarray:
    """Put NaN, in place, for the customary no-data marks. For formats that cannot declare their own."""
    blank = (values >= HUGE) | (values <= -HUGE)
    for mark in MARKS:
        blank |= values == mark
    values[blank] = np.nan
    return values


def as_layers(path: Path, values: np.ndarray, shape: Shape | None) -> np.ndarray:
    """A flat run of values, x fastest, as whole layers of `shape`."""
    if shape is None:
        raise InputError(
            f"{path}: the file holds {values.size} values but does not say how many make a row. "
            "Give the size of a layer with --shape NXxNY."
        )
    cells = shape[0] * shape[1]
    if values.size == 0 or values.size % cells:
        raise InputError(
            f"{path}: the file holds {values.size} values, and a layer of {size_in_words(shape)} takes {cells}. "
            "Check the grid's size, and that the file is complete."
        )
    return values.reshape(-1, *shape)


def choose(path: Path, names: Sequence[str], variable: str | None, likely: Sequence[str] = ()) -> list[str]:
    """The names to read as layers: those that match `variable`, or else the only choice among the `likely` ones.

    Numbered realisations (real_1, real_2, ...) count as one choice.
    """
    if not names:
        raise InputError(f"{path}: the file holds no array of numbers. Check that it is the right file.")
    if variable is not None:
        if variable in names:
            return [variable]
        if found := [name for name in names if fnmatchcase(name.lower(), variable.strip().lower())]:
            return found
        raise InputError(f"{path}: there is no variable {variable!r}. Choose one of: {listed(names)}.")
    choices = list(likely or names)
    if len({match[1] if (match := _REALISATION.fullmatch(name)) else name for name in choices}) > 1:
        raise InputError(
            f"{path}: the file holds several variables: {listed(choices)}. "
            "Name one with --variable, or with `variable` in a problem file."
        )
    return choices


def stacked(path: Path, parts: Sequence[np.ndarray]) -> np.ndarray:
    """The layers of several variables, pages or bands, one after another."""
    for part in parts:
        if part.shape[1:] != parts[0].shape[1:]:
            raise InputError(
                f"{path}: the file holds fields of different sizes ({size_in_words(parts[0].shape)}, and "
                f"{size_in_words(part.shape)}). Name one variable, or save each size in a file of its own."
            )
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


AXES = {
    "x": {"x", "xc", "nx", "lon", "longitude", "east", "easting", "col", "column", "ncol"},
    "y": {"y", "yc", "ny", "lat", "latitude", "north", "northing", "row", "nrow"},
}


def grid_of_centres(path: Path, x: np.ndarray, y: np.ndarray) -> Grid | None:
    """The grid with these ascending centres, or None if they only count cells or cannot give a cell's size."""
    if min(x.size, y.size) < 2 or (counts_cells(x) and counts_cells(y)):
        return None
    return Grid(x.size, y.size, _edges(path, "x", x), _edges(path, "y", y))


def counts_cells(centres: np.ndarray) -> bool:
    return centres[0] in (0, 1) and bool(np.all(np.diff(centres) == 1))


def _edges(path: Path, axis: str, centres: np.ndarray) -> tuple[float, float]:
    first, last = float(centres[0]), float(centres[-1])
    step = (last - first) / (centres.size - 1)
    # Map coordinates kept as float32 are rounded to as much as a metre.
    tolerance = max(0.05 * step, float(np.spacing(np.abs(centres).max())))
    if not (step > 0 and np.abs(centres - np.linspace(first, last, centres.size)).max() <= tolerance):
        raise InputError(f"{path}: the {axis} coordinates are not evenly spaced. Resample the field to equal cells.")
    return first - step / 2, last + step / 2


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
