"""Gather the examples from their files, and check that they belong together."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.examples.example import Example, StoredExample, stored_examples
from drkrnet_tf.formats.examples.scales import Scale, mapped, require_lnk, scaled
from drkrnet_tf.formats.grids import read_raster
from drkrnet_tf.formats.grids.raster import Shape, blank_no_data, size_in_words
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.formats.text import read_text
from drkrnet_tf.storage.records import reading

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
