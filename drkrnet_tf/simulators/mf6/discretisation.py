"""A model's cells and stress periods, from its DIS, DISV or DISU package and from TDIS."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.dates import read_clock
from drkrnet_tf.formats.limits import MAX_CELLS
from drkrnet_tf.problem.mesh import Mesh
from drkrnet_tf.problem.observations import Groups
from drkrnet_tf.simulators.mf6.arrays import GridData
from drkrnet_tf.simulators.mf6.files import SIMULATION, Files, Line

SAME_TIME = 1e-12  # relative; MODFLOW's times are sums, and carry their rounding


@dataclass(frozen=True, eq=False)
class Cells:
    """Arrays are in MODFLOW's order, (layer, row, column) with the first row north. DISV's cells are a single row.

    `corners`, (rows, columns, vertices, 2), and `centres`, (rows, columns, 2), are in the model's own coordinates,
    which `placement` puts on the map: XORIGIN, YORIGIN and ANGROT. `size` is a cell's, if all have the same.
    DISU's cells are put into layers, each a single row of all the outlines. `nodes` then has the flat index of each.
    """

    active: np.ndarray
    tops: np.ndarray
    bottoms: np.ndarray
    corners: np.ndarray
    centres: np.ndarray
    size: tuple[float, float] | None
    is_listed: bool
    placement: tuple[float, ...]
    length_unit: str
    nodes: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.active.shape

    @property
    def file_shape(self) -> tuple[int, ...]:
        """That of an array in MODFLOW's files."""
        return self.shape if self.nodes is None else self.nodes.shape

    @property
    def file_cells(self) -> np.ndarray:
        """The flat index of each value of such an array."""
        return np.arange(self.active.size) if self.nodes is None else self.nodes

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """Values in the files' order, (..., values), as (..., layers, rows, columns)."""
        if self.nodes is None:
            return values.reshape(*values.shape[:-1], *self.shape)
        return _scattered(values, self.nodes, self.shape)

    def read(self, arrays: GridData, name: str) -> np.ndarray:
        return self.arranged(arrays.read(name, self.file_shape).ravel())

    @property
    def cellid_words(self) -> int:
        """How many words of a line name a cell."""
        return 1 if self.nodes is not None else 2 if self.is_listed else 3

    def index(self, line: Line, position: int) -> int:
        """The flat index of the cell that a line names from this word on."""
        numbers = [line.count(position + word) - 1 for word in range(self.cellid_words)]
        if self.nodes is not None:
            if numbers[0] >= len(self.nodes):
                raise line.error("this cell lies outside the grid")
            return int(self.nodes[numbers[0]])
        layer, row, column = (numbers[0], 0, numbers[1]) if self.is_listed else numbers
        layers, rows, columns = self.shape
        if layer >= layers or row >= rows or column >= columns:
            raise line.error("this cell lies outside the grid")
        return (layer * rows + row) * columns + column

    def grid(self, crs: str | None) -> Grid:
        """The cells before they are turned. If they are uneven, only its shape and its extent mean anything."""
        points = self.corners.reshape(-1, 2) + self.placement[:2]
        x, y = zip(points.min(0).tolist(), points.max(0).tolist(), strict=True)
        return Grid(self.shape[2], self.shape[1], x, y, crs)

    def mesh(self, placement: tuple[float, ...], boundaries: dict[str, np.ndarray]) -> Mesh:
        centres = _placed(self.centres[::-1], placement)
        return Mesh(
            corners=_placed(self.corners[::-1], placement),
            centres=(centres[..., 0], centres[..., 1]),
            active=self.active[:, ::-1],
            is_even=self.size is not None,
            is_listed=self.is_listed,
            angle=placement[2] % 360,
            boundaries={name: cells[:, ::-1] for name, cells in boundaries.items()},
        )


