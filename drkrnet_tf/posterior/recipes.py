"""The paper's method, the default one and a thorough one: sets of settings over the same code."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from drkrnet_tf.choices import require_choice
from drkrnet_tf.errors import InputError

MIN_DRAWS = 640  # fewer would say little about Pareto k

MIN_STEPS = 40


@dataclass(frozen=True)
class ChainSettings:
    """Each chain takes `steps` or runs for `minutes`, whichever ends first. The last share `kept` of that counts."""

    chains: int
    steps: int | None
    kept: float
    minutes: float | None = None


@dataclass(frozen=True)
class FlowSettings:
    """With `fixed_draws`, training cycles through that many for all of `steps`, as in the paper.

    Otherwise every step has fresh noise. With `until_level`, training ends when the loss stops falling. `blocks` is
    the paper's K, by default the root of the dimension. `draws` are weighed against the target afterwards.
    """

    depth: int
    rotation: bool
    batch_size: int
    learning_rate: float
    steps: int | None
    draws: int
    fixed_draws: int | None = None
    decoder_draw: bool = False
    blocks: int | None = None
    width: int = 48
    nonlinear: bool = False
    until_level: bool = False
    minutes: float | None = None


NUTS = ChainSettings(chains=8, steps=300, kept=0.8)
HMC = ChainSettings(chains=64, steps=250, kept=0.85)
TEMPERED = ChainSettings(chains=32, steps=480, kept=0.375)
PROPOSED = ChainSettings(chains=12, steps=300, kept=0.5)  # tempered chains that start from an amortised network


@dataclass(frozen=True)
class Recipe:
    """`printed_prior` uses the VAE as the paper does. Without `gaussian_start`, the samplers start from the prior."""

    name: str
    printed_prior: bool
    gaussian_start: bool
    resample: bool
    forward: str
    error_model: str
    samples: int
    krnet: FlowSettings
    pcn: ChainSettings
    nuts: ChainSettings = NUTS
    hmc: ChainSettings = HMC
    tempered: ChainSettings = TEMPERED
    method: str = "krnet"
    newton_minutes: float | None = None
    newton_steps: int | None = None
    proposed: ChainSettings = PROPOSED
    amortised: bool = False


RECIPES = {
    "default": Recipe(
        "default",
        printed_prior=False,
        gaussian_start=True,
        resample=True,
        forward="solver",
        error_model="auto",
        samples=1000,
        krnet=FlowSettings(
            2, rotation=True, batch_size=64, learning_rate=7e-3, steps=400, draws=3200, blocks=2, until_level=True
        ),
        pcn=ChainSettings(chains=16, steps=2000, kept=0.8),
    ),
    "paper": Recipe(
        "paper",
        printed_prior=True,
        gaussian_start=False,
        resample=False,
        forward="surrogate",
        error_model="none",
        samples=2000,
        krnet=FlowSettings(
            8, rotation=False, batch_size=100, learning_rate=0.01, steps=250, draws=2000, fixed_draws=5000
        ),
        pcn=ChainSettings(chains=1, steps=10_000, kept=0.2),
    ),
}
RECIPES["thorough"] = replace(
    RECIPES["default"],
    name="thorough",
    method="hmc",
    krnet=FlowSettings(
        6, rotation=True, batch_size=32, learning_rate=3e-3, steps=1500, draws=3200, blocks=2, width=96, nonlinear=True
    ),
)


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
    """The method "auto" stays so, until `choose_route` knows the prior and the problem."""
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
        candidates = (RECIPES[name].method, "tempered") if method == "auto" else (method,)
        for sampler in (*candidates, "proposed"):
            if hasattr(recipe, sampler):
                limited = replace(getattr(recipe, sampler), steps=steps, minutes=minutes)
                recipe = replace(recipe, **{sampler: limited})
        recipe = replace(recipe, newton_minutes=minutes, newton_steps=steps)
    return replace(recipe, krnet=replace(recipe.krnet, until_level=False)) if recipe.krnet.minutes else recipe
