"""Which method inverts a problem, and why. Every rule is in this file.

`choose_route` settles all that the set-up can tell. What only the readings can tell is marked "auto", and is settled
further down: the error model by `RoutedSearch`, and the sampler by `RoutedSampler` and `RoutedNewtonMap`.
`assemble` builds the stages.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.forward.emulator import Emulator
from drkrnet_tf.forward.model import ForwardModel
from drkrnet_tf.posterior.completion.completer import Completer, LinearCompletion, PriorCompletion
from drkrnet_tf.posterior.completion.facies import FaciesCompletion, WellLogs
from drkrnet_tf.posterior.completion.mixed import MixedCompletion
from drkrnet_tf.posterior.importance import RELIABLE_K
from drkrnet_tf.posterior.inversion import Inversion
from drkrnet_tf.posterior.mode import MOST_NONLINEARITY
from drkrnet_tf.posterior.noise import misfit_limit
from drkrnet_tf.posterior.recipes import RECIPES, Recipe
from drkrnet_tf.posterior.samplers.chains import Hmc, Nuts, Pcn
from drkrnet_tf.posterior.samplers.variational import ImportanceSampler, Variational
from drkrnet_tf.posterior.samplers.whole import NewtonMap, pilot_shift
from drkrnet_tf.posterior.seams import Draws, Sampler, Searcher, SearchResult
from drkrnet_tf.posterior.search.gauss_newton import find_mode, roughened_if_harmless, trial_samples
from drkrnet_tf.posterior.search.tempering import Tempering
from drkrnet_tf.posterior.search.warping import Warping
from drkrnet_tf.posterior.task import Task, is_nearly_gaussian
from drkrnet_tf.priors.facies import FaciesPrior
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.priors.learned import PrintedPrior
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.seeds import Stream
from drkrnet_tf.training.monitor import Monitor

FEW_UNKNOWNS = 8
FEW_READINGS, MOST_WEIGHED = 48, 128  # a weight solves each case for each reading, and many make it uneven
COSTLY_VALUES = 100_000  # of a Jacobian; with more, weights cost tens of times as much as the draws
NEGLIGIBLE_SHIFT = 0.2
EMULATED_VALUES = 20_000  # of a point; chains on a larger emulator would cost more than a simulator's runs

DIRECTLY = "There are so few unknowns that importance weights make draws about the mode exact."
BY_WEIGHTS = "Its importance weights are even enough to make the samples exact."
BY_CHAINS = "Chains of Hamiltonian Monte Carlo on the exact posterior started from its draws."
BY_PILOT = "A pilot shows that weights would hardly move its draws."
BY_RUNS = "Its draws start the simulator's own runs."


class RoutedNewtonMap:
    """Takes the cheapest way from the Newton map's draws to the posterior that holds. Chains are the last resort."""

    def __init__(self, prior: JointPrior, recipe: Recipe) -> None:
        self._map = NewtonMap(prior, recipe)

    def run(self, search: SearchResult, seed: int, monitor: Monitor) -> Draws:
        draws, reason = self._shortcut(search, seed, monitor)
        if draws is None:
            draws, reason = self._map.by_chains(search, seed, monitor), BY_CHAINS
        return replace(draws, reason=reason)

    def _shortcut(self, search: SearchResult, seed: int, monitor: Monitor) -> tuple[Draws | None, str]:
        task = search.task
        model, readings = task.exact.model, len(task.data)
        dimension = task.prior.dimension + task.prior.white_size
        is_many = readings > FEW_READINGS
        if is_many and isinstance(model, Emulator) and dimension > EMULATED_VALUES:
            return self._map.unweighed(search, self._map.pilot(search, seed), seed), BY_RUNS
        if not task.noise.is_fixed:
            return None, ""
        if task.prior.is_whole and dimension <= FEW_UNKNOWNS and (draws := self._map.directly(search, seed)):
            return draws, DIRECTLY
        if is_many and readings * task.prior.layout.size > COSTLY_VALUES:
            pilot = self._map.pilot(search, seed)
            if pilot_shift(pilot, readings) < NEGLIGIBLE_SHIFT:
                return self._map.unweighed(search, pilot, seed), BY_PILOT
            return None, ""
        # With fewer unknowns than readings, or a Jacobian that is taken member by member, chains are the cheaper.
        if is_many and not (model.by_rows and readings <= min(MOST_WEIGHED / model.cases, dimension)):
            return None, ""
        return self._map.by_weights(search, seed, monitor), BY_WEIGHTS


