"""One flow model of a simulation, as it is given."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.problem.mesh import NO_CELL
from drkrnet_tf.simulators.mf6.arrays import GridData
from drkrnet_tf.simulators.mf6.cells import Cells, read_cells
from drkrnet_tf.simulators.mf6.files import SIMULATION, Files, Line
from drkrnet_tf.simulators.mf6.packages import Package, parsed, read_packages
from drkrnet_tf.simulators.mf6.paths import gather_inputs, own_file
from drkrnet_tf.simulators.mf6.timing import Timing, read_timing

_DRAWN = ("chd", "ghb", "riv", "drn", "sfr", "lak", "wel", "maw")


@dataclass(frozen=True, eq=False)
class Model:
    """`files` is a copy of the simulation, which reads the `inputs`. `names` and `npf` are files of this model alone.

    Arrays are in MODFLOW's order. `start` is the starting head. A cell whose head falls to its `floor` is dry, though
    MODFLOW does not mark it. The TVK package sets a conductivity of the cells in `varied` at some time, and K of those
    in `replaced` from the start.
    """

    files: Files
    inputs: list[str]
    names: str
    npf: str
    packages: list[Package]
    cells: Cells
    timing: Timing
    conductivities: dict[str, np.ndarray]
    start: np.ndarray
    floor: np.ndarray
    varied: np.ndarray
    replaced: np.ndarray
    has_time_series: bool

    def package(self, kind: str) -> Package:
        return next(package for package in self.packages if package.kind == kind)

    def boundaries(self) -> dict[str, np.ndarray]:
        """The cells that each type of boundary ever lies in, for maps. Lists in binary files are passed over."""
        found: dict[str, np.ndarray] = {}
        for package in (one for one in self.packages if one.kind in _DRAWN and not one.has_arrays):
            cells = found.setdefault(package.kind, np.zeros(self.cells.shape, bool))
            ((kind, layout),) = package.layouts().items()
            for block in self.files.blocks(package.file, kind):
                for line in [] if block.is_binary else self.files.records(block):
                    if (cell := parsed(line, layout, self.cells)[0]) != NO_CELL:
                        cells.flat[cell] = True
        return found


@contextmanager
def readable() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror}). Mend that.") from error


@readable()
def read_model(folder: Path, name: str | None) -> Model:
    """The flow model `name` of the simulation in `folder`, which is only read."""
    files = Files(folder)
    inputs = gather_inputs(files)
    names = own_file(files, _flow_model(files, name))
    listed = files.settings(names, "PACKAGES")
    cells = read_cells(files, listed)
    npf = own_file(files, files.required(names, "PACKAGES", "NPF6"))
    initial = files.named(files.required(names, "PACKAGES", "IC6"), 1)
    storage = files.named(listed["STO6"], 1) if "STO6" in listed else None
    is_newton = "NEWTON" in files.settings(names)
    varied, replaced = _varying_cells(files, npf, cells)
    return Model(
        files=files,
        inputs=inputs,
        names=names,
        npf=npf,
        packages=read_packages(files, names),
        cells=cells,
        timing=read_timing(files, storage),
        conductivities=_conductivities(files, npf, cells.shape),
        start=GridData(files, initial).read("STRT", cells.shape),
        floor=_floor(files, npf, cells.bottoms) if is_newton else np.full(cells.shape, -np.inf),
        varied=varied,
        replaced=replaced,
        has_time_series=any(b"begin attributes" in files.read(file).lower() for file in inputs),
    )


def _flow_model(files: Files, name: str | None) -> Line:
    models = {line.word(2).lower(): line for line in files.entries(SIMULATION, "MODELS") if line.keyword == "GWF6"}
    if name is None and len(models) == 1:
        return models.popitem()[1]
    if name is None or name.lower() not in models:
        known = ", ".join(models) or "none"
        raise InputError(f"{files.folder}: the flow models are {known}. Choose one with --model.")
    return models[name.lower()]


def _floor(files: Files, npf: str, bottoms: np.ndarray) -> np.ndarray:
    """Under NEWTON, a convertible cell stays active when its head falls below its bottom."""
    types = GridData(files, npf).read("ICELLTYPE", bottoms.shape)
    convertible = types > 0 if "THICKSTRT" in files.settings(npf) else types != 0
    return np.where(convertible, bottoms, -np.inf)


def _conductivities(files: Files, npf: str, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """K, and K22 and K33 where they are given as values, not as ratios that follow K by themselves."""
    arrays = GridData(files, npf)
    options = files.settings(npf)
    others = [name for name in ("K22", "K33") if name in arrays and f"{name}OVERK" not in options]
    return {name.lower(): arrays.read(name, shape) for name in ("K", *others)}


def _varying_cells(files: Files, npf: str, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The cells in which TVK ever sets a conductivity, and those in which it sets K in the first period."""
    varied = np.zeros(cells.shape, bool)
    replaced = np.zeros(cells.shape, bool)
    option = files.settings(npf).get("TVK6")
    for block in files.blocks(files.named(option, 2), "PERIOD") if option else ():
        for line in files.records(block):
            cell = cells.index(line, 0)
            varied.flat[cell] = True
            replaced.flat[cell] |= block.begin.count(2) == 1 and line.word(cells.id_words).upper() == "K"
    return varied, replaced
