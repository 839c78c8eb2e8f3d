"""Shapefiles, GeoPackages and GeoJSON, as a table of attributes with a geometry for each row."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError, optional_module
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.grids.crs import converted, crs_beside, crs_name, require_plane, same_crs
from drkrnet_tf.formats.tables import Table
from drkrnet_tf.formats.tables.table import stored_text
from drkrnet_tf.formats.text import blamed, decoding, read_bytes, read_text
from drkrnet_tf.problem.reading.keys import Site

MAX_FEATURES = 100_000
# GDAL chooses its driver by a file's content, and some drivers open other files or addresses. So it is checked.
_STARTS = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0"}
_GEOJSON = (".geojson", ".json")

Features = tuple[str | None, np.ndarray, dict[str, list[Any]]]  # the CRS, the geometries and the attributes


def is_vector(path: Path) -> bool:
    return path.suffix.lower() in (*_STARTS, *_GEOJSON)


def read_features(path: Path, layer: str | int | None, site: Site) -> tuple[Table, np.ndarray]:
    """The attributes as text, and the shapely geometries in the site's CRS. `layer` is a GeoPackage's."""
    shapely = optional_module("shapely", "gis")
    suffix = path.suffix.lower()
    mend = "save it again" + ", and keep its .shx, .dbf and .prj beside it" * (suffix == ".shp")
    with decoding(path, f"a {suffix} file", mend), warnings.catch_warnings(action="ignore"):
        crs, shapes, attributes = _geojson(path) if suffix in _GEOJSON else _by_gdal(path, suffix, layer)
    if not 0 < len(shapes) <= MAX_FEATURES:
        raise InputError(
            f"{path}: there are {'too many' if len(shapes) else 'no'} features. Give 1 to {MAX_FEATURES:,}."
        )
    attributes = attributes or {"feature": list(range(1, len(shapes) + 1))}
    cells = np.array([list(map(stored_text, column)) for column in attributes.values()], object).T
    table = Table(str(path), tuple(attributes), cells, np.arange(1, len(shapes) + 1), separator="")
    if (empty := np.flatnonzero(shapely.is_missing(shapes) | shapely.is_empty(shapes))).size:
        raise InputError(f"{table.place(empty[0])}: the feature has no geometry. Draw it, or delete it.")
    with blamed(path):
        return table, _in_site_crs(path, shapely.force_2d(shapes), crs, site)


def point_places(shapes: np.ndarray, table: Table) -> tuple[np.ndarray, np.ndarray]:
    import shapely

    if (others := np.flatnonzero(shapely.get_num_coordinates(shapes) != 1)).size:
        raise InputError(f"{table.place(others[0])}: this is a {shapes[others[0]].geom_type}. Give single points.")
    x, y = shapely.get_coordinates(shapes).T
    return x, y


def _by_gdal(path: Path, suffix: str, layer: str | int | None) -> Features:
    import shapely

    pyogrio = optional_module("pyogrio", "gis")
    if not read_bytes(path, 16).startswith(_STARTS[suffix]) or "!" in str(path.absolute()):
        raise InputError(f"{path}: this is not a {suffix} file, or has a ! in its path. Save it again, or move it.")
    layers = [name for name, geometry in pyogrio.list_layers(path.absolute()) if geometry]
    if layer is None and len(layers) == 1:
        layer = layers[0]
    if layer not in (*layers, *range(len(layers))):
        raise InputError(
            f"{path}: choose one of its layers ({', '.join(layers)}), with `layer` beside the file's name."
        )
    name = layers[layer] if isinstance(layer, int) else layer
    about, _, geometries, columns = pyogrio.raw.read(
        path.absolute(), layer=name, max_features=MAX_FEATURES + 1, datetime_as_string=True
    )
    attributes = {heading: column.tolist() for heading, column in zip(about["fields"], columns, strict=True)}
    crs = about["crs"] or (crs_beside(path) if suffix == ".shp" else None)
    return None if "Undefined" in (crs or "") else crs, shapely.from_wkb(geometries), attributes


def _geojson(path: Path) -> Features:
    """Not through GDAL, which takes map coordinates for degrees, and fetches a `crs` that is an address."""
    import shapely

    document = json.loads(read_text(path))
    features = document.get("features", [document])
    geometries = [feature.get("geometry", feature) for feature in features]
    shapes = shapely.from_geojson([geometry and json.dumps(geometry) for geometry in geometries])
    properties = [feature.get("properties") or {} for feature in features]
    headings = dict.fromkeys(heading for row in properties for heading in row)
    attributes = {heading: [row.get(heading) for row in properties] for heading in headings}
    if document.get("crs"):
        return document["crs"]["properties"]["name"], shapes, attributes
    # The standard says degrees, but programs also write map coordinates without saying so.
    in_degrees = (np.abs(shapely.get_coordinates(shapes)) <= (180, 90)).all()
    return "EPSG:4326" if in_degrees else None, shapes, attributes


def _in_site_crs(path: Path, shapes: np.ndarray, crs: str | None, site: Site) -> np.ndarray:
    import shapely

    points = shapely.get_coordinates(shapes)
    if crs is None and site.crs:
        site.notes.append(f"{path}: the file names no CRS, and was taken to be in {crs_name(site.crs)}.")
    elif crs and site.crs is None:
        site.crs = crs
        site.notes.append(f"{path}: the problem was taken to be in its CRS, {crs_name(crs)}. Confirm it in [grid] crs.")
    elif crs and site.crs and not same_crs(crs, site.crs):
        points = converted(points, crs, site.crs)
        site.notes.append(f"{path}: converted from {crs_name(crs)} to {crs_name(site.crs)}.")
    if not np.isfinite(points).all():
        raise InputError("some coordinates are not numbers in the grid's CRS. Check the file's CRS.")
    if site.crs:
        require_plane(site.crs, site.units.length, tuple(np.median(points, axis=0)))
    return shapely.set_coordinates(shapes, points)


def polygon_cells(polygon: Any, grid: Grid, centres: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
    """Whether each cell's centre lies in a shapely polygon, or on its edge."""
    import shapely

    shapely.prepare(polygon)
    return shapely.intersects_xy(polygon, *(centres or (grid.x_centres, grid.y_centres[:, None])))
