"""From the colours of an image to one number a cell."""

from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError

_MOST_COLOURS = 32  # more than this is a picture of a field, not a map of facies
_LUMA = (0.299, 0.587, 0.114)


def from_palette(indices: np.ndarray, palette: np.ndarray) -> np.ndarray:
    """Grey levels if the colours in use are all grey, since optimisers save grey images so; otherwise the indices."""
    used = palette[np.unique(indices)]
    return (palette[:, 0][indices] if np.all(used == used[:, :1]) else indices).astype(np.float32)


def from_channels(path: Path, pixels: np.ndarray) -> np.ndarray:
    """The grey level of (ny, nx, channels) in grey or RGB. With an alpha channel, a transparent pixel is no data."""
    has_alpha = pixels.shape[-1] in (2, 4)
    seen = pixels[..., -1] > 0 if has_alpha else np.ones(pixels.shape[:2], bool)
    colours = (pixels[..., :-1] if has_alpha else pixels)[seen]
    values = np.full(seen.shape, np.nan, np.float32)
    values[seen] = colours[:, 0] if np.all(colours == colours[:, :1]) else _brightness(path, colours)
    return values


def _brightness(path: Path, colours: np.ndarray) -> np.ndarray:
    brightness = colours @ _LUMA
    distinct = np.unique(brightness)
    if distinct.size > _MOST_COLOURS or np.unique(distinct.round()).size < distinct.size:
        raise InputError(
            f"{path}: the image has {distinct.size} colours, which cannot be turned into values. "
            "Save it in grey levels with no smoothing, or export the numbers behind it."
        )
    return brightness.round()
