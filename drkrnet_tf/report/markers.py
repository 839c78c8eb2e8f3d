"""What lets a reader find their way on a map: wells and sensors with their names, rivers, contours and a scale bar."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.font_manager import FontProperties
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.flow import Well
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem, Units
from drkrnet_tf.report.style import DPI, INK, PINK, RED, SMALL, plain
from drkrnet_tf.report.wording import kind_name, labelled, number, with_unit

LONGEST = 22
MOST = 30
CLEARANCE = 4.9  # around a point, in typographic points: it holds a well's marker, and is less than a name's gap
# Marker and relative size. Squares go first and largest, so that a circle at the same point still shows.
SENSORS = {"drawdown": ("s", 1.35), "head": ("o", 0.95), "lnk": ("P", 1.2), "other": ("D", 0.9), "output": ("o", 0.95)}
CONTOURS = 14
TRIM = 0.002  # of the heads at each end, so that a well's cone does not take all the contours
LONGEST_BAR = 0.25  # of the map's width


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


def draw_sensors(axes: Axes, seen: Observations) -> None:
    """Each point is drawn once for each kind, however many tests read it."""
    placed = np.isfinite(seen.x)
    points = np.column_stack([seen.x, seen.y])[placed]
    # A dense network shrinks to specks, which cover only a small share of the map.
    spacing = 72 / DPI * np.sqrt(axes.bbox.width * axes.bbox.height / max(len(np.unique(points, axis=0)), 1))
    size = float(np.clip((0.25 if spacing > 8 else 0.14) * spacing, 0.7, 4.5))
    face, edge = ("white", 0.14 * size) if size > 2 else (INK, 0.0)
    for kind, (marker, scale) in SENSORS.items():
        x, y = np.unique(points[seen.kind[placed] == kind], axis=0).T
        if len(x):
            label = f"{kind_name(kind)} sensors ({len(x):,})"
            axes.plot(x, y, marker, ms=size * scale, mfc=face, mec=INK, mew=edge, label=label, zorder=5, clip_on=False)


def draw_points(axes: Axes, problem: Problem, sensors: bool) -> None:
    """The wells, the forecasts, and the `sensors` if they are wanted."""
    if sensors:
        draw_sensors(axes, problem.observations)
    if (asked := problem.forecasts) and np.isfinite(asked.x).any():
        axes.plot(asked.x, asked.y, "X", ms=7, mfc=PINK, mec=INK, mew=0.6, label="Forecast", zorder=4.8)
    x, y, rate = np.array([(well.x, well.y, well.rate) for well in all_wells(problem)]).reshape(-1, 3).T
    for label, marker, own in (("Pumping well", "v", rate <= 0), ("Injection well", "^", rate > 0)):
        if own.any():
            (marks,) = axes.plot(x[own], y[own], marker, ms=8, mfc=RED, mec=INK, mew=0.7, label=label)
            marks.set(zorder=6, clip_on=False, path_effects=[withStroke(linewidth=2, foreground="white")])


def all_wells(problem: Problem) -> list[Well]:
    return [*problem.flow.wells, *(well for test in problem.flow.tests for well in test.wells)]


def name_places(axes: Axes, problem: Problem, sensors: bool = True) -> None:
    """The wells. The forecasts and `sensors` are named too if they are few, once for each place that has no well."""
    wells = {(well.x, well.y): well.name for well in all_wells(problem)}
    places = dict(wells)
    for points in filter(None, [problem.forecasts, problem.observations if sensors else None]):
        placed = points[np.isfinite(points.x)]
        for name, x, y in zip(placed.names, placed.x, placed.y, strict=True):
            places.setdefault((x, y), name)
    name_points(axes, [(name, x, y) for (x, y), name in (places if len(places) <= MOST else wells).items()])


def draw_outline(axes: Axes, problem: Problem, cells: np.ndarray, colour: str, label: str) -> None:
    """A line around the mask `cells`, so that their values still show."""
    mesh = problem.mesh
    if mesh is None or mesh.is_plain:
        lines = _outline(problem.grid, cells)
    else:
        lines = np.concatenate([mesh.corners[cells], mesh.corners[cells][:, :1]], axis=1)
    axes.add_collection(LineCollection(list(lines), colors=colour, lw=1.2, capstyle="round", label=label, zorder=3))


def draw_head_contours(axes: Axes, grid: Grid, heads: np.ndarray, units: Units) -> None:
    """`heads` is (ny, nx), with NaN in inactive cells."""
    low, high = np.nanquantile(heads, [TRIM, 1 - TRIM])
    levels = [
        level for level in MaxNLocator(CONTOURS, steps=[1, 2, 5, 10]).tick_values(low, high) if low < level < high
    ]
    if min(grid.shape) < 2 or not levels:
        return
    halo = [withStroke(linewidth=1.5, foreground="white", alpha=0.7)]
    lines = axes.contour(grid.x_centres, grid.y_centres, heads, levels, colors=INK, linewidths=0.6, linestyles="-")
    lines.set(path_effects=halo, zorder=3)
    for label in axes.clabel(lines, fmt=lambda level: number(level, ".8g"), fontsize=SMALL - 1.5, inline_spacing=2):
        label.set(path_effects=[withStroke(linewidth=2, foreground="white")], zorder=4, clip_on=True)
    axes.plot([], [], color=INK, lw=0.8, label=labelled("Head", "head", units))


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
