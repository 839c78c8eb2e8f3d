"""Export fields for GIS, geostatistics, groundwater and reservoir programs."""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.grids import eclipse, esri, gslib, images, modflow
from drkrnet_tf.formats.grids.crs import north_up, parse_crs
from drkrnet_tf.storage.atomic import whole_file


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
            modflow.write(file, fields[0])
        elif format == "eclipse":
            eclipse.write(file, fields[0], names[0], title)
        else:
            gslib.write(file, fields, grid, names)
    if format == "esri" and grid.crs:
        with whole_file(Path(path).with_suffix(".prj")) as partial:
            partial.write_text(parse_crs(grid.crs).to_wkt(version="WKT1_ESRI"), encoding="utf-8")
