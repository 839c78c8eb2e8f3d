"""Sharing out the work of the built-in solver among other processes, each of which prepares the stages anew."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import tensorflow as tf

from drkrnet_tf.errors import InputError, NumericalError
from drkrnet_tf.inversion.predictors import SimulatorSource, opened
from drkrnet_tf.inversion.stages import Stages, prepare
from drkrnet_tf.learning.priors import SHIPPED, PriorSource
from drkrnet_tf.posterior.recipes import Recipe
from drkrnet_tf.posterior.samplers.hamiltonian import Batch, Mover
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.simulators.processes import Failure
from drkrnet_tf.simulators.workers import Map, Runs, working

BATCHES_ON_A_CLUSTER = 8


@dataclass
class StagesElsewhere:
    """What another process needs to prepare the same stages. It compiles them once, for all the tasks that it gets."""

    problem: Problem
    prior: PriorSource
    recipe: Recipe
    simulator: SimulatorSource

    @classmethod
    def of(
        cls, stages: Stages, problem: Problem, source: PriorSource, recipe: Recipe, simulator: SimulatorSource
    ) -> "StagesElsewhere":
        if source is not None:
            if (folder := stages.field_prior.folder) is None:
                raise InputError("Workers load the prior from its folder, and it has none. Save it, or use no workers.")
            source = folder.name if folder.parent == SHIPPED else folder.resolve()
        return cls(problem, source, recipe, simulator)

    @cached_property
    def stages(self) -> Stages:
        with opened(self.problem, self.simulator, None, False) as predictor:
            return prepare(self.problem, self.prior, self.recipe, predictor)

    @cached_property
    def _mover(self) -> Mover:
        return Mover()

    def move(self, batch: Batch) -> Any:
        moved = self._mover.move(_with_models(batch, self.stages.prior, self.stages.exact))
        return tf.nest.map_structure(lambda part: part.numpy(), moved)


@dataclass(frozen=True)
class ChainWorkers:
    count: int
    apply: Map

    def __call__(self, batches: Sequence[Batch]) -> list[Any]:
        results = dict(self.apply([_with_models(batch, None, None) for batch in batches]))
        for result in results.values():
            if isinstance(result, Failure):
                raise NumericalError(f"A worker failed to move its chains. {result}")
        return [results[index] for index in range(len(batches))]


@contextmanager
def chain_workers(elsewhere: StagesElsewhere, runs: Runs) -> Iterator[ChainWorkers]:
    with working(elsewhere.move, runs) as apply:
        yield ChainWorkers(runs.workers or BATCHES_ON_A_CLUSTER, apply)


def _with_models(batch: Batch, prior: Any, model: Any) -> Batch:
    """Compiled code cannot be sent, so a batch travels without its prior and model."""
    density = batch.density
    return batch._replace(density=density._replace(prior=prior, model=density.model._replace(model=model)))
