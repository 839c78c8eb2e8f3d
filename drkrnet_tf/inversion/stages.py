"""Preparing the stages that invert any readings of one set-up, and remembering the last set-up's."""

import hashlib
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Pixels, typical_spacing
from drkrnet_tf.fields.statistics import moments
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.forward.emulator import Cosines, FeatureMap, Joined, Values
from drkrnet_tf.forward.model import ForwardModel, Layout
from drkrnet_tf.forward.own import OwnForward
from drkrnet_tf.inversion.predictors import BoundModel, built_in_model
from drkrnet_tf.learning.priors import PriorSource, joint_prior, locate, prior_for
from drkrnet_tf.learning.train import train_surrogate
from drkrnet_tf.posterior.emulation import Emulation
from drkrnet_tf.posterior.inversion import Inversion
from drkrnet_tf.posterior.recipes import Recipe
from drkrnet_tf.posterior.route import assemble, choose_route
from drkrnet_tf.priors.joint import MOMENT_DRAWS, JointPrior
from drkrnet_tf.priors.learned import LearnedPrior, PrintedPrior
from drkrnet_tf.priors.parameters import ParameterFeatures
from drkrnet_tf.priors.prior import Prior
from drkrnet_tf.problem.flow import flow_fingerprint
from drkrnet_tf.problem.parameters import Parameters
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK, Unknown
from drkrnet_tf.simulators.runner import Runner
from drkrnet_tf.surrogate.surrogate import Surrogate, SurrogateForward, read_surrogate, require_suitable
from drkrnet_tf.training.batches import BATCH


@dataclass(frozen=True, eq=False)
class Stages:
    """All that inverts any readings of one set-up. Nothing in it depends on their values.

    `model` stands in the likelihood, and `exact` completes the samples. With an outside simulator, both are the
    emulator of `emulation`. Otherwise `forecaster` predicts the problem's forecasts, if it has any.
    """

    recipe: Recipe
    prior: JointPrior
    model: ForwardModel
    exact: ForwardModel
    inversion: Inversion
    emulation: Emulation | None
    forecaster: ForwardModel | None

    @property
    def field_prior(self) -> Prior:
        return self.prior.parts[0]

    @property
    def predictor(self) -> BoundModel:
        """What the readings really come from."""
        return self.emulation.runner if self.emulation else self.exact

    def ln_k(self, unknowns: Mapping[str, np.ndarray]) -> np.ndarray:
        """For a batch. An outside simulator's may follow from several unknowns, and from its model's own K."""
        return self.emulation.runner.simulator.lnk(unknowns) if self.emulation else unknowns[LNK]

    @cached_property
    def ln_k_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Its mean and variance under the prior."""
        layout = self.prior.layout
        if self.emulation and list(layout.shapes) != [LNK]:
            return moments(self.ln_k(layout.unpack_array(self.prior.sample(MOMENT_DRAWS))))
        mean, variance = layout.unpack_array(np.array(self.prior.moments))[LNK]
        return mean, variance


def prepare(
    problem: Problem,
    source: PriorSource,
    recipe: Recipe,
    predictor: BoundModel,
    seed: int = 0,
    surrogate: Surrogate | str | Path | None = None,
    progress: bool = False,
) -> Stages:
    """`seed` fixes an outside simulator's runs from the prior."""
    _require_built_in(problem, recipe, predictor)
    _require_room(problem, recipe.samples, predictor.runs.budget if isinstance(predictor, Runner) else 0)
    field_prior = prior_for(problem, source) if problem.has_field else None
    used = field_prior
    if recipe.printed_prior and isinstance(field_prior, LearnedPrior) and not field_prior.facies:
        used = PrintedPrior(field_prior)
    prior = joint_prior(problem, used)
    emulation = None
    if isinstance(predictor, Runner):
        emulation = Emulation(prior, features_of(problem, prior.layout), predictor, seed)
        predictor = emulation.emulator
    route = choose_route(recipe, prior, problem, predictor)
    recipe = replace(recipe, method=route.sampler)
    model = predictor
    if recipe.forward == "surrogate" and field_prior:
        model = SurrogateForward(_surrogate_for(problem, field_prior, surrogate, progress), problem.observations)
    forecaster = built_in_model(problem, problem.forecasts) if problem.forecasts and not emulation else None
    inversion = assemble(route, recipe, prior, problem, model, predictor)
    return Stages(recipe, prior, model, predictor, inversion, emulation, forecaster)


