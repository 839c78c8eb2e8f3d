"""Knowing a set-up again. Compiling takes longer than inverting, so the last set-up's stages are remembered."""

import hashlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.inversion.simulating import built_in_model
from drkrnet_tf.inversion.stages import Stages, prepare
from drkrnet_tf.learning.priors import PriorSource, locate
from drkrnet_tf.posterior.recipes import Recipe
from drkrnet_tf.priors.prior import Prior
from drkrnet_tf.problem.problem import Problem


@dataclass(frozen=True)
class SetUp:
    """Two are equal where nothing differs but the readings' values, names and known sigmas."""

    key: Hashable
    recipe: Recipe
    problem: Problem = field(compare=False)
    prior: PriorSource = field(compare=False)
    progress: bool = field(compare=False)

    @classmethod
    def of(cls, problem: Problem, prior: PriorSource, recipe: Recipe, progress: bool = False) -> "SetUp":
        seen = problem.observations
        points = replace(seen, names=(), value=seen.x, sigma=np.isnan(seen.sigma))
        digest = hashlib.sha256(b"\0".join(_pieces(replace(problem, observations=points, title="", notes=()))))
        sources = [prior, *(one.prior for one in problem.unknowns if isinstance(one.prior, Path))]
        return cls((digest.digest(), *map(_identity, sources)), recipe, problem, prior, progress)


@lru_cache(maxsize=1)
def stages_for(set_up: SetUp) -> Stages:
    """With the built-in solver. Stages hold nothing of the readings, so callers can share them."""
    problem = set_up.problem
    model = built_in_model(problem, problem.observations)
    return prepare(problem, set_up.prior, set_up.recipe, model, progress=set_up.progress)


def _identity(prior: PriorSource) -> Hashable:
    """A folder's changes with any of its files."""
    if prior is None or isinstance(prior, Prior):
        return prior
    folder = locate(prior).resolve()
    files = sorted(file for part in (folder, folder / "surrogate") for file in part.glob("*.*") if file.is_file())
    return folder, *((file, file.stat().st_ctime_ns, file.stat().st_size) for file in files)


def _pieces(thing: Any) -> Iterator[bytes]:
    if is_dataclass(thing):
        thing = {field.name: getattr(thing, field.name) for field in fields(thing)}
    if isinstance(thing, dict | tuple):
        yield str(len(thing)).encode()
        for part in thing.items() if isinstance(thing, dict) else thing:
            yield from _pieces(part)
    elif isinstance(thing, np.ndarray):
        yield repr((thing.shape, thing.dtype)).encode() + thing.tobytes()
    else:
        yield repr(thing).encode()
