"""A model's cells and stress periods, from its DIS or DISV package and from TDIS."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.dates import read_clock
from drkrnet_tf.formats.limits import MAX_CELLS
from drkrnet_tf.problem.mesh import Mesh
from drkrnet_tf.simulators.mf6.arrays import GridData
from drkrnet_tf.simulators.mf6.files import SIMULATION, Files, Line

SAME_TIME = 1e-12  # relative; MODFLOW's times are sums, and carry their rounding


@dataclass(frozen=True, eq=False)
class Cells:
    """Arrays are in MODFLOW's order, (layer, row, column) with the first row north. DISV's cells are a single row.

    `corners`, (rows, columns, vertices, 2), and `centres`, (rows, columns, 2), are in the model's own coordinates,
    which `placement` puts on the map: XORIGIN, YORIGIN and ANGROT. `size` is a cell's, if all have the same.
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

    @property
    def shape(self) -> tuple[int, ...]:
        return self.active.shape

    @property
    def cellid_words(self) -> int:
        """How many words of a line name a cell."""
        return 2 if self.is_listed else 3

    def index(self, line: Line, position: int) -> int:
        """The flat index of the cell that a line names from this word on."""
        numbers = [line.count(position + word) - 1 for word in range(self.cellid_words)]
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
    is_listed = "DIS6" not in packages
    if is_listed and "DISV6" not in packages:
        raise InputError(
            f"{files.folder}: the model has no DIS or DISV package, so its cells lie in no layers. "
            "Use a command of your own to put the unknowns on this model's cells."
        )
    dis = files.named(packages["DISV6" if is_listed else "DIS6"], 1)
    layers = files.required(dis, "DIMENSIONS", "NLAY").count(1)
    rows = 1 if is_listed else files.required(dis, "DIMENSIONS", "NROW").count(1)
    columns = files.required(dis, "DIMENSIONS", "NCPL" if is_listed else "NCOL").count(1)
    if rows * columns > MAX_CELLS or layers * rows * columns > 20 * MAX_CELLS:
        raise InputError(f"{files.source(dis)}: {layers:,} x {rows * columns:,} cells are too many. Use larger cells.")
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
    options = files.settings(dis)
    return Cells(
        active=arrays.read("IDOMAIN", shape) > 0 if "IDOMAIN" in arrays else np.ones(shape, bool),
        tops=np.concatenate([arrays.read("TOP", (rows, columns))[None], bottoms[:-1]]),
        bottoms=bottoms,
        corners=corners,
        centres=centres,
        size=size,
        is_listed=is_listed,
        placement=tuple(options[key].number(1) if key in options else 0.0 for key in ("XORIGIN", "YORIGIN", "ANGROT")),
        length_unit=options["LENGTH_UNITS"].word(1).lower() if "LENGTH_UNITS" in options else "unknown",
    )


def _rectangles(widths: np.ndarray, heights: np.ndarray) -> np.ndarray:
    x = np.append(0, widths.cumsum())
    y = np.append(0, heights[::-1].cumsum())[::-1]
    nodes = np.stack(np.meshgrid(x, y), -1)
    return np.stack([nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:], nodes[:-1, :-1]], 2)


def _polygons(files: Files, dis: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    vertices = {line.count(0): (line.number(1), line.number(2)) for line in files.entries(dis, "VERTICES")}
    lines = sorted(files.entries(dis, "CELL2D"), key=lambda line: line.count(0))
    if len(lines) != count:
        raise InputError(f"{files.source(dis)}: NCPL is {count}, and CELL2D lists {len(lines)} cells. Mend that.")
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
