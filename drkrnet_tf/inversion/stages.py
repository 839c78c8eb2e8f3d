"""Picking the stages of an inversion for a problem's set-up, by a recipe. Only this file knows all their kinds."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from pkgutil import resolve_name

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.statistics import moments
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.forward.emulator import Emulator
from drkrnet_tf.forward.model import ForwardModel, Layout
from drkrnet_tf.forward.own import OwnForward
from drkrnet_tf.inversion.emulating import features_of
from drkrnet_tf.inversion.recipes import suited
from drkrnet_tf.inversion.simulating import Predictor, built_in_model
from drkrnet_tf.learning.priors import PriorSource, joint_prior, prior_for
from drkrnet_tf.learning.train import train_surrogate
from drkrnet_tf.posterior.completion.completer import Completer, PriorCompletion
from drkrnet_tf.posterior.completion.facies import FaciesCompletion, WellLogs
from drkrnet_tf.posterior.completion.linear import LinearCompletion
from drkrnet_tf.posterior.completion.mixed import MixedCompletion
from drkrnet_tf.posterior.emulation import Emulation
from drkrnet_tf.posterior.inversion import Inversion
from drkrnet_tf.posterior.recipes import Recipe
from drkrnet_tf.posterior.samplers import SAMPLERS
from drkrnet_tf.posterior.samplers.sampler import Weighing
from drkrnet_tf.posterior.search.by_shape import ByShape
from drkrnet_tf.posterior.search.gauss_newton import SingleMode
from drkrnet_tf.posterior.search.search import Search
from drkrnet_tf.posterior.search.tempering import Tempering
from drkrnet_tf.posterior.search.warping import Warping
from drkrnet_tf.priors.facies import FaciesPrior
from drkrnet_tf.priors.joint import MOMENT_DRAWS, JointPrior
from drkrnet_tf.priors.learned import LearnedPrior, PrintedPrior
from drkrnet_tf.priors.prior import Prior
from drkrnet_tf.problem.flow import flow_fingerprint
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK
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
    def predictor(self) -> Predictor:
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
    predictor: Predictor,
    seed: int = 0,
    surrogate: Surrogate | str | Path | None = None,
    progress: bool = False,
) -> Stages:
    """`seed` fixes an outside simulator's runs from the prior."""
    _require_built_in(problem, recipe, predictor)
    _require_room(problem, recipe.samples, predictor.runs.budget if isinstance(predictor, Runner) else 0)
    field = prior_for(problem, source) if problem.has_field else None
    used = field
    if recipe.printed_prior and isinstance(field, LearnedPrior) and not field.facies:
        used = PrintedPrior(field)
    prior = joint_prior(problem, used)
    recipe = suited(recipe, prior, problem, is_emulated=isinstance(predictor, Runner))
    emulation = None
    if isinstance(predictor, Runner):
        emulation = Emulation(prior, features_of(problem, prior.layout), predictor, seed)
        predictor = emulation.emulator
    model = predictor
    if recipe.forward == "surrogate" and field:
        model = SurrogateForward(_surrogate_for(problem, field, surrogate, progress), problem.observations)
    forecaster = built_in_model(problem, problem.forecasts) if problem.forecasts and not emulation else None
    inversion = assemble(problem, prior, model, predictor, recipe)
    return Stages(recipe, prior, model, predictor, inversion, emulation, forecaster)


def assemble(
    problem: Problem, prior: JointPrior, model: ForwardModel, exact: ForwardModel, recipe: Recipe
) -> Inversion:
    completer = _completer(problem, prior, exact, recipe)
    sampler = resolve_name(SAMPLERS[recipe.method])(prior, recipe)
    search = _search(prior, model, len(exact.datum), recipe, completer)
    if recipe.amortised:
        sampler = Weighing(sampler, recipe)
        search = search if prior.sizes else ByShape(search, Tempering(prior, len(exact.datum), recipe.proposed))
    if prior.has_edges:
        search = Warping(search, model, exact)
    return Inversion(search, sampler, completer, recipe.samples)


def _search(prior: JointPrior, model: ForwardModel, readings: int, recipe: Recipe, completer: Completer) -> Search:
    if prior.has_edges or recipe.method == "tempered":
        return Tempering(prior, readings, recipe.tempered)
    if recipe.error_model != "auto":
        return SingleMode(recipe.error_model, "set by the recipe or the user", None if prior.is_whole else completer)
    if recipe.method == "newton":
        return SingleMode("integrated", "the Newton map needs its Jacobian")
    if not model.has_jacobian:
        return SingleMode("sampled", "the forward model has no Jacobian")
    if prior.is_whole:
        return SingleMode("integrated", "the prior leaves nothing out")
    if recipe.method == "auto" and not isinstance(model, Emulator):  # whose rounds have no Newton map to turn to
        return SingleMode("integrated", "trial samples show that the linearisation holds", completer)
    return SingleMode("auto", "", completer)


def _completer(problem: Problem, prior: JointPrior, exact: ForwardModel, recipe: Recipe) -> Completer:
    field, seen, mask = prior.parts[0], problem.observations, prior.layout.mask
    if isinstance(field, FaciesPrior):
        direct = np.flatnonzero(seen.kind == "lnk")
        logs = WellLogs(direct, problem.grid.cell_of(seen.x[direct], seen.y[direct]))
        has_slopes = exact.has_jacobian and not isinstance(exact, Emulator)
        if field.facies.is_mixed and has_slopes and MixedCompletion.can_afford(len(seen), prior.layout.size):
            return Completer(partial(MixedCompletion.at, field, logs), mask)
        return Completer(partial(FaciesCompletion.at, field, logs), mask)
    if recipe.error_model == "none" or prior.is_whole:
        return Completer(PriorCompletion.at, mask)
    return Completer(LinearCompletion.at, mask)


def _require_built_in(problem: Problem, recipe: Recipe, predictor: Predictor) -> None:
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


def require_supported(problem: Problem, predictor: Predictor) -> None:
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
    (ny, nx), readings = (
        (size + 2 * problem.flow.padding.cells for size in problem.grid.shape),
        len(problem.observations),
    )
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