def read_cells(files: Files, packages: dict[str, Line]) -> Cells:
    """`packages` has the lines of the model's name file, by their types."""
    if "DISU6" in packages:
        return _unstructured(files, files.named(packages["DISU6"], 1))
    is_listed = "DIS6" not in packages
    if is_listed and "DISV6" not in packages:
        raise InputError(f"{files.folder}: the model has no DIS, DISV or DISU package. Check that mf6 runs it.")
    dis = files.named(packages["DISV6" if is_listed else "DIS6"], 1)
    layers = files.required(dis, "DIMENSIONS", "NLAY").count(1)
    rows = 1 if is_listed else files.required(dis, "DIMENSIONS", "NROW").count(1)
    columns = files.required(dis, "DIMENSIONS", "NCPL" if is_listed else "NCOL").count(1)
    _require_few(files, dis, layers, rows * columns)
    shape = layers, rows, columns
    arrays = GridData(files, dis)
    size = None
    if is_listed:
        corners, centres = _polygons(files, dis, columns)
    else:
        widths = arrays.read("DELR", (columns,))
        heights = arrays.read("DELC", (rows,))
        corners = _rectangles(widths, heights)
        centres = corners.mean(2)
        if all(np.allclose(sizes, sizes[0], rtol=1e-4) for sizes in (widths, heights)):
            size = float(widths[0]), float(heights[0])
    bottoms = arrays.read("BOTM", shape)
    return Cells(
        active=arrays.read("IDOMAIN", shape) > 0 if "IDOMAIN" in arrays else np.ones(shape, bool),
        tops=np.concatenate([arrays.read("TOP", (rows, columns))[None], bottoms[:-1]]),
        bottoms=bottoms,
        corners=corners,
        centres=centres,
        size=size,
        is_listed=is_listed,
        placement=_placement(files.settings(dis)),
        length_unit=_length_unit(files.settings(dis)),
    )


def _unstructured(files: Files, disu: str) -> Cells:
    count = files.required(disu, "DIMENSIONS", "NODES").count(1)
    _require_few(files, disu, 1, count)
    if not files.entries(disu, "CELL2D"):
        raise InputError(
            f"{files.source(disu)}: its cells have no VERTICES and CELL2D, so they lie nowhere. Add those blocks, or "
            "use a command of your own to put the unknowns on the cells."
        )
    corners, centres = _polygons(files, disu, count)
    outlines = Groups.by(*corners.reshape(count, -1).T)
    layers = _layers(files, disu, outlines.of)
    shape = int(layers.max()) + 1, 1, len(outlines.first)
    _require_few(files, disu, shape[0], shape[2])
    nodes = layers * shape[2] + outlines.of
    arrays = GridData(files, disu)
    active = arrays.read("IDOMAIN", (count,)) > 0 if "IDOMAIN" in arrays else np.ones(count, bool)
    return Cells(
        active=_scattered(active, nodes, shape),
        tops=_scattered(arrays.read("TOP", (count,)), nodes, shape),
        bottoms=_scattered(arrays.read("BOT", (count,)), nodes, shape),
        corners=corners[:, outlines.first],
        centres=centres[:, outlines.first],
        size=None,
        is_listed=True,
        placement=_placement(files.settings(disu)),
        length_unit=_length_unit(files.settings(disu)),
        nodes=nodes,
    )


