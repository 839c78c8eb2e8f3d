"""Sand channels that wind from left to right through clay."""

import numpy as np
from scipy import ndimage

CLAY, SAND = 0.0, 3.0  # ln K
SPACING, WIDTHS = 28, (6.0, 10.0)  # in cells: the mean distance between channels, and the range of their widths
BEND_LENGTH, SWING = 11.0, 9.0  # in cells: the smoothing of a course, and its standard deviation across the flow


def draw_channels(count: int, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Fields of ln K, (count, ny, nx). Each course is a smooth random curve, so channels cross, merge and part."""
    (ny, nx), reach = shape, int(4 * BEND_LENGTH)
    smoothing = np.linalg.norm(ndimage.gaussian_filter1d(np.eye(2 * reach + 1)[reach], BEND_LENGTH))
    lanes = np.arange(-2 * SPACING, ny + SPACING, SPACING)
    fields = np.empty((count, ny, nx), np.float32)
    for field in fields:
        noise = rng.standard_normal((len(lanes), nx + 2 * reach))
        courses = SWING / smoothing * ndimage.gaussian_filter1d(noise, BEND_LENGTH)[:, reach:-reach]
        courses += (lanes + rng.uniform(0, SPACING))[:, None]
        heights = rng.uniform(*WIDTHS, (len(lanes), 1)) * np.hypot(1, np.gradient(courses, axis=1))
        inside = np.abs(np.arange(ny)[:, None, None] + 0.5 - courses) < heights / 2
        field[:] = np.where(inside.any(1), SAND, CLAY)
    return fields
