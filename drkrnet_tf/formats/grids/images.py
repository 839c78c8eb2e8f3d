"""TIFF, GeoTIFF and PNG, through rasterio. Pages and bands are layers, and the top row is the highest y."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import affine
import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.grids.crs import crs_beside, north_up, parse_crs
from drkrnet_tf.formats.grids.raster import Raster, blank_no_data, decoding, float_type, require_room, stacked
from drkrnet_tf.formats.text import read_text

_GDAL_SETTINGS = {
    # GDAL opens side files with any driver, and such a file can name other files or an address. So it is shown none.
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_PAM_ENABLED": "NO",
    "GTIFF_HONOUR_NEGATIVE_SCALEY": "YES",  # as the GeoTIFF standard has it
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # which reads a file that is cut short as zeros
}
_MOST_COLOURS = 32  # more than this is a picture of a field, not a map of facies
_LUMA = (0.299, 0.587, 0.114)


def read_png(path: Path) -> Raster:
    with decoding(path, "a PNG image"), _opened(str(path.resolve()), "PNG") as image:
        return _placed(path, image, _layers(path, image), ".pgw")


def read_tiff(path: Path) -> Raster:
    """tifffile lists the pages: GDAL's time for that grows with their square, and it overlooks their orientation."""
    import tifffile

    with decoding(path, "a TIFF image"), tifffile.TiffFile(path) as file:
        pages = [entry.aspage() for entry in file.pages]
        pages = [page for page in pages if not page.is_reduced]
        if any(page.tags.valueof("Orientation", 1) != 1 for page in pages):
            raise InputError(f"{path}: the image is stored turned or mirrored. Save it again, upright.")
        require_room(path, (len(pages), *pages[0].shape))
        layers: list[np.ndarray] = []
        for page in pages:
            with _opened(f"GTIFF_DIR:off:{page.offset}:{path.resolve()}", "GTiff") as image:
                if page.is_mask:
                    layers[-1] = np.where(image.read() == 0, np.nan, layers[-1])
                else:
                    layers.append(_layers(path, image))
        values = stacked(path, layers)
        if (mask_file := Path(f"{path}.msk")).is_file():
            with _opened(str(mask_file.resolve()), "GTiff") as mask:
                values = np.where(mask.read() == 0, np.nan, values)
        with _opened(str(path.resolve()), "GTiff") as image:
            return _placed(path, image, values, ".tfw")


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
def _opened(name: str, driver: str) -> Iterator[Any]:
    import rasterio

    with (
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.Env(**_GDAL_SETTINGS),
        rasterio.open(name, driver=driver) as image,
    ):
        yield image


def _layers(path: Path, image: Any) -> np.ndarray:
    """(layers, ny, nx) of one page, top row first, with its scale and offset applied and NaN for no data."""
    require_room(path, (image.count, *image.shape))
    pixels = image.read()
    if pixels.dtype.kind not in "iuf":
        raise InputError(f"{path}: the pixels are complex numbers. Save real ones.")
    blank = image.read_masks() == 0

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
    if image.nodata is None:
        blank_no_data(values)
    if set(image.scales) != {1} or set(image.offsets) != {0}:
        scales, offsets = np.array([image.scales, image.offsets])[:, : len(values), None, None]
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


def _placed(path: Path, image: Any, values: np.ndarray, world_suffix: str) -> Raster:
    """Turn the layers by the image's own place on the map, or by that in a world file beside it."""
    transform = image.transform
    if transform.is_identity and (world_file := path.with_suffix(world_suffix)).is_file():
        with decoding(world_file, "a world file"):
            transform = affine.loadsw(read_text(world_file).replace(",", "."))
    if transform.is_identity or transform.is_degenerate:
        return Raster(values[:, ::-1])
    if abs(transform.b) + abs(transform.d) > 1e-9 * abs(transform.a):
        raise InputError(f"{path}: the image is rotated on the map. Resample it with north up (gdalwarp).")
    west, east = sorted((transform.c, transform.c + image.width * transform.a))
    south, north = sorted((transform.f, transform.f + image.height * transform.e))
    is_on_earth = image.crs and (image.crs.is_projected or image.crs.is_geographic)
    crs = image.crs.to_wkt() if is_on_earth else crs_beside(path)
    grid = Grid(image.width, image.height, (west, east), (south, north), crs)
    return Raster(values[:, :: 1 if transform.e > 0 else -1, :: 1 if transform.a > 0 else -1], grid)
