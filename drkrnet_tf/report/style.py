"""The look that all figures share, and saving them. It is set on each figure, so users' matplotlib settings stand."""

import io
import warnings
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from PIL import Image

from drkrnet_tf.fields.statistics import spread_out
from drkrnet_tf.problem.flow import PumpingTest
from drkrnet_tf.storage.atomic import whole_file

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, PINK, SKY, RED, YELLOW = PALETTE = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#d55e00",
    "#f0e442",
)
INK, GREY, PALE = "#1c2733", "#7b8794", "#e4e8ec"
SMALL, NORMAL, LARGE = 8, 9, 10.5  # font sizes in points
DPI = 150
CSS_PIXELS_PER_INCH = 96
COMPRESSION = 3  # the usual 6 takes half as long again, for files that are 8% smaller
MOST_IN_LEGEND = 10


def plain(text: str, limit: int = 60) -> str:
    """A user's text as one line of at most `limit` characters, which matplotlib will not read as mathematics."""
    line = " ".join(text.split())
    if len(line) > limit:
        line = line[: limit - 1] + "…"
    return line.replace("$", r"\$")


@contextmanager
def quiet_fonts() -> Iterator[None]:
    """A name in a script that the font lacks shows as boxes, without warnings; the page's text still spells it out."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from|Matplotlib currently does not support")
        yield


def label_of_test(name: str, limit: int) -> str:
    return plain(name, limit) if name.lower().startswith("test") else f"Test {plain(name, limit)}"


def keys_of(labels: Sequence[str]) -> list[tuple[str, str]]:
    """A colour for each: the palette while it lasts, or else a ramp. Only those that a legend holds keep a label."""
    ramp = [to_hex(colour) for colour in colormaps["viridis"](np.linspace(0, 0.95, len(labels)))]
    colours = PALETTE if len(labels) <= len(PALETTE) else ramp
    shown = spread_out(np.arange(len(labels)), MOST_IN_LEGEND)
    return [(colours[index], label if index in shown else "") for index, label in enumerate(labels)]


def keys_of_tests(tests: Sequence[PumpingTest]) -> list[tuple[str, str]]:
    return keys_of([label_of_test(test.name, 24) for test in tests])


def chart_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=DPI, layout="constrained")


def label_chart(axes: Axes, title: str, x: str, y: str) -> None:
    axes.set_title(title, fontsize=LARGE, color=INK)
    axes.set_xlabel(x, fontsize=NORMAL, color=INK)
    axes.set_ylabel(y, fontsize=NORMAL, color=INK)
    axes.tick_params(labelsize=SMALL, color=GREY, labelcolor=INK)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)


def legend_below(figure: Figure, columns: int, note: str = "") -> Legend:
    """Of all that was drawn with a label, each label once."""
    entries = {entry.get_label(): entry for axes in figure.axes for entry in axes.get_legend_handles_labels()[0]}
    legend = figure.legend(
        handles=entries.values(),
        loc="outside lower center",
        ncols=columns,
        title=note,
        fontsize=SMALL,
        title_fontsize=SMALL,
        frameon=False,
        columnspacing=1.2,
        handletextpad=0.5,
    )
    legend.get_title().set(style="italic", multialignment="center")
    return legend


Drawing = Callable[[], Figure]  # which a second process can be sent


class Picture(NamedTuple):
    """A PNG, with its natural width on a page."""

    base64: str
    width: int
    title: str


def picture_of(figure: Figure) -> Picture:
    """This does without `savefig`, which goes through a figure twice if it has a layout engine."""
    figure.set_dpi(DPI)
    with quiet_fonts():
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    opaque = Image.frombytes("RGBA", size, pixels).convert("RGB")
    png = io.BytesIO()
    opaque.save(png, "png", compress_level=COMPRESSION, dpi=(DPI, DPI))
    title = figure.get_suptitle() or "; ".join(filter(None, (axes.get_title() for axes in figure.axes)))
    return Picture(b64encode(png.getvalue()).decode(), round(CSS_PIXELS_PER_INCH * figure.get_figwidth()), title)


def save_figure(figure: Figure, path: str | Path) -> Picture:
    """Write a PNG that appears whole or not at all, and give it for a page. Missing folders are made."""
    picture = picture_of(figure)
    with whole_file(path) as partial:
        partial.write_bytes(b64decode(picture.base64))
    return picture
