"""Where each reading lies in a model, and its value after a run."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.problem.derived import WHOLE_PERIOD
from drkrnet_tf.problem.mesh import NO_CELL
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.reading.keys import nearest
from drkrnet_tf.simulators.mf6.discretisation import SAME_TIME, Cells, Timing, read_timing
from drkrnet_tf.simulators.mf6.files import Line, observed_by
from drkrnet_tf.simulators.mf6.model import Model, read_initial
from drkrnet_tf.simulators.processes import RunFailed

DRY = 1e29  # MODFLOW writes -1e30 in a dry cell, 1e30 in an inactive one, and 3e30 where there is nothing to observe
_HEADER_BYTES = 100
# The states in MODFLOW's tables of observation types, for all models and packages. All the rest are rates.
_LENGTHS = re.compile("head|drawdown|stage|depth|width|perimeter|thickness|compaction(?!-pct)")
_OTHER_STATES = re.compile("concentration|temperature|content|volume|area|conductance|stress|theta|-pct|^sk")
_SOLVED_FOR = ("head", "stage", "concentration", "temperature")
# Which word of PACKAGEDATA is a lake's, a well's or a reach's starting value of that.
_STARTS = {"MAW6": 3} | dict.fromkeys(("LAK6", "LKT6", "SFT6", "MWT6", "UZT6", "LKE6", "SFE6", "MWE6", "UZE6"), 1)


@dataclass(frozen=True)
class Output:
    """The `line` at `column` of the block that `begin` opens. `owner` lists its OBS file, or its package.

    A head or drawdown of the chosen model has a `cell`.
    """

    begin: Line
    column: int
    line: Line
    owner: Line
    cell: int = NO_CELL

    @property
    def kind(self) -> str:
        return self.line.word(1).lower()

    @property
    def is_state(self) -> bool:
        return self.quantity != "rate"

    @property
    def quantity(self) -> str | None:
        """Whether it is a "length" or a "rate". It is None for the others, such as a concentration."""
        if _LENGTHS.search(self.kind):
            return "length"
        return None if _OTHER_STATES.search(self.kind) else "rate"


def find_outputs(model: Model) -> dict[str, list[Output]]:
    """Those of the whole simulation, by their names in lower case."""
    found = defaultdict(list)
    for name, owner in observed_by(model.files).items():
        is_own = owner.keyword == "OBS6" and owner.file == model.name_file
        for block in model.files.blocks(name, "CONTINUOUS"):
            for column, line in enumerate(model.files.records(block)):
                output = Output(block.begin, column, line, owner)
                if is_own and output.kind in ("head", "drawdown"):
                    output = replace(output, cell=model.cells.index(line, 2))
                found[line.word(0).casefold()].append(output)
    return dict(found)


def _starts(model: Model, owner: Line, outputs: list[Output]) -> dict[Output, float]:
    """The values before the first step of these outputs of one `owner`, where its input files state them."""
    starts = {one: 0.0 for one in outputs if one.kind == "drawdown" or "compaction" in one.kind}
    solved = [one for one in outputs if one.kind in _SOLVED_FOR and one.cell == NO_CELL]
    files = model.files
    if solved and owner.keyword in _STARTS:
        rows = files.entries(files.named(owner, 1), "PACKAGEDATA")
        named = {row.words[-1].upper(): row for row in rows} | {row.keyword: row for row in rows}
        own = {one: named.get(one.line.word(2).upper()) for one in solved}
        starts |= {one: row.number(_STARTS[owner.keyword]) for one, row in own.items() if row}
    elif solved and owner.keyword == "OBS6" and (cells := model.cells_of(owner.file)):
        initial = read_initial(files, owner.file, cells)
        starts |= {one: initial.flat[cells.index(one.line, 2)] for one in solved}
    return starts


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
    """The head in a `cell`, or an `output`. A well's screen runs from `bottom` to `top` there."""

    cell: int
    output: Output | None = None
    bottom: float = 0.0
    top: float = 0.0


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
    stacks = _stacks(model, problem, seen)
    found = []
    for index, name in enumerate(seen.names):
        if seen.kind[index] == "output":
            sources = _named(outputs, name, cells.active[0].size)
        else:
            sources = [Source(cell) for cell in stacks[index].tolist()]
        if sources[0].cell != NO_CELL:
            sources = [one for one in sources if cells.active.flat[one.cell]]
            sources = _screened(cells, sources, layers[index], *screens[index])
        if not sources:
            is_output = seen.kind[index] == "output"
            fault = "has no OBS line in that layer" if is_output else "lies in a cell that MODFLOW has inactive"
            raise InputError(f"{folder}: reading {name!r} {fault}. Move it, or leave it out.")
        found.append(sources)
    return found


