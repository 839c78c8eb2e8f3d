"""Whether examples that come with no scale can be taken for ln K."""

import numpy as np

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.io.examples.example import Example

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
