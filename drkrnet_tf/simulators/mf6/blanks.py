"""A model's files with blanks for the numbers that change, so that a run only fills them in."""

import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from drkrnet_tf.problem.mesh import NO_CELL
from drkrnet_tf.simulators.mf6.arrays import GridData
from drkrnet_tf.simulators.mf6.files import (
    SIMULATION,
    USUAL_OUTPUTS,
    Block,
    Files,
    Line,
    confine_outputs,
    gather_inputs,
    is_number,
    join_lines,
    own_file,
)
from drkrnet_tf.simulators.mf6.model import ARRAYS, SETTINGS, Model, Package, cells_by_id, parsed
from drkrnet_tf.simulators.mf6.series import Series, read_series, series_options
from drkrnet_tf.simulators.simulator import Template, write_template

NO_PERIOD = -1
MOST_IN_SERIES = 5_000_000  # values in the copies of one package's time series
HEADS = "drkrnet.hds"
# A value that the model gives, with its flat cell in MODFLOW's order or NO_CELL, its period from 0 or NO_PERIOD, and
# the number of the blank that takes its place.
VALUE = np.dtype([("given", float), ("cell", int), ("period", int), ("blank", int)])

_NUMBER = b"%.9e"
_MARK = re.compile(rb"\0(\d+)\0")
_NOT_SPATIAL = {"uniform", "period"}
_LISTINGS = ("PRINT_INPUT", "PRINT_FLOWS", "PRINT_STAGE", "PRINT_HEAD", "PRINT_OPTION")

Form = tuple[bytes, np.ndarray]  # a file's text with a format in each blank, and the numbers of those blanks
Values = dict[str, list[np.ndarray]]  # arrays of VALUE, by the name of a package's variable


