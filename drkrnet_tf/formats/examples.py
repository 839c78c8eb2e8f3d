"""Example fields for training a prior: stacks, folders of fields and training images, as ln K."""

import json
import math
import re
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.formats.grids.files import MAP_OR_SECTION, read_raster
from drkrnet_tf.formats.grids.raster import Shape, blank_no_data, float_type, size_in_words
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.formats.text import read_text
from drkrnet_tf.storage.records import reading

Cell = tuple[float, float]  # dx and dy
Scale = Literal["lnk", "k", "log10k"]
FROM_LNK: dict[str, Callable] = {"lnk": np.asarray, "log10k": lambda lnk: lnk / np.float32(np.log(10)), "k": np.exp}

CELL_TOLERANCE = 0.02
STREAMED_BYTES = 2**28
_LARGEST_LNK = 85.0  # K overflows float32 soon after
_NOT_A_FIELD = re.compile(
    r"^[._~]|~$|^(readme|licen[cs]e|copying|notes?|changelog)\b|^(thumbs\.db|desktop\.ini)$"
    r"|\.(prj|xml|aux|ovr|msk|tfw|tiff?w|pgw|pngw|wld|tab|qml|clr|cpg|dbf|md|rst|pdf|docx?|html?|json|toml|ya?ml|log|par|dbg|bak"
    r"|py|ipynb|r|m|sh|bat)$",
    re.IGNORECASE,
)
# What `export` and `invert` write beside their realisations. Taken as examples, these would widen a prior.
_SUMMARY_MAP = re.compile(
    r"((lnk|k|log10k)_(mean|std|q[\d.]{2,})|mean|std|prior_std|facies_(\d+_)?probability|active|unknowns)\.\w+"
)


class ScaleUnknown(InputError):
    """The user has not said what the examples hold."""


class Examples(list):
    """Fields of ln K. `cell` is the size of their cells, if their files give it."""

    cell: Cell | None = None


@dataclass(frozen=True, slots=True)
class Example:
    """One field, whose values `read` gives. One that `is_streamed` stays on the disk, and stands in for its array."""

    name: str  # the file, and the layer if it has several
    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    cell: Cell | None = None
    is_streamed: bool = False
    ndim = 2

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.read(), dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.read()[index]


def read_examples(
    sources: Sequence[Path],
    *,
    scale: Scale | None = None,
    values: dict[float, float] | None = None,
    window: Shape | None = None,
    layers: Sequence[int] | None = None,
    variable: str | None = None,
    shape: Shape | None = None,
    k_unit: str = "",
    cell: Cell | None = None,
) -> Examples:
    """A float32 (ny, nx) array of ln K for each layer of each file, with NaN in the cells inactive in all of them.

    Args:
        sources: files, and folders of them.
        scale: what they hold. Only logarithms in .npy files, results and exports of ln K need no scale or `values`.
        values: the ln K of each raw value.
        window: the least shape. Without it, the fields must share one shape.
        layers: those to pick from each file, or the files to pick where each holds one layer.
        variable, shape, k_unit: as in `read_raster`.
        cell: the size that their cells must have. Without it, they must share one size.
    """
    if values is not None and scale not in (None, "lnk"):
        raise InputError(f"--values gives ln K, so --scale {scale} cannot apply as well. Leave one of them out.")
    files = [file for source in sources for file in _field_files(Path(source))]
    unsaid = _without_recorded_scale(files, scale)
    read = partial(_read_file, variable=variable, shape=shape, k_unit=k_unit if scale == "k" else None)
    examples = deque(_chosen(files, read, layers))
    if unsaid and values is None and scale is None:
        _require_lnk(unsaid, examples)
    convert = partial(_scaled, scale=scale or "lnk") if values is None else partial(_mapped, values=values)

    fields = Examples()
    fields.cell = cell or next((example.cell for example in examples if example.cell), None)
    first = examples[0]
    inactive = np.isnan(convert(first))
    if inactive.all():
        raise InputError(f"{first.name}: no cell has data, or K above zero. Check the file, and --scale.")
    while examples:  # one at a time, so that a folder of fields is not held twice
        example = examples.popleft()
        lnk = convert(example)
        _check_size(example, first, window, fields.cell)
        _check_inactive(example.name, np.isnan(lnk), first.name, inactive)
        fields.append(replace(example, read=partial(convert, example)) if example.is_streamed else lnk)
    return fields


def to_lnk(array: ArrayLike, scale: Scale) -> np.ndarray:
    """ln K from values on `scale`. K of zero or less, which marks an inactive cell, gives NaN."""
    array = np.asarray(array)
    array = array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)
    if scale == "k":
        return np.log(np.where(array > 0, array, np.nan))
    if scale == "log10k":
        return array * math.log(10)
    if scale == "lnk":
        return array
    raise InputError(f"{scale!r} is not a scale. Choose one of: lnk, k, log10k.")


