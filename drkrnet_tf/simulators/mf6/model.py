"""One flow model of a simulation as it is given, with the values that its packages hold, and where."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.problem.mesh import NO_CELL
from drkrnet_tf.simulators.mf6.arrays import GridData
from drkrnet_tf.simulators.mf6.discretisation import Cells, Timing, read_cells, read_timing
from drkrnet_tf.simulators.mf6.files import SIMULATION, Files, Line, gather_inputs, own_file

# Arrays in the GRIDDATA block.
ARRAYS = {
    "npf": ("k", "k22", "k33"),
    "sto": ("ss", "sy"),
    "ic": ("strt",),
    "csub": ("cg_ske_cr", "cg_theta", "sgm", "sgs"),
    "mst": ("porosity", "decay", "decay_sorbed", "bulk_density", "distcoef", "sp2"),
    "ist": ("porosity", "volfrac", "zetaim", "cim", "decay", "decay_sorbed", "bulk_density", "distcoef", "sp2"),
    "dsp": ("diffc", "alh", "alv", "ath1", "ath2", "atv"),
    "est": ("porosity", "decay_water", "decay_solid", "heat_capacity_solid", "density_solid"),
    "cnd": ("alh", "alv", "ath1", "ath2", "atv", "ktw", "kts"),
    "mip": ("porosity", "retfactor"),
}
# The words of a list's lines. "cell" is a cell's numbers, "id" that of a reach, lake or well, and "-" is passed over.
LISTS = {
    "wel": {"PERIOD": "cell q"},
    "chd": {"PERIOD": "cell head"},
    "ghb": {"PERIOD": "cell bhead cond"},
    "riv": {"PERIOD": "cell stage cond rbot"},
    "drn": {"PERIOD": "cell elev cond"},
    "rch": {"PERIOD": "cell recharge"},
    "evt": {"PERIOD": "cell surface rate depth"},
    "src": {"PERIOD": "cell smassrate"},
    "cnc": {"PERIOD": "cell conc"},
    "esl": {"PERIOD": "cell senerrate"},
    "ctp": {"PERIOD": "cell temp"},
    "hfb": {"PERIOD": "cell cell hydchr"},
    "sfr": {"PACKAGEDATA": "id cell rlen rwid rgrd rtp rbth rhk man"},
    "lak": {"CONNECTIONDATA": "id - cell - bedleak"},
    "maw": {"CONNECTIONDATA": "id - cell - - hk_skin radius_skin"},
    "uzf": {"PACKAGEDATA": "id cell - - surfdep vks thtr thts thti eps", "PERIOD": "id finf pet extdp extwc"},
}
# Lines of a PERIOD block such as "12 INFLOW 0.5", each of which holds until the same is set again.
SETTINGS = {
    "sfr": ("inflow", "rainfall", "evaporation", "runoff", "bedk", "manning"),
    "lak": ("inflow", "rainfall", "evaporation", "runoff", "withdrawal"),
    "maw": ("rate",),
}
_ENDS_IN_AUXILIARIES = ("wel", "chd", "ghb", "riv", "drn", "rch", "evt", "src", "cnc", "esl", "ctp")
_DRAWN = ("chd", "ghb", "riv", "drn", "sfr", "lak", "wel", "maw")
_MARKS = ("cell", "id", "-")


@dataclass(frozen=True, eq=False)
class Package:
    """`line` lists it in the model's name file, as the `number`-th of its type. EVT's `options` include NSEG.

    `cells` are its model's. If that is not the chosen flow model, `prefix` is its name and a dot.
    """

    line: Line
    number: int
    file: str
    options: dict[str, Line]
    cells: Cells
    prefix: str

    @property
    def kind(self) -> str:
        return self.line.keyword.lower().removesuffix("6")

    @property
    def name(self) -> str:
        """The user's, or else the one that MODFLOW gives it."""
        return self.line.words[2].lower() if len(self.line.words) > 2 else f"{self.kind}-{self.number}"

    @property
    def label(self) -> str:
        """Tells it in a changed model, whose packages may come in another order."""
        return self.prefix + (self.name if len(self.line.words) > 2 else Path(self.file).name)

    @property
    def has_arrays(self) -> bool:
        """Whether its PERIOD blocks hold arrays in place of a list."""
        return "READASARRAYS" in self.options or "READARRAYGRID" in self.options

    @property
    def has_ids(self) -> bool:
        """Whether the lines of its PERIOD blocks start with the number of a reach, lake, well or column."""
        return self.kind in (*SETTINGS, "uzf")

    def answers_to(self, word: str) -> bool:
        is_flopys_name = self.has_arrays and word in (f"{self.kind}a", f"{self.kind}g")
        return word in (self.kind, f"{self.kind}6", self.name) or is_flopys_name

    def layouts(self) -> dict[str, list[str]]:
        """The words of the lines in each block that holds a list."""
        layouts = {block: words.split() for block, words in LISTS.get(self.kind, {}).items()}
        if self.kind == "evt":  # the segments of its curve
            segments = self.options["NSEG"].count(1) if "NSEG" in self.options else 1
            layouts["PERIOD"] += ["-"] * (2 * (segments - 1) + ("SURF_RATE_SPECIFIED" in self.options))
        if self.kind in _ENDS_IN_AUXILIARIES:
            for key in {"AUX", "AUXILIARY"} & self.options.keys():
                layouts["PERIOD"] += map(str.lower, self.options[key].words[1:])
        return layouts

    def period_variables(self) -> list[str]:
        words = self.layouts().get("PERIOD", SETTINGS.get(self.kind, ()))
        return [word for word in words if word not in _MARKS]

    def variables(self) -> list[str]:
        fixed = [word for block, words in self.layouts().items() if block != "PERIOD" for word in words]
        return [*ARRAYS.get(self.kind, ()), *(word for word in fixed if word not in _MARKS), *self.period_variables()]


