"""From K, log10 K or facies codes to ln K."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.formats.examples.example import Example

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


# ln K in any units: 1e-26 m2 is tighter than rock salt, and 1e13 is beyond gravel in millidarcy.
_PLAUSIBLE_LNK = (-60.0, 30.0)
_SAMPLE_SIZE = 200_000


class ScaleUnknown(InputError):
    """The examples do not look like ln K, and the user has not said what they are."""


def require_lnk(examples: list[Example]) -> None:
    """Pass only data that are plainly logarithms, since K taken for ln K would train a wrong prior in silence."""
    # Not at a stride, which could fall on the same column of every row.
    rng, share = np.random.default_rng(0), max(100, _SAMPLE_SIZE // len(examples))
    parts = [_some(example.values, share, rng) for example in examples]
    sample = np.concatenate(parts).astype(np.float64)
    sample = sample[~np.isnan(sample)]
    if sample.size == 0 or _looks_like_lnk(sample):
        return
    name, distinct = examples[0].name.removesuffix(", layer 0"), np.unique(sample)
    if distinct.size <= 12:
        pairs = ",".join(f"{value:.7g}=LNK" for value in distinct)
        raise ScaleUnknown(
            f"{name}: the only values are {listed([f'{value:.7g}' for value in distinct])}, which may be codes. "
            f"Give the ln K of each with --values {pairs}, or say what they are with --scale lnk, k or log10k."
        )
    raise ScaleUnknown(
        f"{name}: the values run from about {distinct[0]:.4g} to {distinct[-1]:.4g}, and may not be ln K. "
        "Say what they are with --scale lnk, k or log10k, or map image values to ln K with --values."
    )


def _some(values: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return values.ravel() if values.size <= count else values.flat[rng.integers(values.size, size=count)]


def _looks_like_lnk(sample: np.ndarray) -> bool:
    low, high = sample.min(), sample.max()
    if low < _PLAUSIBLE_LNK[0] or high > _PLAUSIBLE_LNK[1]:
        return False
    if low < 0:
        # K, or codes, with a mark such as -1 in the inactive cells has just one negative value.
        rest = sample[sample > low]
        marked = low == round(low) and rest.size > 0 and rest.min() >= 0 and np.unique(rest).size > 1
        return not marked
    if low == 0 or sample.std() < 0.2 or np.all(sample == sample.round()):
        return False
    # All positive. K is skewed and its logarithm is not, whereas ln K is bell-shaped and its logarithm is skewed.
    skewness, kurtosis = _shape_moments(sample)
    return abs(skewness) < 0.3 and abs(kurtosis - 3) < 0.6 and _shape_moments(np.log(sample))[0] < -abs(skewness) - 0.1


def _shape_moments(sample: np.ndarray) -> tuple[float, float]:
    standard = (sample - sample.mean()) / sample.std()
    return float(np.mean(standard**3)), float(np.mean(standard**4))
