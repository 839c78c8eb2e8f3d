"""What a search and a sampler must offer, and what each hands to the next stage."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from drkrnet_tf.posterior.completion.completer import Completion
from drkrnet_tf.posterior.evidence import HyperparameterDraws
from drkrnet_tf.posterior.importance import Importance, resample
from drkrnet_tf.posterior.mode import Mode
from drkrnet_tf.posterior.samplers.exact import Convergence
from drkrnet_tf.posterior.task import Task
from drkrnet_tf.seeds import Stream
from drkrnet_tf.training.monitor import Monitor


class Source(Protocol):
    """Makes further latent draws inside a SavedModel. It is a named tuple, like a completion."""

    def __call__(self, count: int, seed: tf.Tensor) -> tf.Tensor: ...


class WholeDraws(NamedTuple):
    """From a sampler that needs no completion: its `rows`, and each one's `latent` vector and `sizes`.

    `completion` gives more. Chains have their `convergence`. Where the samples are not weighed, `pilot` holds the
    log weights of a few others, with -inf for one that is unsolved.
    """

    rows: np.ndarray
    latent: np.ndarray
    sizes: dict[str, np.ndarray]
    completion: Completion | None = None
    convergence: Convergence | None = None
    pilot: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Draws:
    """`points` holds latent draws as (chains, draws, dimension), and `trace` the sampler's objective by step.

    Independent draws are one chain, and have their `importance`. With `weights`, the points are not equally likely.
    `reason` is a sentence on why this `method` was taken.
    """

    method: str
    points: np.ndarray
    trace: list[float]
    importance: Importance | None = None
    weights: np.ndarray | None = None
    acceptance_rate: float | None = None
    source: Source | None = None
    whole: WholeDraws | None = None
    reason: str = ""

    def pool(self) -> "LatentPool":
        count = self.points.shape[0] * self.points.shape[1]
        return LatentPool(self.points, np.full(count, 1 / count) if self.weights is None else self.weights)


@dataclass(frozen=True, eq=False)
class LatentPool:
    """Latent draws as (chains, draws, dimension), and their weights, flat."""

    points: np.ndarray
    weights: np.ndarray

    def pick(self, count: int, seed: int) -> np.ndarray:
        chosen = resample(self.weights, count, Stream.RESAMPLING.of(seed))
        return self.points.reshape(len(self.weights), -1)[chosen]


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The best `mode`, and the `task` with its models made ready for sampling there.

    `reason` says why the mode has its error model. A search from many starts also leaves its `chains`.
    `nonlinearity` is `Mode.nonlinearity` for trial samples, where the samples are to rest on the linearisation.
    `blunder_chances` has, for each reading, the chance that its sensor is a blunder.
    """

    task: Task
    mode: Mode
    reason: str
    chains: Draws | None = None
    nonlinearity: float | None = None
    blunder_chances: np.ndarray | None = None

    @cached_property
    def sizes(self) -> HyperparameterDraws:
        """The posterior of whatever sizes are estimated."""
        return self.mode.evidence.draws(self.mode.sizes, Stream.SIZES.of(0))


class Searcher(Protocol):
    def run(self, task: Task, seed: int, monitor: Monitor) -> SearchResult: ...


class Sampler(Protocol):
    """It is built once from a prior and a recipe, and serves any readings. List a new kind in `route.SAMPLERS`."""

    def run(self, search: SearchResult, seed: int, monitor: Monitor) -> Draws: ...
