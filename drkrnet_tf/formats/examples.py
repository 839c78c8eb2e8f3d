"""Example fields for training a prior: stacks, folders of fields and training images, as ln K."""

import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.formats.grids import read_raster
from drkrnet_tf.formats.grids.raster import Shape, blank_no_data, float_type, size_in_words
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.formats.text import read_text
from drkrnet_tf.storage.records import reading


@dataclass(frozen=True)
class Example:
    values: np.ndarray
    name: str  # the file, and the layer if it has several

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def converted(self, convert: Callable[["Example"], "Example"]) -> "Example":
        return convert(self)

    def place(self, mask: np.ndarray) -> str:
        row, column = np.unravel_index(mask.argmax(), mask.shape)
        return f"{self.name}, column {column} and row {row} (counted from 0 at the lower left)"


STREAMED_BYTES = 2**28


@dataclass(frozen=True, slots=True)
class StoredExample:
    """One layer of a .npy file. It stands in for an Example, and for its array."""

    path: Path
    layer: int
    start: int
    stored_type: np.dtype
    shape: Shape
    convert: Callable[[Example], Example] | None = None
    ndim = 2

    @property
    def name(self) -> str:
        return f"{self.path}, layer {self.layer}"

    @property
    def values(self) -> np.ndarray:
        count = self.shape[0] * self.shape[1]
        try:
            with self.path.open("rb", buffering=0) as file:
                file.seek(self.start + self.layer * count * self.stored_type.itemsize)
                raw = np.frombuffer(file.read(count * self.stored_type.itemsize), self.stored_type).reshape(self.shape)
        except (OSError, ValueError) as error:
            raise InputError(f"{self.name} can no longer be read. Leave the file in place while training.") from error
        example = Example(np.where(np.isinf(raw), np.nan, raw.astype(float_type(raw.dtype))), self.name)
        return (self.convert(example) if self.convert else example).values

    def converted(self, convert: Callable[[Example], Example]) -> "StoredExample":
        return replace(self, convert=convert)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.values, dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.values[index]


def stored_examples(path: Path) -> list[StoredExample] | None:
    """None unless the file is a large .npy of real numbers, shaped (layers, ny, nx) and stored row by row."""
    try:
        if path.stat().st_size < STREAMED_BYTES:
            return None
        stack = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError):  # the usual reader says what is wrong
        return None
    shape = stack.shape[:3] if stack.shape[3:] == (1,) else stack.shape
    if len(shape) != 3 or 1 in shape or stack.dtype.kind not in "biuf" or not stack.flags.c_contiguous:
        return None
    return [StoredExample(path, layer, stack.offset, stack.dtype, (shape[1], shape[2])) for layer in range(shape[0])]


Scale = Literal["lnk", "k", "log10k"]
FROM_LNK: dict[str, Callable] = {"lnk": np.asarray, "log10k": lambda lnk: lnk / np.float32(np.log(10)), "k": np.exp}

_LARGEST_LNK = 85.0  # K overflows float32 soon after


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


def mapped(example: Example, values: dict[float, float]) -> Example:
    raw = example.values
    lnk = np.full(raw.shape, np.nan, np.float32)
    for code, value in values.items():
        lnk[np.abs(raw - code) <= 2e-7 * abs(code)] = value  # 0.1 is not quite itself in float32
    if (unmapped := np.isnan(lnk) & ~np.isnan(raw)).any():
        others = [f"{value:.7g}" for value in np.unique(raw[unmapped])]
        raise InputError(
            f"{example.place(unmapped)}: --values gives no ln K for {raw[unmapped][0]:.7g}. "
            f"Add a pair for each of {listed(others)}, or use --scale if the values are continuous. "
            "If an image has smoothed edges, threshold it first."
        )
    return replace(example, values=lnk)


def scaled(example: Example, scale: Scale) -> Example:
    raw = example.values
    # A single negative number can be a mark for inactive cells. Several cannot.
    if scale == "k" and np.unique(raw[raw < 0]).size > 1:
        raise InputError(
            f"{example.place(raw < 0)}: K is {raw[raw < 0][0]:.6g}, and other cells are negative too. "
            "If these are logarithms, use --scale lnk or --scale log10k."
        )
    lnk = to_lnk(raw, scale)
    if (extreme := np.abs(lnk) > _LARGEST_LNK).any():
        raise InputError(
            f"{example.place(extreme)}: {raw[extreme][0]:.6g} gives ln K = {lnk[extreme][0]:.6g}, which no ground "
            "has. Check --scale, map image values with --values, and write NaN where there are no data."
        )
    return replace(example, values=lnk.astype(np.float32, copy=False))


# ln K in any units: 1e-26 m2 is tighter than rock salt, and 1e13 is beyond gravel in millidarcy.
_PLAUSIBLE_LNK = (-60.0, 30.0)
_SAMPLE_SIZE = 200_000


