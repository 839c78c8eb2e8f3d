"""From a user's choices to a checked posterior."""

import time
from dataclasses import asdict, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from drkrnet_tf.diagnostics.diagnosis import diagnose
from drkrnet_tf.diagnostics.emulation import check_periods, with_simulator
from drkrnet_tf.diagnostics.sampling import with_network
from drkrnet_tf.errors import InputError
from drkrnet_tf.forward.model import CHECK_THE_PRIOR, Forward, require_solved
from drkrnet_tf.forward.own import OwnForward
from drkrnet_tf.inversion.amortised import Amortised, NetworkProposal, amortised_from
from drkrnet_tf.inversion.ensemble import forecast_keys
from drkrnet_tf.inversion.forecasts import as_readings, summarise_runs
from drkrnet_tf.inversion.model_doubts import with_model_doubts
from drkrnet_tf.inversion.predictors import SimulatorSource, completed, opened, require_runs
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.inversion.stages import SetUp, Stages, prepare, stages_for
from drkrnet_tf.learning.priors import PriorSource, require_known_facies
from drkrnet_tf.posterior.emulation import Corrected
from drkrnet_tf.posterior.inversion import Inferred, timed, using_cores
from drkrnet_tf.posterior.recipes import Recipe, choose_recipe
from drkrnet_tf.posterior.series_errors import noise_model
from drkrnet_tf.posterior.task import Stream, Task
from drkrnet_tf.priors.learned import PrintedPrior
from drkrnet_tf.priors.prior import FunctionPrior
from drkrnet_tf.problem.flow import FlowModel, flow_fingerprint
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.report.wording import field_symbol
from drkrnet_tf.simulators.modflow import Modflow6
from drkrnet_tf.simulators.workers import Runs
from drkrnet_tf.surrogate.surrogate import Surrogate, SurrogateForward
from drkrnet_tf.training.batches import BATCH
from drkrnet_tf.training.jobs import require_seed
from drkrnet_tf.training.monitor import Monitor

CHECKED_SAMPLES = 500
PRIOR_DRAWS = 64
SIZE_DRAWS = 1000

# Beside a simulator's workers, the threads of NumPy's matrix products mostly wait for one another.
one_thread = partial(threadpool_limits, 1, "blas")


class _Outcome(NamedTuple):
    """`guessed` holds the exact readings of some of a proposal's own draws, if there was one."""

    posterior: Posterior
    inferred: Inferred
    guessed: np.ndarray


def infer(
    stages: Stages, problem: Problem, seed: int, monitor: Monitor, proposal: NetworkProposal | None = None
) -> Posterior:
    """`problem` has the set-up that `stages` were prepared for, with any readings.

    A `proposal` is used only if its network has seen readings like these.
    """
    usable = proposal if proposal and proposal.strangeness <= 1 else None
    route = _through_emulator if stages.emulation else _through_model
    posterior, inferred, guessed = route(stages, problem, seed, monitor, usable)
    if proposal:
        posterior.diagnostics = with_network(posterior.diagnostics, inferred, proposal.strangeness, guessed)
    return posterior


def _through_model(
    stages: Stages, problem: Problem, seed: int, monitor: Monitor, proposal: NetworkProposal | None
) -> _Outcome:
    task = replace(task_for(stages, problem), proposal=proposal)
    inferred = stages.inversion.run(task, seed, monitor)
    timings = dict(inferred.timings)
    with timed(timings, "diagnostics"), using_cores(task):
        checked = np.nan_to_num(inferred.rows[:CHECKED_SAMPLES])
        predicted = require_solved(stages.exact.readings(checked), checked, CHECK_THE_PRIOR)
        from_prior = None
        if inferred.search.mode.sizes:
            from_prior = stages.exact.readings(np.nan_to_num(stages.prior.sample(PRIOR_DRAWS)))
        posterior = _posterior(stages, problem, inferred, predicted, from_prior, timings)
        if stages.forecaster:
            forecasts = require_solved(stages.forecaster.readings(checked), checked, CHECK_THE_PRIOR)
            datum = np.concatenate([stages.exact.datum, stages.forecaster.datum])
            posterior.forecast_samples = forecasts
            posterior.forecast_readings = as_readings(problem, predicted, forecasts, datum, posterior.sizes, seed)
        guessed = stages.exact.readings(np.nan_to_num(proposal.rows(BATCH, seed))) if proposal else predicted[:0]
    return _Outcome(posterior, inferred, guessed)


def task_for(stages: Stages, problem: Problem) -> Task:
    seen, datum = problem.observations, stages.exact.datum
    noise = noise_model(problem, seen, seen.value - datum)
    return Task(stages.prior, Forward(stages.model), Forward(stages.exact), seen.value, datum, noise)