# By the name that `--method` takes. "auto" needs two of them, and "tempered" takes the chains that its search leaves.
SAMPLERS: dict[str, Callable[[JointPrior, Recipe], Sampler]] = {
    "krnet": Variational,
    "newton": RoutedNewtonMap,
    "hmc": Hmc,
    "pcn": Pcn,
    "nuts": Nuts,
}


@dataclass(frozen=True)
class Route:
    """The kind of each stage. `reason` is a sentence on the sampler, and `error_model_reason` a clause."""

    search: str
    error_model: str
    sampler: str
    completion: str
    reason: str
    error_model_reason: str


def choose_route(recipe: Recipe, prior: JointPrior, problem: Problem, model: ForwardModel) -> Route:
    """Refuses a recipe that cannot serve this prior. `model` is the solver, an emulator or a user's function."""
    sampler, reason = _sampler(recipe, prior, problem, model)
    _require_possible(sampler, recipe, prior)
    if prior.has_edges or sampler == "tempered":
        search = "tempering"
        error_model, error_model_reason = "sampled", "tempered chains sample it as they go"
    else:
        search = "Gauss-Newton"
        error_model, error_model_reason = _error_model(sampler, recipe, prior, model)
    return Route(search, error_model, sampler, _completion(recipe, prior, problem, model), reason, error_model_reason)


def _sampler(recipe: Recipe, prior: JointPrior, problem: Problem, model: ForwardModel) -> tuple[str, str]:
    """The first rule that applies."""
    seen = problem.observations
    if recipe.method != "auto":
        return recipe.method, f'The method "{recipe.method}" was asked for.'
    if prior.has_edges:
        return "tempered", "Facies can give a posterior several modes, which tempered chains find from many starts."
    if recipe.printed_prior:
        return "krnet", "The paper's recipe samples by KRnet."
    if RECIPES[recipe.name].method == "hmc":
        return "hmc", f"The {recipe.name} recipe samples by Hamiltonian Monte Carlo."
    if not _allows_newton(recipe, prior):
        return "krnet", "KRnet can use a surrogate and any error model, which the Newton map cannot."
    if prior.sizes:
        return "newton", f"The {prior.sizes[0].name} is estimated, which only the Newton map can do."
    if problem.is_transient:
        return "newton", "The flow is transient, and the Newton map takes far fewer solves than KRnet."
    if not problem.has_field:
        return "newton", "Only a simulator's own unknowns are inferred, and the Newton map samples them all together."
    if np.isnan(seen.sigma).any():
        return "newton", "The noise is estimated, and the Newton map carries that doubt into the samples."
    if seen.side.any() or any(unknown.has_bounds for unknown in problem.unknowns):
        return "newton", "There are bounds, which curve the posterior, and KRnet would miss its tails."
    if not prior.is_linear:
        return "krnet", "The prior decodes by a network or a function, through which chains would take minutes."
    if len(seen) <= FEW_READINGS and not (prior.is_whole or isinstance(model, Emulator)):
        return "newton", f"With {FEW_READINGS} readings or fewer, the Newton map can weigh each sample exactly."
    return "auto", "KRnet is tried first, and the Newton map takes over where it falls short."


def _allows_newton(recipe: Recipe, prior: JointPrior) -> bool:
    return not prior.has_edges and recipe.forward == "solver" and recipe.error_model in ("auto", "integrated")