class ScaleUnknown(InputError):
    """The examples do not look like ln K, and the user has not said what they are."""


def require_lnk(examples: list[Example]) -> None:
    """Pass only data that are plainly logarithms, since K taken for ln K would train a wrong prior in silence."""
    # Not at a stride, which could fall on the same column of every row.
    rng, share = np.random.default_rng(0), max(100, _SAMPLE_SIZE // len(examples))
    parts = [_some(example.values, share, rng) for example in examples]
    sample = np.concatenate(parts).astype(np.float64)
    sample = sample[~np.isnan(sample)]
    if sample.size == 0 or _looks_like_lnk(sample):
        return
    name, distinct = examples[0].name.removesuffix(", layer 0"), np.unique(sample)
    if distinct.size <= 12:
        pairs = ",".join(f"{value:.7g}=LNK" for value in distinct)
        raise ScaleUnknown(
            f"{name}: the only values are {listed([f'{value:.7g}' for value in distinct])}, which may be codes. "
            f"Give the ln K of each with --values {pairs}, or say what they are with --scale lnk, k or log10k."
        )
    raise ScaleUnknown(
        f"{name}: the values run from about {distinct[0]:.4g} to {distinct[-1]:.4g}, and may not be ln K. "
        "Say what they are with --scale lnk, k or log10k, or map image values to ln K with --values."
    )


def _some(values: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return values.ravel() if values.size <= count else values.flat[rng.integers(values.size, size=count)]


def _looks_like_lnk(sample: np.ndarray) -> bool:
    low, high = sample.min(), sample.max()
    if low < _PLAUSIBLE_LNK[0] or high > _PLAUSIBLE_LNK[1]:
        return False
    if low < 0:
        # K, or codes, with a mark such as -1 in the inactive cells has just one negative value.
        rest = sample[sample > low]
        marked = low == round(low) and rest.size > 0 and rest.min() >= 0 and np.unique(rest).size > 1
        return not marked
    if low == 0 or sample.std() < 0.2 or np.all(sample == sample.round()):
        return False
    # All positive. K is skewed and its logarithm is not, whereas ln K is bell-shaped and its logarithm is skewed.
    skewness, kurtosis = _shape_moments(sample)
    return abs(skewness) < 0.3 and abs(kurtosis - 3) < 0.6 and _shape_moments(np.log(sample))[0] < -abs(skewness) - 0.1


def _shape_moments(sample: np.ndarray) -> tuple[float, float]:
    standard = (sample - sample.mean()) / sample.std()
    return float(np.mean(standard**3)), float(np.mean(standard**4))


_NOT_A_FIELD = re.compile(
    r"^[._~]|~$|^(readme|licen[cs]e|copying|notes?|changelog)\b|^(thumbs\.db|desktop\.ini)$"
    r"|\.(prj|xml|aux|ovr|msk|tfw|pgw|wld|qml|clr|cpg|dbf|md|rst|pdf|docx?|html?|json|toml|ya?ml|log|par|dbg|bak"
    r"|py|ipynb|r|m|sh|bat)$",
    re.IGNORECASE,
)
# What `export` and `invert` write beside their realisations. Taken as examples, these would widen a prior.
_SUMMARY_MAP = re.compile(
    r"((lnk|k|log10k)_(mean|std|q[\d.]{2,})|mean|std|prior_std|facies_(\d+_)?probability|active|unknowns)\.\w+"
)


def example_files(sources: Sequence[Path], scale: str | None) -> list[Path]:
    """The files of all the sources. `scale` is what the user says they hold, which an export's record can belie."""
    files = [file for source in sources for file in field_files(Path(source))]
    if not files:
        raise InputError("No examples are given. Name a stack of fields, a folder of them or a training image.")
    for file in files:
        if len(files) > 1 and _SUMMARY_MAP.fullmatch(file.name):
            raise InputError(f"{file}: this map sums up samples, and is not one. Leave it out, or name its folder.")
    for folder in {file.parent for file in files if "_realisation_" in file.name}:
        if (folder / "export.json").is_file():
            with reading(folder / "export.json"):
                exported = json.loads(read_text(folder / "export.json"))["scale"]
            if exported != (scale or "lnk"):
                raise InputError(f"{folder}: these fields were exported as {exported}. Give --scale {exported}.")
    return files


def field_files(source: Path) -> list[Path]:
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


AnyExample = Example | StoredExample
MAX_JUDGED = 2000  # examples from which the scale is told


def read_examples(
    sources: Sequence[Path],
    *,
    scale: Scale | None = None,
    values: dict[float, float] | None = None,
    window: Shape | None = None,
    layers: Sequence[int] | None = None,
    variable: str | None = None,
    shape: Shape | None = None,
) -> list[Any]:
    """A float32 (ny, nx) array of ln K for each layer of each file, with NaN in the cells inactive in all of them.

    They share one shape, or, given a `window`, are each at least that large. `layers` picks from each file, or
    picks files where each holds one layer. `values` maps raw values to ln K; with neither that nor a `scale`,
    data that are not plainly ln K raise `ScaleUnknown`. The layers of a large .npy file are `StoredExample`s.
    """
    if values is not None and scale not in (None, "lnk"):
        raise InputError(f"--values gives ln K, so --scale {scale} cannot apply as well. Leave one of them out.")
    examples = _read(example_files(sources, scale), layers, variable, shape)
    _check_shapes(examples, window)
    if values is None and scale is None:
        require_lnk([_blanked(_held(example)) for example in examples[:: 1 + len(examples) // MAX_JUDGED]])

    def convert(example: Example) -> Example:
        return scaled(_blanked(example), scale or "lnk") if values is None else mapped(example, values)

    # One at a time, so that a folder of fields is not held twice.
    for index, example in enumerate(examples):
        examples[index] = example.converted(convert)
    _check_inactive(map(_held, examples))
    return [example.values if isinstance(example, Example) else example for example in examples]


def _held(example: AnyExample) -> Example:
    return Example(example.values, example.name)


def _blanked(example: Example) -> Example:
    blank_no_data(example.values)
    return example


def _read(
    files: list[Path], layers: Sequence[int] | None, variable: str | None, shape: Shape | None
) -> list[AnyExample]:
    stacks: list[Sequence[AnyExample]] = []
    for file in files:
        stack: Sequence[AnyExample] | None = stored_examples(file)
        if stack is None:
            held = read_raster(file, shape=shape, variable=variable).values
            if file is files[0] and all(other.suffix == file.suffix for other in files):
                _require_room_for_all(files, held)
            stack = [Example(v, f"{file}, layer {i}" if len(held) > 1 else str(file)) for i, v in enumerate(held)]
        if shape is not None and stack[0].shape != tuple(shape) and 1 not in shape:  # N x 1 asks for a section
            raise InputError(
                f"{file}: the field has {size_in_words(stack[0].shape)}, but --shape gives {size_in_words(shape)}. "
                "Correct --shape, or leave it out."
            )
        stacks.append(stack)
    if layers is None:
        return [example for stack in stacks for example in stack]
    if len(files) > 1 and all(len(stack) == 1 for stack in stacks):
        return _picked([stack[0] for stack in stacks], layers, f"the {len(files)} files")
    return [example for file, stack in zip(files, stacks, strict=True) for example in _picked(stack, layers, str(file))]


def _require_room_for_all(files: list[Path], first: np.ndarray) -> None:
    """Judge from the first file, since each of many small ones would pass the check on its own."""
    size = files[0].stat().st_size
    alike = sum(file.is_file() and file.stat().st_size >= size / 2 for file in files[1:])
    require_memory(alike * first.nbytes, f"{files[0]}: reading {alike} more files like this", "Give fewer examples.")


def _picked(stack: Sequence[AnyExample], layers: Sequence[int], name: str) -> list[AnyExample]:
    missing = [layer for layer in layers if not 0 <= layer < len(stack)]
    if missing or not layers:
        fault = f"there is no layer {missing[0]}" if missing else "no layer is chosen"
        raise InputError(f"{name}: {fault}. Give --layers between 0 and {len(stack) - 1}.")
    return [stack[layer] for layer in dict.fromkeys(layers)]


def _check_shapes(examples: list[AnyExample], window: Shape | None) -> None:
    first = examples[0]
    for example in examples:
        size = example.shape
        if window is None and size != first.shape:
            raise InputError(
                f"{example.name} has {size_in_words(size)}, but {first.name} has {size_in_words(first.shape)}. "
                "Leave one out, or cut all to one size with --window."
            )
        if window is not None and (size[0] < window[0] or size[1] < window[1]):
            raise InputError(
                f"{example.name} has {size_in_words(size)}, too small for a window of {size_in_words(window)}. "
                "Give a smaller --window, or leave the file out."
            )


def _check_inactive(examples: Iterator[Example]) -> None:
    first = next(examples)
    inactive = np.isnan(first.values)
    if inactive.all():
        raise InputError(f"{first.name}: no cell has data, or K above zero. Check the file, and --scale.")
    for example in examples:
        mask = np.isnan(example.values)
        if mask.shape == inactive.shape:
            extra, lacking = mask & ~inactive, inactive & ~mask
        else:
            extra, lacking = mask, inactive
        for holder, cells, other in ((example, extra, first), (first, lacking, example)):
            if cells.any():
                raise InputError(
                    f"{holder.place(cells)}: there is no data, or K is zero or less, unlike in {other.name}. Inactive "
                    "cells must be the same in every example: fill the cell, or leave the example out."
                )
