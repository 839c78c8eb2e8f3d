"""Coordinate reference systems. rasterio is imported late, since most problems have none."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from affine import Affine

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.text import read_text

if TYPE_CHECKING:
    from rasterio.crs import CRS


def parse_crs(text: str) -> "CRS":
    """The CRS of a code such as EPSG:25832, of WKT or of a PROJ string.

    `CRS.from_user_input` is avoided, since it would also open a file or an address of that name.
    """
    import rasterio
    from rasterio.crs import CRS

    text = text.strip()
    try:
        with rasterio.Env():  # GDAL's own messages go to the log, and not to the terminal
            if code := re.fullmatch(r"([A-Za-z]+):(\w+(?:\+\d+)?)", text):
                return CRS.from_authority(code[1].upper(), code[2])
            return CRS.from_proj4(text) if text.startswith("+") else CRS.from_wkt(text)
    except ValueError as error:
        raise InputError(
            f"{text[:60]!r} is not a known coordinate system. Give a code such as EPSG:25832, or WKT."
        ) from error


def north_up(grid: Grid) -> Affine:
    """From (column, row) to (x, y), with rows counted from the north as GDAL counts them."""
    return Affine(grid.dx, 0, grid.x[0], 0, -grid.dy, grid.y[1])


def crs_beside(path: Path) -> str | None:
    """The text of the .prj file that goes with `path`, if there is one."""
    for suffix in (".prj", ".PRJ"):
        if path.with_suffix(suffix).is_file():
            return read_text(path.with_suffix(suffix)).strip() or None
    return None


def crs_name(text: str) -> str:
    """A short name for messages: the code if there is one, or else the name that its WKT starts with."""
    crs = parse_crs(text)
    code = crs.to_authority()
    return ":".join(code) if code else crs.to_wkt().split('"')[1]


def same_crs(one: str, other: str) -> bool:
    """Whether two texts name one CRS. ESRI's WKT differs from EPSG's in its names and its order of axes."""
    first = parse_crs(one)
    second = parse_crs(other)
    code = first.to_authority()
    return first == second or (code is not None and code == second.to_authority())
