"""A result's maps, for GIS, geostatistics and groundwater programs."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.statistics import moments
from drkrnet_tf.io.examples.scales import FROM_LNK
from drkrnet_tf.io.grids import FORMATS, write_fields
from drkrnet_tf.storage.folders import whole_folder
from drkrnet_tf.storage.records import read_array, write_record
from drkrnet_tf.workflows.jobs import claimed
from drkrnet_tf.workflows.result_samples import read_samples


def export_result(
    result: Path,
    folder: Path,
    *,
    format: str,
    scale: str,
    quantiles: Sequence[float],
    realisations: int,
    overwrite: bool,
) -> tuple[list[Path], dict[str, float]]:
    """One file for each map, and each facies' ln K. Statistics are taken on `scale`, so K's mean is arithmetic."""
    grid, samples, summary = read_samples(result)
    if realisations > len(samples):
        raise InputError(f"{result} holds {len(samples):,} samples. Ask for no more --realisations than that.")
    samples = FROM_LNK[scale](samples)
    mean, variance = moments(samples)
    maps = {"mean": mean, "std": np.sqrt(variance)}
    maps |= {f"q{100 * share:02g}": np.quantile(samples, share, axis=0) for share in quantiles}
    maps |= {f"realisation_{i + 1:04}": field for i, field in enumerate(samples[:realisations])}
    maps = {f"{scale}_{name}": field for name, field in maps.items()}
    facies: dict[str, float] = {}
    if found := summary["settings"]["prior"].get("facies"):
        facies = {f"facies_{i}": level for i, level in enumerate(found["levels"], 1)}
        chances = read_array(result / "facies_probability.npy")
        maps |= {f"{name}_probability": chance for name, chance in zip(facies, chances, strict=True)}
    paths = [folder / f"{name}{FORMATS[format]}" for name in maps]
    with claimed(folder, "export.json", overwrite), whole_folder(folder, "export.json") as partial:
        for path, field in zip(paths, maps.values(), strict=True):
            write_fields(partial / path.name, field, grid, format=format, names=[path.stem])
        write_record(partial / "export.json", "export", {"file_format": format, "scale": scale, "facies_lnk": facies})
    return paths, facies
