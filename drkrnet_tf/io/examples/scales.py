"""From K, log10 K or facies codes to ln K."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.io.examples.example import Example

Scale = Literal["lnk", "k", "log10k"]
FROM_LNK: dict[str, Callable] = {"lnk": np.asarray, "log10k": lambda lnk: lnk / np.float32(np.log(10)), "k": np.exp}

_LARGEST_LNK = 85.0  # K overflows float32 soon after


def to_lnk(array: ArrayLike, scale: Scale) -> np.ndarray:
    """ln K from values on `scale`. K of zero or less, which marks an inactive cell, gives NaN."""
    array = np.asarray(array)
    array = array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)
    if scale == "k":
        return np.log(np.where(array > 0, array, np.nan))
    if scale == "log10k":
        return array * math.log(10)
    if scale == "lnk":
        return array
    raise InputError(f"{scale!r} is not a scale. Choose one of: lnk, k, log10k.")


def mapped(example: Example, values: dict[float, float]) -> Example:
    raw = example.values
    lnk = np.full(raw.shape, np.nan, np.float32)
    for code, value in values.items():
        lnk[np.abs(raw - code) <= 2e-7 * abs(code)] = value  # 0.1 is not quite itself in float32
    if (unmapped := np.isnan(lnk) & ~np.isnan(raw)).any():
        others = [f"{value:.7g}" for value in np.unique(raw[unmapped])]
        raise InputError(
            f"{example.place(unmapped)}: --values gives no ln K for {raw[unmapped][0]:.7g}. "
            f"Add a pair for each of {listed(others)}, or use --scale if the values are continuous. "
            "If an image has smoothed edges, threshold it first."
        )
    return replace(example, values=lnk)


def scaled(example: Example, scale: Scale) -> Example:
    raw = example.values
    # A single negative number can be a mark for inactive cells. Several cannot.
    if scale == "k" and np.unique(raw[raw < 0]).size > 1:
        raise InputError(
            f"{example.place(raw < 0)}: K is {raw[raw < 0][0]:.6g}, and other cells are negative too. "
            "If these are logarithms, use --scale lnk or --scale log10k."
        )
    lnk = to_lnk(raw, scale)
    if (extreme := np.abs(lnk) > _LARGEST_LNK).any():
        raise InputError(
            f"{example.place(extreme)}: {raw[extreme][0]:.6g} gives ln K = {lnk[extreme][0]:.6g}, which no ground "
            "has. Check --scale, map image values with --values, and write NaN where there are no data."
        )
    return replace(example, values=lnk.astype(np.float32, copy=False))
