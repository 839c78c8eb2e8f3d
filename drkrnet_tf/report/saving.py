"""Figures as PNG, in memory or on disk."""

import io
from pathlib import Path

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from drkrnet_tf.report.style import DPI, quiet_fonts
from drkrnet_tf.storage.atomic import whole_file

COMPRESSION = 3  # the usual 6 takes half as long again, for files that are 8% smaller


def png_bytes(figure: Figure) -> bytes:
    """This does without `savefig`, which goes through a figure twice if it has a layout engine."""
    figure.set_dpi(DPI)
    with quiet_fonts():
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    opaque = Image.frombytes("RGBA", size, pixels).convert("RGB")
    buffer = io.BytesIO()
    opaque.save(buffer, "png", compress_level=COMPRESSION, dpi=(DPI, DPI))
    return buffer.getvalue()


def save_figure(figure: Figure, path: str | Path) -> None:
    """Write a PNG that appears whole or not at all. Missing folders are made."""
    with whole_file(path) as partial:
        partial.write_bytes(png_bytes(figure))