def _packages(files: Files, name_file: str, cells: Cells, prefix: str = "") -> list[Package]:
    """Those of a model's name file whose values can be unknown."""
    known = {f"{kind.upper()}6" for kind in (*ARRAYS, *LISTS)}
    packages = []
    counts: Counter[str] = Counter()
    for line in files.entries(name_file, "PACKAGES"):
        if line.keyword in known:
            counts[line.keyword] += 1
            file = files.named(line, 1)
            sizes = files.settings(file, "DIMENSIONS") if line.keyword == "EVT6" else {}
            packages.append(Package(line, counts[line.keyword], file, files.settings(file) | sizes, cells, prefix))
    return packages


def parsed(line: Line, layout: list[str], cells: Cells) -> tuple[int, dict[str, int]]:
    """The first cell that a list's line names, or NO_CELL, and the position of each of its words."""
    if line.keyword == "OPEN/CLOSE":
        raise line.error("a file is named after other lines of the list", "Give the list in one place.")
    found = []
    positions = {}
    position = 0
    for word in layout:
        positions[word] = position
        if word == "cell" and line.has("NONE", position):  # a reach that is not connected, as is one in cell 0
            position += 1
        elif word == "cell":
            if line.word(position) != "0":
                found.append(cells.index(line, position))
            position += cells.cellid_words
        else:
            position += 1
    return found[0] if found else NO_CELL, positions


def cells_by_id(files: Files, package: Package) -> dict[int, int]:
    """The cell of each reach or well. A lake has no single one."""
    found: dict[int, int] = {}
    for block, layout in package.layouts().items():
        if layout[0] == "id" and "cell" in layout and package.kind != "lak":
            for line in files.entries(package.file, block):
                found.setdefault(line.count(0), parsed(line, layout, package.cells)[0])
    return found


@dataclass(frozen=True, eq=False)
class Model:
    """`files` is a copy of the simulation, which reads the `inputs`. `name_file` and NPF are this model's alone.

    `coupled` names the models of transport that use its flow, and so have its cells.
    Arrays are in MODFLOW's order. A cell whose head falls to its `dry_levels` is dry, though NEWTON keeps it active.
    The TVK package sets a conductivity in `tvk_cells` at some time, and K in `tvk_from_start` from the first period.
    `cell_types` are 1 where a cell is saturated up to its head, -1 where up to its starting head, and 0 where always.
    `result` has the settings of the result whose samples it is given, if any.
    """

    files: Files
    inputs: list[str]
    name_file: str
    coupled: list[str]
    packages: list[Package]
    cells: Cells
    timing: Timing
    conductivities: dict[str, np.ndarray]
    starting_heads: np.ndarray
    cell_types: np.ndarray
    dry_levels: np.ndarray
    tvk_cells: np.ndarray
    tvk_from_start: np.ndarray
    has_time_series: bool
    result: dict[str, Any] = field(default_factory=dict)

    @property
    def continues(self) -> bool:
        """Whether MODFLOW carries on after a step that did not converge."""
        return "CONTINUE" in self.files.settings(SIMULATION)

    def package(self, kind: str) -> Package:
        return next(package for package in self.packages if package.kind == kind)

    def cells_of(self, name_file: str) -> Cells | None:
        """Those of any model of the simulation. They are not known if it is another with DISU, and not coupled."""
        listed = self.files.settings(name_file, "PACKAGES")
        if listed.keys() & {"DIS6", "DISV6"}:
            return read_cells(self.files, listed)
        alike = [self.files.named(line, 1) for name, line in models_of(self.files).items() if name in self.coupled]
        return self.cells if name_file in (self.name_file, *alike) else None

    def packages_of(self, name: str) -> list[Package]:
        """Those of the model with this name in lower case."""
        name_file = own_file(self.files, models_of(self.files)[name])
        if name_file == self.name_file:
            return self.packages
        cells = self.cells_of(name_file) or read_cells(self.files, self.files.settings(name_file, "PACKAGES"))
        is_alike = name in self.coupled or cells.placement == self.cells.placement
        is_alike &= np.array_equal(cells.active, self.cells.active) and np.allclose(cells.centres, self.cells.centres)
        return _packages(self.files, name_file, self.cells if is_alike else cells, f"{name}.")

    def boundaries(self) -> dict[str, np.ndarray]:
        """The cells that each type of boundary ever lies in, for maps. Lists in binary files are passed over."""
        found: dict[str, np.ndarray] = {}
        for package in (one for one in self.packages if one.kind in _DRAWN and not one.has_arrays):
            cells = found.setdefault(package.kind, np.zeros(self.cells.shape, bool))
            kind, layout = package.layouts().popitem()  # each of these has one list
            for block in self.files.blocks(package.file, kind):
                for line in [] if block.is_binary else self.files.records(block):
                    if (cell := parsed(line, layout, self.cells)[0]) != NO_CELL:
                        cells.flat[cell] = True
        return found