def _require_possible(sampler: str, recipe: Recipe, prior: JointPrior) -> None:
    if recipe.printed_prior and not isinstance(prior.parts[0], PrintedPrior):
        raise InputError(
            "The paper's recipe needs a prior that was trained with --likelihood gaussian. "
            "Name one with --prior, or use the default recipe."
        )
    if (sampler == "tempered" or prior.has_edges) and recipe.error_model not in ("auto", "sampled"):
        raise InputError(
            "Facies priors and --method tempered need the sampled error model. Leave out --error-model and --recipe."
        )
    if sampler == "tempered" and recipe.tempered.minutes:
        raise InputError("Tempered chains, which facies priors use, cool by steps. Give --steps in place of --minutes.")
    if sampler == "newton" and not _allows_newton(recipe, prior):
        raise InputError(
            "--method newton needs a prior without facies, the solver and the integrated error model. "
            "Leave out --method, or else --forward, --error-model and --recipe."
        )
    if prior.sizes and sampler != "newton":
        raise InputError(
            f"Only the Newton map can estimate the {prior.sizes[0].name}. Give it as a number. Or leave out --method, "
            "--recipe, --forward and --error-model, and use a prior without facies."
        )


def _error_model(sampler: str, recipe: Recipe, prior: JointPrior, model: ForwardModel) -> tuple[str, str]:
    """The first rule that applies."""
    if recipe.error_model != "auto":
        return recipe.error_model, "set by the recipe or the user"
    if sampler == "newton":
        return "integrated", "the Newton map needs its Jacobian"
    if recipe.forward == "surrogate" or not model.has_jacobian:
        return "sampled", "the forward model has no Jacobian"
    if prior.is_whole:
        return "integrated", "the prior leaves nothing out"
    if sampler == "auto" and not isinstance(model, Emulator):  # whose rounds have no Newton map to turn to
        return "integrated", "trial samples show that the linearisation holds"
    return "auto", "trial samples fit the data"


def _completion(recipe: Recipe, prior: JointPrior, problem: Problem, model: ForwardModel) -> str:
    field = prior.parts[0]
    if isinstance(field, FaciesPrior):
        has_slopes = model.has_jacobian and not isinstance(model, Emulator)
        is_affordable = MixedCompletion.can_afford(len(problem.observations), prior.layout.size)
        return "mixed facies" if field.facies.is_mixed and has_slopes and is_affordable else "facies"
    if recipe.error_model == "none" or prior.is_whole:
        return "prior"
    return "linear"


class RoutedSearch:
    """Runs the route's search. An amortised network's proposal, or trial samples, may turn it another way."""

    def __init__(self, route: Route, recipe: Recipe, prior: JointPrior, readings: int, completer: Completer) -> None:
        self._route = route
        self._completer = completer
        self._tempering = Tempering(prior, readings, recipe.tempered) if route.search == "tempering" else None
        self._from_proposal = Tempering(prior, readings, recipe.proposed) if recipe.amortised else None

    def run(self, task: Task, seed: int, monitor: Monitor) -> SearchResult:
        if self._from_proposal and self._proposal_needs_chains(task, seed):
            return self._from_proposal.run(task, seed, monitor)
        if self._tempering:
            return self._tempering.run(task, seed, monitor)
        route = self._route
        error_model = "integrated" if route.error_model == "auto" else route.error_model
        search = find_mode(task, error_model, route.error_model_reason, seed)
        if error_model == "integrated" and route.sampler != "newton" and not task.prior.is_whole:
            search = self._after_trial(search, seed)
        return roughened_if_harmless(search, seed)

    def _proposal_needs_chains(self, task: Task, seed: int) -> bool:
        """A proposal can show that a posterior has several modes, which Gauss-Newton would never learn."""
        if task.proposal is None or task.prior.sizes:
            return False
        if self._tempering:
            return True
        return not is_nearly_gaussian(task.proposal, task.prior.dimension, Stream.PROPOSALS.of(seed))

    def _after_trial(self, integrated: SearchResult, seed: int) -> SearchResult:
        """Measure the nonlinearity. An error model of "auto" becomes the sampled one where that fits better."""
        trial = trial_samples(integrated, self._completer, seed)
        integrated = replace(integrated, nonlinearity=integrated.mode.nonlinearity(trial.rows, trial.predicted))
        if self._route.error_model != "auto" or trial.misfit <= misfit_limit(len(integrated.task.data)):
            return integrated
        reason = "the problem is strongly nonlinear: trial samples fit better than with the integrated one"
        sampled = find_mode(integrated.task, "sampled", reason, seed)
        if trial_samples(sampled, self._completer, seed).misfit < trial.misfit:
            return sampled
        return replace(integrated, reason="trial samples miss the data, but by less than with the sampled one")


