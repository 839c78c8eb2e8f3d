"""What lets a reader find their way on a map: wells and sensors with their names, rivers, contours and a scale bar."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.flow import FlowModel, NoFlow, Well
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Units
from drkrnet_tf.report.style import DPI, INK, RED, SMALL, plain
from drkrnet_tf.report.wording import KIND_NAMES, labelled, number, with_unit

LONGEST = 22
MOST = 30
CLEARANCE = 4.9  # around a point, in typographic points: it holds a well's marker, and is less than a name's gap


def name_points(
    axes: Axes, points: Sequence[tuple[str, float, float]], others: Sequence[tuple[float, float]] = ()
) -> None:
    """Write each (name, x, y) at a free corner of its point, or leave it out. Earlier points come first.

    No name hides a point, or any of the `others`. The axes must have their final limits and place.
    """
    to_points = 72 / axes.figure.dpi
    frame = Bbox(axes.bbox.get_points() * to_points)
    places = [axes.transData.transform((x, y)) * to_points for _, x, y in points[:MOST]]
    unnamed = [axes.transData.transform(place) * to_points for place in others]
    taken = [Bbox([place - CLEARANCE, place + CLEARANCE]) for place in places + unnamed]
    for (name, x, y), (left, bottom) in zip(points, places, strict=False):
        width, height, gap = 0.64 * SMALL * min(len(name), LONGEST), SMALL + 2, 5
        corners = [(dx, dy) for dy in (gap, -gap - height) for dx in (gap, -gap - width)]
        for dx, dy in corners:
            box = Bbox.from_bounds(left + dx, bottom + dy, width, height)
            if frame.contains(*box.min) and frame.contains(*box.max) and not box.count_overlaps(taken):
                taken.append(box)
                axes.annotate(
                    plain(name, LONGEST),
                    (x, y),
                    (gap if dx > 0 else -gap, dy),
                    textcoords="offset points",
                    ha="left" if dx > 0 else "right",
                    va="bottom",
                    fontsize=SMALL,
                    color=INK,
                    bbox={"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "none", "alpha": 0.8},
                    zorder=8,
                    in_layout=False,
                )
                break


# Marker and relative size. Squares go first and largest, so that a circle at the same point still shows.
SENSOR_MARKERS = {"drawdown": ("s", 1.35), "head": ("o", 0.95), "lnk": ("P", 1.2), "other": ("D", 0.9)}
WELL_SIZE = 8.0


def key(label: str, marker: str, colour: str, size: float = 6.0) -> Line2D:
    return Line2D([], [], label=label, linestyle="", marker=marker, markersize=size, mfc=colour, mec=INK, mew=0.7)


def draw_sensors(axes: Axes, observations: Observations) -> list[Line2D]:
    """Each point is drawn once for each kind, however many tests read it."""
    points = np.column_stack([observations.x, observations.y])
    # A dense network shrinks to specks, which cover only a small share of the map.
    spacing = 72 / DPI * np.sqrt(axes.bbox.width * axes.bbox.height / max(len(np.unique(points, axis=0)), 1))
    size = float(np.clip((0.25 if spacing > 8 else 0.14) * spacing, 0.7, 4.5))
    entries = []
    for kind, (marker, scale) in SENSOR_MARKERS.items():
        x, y = np.unique(points[observations.kind == kind], axis=0).T
        if len(x):
            edge = 0.14 * size if size > 2 else 0.0
            face = "white" if edge else INK
            axes.plot(x, y, marker, ms=size * scale, mfc=face, mec=INK, mew=edge, zorder=5, clip_on=False)
            entries.append(key(f"{KIND_NAMES[kind]} sensors ({len(x):,})", marker, face, 4.5 * scale))
    return entries


def draw_wells(axes: Axes, wells: Sequence[Well], colour: str, sizes: Sequence[float] | None = None) -> None:
    """A triangle points down where the well pumps, and up where it injects."""
    areas = np.square(sizes if sizes is not None else [WELL_SIZE] * len(wells))
    x, y, rate = np.array([(well.x, well.y, well.rate) for well in wells]).reshape(-1, 3).T
    for marker, chosen in (("v", rate <= 0), ("^", rate > 0)):
        if chosen.any():
            marks = axes.scatter(x[chosen], y[chosen], areas[chosen], colour, marker=marker, ec=INK, lw=0.7)
            marks.set(zorder=6, clip_on=False, path_effects=[withStroke(linewidth=2, foreground="white")])


def well_keys(wells: Sequence[Well], colour: str) -> list[Line2D]:
    kinds = (
        ("Pumping well", "v", any(well.rate <= 0 for well in wells)),
        ("Injection well", "^", any(well.rate > 0 for well in wells)),
    )
    return [key(label, marker, colour, WELL_SIZE - 1) for label, marker, present in kinds if present]


def all_wells(flow: FlowModel | NoFlow) -> list[Well]:
    return [*flow.wells, *(well for test in flow.tests for well in test.wells)]


def name_wells(axes: Axes, wells: Sequence[Well], sensors: Observations | None = None) -> None:
    """Sensors are named too if they are few, once for each place that has no well."""
    named = list(dict.fromkeys((well.name, well.x, well.y) for well in wells))
    places: dict[tuple[float, float], str] = {}
    for name, x, y in zip(sensors.names, sensors.x, sensors.y, strict=True) if sensors else ():
        places.setdefault((x, y), name)
    taken = {(x, y) for _, x, y in named}
    others = [(name, x, y) for (x, y), name in places.items() if (x, y) not in taken]
    name_points(axes, named + others if len(named + others) <= MOST else named)


def draw_all_wells(axes: Axes, flow: FlowModel | NoFlow, *, named: bool) -> list[Line2D]:
    """Standing wells and those of every test, in one colour that stands out from the colour maps."""
    wells = all_wells(flow)
    draw_wells(axes, wells, RED)
    if named:
        name_wells(axes, wells)
    return well_keys(wells, RED)


RIVER = "#35c4ff"
CONTOURS = 14
TRIM = 0.002  # of the heads at each end, so that a well's cone does not take all the contours
LONGEST_BAR = 0.25  # of the map's width


def draw_rivers(axes: Axes, flow: FlowModel | NoFlow) -> list[Line2D]:
    """In outline, so that the cells' values still show."""
    if not isinstance(flow, FlowModel) or not (cells := flow.active & (flow.river_conductance > 0)).any():
        return []
    return [draw_outline(axes, flow.grid, cells, RIVER, "River")]


