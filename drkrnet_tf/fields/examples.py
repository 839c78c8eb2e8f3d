"""Example fields to learn from: whole fields, windows of training images, and synthetic sand channels."""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from drkrnet_tf.errors import InputError

MIN_EXAMPLES = 16
MAX_WINDOWS = 200_000
MAX_HELD_OUT = 2000
SYMMETRIES = {"flip-x": 1, "flip-y": 2, "half-turn": 3, "quarter-turn": 5}

CLAY, SAND = 0.0, 3.0  # ln K
SPACING, WIDTHS = 28, (6.0, 10.0)  # in cells: the mean distance between channels, and the range of their widths
BEND_LENGTH, SWING = 11.0, 9.0  # in cells: the smoothing of a course, and its standard deviation across the flow


@dataclass(frozen=True, eq=False)
class Examples:
    """Windows of `shape`, cut when asked for. NaN is inactive.

    Each row of `origins` is (image, row, column, turn). A turn's bits flip x, flip y and transpose, in that order.
    """

    images: Sequence[np.ndarray] | np.ndarray
    origins: np.ndarray
    shape: tuple[int, int]

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, index: slice | np.ndarray) -> np.ndarray:
        ny, nx = self.shape
        places = self.origins[index].tolist()
        return np.array([_turned(self.images[i][y : y + ny, x : x + nx], turn) for i, y, x, turn in places], np.float32)

    def some(self) -> np.ndarray:
        """As many as it takes to judge them all."""
        return self[: max(100, 20_000_000 // (self.shape[0] * self.shape[1]))]

    def with_symmetries(self, names: Collection[str], seed: int) -> "Examples":
        """These examples in every position that the named moves reach, one after another."""
        probe, turns = np.arange(4).reshape(2, 2), {0}
        if unknown := set(names) - set(SYMMETRIES):
            raise InputError(f"{unknown.pop()!r} is not a symmetry. Choose from: {', '.join(SYMMETRIES)}.")
        if not names:
            return self
        if "quarter-turn" in names and self.shape[0] != self.shape[1]:
            raise InputError("A quarter turn needs square examples. Choose half-turn, or a square window.")
        for _ in range(4):
            reached = [_turned(_turned(probe, turn), SYMMETRIES[name]) for turn in turns for name in names]
            turns |= {turn for turn in range(8) if any((_turned(probe, turn) == found).all() for found in reached)}
        if any((np.isnan(first := self[:1][0]) != np.isnan(_turned(first, turn))).any() for turn in turns):
            raise InputError("The examples' inactive cells lack that symmetry. Leave out --symmetry, or fill them.")
        origins = np.concatenate([self.origins + np.array([0, 0, 0, turn]) for turn in sorted(turns)])
        return replace(self, origins=np.random.default_rng(seed).permutation(origins)[: max(MAX_WINDOWS, len(self))])

    def batch(self, step: int, size: int, seed: int) -> np.ndarray:
        """The mini-batch of a training step. Each epoch goes through the examples in an order of its own."""
        size = min(size, len(self))
        epoch, number = divmod(step, len(self) // size)
        return self[np.random.default_rng([seed, epoch]).permutation(len(self))[number * size : (number + 1) * size]]

    def independent_count(self) -> int:
        """How many windows would cover the same area without overlap."""
        return len(np.unique(self.origins // (1, *self.shape, 1), axis=0))

    def fingerprint(self) -> str:
        return hashlib.sha256(self.origins.tobytes() + self[:64].tobytes()).hexdigest()[:16]


def _turned(field: np.ndarray, turn: int) -> np.ndarray:
    flipped = field[:: -1 if turn & 2 else 1, :: -1 if turn & 1 else 1]
    return flipped.T if turn & 4 else flipped


def split_examples(
    images: Sequence[np.ndarray] | np.ndarray, window: tuple[int, int] | None, seed: int
) -> tuple[Examples, Examples]:
    """Shuffled training and held-out examples that share no cell."""
    rng = np.random.default_rng(seed)
    if window is None and len(images) < MIN_EXAMPLES:
        raise InputError(
            f"{len(images)} example field(s) are too few to learn a prior from; it takes {MIN_EXAMPLES} or more. "
            "If this is a training image, give a window size (--window). Or give a [prior] in the problem file."
        )
    shape = window or (images[0].shape[0], images[0].shape[1])
    origins = _origins(images, shape, rng)
    if len(images) >= MIN_EXAMPLES:
        count = min(MAX_HELD_OUT, max(len(images) // 10, min(len(images) // 4, 50)))
        # Windowed layers are often neighbours in one model, and alike, so those held out lie together at the end.
        chosen = np.arange(len(images))[-count:] if window else rng.choice(len(images), count, replace=False)
        held = np.isin(origins[:, 0], chosen)
        kept = ~held
    else:
        kept, held = _strips(images, origins, shape)
    training = Examples(images, origins[kept], shape)
    return training, replace(training, origins=origins[held][:MAX_HELD_OUT])


def _origins(images: Sequence[np.ndarray] | np.ndarray, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    room = np.array([image.shape for image in images]) - shape + 1
    if (room < 1).any():
        raise InputError(f"The window of {shape[1]} x {shape[0]} cells is larger than an image. Choose a smaller one.")
    counts = room.prod(axis=1)
    numbers = rng.choice(counts.sum(), min(counts.sum(), max(MAX_WINDOWS, len(images))), replace=False)
    image = np.searchsorted(counts.cumsum(), numbers, side="right")
    return np.column_stack([image, *np.divmod(numbers - (counts.cumsum() - counts)[image], room[image, 1]), 0 * image])


def _strips(
    images: Sequence[np.ndarray] | np.ndarray, origins: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Hold out a strip at the far end of each image, across the axis that has the most room."""
    sizes = np.array([image.shape for image in images])
    axis = int(np.argmax((sizes / shape).min(axis=0)))
    length, start, width = sizes[origins[:, 0], axis], origins[:, 1 + axis], shape[axis]
    border = length - np.maximum(width, length // 10)
    if (start >= border).sum() < 2:  # a window as broad as the image fits the strip only once
        border -= 1
    kept, held = start + width <= border, start >= border
    if kept.sum() < MIN_EXAMPLES or held.sum() < 2:
        raise InputError(
            f"Windows of {shape[1]} x {shape[0]} cells leave no room to hold some out for testing. "
            "Choose a window under half the image's length, or give more images."
        )
    return kept, held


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
