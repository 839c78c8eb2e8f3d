"""Tell a file's format from its content, read it, and hold it against a problem's grid."""

from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import PLACE_TOLERANCE, Grid
from drkrnet_tf.formats.grids import eclipse, esri, gslib, images, modflow, netcdf, npy
from drkrnet_tf.formats.grids.crs import crs_name, north_up, parse_crs, same_crs
from drkrnet_tf.formats.grids.raster import Raster, Shape, size_in_words
from drkrnet_tf.formats.text import read_bytes, read_text

_PLANE = 'LOCAL_CS["plane",UNIT["metre",1]]'  # GDAL wants a CRS even where only the cells change


def lines_up(path: Path, source: Grid, grid: Grid) -> bool:
    """Whether the file's cells, `source`, are those of `grid`, as far as the two say."""
    same_cells = (
        source.shape == grid.shape
        and np.allclose(source.x, grid.x, rtol=0, atol=PLACE_TOLERANCE * grid.dx)
        and np.allclose(source.y, grid.y, rtol=0, atol=PLACE_TOLERANCE * grid.dy)
    )
    if source.crs is None or (same_cells and grid.crs is None):
        return same_cells
    try:  # only now, so that a CRS which does not matter need not be readable
        parse_crs(source.crs)
    except InputError as error:
        raise InputError(f"{path}: its CRS, or that in its .prj file, cannot be read: {error}") from error
    return same_cells and same_crs(source.crs, grid.crs or source.crs)


def difference_in_words(source: Grid, grid: Grid) -> str:
    return f"the field covers {_in_words(source)}, but the grid covers {_in_words(grid)}"


def resample(path: Path, values: np.ndarray, source: Grid, grid: Grid, categorical: bool) -> tuple[np.ndarray, str]:
    """`values`, which lie on `source`, in the cells of `grid`, and a note that says what was done."""
    difference = f"{path}: {difference_in_words(source, grid)}."
    if source.crs and not grid.crs and parse_crs(source.crs).is_geographic:
        raise InputError(f"{difference} The field is in degrees and the grid has no CRS. Give `crs` in [grid].")
    covered = np.isfinite(_warp(path, np.ones(source.shape), source, grid, "nearest"))
    if not covered.any():
        raise InputError(f"{difference} They do not overlap. Check the grid's edges, their units, and `crs` in [grid].")

    if categorical:
        # No data is a class like the others here, or an outline would grow by every cell that it touches.
        classes, codes = np.unique(values, return_inverse=True)
        commonest = _warp(path, codes.reshape(source.shape), source, grid, "mode")
        field = classes[np.nan_to_num(commonest).astype(int)]
        method = "commonest value"
    else:
        field = _warp(path, values, source, grid, "average")
        method = "mean"
    field[~covered] = np.nan

    note = f"{difference} It was resampled: each cell takes the field's {method} over its area."
    if source.crs and not grid.crs:
        note += f" The grid has no CRS, and was taken to be in {crs_name(source.crs)}. Confirm it with `crs` in [grid]."
    if grid.crs and not source.crs:
        note += " The file names no CRS, and was taken to be in the grid's."
    if not covered.all():
        note += f" {np.count_nonzero(~covered):,} of {covered.size:,} cells lie outside it, and have no data."
    return field, note


def _warp(path: Path, values: np.ndarray, source: Grid, grid: Grid, method: str) -> np.ndarray:
    from rasterio.warp import Resampling, reproject

    source_crs, grid_crs = (source.crs, grid.crs) if source.crs and grid.crs else (_PLANE, _PLANE)
    warped = np.full(grid.shape, np.nan)
    try:
        reproject(
            np.ascontiguousarray(values[::-1], float),
            warped,
            src_transform=north_up(source),
            src_crs=parse_crs(source_crs),
            src_nodata=np.nan,
            dst_transform=north_up(grid),
            dst_crs=parse_crs(grid_crs),
            dst_nodata=np.nan,
            resampling=Resampling[method],
        )
    except Exception as error:  # rasterio does not export the classes of GDAL's errors
        raise InputError(
            f"{path}: {difference_in_words(source, grid)}, and one cannot be converted to the other. "
            "Check the file's CRS, and `crs` in [grid]."
        ) from error
    return warped[::-1].copy()


def _in_words(grid: Grid) -> str:
    extent = f"x = {grid.x[0]:.12g} to {grid.x[1]:.12g}, y = {grid.y[0]:.12g} to {grid.y[1]:.12g}"
    cells = f"{grid.nx} x {grid.ny} cells"
    return f"{extent} ({cells}, {crs_name(grid.crs)})" if grid.crs else f"{extent} ({cells})"


