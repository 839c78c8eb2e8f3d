"""Maps of a simulator's own cells, layer by layer, with its boundaries and the places that are read."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.mesh import Mesh
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.maps import Map, Scale, add_legend, columns_for, draw_cells, map_sheet
from drkrnet_tf.report.markers import key
from drkrnet_tf.report.setup import ACTIVE
from drkrnet_tf.report.style import BLUE, GREEN, INK, ORANGE, PINK, RED, SKY, YELLOW
from drkrnet_tf.report.wording import labelled

BOUNDARIES = {
    "chd": ("Fixed head (CHD)", INK),
    "ghb": ("General head (GHB)", ORANGE),
    "riv": ("River (RIV)", BLUE),
    "sfr": ("Stream (SFR)", SKY),
    "lak": ("Lake (LAK)", GREEN),
    "drn": ("Drain (DRN)", YELLOW),
}
WELLS = {"wel": ("Well (WEL)", RED), "maw": ("Well (MAW)", PINK)}
MOST_LAYERS = 12


def layer_maps(problem: Problem, values: np.ndarray, scale: Scale, title: str) -> Figure:
    """`values` has a layer's cells, or those of all layers. A layer without any value is left out."""
    layers = values.reshape(-1, *problem.grid.shape)
    shown = [layer for layer in range(len(layers)) if np.isfinite(layers[layer]).any()][:MOST_LAYERS]
    is_layered = len(layers) > 1
    figure, drawn = _sheet(problem, [Map(f"Layer {layer + 1}" * is_layered, None, scale) for layer in shown], title)
    entries: dict[str, Artist] = {}
    for axes, layer in zip(drawn, shown, strict=True):
        _fill(axes, problem, layers[layer], cmap=scale.colours, norm=scale.norm)
        entries |= _draw_features(axes, problem, np.s_[layer : layer + 1] if is_layered else np.s_[:], filled=False)
    add_legend(figure, list(entries.values()), 3)
    return figure


def model_figure(problem: Problem) -> Figure:
    """The active cells and the boundaries of each layer."""
    active = problem.mesh.active if problem.mesh else problem.active[None]
    shown = range(min(len(active), MOST_LAYERS))
    figure, drawn = _sheet(problem, [Map(f"Layer {layer + 1}" * (len(active) > 1)) for layer in shown], problem.title)
    entries: dict[str, Artist] = {"active": Patch(fc=ACTIVE, label="Active cells")}
    for layer, axes in enumerate(drawn):
        _fill(axes, problem, np.where(active[layer], 0.0, np.nan), cmap=ListedColormap([ACTIVE]))
        entries |= _draw_features(axes, problem, np.s_[layer : layer + 1], filled=True)
    add_legend(figure, list(entries.values()), 3)
    return figure


def _sheet(problem: Problem, panels: Sequence[Map], title: str) -> tuple[Figure, list[Axes]]:
    frame = problem.grid
    if mesh := problem.mesh:
        x, y = zip(mesh.corners.min((0, 1, 2)), mesh.corners.max((0, 1, 2)), strict=True)
        frame = Grid(1, 1, x, y)
    columns = min(len(panels), columns_for(frame, tall=4, usual=2 if len(panels) == 4 else 3, wide=1))
    units = labelled("", "length", problem.units)
    return map_sheet(frame, panels, columns=columns, width=9.0, tallest=3.2, narrowest=4.6, title=title, units=units)


def _fill(axes: Axes, problem: Problem, values: np.ndarray, **style: object) -> None:
    mesh = problem.mesh
    if mesh is None or mesh.is_plain:
        draw_cells(axes, problem.grid, values, **style)
        return
    known = np.isfinite(values)
    cells = PolyCollection(list(mesh.corners[known]), array=values[known], linewidths=0, antialiaseds=False)
    cells.set(**style)
    axes.add_collection(cells, autolim=False)


def _draw_features(axes: Axes, problem: Problem, layers: slice, filled: bool) -> dict[str, Artist]:
    """Those in these layers, and the readings in any. Returns the legend's entries."""
    entries = _draw_boundaries(axes, problem.mesh, layers, filled) if problem.mesh else {}
    for label, points, marker in (("Reading", problem.observations, "o"), ("Forecast", problem.forecasts, "x")):
        if points and (placed := np.isfinite(points.x)).any():
            x, y = np.unique(np.column_stack([points.x, points.y])[placed], axis=0).T
            axes.plot(x, y, marker, ms=3.5 if len(x) < 60 else 2.2, mfc="white", mec=INK, mew=0.6, zorder=5)
            entries[label] = key(f"{label}, in any layer", marker, "white", 4.5)
    return entries


def _draw_boundaries(axes: Axes, mesh: Mesh, layers: slice, filled: bool) -> dict[str, Artist]:
    entries: dict[str, Artist] = {}
    for kind, everywhere in mesh.boundaries.items():
        cells = everywhere[layers].any(0)
        if kind in WELLS and cells.any():
            label, colour = WELLS[kind]
            x, y = (centres[cells] for centres in mesh.centres)
            axes.plot(x, y, "v", ms=5, mfc=colour, mec=INK, mew=0.6, zorder=6)
            entries[kind] = key(label, "v", colour)
        elif cells.any():
            label, colour = BOUNDARIES[kind]
            face = colour if filled else "none"
            outlines = PolyCollection(list(mesh.corners[cells]), facecolors=face, edgecolors=colour, linewidths=0.6)
            axes.add_collection(outlines, autolim=False)
            entries[kind] = Patch(fc=face, ec=colour, label=label)
    return entries
