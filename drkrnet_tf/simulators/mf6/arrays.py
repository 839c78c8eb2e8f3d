"""The arrays of a GRIDDATA or PERIOD block, in every form that MODFLOW's READARRAY takes."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.simulators.mf6.files import NOT_FINITE, Block, Files, Line, join_lines, split_lines, split_words

_CONTROLS = ("CONSTANT", "INTERNAL", "OPEN/CLOSE")
_INTEGERS = ("IDOMAIN", "ICELLTYPE", "IAC", "JA", "IHC")
NO_DATA = 3e30  # marks a cell without a boundary, a lake without a bed, or a gap in a time series
# Each record of a head file, or of a binary array, starts so.
HEADER = [
    ("step", "<i4"),
    ("period", "<i4"),
    ("period_time", "<f8"),
    ("time", "<f8"),
    ("text", "S16"),
    ("size", "<i4", 2),
    ("layer", "<i4"),
]


@dataclass(frozen=True)
class _Entry:
    """An array as it is written: the line with its `name`, its further `lines`, and the index after its last."""

    name: Line
    lines: list[Line]
    stop: int


class GridData:
    """The arrays of the package in `file`, by their names in capitals. They are those of GRIDDATA, or of `blocks`."""

    def __init__(self, files: Files, file: str, blocks: list[Block] | None = None) -> None:
        self._files = files
        self._file = file
        self._entries = list(_entries(blocks or files.blocks(file, "GRIDDATA")))

    def __contains__(self, name: str) -> bool:
        return any(entry.name.keyword == name for entry in self._entries)

    def read(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """The values as float64, times their FACTOR. `shape` is (layers, rows, columns), or its last axes."""
        if name not in self:
            raise InputError(f"{self._files.source(self._file)}: {name} is not in its GRIDDATA block. Give it there.")
        entry = next(entry for entry in self._entries if entry.name.keyword == name)  # MODFLOW ignores a second
        if entry.name.has("NETCDF", 1):
            raise entry.name.error(f"{name} comes from NetCDF, which is not read here", "Give it as an ordinary array.")
        lines = iter(entry.lines)
        layers, rows, columns = (1, 1, *shape)[-3:]
        if len(shape) == 3 and not entry.name.has("LAYERED", 1):
            layers, rows, columns = 1, 1, math.prod(shape)
        return np.array([self._part(entry.name, lines, rows, columns) for _ in range(layers)]).reshape(shape)

    def series_line(self, name: str) -> Line | None:
        """The line that takes this array from a time series, if one does."""
        lines = (entry.name for entry in self._entries)
        return next((line for line in lines if line.keyword == name and line.has("TIMEARRAYSERIES", 1)), None)

    def texts_without(self, names: Collection[str]) -> list[str]:
        """The lines of the other arrays."""
        others = [entry for entry in self._entries if entry.name.keyword.lower() not in names]
        return [line.text for entry in others for line in (entry.name, *entry.lines)]

    def take_from_files(self, names: Mapping[str, str]) -> None:
        """Have MODFLOW read each of these arrays from the file of that name."""
        texts: dict[int, str | None] = {}
        for entry in self._entries:
            name = entry.name.keyword.lower()
            if name in names:
                texts |= dict.fromkeys(range(entry.name.index, entry.stop))
                texts[entry.name.index] = f"  {name}\n    OPEN/CLOSE {names[name]}"
        self._files.change(self._file, texts)
        # Kept runs are found by this file's bytes, so its line ends must not change from version to version.
        lines = split_lines(self._files.read(self._file).removesuffix(b"\n"))
        self._files.write(self._file, join_lines([line.removesuffix("\r") for line in lines]) + b"\n")

    def _part(self, name: Line, lines: Iterator[Line], rows: int, columns: int) -> np.ndarray:
        """What one control line gives: a layer, whose rows each start a line, or a whole array as a single row."""
        control = next((line for line in lines if line.keyword in _CONTROLS), None)
        if control is None:
            raise name.error(f"{name.keyword} lacks a line with CONSTANT, INTERNAL or OPEN/CLOSE")
        if control.keyword == "CONSTANT":
            return np.full(rows * columns, control.number(1))
        if control.keyword == "INTERNAL":
            values = np.concatenate([_row(lines, columns, control) for _ in range(rows)])
        elif "(BINARY)" in map(str.upper, control.words):
            content = self._files.read(self._files.named(control, 1))
            values = _binary(content, "<i4" if name.keyword in _INTEGERS else "<f8", rows * columns, control)
        else:
            outside = iter(self._files.lines(self._files.named(control, 1)))
            values = np.concatenate([_row(outside, columns, control) for _ in range(rows)])
        return values * _factor(control)


def _entries(blocks: list[Block]) -> Iterator[_Entry]:
    for block in blocks:
        lines = [*block.lines, block.end]
        starts = [index for index, line in enumerate(lines) if _is_name(line.keyword)]
        for start, stop in pairwise(starts):
            yield _Entry(lines[start], lines[start + 1 : stop], lines[stop].index)


def _is_name(word: str) -> bool:
    return word[0].isalpha() and word not in _CONTROLS and not NOT_FINITE.fullmatch(word)


def _factor(control: Line) -> float:
    """MODFLOW looks for the word in the whole line, even in a comment. The last one holds, and 0 means none."""
    pairs = pairwise(split_words(control.text)[1 if control.keyword == "INTERNAL" else 2 :])
    factors = [1.0, *(control.parse(value) for word, value in pairs if word.upper() == "FACTOR")]
    return factors[-1] or 1.0


def _row(lines: Iterator[Line], count: int, control: Line) -> np.ndarray:
    """One free-format READ of Fortran's. 3*5.0 is three values, and the rest of the last line is passed over."""
    values: list[float] = []
    awaits_value = True
    for line in lines:
        if line.keyword in _CONTROLS:
            break
        data, slash, _ = line.text.partition("/")
        for word in data.replace(",", " , ").split():
            if word == "," and awaits_value:
                raise line.error("a value is left out before a comma", "Fill it in.")
            awaits_value = word == ","
            if word != ",":
                repeats, _, value = word.rpartition("*")
                if repeats.isdecimal():
                    values += [line.parse(value)] * min(int(repeats), count - len(values))
                else:
                    values.append(line.parse(word))
            if len(values) == count:
                return np.array(values)
        if slash:
            break
    raise control.error(f"this array ends after {len(values):,} values, where {count:,} are needed")


def _binary(content: bytes, kind: str, count: int, control: Line) -> np.ndarray:
    """The values follow one header, or else each layer has its own."""
    header_bytes = np.dtype(HEADER).itemsize
    value_bytes = np.dtype(kind).itemsize
    if len(content) == header_bytes + count * value_bytes:
        return np.frombuffer(content, kind, offset=header_bytes).astype(float)
    try:
        size = int(np.frombuffer(content, HEADER, 1)["size"].prod())
        records = np.frombuffer(content, [*HEADER, ("values", kind, (size,))], math.ceil(count / size))
    except (ValueError, ZeroDivisionError) as error:
        raise control.error(f"the binary file does not hold {count:,} values after a header") from error
    return records["values"].ravel()[:count].astype(float)
