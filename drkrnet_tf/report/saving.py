"""Figures as PNG, in memory or on disk."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from drkrnet_tf.report.style import DPI, quiet_fonts
from drkrnet_tf.storage.atomic import whole_file


def png_bytes(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with quiet_fonts():
        figure.savefig(buffer, format="png", dpi=DPI, metadata={"Software": None})
    return buffer.getvalue()


def save_figure(figure: Figure, path: str | Path) -> None:
    """Write a PNG that appears whole or not at all. Missing folders are made."""
    with whole_file(path) as partial:
        partial.write_bytes(png_bytes(figure))
