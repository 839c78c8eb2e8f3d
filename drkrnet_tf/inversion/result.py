"""The result of an inversion."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from drkrnet_tf.diagnostics.verdict import Diagnostics
from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.fields.statistics import moments
from drkrnet_tf.inversion.forecasts import SimulatorRuns
from drkrnet_tf.posterior.seams import LatentPool
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.training.batches import seeded_batches


@dataclass(eq=False)
class Posterior:
    """`samples` are equally likely fields of ln K, (count, ny, nx), with NaN in inactive cells.

    `unknowns` holds the same samples of each further unknown, and `sizes` draws of each estimated variance, length
    and sigma. For the first samples, `predicted` holds the readings through the exact model, `forecast_samples` the
    forecasts, and `forecast_readings` those with the errors that a new reading would have. With an outside
    simulator, those are the samples that it has run, the rest come from its emulator, and `runs` tells of all its runs.

    `model()` gives what is saved as posterior/. `maps` holds further arrays by name, such as the prior's standard
    deviation, and `tables` further files by name. A loaded result has its `folder` in place of its `problem`.
    """

    grid: Grid
    samples: np.ndarray = field(repr=False)
    diagnostics: Diagnostics = field(repr=False)
    settings: dict[str, Any]
    timings: dict[str, float]
    latent: LatentPool = field(repr=False)
    model: Callable[[], tf.Module] = field(repr=False)
    maps: dict[str, np.ndarray] = field(repr=False)
    problem: Problem | None = field(default=None, repr=False)
    folder: Path | None = None
    unknowns: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    sizes: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    predicted: np.ndarray | None = field(default=None, repr=False)
    forecast_samples: np.ndarray | None = field(default=None, repr=False)
    forecast_readings: np.ndarray | None = field(default=None, repr=False)
    runs: SimulatorRuns | None = field(default=None, repr=False)
    tables: dict[str, dict[str, np.ndarray]] = field(default_factory=dict, repr=False)

    @cached_property
    def mean(self) -> np.ndarray:
        return self.samples.mean(0, dtype=float).astype(np.float32)

    @cached_property
    def std(self) -> np.ndarray:
        return np.sqrt(moments(self.samples)[1]).astype(np.float32)

    @property
    def offers_flow(self) -> bool:
        """Whether the built-in flow gives its samples' heads, water budget and particle paths."""
        return self.settings.get("forward") != "simulator"

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """New fields, drawn in the same way as `samples`.

        Args:
            count: How many to draw.
            seed: Fixes the draws.
        """
        if count < 1:
            raise InputError(f"Cannot draw {count} samples. Ask for 1 or more.")
        if not self.settings.get("has_field", True):
            raise InputError(
                "This posterior has no field of ln K of its own, only named unknowns. "
                "Draw new ones with posterior.model().sample_unknowns(count, seed)."
            )
        return seeded_batches(self.model().complete, self.latent.pick(count, seed + 1), seed + 1)