def place(name: str, mask: np.ndarray) -> str:
    """The first cell of `mask` in the field of that name, for a message."""
    row, column = np.unravel_index(mask.argmax(), mask.shape)
    return f"{name}, column {column} and row {row} (counted from 0 at the lower left)"


def _field_files(source: Path) -> list[Path]:
    """A file itself, or a folder's files with real2 before real10, less notes, side files and summary maps."""
    if not source.is_dir():
        return [source]
    if (source / "summary.json").is_file() and (source / "samples.npy").is_file():  # a result
        return [source / "samples.npy"]
    try:
        files = [path for path in source.iterdir() if not path.is_dir() and not _NOT_A_FIELD.search(path.name)]
    except OSError as error:
        raise InputError(f"{source}: cannot be listed ({error.strerror}). Check its permissions.") from error
    if not files:
        raise InputError(f"{source}: the folder holds no field files. Name the folder that holds them directly.")
    files = [path for path in files if not _SUMMARY_MAP.fullmatch(path.name)]
    if not files:
        raise InputError(f"{source}: the folder holds only summary maps. Export it again with --realisations.")
    return sorted(files, key=_natural_order)


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    parts = re.split(r"(\d+)", path.name.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name


def _without_recorded_scale(files: list[Path], scale: str | None) -> list[Path]:
    """The files that are not a result's or an export's. An export's record can belie the user's `scale`."""
    if not files:
        raise InputError("No examples are given. Name a stack of fields, a folder of them or a training image.")
    unsaid = []
    for file in files:
        if len(files) > 1 and _SUMMARY_MAP.fullmatch(file.name):
            raise InputError(f"{file}: this map sums up samples, and is not one. Leave it out, or name its folder.")
        if "_realisation_" in file.name and (record := file.with_name("export.json")).is_file():
            with reading(record):
                exported = json.loads(read_text(record))["scale"]
            if exported != (scale or "lnk"):
                raise InputError(f"{file.parent}: these fields were exported as {exported}. Give --scale {exported}.")
        elif not (file.name == "samples.npy" and file.with_name("summary.json").is_file()):
            unsaid.append(file)
    return unsaid


def _chosen(files: list[Path], read: Callable[[Path], list[Example]], layers: Sequence[int] | None) -> list[Example]:
    stacks = [read(files[0])]
    if not stacks[0][0].is_streamed and all(file.suffix == files[0].suffix for file in files):
        # Judge from the first file, since each of many small ones would pass the check on its own.
        size = files[0].stat().st_size
        alike = sum(file.is_file() and file.stat().st_size >= size / 2 for file in files[1:])
        need = alike * len(stacks[0]) * stacks[0][0].read().nbytes
        require_memory(need, f"{files[0]}: reading {alike} more files like this", "Give fewer examples.")
    stacks += map(read, files[1:])
    if layers is None:
        return [example for stack in stacks for example in stack]
    if len(files) > 1 and all(len(stack) == 1 for stack in stacks):
        return _picked([stack[0] for stack in stacks], layers, f"the {len(files)} files")
    return [example for file, stack in zip(files, stacks, strict=True) for example in _picked(stack, layers, str(file))]


def _picked(stack: Sequence[Example], layers: Sequence[int], name: str) -> list[Example]:
    missing = [layer for layer in layers if not 0 <= layer < len(stack)]
    if missing or not layers:
        fault = f"there is no layer {missing[0]}" if missing else "no layer is chosen"
        raise InputError(f"{name}: {fault}. Give --layers between 0 and {len(stack) - 1}.")
    return [stack[layer] for layer in dict.fromkeys(layers)]


def _read_file(file: Path, variable: str | None, shape: Shape | None, k_unit: str | None) -> list[Example]:
    if not (stack := _streamed(file)):
        raster = read_raster(file, shape=shape, variable=variable, k_unit=k_unit)
        count, ny, nx = raster.values.shape
        if raster.view == "unsaid":
            raise InputError(f"{file}: {MAP_OR_SECTION.format(nx=nx, ny=ny)}")
        cell = (raster.grid.dx, raster.grid.dy) if raster.grid else None
        names = [f"{file}, layer {layer}" for layer in range(count)] if count > 1 else [str(file)]
        stack = [Example(name, (ny, nx), layer.view, cell) for name, layer in zip(names, raster.values, strict=True)]
    if shape is not None and stack[0].shape != shape and 1 not in shape:  # N x 1 asks for a section
        raise InputError(
            f"{file}: the field has {size_in_words(stack[0].shape)}, but --shape gives {size_in_words(shape)}. "
            "Correct --shape, or leave it out."
        )
    return stack


def _streamed(file: Path) -> list[Example]:
    """The layers of a large .npy of real numbers, shaped (layers, ny, nx) and stored row by row, or else none."""
    try:
        if file.stat().st_size < STREAMED_BYTES:
            return []
        stack = np.lib.format.open_memmap(file, mode="r")
    except (OSError, ValueError):  # the usual reader says what is wrong
        return []
    shape = stack.shape[:3] if stack.shape[3:] == (1,) else stack.shape
    if len(shape) != 3 or 1 in shape or stack.dtype.kind not in "biuf" or not stack.flags.c_contiguous:
        return []

    def read(layer: int) -> np.ndarray:
        """Not through the map, whose pages would count as memory in use."""
        start = stack.offset + layer * stack.strides[0]
        try:
            raw = np.fromfile(file, stack.dtype, math.prod(shape[1:]), offset=start).reshape(shape[1:])
        except (OSError, ValueError) as error:
            raise InputError(f"{file} can no longer be read. Leave the file in place while training.") from error
        return np.where(np.isinf(raw), np.nan, raw.astype(float_type(raw.dtype)))

    return [Example(f"{file}, layer {i}", shape[1:], partial(read, i), is_streamed=True) for i in range(shape[0])]


def _require_lnk(files: list[Path], examples: Sequence[Example]) -> None:
    """A .npy file holds ln K, as arrays do in Python. Values that could just as well be K or codes are asked about."""
    if all(file.suffix == ".npy" for file in files):
        for example in examples:
            values = blank_no_data(example.read())
            negative = np.unique(values[values < 0])
            if negative.size > 1 or np.any(negative % 1):  # one whole number may mark inactive cells
                return
    raise ScaleUnknown(
        f"{files[0]}: nothing shows whether the values are ln K, K or log10 K. Say so with --scale lnk, k or log10k, "
        "or give the ln K of each code or grey level, as in --values 0=-9,255=-6."
    )


def _mapped(example: Example, values: dict[float, float]) -> np.ndarray:
    raw = example.read()
    lnk = np.full(raw.shape, np.nan, np.float32)
    for code, value in values.items():
        lnk[np.abs(raw - code) <= 2e-7 * abs(code)] = value  # 0.1 is not quite itself in float32
    if (unmapped := np.isnan(lnk) & ~np.isnan(raw)).any():
        others = [f"{value:.7g}" for value in np.unique(raw[unmapped])]
        raise InputError(
            f"{place(example.name, unmapped)}: --values gives no ln K for {raw[unmapped][0]:.7g}. "
            f"Add a pair for each of {listed(others)}, or use --scale if the values are continuous. "
            "If an image has smoothed edges, threshold it first."
        )
    return lnk


def _scaled(example: Example, scale: Scale) -> np.ndarray:
    raw = blank_no_data(example.read())
    # A single negative number can be a mark for inactive cells. Several cannot.
    if scale == "k" and np.unique(raw[raw < 0]).size > 1:
        raise InputError(
            f"{place(example.name, raw < 0)}: K is {raw[raw < 0][0]:.6g}, and other cells are negative too. "
            "If these are logarithms, use --scale lnk or --scale log10k."
        )
    lnk = to_lnk(raw, scale)
    if (extreme := np.abs(lnk) > _LARGEST_LNK).any():
        raise InputError(
            f"{place(example.name, extreme)}: {raw[extreme][0]:.6g} gives ln K = {lnk[extreme][0]:.6g}, which no "
            "ground has. Check --scale, map image values with --values, and write NaN where there are no data."
        )
    return lnk.astype(np.float32, copy=False)


def _check_size(example: Example, first: Example, window: Shape | None, cell: Cell | None) -> None:
    if cell and example.cell and not np.allclose(example.cell, cell, rtol=CELL_TOLERANCE, atol=0):
        raise InputError(
            f"{example.name} has cells of {example.cell[0]:.6g} x {example.cell[1]:.6g}, where {cell[0]:.6g} x "
            f"{cell[1]:.6g} are needed, as in the grid or the other examples. Leave it out, or resample it."
        )
    size = f"{example.name} has {size_in_words(example.shape)}"
    if window is None and example.shape != first.shape:
        raise InputError(
            f"{size}, but {first.name} has {size_in_words(first.shape)}. "
            "Leave one out, or cut all to one size with --window."
        )
    if window is not None and np.less(example.shape, window).any():
        raise InputError(
            f"{size}, too small for a window of {size_in_words(window)}. Give a smaller --window, or leave it out."
        )


def _check_inactive(name: str, inactive: np.ndarray, first: str, in_first: np.ndarray) -> None:
    if inactive.shape == in_first.shape:
        inactive, in_first = inactive & ~in_first, in_first & ~inactive
    for holder, cells, other in ((name, inactive, first), (first, in_first, name)):
        if cells.any():
            raise InputError(
                f"{place(holder, cells)}: there is no data, or K is zero or less, unlike in {other}. Inactive "
                "cells must be the same in every example: fill the cell, or leave the example out."
            )
