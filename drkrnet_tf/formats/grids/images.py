"""TIFF, GeoTIFF and PNG, through rasterio. Pages and bands are layers, and the top row is the highest y."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import affine
import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.grids.crs import crs_beside, north_up, parse_crs
from drkrnet_tf.formats.grids.raster import Raster, blank_no_data, float_type, require_room, stacked
from drkrnet_tf.formats.text import decoding, read_text

_GDAL_SETTINGS = {
    "GTIFF_HONOUR_NEGATIVE_SCALEY": "YES",  # as the GeoTIFF standard has it
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # which reads a file that is cut short as zeros
}
# For pixels, GDAL opens masks and overviews with any driver, and those can name other files or an address.
_NO_SIDE_FILES = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO"}
_WORLD_FILES = {"PNG": (".pgw", ".pngw", ".wld"), "GTiff": (".tfw", ".tifw", ".tiffw", ".wld")}
_MOST_COLOURS = 32  # more than this is a picture of a field, not a map of facies
_LUMA = (0.299, 0.587, 0.114)


class Description(NamedTuple):
    """What a raster and its side files say of it. The last three hold a value for each band."""

    transform: affine.Affine
    crs: str | None
    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    nodatavals: tuple[float | None, ...]


def describe(path: Path, driver: str) -> Description:
    """GDAL finds the side files. It passes over a damaged .aux.xml, and over an ESRI grid's no data and CRS in one."""
    notes = Path(f"{path}.aux.xml")
    with decoding(notes, "XML"):
        noted = ElementTree.fromstring(notes.read_bytes() if notes.is_file() else "<PAMDataset/>")
    with decoding(path, "a raster"), _opened(str(path.absolute()), driver, side_files=True) as image:
        if image.transform.is_identity and (image.gcps[0] or image.rpcs):
            raise InputError(f"{path}: only control points place the image. Resample it with north up (gdalwarp).")
        is_on_earth = image.crs and (image.crs.is_projected or image.crs.is_geographic)
        crs = image.crs.to_wkt() if is_on_earth else crs_beside(path)
        if driver == "AAIGrid":
            mark = float(noted.findtext("*/NoDataValue", "nan"))
            return Description(image.transform, crs or noted.findtext("SRS"), image.scales, image.offsets, (mark,))
        return Description(image.transform, crs, image.scales, image.offsets, image.nodatavals)


def read(path: Path, driver: str) -> Raster:
    """`driver` is GDAL's name for the format: PNG or GTiff."""
    about = describe(path, driver)
    with decoding(path, "an image"):
        layers: list[np.ndarray] = []
        for name, is_mask in _pages(path) if driver == "GTiff" else [(str(path.resolve()), False)]:
            with _opened(name, driver) as image:
                if is_mask:
                    layers[-1] = np.where(image.read() == 0, np.nan, layers[-1])
                else:
                    layers.append(_layers(path, image, image if layers else about))
        values = stacked(path, layers)
        if (mask_file := Path(f"{path}.msk")).is_file():
            with _opened(str(mask_file.resolve()), "GTiff") as mask:
                values = np.where(mask.read() == 0, np.nan, values)
    return _placed(path, driver, about, values)