def _layers(files: Files, disu: str, outlines: np.ndarray) -> np.ndarray:
    """Each node's, from 0: below all that lie on it or have its outline, and level with those that lie beside it.

    MODFLOW requires that a node on top of another has the lower number.
    """
    from scipy import sparse  # a simulator's workers start faster without it

    count = len(outlines)
    arrays = GridData(files, disu, files.blocks(disu, "CONNECTIONDATA"))
    total = files.required(disu, "DIMENSIONS", "NJA").count(1)
    starts = np.append(0, arrays.read("IAC", (count,)).cumsum()).astype(int)
    others = np.abs(arrays.read("JA", (total,))).astype(int) - 1
    if starts[-1] != total or np.diff(starts).min() < 1 or not 0 <= others.min() <= others.max() < count:
        raise InputError(f"{files.source(disu)}: IAC and JA do not fit NJA and NODES. Check that mf6 runs the model.")
    ways = arrays.read("IHC", (total,))
    beside = sparse.csr_array((ways == 1, others, starts), (count, count), copy=True)
    beside.eliminate_zeros()
    _, sheets = sparse.csgraph.connected_components(beside, directed=False)

    def stacked(least: np.ndarray) -> np.ndarray:
        layers = least.copy()
        deepest = np.full(count, -1)  # so far, of each outline
        for node, (start, stop) in enumerate(pairwise(starts)):
            linked = others[start:stop]
            above = linked[(ways[start:stop] == 0) & (linked < node)]
            layers[node] = max(least[node], 1 + layers[above].max(initial=deepest[outlines[node]]))
            deepest[outlines[node]] = layers[node]
        return layers

    of_sheets = np.zeros(count, int)
    np.maximum.at(of_sheets, sheets, stacked(np.zeros(count, int)))
    return stacked(of_sheets[sheets])


def _scattered(values: np.ndarray, nodes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """With 0 where there is no node."""
    flat = np.zeros((*values.shape[:-1], math.prod(shape)), values.dtype)
    flat[..., nodes] = values
    return flat.reshape(*values.shape[:-1], *shape)


def _require_few(files: Files, dis: str, layers: int, in_layer: int) -> None:
    if in_layer > MAX_CELLS or layers * in_layer > 20 * MAX_CELLS:
        raise InputError(f"{files.source(dis)}: {layers:,} x {in_layer:,} cells are too many. Use larger cells.")


def _placement(options: dict[str, Line]) -> tuple[float, ...]:
    return tuple(options[key].number(1) if key in options else 0.0 for key in ("XORIGIN", "YORIGIN", "ANGROT"))


def _length_unit(options: dict[str, Line]) -> str:
    return options["LENGTH_UNITS"].word(1).lower() if "LENGTH_UNITS" in options else "unknown"


def _rectangles(widths: np.ndarray, heights: np.ndarray) -> np.ndarray:
    x = np.append(0, widths.cumsum())
    y = np.append(0, heights[::-1].cumsum())[::-1]
    nodes = np.stack(np.meshgrid(x, y), -1)
    return np.stack([nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:], nodes[:-1, :-1]], 2)