def read_model(folder: Path, name: str | None) -> Model:
    """The flow model `name` of the simulation in `folder`, which is only read."""
    files = Files(folder)
    inputs = gather_inputs(files)
    chosen = _flow_model(files, name)
    name_file = own_file(files, chosen)
    listed = files.settings(name_file, "PACKAGES")
    cells = read_cells(files, listed)
    npf = own_file(files, files.required(name_file, "PACKAGES", "NPF6"))
    cell_types = _cell_types(files, npf, cells)
    is_newton = "NEWTON" in files.settings(name_file)
    varied, replaced = _tvk_cells(files, npf, cells)
    return Model(
        files=files,
        inputs=inputs,
        name_file=name_file,
        coupled=_coupled(files, chosen.word(2).lower()),
        packages=_packages(files, name_file, cells),
        cells=cells,
        timing=read_timing(files, listed),
        conductivities={name: cells.read(GridData(files, npf), name.upper()) for name in conductivities(files, npf)},
        starting_heads=read_initial(files, name_file, cells),
        cell_types=cell_types,
        dry_levels=np.where(is_newton & (cell_types > 0), cells.bottoms, -np.inf),
        tvk_cells=varied,
        tvk_from_start=replaced,
        has_time_series=any(b"begin attributes" in files.read(file).lower() for file in inputs),
    )


def read_initial(files: Files, name_file: str, cells: Cells) -> np.ndarray:
    """A model's starting heads, concentrations or temperatures."""
    initial = files.named(files.required(name_file, "PACKAGES", "IC6"), 1)
    return cells.read(GridData(files, initial), "STRT")


def models_of(files: Files) -> dict[str, Line]:
    """The line that lists each model of the simulation, by its name in lower case."""
    return {line.word(2).lower(): line for line in files.entries(SIMULATION, "MODELS")}


def _coupled(files: Files, flow_model: str) -> list[str]:
    kinds = ("GWF6-GWT6", "GWF6-GWE6", "GWF6-PRT6")
    exchanges = [line for line in files.entries(SIMULATION, "EXCHANGES") if line.keyword in kinds]
    names = [line.word(3).lower() for line in exchanges if line.word(2).lower() == flow_model]
    return [name for name in models_of(files) if name in names]


def _flow_model(files: Files, name: str | None) -> Line:
    models = {own: line for own, line in models_of(files).items() if line.keyword == "GWF6"}
    if name is None and len(models) == 1:
        return models.popitem()[1]
    if name is None or name.lower() not in models:
        known = ", ".join(models) or "none"
        raise InputError(f"{files.folder}: the flow models are {known}. Choose one with --model.")
    return models[name.lower()]


def _cell_types(files: Files, npf: str, cells: Cells) -> np.ndarray:
    signs = np.sign(cells.read(GridData(files, npf), "ICELLTYPE"))
    return signs if "THICKSTRT" in files.settings(npf) else np.abs(signs)


def conductivities(files: Files, npf: str) -> list[str]:
    """K, and K22 and K33 where they are given as values, not as ratios that follow K by themselves."""
    arrays = GridData(files, npf)
    options = files.settings(npf)
    return ["k", *(name.lower() for name in ("K22", "K33") if name in arrays and f"{name}OVERK" not in options)]


def _tvk_cells(files: Files, npf: str, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The cells in which TVK ever sets a conductivity, and those in which it sets K in the first period."""
    varied = np.zeros(cells.shape, bool)
    replaced = np.zeros(cells.shape, bool)
    option = files.settings(npf).get("TVK6")
    for block in files.blocks(files.named(option, 2), "PERIOD") if option else ():
        for line in files.records(block):
            cell = cells.index(line, 0)
            varied.flat[cell] = True
            replaced.flat[cell] |= block.begin.count(2) == 1 and line.word(cells.cellid_words).upper() == "K"
    return varied, replaced
