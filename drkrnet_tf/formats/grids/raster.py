"""What every reader gives, and the steps that they share."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.fields.grid import HUGE, MARKS, Grid
from drkrnet_tf.formats.limits import require_memory

Shape = tuple[int, int]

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


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Turn a library's failure into a message. Decoders raise errors of every type on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = (str(error.__cause__ or error).splitlines() or [type(error).__name__])[0][:160]
        raise InputError(
            f"{path}: cannot be read as {kind} ({reason}). It may be damaged or cut short: save or copy it again."
        ) from error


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
