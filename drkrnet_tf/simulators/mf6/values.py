"""Finding a package's values, in arrays and lists, and putting blanks in their place."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np

from drkrnet_tf.problem.mesh import NO_CELL
from drkrnet_tf.simulators.mf6.arrays import GridData, array_file
from drkrnet_tf.simulators.mf6.files import Block, Line
from drkrnet_tf.simulators.mf6.forms import NO_PERIOD, Blanks, Values, replace_blocks
from drkrnet_tf.simulators.mf6.model import Model
from drkrnet_tf.simulators.mf6.packages import ARRAYS, SETTINGS, Package, cells_by_id, parsed
from drkrnet_tf.simulators.mf6.paths import own_file

_NO_DATA = 3e30  # marks a cell without a boundary, or a lake without a bed


def blank_values(model: Model, blanks: Blanks, package: Package, ways: Mapping[str, set[str]]) -> dict[str, Values]:
    """`ways` has the variables that are to change, and how the unknowns that act on each one vary."""
    package = replace(package, file=model.npf if package.kind == "npf" else own_file(model.files, package.line))
    if package.kind in ARRAYS:
        return _in_grid_data(model, blanks, package, ways)
    every_period = any("period" in own for own in ways.values())
    if package.has_arrays:
        return _in_period_arrays(model, blanks, package, ways, every_period)
    return _in_lists(model, blanks, package, ways, every_period)


def _in_grid_data(model: Model, blanks: Blanks, package: Package, names: Collection[str]) -> dict[str, Values]:
    arrays = GridData(model.files, package.file)
    active = model.cells.active.ravel()
    found = {}
    for name in names:
        given = arrays.read(name.upper(), model.cells.shape).ravel()
        spaces = blanks.in_array(array_file(name), model.cells.shape)
        found[name] = Values(given, np.arange(active.size), np.full(active.size, NO_PERIOD), spaces, active)
    arrays.take_from_files(names)
    return found


def _periods(model: Model, package: Package, every: bool) -> Iterator[tuple[int, Block | None]]:
    """Each period that has a block, or `every` one from the first that has."""
    blocks = {block.begin.count(2) - 1: block for block in model.files.blocks(package.file, "PERIOD")}
    count = len(model.timing.lengths)
    for period in range(min(blocks, default=count), count):
        if every or period in blocks:
            yield period, blocks.get(period)


def _in_period_arrays(
    model: Model, blanks: Blanks, package: Package, ways: Mapping[str, set[str]], every_period: bool
) -> dict[str, Values]:
    """An array of a layer holds until it is given again. Arrays of the whole grid hold until the next block."""
    is_grid = "READARRAYGRID" in package.options
    active = model.cells.active
    shape = active.shape if is_grid else (1, *active.shape[1:])
    # A layer's array acts on the highest cell that is active.
    highest = np.ravel_multi_index((active.argmax(0), *np.indices(shape[1:])), active.shape)
    cells = np.arange(active.size) if is_grid else highest.ravel()
    parts = defaultdict[str, list[tuple]](list)
    bodies = {}
    others: list[str] = []
    held: dict[str, np.ndarray] = {}
    for period, block in _periods(model, package, every_period):
        stated = list(held) if every_period else []
        if block:
            arrays = GridData(model.files, package.file, [block])
            new = {name: arrays.read(name.upper(), shape).ravel() for name in ways if name.upper() in arrays}
            held = new if is_grid else held | new
            stated = list(held if every_period else new)
            others = arrays.texts_without(ways)
        bodies[period] = body = list(others)
        for name in stated:
            given = held[name]
            if not is_grid and ways[name] <= {"uniform", "period"} and np.ptp(given) == 0:
                space, word = blanks.in_line(package.file)
                body += [f"  {name}", f"    CONSTANT {word}"]
                parts[name].append((given[:1], [NO_CELL], [period], [space]))
            else:
                file = array_file(f"{package.kind}{package.line.index}_{name}_{period + 1}")
                body += [f"  {name}", f"    OPEN/CLOSE {file}"]
                parts[name].append((given, cells, np.full(len(cells), period), blanks.in_array(file, shape)))
    replace_blocks(model.files, package.file, "PERIOD", bodies)
    return {name: _joined(model, parts[name]) for name in ways}


def _in_lists(
    model: Model, blanks: Blanks, package: Package, names: Collection[str], every_period: bool
) -> dict[str, Values]:
    files = model.files
    layouts = package.layouts()
    by_id = cells_by_id(files, package, model.cells)
    parts = defaultdict(list)

    def blanked(line: Line, kind: str, period: int) -> str:
        if kind in layouts:
            cell, positions = parsed(line, layouts[kind], model.cells)
        else:
            cell, positions = NO_CELL, {line.word(1).lower(): 2}
        if kind == "PERIOD" and package.kind in (*SETTINGS, "uzf"):
            cell = by_id.get(line.count(0), NO_CELL)
        for name in names:
            if name in positions and not line.has("NONE", positions[name]):
                space, word = blanks.in_line(package.file)
                parts[name].append(([_number(line, positions[name], package)], [cell], [period], [space]))
                line = replace(line, text=line.with_word(positions[name], word))
        return line.text

    for kind, layout in layouts.items():
        if kind != "PERIOD" and set(layout) & set(names):
            body = [blanked(line, kind, NO_PERIOD) for line in files.entries(package.file, kind)]
            replace_blocks(files, package.file, kind, {NO_PERIOD: body})
    if set(package.period_variables()) & set(names):
        stated = _lines_by_period(model, package, names, every_period)
        bodies = {period: [blanked(line, "PERIOD", period) for line in lines] for period, lines in stated}
        replace_blocks(files, package.file, "PERIOD", bodies)
    return {name: _joined(model, parts[name]) for name in names}


def _lines_by_period(
    model: Model, package: Package, names: Collection[str], every_period: bool
) -> Iterator[tuple[int, list[Line]]]:
    """A simple list holds until the next block. A line that starts with an id holds until it is given again."""
    has_ids = package.kind in (*SETTINGS, "uzf")
    held: dict[object, Line] = {}
    for period, block in _periods(model, package, every_period):
        own = model.files.records(block) if block else []
        if not has_ids:
            held = dict(enumerate(own)) if block else held
            yield period, list(held.values())
            continue
        keyed: dict[object, Line] = {line.count(0): line for line in own}
        if package.kind in SETTINGS:
            keyed = {(line.count(0), line.word(1).lower()): line for line in own if line.word(1).lower() in names}
        yield period, [line for key, line in held.items() if every_period and key not in keyed] + own
        held |= keyed


def _number(line: Line, position: int, package: Package) -> float:
    word = line.word(position)
    if "TS6" in package.options and word[:1].isalpha():
        raise line.error(
            f"{word!r} is a time series, and only numbers can be unknown",
            f"Give the package an AUXMULTNAME with a value of 1, and let the unknown scale {package.name}.THAT_NAME.",
        )
    return line.parse(word)


def _joined(model: Model, parts: list[tuple]) -> Values:
    """From parts of the numbers, cells, periods and blanks."""
    given, cells, periods, spaces = (np.concatenate([part[index] for part in parts] or [[]]) for index in range(4))
    cells = cells.astype(int)
    used = (given != _NO_DATA) & ((cells == NO_CELL) | model.cells.active.ravel()[cells])
    return Values(given, cells, periods.astype(int), spaces.astype(int), used)