def _require_built_in(problem: Problem, recipe: Recipe, predictor: BoundModel) -> None:
    """Refuse what only the built-in solver can do, unless that is the predictor."""
    if recipe.forward == "surrogate" and problem.unknowns:
        raise InputError(
            "A surrogate knows only ln K. Remove the problem's [[unknowns]], or use the default recipe and the solver."
        )
    if not isinstance(predictor, Runner | OwnForward):
        return
    if recipe.forward == "surrogate":
        raise InputError(
            "A surrogate learns the built-in physics, not a simulator's. Leave out --surrogate, and use the default "
            "recipe or --forward solver."
        )
    require_supported(problem, predictor)


def require_supported(problem: Problem, predictor: BoundModel) -> None:
    if isinstance(predictor, OwnForward) and (problem.unknowns or problem.forecasts):
        raise InputError(
            "A TensorFlowModel is given only ln K, and is asked only for the readings. Remove the problem's "
            "[[unknowns]] and [forecasts], or make it a PythonModel."
        )


def _surrogate_for(problem: Problem, prior: Prior, given: Surrogate | str | Path | None, progress: bool) -> Surrogate:
    """The one that is given; or else the one in the prior's folder, if it is for this flow; or else a new one."""
    require_suitable(problem.require_flow())
    wanted = flow_fingerprint(problem.require_flow())
    if given is not None:
        surrogate = given if isinstance(given, Surrogate) else read_surrogate(Path(given))
        if flow_fingerprint(surrogate.flow) != wanted:
            raise InputError(
                "The surrogate was trained for another flow set-up. Run `drkrnet surrogate train` for this."
            )
        return surrogate
    if prior.folder and (prior.folder / "surrogate" / "surrogate.json").exists():
        surrogate = read_surrogate(prior.folder / "surrogate")
        if flow_fingerprint(surrogate.flow) == wanted:
            return surrogate
    return train_surrogate(problem, prior, progress=progress)


def _require_room(problem: Problem, samples: int, runs: int) -> None:
    ny, nx = (size + 2 * problem.flow.padding.cells for size in problem.grid.shape)
    readings = len(problem.observations)
    fields = Layout.of(problem.active, problem.unknowns, problem.has_field).size / problem.active.size
    jacobians = 24 * readings * fields
    covariances = 120 * readings**2
    factor = 32 * min(nx, ny)
    batch = 160 * BATCH * (1 + len(problem.flow.tests))
    require_memory(
        int(jacobians + factor + batch + (8 * samples + 40 * runs) * fields) * nx * ny + covariances + 120 * runs**2,
        f"Inverting {readings:,} readings on {problem.grid.nx} x {problem.grid.ny} cells for {samples:,} samples",
        "Use a coarser grid, fewer readings or fewer --samples" + (" or --runs." if runs else "."),
    )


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
        is_estimated = np.isnan(seen.sigma)
        unread = replace(seen, names=(), value=np.zeros(len(seen)), sigma=is_estimated, sides=())
        bare_problem = replace(problem, observations=unread, title="", notes=())
        digest = hashlib.sha256(b"\0".join(_pieces(bare_problem)))
        sources = [prior, *(one.prior for one in problem.unknowns if isinstance(one.prior, Path))]
        return cls((digest.digest(), *map(_identity, sources)), recipe, problem, prior, progress)


@lru_cache(maxsize=1)
def stages_for(set_up: SetUp) -> Stages:
    """With the built-in solver. Compiling takes longer than inverting, so callers with one set-up share its stages."""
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


def features_of(problem: Problem, layout: Layout) -> FeatureMap:
    field = [Cosines(Pixels.of(problem.grid))] if problem.has_field else []
    return Joined([*field, *(_features(unknown, problem) for unknown in problem.unknowns)], layout.mask)


def _features(unknown: Unknown, problem: Problem) -> FeatureMap:
    if isinstance(unknown, Parameters):
        return ParameterFeatures(unknown)
    size = int(np.prod(unknown.shape(problem.grid.shape)))
    if unknown.varies != "cell":
        return Values(size)
    pixels = Pixels.of(problem.grid)
    if unknown.centres is not None:
        pixels = Pixels.under(*unknown.centres, typical_spacing(*unknown.centres))
    return Cosines(pixels, size // len(pixels.index))
