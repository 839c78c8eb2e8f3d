"""One example field, with the name that messages give it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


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
