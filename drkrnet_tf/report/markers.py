"""Wells and sensors on a map. Each function returns the entries for a legend."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from drkrnet_tf.problem.flow import FlowModel, NoFlow, Well
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.report.labels import MOST, name_points
from drkrnet_tf.report.style import DPI, INK, RED
from drkrnet_tf.report.wording import KIND_NAMES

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