def _polygons(files: Files, dis: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    vertices = {line.count(0): (line.number(1), line.number(2)) for line in files.entries(dis, "VERTICES")}
    lines = sorted(files.entries(dis, "CELL2D"), key=lambda line: line.count(0))
    if len(lines) != count:
        raise InputError(f"{files.source(dis)}: there are {count} cells, and CELL2D lists {len(lines)}. Mend that.")
    outlines = []
    for line in lines:
        numbers = [line.count(4 + word) for word in range(line.count(3))]
        if not vertices.keys() >= set(numbers):
            raise line.error("a vertex of this cell is not in the VERTICES block")
        outlines.append([vertices[number] for number in numbers])
    most = max(map(len, outlines))
    corners = [outline + outline[-1:] * (most - len(outline)) for outline in outlines]
    return np.array([corners]), np.array([[(line.number(1), line.number(2)) for line in lines]])


def _placed(points: np.ndarray, placement: tuple[float, ...]) -> np.ndarray:
    cos = np.cos(np.radians(placement[2]))
    sin = np.sin(np.radians(placement[2]))
    return points @ np.array([[cos, sin], [-sin, cos]]) + placement[:2]


@dataclass(frozen=True, eq=False)
class Timing:
    """The arrays have an entry for each period. If `is_adaptive`, MODFLOW may take other `steps` than these.

    `start` is the simulation's, in seconds since 1970, if it has one.
    """

    lengths: np.ndarray
    steps: np.ndarray
    multipliers: np.ndarray
    steady: np.ndarray
    is_adaptive: bool
    unit: str
    start: float | None

    @property
    def duration(self) -> float:
        return float(self.lengths.sum())

    @property
    def is_one_step(self) -> bool:
        return self.steps.sum() == 1

    def value_at(self, time: float, ends: np.ndarray, values: np.ndarray, start: float | None, is_state: bool) -> float:
        """The value at `time`, of steps that reach `values` at their `ends`, from a `start` that may be unknown.

        A state is linear through a transient step. A rate holds through its step, and so does all in a steady one.
        """
        ended = int(np.searchsorted(ends, time * (1 + SAME_TIME), side="right"))
        if ended == len(ends) or (ended and ends[ended - 1] >= time * (1 - SAME_TIME)):
            return values[ended - 1]
        period = np.searchsorted(self.lengths.cumsum()[:-1], ends[ended] * (1 - SAME_TIME))
        began, before = (ends[ended - 1], values[ended - 1]) if ended else (0.0, start)
        if self.steady[period] or not is_state or before is None:
            return values[ended]
        return before if time == 0 else float(np.interp(time, [began, ends[ended]], [before, values[ended]]))

    def mean_over(
        self, span: np.ndarray, ends: np.ndarray, values: np.ndarray, start: float | None, is_state: bool
    ) -> float:
        """The mean of `value_at` between the two times of `span`, which may be the same."""
        if span[0] == span[1]:
            return self.value_at(span[1], ends, values, start, is_state)
        inner = ends[(ends > span[0] * (1 + SAME_TIME)) & (ends < span[1] * (1 - SAME_TIME))]
        edges = np.concatenate([span[:1], inner, span[1:]])
        middles = [self.value_at(time, ends, values, start, is_state) for time in (edges[:-1] + edges[1:]) / 2]
        return float(np.average(middles, weights=np.diff(edges)))

    def first_steps(self) -> np.ndarray:
        """The length of each period's first step, as TDIS gives it."""
        shares = [1 / (factor ** np.arange(n)).sum() for factor, n in zip(self.multipliers, self.steps, strict=True)]
        return self.lengths * shares


def read_timing(files: Files, packages: dict[str, Line]) -> Timing:
    """For the model with these `packages`. It is steady unless it stores water, mass or heat, or where STO says so."""
    tdis = files.named(files.required(SIMULATION, "TIMING", "TDIS6"), 1)
    dimension = files.settings(tdis, "DIMENSIONS").get("NPER")
    count = dimension.count(1) if dimension else 1
    periods = files.entries(tdis, "PERIODDATA")[:count]
    if len(periods) < count:
        raise InputError(f"{files.source(tdis)}: NPER is {count}, and there are {len(periods)} periods. Mend that.")
    steady = np.full(count, packages.keys().isdisjoint(("STO6", "MST6", "EST6")))
    for block in files.blocks(files.named(packages["STO6"], 1), "PERIOD") if "STO6" in packages else ():
        for line in files.records(block):
            steady[block.begin.count(2) - 1 :] = line.keyword == "STEADY-STATE"
    options = files.settings(tdis)
    return Timing(
        lengths=np.array([line.number(0) for line in periods]),
        steps=np.array([line.count(1) for line in periods]),
        multipliers=np.array([line.number(2) for line in periods]),
        steady=steady,
        is_adaptive="ATS6" in options,
        unit=options["TIME_UNITS"].word(1).lower() if "TIME_UNITS" in options else "unknown",
        start=_start(options["START_DATE_TIME"]) if "START_DATE_TIME" in options else None,
    )


def _start(line: Line) -> float | None:
    """MODFLOW takes any text, and asks for ISO 8601. The clock is taken as it is written, as the readings' is."""
    rest = " ".join(line.words[2:])
    seconds, _ = read_clock(rest if rest[:1].isdigit() else "")
    try:
        start = datetime.fromisoformat("".join(line.words[1:2]).upper()).replace(tzinfo=UTC).timestamp()
    except ValueError:
        return None
    return None if np.isnan(seconds) else start + seconds