class RoutedSampler:
    """Runs the route's sampler, unless an amortised network's draws will do. Its draws carry the reason."""

    def __init__(self, route: Route, recipe: Recipe, prior: JointPrior) -> None:
        self._route = route
        names = {"auto": ["krnet", "newton"], "tempered": []}.get(route.sampler, [route.sampler])
        self._samplers = {name: SAMPLERS[name](prior, recipe) for name in names}
        self._importance = ImportanceSampler(recipe.krnet.draws)

    def run(self, search: SearchResult, seed: int, monitor: Monitor) -> Draws:
        draws, reason = self._from_proposal(search, seed) or self._from_route(search, seed, monitor)
        return replace(draws, reason=f"{reason} {draws.reason}".strip())

    def _from_proposal(self, search: SearchResult, seed: int) -> tuple[Draws, str] | None:
        proposal = search.task.proposal
        if proposal is None:
            return None
        if search.chains is not None:
            return search.chains, "The posterior may have several modes, so chains corrected the network's draws."
        # Weights hold any sizes fixed, and take the model as linear in the residual. The Newton map does neither.
        is_linear = self._route.sampler != "newton" and (search.nonlinearity or 0) <= MOST_NONLINEARITY
        if search.mode.sizes or not (is_linear or search.task.prior.is_whole):
            return None
        draws = self._importance.run(search, proposal, seed)
        return (draws, "The network's draws were close enough for importance weights to correct.") if draws else None

    def _from_route(self, search: SearchResult, seed: int, monitor: Monitor) -> tuple[Draws, str]:
        def draw(name: str) -> Draws:
            return self._samplers[name].run(search, seed, monitor)

        route = self._route
        if route.sampler == "tempered":
            assert search.chains is not None
            return search.chains, route.reason
        if route.sampler != "auto":
            return draw(route.sampler), route.reason
        if search.mode.error.kind == "sampled":
            return draw("krnet"), "The sampled error model fits best, and the Newton map cannot use it."
        if (search.nonlinearity or 0) > MOST_NONLINEARITY:
            return draw("newton"), "The model is too far from linear for KRnet, so the Newton map drew the samples."
        draws = draw("krnet")
        if draws.importance and draws.importance.pareto_k < RELIABLE_K:
            return draws, "The model is nearly linear in the fine detail, and KRnet's weights are reliable."
        return draw("newton"), "KRnet's weights stayed unreliable, so the Newton map took over."


def assemble(
    route: Route, recipe: Recipe, prior: JointPrior, problem: Problem, model: ForwardModel, exact: ForwardModel
) -> Inversion:
    """`model` stands in the likelihood, and `exact` completes the samples."""
    completer = _completer(route.completion, prior, problem)
    searcher: Searcher = RoutedSearch(route, recipe, prior, len(exact.datum), completer)
    if prior.has_edges:  # facies can spread a reading over orders of magnitude
        searcher = Warping(searcher, model, exact)
    # A sensor is judged by the linearised problem. That needs one mode, and an account of what z leaves out.
    seeks_blunders = route.search == "Gauss-Newton" and route.error_model != "none"
    return Inversion(searcher, RoutedSampler(route, recipe, prior), completer, recipe.samples, seeks_blunders)


def _completer(kind: str, prior: JointPrior, problem: Problem) -> Completer:
    field, mask = prior.parts[0], prior.layout.mask
    if not isinstance(field, FaciesPrior):
        return Completer(LinearCompletion.at if kind == "linear" else PriorCompletion.at, mask)
    at = MixedCompletion.at if kind == "mixed facies" else FaciesCompletion.at
    return Completer(partial(at, field, WellLogs.of(problem)), mask)