def _stacks(model: Model, problem: Problem, seen: Observations) -> np.ndarray:
    """The flat index of the cell under each reading in each layer. DISU's layers may each have their own outlines."""
    active = model.cells.active
    found = np.tile(_cells_in_layer(model, problem, seen)[:, None], len(active))
    placed = np.flatnonzero(seen.kind != "output")
    if problem.mesh and model.cells.nodes is not None and len(placed):
        for layer in np.flatnonzero(active.any((1, 2))):
            own = np.flatnonzero(active[layer])
            hits = replace(problem.mesh, corners=problem.mesh.corners[:, own]).cell_of(seen.x[placed], seen.y[placed])
            found[placed[hits != NO_CELL], layer] = own[hits[hits != NO_CELL]]
    return found + active[0].size * np.arange(len(active))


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


def _named(outputs: dict[str, list[Output]], name: str, layer_size: int) -> list[Source]:
    """A name may be repeated only for the heads, or the drawdowns, of cells that lie above each other."""
    found = outputs[name.casefold()]
    wells = {(one.kind, one.cell % layer_size) for one in found}
    if len(found) > 1 and (len(wells) > 1 or NO_CELL in [one.cell for one in found]):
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
    tops = np.fmin(top, cells.tops.flat[own])
    bottoms = np.fmax(bottom, cells.bottoms.flat[own])
    met = [replace(one, bottom=bottoms[index], top=tops[index]) for index, one in enumerate(sources)]
    return [one for one in met if one.top > one.bottom] or [sources[(tops - bottoms).argmax()]]


def _times_read(folder: Path, timing: Timing, seen: Observations) -> np.ndarray:
    times = seen.detail("time")
    if timing.is_one_step:
        times = np.where(np.isnan(times) | timing.steady[0], timing.duration, times)
    if np.isfinite(seen.detail("date")[np.isnan(times)]).any():
        raise InputError(
            f"{folder}: the readings have dates, and the model has no START_DATE_TIME and TIME_UNITS to count them by. "
            "Add those to TDIS, as in 2024-01-31T06:00, or give `start` and [units] in the problem file."
        )
    mend = "Give it in a column headed `time`, and describe no flow in the problem file"
    refuse(folder, seen, np.isnan(times), f"has no time. {mend}")
    outside = (times < 0) | (times > timing.duration * (1 + 1e-9))
    unit = "" if timing.unit == "unknown" else f" {timing.unit}"
    fault = f"has the time {times[outside.argmax()]:g}, and the model runs from 0 to {timing.duration:g}{unit}"
    refuse(folder, seen, outside, f"{fault}. Give times since its start, in its units")
    return times


def _spans(folder: Path, timing: Timing, seen: Observations, times: np.ndarray) -> np.ndarray:
    """The times between which each reading is averaged, (readings, 2). A period's end belongs to that period."""
    lengths = np.nan_to_num(seen.detail("mean"), posinf=WHOLE_PERIOD)
    spans = np.column_stack([times - lengths, times])
    edges = np.append(0, timing.lengths.cumsum())
    periods = np.searchsorted(edges[1:-1], times * (1 - SAME_TIME))
    is_whole = lengths == WHOLE_PERIOD
    spans[is_whole] = np.column_stack([edges[periods], edges[periods + 1]])[is_whole]
    is_early = spans[:, 0] < -SAME_TIME * times
    refuse(folder, seen, is_early, "is a mean from before the model's start. Shorten it, or leave that row out")
    return spans.clip(0)