def _through_emulator(
    stages: Stages, problem: Problem, seed: int, monitor: Monitor, proposal: NetworkProposal | None
) -> _Outcome:
    emulation, seen = stages.emulation, problem.observations
    assert emulation is not None
    runner = emulation.runner
    timings: dict[str, float] = {}
    with timed(timings, "emulator"), one_thread():
        noise = noise_model(problem, seen, seen.value)
        emulated = emulation.run(stages.inversion, seen.value, noise, seed, proposal.rows if proposal else None)
    inferred = stages.inversion.run(replace(emulated.task, proposal=proposal), seed, monitor)
    timings |= inferred.timings
    with timed(timings, "real runs"), one_thread():
        corrected = emulation.correct(emulated, inferred, seed)
    with timed(timings, "diagnostics"), one_thread():
        inferred = _corrected_first(inferred, corrected, seed)
        predicted, forecasts = np.split(corrected.outputs[corrected.solved], [len(seen)], 1)
        all_runs = emulated.runs.extended(corrected.rows, corrected.outputs)
        runs = summarise_runs(all_runs, len(seen), emulation.features, stages.prior.layout, inferred.rows)
        from_prior = runs.readings[runs.rounds == 0] if inferred.search.mode.sizes else None
        posterior = _posterior(stages, problem, inferred, predicted, from_prior, timings)
    if problem.forecasts:
        datum = np.zeros(corrected.outputs.shape[1])
        posterior.forecast_samples = forecasts
        posterior.forecast_readings = as_readings(problem, predicted, forecasts, datum, posterior.sizes, seed)
        checks = [*posterior.diagnostics.checks, *check_periods(problem.unknowns, posterior.unknowns)]
        posterior.diagnostics = replace(posterior.diagnostics, checks=checks)
    spent = {"budget": runner.runs.budget, "spent": runner.spent}
    spent |= {name: runner.tally[name] for name in ("adjoint", "reused", "failed")}
    settings = {"runs": spent, "emulator_error": emulated.error, "samples_run": len(predicted)}
    posterior = replace(
        posterior,
        problem=replace(problem, notes=problem.notes + runner.notes),
        diagnostics=with_simulator(posterior.diagnostics, problem, emulated, corrected, runner),
        settings=posterior.settings | settings,
        runs=runs,
    )
    return _Outcome(posterior, inferred, emulated.runs.outputs[emulated.runs.rounds == 1, : len(seen)])


def _corrected_first(inferred: Inferred, corrected: Corrected, seed: int) -> Inferred:
    """The samples that the simulator has run, and then the emulator's, with new ones for those that failed."""
    run = np.where(inferred.search.task.prior.layout.mask, corrected.rows[corrected.solved], np.nan)
    parts = [run, inferred.rows[len(corrected.rows) :]]
    if lost := int(np.sum(~corrected.solved)):
        parts.append(inferred.more_rows(lost, seed + 1))
    return replace(inferred, rows=np.vstack(parts, dtype=np.float32))


def _posterior(
    stages: Stages,
    problem: Problem,
    inferred: Inferred,
    predicted: np.ndarray,
    from_prior: np.ndarray | None,
    timings: dict[str, float],
) -> Posterior:
    search, unknowns = inferred.search, stages.prior.layout.unpack_array(inferred.rows)
    samples = stages.ln_k(unknowns)
    unknowns.pop(LNK, None)
    drawn = search.sizes.pick(SIZE_DRAWS, Stream.SIZES.of(0))
    sizes = {name: np.array([one[name] for one in drawn]) for name in search.sizes.names}
    return Posterior(
        problem.grid,
        samples,
        diagnose(problem, inferred, predicted, sizes, from_prior),
        _settings(inferred),
        timings,
        inferred.draws.pool(),
        cache(inferred.saved_model),
        _maps(stages, inferred, samples),
        problem,
        unknowns=unknowns,
        sizes=sizes,
        predicted=predicted,
    )


def _settings(inferred: Inferred) -> dict[str, str]:
    """Those that were settled only by the readings."""
    search = inferred.search
    reason = "it only guides the Newton map, which integrates nothing out" if inferred.draws.whole else search.reason
    method = {"method": inferred.draws.method, "method_reason": inferred.draws.reason}
    return {**method, "error_model": search.mode.error.kind, "error_model_reason": reason}


def _maps(stages: Stages, inferred: Inferred, samples: np.ndarray) -> dict[str, np.ndarray]:
    prior = stages.field_prior
    maps = {"prior_std": np.sqrt(stages.ln_k_moments[1]).astype(np.float32)}
    if prior.facies:
        maps["facies_probability"] = prior.facies.chances(samples)
    if isinstance(prior, PrintedPrior):
        maps["printed_variance"] = prior.printed_variance(inferred.draws.pool().pick(len(samples), 0))
    return maps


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
    if k_unit := problem.units.of("speed"):
        settings["k_unit"] = k_unit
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
