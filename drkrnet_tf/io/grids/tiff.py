"""TIFF and GeoTIFF images. Pages and bands are layers, and the top row is the highest y.

tifffile reads them, since Pillow has no float64 and no bands. Pillow supplies the LZW decoder that tifffile lacks.
"""

from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.io.grids.pixels import from_channels, from_palette
from drkrnet_tf.io.grids.raster import Raster, decoding, float_type, require_room, stacked

_ORIENTATION, _PIXEL_SCALE, _TIE_POINT, _TRANSFORMATION, _GEO_KEYS, _NO_DATA = 274, 33550, 33922, 34264, 34735, 42113
_WHITE_IS_ZERO, _RGB, _PALETTE = 0, 2, 3
_OVERVIEW_OR_MASK = 0b101
_RASTER_TYPE, _PIXEL_IS_POINT = 1025, 2


def read(path: Path) -> Raster:
    import tifffile

    with decoding(path, "a TIFF image"), tifffile.TiffFile(path) as file:
        pages = [page for page in (entry.aspage() for entry in file.pages) if not page.subfiletype & _OVERVIEW_OR_MASK]
        require_room(path, (len(pages), *max(pages, key=lambda page: page.size).shape))
        values = stacked(path, [_layers(path, page) for page in pages])
        return _placed(path, values, pages[0].tags)


def _layers(path: Path, page: Any) -> np.ndarray:
    if page.tags.valueof(_ORIENTATION, 1) != 1:
        raise InputError(f"{path}: the image is stored turned or mirrored. Save it again, upright.")
    pixels = _pixels(path, page)
    if page.photometric == _PALETTE:
        values = from_palette(pixels[..., 0], page.colormap.T >> (8 if page.colormap.max() > 255 else 0))[None]
    elif pixels.dtype == bool:
        values = np.float32(255) * (pixels[None, ..., 0] != (page.photometric == _WHITE_IS_ZERO))
    elif pixels.dtype.kind == "u" and (page.photometric == _RGB or tuple(page.extrasamples) in ((1,), (2,))):
        values = from_channels(path, pixels)[None]
    elif pixels.dtype.kind in "iuf" and page.photometric <= _RGB:
        values = np.moveaxis(pixels, -1, 0).astype(float_type(pixels.dtype))
    else:
        raise InputError(f"{path}: the pixels are not grey levels, RGB or real numbers. Save the image in grey levels.")
    if (mark := page.tags.valueof(_NO_DATA)) is not None:
        with np.errstate(over="ignore"):
            blank = np.moveaxis(pixels, -1, 0) == float(str(mark).replace(",", "."))
        values[blank if blank.shape == values.shape else blank.all(axis=0, keepdims=True)] = np.nan
    return values


def _pixels(path: Path, page: Any) -> np.ndarray:
    """(ny, nx, bands)."""
    import tifffile

    decodable = page.compression in tifffile.TIFF.DECOMPRESSORS and page.predictor in (1, 2)
    if decodable and page.bitspersample in (1, 8, 16, 32, 64):
        pixels = page.asarray()
        pixels = np.moveaxis(pixels, 0, -1) if page.axes.startswith("S") else pixels
    else:
        pixels = _pixels_by_pillow(path, page)
    return pixels.reshape(page.imagelength, page.imagewidth, page.samplesperpixel)


def _pixels_by_pillow(path: Path, page: Any) -> np.ndarray:
    from PIL.TiffImagePlugin import TiffImageFile

    # Pillow cuts wide bands to eight bits, and swaps the bytes of compressed big-endian numbers twice.
    wide = page.bitspersample > 8
    if page.bitspersample > 32 or (wide and (page.samplesperpixel > 1 or page.parent.byteorder == ">")):
        raise InputError(
            f"{path}: {page.bitspersample}-bit values cannot be read with this compression. Save the file "
            "uncompressed (gdal_translate -co COMPRESS=NONE), or run `pip install imagecodecs`."
        )
    with TiffImageFile(path) as image:
        image.seek(page.index)
        pixels = np.asarray(image).astype(page.dtype)
    return ~pixels if page.photometric == _WHITE_IS_ZERO and not wide else pixels  # undo Pillow's inversion


def _placed(path: Path, values: np.ndarray, tags: Any) -> Raster:
    """Orient the rows by the GeoTIFF tags: x = x0 + dx column and y = y0 + dy row, at a pixel's corner."""
    scale, tie, matrix = (tags.valueof(code) for code in (_PIXEL_SCALE, _TIE_POINT, _TRANSFORMATION))
    if scale is not None and tie is not None:
        dx, dy = scale[0], -scale[1]
        x0, y0 = tie[3] - tie[0] * dx, tie[4] - tie[1] * dy
    elif matrix is not None:
        dx, shear_x, _, x0, shear_y, dy, _, y0 = np.ravel(matrix)[:8].tolist()
        if abs(shear_x) + abs(shear_y) > 1e-9 * abs(dx):
            raise InputError(f"{path}: the image is rotated on the map. Resample it with north up (gdalwarp).")
    else:
        return Raster(values[:, ::-1])
    keys = np.reshape(tags.valueof(_GEO_KEYS, ()), (-1, 4))
    if any(key == _RASTER_TYPE and value == _PIXEL_IS_POINT for key, _, _, value in keys):
        x0, y0 = x0 - dx / 2, y0 - dy / 2
    _, ny, nx = values.shape
    (west, east), (south, north) = sorted((x0, x0 + nx * dx)), sorted((y0, y0 + ny * dy))
    grid = Grid(nx, ny, (west, east), (south, north)) if dx and dy else None
    return Raster(values[:, :: 1 if dy > 0 else -1, :: -1 if dx < 0 else 1], grid)
