"""Where each reading lies in a model, and its value after a run."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.problem.mesh import NO_CELL
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.reading.keys import nearest
from drkrnet_tf.simulators.mf6.discretisation import Cells, Timing, value_at
from drkrnet_tf.simulators.mf6.files import Line
from drkrnet_tf.simulators.mf6.model import Model
from drkrnet_tf.simulators.processes import RunFailed

DRY = 1e29  # MODFLOW writes -1e30 in a dry cell, 1e30 in an inactive one, and 3e30 where there is nothing to observe
_HEADER_BYTES = 100
# These change steadily through a time step. The others are rates, which hold through it.
_STATES = ("head", "drawdown", "stage", "depth", "volume", "concentration", "temperature", "water-content")


@dataclass(frozen=True)
class Output:
    """Line `column` of the block that `begin` opens, of type `kind`. A head or drawdown of the model has a `cell`."""

    begin: Line
    column: int
    kind: str
    cell: int

    @property
    def is_state(self) -> bool:
        return self.kind in _STATES

    @property
    def quantity(self) -> str | None:
        """Whether it is a "length" or a "rate". It is None for the others, such as a concentration."""
        if re.search("head|drawdown|stage|depth|width|perimeter|compaction|thickness", self.kind):
            return "length"
        return None if self.is_state or re.search("area|conductance|stress|theta", self.kind) else "rate"


def find_outputs(model: Model) -> dict[str, list[Output]]:
    """Those of the whole simulation, by their names in lower case."""
    files = model.files
    own = [files.named(line, 1) for line in files.entries(model.name_file, "PACKAGES") if line.keyword == "OBS6"]
    found = defaultdict(list)
    for name in model.inputs:
        if re.search(rb"(?i)begin\s+continuous", files.read(name)):
            for block in files.blocks(name, "CONTINUOUS"):
                for column, line in enumerate(files.records(block)):
                    kind = line.word(1).lower()
                    cell = model.cells.index(line, 2) if name in own and kind in ("head", "drawdown") else NO_CELL
                    found[line.word(0).casefold()].append(Output(block.begin, column, kind, cell))
    return dict(found)


def _redirect(model: Model, outputs: list[Output]) -> dict[Line, str]:
    """Have the blocks of these outputs written in binary, which keeps every digit. Returns each block's new file."""
    blocks = dict.fromkeys(one.begin for one in outputs)
    names = {begin: f"drkrnet_obs{number}.bin" for number, begin in enumerate(blocks, 1)}
    for begin, name in names.items():
        model.files.change(begin.file, {begin.index: f"BEGIN CONTINUOUS FILEOUT {name} BINARY"})
    return names


def _read_outputs(file: str) -> tuple[np.ndarray, np.ndarray]:
    """The end of each time step, and the values, (steps, outputs).

    The header starts "cont double", and the length of a name. The count of outputs and their names follow it.
    """
    with open(file, "rb") as stream:
        name_bytes = int(stream.read(_HEADER_BYTES)[11:15])
        count = int.from_bytes(stream.read(4), "little")
        stream.read(count * name_bytes)
        table = np.frombuffer(stream.read(), "<f8").reshape(-1, 1 + count)
    return table[:, 0], table[:, 1:]


@dataclass(frozen=True)
class Source:
    """The head in a `cell`, or an `output`. `length` is how much of a well's screen lies there."""

    cell: int
    output: Output | None = None
    length: float = 1.0


def refuse(folder: Path, seen: Observations, faulty: np.ndarray, words: str) -> None:
    if faulty.any():
        raise InputError(f"{folder}: reading {seen.names[faulty.argmax()]!r} {words}.")


