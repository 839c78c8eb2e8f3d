"""Training the networks of the paper's test problems and of the channels, and the examples that they learn from."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.examples.paper import CHANNELS, PaperProblem, paper_flow
from drkrnet_tf.fields.covariance import draw_fields
from drkrnet_tf.fields.examples import draw_channels
from drkrnet_tf.learning.train import train_prior, train_surrogate
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.storage.atomic import whole_file
from drkrnet_tf.storage.cache import cache_folder
from drkrnet_tf.training.checkpoint import Checkpoint

SURROGATE_STEPS = 16_000


def cached_array(name: str, make: Callable[[], np.ndarray]) -> np.ndarray:
    """The array kept as `name` in $DRKRNET_CACHE (by default ~/.cache/drkrnet), made first if need be."""
    path = cache_folder() / f"{name}.npy"
    with suppress(OSError, ValueError, EOFError):
        return np.load(path, mmap_mode="r")
    array = make()
    with suppress(InputError), whole_file(path) as partial:  # an unwritable cache only costs time
        np.save(partial, array)
    return array


def prior_data(paper: PaperProblem, per_length: int = 2000, seed: int = 0) -> np.ndarray:
    def make() -> np.ndarray:
        rng = np.random.default_rng([seed, 0])
        return np.concatenate([draw_fields(model, paper.grid, per_length, rng) for model in paper.models])

    return cached_array(f"{paper.name}-{paper.grid.nx}x{paper.grid.ny}-{per_length}-seed{seed}", make)


def train_channel_prior(folder: Path, minutes: float | None = None, overwrite: bool = False) -> None:
    """Without `overwrite`, only once."""
    if not (folder / "prior.json").exists() or overwrite:
        ny, nx = CHANNELS.grid.shape
        images = draw_channels(100, (4 * ny, 16 * nx), np.random.default_rng([0, 0]))
        train_prior(images, window=(ny, nx), minutes=minutes, folder=folder, overwrite=overwrite, progress=True)


def train_networks(
    paper: PaperProblem, folder: Path, schedule: str = "quick", minutes: float | None = None, overwrite: bool = False
) -> None:
    """Train the prior into `folder`, and the surrogate into its surrogate/. Without `overwrite`, each only once."""
    fields, problem, place = prior_data(paper), Problem(paper_flow(paper.grid), paper.sensors()), folder / "surrogate"
    options: dict[str, Any] = {"schedule": schedule, "minutes": minutes, "overwrite": overwrite, "progress": True}
    past_the_prior = Checkpoint(place, "").path("surrogate").exists()
    if not (folder / "prior.json").exists() or (overwrite and not past_the_prior):
        train_prior(fields, dimension=paper.dimension, folder=folder, **options)
    if not (place / "surrogate.json").exists() or overwrite:
        steps = SURROGATE_STEPS if schedule == "quick" and not minutes else None
        train_surrogate(problem, fields, steps=steps, folder=place, **options)
