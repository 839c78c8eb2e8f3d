"""One inversion from start to end: search, sampler, completion."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from threadpoolctl import threadpool_limits

from drkrnet_tf.forward.model import Layout
from drkrnet_tf.posterior.blunders import search_past_blunders
from drkrnet_tf.posterior.completion.completer import Completer, Completion
from drkrnet_tf.posterior.seams import Draws, Sampler, Searcher, SearchResult
from drkrnet_tf.posterior.search.bounds import search_within_bounds
from drkrnet_tf.posterior.task import Task
from drkrnet_tf.seeds import Stream
from drkrnet_tf.training.batches import BATCH, side_by_side
from drkrnet_tf.training.monitor import Functions, Monitor, bundle

MANY_READINGS = 1000  # with fewer, the threads of NumPy's matrix products only take the cores from TensorFlow's


class PoolSource(NamedTuple):
    """Draws from stored points, by their weights."""

    points: tf.Tensor
    cumulative_weights: tf.Tensor

    def __call__(self, count: int, seed: tf.Tensor) -> tf.Tensor:
        chosen = tf.searchsorted(self.cumulative_weights[:-1], tf.random.stateless_uniform([count], seed))
        return tf.gather(self.points, chosen)


def _saved_sampler(layout: Layout, completer: Completer, completion: Completion, draws: Draws) -> tf.Module:
    """`sample`, `sample_with_seed` and `complete` give the first block of the unknowns, and `sample_unknowns` all."""
    pool, dimension = draws.pool(), draws.points.shape[-1]
    source = draws.source or PoolSource(
        tf.constant(pool.points.reshape(-1, dimension), tf.float32), tf.constant(np.cumsum(pool.weights), tf.float32)
    )
    # As variables, large arrays stay out of the graph, whose size is limited.
    stored = tf.nest.map_structure(_as_variable, (source, completion))
    first_block = next(iter(layout.shapes))
    latent, seed_pair = tf.TensorSpec([BATCH, dimension]), tf.TensorSpec([2], tf.int64)
    # The inversion has traced this already. Asked for while saving, TensorFlow would trace it again.
    traced = completer.compiled.get_concrete_function(completion, tf.zeros(latent.shape), tf.zeros(2, tf.int64))

    def complete(latent: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        return layout.applied(traced(tf.nest.map_structure(_as_tensor, stored[1]), latent, seed))

    def batch(seed: tf.Tensor) -> tf.Tensor:
        first, second = tf.unstack(tf.random.split(seed, 2))
        return complete(tf.nest.map_structure(_as_tensor, stored[0])(BATCH, first), second)

    @tf.function(autograph=False)
    def sample_unknowns(count: tf.Tensor, seed: tf.Tensor) -> dict[str, tf.Tensor]:
        seeds = tf.random.split(tf.stack([seed, 0]), (count + BATCH - 1) // BATCH)
        rows = tf.map_fn(batch, seeds, fn_output_signature=tf.float32, parallel_iterations=1)
        return layout.unpack(tf.reshape(rows, [-1, layout.size])[:count])

    number, seed = tf.TensorSpec([], tf.int32, "n"), tf.TensorSpec([], tf.int64, "seed")
    functions: Functions = {
        "sample": (lambda n: sample_unknowns(n, tf.random.uniform([], 0, 2**62, tf.int64))[first_block], [number]),
        "sample_with_seed": (lambda *given: sample_unknowns(*given)[first_block], [number, seed]),
        "sample_unknowns": (sample_unknowns, [number, seed]),
        "complete": (lambda z, pair: layout.unpack(complete(z, pair))[first_block], [latent, seed_pair]),
    }
    return bundle(functions, _variables_of(stored))


def _as_variable(leaf: Any) -> Any:
    return tf.Variable(leaf, trainable=False) if isinstance(leaf, tf.Tensor) else leaf


def _as_tensor(leaf: Any) -> Any:
    return tf.convert_to_tensor(leaf) if isinstance(leaf, tf.Variable) else leaf


def _variables_of(nest: Any) -> list[tf.Variable]:
    """Its own, and those of the priors and models in it."""
    leaves = tf.nest.flatten(nest)
    own = [leaf for leaf in leaves if isinstance(leaf, tf.Variable)]
    return own + [variable for leaf in leaves if isinstance(leaf, tf.Module) for variable in leaf.variables]


@dataclass(frozen=True, eq=False)
class Inferred:
    """What each stage left. `rows` are the equally likely samples, with NaN outside the layout's mask.

    `latent` holds the vectors that they were completed from, and `free_rows` what they were before any bounds.
    """

    search: SearchResult
    draws: Draws
    completer: Completer
    completion: Completion
    rows: np.ndarray
    latent: np.ndarray
    timings: dict[str, float]
    free_rows: np.ndarray

    def more_rows(self, count: int, seed: int) -> np.ndarray:
        rows = self.completer.run(self.completion, self.draws.pool().pick(count, seed), seed)
        return self.search.task.prior.layout.applied_array(rows)

    def saved_model(self) -> tf.Module:
        return _saved_sampler(self.search.task.prior.layout, self.completer, self.completion, self.draws)


@dataclass(frozen=True, eq=False)
class Inversion:
    """Each stage compiles on first use, and then serves any task with the same prior and models."""

    searcher: Searcher
    sampler: Sampler
    completer: Completer
    samples: int
    seeks_blunders: bool = False

    def run(self, task: Task, seed: int, monitor: Monitor) -> Inferred:
        timings: dict[str, float] = {}
        with using_cores(task):
            with timed(timings, "mode"):
                search = search_within_bounds(partial(self._search, seed=seed, monitor=monitor), task)
            with timed(timings, "sampler"):
                draws = self.sampler.run(search, seed, monitor)
            with timed(timings, "samples"):
                completion, rows, latent = self._completed(search, draws, seed)
        applied = task.prior.layout.applied_array(rows)
        return Inferred(search, draws, self.completer, completion, applied, latent, timings, rows)

    def approximate(self, task: Task, count: int, seed: int) -> tuple[SearchResult, np.ndarray]:
        """Rough samples without the sampler: from the search's chains, or else from the Gaussian approximation."""
        search = search_within_bounds(partial(self._search, seed=seed, monitor=Monitor()), task)
        if search.chains is None:
            latent = search.mode.gaussian_draws(count, seed)
        else:
            latent = Stream.GAUSSIAN_DRAWS.of(seed).choice(np.concatenate(search.chains.points), count)
        rows = self.completer.run(self.completer.at(search.task, search.mode), latent, seed)
        return search, task.prior.layout.applied_array(rows)

    def _search(self, task: Task, seed: int, monitor: Monitor) -> SearchResult:
        if self.seeks_blunders:
            return search_past_blunders(self.searcher, task, seed, monitor)
        return self.searcher.run(task, seed, monitor)

    def _completed(self, search: SearchResult, draws: Draws, seed: int) -> tuple[Completion, np.ndarray, np.ndarray]:
        completion = (draws.whole and draws.whole.completion) or self.completer.at(search.task, search.mode)
        if draws.whole is not None:
            return completion, draws.whole.rows, draws.whole.latent
        latent = draws.pool().pick(self.samples, seed)
        return completion, self.completer.run(completion, latent, seed), latent


@contextmanager
def using_cores(task: Task) -> Iterator[None]:
    blas_threads = 1 if len(task.values) < MANY_READINGS else None
    with side_by_side(task.exact.model.is_reentrant), threadpool_limits(blas_threads, "blas"):
        yield


@contextmanager
def timed(timings: dict[str, float], name: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    timings[name] = round(time.perf_counter() - started, 2)