def find_sources(model: Model, problem: Problem, seen: Observations, usual_layer: int | None) -> list[list[Source]]:
    """Those of each reading. One with neither a layer nor a screen is in `usual_layer`, or else spans them all."""
    folder = model.files.folder
    cells = model.cells
    layers = seen.detail("layer") - 1
    mend = 'If the model observes it, set kind = "output"'
    refuse(folder, seen, seen.kind == "other", f"is neither a head nor a drawdown. {mend}")
    is_layer = np.isnan(layers) | np.isin(layers, range(cells.shape[0]))
    refuse(folder, seen, ~is_layer, "is in no layer of the model. Count them from 1")
    screens = np.column_stack([seen.detail("screen_top"), seen.detail("screen_bottom")])
    if usual_layer is not None:
        layers = np.where(np.isnan(layers) & np.isnan(screens).all(1) & (seen.kind != "output"), usual_layer, layers)
    outputs = find_outputs(model) if "output" in seen.kind else {}
    _require_names(folder, outputs, seen[seen.kind == "output"].names)
    in_layer = _cells_in_layer(model, problem, seen)
    found = []
    for index, name in enumerate(seen.names):
        if seen.kind[index] == "output":
            sources = _named(outputs, name)
        else:
            sources = [Source(cell) for cell in range(in_layer[index], cells.active.size, cells.active[0].size)]
        if sources[0].cell != NO_CELL:
            sources = [one for one in sources if cells.active.flat[one.cell]]
            sources = _screened(cells, sources, layers[index], *screens[index])
        if not sources:
            is_output = seen.kind[index] == "output"
            fault = "has no OBS line in that layer" if is_output else "lies in a cell that MODFLOW has inactive"
            raise InputError(f"{folder}: reading {name!r} {fault}. Move it, or leave it out.")
        found.append(sources)
    return found


def _cells_in_layer(model: Model, problem: Problem, seen: Observations) -> np.ndarray:
    """The flat index within a layer, in MODFLOW's order, of each reading that has a place."""
    placed = seen.kind != "output"
    mesh = problem.mesh
    grid = problem.grid
    x = seen.x[placed]
    y = seen.y[placed]
    found = np.zeros(len(seen), int)
    if mesh is None or mesh.is_plain:
        found[placed] = np.where(grid.contains(x, y), np.ravel_multi_index(grid.cell_of(x, y), grid.shape), NO_CELL)
    else:
        found[placed] = mesh.cell_of(x, y)
    if mesh and (found == NO_CELL).any():
        left, bottom = mesh.corners.min((0, 1, 2))
        right, top = mesh.corners.max((0, 1, 2))
        extent = f"x = {left:.10g} to {right:.10g}, y = {bottom:.10g} to {top:.10g}"
        refuse(model.files.folder, seen, found == NO_CELL, f"lies outside the model, which is in {extent}. Move it")
    rows, columns = np.divmod(found, grid.nx)
    return (grid.ny - 1 - rows) * grid.nx + columns


def _require_names(folder: Path, outputs: dict[str, list[Output]], names: tuple[str, ...]) -> None:
    if missing := [name for name in dict.fromkeys(names) if name.casefold() not in outputs]:
        guess = f"Did you mean `{near}`? " if (near := nearest(missing[0], outputs)) else ""
        raise InputError(
            f"{folder}: the model has no observation {listed([repr(name) for name in missing], 50)}. {guess}"
            'Add them to an OBS file, leave them out with `exclude`, or read heads at x and y with kind = "head".'
        )


def _named(outputs: dict[str, list[Output]], name: str) -> list[Source]:
    found = outputs[name.casefold()]
    is_one_well = len({one.kind for one in found}) == 1 and NO_CELL not in [one.cell for one in found]
    if len(found) > 1 and not is_one_well:
        files = ", ".join(dict.fromkeys(one.begin.source for one in found))
        raise InputError(f"{files}: {len(found)} observations are called {name!r}. Give each its own name.")
    return list({one.cell: Source(one.cell, one) for one in found}.values())


