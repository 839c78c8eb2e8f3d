"""Reading the published data and posterior means, and scoring against those."""

from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.tables import read_table

UNKNOWNS, READINGS = 64, 169
HEAVY = 2.0  # a published mean from here up comes from a heavy tail
DOUBTFUL = (1, 8)  # equal by symmetry, but not as published


def read_columns(path: Path, names: tuple[str, ...], rows: int) -> list[np.ndarray]:
    table = read_table(path, names)
    headings = [heading.casefold() for heading in table.headings]
    if not set(names) <= set(headings) or len(table) != rows:
        raise InputError(
            f"{path} has {len(table)} rows, headed {', '.join(headings) or 'by nothing'}. "
            f"Give a table of {rows} rows with the columns {', '.join(names)}."
        )
    columns = [table.numbers(headings.index(name)) for name in names]
    if (blank := ~np.isfinite(columns).all(0)).any():
        raise InputError(f"{table.place(int(blank.argmax()))}: a value is missing. Restore it.")
    return columns


def read_data(path: Path) -> list[np.ndarray]:
    return read_columns(path, ("x", "y", "z_hat"), READINGS)


def read_means(path: Path) -> np.ndarray:
    k, means = read_columns(path, ("k", "mean_theta"), UNKNOWNS)
    if sorted(k) != list(range(UNKNOWNS)) or (means <= 0).any():
        raise InputError(f"{path}: give each k from 0 to {UNKNOWNS - 1} once, with a mean_theta above 0.")
    return means[np.argsort(k)]


def errors(found: np.ndarray, published: np.ndarray) -> dict[str, float]:
    """The relative error of the means below 2, and the factor by which the others are off."""
    ratios, heavy = np.delete(found / published, DOUBTFUL), np.delete(published, DOUBTFUL) >= HEAVY
    relative, factors = np.abs(ratios[~heavy] - 1), np.abs(np.log(ratios[heavy]))
    return {
        "median_relative_error": float(np.median(relative)),
        "largest_relative_error": float(relative.max()),
        "median_factor": float(np.exp(np.median(factors))),
        "largest_factor": float(np.exp(factors.max())),
    }
