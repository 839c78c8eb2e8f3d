"""Field files of any format: told by their content and read onto a problem's grid, or written for other programs."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import PLACE_TOLERANCE, Grid
from drkrnet_tf.formats.grids import eclipse, esri, gslib, images, plain
from drkrnet_tf.formats.grids.crs import UnknownCrs, crs_name, north_up, parse_crs, require_plane, same_crs
from drkrnet_tf.formats.grids.raster import Raster, Shape, read_npy, read_npz, size_in_words
from drkrnet_tf.formats.text import read_bytes, read_text
from drkrnet_tf.storage.atomic import whole_file

MAP_OR_SECTION = (
    "the file does not say whether it is a map or a vertical section, whose rows run the other way. "
    "Start it with the line DIMENS, and then `{nx} {ny} 1 /` for a map or `{nx} 1 {ny} /` for a section."
)
_PLANE = 'LOCAL_CS["plane",UNIT["metre",1]]'  # GDAL wants a CRS even where only the cells change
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


def read_raster(
    path: str | Path, *, shape: Shape | None = None, variable: str | None = None, k_unit: str | None = None
) -> Raster:
    """Every layer of a field file.

    Args:
        path: a field file of any format.
        shape: (ny, nx), for a file that does not give its own.
        variable: an npz key, a netCDF variable, a GSLIB column or an Eclipse keyword. `*` takes several as layers.
        k_unit: for a field of K, the unit to convert Eclipse's permeabilities to. With "", they are refused.
    """
    raster = _read(Path(path), shape, variable, k_unit)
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
    length: str | None = None,
    k_unit: str | None = None,
) -> np.ndarray:
    """One layer of a file on `grid`: float64, (ny, nx), with NaN for no data.

    Args:
        path: a field file of any format.
        grid: the cells to fill. A file with other cells, or another CRS, is resampled if it says where it lies.
        variable, k_unit: as in `read_raster`.
        layer: counted from 0. A file of several layers needs it.
        notes: gains a note if the file is resampled, or taken as a map. Without a list, such a file is refused.
        categorical: whether the values are classes, such as zones, which resampling must not average.
        length: the problem's unit, in which the file must be if the grid has no CRS to convert it to.
    """
    raster = read_raster(path, shape=grid.shape, variable=variable, k_unit=k_unit)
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
    if raster.view == "section" and grid.crs:
        raise InputError(f"{path}: this is a vertical section, and the grid is a map. Give a layer of the model.")
    if raster.view == "unsaid":
        doubt = f"{path}: {MAP_OR_SECTION.format(nx=grid.nx, ny=grid.ny)}"
        if notes is None:
            raise InputError(doubt)
        notes.append(f"{doubt} It was read as a map, as [grid] is.")
    field = np.array(raster.values[layer or 0], dtype=np.float64, order="C")
    try:
        if raster.grid is None or _lines_up(raster.grid, grid, length):
            return field
        difference = f"the field covers {_in_words(raster.grid)}, but the grid covers {_in_words(grid)}."
        if notes is None:
            raise InputError(f"{difference} Give both the same cells and edges, in the same units.")
        field, note = _resampled(field, raster.grid, grid, categorical, difference)
    except UnknownCrs as error:
        raise InputError(f"{path}: its CRS, or that in its .prj file, cannot be read: {error}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    notes.append(f"{path}: {difference} {note}")
    return field


def _lines_up(source: Grid, grid: Grid, length: str | None) -> bool:
    """Whether the file's cells, `source`, are those of `grid`. A grid with no CRS is in the file's, which must do."""
    if source.crs and not grid.crs:
        with suppress(UnknownCrs):
            require_plane(source.crs, length, (sum(source.x) / 2, sum(source.y) / 2))
    return (
        source.shape == grid.shape
        and np.allclose(source.x, grid.x, rtol=0, atol=PLACE_TOLERANCE * grid.dx)
        and np.allclose(source.y, grid.y, rtol=0, atol=PLACE_TOLERANCE * grid.dy)
        and (not source.crs or not grid.crs or same_crs(source.crs, grid.crs))
    )


def _resampled(values: np.ndarray, source: Grid, grid: Grid, categorical: bool, fault: str) -> tuple[np.ndarray, str]:
    """`values`, which lie on `source`, in the cells of `grid`, and a note of what was done. `fault` starts an error."""
    covered = np.isfinite(_warp(np.ones(source.shape), source, grid, "nearest"))
    if not covered.any():
        raise InputError(f"{fault} They do not overlap. Check the grid's edges, their units, and `crs` in [grid].")
    if categorical:
        # No data is a class like the others here, or an outline would grow by every cell that it touches.
        classes, codes = np.unique(values, return_inverse=True)
        commonest = _warp(codes.reshape(source.shape), source, grid, "mode")
        field = classes[np.nan_to_num(commonest).astype(int)]
    else:
        field = _warp(values, source, grid, "average")
    field[~covered] = np.nan

    note = f"It was resampled: each cell takes the {'commonest value' if categorical else 'mean'} over its area."
    if source.crs and not grid.crs:
        note += f" The grid has no CRS, and was taken to be in {crs_name(source.crs)}. Confirm it with `crs` in [grid]."
    if grid.crs and not source.crs:
        note += " The file names no CRS, and was taken to be in the grid's."
    if not covered.all():
        note += f" {np.count_nonzero(~covered):,} of {covered.size:,} cells lie outside it, and have no data."
    return field, note


def _warp(values: np.ndarray, source: Grid, grid: Grid, method: str) -> np.ndarray:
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
        raise InputError(f"{crs_name(source_crs)} cannot be converted to {crs_name(grid_crs)}. Check both.") from error
    return warped[::-1].copy()


def _in_words(grid: Grid) -> str:
    extent = f"x = {grid.x[0]:.12g} to {grid.x[1]:.12g}, y = {grid.y[0]:.12g} to {grid.y[1]:.12g}"
    cells = f"{grid.nx} x {grid.ny} cells"
    return f"{extent} ({cells}, {crs_name(grid.crs)})" if grid.crs else f"{extent} ({cells})"


def _read(path: Path, shape: Shape | None, variable: str | None, k_unit: str | None) -> Raster:
    start = read_bytes(path, 32)
    if not start:
        raise InputError(f"{path}: the file is empty. Save or copy it again.")
    if start.startswith(b"\x93NUMPY"):
        return read_npy(path, shape)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz(path, shape, variable)
    if start.startswith((b"CDF\x01", b"CDF\x02", b"\x89HDF")):
        from drkrnet_tf.formats.grids import netcdf  # xarray takes a second to import

        return netcdf.read(path, variable, classic=start.startswith(b"CDF"))
    if start.startswith(b"\x89PNG"):
        return images.read(path, "PNG")
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return images.read(path, "GTiff")
    for marks, description in _FOREIGN.items():
        if start.startswith(marks):
            raise InputError(f"{path}: this file is {description}.")
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise InputError(
            f"{path}: the content is not that of a {path.suffix} file. Save it again, or correct its name."
        )

    # Suffixes such as .asc, .dat, .out and .inc are each used for several formats, so the content comes first.
    text, suffix = read_text(path), path.suffix.lower()
    if esri.recognises(text):
        return esri.read(path, text)
    if eclipse.recognises(text) or suffix == ".grdecl":
        return eclipse.read(path, text, shape, variable, k_unit)
    if gslib.recognises(text) or suffix in (".gslib", ".sgems", ".geoeas"):
        return gslib.read(path, text, shape, variable)
    if eclipse.names_a_property(text):
        return eclipse.read(path, text, shape, variable, k_unit)
    return plain.read(path, text, shape)


def write_polygons(path: Path, zones: Iterable[tuple[Mapping[str, Any], np.ndarray]], grid: Grid) -> None:
    """One feature for each pair of properties and a mask, (ny, nx), unless the mask is empty.

    Coordinates are the grid's own. Only a CRS that has no code, by which the file could name it, is turned to degrees.
    """
    from rasterio.features import shapes
    from rasterio.warp import transform_geom

    crs = parse_crs(grid.crs) if grid.crs else None
    code = crs.to_authority() if crs else None
    features = []
    for properties, mask in zones:
        if mask.any():
            parts = shapes(mask[::-1].astype(np.uint8), mask[::-1], transform=north_up(grid))
            geometry = {"type": "MultiPolygon", "coordinates": [part["coordinates"] for part, _ in parts]}
            if crs and not code:
                geometry = transform_geom(crs, "EPSG:4326", geometry)
            features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    document: dict[str, Any] = {"type": "FeatureCollection"}
    if code:
        document["crs"] = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:{code[0]}::{code[1]}"}}
    with whole_file(path) as partial:
        partial.write_text(json.dumps(document | {"features": features}) + "\n", encoding="utf-8")


# Each format that can be written, and its suffix.
FORMATS = {"esri": ".asc", "gslib": ".gslib", "modflow": ".ref", "geotiff": ".tif", "eclipse": ".grdecl"}


def write_fields(
    path: str | Path,
    fields: np.ndarray,
    grid: Grid,
    *,
    format: str,
    names: Sequence[str] | None = None,
    title: str = "",
) -> None:
    """Write fields whole or not at all, with the format's no-data mark for NaN.

    Args:
        path: the file. An ESRI grid gets a .prj beside it, if `grid` has a CRS.
        fields: (ny, nx), or (layers, ny, nx) for GSLIB and GeoTIFF.
        grid: where they lie.
        format: one of `FORMATS`.
        names: one for each layer: GSLIB's columns, GeoTIFF's bands or Eclipse's keyword.
        title: what the values are, for GeoTIFF and Eclipse, which have room to say so.
    """
    fields = np.asarray(fields)
    fields = fields[None] if fields.ndim == 2 else fields
    if format not in FORMATS:
        raise InputError(f"{path}: {format!r} is not a format for export. Choose one of: {', '.join(FORMATS)}.")
    if fields.shape[1:] != grid.shape or len(fields) == 0:
        raise InputError(f"{path}: the fields have shape {fields.shape}. Give (layers, {grid.ny}, {grid.nx}).")
    if format not in ("gslib", "geotiff") and len(fields) > 1:
        raise InputError(f"{path}: the {format} format holds one layer, not {len(fields)}. Write a file for each.")
    if names is not None and len(names) != len(fields):
        raise InputError(f"{path}: there are {len(names)} names for {len(fields)} layers. Give one for each.")
    names = names or [f"layer_{index}" for index in range(len(fields))]

    if format == "geotiff":
        with whole_file(path) as partial:
            partial.write_bytes(images.geotiff(fields, grid, names, title))
        return
    with whole_file(path) as partial, partial.open("w", encoding="utf-8") as file:
        if format == "esri":
            esri.write(file, fields[0], grid)
        elif format == "modflow":
            plain.write(file, fields[0])
        elif format == "eclipse":
            eclipse.write(file, fields[0], names[0], title)
        else:
            gslib.write(file, fields, grid, names)
    if format == "esri" and grid.crs:
        with whole_file(Path(path).with_suffix(".prj")) as partial:
            partial.write_text(parse_crs(grid.crs).to_wkt(version="WKT1_ESRI"), encoding="utf-8")