_BINARY_SUFFIXES = {".npy", ".npz", ".nc", ".nc4", ".png", ".tif", ".tiff"}
_FOREIGN = {
    (b"\xff\xd8\xff", b"GIF8"): "a JPEG or GIF image. Save it as PNG or TIFF",
    (b"\x1f\x8b",): "compressed with gzip. Unpack it first",
    (b"MATLAB",): "a MATLAB file. Save the array with writematrix or ncwrite",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a Python pickle, which is never loaded. Use numpy.save",
    (b"CDF\x05",): "netCDF in the CDF-5 variant. Convert it with `nccopy -k netCDF-4`",
    (b"\xd0\xcf\x11\xe0",): "an Excel workbook. Save the sheet as CSV",
    (b"DSAA", b"DSBB", b"DSRB"): "a Surfer grid. Export it as an ESRI ASCII grid",
    (b"version https://git-lfs",): "a Git LFS pointer. Fetch the data with `git lfs pull`",
}


def read_raster(path: str | Path, *, shape: Shape | None = None, variable: str | None = None) -> Raster:
    """Every layer of a field file.

    `shape`, (ny, nx), is used only by files that do not give their own. `variable` names an npz key, a netCDF
    variable, a GSLIB column or an Eclipse keyword, and may hold `*` to take several as layers.
    """
    raster = _read(Path(path), None if shape is None else (shape[0], shape[1]), variable)
    raster.values[np.isinf(raster.values)] = np.nan  # as ln 0 leaves in inactive cells
    return raster


def read_field(
    path: str | Path,
    grid: Grid,
    *,
    variable: str | None = None,
    layer: int | None = None,
    notes: list[str] | None = None,
    categorical: bool = False,
) -> np.ndarray:
    """One layer of a file on `grid`: float64, (ny, nx), with NaN for no data.

    Args:
        path: a field file of any format.
        grid: the cells to fill. A file with other cells, or another CRS, is resampled if it says where it lies.
        variable: as in `read_raster`.
        layer: counted from 0. A file of several layers needs it.
        notes: gains a note if the file is resampled. Without a list to say so in, such a file is refused.
        categorical: whether the values are classes, such as zones, which resampling must not average.
    """
    raster = read_raster(path, shape=grid.shape, variable=variable)
    layers, *shape = raster.values.shape
    if raster.grid is None and tuple(shape) != grid.shape:
        swapped = tuple(shape[::-1]) == grid.shape
        raise InputError(
            f"{path}: the field has {size_in_words(shape)}, but the grid has {size_in_words(grid.shape)}. "
            + ("Swap nx and ny, or transpose the field." if swapped else "Resample the field, or change the grid.")
        )
    if layer is None and layers > 1:
        raise InputError(
            f"{path}: the file holds {layers} layers of {size_in_words(shape)}. "
            f"Choose one with `layer`, from 0 to {layers - 1}."
        )
    if layer is not None and not 0 <= layer < layers:
        raise InputError(f"{path}: there is no layer {layer}. Choose one from 0 to {layers - 1}.")
    field = np.array(raster.values[layer or 0], dtype=np.float64, order="C")
    if raster.grid is None or lines_up(Path(path), raster.grid, grid):
        return field
    if notes is None:
        raise InputError(
            f"{path}: {difference_in_words(raster.grid, grid)}. Give both the same cells and edges, in the same units."
        )
    field, note = resample(Path(path), field, raster.grid, grid, categorical)
    notes.append(note)
    return field


def _read(path: Path, shape: Shape | None, variable: str | None) -> Raster:
    start = read_bytes(path, 32)
    if not start:
        raise InputError(f"{path}: the file is empty. Save or copy it again.")
    if start.startswith(b"\x93NUMPY"):
        return npy.read_npy(path, shape)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return npy.read_npz(path, shape, variable)
    if start.startswith((b"CDF\x01", b"CDF\x02", b"\x89HDF")):
        return netcdf.read(path, variable, classic=start.startswith(b"CDF"))
    if start.startswith(b"\x89PNG"):
        return images.read_png(path)
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return images.read_tiff(path)
    for marks, description in _FOREIGN.items():
        if start.startswith(marks):
            raise InputError(f"{path}: this file is {description}.")
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise InputError(
            f"{path}: the content is not that of a {path.suffix} file. Save it again, or correct its name."
        )
    return _read_text(path, shape, variable)


def _read_text(path: Path, shape: Shape | None, variable: str | None) -> Raster:
    # Suffixes such as .asc, .dat, .out and .inc are each used for several formats, so the content comes first.
    text, suffix = read_text(path), path.suffix.lower()
    if esri.recognises(text):
        return esri.read(path, text)
    if eclipse.recognises(text) or suffix == ".grdecl":
        return eclipse.read(path, text, shape, variable)
    if gslib.recognises(text) or suffix in (".gslib", ".sgems", ".geoeas"):
        return gslib.read(path, text, shape, variable)
    if eclipse.names_a_property(text):
        return eclipse.read(path, text, shape, variable)
    return modflow.read(path, text, shape)
