"""A map of the set-up, on which a user sees whether the problem file says what they meant."""

from collections import Counter

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from drkrnet_tf.problem.flow import SIDES, FlowModel, NoFlow, Side
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.maps import Map, add_legend, draw_cells, map_sheet
from drkrnet_tf.report.markers import (
    WELL_SIZE,
    all_wells,
    draw_scale_bar,
    draw_sensors,
    draw_wells,
    key,
    name_wells,
    well_keys,
)
from drkrnet_tf.report.style import BLUE, GREY, INK, RED, SKY, colours_of_tests, label_of_test, legend_subset
from drkrnet_tf.report.wording import labelled, span, with_unit

ACTIVE = "#efeadf"


def setup_figure(problem: Problem) -> Figure:
    """The grid, its sides, special cells, wells and sensors."""
    flow, grid = problem.flow, problem.grid
    size = f"{grid.nx} × {grid.ny} cells of {grid.dx:.4g} × {grid.dy:.4g}"  # noqa: RUF001
    size = with_unit(size, "length", problem.units)
    units = labelled("", "length", problem.units)
    figure, (axes,) = map_sheet(
        grid, [Map(size)], width=7.2, tallest=5.6, narrowest=6.4, title=problem.title, units=units
    )
    entries: list[Artist] = [
        *(_draw_sides(axes, flow) if isinstance(flow, FlowModel) else []),
        *_draw_cells(axes, flow),
        *draw_sensors(axes, problem.observations),
        *_draw_wells(axes, problem),
    ]
    draw_scale_bar(axes, grid, problem.units)
    note = _note(flow) if isinstance(flow, FlowModel) else "Boundaries and sources are the simulator's."
    add_legend(figure, entries, 2, note)
    return figure


def draw_ground(axes: Axes, flow: FlowModel | NoFlow) -> None:
    """A plain colour in the active cells, for a map of points or lines."""
    draw_cells(axes, flow.grid, np.where(flow.active, 0.0, np.nan), cmap=ListedColormap([ACTIVE]))


def _cell_kinds(flow: FlowModel | NoFlow) -> list[tuple[str, str, np.ndarray]]:
    """Name, colour and mask of the kinds of cell that occur. A later kind covers an earlier one."""
    kinds = [("Active cells", ACTIVE, flow.active)]
    if isinstance(flow, FlowModel):
        kinds.append(("River cells", SKY, flow.active & (flow.river_conductance > 0)))
        kinds.append(("Fixed-head cells", BLUE, flow.active & np.isfinite(flow.fixed_head)))
    kinds.append(("Inactive cells", "white", ~flow.active))
    return [kind for kind in kinds if kind[2].any()]


def _draw_cells(axes: Axes, flow: FlowModel | NoFlow) -> list[Patch]:
    kinds = _cell_kinds(flow)
    codes = np.zeros(flow.grid.shape)
    for code, (_, _, mask) in enumerate(kinds):
        codes[mask] = code
    colours = ListedColormap([colour for _, colour, _ in kinds])
    draw_cells(axes, flow.grid, codes, cmap=colours, vmin=-0.5, vmax=len(kinds) - 0.5)
    return [Patch(fc=colour, ec=GREY, lw=0.5, label=f"{name} ({mask.sum():,})") for name, colour, mask in kinds]


def _draw_sides(axes: Axes, flow: FlowModel) -> list[Line2D]:
    (west, east), (south, north) = flow.grid.x, flow.grid.y
    edges = {
        "left": ([west, west], [south, north]),
        "right": ([east, east], [south, north]),
        "bottom": ([west, east], [south, south]),
        "top": ([west, east], [north, north]),
    }
    lines = []
    for name in SIDES:
        condition, colour, width, dashes = _condition(flow.sides[name])
        label = f"{name.capitalize()}: {condition}"
        lines += axes.plot(*edges[name], label=label, color=colour, lw=width, ls=dashes, clip_on=False, zorder=4)
    return lines


def _condition(side: Side) -> tuple[str, str, float, str]:
    """A side's condition in words, and its line's colour, width and dashes."""
    values = span(side.values, ".7g" if side.kind == "head" else ".3g")
    if side.kind == "head":
        return f"fixed head {values}", BLUE, 3.5, "-"
    if side.values.any():
        return f"inflow {values}", RED, 2.5, "--"
    return "no flow", INK, 1.5, "-"


def _draw_wells(axes: Axes, problem: Problem) -> list[Line2D]:
    flow = problem.flow
    groups = [flow.wells, *(test.wells for test in flow.tests)]
    colours = [INK, *colours_of_tests(len(flow.tests))]
    # A well that serves several tests shows as nested triangles, the first test outermost.
    to_come = Counter((well.x, well.y) for well in all_wells(flow))
    for wells, colour in zip(groups, colours, strict=True):
        to_come.subtract((well.x, well.y) for well in wells)
        draw_wells(axes, wells, colour, [WELL_SIZE + 1 + 5 * min(to_come[well.x, well.y], 3) for well in wells])
    name_wells(axes, all_wells(flow), problem.observations)

    entries = well_keys(all_wells(flow), "white")
    if flow.wells:
        entries.append(key("Wells that always run", "v", INK, WELL_SIZE - 1))
    shown = legend_subset(range(len(flow.tests)))
    entries += [key(label_of_test(flow.tests[i].name, 36), "v", colours[i + 1], WELL_SIZE - 1) for i in shown]
    if len(shown) < len(flow.tests):
        entries.append(key(f"and {len(flow.tests) - len(shown)} tests in the colours between", "", INK))
    return entries


def _note(flow: FlowModel) -> str:
    """What the map cannot show."""
    lines = [f"Recharge: {span(flow.recharge[flow.active])}. Thickness: {span(flow.thickness[flow.active], '.4g')}."]
    if flow.padding.cells:
        lines += [
            f"Padding (not drawn): {flow.padding.cells} rings of cells, each {flow.padding.growth:g} times as wide as "
            "the last.",
            "The sides' conditions hold at its outer edge.",
        ]
    return "\n".join(lines)