def _pages(path: Path) -> list[tuple[str, bool]]:
    """GDAL's name for each page of a TIFF, and whether it is a mask. GDAL itself overlooks their orientation."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        pages = [entry.aspage() for entry in file.pages]
        pages = [page for page in pages if not page.is_reduced]
        if any(page.tags.valueof("Orientation", 1) != 1 for page in pages):
            raise InputError(f"{path}: the image is stored turned or mirrored. Save it again, upright.")
        require_room(path, (len(pages), *pages[0].shape))
        return [(f"GTIFF_DIR:off:{page.offset}:{path.resolve()}", page.is_mask) for page in pages]


def geotiff(fields: np.ndarray, grid: Grid, names: Sequence[str], title: str) -> bytes:
    """A GeoTIFF with a band for each of (layers, ny, nx), and NaN for no data."""
    from rasterio.io import MemoryFile

    bands = fields[:, ::-1].astype(float_type(fields.dtype))
    with MemoryFile() as memory:  # GDAL only logs a write that fails, as on a full disk
        with memory.open(
            driver="GTiff",
            count=len(bands),
            height=grid.ny,
            width=grid.nx,
            dtype=bands.dtype,
            nodata=np.nan,
            crs=parse_crs(grid.crs) if grid.crs else None,
            transform=north_up(grid),
            compress="deflate",
        ) as image:
            image.write(bands)
            image.descriptions = names
            image.update_tags(TIFFTAG_IMAGEDESCRIPTION=title)
        return memory.read()


@contextmanager
def _opened(name: str, driver: str, side_files: bool = False) -> Iterator[Any]:
    import rasterio

    with (
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.Env(**_GDAL_SETTINGS, **({} if side_files else _NO_SIDE_FILES)),
        rasterio.open(name, driver=driver) as image,
    ):
        yield image


def _layers(path: Path, image: Any, about: Description) -> np.ndarray:
    """(layers, ny, nx) of one page, top row first, with its scale and offset applied and NaN for no data."""
    require_room(path, (image.count, *image.shape))
    pixels = image.read()
    if pixels.dtype.kind not in "iuf":
        raise InputError(f"{path}: the pixels are complex numbers. Save real ones.")
    marks = np.array(about.nodatavals, float).astype(float_type(pixels.dtype))
    blank = (image.read_masks() == 0) | (pixels == marks[:, None, None])

    roles = [role.name for role in image.colorinterp]
    # tifffile labels any stack of three or four layers as colours, which only unsigned integers can be.
    is_stack = roles[0] == "red" and pixels.dtype.kind != "u"
    if roles[-1] == "alpha" and not is_stack:
        blank = blank[:-1] | (pixels[-1] == 0)
        pixels = pixels[:-1]
    if roles[0] == "red" and not is_stack:
        return _from_colours(path, pixels, blank.all(axis=0))[None]

    bits = int(image.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 8))
    # GDAL makes up a palette for one bit, and where zero is white. Only a picture in black and white needs it.
    is_made_up = not image.transform.is_identity if bits == 1 else "MINISWHITE" in image.tags(ns="IMAGE_STRUCTURE")
    values = pixels.astype(float_type(pixels.dtype))
    if roles[0] == "palette" and not is_made_up:
        values = _from_palette(pixels, np.array(list(image.colormap(1).values())))
    elif image.driver == "PNG" and bits < 8:
        values *= 255 / (2**bits - 1)  # PNG's levels are shares of white, whereas TIFF's are the numbers themselves
    if about.nodatavals[0] is None:
        blank_no_data(values)
    if set(about.scales) != {1} or set(about.offsets) != {0}:
        scales, offsets = np.array([about.scales, about.offsets])[:, : len(values), None, None]
        values = values * scales + offsets
    values[blank] = np.nan
    return values


def _from_palette(indices: np.ndarray, palette: np.ndarray) -> np.ndarray:
    """Grey levels if the colours in use are all grey, since optimisers save grey images so; otherwise the indices."""
    used = palette[np.unique(indices), :3]
    values = palette[indices, 0] if np.all(used == used[:, :1]) else indices
    return np.where(palette[indices, 3] == 0, np.nan, values).astype(np.float32)


def _from_colours(path: Path, pixels: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """The brightness of each pixel of (3, ny, nx)."""
    colours = pixels[:3, ~blank].T
    brightness = colours @ _LUMA
    distinct = np.unique(brightness)
    is_grey = np.all(colours == colours[:, :1])
    if not is_grey and (distinct.size > _MOST_COLOURS or np.unique(distinct.round()).size < distinct.size):
        raise InputError(
            f"{path}: the image has {distinct.size} colours, which cannot be turned into values. "
            "Save it in grey levels with no smoothing, or export the numbers behind it."
        )
    values = np.full(blank.shape, np.nan, np.float32)
    values[~blank] = brightness.round()
    return values


def _placed(path: Path, driver: str, about: Description, values: np.ndarray) -> Raster:
    """Turn the layers by their place on the map. GDAL passes over a world file with a byte order mark, or a fault."""
    transform = about.transform
    for suffix in _WORLD_FILES[driver]:
        for world_file in (path.with_suffix(suffix), path.with_suffix(suffix.upper())):
            if transform.is_identity and world_file.is_file():
                with decoding(world_file, "a world file"):
                    transform = affine.loadsw(read_text(world_file).replace(",", "."))
    if transform.is_identity or transform.is_degenerate:
        return Raster(values[:, ::-1])
    if abs(transform.b) + abs(transform.d) > 1e-9 * abs(transform.a):
        raise InputError(f"{path}: the image is rotated on the map. Resample it with north up (gdalwarp).")
    _, ny, nx = values.shape
    west, east = sorted((transform.c, transform.c + nx * transform.a))
    south, north = sorted((transform.f, transform.f + ny * transform.e))
    grid = Grid(nx, ny, (west, east), (south, north), about.crs)
    return Raster(values[:, :: 1 if transform.e > 0 else -1, :: 1 if transform.a > 0 else -1], grid)