def draw_outline(axes: Axes, grid: Grid, cells: np.ndarray, colour: str, label: str) -> Line2D:
    """A line around the mask `cells`. It returns the entry for a legend."""
    axes.add_collection(LineCollection(list(_outline(grid, cells)), colors=colour, lw=1.1, capstyle="round", zorder=3))
    return Line2D([], [], color=colour, lw=1.5, label=label)


def draw_head_contours(axes: Axes, grid: Grid, heads: np.ndarray, units: Units) -> list[Line2D]:
    """`heads` is (ny, nx), with NaN in inactive cells."""
    low, high = np.nanquantile(heads, [TRIM, 1 - TRIM])
    levels = [
        level for level in MaxNLocator(CONTOURS, steps=[1, 2, 5, 10]).tick_values(low, high) if low < level < high
    ]
    if min(grid.shape) < 2 or not levels:
        return []
    halo = [withStroke(linewidth=1.5, foreground="white", alpha=0.7)]
    lines = axes.contour(grid.x_centres, grid.y_centres, heads, levels, colors=INK, linewidths=0.6, linestyles="-")
    lines.set(path_effects=halo, zorder=3)
    for label in axes.clabel(lines, fmt=lambda level: number(level, ".8g"), fontsize=SMALL - 1.5, inline_spacing=2):
        label.set(path_effects=[withStroke(linewidth=2, foreground="white")], zorder=4, clip_on=True)
    return [Line2D([], [], color=INK, lw=0.8, label=labelled("Mean head", "head", units))]


def draw_scale_bar(axes: Axes, grid: Grid, units: Units) -> None:
    """Its length is 1, 2 or 5 times a power of ten."""
    longest = LONGEST_BAR * (grid.x[1] - grid.x[0])
    power = 10.0 ** np.floor(np.log10(longest))
    length = power * max(multiple for multiple in (1, 2, 5) if multiple * power <= longest * (1 + 1e-9))
    bar = AnchoredSizeBar(
        axes.transData,
        length,
        with_unit(number(length), "length", units),
        "lower left",
        pad=0.25,
        borderpad=0.3,
        sep=1.5,
        color=INK,
        size_vertical=length / 40,
        fontproperties=FontProperties(size=SMALL - 1),
    )
    bar.patch.set(alpha=0.8, edgecolor="none")
    axes.add_artist(bar).set_zorder(4.5)


def _outline(grid: Grid, cells: np.ndarray) -> np.ndarray:
    """The faces between `cells` and the others, as (faces, 2 ends, x and y)."""
    ringed = np.pad(cells, 1)
    upright = np.argwhere(ringed[1:-1, 1:] != ringed[1:-1, :-1])[:, None, ::-1] + [(0, 0), (0, 1)]
    level = np.argwhere(ringed[1:, 1:-1] != ringed[:-1, 1:-1])[:, None, ::-1] + [(0, 0), (1, 0)]
    return np.concatenate([upright, level]) * (grid.dx, grid.dy) + (grid.x[0], grid.y[0])
