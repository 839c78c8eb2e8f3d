"""One example field, and stacks that are too large to hold, whose fields are read from disk as they are used."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.grids.raster import Shape, float_type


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
