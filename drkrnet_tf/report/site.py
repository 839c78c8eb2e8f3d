"""Maps of the site, on a grid or on a model's own cells, and the map of its set-up."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.flow import SIDES, FlowModel
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report import markers, style
from drkrnet_tf.report.maps import Map, Scale, add_legend, columns_for, draw_cells, map_sheet
from drkrnet_tf.report.wording import labelled, span, with_unit

ACTIVE = "#efeadf"
BOUNDARIES = {
    "chd": ("Fixed head (CHD)", style.INK),
    "ghb": ("General head (GHB)", style.ORANGE),
    "riv": ("River (RIV)", style.BLUE),
    "sfr": ("Stream (SFR)", style.SKY),
    "lak": ("Lake (LAK)", style.GREEN),
    "drn": ("Drain (DRN)", style.YELLOW),
    "wel": ("Well (WEL)", style.RED),
    "maw": ("Well (MAW)", style.PINK),
}
MOST_LAYERS = 12
EVERY_LAYER = "Sensors and forecasts are drawn on every layer."


def site_sheet(
    problem: Problem, maps: Sequence[Map], title: str = "", *, width: float = 7.2, sensors: bool = True
) -> tuple[Figure, list[Axes]]:
    """The maps, each with the boundaries, wells, forecasts and a scale bar. One without values shows the ground."""
    frame = problem.grid
    if mesh := problem.mesh:
        x, y = zip(mesh.corners.min((0, 1, 2)), mesh.corners.max((0, 1, 2)), strict=True)
        frame = Grid(1, 1, x, y)
    columns = min(len(maps), columns_for(frame, tall=4, usual=2 if len(maps) <= 4 else 3, wide=1))
    empty = [replace(panel, values=None) for panel in maps]
    units = labelled("", "length", problem.units)
    width = width if columns == 1 else 3.6 + 2.8 * columns
    figure, drawn = map_sheet(frame, empty, columns=columns, width=width, narrowest=4.6, title=title, units=units)
    for axes, panel in zip(drawn, maps, strict=True):
        if panel.values is None or panel.scale is None:
            _paint(axes, problem, mesh.active[panel.layers].max(0) if mesh else problem.active, ACTIVE)
        else:
            _fill(axes, problem, panel.values, cmap=panel.scale.colours, norm=panel.scale.norm)
        for label, colour, cells in _boundaries(problem, panel.layers):
            if mesh and label.startswith("Well"):  # one cell of a fine model would be too small to see
                x, y = (centres[cells] for centres in mesh.centres)
                axes.plot(x, y, "v", ms=6, mfc=colour, mec=style.INK, mew=0.6, label=label, zorder=6)
            else:
                markers.draw_outline(axes, problem, cells, colour, label)
        markers.draw_points(axes, problem, sensors)
        markers.draw_scale_bar(axes, frame, problem.units)
    return figure, drawn


def layer_figure(
    problem: Problem, title: str, values: np.ndarray, scale: Scale, heads: np.ndarray | None = None, large: bool = False
) -> Figure:
    """A map of each layer that has `values`. A `large` one has names and a legend. Any `heads` are contoured."""
    layers = values.reshape(-1, *problem.grid.shape)
    maps = [Map(title, layers[0], scale)]
    if len(layers) > 1:
        shown = np.flatnonzero(np.isfinite(layers).any((1, 2)))[:MOST_LAYERS]
        maps = [Map(f"Layer {index + 1}", layers[index], scale, np.s_[index : index + 1]) for index in shown]
    figure, drawn = site_sheet(problem, maps, title if len(layers) > 1 else "", width=7.2 if large else 4.6)
    if heads is not None:
        markers.draw_head_contours(drawn[0], problem.grid, heads, problem.units)
    if large:
        markers.name_places(drawn[0], problem)
        add_legend(figure, EVERY_LAYER if len(layers) > 1 else "")
    return figure


def setup_figure(problem: Problem) -> Figure:
    """On which a user sees whether the problem file says what they meant."""
    grid = problem.grid
    size = f"{grid.nx} × {grid.ny} cells of {grid.dx:.4g} × {grid.dy:.4g}"  # noqa: RUF001
    maps = [Map(with_unit(size, "length", problem.units))]
    if problem.mesh:
        count = min(len(problem.mesh.active), MOST_LAYERS)
        maps = [Map(f"Layer {index + 1}", layers=np.s_[index : index + 1]) for index in range(count)]
    figure, drawn = site_sheet(problem, maps, problem.title or "The set-up")
    for axes, panel in zip(drawn, maps, strict=True):
        for _, colour, cells in _boundaries(problem, panel.layers):
            _paint(axes, problem, cells, colour)
    markers.name_places(drawn[0], problem)
    if not isinstance(problem.flow, FlowModel):
        return add_legend(figure, EVERY_LAYER if len(maps) > 1 else "Boundaries and sources are the simulator's.")
    _draw_sides(drawn[0], problem.flow)
    _ring_tested_wells(drawn[0], problem.flow)
    return add_legend(figure, _unseen(problem.flow))


def _boundaries(problem: Problem, layers: slice) -> list[tuple[str, str, np.ndarray]]:
    """The name, colour and mask of each kind of boundary cell in these layers."""
    flow = problem.flow
    kinds = []
    if isinstance(flow, FlowModel):
        kinds.append(("River", style.SKY, flow.active & (flow.river_conductance > 0)))
        kinds.append(("Fixed head", style.BLUE, flow.active & np.isfinite(flow.fixed_head)))
    elif flow.mesh:
        kinds = [(*BOUNDARIES[kind], cells[layers].any(0)) for kind, cells in flow.mesh.boundaries.items()]
    return [kind for kind in kinds if kind[2].any()]


def _fill(axes: Axes, problem: Problem, values: np.ndarray, **colours: object) -> None:
    mesh = problem.mesh
    if mesh is None or mesh.is_plain:
        draw_cells(axes, problem.grid, values, **colours)
        return
    known = np.isfinite(values)
    cells = PolyCollection(list(mesh.corners[known]), array=values[known], linewidths=0, antialiaseds=False)
    cells.set(**colours)
    axes.add_collection(cells, autolim=False)


def _paint(axes: Axes, problem: Problem, cells: np.ndarray, colour: str) -> None:
    _fill(axes, problem, np.where(cells, 0.0, np.nan), cmap=ListedColormap([colour]))


def _draw_sides(axes: Axes, flow: FlowModel) -> None:
    (west, east), (south, north) = flow.grid.x, flow.grid.y
    edges = {
        "left": ([west, west], [south, north]),
        "right": ([east, east], [south, north]),
        "bottom": ([west, east], [south, south]),
        "top": ([west, east], [north, north]),
    }
    for name in SIDES:
        side = flow.sides[name]
        (line,) = axes.plot(*edges[name], clip_on=False, zorder=4)
        if side.kind == "head":
            line.set(label=f"{name.capitalize()}: fixed head {span(side.values, '.7g')}", color=style.BLUE, lw=3.5)
        elif side.values.any():
            line.set(label=f"{name.capitalize()}: inflow {span(side.values)}", color=style.RED, lw=2.5, ls="--")
        else:
            line.set(label=f"{name.capitalize()}: no flow", color=style.INK, lw=1.5)


def _ring_tested_wells(axes: Axes, flow: FlowModel) -> None:
    """A well that serves several tests gets a ring for each, the first test innermost."""
    rings: Counter[tuple[float, float]] = Counter()
    for test, (colour, label) in zip(flow.tests, style.keys_of_tests(flow.tests), strict=True):
        for well in test.wells:
            size = 14 + 4 * min(rings[well.x, well.y], 3)
            axes.plot(well.x, well.y, "o", ms=size, mfc="none", mec=colour, mew=1.8, label=label, zorder=5.5)
            rings[well.x, well.y] += 1


def _unseen(flow: FlowModel) -> str:
    """What the map cannot show."""
    text = f"Recharge: {span(flow.recharge[flow.active])}."
    if flow.has_steady_water_table and flow.base is not None:
        text += f" Base: {span(flow.base[flow.active], '.6g')}."
    else:
        text += f" Thickness: {span(flow.thickness[flow.active], '.4g')}."
    if not flow.active.all():
        text += f" Blank cells are inactive ({np.sum(~flow.active):,})."
    if flow.padding.cells:
        text += f"\nPadding (not drawn): {flow.padding.cells} rings of cells, each {flow.padding.growth:g} times as"
        text += " wide as the last.\nThe sides' conditions hold at its outer edge."
    return text
