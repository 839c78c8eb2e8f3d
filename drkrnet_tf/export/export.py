"""A result's maps, for GIS, geostatistics, groundwater and reservoir programs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.fields.statistics import moments
from drkrnet_tf.formats.examples import FROM_LNK
from drkrnet_tf.formats.grids import FORMATS, write_fields
from drkrnet_tf.formats.grids.eclipse import IN_MILLIDARCY, millidarcy
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.inversion.ensemble import only_run, read_samples
from drkrnet_tf.storage.folders import claimed, whole_folder
from drkrnet_tf.storage.records import read_array, write_record

SIMULATOR_FORMATS = ("modflow", "eclipse")  # their arrays have no mark for a cell without data
_LOGARITHMS = {"lnk": "ln ", "log10k": "log10 ", "k": ""}


@dataclass(frozen=True)
class _Map:
    """`values` are ([layers,] ny, nx). `title` says what they are, and `keyword` is their name for Eclipse."""

    values: np.ndarray
    title: str
    keyword: str


def export_result(
    result: Path,
    folder: Path,
    *,
    format: str,
    scale: str,
    quantiles: Sequence[float],
    realisations: int,
    overwrite: bool,
    k_unit: str | None = None,
) -> tuple[list[Path], list[str]]:
    """Write a file for each map, and a table of the unknowns that are no maps.

    Args:
        result: the folder of a saved result.
        folder: where to write.
        format: one of `FORMATS`.
        scale: "lnk", "log10k" or "k". Factors follow it. Statistics are taken on it, so K's mean is arithmetic.
        quantiles: shares from 0 to 1.
        realisations: how many of the first samples to write, of those that a simulator has run.
        overwrite: whether to replace an earlier export.
        k_unit: that of the result's K, if its problem stated none. Eclipse needs it, to get millidarcy.

    Returns:
        The files, and sentences that tell the user what they hold.
    """
    grid, samples, summary = read_samples(result)
    settings = summary["settings"]
    if any(unknown["varies"] == "parameter" for unknown in settings.get("unknowns", ())):
        raise InputError(f"PEST's parameters are no maps. Take their values, by name, from {result / 'par.csv'}.")
    if realisations > len(samples):
        raise InputError(f"{result} holds {len(samples):,} samples. Ask for no more --realisations than that.")
    if "cells" in settings and format != "modflow":
        raise InputError(
            f"The model's cells are {settings['cells']}, so that format would misplace them. Use --format modflow, "
            f"or {result / 'posterior.nc'}, which has each cell's x and y."
        )
    field = settings.get("field", "ln K")
    quantity = _LOGARITHMS[scale] + field.removeprefix("ln ")
    notes = []
    if field != "ln K":
        notes.append(f"The thickness is 1, so the files named {scale}_* hold {quantity}: T is the transmissivity.")

    if "model_fingerprint" in settings:
        notes.append("`drkrnet write-models` writes whole MODFLOW models with these values in them.")
    realisations, fewer = only_run(realisations, settings)
    notes += fewer

    maps = {}
    fields = FROM_LNK[scale](samples)
    field_keyword = scale
    if format == "eclipse" and scale == "k" and samples.size:
        k_unit = k_unit or settings.get("k_unit")
        if not k_unit:
            raise InputError(
                f"{result}: Eclipse's PERMX is in millidarcy, and this result does not state its units. "
                "Give the problem's unit of K, as in --k-unit m/d."
            )
        fields = fields / millidarcy(k_unit)
        field_keyword = "permx"
        quantity = IN_MILLIDARCY if field == "ln K" else f"{IN_MILLIDARCY}, of a layer of thickness 1"
        notes.append(f"K was converted from {k_unit} to {quantity}.")
    of_field = _statistics(fields, quantiles, realisations) if samples.size else {}
    for statistic, values in of_field.items():
        keyword = "std" if statistic == "std" else field_keyword
        maps[f"{scale}_{statistic}"] = _Map(values, f"{quantity}, {statistic}", keyword)

    facies = {}
    if found := settings["prior"].get("facies"):
        facies = {f"facies_{i}": level for i, level in enumerate(found["levels"], 1)}
        for name, chance in zip(facies, read_array(result / "facies_probability.npy"), strict=True):
            maps[f"{name}_probability"] = _Map(chance, f"probability of {name}", name)
            notes.append(f"{name} has {field} = {facies[name]:.4g}.")

    rows: list[dict[str, Any]] = []
    for unknown in settings.get("unknowns", ()):
        name = unknown["name"]
        draws = read_array(result / "unknowns" / f"{name}.npy")
        kind = "shift"
        if unknown["is_factor"]:
            draws = FROM_LNK[scale](draws)
            kind = f"{_LOGARITHMS[scale]}factor"
        statistics = _statistics(draws, quantiles, realisations)
        if unknown["varies"] == "cell":
            for statistic, values in statistics.items():
                title = f"{kind} of {unknown['target']}, {statistic}"
                maps[f"unknowns/{name}_{kind.replace(' ', '_')}_{statistic}"] = _Map(values, title, name)
        else:
            rows += _table_rows(unknown, kind, statistics)

    has_data = np.isfinite(samples[0])
    if format in SIMULATOR_FORMATS and not has_data.all():
        maps["active"] = _Map(has_data.astype(int), "1 in the cells that were inferred", "actnum")
        notes.append(f"Cells without data take the nearest cell's value. They are 0 in active{FORMATS[format]}.")

    with claimed(folder, "export.json", overwrite), whole_folder(folder, "export.json") as partial:
        names = list(_write_maps(partial, maps, grid, format))
        if rows:
            names.append("unknowns.csv")
            write_table(partial / "unknowns.csv", {heading: [row[heading] for row in rows] for heading in rows[0]})
        record = {"file_format": format, "scale": scale, "field": field, "facies_lnk": facies}
        write_record(partial / "export.json", "export", record)
    return [folder / name for name in names], notes


def _statistics(samples: np.ndarray, quantiles: Sequence[float], realisations: int) -> dict[str, np.ndarray]:
    samples = samples[:, None] if samples.ndim == 1 else samples
    mean, variance = moments(samples)
    statistics = {"mean": mean, "std": np.sqrt(variance)}
    statistics |= {f"q{100 * share:02g}": np.quantile(samples, share, axis=0) for share in quantiles}
    statistics |= {f"realisation_{i:04}": sample for i, sample in enumerate(samples[:realisations], 1)}
    return statistics


def _table_rows(unknown: dict[str, Any], kind: str, statistics: dict[str, np.ndarray]) -> Iterator[dict[str, Any]]:
    """A row for each zone, layer or period of an unknown, or one for a uniform one."""
    varies = unknown["varies"]
    for index in range(statistics["mean"].size):
        label = unknown["zones"][index] if varies == "zone" else index + 1
        part = "" if varies == "uniform" else f"{varies} {label}"
        row = {"name": unknown["name"], "target": unknown["target"], "quantity": kind, "part": part}
        yield row | {statistic: values.flat[index] for statistic, values in statistics.items()}


def _write_maps(folder: Path, maps: dict[str, _Map], grid: Grid, format: str) -> Iterator[str]:
    """Write each layer of each map, and yield its file's name."""
    for stem, entry in maps.items():
        layers = entry.values.reshape(-1, *grid.shape)
        for number, layer in enumerate(layers, 1):
            if np.isnan(layer).all():
                continue
            name = f"{stem}_layer_{number}" if len(layers) > 1 else stem
            label = entry.keyword if format == "eclipse" else Path(name).name
            values = _filled(layer, grid) if format in SIMULATOR_FORMATS else layer
            write_fields(
                folder / f"{name}{FORMATS[format]}", values, grid, format=format, names=[label], title=entry.title
            )
            yield f"{name}{FORMATS[format]}"


def _filled(field: np.ndarray, grid: Grid) -> np.ndarray:
    """Each cell without data takes the value of the nearest with some, which a model can use if it is active there."""
    nearest = distance_transform_edt(np.isnan(field), (grid.dy, grid.dx), return_distances=False, return_indices=True)
    return field[tuple(nearest)]
