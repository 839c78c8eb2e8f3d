"""Coordinate reference systems, through pyproj. It is imported late, since most problems have none."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from affine import Affine

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.text import read_text
from drkrnet_tf.formats.units import factor

if TYPE_CHECKING:
    import pyproj
    import rasterio.crs

_MOST_STRETCH = 0.02  # national grids stay within this. A storativity errs by twice as much.


class UnknownCrs(InputError):
    """The text names no CRS."""


def parse_crs(text: str) -> "rasterio.crs.CRS":
    """For GDAL, whose own parser would also open a file or an address of that name."""
    from rasterio.crs import CRS

    return CRS.from_wkt(_parsed(text).to_wkt())


def _parsed(text: str) -> "pyproj.CRS":
    """The CRS of a code such as EPSG:25832, of a URN, of WKT or of a PROJ string."""
    import pyproj

    fault = UnknownCrs(f"{text[:60]!r} is not a known coordinate system. Give a code such as EPSG:25832, or WKT.")
    if not any(mark in text for mark in ":[="):  # pyproj would take bare words for the most similar name
        raise fault
    try:
        return pyproj.CRS(text.strip())
    except pyproj.exceptions.CRSError as error:
        raise fault from error


def crs_name(text: str) -> str:
    """A short name for messages: the code of its horizontal part, if there is one."""
    crs = _parsed(text).to_2d()
    code = (crs.source_crs if crs.is_bound and crs.source_crs else crs).to_authority()
    return ":".join(code) if code else crs.name


def same_crs(one: str, other: str) -> bool:
    """Whether two texts name one CRS. ESRI's WKT differs from EPSG's in its names and its order of axes."""
    name = crs_name(one)
    return _parsed(one) == _parsed(other) or (":" in name and name == crs_name(other))


def converted(points: np.ndarray, source: str, target: str) -> np.ndarray:
    """Rows of x and y, from the CRS `source` to `target`. Those that have no place there are infinite."""
    import pyproj

    try:
        converter = pyproj.Transformer.from_crs(_parsed(source), _parsed(target), always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"{crs_name(source)} cannot be converted to {crs_name(target)}. Check both.") from error
    return np.column_stack(converter.transform(*points.T.tolist()))


def require_plane(text: str, length: str | None, site: tuple[float, float] | None) -> None:
    """Refuse a CRS whose coordinates are not lengths on the ground.

    Args:
        text: the CRS.
        length: the problem's unit, if it states one.
        site: the x and y of a point of the site, if one is known yet.
    """
    import pyproj

    crs = _parsed(text).to_2d()
    axis = crs.axis_info[0]
    if crs.is_geographic:
        raise InputError(f"{crs_name(text)} is in degrees, and flow needs lengths. {_use_utm(site)}")
    if length and not math.isclose(axis.unit_conversion_factor, factor(length, "m"), rel_tol=1e-4):
        raise InputError(f"{crs_name(text)} is in {axis.unit_name}, and [units] says {length}. Change one of them.")
    if site is None or not crs.is_projected:
        return
    projection = pyproj.Proj(crs)
    degrees = projection(*site, inverse=True)
    scales = projection.get_factors(*degrees)
    worst = max(scales.tissot_semimajor, scales.tissot_semiminor, key=lambda scale: abs(scale - 1))
    if abs(worst - 1) > _MOST_STRETCH:
        raise InputError(
            f"at x = {site[0]:.10g}, y = {site[1]:.10g}, lengths in {crs_name(text)} are {worst:.3g} times those on "
            f"the ground. {_use_utm(degrees)}"
        )


def _use_utm(degrees: tuple[float, float] | None) -> str:
    zone = "the site's UTM zone"
    if degrees and abs(degrees[0]) <= 360 and abs(degrees[1]) <= 90:
        first = 32601 if degrees[1] >= 0 else 32701
        zone += f', "EPSG:{first + int((degrees[0] + 180) % 360 // 6)}"'
    return f"Set `crs` in [grid] to {zone}, and give your own x and y in it. Maps and rasters are then converted."


def north_up(grid: Grid) -> Affine:
    """From (column, row) to (x, y), with rows counted from the north as GDAL counts them."""
    return Affine(grid.dx, 0, grid.x[0], 0, -grid.dy, grid.y[1])


def crs_beside(path: Path) -> str | None:
    """The text of the .prj file that goes with `path`. GDAL reads none for an image, and passes over a damaged one."""
    for suffix in (".prj", ".PRJ"):
        if path.with_suffix(suffix).is_file():
            return read_text(path.with_suffix(suffix)).strip() or None
    return None
