"""The two simulators, and the benchmark's files."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Task(NamedTuple):
    """Each of the `dimension` parameters is uniform within ± `bound`. `simulate` gives a row of data for each row."""

    dimension: int
    bound: float
    simulate: Callable[[np.ndarray, np.random.Generator], np.ndarray]

    def draw(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Parameters from the prior, and their data."""
        rng = np.random.default_rng(seed)
        parameters = rng.uniform(-self.bound, self.bound, (count, self.dimension))
        return parameters, self.simulate(parameters, rng)


def two_moons(parameters: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A point on a blurred half circle, which the parameters shift."""
    first, second = parameters.T
    angle = rng.uniform(-np.pi / 2, np.pi / 2, len(parameters))
    radius = rng.normal(0.1, 0.01, len(parameters))
    x = radius * np.cos(angle) + 0.25 - np.abs(first + second) / np.sqrt(2)
    y = radius * np.sin(angle) + (second - first) / np.sqrt(2)
    return np.column_stack([x, y])


def slcp(parameters: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Four points of a normal distribution in the plane, as x1, y1, x2, y2 and so on."""
    mean_x, mean_y, root_x, root_y, link = parameters.T[..., None]
    correlation = np.tanh(link)
    shared, own = rng.standard_normal((2, len(parameters), 4))
    x = mean_x + root_x**2 * shared
    y = mean_y + root_y**2 * (correlation * shared + np.sqrt(1 - correlation**2) * own)
    return np.stack([x, y], 2).reshape(len(parameters), -1)


TASKS = {"two_moons": Task(2, 1.0, two_moons), "slcp": Task(5, 3.0, slcp)}


def read_observation(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The observed data, and the reference's samples of the posterior."""
    observed = np.loadtxt(folder / "observation.csv", delimiter=",", skiprows=1)
    reference = np.loadtxt(folder / "reference_posterior_samples.csv.bz2", delimiter=",", skiprows=1)
    return observed, reference
