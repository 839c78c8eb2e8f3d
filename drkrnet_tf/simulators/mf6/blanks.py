"""A model's files with blanks for the numbers that change, so that a run only fills them in."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from drkrnet_tf.problem.mesh import NO_CELL
from drkrnet_tf.simulators.mf6.arrays import USE_MULTIPLIER, GridData, array_file
from drkrnet_tf.simulators.mf6.files import (
    SIMULATION,
    USUAL_OUTPUTS,
    Block,
    Files,
    Line,
    confine_outputs,
    gather_inputs,
    join_lines,
    own_file,
)
from drkrnet_tf.simulators.mf6.model import ARRAYS, SETTINGS, Model, Package, cells_by_id, parsed
from drkrnet_tf.simulators.simulator import Template, write_template

NO_PERIOD = -1
NO_DATA = 3e30  # marks a cell without a boundary, or a lake without a bed
HEADS = "drkrnet.hds"
# A value that the model gives, with its flat cell in MODFLOW's order or NO_CELL, its period from 0 or NO_PERIOD, and
# the number of the blank that takes its place.
VALUE = np.dtype([("given", float), ("cell", int), ("period", int), ("blank", int)])

_NUMBER = b"%.9e"
_MARK = re.compile(rb"\0(\d+)\0")
_MULTIPLIED = ("wel.q", "rch.recharge", "evt.rate", "ghb.cond", "riv.cond", "drn.cond")  # by an AUXMULTNAME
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

    def in_array(self, file: str, given: np.ndarray, cells: np.ndarray, period: int) -> np.ndarray:
        """Each VALUE of an array, with its blank in a new file of this name."""
        blanks = self.count + np.arange(given.size)
        self.count += given.size
        columns = given.shape[-1]
        row = b" ".join([_NUMBER] * columns) + b"\n"
        self._arrays[file] = row * (given.size // columns), blanks
        return np.rec.fromarrays([given.ravel(), cells, np.full(given.size, period), blanks], VALUE)

    def forms(self) -> dict[str, Form]:
        """The files that have blanks, by their names. Nothing in them can be changed after this."""
        forms = dict(self._arrays)
        for file in sorted(self._marked):
            text = self._files.read(file).replace(b"%", b"%%")
            forms[file] = _MARK.sub(_NUMBER, text), np.array(_MARK.findall(text)).astype(int)
        return forms


def blank_values(model: Model, blanks: Blanks, package: Package, ways: Mapping[str, set[str]]) -> Values:
    """`ways` has the variables that are to change, and how the unknowns that act on each one vary."""
    package = replace(package, file=model.npf if package.kind == "npf" else own_file(model.files, package.line))
    if package.kind in ARRAYS:
        return _in_grid_data(model, blanks, package, ways)
    every_period = any("period" in own for own in ways.values())
    if package.has_arrays:
        return _in_period_arrays(model, blanks, package, ways, every_period)
    return _in_lists(model, blanks, package, ways, every_period)


def _in_grid_data(model: Model, blanks: Blanks, package: Package, names: Collection[str]) -> Values:
    arrays = GridData(model.files, package.file)
    values = {}
    for name in names:
        given = arrays.read(name.upper(), model.cells.shape)
        values[name] = [blanks.in_array(array_file(name), given, np.arange(given.size), NO_PERIOD)]
    arrays.take_from_files(names)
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
    active = model.cells.active
    shape = active.shape if is_grid else (1, *active.shape[1:])
    # A layer's array acts on the highest cell that is active.
    highest = np.ravel_multi_index((active.argmax(0), *np.indices(shape[1:])), active.shape)
    cells = np.arange(active.size) if is_grid else highest.ravel()
    values: Values = {name: [] for name in ways}
    bodies = {}
    others: list[str] = []
    held: dict[str, np.ndarray] = {}
    for period, block in _periods(model, package, every_period):
        stated = list(held) if every_period else []
        if block:
            arrays = GridData(model.files, package.file, [block])
            new = {name: arrays.read(name.upper(), shape) for name in ways if name.upper() in arrays}
            held = new if is_grid else held | new
            stated = list(held if every_period else new)
            others = arrays.texts_without(ways)
        bodies[period] = body = list(others)
        for name in stated:
            given = held[name]
            if not is_grid and ways[name] <= {"uniform", "period"} and np.ptp(given) == 0:
                value, word = blanks.in_line(package.file, given.flat[0], NO_CELL, period)
                body += [f"  {name}", f"    CONSTANT {word}"]
                values[name].append(value)
            else:
                file = array_file(f"{package.kind}{package.line.index}_{name}_{period + 1}")
                body += [f"  {name}", f"    OPEN/CLOSE {file}"]
                values[name].append(blanks.in_array(file, given, cells, period))
    _replace_blocks(model.files, package.file, "PERIOD", bodies)
    return values


def _in_lists(model: Model, blanks: Blanks, package: Package, names: Collection[str], every_period: bool) -> Values:
    files = model.files
    layouts = package.layouts()
    by_id = cells_by_id(files, package, model.cells)
    values: Values = {name: [] for name in names}

    def blanked(line: Line, kind: str, period: int) -> str:
        if kind in layouts:
            cell, positions = parsed(line, layouts[kind], model.cells)
        else:
            cell, positions = NO_CELL, {line.word(1).lower(): 2}
        if kind == "PERIOD" and package.has_ids:
            cell = by_id.get(line.count(0), NO_CELL)
        for name in names:
            if name in positions and not line.has("NONE", positions[name]):
                given = _number(line, positions[name], package, name)
                value, word = blanks.in_line(package.file, given, cell, period)
                values[name].append(value)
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


def _number(line: Line, position: int, package: Package, name: str) -> float:
    word = line.word(position)
    if "TS6" in package.options and word[:1].isalpha():
        mend = USE_MULTIPLIER if f"{package.kind}.{name}" in _MULTIPLIED else "Give its values in the PERIOD blocks."
        raise line.error(f"{word!r} is a time series, and only numbers can be unknown", mend)
    return line.parse(word)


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
