"""From a user's choices to a posterior."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.forward.own import OwnForward
from drkrnet_tf.inversion.amortised import Amortised, amortised_from
from drkrnet_tf.inversion.inferring import infer
from drkrnet_tf.inversion.model_doubts import with_model_doubts
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.inversion.samples import forecast_keys
from drkrnet_tf.inversion.simulating import SimulatorSource, completed, opened, require_runs
from drkrnet_tf.inversion.stages import SetUp, Stages, prepare, stages_for
from drkrnet_tf.learning.priors import PriorSource, require_known_facies
from drkrnet_tf.posterior.recipes import Recipe, choose_recipe
from drkrnet_tf.priors.prior import FunctionPrior
from drkrnet_tf.problem.flow import FlowModel, flow_fingerprint
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.wording import field_symbol
from drkrnet_tf.simulators.modflow import Modflow6
from drkrnet_tf.simulators.workers import Runs
from drkrnet_tf.surrogate.surrogate import Surrogate, SurrogateForward
from drkrnet_tf.training.jobs import require_seed
from drkrnet_tf.training.monitor import Monitor


def invert(
    problem: Problem,
    prior: PriorSource = None,
    *,
    simulator: SimulatorSource = None,
    runs: Runs | None = None,
    amortised: Amortised | str | Path | None = None,
    recipe: str = "default",
    method: str = "auto",
    forward: str | None = None,
    error_model: str | None = None,
    surrogate: Surrogate | str | Path | None = None,
    samples: int | None = None,
    steps: int | None = None,
    minutes: float | None = None,
    decoder_draw: bool = False,
    seed: int = 0,
    logs: str | Path | None = None,
    progress: bool = False,
) -> Posterior:
    """Infer the field. `prior` is a prior, its folder or a shipped name; by default, the problem file's [prior].

    A setting that is None is the recipe's. The recipe "thorough" is for posteriors that are far from Gaussian.
    The method "auto" is "tempered" for a facies prior, and "hmc" in that recipe. Otherwise it is "newton" where there
    are few readings, a size is to be estimated or the model is far from linear, and "krnet" elsewhere.
    `steps` is the length of each chain, or the most that KRnet may take. `minutes` has the sampler run for that long.
    `simulator` takes the built-in solver's place, and `runs` says how to run it. `logs` is a folder for TensorBoard.
    `amortised` is what `amortise` made, or its folder. Its draws are checked and corrected, and it brings its prior.

    With the built-in solver, a further call that changes only the readings' values and sigmas is not compiled again.
    """
    forward = forward or ("surrogate" if surrogate is not None else None)
    network = None if amortised is None else amortised_from(amortised)
    prior = network.prior if network and prior is None else prior
    chosen = choose_recipe(recipe, method, forward, error_model, samples, steps, decoder_draw, minutes, bool(network))
    monitor = Monitor(progress, Path(logs) if logs else None)
    return follow_recipe(problem, prior, chosen, seed, monitor, surrogate, simulator, runs, network)


def follow_recipe(
    problem: Problem,
    prior: PriorSource,
    recipe: Recipe,
    seed: int,
    monitor: Monitor,
    surrogate: Surrogate | str | Path | None = None,
    simulator: SimulatorSource = None,
    runs: Runs | None = None,
    network: Amortised | None = None,
) -> Posterior:
    require_seed(seed)
    started = time.perf_counter()
    problem = completed(problem, simulator, prior)
    if not np.isfinite(problem.observations.value).all():
        raise InputError("Some observations have no value. Read the problem with its values, or leave them out.")

    def finished(stages: Stages) -> Posterior:
        require_known_facies(problem, stages.field_prior)
        posterior = infer(stages, problem, seed, monitor, network.proposal(problem, stages) if network else None)
        posterior.settings = describe(stages, problem, prior) | posterior.settings | {"seed": int(seed)}
        if network:
            posterior.settings["amortised"] = network.record
        if "simulator" not in posterior.settings:
            posterior.diagnostics = with_model_doubts(problem, posterior)
        posterior.timings["total"] = round(time.perf_counter() - started, 2)
        return posterior

    if simulator is None and surrogate is None and not isinstance(prior, FunctionPrior):
        require_runs(runs)
        return finished(stages_for(SetUp.of(problem, prior, recipe, monitor.progress)))
    with opened(problem, simulator, runs, monitor.progress) as predictor:
        return finished(prepare(problem, prior, recipe, predictor, seed, surrogate, monitor.progress))


def describe(stages: Stages, problem: Problem, source: PriorSource) -> dict[str, Any]:
    """The settings that are stored with a result."""
    recipe, prior = stages.recipe, stages.field_prior
    settings: dict[str, Any] = {name: getattr(recipe, name) for name in ("method", "forward", "samples")}
    settings = {"recipe": recipe.name, **settings, "field": f"ln {field_symbol(problem.flow)}"}
    if stages.emulation:
        simulator = stages.emulation.runner.simulator
        settings |= {"forward": "simulator", "simulator": str(simulator), "has_field": problem.has_field}
        if isinstance(simulator, Modflow6):
            settings["model_fingerprint"] = simulator.fingerprint
        if problem.forecasts:
            settings["forecast_keys"] = forecast_keys(problem.forecasts)
    if problem.mesh and not problem.mesh.is_plain:
        settings["cells"] = "turned" if problem.mesh.is_even else "uneven"
    if isinstance(stages.exact, OwnForward):
        settings |= {"forward": "simulator", "simulator": str(stages.exact.simulator)}
    named = {"name": str(source)} if isinstance(source, str | Path) else {}
    settings["prior"] = {**named, "dimension": prior.dimension, **prior.record} if problem.has_field else {}
    settings["unknowns"] = [
        {
            "name": one.name,
            "target": one.target,
            "varies": one.varies,
            "zones": [*one.zone_names],
            "is_factor": one.is_factor,
        }
        for one in problem.unknowns
    ]
    if isinstance(stages.model, SurrogateForward):
        settings["surrogate"] = stages.model.surrogate.record
    for sampler in {"hmc": ("krnet", "hmc"), "auto": ("krnet",)}.get(recipe.method, (recipe.method,)):
        if hasattr(recipe, sampler):
            settings[sampler] = asdict(getattr(recipe, sampler))
    if recipe.amortised:
        settings["proposed"] = asdict(recipe.proposed)
    if isinstance(problem.flow, FlowModel):
        settings["flow_fingerprint"] = flow_fingerprint(problem.flow)
    return settings
