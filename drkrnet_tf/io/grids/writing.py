"""Export fields for GIS, geostatistics and groundwater programs."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.io.grids import esri, gslib, modflow
from drkrnet_tf.storage.atomic import whole_file

FORMATS = {"esri": ".asc", "gslib": ".gslib", "modflow": ".ref"}  # each format that can be written, and its suffix


def write_fields(
    path: str | Path, fields: np.ndarray, grid: Grid, *, format: str, names: Sequence[str] | None = None
) -> None:
    """Write (layers, ny, nx), or one (ny, nx) field, to nine digits, with the format's no-data mark for NaN.

    GSLIB takes any number of layers, as columns headed by `names`. The others take one.
    """
    fields = np.asarray(fields)
    fields = fields[None] if fields.ndim == 2 else fields
    if format not in FORMATS:
        raise InputError(f"{path}: {format!r} is not a format for export. Choose one of: {', '.join(FORMATS)}.")
    if fields.shape[1:] != grid.shape or len(fields) == 0:
        raise InputError(f"{path}: the fields have shape {fields.shape}. Give (layers, {grid.ny}, {grid.nx}).")
    if format != "gslib" and len(fields) > 1:
        raise InputError(f"{path}: the {format} format holds one layer, not {len(fields)}. Write a file for each.")
    if names is not None and len(names) != len(fields):
        raise InputError(f"{path}: there are {len(names)} names for {len(fields)} layers. Give one for each.")
    with whole_file(path) as partial, partial.open("w", encoding="utf-8") as file:
        if format == "esri":
            esri.write(file, fields[0], grid)
        elif format == "modflow":
            modflow.write(file, fields[0])
        else:
            gslib.write(file, fields, grid, names or [f"layer_{index}" for index in range(len(fields))])