def _screened(cells: Cells, sources: list[Source], layer: float, top: float, bottom: float) -> list[Source]:
    """Those in the layer, or else those that the screen meets. One that meets none has the nearest."""
    if not np.isnan(layer):
        return [one for one in sources if one.cell // cells.active[0].size == layer]
    if len(sources) < 2:
        return sources
    if np.isnan(top) != np.isnan(bottom):
        top = bottom = np.fmax(top, bottom)
    own = [one.cell for one in sources]
    lengths = np.fmin(top, cells.tops.flat[own]) - np.fmax(bottom, cells.bottoms.flat[own])
    met = [replace(one, length=length) for one, length in zip(sources, lengths.tolist(), strict=True) if length > 0]
    return met or [sources[lengths.argmax()]]


def _times_read(folder: Path, timing: Timing, seen: Observations) -> np.ndarray:
    times = seen.detail("time")
    if timing.is_one_step:
        times = np.where(np.isnan(times) | timing.steady[0], timing.duration, times)
    if np.isfinite(seen.detail("date")[np.isnan(times)]).any():
        raise InputError(
            f"{folder}: the readings have dates, and the model has no START_DATE_TIME and TIME_UNITS to count them by. "
            "Add those to TDIS, or give `start` and [units] in the problem file."
        )
    mend = "Give it in a column headed `time`, and describe no flow in the problem file"
    refuse(folder, seen, np.isnan(times), f"has no time. {mend}")
    outside = (times < 0) | (times > timing.duration * (1 + 1e-9))
    unit = "" if timing.unit == "unknown" else f" {timing.unit}"
    fault = f"has the time {times[outside.argmax()]:g}, and the model runs from 0 to {timing.duration:g}{unit}"
    refuse(folder, seen, outside, f"{fault}. Give times since its start, in its units")
    return times


class Readings:
    """Takes the readings from a finished run. It has the model's copy write the outputs that they need."""

    def __init__(self, model: Model, seen: Observations, sources: list[list[Source]]) -> None:
        self.times = _times_read(model.files.folder, model.timing, seen)
        self.sources = sources
        self._seen = seen
        self._timing = model.timing
        self._start = np.where(np.abs(model.starting_heads) > DRY, np.nan, model.starting_heads).ravel()
        self._files = _redirect(model, [one.output for own in sources for one in own if one.output])

    def values(self, records: np.ndarray | None, k: np.ndarray) -> np.ndarray:
        """`records` are the head file's, (steps, layers), with NaN where dry.

        A well in several layers reads their mean, weighted by the transmissivity of its screen in each.
        """
        tables = {begin: _read_outputs(file) for begin, file in self._files.items()}
        heads = None if records is None else records["head"].reshape(len(records), -1)
        values = np.empty(len(self.sources))
        for index, sources in enumerate(self.sources):
            own = []
            for source in sources:
                if source.output:
                    own.append(self._output(source.output, self.times[index], *tables[source.output.begin]))
                elif records is not None and heads is not None:
                    own.append(self._head(index, records[:, 0], heads[:, source.cell], self._start[source.cell]))
            wet = np.abs(own) < DRY
            if not wet.any():
                raise RunFailed(f"The cell of reading {self._seen.names[index]!r} fell dry.")
            weights = np.array([one.length * k.flat[one.cell] for one in sources])
            values[index] = own[0] if len(own) == 1 else np.average(np.array(own)[wet], weights=weights[wet])
        return values

    def _head(self, index: int, steps: np.ndarray, series: np.ndarray, start: float) -> float:
        """The head, or its fall since the start."""
        timing = self._timing
        ends = steps["time"]
        steady = timing.steady[steps["period"] - 1]
        if not timing.steady[0]:
            ends = np.append(0, ends)
            steady = np.append(False, steady)
            series = np.append(start, series)
        head = value_at(self.times[index], ends, steady, series)
        before = start if timing.is_one_step else series[0]
        return before - head if self._seen.kind[index] == "drawdown" else head

    def _output(self, output: Output, time: float, ends: np.ndarray, table: np.ndarray) -> float:
        series = table[:, output.column]
        series = np.where(np.abs(series) < DRY, series, np.nan)
        holds = self._timing.is_steady_until(ends) | (not output.is_state)
        if output.cell != NO_CELL and not holds[0]:
            start = self._start[output.cell] if output.kind == "head" else 0.0
            return value_at(time, np.append(0, ends), np.append(False, holds), np.append(start, series))
        holds[0] = True
        return value_at(time, ends, holds, series)
