"""Sheets of maps in true aspect, and colour scales by which they can be compared.

The layout is worked out in inches. Matplotlib's own layout engines leave wide gaps around axes of fixed aspect, and
are slower.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import compress, groupby, product
from math import ceil, floor, inf, log10
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.report.style import DPI, GREY, INK, LARGE, NORMAL, SMALL, legend_below, plain, quiet_fonts
from drkrnet_tf.report.wording import number


def _part(name: str, start: float, stop: float) -> Colormap:
    return ListedColormap(colormaps[name](np.linspace(start, stop, 256)), name)


# All can be read with colour blindness. Near-white ends are cut off, since white is left to inactive cells.
FIELD_COLOURS = colormaps["viridis"]
HEAD_COLOURS = colormaps["cividis"]
SIGNED_COLOURS = colormaps["coolwarm"]
SPREAD_COLOURS = _part("magma", 0.05, 0.93)
SHARE_COLOURS = _part("YlGnBu", 0.1, 1)
CHANCE_COLOURS = _part("YlOrBr", 0.12, 1)


@dataclass(frozen=True, eq=False)
class Scale:
    """A colour bar is pointed at the ends that some values lie beyond: `extend`."""

    label: str
    colours: Colormap
    low: float
    high: float
    extend: Literal["neither", "min", "max", "both"] = "neither"
    is_logarithmic: bool = False

    @property
    def norm(self) -> Normalize:
        return (LogNorm if self.is_logarithmic else Normalize)(self.low, self.high)


CHANCE = Scale("Probability", CHANCE_COLOURS, 0, 1)


def finite_values(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([array[np.isfinite(array)] for array in arrays])


def spanning(label: str, colours: Colormap, arrays: Iterable[np.ndarray], *, trim: float = 0.0) -> Scale:
    """A scale over all the values, less the share `trim` at each end, so that a spike at a well cannot take it up."""
    values = finite_values(arrays)
    if not values.size:
        return Scale(label, colours, 0.0, 1.0)
    low, high = (float(limit) for limit in np.quantile(values, [trim, 1 - trim]))
    if low == high:
        low, high = low - 0.5, high + 0.5
    below, above = values.min() < low, values.max() > high
    return Scale(
        label, colours, low, high, "both" if below and above else "min" if below else "max" if above else "neither"
    )


def logarithmic(label: str, colours: Colormap, values: np.ndarray) -> Scale:
    logs = spanning(label, colours, [np.log(values)])
    return Scale(label, colours, np.exp(logs.low), np.exp(logs.high), is_logarithmic=True)


def about_zero(label: str, values: np.ndarray) -> Scale:
    """A scale for differences, neutral at zero."""
    reach = float(np.abs(finite_values([values])).max(initial=0)) or 1.0
    return Scale(label, SIGNED_COLOURS, -reach, reach)


def field_scale(fields: Iterable[np.ndarray], label: str = "ln K") -> Scale:
    return spanning(label, FIELD_COLOURS, fields)


# Room, in inches, for: a y axis, the right margin, a gap between maps, a map's title, an x axis, a colour bar,
# the sheet's title; and the least width that holds a map's title and colour bar.
LEFT, RIGHT, GAP, ABOVE, BELOW, BAR, HEADING, NARROWEST = 0.5, 0.3, 0.3, 0.34, 0.44, 0.62, 0.36, 1.7
DIGIT = 0.072  # width of a tick label's character, in inches

Ticks = tuple[np.ndarray, list[str]]


@dataclass(frozen=True, eq=False)
class Map:
    """One panel, of these `layers` of a model. NaN values are left blank."""

    title: str
    values: np.ndarray | None = None
    scale: Scale | None = None
    layers: slice = field(default_factory=lambda: np.s_[:])


def aspect(grid: Grid) -> float:
    """Width over height."""
    return (grid.x[1] - grid.x[0]) / (grid.y[1] - grid.y[0])


def columns_for(grid: Grid, *, tall: int, usual: int, wide: int) -> int:
    """Tall maps go side by side, and wide ones above each other."""
    return tall if aspect(grid) < 0.5 else wide if aspect(grid) > 2.5 else usual


def map_sheet(
    grid: Grid,
    maps: Sequence[Map],
    *,
    columns: int = 1,
    width: float = 10.0,
    tallest: float = 4.4,
    narrowest: float = 0.0,
    title: str = "",
    footer: float = 0.0,
    units: str = "",
) -> tuple[Figure, list[Axes]]:
    """Draw the maps row by row, on a sheet between `narrowest` and `width` inches wide.

    No map is higher than `tallest`, and `footer` inches stay free at the bottom. Neighbours with one scale share a
    colour bar, and a scale that serves the whole sheet is shown once.
    """
    rows = [maps[start : start + columns] for start in range(0, len(maps), columns)]
    one_scale = len({panel.scale for panel in maps}) == 1
    has_bar = [row[0].scale is not None and (row is rows[-1] or not one_scale) for row in rows]
    margins = LEFT + RIGHT + GAP * (columns - 1)
    map_width = min((width - margins) / columns, tallest * aspect(grid))
    map_height = map_width / aspect(grid)
    slot = max(map_width, min(NARROWEST, (width - margins) / columns))
    sheet_width = max(margins + columns * slot, narrowest)
    start = LEFT + (sheet_width - margins - columns * slot) / 2
    top = footer + len(rows) * (ABOVE + map_height) + BELOW + BAR * sum(has_bar) + BELOW * sum(has_bar[:-1])
    figure = Figure(figsize=(sheet_width, top + HEADING * bool(title)), dpi=DPI)
    figure.set_layout_engine("none")
    if title:
        text = plain(title, int(sheet_width * 9))
        figure.suptitle(text, y=1 - 0.12 / figure.get_figheight(), fontsize=LARGE + 1.5, color=INK)

    overhang = (slot - map_width + GAP) / 2 - 0.03 if columns > 1 else RIGHT
    x_ticks, y_ticks = _ticks(grid.x, map_width, (overhang, overhang)), _ticks(grid.y, map_height, (0.12, inf))
    drawn: list[Axes] = []
    for row, bar in zip(rows, has_bar, strict=True):
        top -= ABOVE + map_height
        for column, panel in enumerate(row):
            axes = add_axes(figure, start + column * (slot + GAP) + (slot - map_width) / 2, top, map_width, map_height)
            axes.set_title(panel.title, fontsize=LARGE, color=INK, pad=5, y=1)
            if panel.values is not None and panel.scale is not None:
                draw_cells(axes, grid, panel.values, cmap=panel.scale.colours, norm=panel.scale.norm)
            is_lowest = len(drawn) + columns >= len(maps)
            _map_axes(axes, grid, x_ticks, y_ticks, units, label_x=bar or is_lowest, label_y=column == 0)
            drawn.append(axes)
        if bar:
            top -= BELOW + BAR
            left = start
            for scale, run in groupby(panel.scale for panel in row):
                span = len(list(run)) * (slot + GAP) - GAP
                if scale is not None:
                    length = min(span, 4.0)
                    _colour_bar(add_axes(figure, left + (span - length) / 2, top + BAR - 0.16, length, 0.11), scale)
                left += span + GAP
    return figure, drawn


def add_axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Axes placed in inches."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def add_legend(figure: Figure, note: str = "") -> Figure:
    """Lengthen the sheet at the bottom by just what the legend needs. Call it after all drawing."""
    legend = legend_below(figure, round(figure.get_figwidth() / 2.2), note)
    with quiet_fonts():
        extra = legend.get_window_extent().height / DPI + 0.08
    width, height = figure.get_size_inches()
    places = [axes.get_position(original=True).bounds for axes in figure.axes]
    figure.set_size_inches(width, height + extra)
    shrink = height / (height + extra)
    for axes, (left, bottom, across, up) in zip(figure.axes, places, strict=True):
        axes.set_position((left, 1 - (1 - bottom) * shrink, across, up * shrink))
    return figure


def draw_cells(axes: Axes, grid: Grid, values: np.ndarray, **style: Any) -> None:
    """The one place where an array meets map coordinates: row 0 goes to the lowest y."""
    axes.imshow(values, origin="lower", extent=(*grid.x, *grid.y), interpolation="nearest", **style)


def _map_axes(
    axes: Axes, grid: Grid, x_ticks: Ticks, y_ticks: Ticks, units: str, *, label_x: bool, label_y: bool
) -> None:
    """Coordinates are written in full, and run along their axis as on a printed map, so millions need no more room."""
    axes.set(xlim=grid.x, ylim=grid.y, aspect="equal")
    axes.set_xticks(*x_ticks)
    axes.set_yticks(*y_ticks)
    axes.tick_params(labelsize=SMALL, color=GREY, labelcolor=INK, length=3, labelbottom=label_x, labelleft=label_y)
    for label in axes.get_yticklabels():
        label.set(rotation=90, verticalalignment="center")
    axes.spines[:].set_color(GREY)
    if label_x:
        axes.set_xlabel(f"x {units}".strip(), fontsize=NORMAL, color=INK, labelpad=2)
    if label_y:
        axes.set_ylabel(f"y {units}".strip(), fontsize=NORMAL, color=INK, labelpad=2)


def _ticks(limits: tuple[float, float], inches: float, overhang: tuple[float, float]) -> Ticks:
    """Round values that can be written in full along `inches` without touching; two or more if any two fit.

    No label hangs over the low and high ends by more than `overhang` inches, where it would meet another axis's labels.
    """
    low, high = limits
    per_inch, slack = (high - low) / inches, 1e-7
    fallback = np.array([]), list[str]()
    for multiples in ((1, 2, 5), (3, 4)):
        for power, multiple in product(range(floor(log10(high - low)) - 1, floor(log10(high - low)) + 2), multiples):
            step = multiple * 10.0**power
            values = step * np.arange(ceil(low / step - slack), floor(high / step + slack) + 1)
            labels = [f"{value:.{max(0, -power)}f}" for value in values]
            length = DIGIT * max(map(len, labels), default=0)
            if not 0 < len(values) <= 8 or step < per_inch * (length + 0.16):
                continue
            first, last = low + per_inch * (length / 2 - overhang[0]), high - per_inch * (length / 2 - overhang[1])
            fits = (first <= values) & (values <= last)
            values, labels = values[fits], list(compress(labels, fits))
            if len(values) > 1:
                return values, labels
            if len(values) > len(fallback[0]):
                fallback = values, labels
    return fallback


def _colour_bar(axes: Axes, scale: Scale) -> None:
    bar = axes.figure.colorbar(
        ScalarMappable(scale.norm, scale.colours), cax=axes, orientation="horizontal", extend=scale.extend
    )
    bar.set_label(scale.label, fontsize=NORMAL, color=INK, labelpad=2)
    ticks, labels = _ticks((scale.low, scale.high), axes.bbox.width / DPI, (GAP / 2, GAP / 2))
    if scale.is_logarithmic:
        if (decades := log10(scale.high / scale.low)) > 0.8:
            multiples = (1, 2, 5) if decades < 2 else (1, 3) if decades < 3 else (1,)
            ticks = np.asarray(LogLocator(subs=multiples, numticks=8).tick_values(scale.low, scale.high))
        ticks = ticks[(scale.low <= ticks) & (ticks <= scale.high)]
        labels = [number(tick, ".6g") for tick in ticks]
    axes.xaxis.set_ticks(ticks, labels)
    axes.minorticks_off()
    axes.tick_params(labelsize=SMALL, color=GREY, labelcolor=INK, length=3)
    axes.spines[:].set_visible(False)
