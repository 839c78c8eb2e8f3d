"""From a user's settings to a recipe, and what cannot go together."""

from dataclasses import replace
from typing import Any

import numpy as np

from drkrnet_tf.choices import require_choice
from drkrnet_tf.errors import InputError
from drkrnet_tf.posterior.recipes import RECIPES, Recipe
from drkrnet_tf.posterior.samplers.chains import MIN_STEPS
from drkrnet_tf.posterior.samplers.newton import FEW_READINGS
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.priors.learned import PrintedPrior
from drkrnet_tf.problem.problem import Problem

MIN_DRAWS = 640  # fewer would say little about Pareto k


def choose_recipe(
    name: str,
    method: str = "krnet",
    forward: str | None = None,
    error_model: str | None = None,
    samples: int | None = None,
    steps: int | None = None,
    decoder_draw: bool = False,
    minutes: float | None = None,
    amortised: bool = False,
) -> Recipe:
    """The method "auto" stays so, until `suited` knows the prior and the problem."""
    for setting, value in {"recipe": name, "method": method, "forward": forward, "error_model": error_model}.items():
        require_choice(setting, value)
    if (samples is not None and samples < 2) or (steps is not None and steps < MIN_STEPS):
        raise InputError(f"It takes 2 or more samples, and {MIN_STEPS} or more steps.")
    if minutes is not None and not 0 < minutes < float("inf"):
        raise InputError(f"minutes is {minutes!r}. Give a finite number above 0.")
    given: dict[str, Any] = {"method": method, "forward": forward, "error_model": error_model, "samples": samples}
    recipe = replace(RECIPES[name], **{setting: value for setting, value in given.items() if value is not None})
    if recipe.printed_prior and recipe.error_model != "none":
        raise InputError("The paper's recipe has no error model. Leave out --error-model, or use the default recipe.")
    if amortised and (recipe.printed_prior or minutes):
        raise InputError("--amortised goes with neither the paper's recipe nor --minutes. Leave one of them out.")
    if recipe.forward == "surrogate" and recipe.error_model == "integrated":
        raise InputError("The integrated error model needs the solver. Use --error-model sampled, or --forward solver.")
    if decoder_draw and not (recipe.printed_prior and method in ("auto", "krnet")):
        raise InputError("--decoder-draw belongs to the paper's KRnet. Add --recipe paper, or leave it out.")
    draws = max(MIN_DRAWS, recipe.krnet.draws * recipe.samples // RECIPES[name].samples)
    recipe = replace(recipe, krnet=replace(recipe.krnet, decoder_draw=decoder_draw, draws=draws), amortised=amortised)
    if steps or minutes:
        for sampler in (RECIPES[name].method, "tempered", "proposed") if method == "auto" else (method, "proposed"):
            if hasattr(recipe, sampler):
                recipe = replace(recipe, **{sampler: replace(getattr(recipe, sampler), steps=steps, minutes=minutes)})
        recipe = replace(recipe, newton_minutes=minutes)
    return replace(recipe, krnet=replace(recipe.krnet, until_level=False)) if recipe.krnet.minutes else recipe


def suited(recipe: Recipe, prior: JointPrior, problem: Problem, is_emulated: bool = False) -> Recipe:
    """The recipe with its method chosen, unless it cannot serve this prior."""
    if recipe.printed_prior and not isinstance(prior.parts[0], PrintedPrior):
        raise InputError(
            "The paper's recipe needs a prior that was trained with --likelihood gaussian. "
            "Name one with --prior, or use the default recipe."
        )
    method = recipe.method if recipe.method != "auto" else _best_method(recipe, prior, problem, is_emulated)
    if (method == "tempered" or prior.has_edges) and recipe.error_model not in ("auto", "sampled"):
        raise InputError(
            "Facies priors and --method tempered need the sampled error model. Leave out --error-model and --recipe."
        )
    if method == "tempered" and recipe.tempered.minutes:
        raise InputError("Tempered chains, which facies priors use, cool by steps. Give --steps in place of --minutes.")
    if method == "newton" and not _allows_newton(recipe, prior):
        raise InputError(
            "--method newton needs a prior without facies, the solver and the integrated error model. "
            "Leave out --method, or else --forward, --error-model and --recipe."
        )
    if prior.sizes and method != "newton":
        raise InputError(
            f"Only the Newton map can estimate the {prior.sizes[0].name}. Give it as a number. Or leave out --method, "
            "--recipe, --forward and --error-model, and use a prior without facies."
        )
    return replace(recipe, method=method)


def _best_method(recipe: Recipe, prior: JointPrior, problem: Problem, is_emulated: bool) -> str:
    """It stays "auto" where only trial samples can tell whether KRnet's linearisation holds.

    KRnet takes far more solves, each with its gradient, than transient flow can afford.
    """
    if prior.has_edges:
        return "tempered"
    own = RECIPES[recipe.name].method
    if own != "krnet" or not _allows_newton(recipe, prior):
        return own
    seen = problem.observations
    if prior.sizes or problem.is_transient or not problem.has_field:
        return "newton"
    if not prior.is_linear:  # Newton's steps stall at the kinks of a network, which KRnet takes as they are
        return own
    if np.isnan(seen.sigma).any():
        return "newton"
    if prior.is_whole:  # KRnet's weights are then against the whole posterior
        return own
    return "newton" if len(seen) <= FEW_READINGS and not is_emulated else "auto"


def _allows_newton(recipe: Recipe, prior: JointPrior) -> bool:
    return not prior.has_edges and recipe.forward == "solver" and recipe.error_model in ("auto", "integrated")