class Blanks:
    """Numbers the blanks of one copy of a simulation, as they are made."""

    def __init__(self, files: Files) -> None:
        self.count = 0
        self._files = files
        self._arrays: dict[str, Form] = {}
        self._marked: set[str] = set()

    def in_line(self, file: str, given: float, cell: int, period: int) -> tuple[np.ndarray, str]:
        """A VALUE with a new blank, and the word that stands for it in this file until `forms` is called."""
        blank = self.count
        self.count += 1
        self._marked.add(file)
        return np.array([(given, cell, period, blank)], VALUE), f"\0{blank}\0"

    def in_array(self, file: str, given: np.ndarray, cells: np.ndarray, period: int, frame: str = "") -> np.ndarray:
        """Each VALUE of an array, with its blank in a new file of this name. A `frame` has a {} for each row."""
        blanks = self.count + np.arange(given.size)
        self.count += given.size
        columns = given.shape[-1]
        row = b" ".join([_NUMBER] * columns) + b"\n"
        text = frame.encode().replace(b"{}", row) if frame else row * (given.size // columns)
        self._arrays[file] = text, blanks
        return np.rec.fromarrays([given.ravel(), cells, np.full(given.size, period), blanks], VALUE)

    def forms(self) -> dict[str, Form]:
        """The files that have blanks, by their names. Nothing in them can be changed after this."""
        forms = dict(self._arrays)
        for file in sorted(self._marked):
            text = self._files.read(file).replace(b"%", b"%%")
            forms[file] = _MARK.sub(_NUMBER, text), np.array(_MARK.findall(text)).astype(int)
        return forms


class SeriesCopies:
    """Copies of a package's time series, with blanks. Each serves one variable, and one cell or period if need be.

    MODFLOW's values are linear in those of a series, so a factor or a shift acts on them as it would on numbers.
    """

    def __init__(self, model: Model, blanks: Blanks, package: Package, ways: Mapping[str, set[str]]) -> None:
        self._model = model
        self._blanks = blanks
        self._package = package
        self._ways = ways
        self._numbers = itertools.count()
        # By the variable, the period and the series' file: the name of each copy, by its series and cell.
        self._tables: dict[tuple[str, int, str], dict[tuple[str, int], str]] = defaultdict(dict)

    @cached_property
    def series(self) -> dict[str, Series]:
        shape = self._package.cells.shape
        is_grid = "READARRAYGRID" in self._package.options
        return read_series(self._model.files, self._package.file, shape if is_grid else shape[1:])

    def copy(self, line: Line, position: int, variable: str, cell: int, period: int) -> str:
        """The name of the copy that takes the place of the series that this word names."""
        name = line.word(position).upper()
        if name not in self.series:
            raise line.error(f"{line.word(position)[:40]!r} is not a number, nor one of the package's time series")
        ways = self._ways[variable]
        is_shared = ways <= _NOT_SPATIAL and self._package.kind not in ("wel", "maw")  # a planned well is exact
        period = period if "period" in ways else NO_PERIOD
        table = self._tables[variable, period, self.series[name].file]
        return table.setdefault((name, NO_CELL if is_shared else cell), f"drkrnet{next(self._numbers)}")

    def finish(self, values: Values, array_cells: np.ndarray | None = None) -> None:
        """Have the package read the copies, and add them to its `values`. Arrays lie in the `array_cells`."""
        options = []
        first_blank = self._blanks.count
        for number, ((variable, period, _), table) in enumerate(self._tables.items()):
            series = [self.series[name] for name, _ in table]
            rows = self._rows(series, period)
            times = series[0].times[rows].tolist()
            if self._blanks.count - first_blank + len(series) * series[0].values[rows].size > MOST_IN_SERIES:
                raise series_options(self._model.files, self._package.file)[0].error(
                    f"the unknowns would change more than {MOST_IN_SERIES:,} values of this package's time series",
                    "Give it an AUXMULTNAME with a value of 1, and let them scale that by its name.",
                )
            if array_cells is None:
                given = np.column_stack([one.values[rows] for one in series])
                cells = np.tile([cell for _, cell in table], len(times))
                frame = _table_frame(list(table.values()), [one.method for one in series], times)
            else:
                given = series[0].values[rows]
                cells = np.tile(array_cells, len(times))
                (name,) = table.values()
                frame = _arrays_frame(name, series[0].method, times, given[0].size // given.shape[-1])
            file = _file_for(self._package, f"{self._package.kind}{self._package.line.index}_series{number}")
            values[variable].append(self._blanks.in_array(file, given, cells, period, frame))
            options.append(f"  {'TS6' if array_cells is None else 'TAS6'} FILEIN {file}")
        if options:
            last = series_options(self._model.files, self._package.file)[-1]
            self._model.files.change(last.file, {last.index: "\n".join([last.text, *options])})

    def _rows(self, series: list[Series], period: int) -> slice:
        """MODFLOW first reads a period's series over the step before it, so that period is covered too."""
        if period == NO_PERIOD:
            return slice(None)
        edges = np.append(0, self._model.timing.lengths.cumsum())
        start, end = edges[max(period - 1, 0)], edges[period + 1]
        firsts, lasts = zip(*(one.rows_around(start, end) for one in series), strict=True)
        return slice(min(firsts), max(lasts) + 1)


def _table_frame(names: list[str], methods: list[str], times: list[float]) -> str:
    attributes = f"BEGIN ATTRIBUTES\n  NAMES {' '.join(names)}\n  METHODS {' '.join(methods)}\nEND ATTRIBUTES\n"
    rows = "".join(f"  {time!r} {{}}" for time in times)
    return f"{attributes}BEGIN TIMESERIES\n{rows}END TIMESERIES\n"


def _arrays_frame(name: str, method: str, times: list[float], rows: int) -> str:
    attributes = f"BEGIN ATTRIBUTES\n  NAME {name}\n  METHOD {method}\nEND ATTRIBUTES\n"
    return attributes + "".join(f"BEGIN TIME {time!r}\n  INTERNAL\n{'{}' * rows}END TIME\n" for time in times)


def _file_for(package: Package, stem: str) -> str:
    return f"drkrnet_{re.sub(r'[^a-z0-9]', '_', package.prefix)}{stem}.txt"


def blank_values(model: Model, blanks: Blanks, package: Package, ways: Mapping[str, set[str]]) -> Values:
    """`ways` has the variables that are to change, and how the unknowns that act on each one vary."""
    package = replace(package, file=own_file(model.files, package.line))
    if package.kind in ARRAYS:
        return _in_grid_data(model, blanks, package, ways)
    every_period = any("period" in own for own in ways.values())
    if package.has_arrays:
        return _in_period_arrays(model, blanks, package, ways, every_period)
    return _in_lists(model, blanks, package, ways, every_period)


def _in_grid_data(model: Model, blanks: Blanks, package: Package, names: Collection[str]) -> Values:
    arrays = GridData(model.files, package.file)
    # Only another model can have one name in several packages, as with a porosity in MST and in IST.
    stem = f"{package.kind}{package.line.index}_" if package.prefix else ""
    files = {name: _file_for(package, stem + name) for name in names}
    values = {}
    for name, file in files.items():
        given = arrays.read(name.upper(), package.cells.file_shape)
        values[name] = [blanks.in_array(file, given, package.cells.file_cells, NO_PERIOD)]
    arrays.take_from_files(files)
    return values


def _periods(model: Model, package: Package, every: bool) -> Iterator[tuple[int, Block | None]]:
    """Each period that has a block, or `every` one from the first that has."""
    blocks = {block.begin.count(2) - 1: block for block in model.files.blocks(package.file, "PERIOD")}
    count = len(model.timing.lengths)
    for period in range(min(blocks, default=count), count):
        if every or period in blocks:
            yield period, blocks.get(period)


def _in_period_arrays(
    model: Model, blanks: Blanks, package: Package, ways: Mapping[str, set[str]], every_period: bool
) -> Values:
    """An array of a layer holds until it is given again. Arrays of the whole grid hold until the next block."""
    is_grid = "READARRAYGRID" in package.options
    active = package.cells.active
    shape = active.shape if is_grid else (1, *active.shape[1:])
    # A layer's array acts on the highest cell that is active.
    highest = np.ravel_multi_index((active.argmax(0), *np.indices(shape[1:])), active.shape)
    cells = np.arange(active.size) if is_grid else highest.ravel()
    values: Values = {name: [] for name in ways}
    bodies = {}
    others: list[str] = []
    copies = SeriesCopies(model, blanks, package, ways)
    held: dict[str, np.ndarray | Line] = {}
    for period, block in _periods(model, package, every_period):
        stated = list(held) if every_period else []
        if block:
            arrays = GridData(model.files, package.file, [block])
            listed = [name.upper() for name in ways if name.upper() in arrays]
            new = {name.lower(): arrays.series_line(name) or arrays.read(name, shape) for name in listed}
            held = new if is_grid else held | new
            stated = list(held if every_period else new)
            others = arrays.texts_without(ways)
        bodies[period] = body = list(others)
        for name in stated:
            given = held[name]
            if isinstance(given, Line):
                body.append(f"  {name} TIMEARRAYSERIES {copies.copy(given, 2, name, NO_CELL, period)}")
            elif not is_grid and ways[name] <= _NOT_SPATIAL and np.ptp(given) == 0:
                value, word = blanks.in_line(package.file, given.flat[0], NO_CELL, period)
                body += [f"  {name}", f"    CONSTANT {word}"]
                values[name].append(value)
            else:
                file = _file_for(package, f"{package.kind}{package.line.index}_{name}_{period + 1}")
                body += [f"  {name}", f"    OPEN/CLOSE {file}"]
                values[name].append(blanks.in_array(file, given, cells, period))
    _replace_blocks(model.files, package.file, "PERIOD", bodies)
    copies.finish(values, cells)
    return values


def _in_lists(
    model: Model, blanks: Blanks, package: Package, ways: Mapping[str, set[str]], every_period: bool
) -> Values:
    files = model.files
    names = ways.keys()
    copies = SeriesCopies(model, blanks, package, ways)
    layouts = package.layouts()
    by_id = cells_by_id(files, package)
    values: Values = {name: [] for name in names}

    def blanked(line: Line, kind: str, period: int) -> str:
        if kind in layouts:
            cell, positions = parsed(line, layouts[kind], package.cells)
        else:
            cell, positions = NO_CELL, {line.word(1).lower(): 2}
        if kind == "PERIOD" and package.has_ids:
            cell = by_id.get(line.count(0), NO_CELL)
        for name in names:
            if name in positions and not line.has("NONE", positions[name]):
                if is_number(line.word(positions[name])):
                    value, word = blanks.in_line(package.file, line.number(positions[name]), cell, period)
                    values[name].append(value)
                else:
                    word = copies.copy(line, positions[name], name, cell, period)
                line = replace(line, text=line.with_word(positions[name], word))
        return line.text

    for kind, layout in layouts.items():
        if kind != "PERIOD" and set(layout) & set(names):
            body = [blanked(line, kind, NO_PERIOD) for line in files.entries(package.file, kind)]
            _replace_blocks(files, package.file, kind, {NO_PERIOD: body})
    if set(package.period_variables()) & set(names):
        stated = _lines_by_period(model, package, names, every_period)
        bodies = {period: [blanked(line, "PERIOD", period) for line in lines] for period, lines in stated}
        _replace_blocks(files, package.file, "PERIOD", bodies)
    copies.finish(values)
    return values


def _lines_by_period(
    model: Model, package: Package, names: Collection[str], every_period: bool
) -> Iterator[tuple[int, list[Line]]]:
    """A simple list holds until the next block. A line that starts with an id holds until it is given again."""
    held: dict[object, Line] = {}
    for period, block in _periods(model, package, every_period):
        own = model.files.records(block) if block else []
        if not package.has_ids:
            held = dict(enumerate(own)) if block else held
            yield period, list(held.values())
            continue
        keyed: dict[object, Line] = {line.count(0): line for line in own}
        if package.kind in SETTINGS:
            keyed = {(line.count(0), line.word(1).lower()): line for line in own if line.word(1).lower() in names}
        repeated = [line for key, line in held.items() if key not in keyed] if every_period else []
        yield period, repeated + own
        held |= keyed


def _replace_blocks(files: Files, file: str, kind: str, bodies: dict[int, list[str]]) -> None:
    """Put blocks with these lines in place of all those of one kind. The keys are periods from 0, or NO_PERIOD."""
    old = files.blocks(file, kind)
    lines = []
    for period, body in bodies.items():
        title = kind if period == NO_PERIOD else f"{kind} {period + 1}"
        lines += [f"BEGIN {title}", *body, f"END {kind}"]
    removed = {index: None for block in old for index in range(block.begin.index, block.end.index + 1)}
    if old:
        files.change(file, {**removed, old[0].begin.index: "\n".join(lines)})


@dataclass(frozen=True, eq=False)
class Runnable:
    """The files of a run: those that never change, and the `forms` that are filled in."""

    template: Template
    forms: dict[str, Form]

    def write(self, folder: Path, numbers: np.ndarray) -> None:
        write_template(self.template, folder)
        for name, (text, blanks) in self.forms.items():
            (folder / name).write_bytes(text % tuple(numbers[blanks].tolist()))


def for_runs(model: Model, blanks: Blanks, saves_heads: bool) -> tuple[Runnable, list[object]]:
    """The model that writes only what is read. Under CONTINUE, that includes every budget.

    Also returns the names and contents by which kept runs are found. Some old outputs have always been among them,
    and CONTINUE never was.
    """
    files = model.files
    _control_output(files, model.name_file, saves_heads, prints_budgets=False)
    simulation = files.read(SIMULATION)
    _remove_options(files, SIMULATION, ("CONTINUE",))
    contents: dict[str, object] = {name: content for name, (content, _) in files.template.items()}
    contents |= {name: path for name, path in files.old_outputs.items() if not name.lower().endswith(USUAL_OUTPUTS)}
    files.write(SIMULATION, simulation)
    for line in files.entries(SIMULATION, "MODELS") if model.continues else ():
        if line.keyword in ("GWF6", "GWT6", "GWE6"):
            name_file = own_file(files, line)
            _control_output(files, name_file, saves_heads and name_file == model.name_file, prints_budgets=True)
    for name in gather_inputs(files):
        _remove_options(files, name, _LISTINGS)
    return for_user(model, blanks), [part for name in sorted(contents) for part in (name, contents[name])]


def for_user(model: Model, blanks: Blanks) -> Runnable:
    """The model with its own options and outputs, and without the files whose values are now given elsewhere."""
    files = model.files
    read = gather_inputs(files)
    confine_outputs(files, read)
    forms = blanks.forms()
    left_out = (set(model.inputs) - set(read)) | forms.keys()
    return Runnable({name: file for name, file in files.template.items() if name not in left_out}, forms)


def _control_output(files: Files, name_file: str, saves_heads: bool, prints_budgets: bool) -> None:
    options = [f"  HEAD FILEOUT {HEADS}"] * saves_heads
    actions = ["  SAVE HEAD ALL"] * saves_heads + ["  PRINT BUDGET ALL"] * prints_budgets
    # Without a period, all heads would be printed.
    lines = ["BEGIN OPTIONS", *options, "END OPTIONS", "BEGIN PERIOD 1", *actions, "END PERIOD", ""]
    listed = files.settings(name_file, "PACKAGES").get("OC6")
    control = own_file(files, listed) if listed else "drkrnet.oc"
    if not listed:
        while files.holds(control):  # that of another model
            control += "_"
        end = files.blocks(name_file, "PACKAGES")[0].end
        files.change(name_file, {end.index: f"  OC6 {control}\n{end.text}"})
    files.write(control, join_lines(lines))


def _remove_options(files: Files, name: str, keywords: tuple[str, ...]) -> None:
    if re.search("|".join(keywords).encode(), files.read(name), re.IGNORECASE):
        options = [line for line in files.entries(name, "OPTIONS") if line.keyword in keywords]
        for file in {line.file for line in options}:
            files.change(file, {line.index: None for line in options if line.file == file})
