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
) -> list[Path]:
    """One file for each map. Statistics are taken on `scale`, so the mean of K is its arithmetic mean."""
    grid, samples = read_samples(result)
    if realisations > len(samples):
        raise InputError(f"{result} holds {len(samples):,} samples. Ask for no more --realisations than that.")
    samples = FROM_LNK[scale](samples)
    mean, variance = moments(samples)
    maps = {"mean": mean, "std": np.sqrt(variance)}
    maps |= {f"q{100 * share:02g}": np.quantile(samples, share, axis=0) for share in quantiles}
    maps |= {f"realisation_{i + 1:04}": field for i, field in enumerate(samples[:realisations])}
    maps = {f"{scale}_{name}": field for name, field in maps.items()}
    if (chances := result / "facies_probability.npy").exists():
        maps |= {f"facies_{i}_probability": chance for i, chance in enumerate(read_array(chances), 1)}
    paths = [folder / f"{name}{FORMATS[format]}" for name in maps]
    with claimed(folder, "export.json", overwrite), whole_folder(folder, "export.json") as partial:
        for path, field in zip(paths, maps.values(), strict=True):
            write_fields(partial / path.name, field, grid, format=format, names=[path.stem])
        write_record(partial / "export.json", "export", {"file_format": format, "scale": scale})
    return paths
