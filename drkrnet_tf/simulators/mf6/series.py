"""A package's time series: tables of numbers (TS6), and arrays in time (TAS6)."""

from dataclasses import dataclass, replace

import numpy as np

from drkrnet_tf.simulators.mf6.arrays import NO_DATA, GridData
from drkrnet_tf.simulators.mf6.files import Files, Line


@dataclass(frozen=True, eq=False)
class Series:
    """`values` has a number or an array for each of the `times` in its `file`, or NO_DATA. SFAC is in them."""

    file: str
    method: str
    times: np.ndarray
    values: np.ndarray

    def rows_around(self, start: float, end: float) -> tuple[int, int]:
        """The first and the last row that MODFLOW needs for the values between these times."""
        has_data = (self.values != NO_DATA).reshape(len(self.times), -1).any(1)
        first = np.flatnonzero(has_data & (self.times < start)).max(initial=0)
        last = np.flatnonzero(has_data & (self.times > end)).min(initial=len(self.times) - 1)
        return int(first), int(last)


def series_options(files: Files, package_file: str) -> list[Line]:
    return [line for line in files.entries(package_file, "OPTIONS") if line.keyword in ("TS6", "TAS6")]


def read_series(files: Files, package_file: str, shape: tuple[int, ...]) -> dict[str, Series]:
    """All that the package has, by their names in capitals. An array has this `shape`."""
    found = {}
    for option in series_options(files, package_file):
        file = files.named(option, 2)
        attributes = {line.keyword.removesuffix("S"): line for line in files.entries(file, "ATTRIBUTES")}
        if not {"NAME", "METHOD"} <= attributes.keys():
            raise option.error("this time series lacks its NAME or its METHOD")
        names = attributes["NAME"].words[1:]
        times, values = _table(files, file, len(names)) if option.keyword == "TS6" else _arrays(files, file, shape)
        if not len(times):
            raise option.error("this time series is empty")
        for index, name in enumerate(names):
            factor = attributes["SFAC"].parse(_word_for(attributes["SFAC"], index)) if "SFAC" in attributes else 1.0
            own = np.where(values[:, index] == NO_DATA, NO_DATA, factor * values[:, index])
            found[name.upper()] = Series(file, _word_for(attributes["METHOD"], index), times, own)
    return found


def _word_for(attribute: Line, index: int) -> str:
    """METHODS and SFACS have a word for each series, and METHOD and SFAC one for all."""
    return attribute.word(1 + index if attribute.keyword.endswith("S") else 1)


def _table(files: Files, file: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    rows = [[line.number(word) for word in range(1 + count)] for line in files.entries(file, "TIMESERIES")]
    table = np.reshape(rows, (-1, 1 + count))
    return table[:, 0], table[:, 1:]


def _arrays(files: Files, file: str, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    blocks = files.blocks(file, "TIME")
    named = [replace(block, lines=[replace(block.begin, text="ARRAY"), *block.lines]) for block in blocks]
    arrays = [[GridData(files, file, [block]).read("ARRAY", shape)] for block in named]
    return np.array([block.begin.number(2) for block in blocks]), np.array(arrays)