class Heads(NamedTuple):
    """The end of each time step, and the heads then, (steps, cells), with NaN where dry."""

    ends: np.ndarray
    values: np.ndarray


class Readings:
    """Takes the readings from a finished run. It has the model's copy write the outputs that they need."""

    def __init__(self, model: Model, seen: Observations, sources: list[list[Source]]) -> None:
        self.times = _times_read(model.files.folder, model.timing, seen)
        self._spans = _spans(model.files.folder, model.timing, seen, self.times)
        self.sources = sources
        self._seen = seen
        self._timing = model.timing
        self._bottoms = model.cells.bottoms.ravel()
        self._cell_types = model.cell_types.ravel()
        outputs = [one.output for own in sources for one in own if one.output]
        self._timings = {}
        self._starts: dict[Output, float] = {}
        for owner in {one.owner for one in outputs}:
            self._timings[owner] = read_timing(model.files, model.files.settings(owner.file, "PACKAGES"))
            self._starts |= _starts(model, owner, [one for one in outputs if one.owner == owner])
        self._files = _redirect(model, outputs)

    def values(self, heads: Heads | None, k: np.ndarray, starts: np.ndarray, needed: int) -> np.ndarray:
        """`starts` are the run's starting heads.

        A well in several layers reads their mean, weighted by the transmissivity of its screen's wet part in each.
        The first `needed` must be wet, but for bounds, which then read the bottom of their lowest cell. Any other that
        is dry lies below all heads, or beyond all drawdowns.
        """
        tables = {begin: _read_outputs(file) for begin, file in self._files.items()}
        starts = np.where(np.abs(starts) > DRY, np.nan, starts)
        values = np.empty(len(self.sources))
        is_bound = self._seen.side != 0
        for index, sources in enumerate(self.sources):
            wet = []
            weights = []
            for source in sources:
                start = starts.flat[source.cell]
                if source.output:
                    value, head = self._output(index, source.output, start, *tables[source.output.begin])
                elif heads is not None:
                    value, head = self._head(index, source.cell, start, heads)
                if np.isfinite(value):
                    level = {1: head, -1: start, 0: np.inf}[self._cell_types[source.cell]]
                    weights.append(k.flat[source.cell] * max(min(source.top, level) - source.bottom, 0))
                    wet.append(value)
            if not wet:
                is_floored = is_bound[index] and source.cell != NO_CELL
                if index < needed and not is_floored:
                    raise RunFailed(f"The place of reading {self._seen.names[index]!r} fell dry.")
                level = self._bottoms[source.cell] if is_floored else -np.inf
                kind = source.output.kind if source.output else self._seen.kind[index]
                wet = [np.nan_to_num(start) - level if kind == "drawdown" else level]
            values[index] = np.average(wet, weights=weights) if len(wet) > 1 and any(weights) else wet[-1]
        return values

    def _head(self, index: int, cell: int, start: float, heads: Heads) -> tuple[float, float]:
        """The reading, which is the head or its fall since the start, and the head."""
        timing = self._timing
        series = heads.values[:, cell]
        head = timing.mean_over(self._spans[index], heads.ends, series, start, is_state=True)
        before = series[0] if timing.steady[0] and not timing.is_one_step else start
        return before - head if self._seen.kind[index] == "drawdown" else head, head

    def _output(self, index: int, one: Output, start: float, ends: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
        """The reading, and the head if it is a cell's. A boundary has no flow while it is absent."""
        series = rows[:, one.column]
        is_absent = np.abs(series) > DRY
        if is_absent.all() and not one.is_state:
            raise RunFailed(f"The boundary of {self._seen.names[index]!r} is never present. Check its OBS line.")
        series = np.where(is_absent, np.nan if one.is_state else 0.0, series)
        first = start if one.kind == "head" and one.cell != NO_CELL else self._starts.get(one)
        value = self._timings[one.owner].mean_over(self._spans[index], ends, series, first, one.is_state)
        return value, start - value if one.kind == "drawdown" else value
