"""The values that each of MODFLOW's packages holds, and where in its file, as the guide to its input lays them out."""

from dataclasses import dataclass

from drkrnet_tf.problem.mesh import NO_CELL
from drkrnet_tf.simulators.mf6.cells import Cells
from drkrnet_tf.simulators.mf6.files import Files, Line

# Arrays in the GRIDDATA block.
ARRAYS = {
    "npf": ("k", "k22", "k33"),
    "sto": ("ss", "sy"),
    "ic": ("strt",),
    "csub": ("cg_ske_cr", "cg_theta", "sgm", "sgs"),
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
_ENDS_IN_AUXILIARIES = ("wel", "chd", "ghb", "riv", "drn", "rch")
_MARKS = ("cell", "id", "-")


@dataclass(frozen=True, eq=False)
class Package:
    """`line` lists it in the model's name file. `kind` is its type, such as "wel", and `name` is the user's, if any."""

    line: Line
    file: str
    options: dict[str, Line]

    @property
    def kind(self) -> str:
        return self.line.keyword.lower().removesuffix("6")

    @property
    def name(self) -> str:
        return self.line.words[2].lower() if len(self.line.words) > 2 else self.kind

    @property
    def has_arrays(self) -> bool:
        """Whether its PERIOD blocks hold arrays in place of a list."""
        return "READASARRAYS" in self.options or "READARRAYGRID" in self.options

    def answers_to(self, word: str) -> bool:
        is_flopys_name = self.has_arrays and word in (f"{self.kind}a", f"{self.kind}g")
        return word in (self.kind, self.name) or is_flopys_name

    def layouts(self) -> dict[str, list[str]]:
        """The words of the lines in each block that holds a list."""
        layouts = {block: words.split() for block, words in LISTS.get(self.kind, {}).items()}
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


def read_packages(files: Files, names: str) -> list[Package]:
    """Those of a model's name file whose values can be unknown."""
    known = {f"{kind.upper()}6" for kind in (*ARRAYS, *LISTS)}
    lines = [line for line in files.entries(names, "PACKAGES") if line.keyword in known]
    return [Package(line, files.named(line, 1), files.settings(files.named(line, 1))) for line in lines]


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
            position += cells.id_words
        else:
            position += 1
    return found[0] if found else NO_CELL, positions


def cells_by_id(files: Files, package: Package, cells: Cells) -> dict[int, int]:
    """The cell of each reach or well. A lake has no single one."""
    found: dict[int, int] = {}
    for block, layout in package.layouts().items():
        if layout[0] == "id" and "cell" in layout and package.kind != "lak":
            for line in files.entries(package.file, block):
                found.setdefault(line.count(0), parsed(line, layout, cells)[0])
    return found
