"""From a user's choices to a checked posterior."""

import time
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, cast

import numpy as np
from threadpoolctl import threadpool_limits

from drkrnet_tf.diagnostics.diagnosis import diagnose, without_blunders
from drkrnet_tf.diagnostics.emulation import check_periods, with_simulator
from drkrnet_tf.diagnostics.sampling import with_network
from drkrnet_tf.errors import InputError
from drkrnet_tf.forward.model import CHECK_THE_PRIOR, Forward, require_solved
from drkrnet_tf.forward.own import OwnForward
from drkrnet_tf.inversion.amortised import Amortised, NetworkProposal, amortised_from
from drkrnet_tf.inversion.ensemble import forecast_keys
from drkrnet_tf.inversion.forecasts import as_readings, summarise_runs
from drkrnet_tf.inversion.predictors import SimulatorSource, completed, opened, predictor_for
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.inversion.sharing import StagesElsewhere, chain_workers
from drkrnet_tf.inversion.stages import SetUp, Stages, prepare, stages_for
from drkrnet_tf.learning.priors import PriorSource, require_known_facies
from drkrnet_tf.posterior.emulation import Corrected
from drkrnet_tf.posterior.inversion import Inferred, timed, using_cores
from drkrnet_tf.posterior.recipes import Recipe, choose_recipe
from drkrnet_tf.posterior.series_errors import noise_model
from drkrnet_tf.posterior.task import Task
from drkrnet_tf.priors.learned import PrintedPrior
from drkrnet_tf.priors.prior import FunctionPrior
from drkrnet_tf.problem.flow import FlowModel, flow_fingerprint
from drkrnet_tf.problem.parameters import parameters_in
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.report.wording import field_symbol
from drkrnet_tf.seeds import Stream, require_seed
from drkrnet_tf.simulators.modflow import Modflow6
from drkrnet_tf.simulators.runner import Runner
from drkrnet_tf.simulators.workers import Runs
from drkrnet_tf.surrogate.surrogate import Surrogate, SurrogateForward
from drkrnet_tf.training.batches import BATCH
from drkrnet_tf.training.monitor import Monitor

CHECKED_SAMPLES = 500
PRIOR_DRAWS = 64

# Beside a simulator's workers, the threads of NumPy's matrix products mostly wait for one another.
one_thread = partial(threadpool_limits, 1, "blas")


def invert(
    problem: Problem | str | Path,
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
    checkpoints: str | Path | None = None,
    progress: bool = False,
) -> Posterior:
    """Infer the field. A setting that is None is the recipe's.

    With the built-in solver, a further call that changes only the readings' values and sigmas is not compiled again.

    Args:
        problem: From `read_problem` or `make_problem`. Or a PEST control file, whose command is then run.
        prior: A prior, its folder or a shipped name. By default, the problem file's [prior].
        simulator: In place of the built-in solver.
        runs: How to run it. With no simulator, its workers or scheduler share out any chains.
        amortised: What `amortise` made, or its folder. It brings its prior, and its draws are corrected.
        recipe: "default"; "thorough", for a posterior that is far from Gaussian; or "paper".
        method: The sampler: "krnet", "newton", "hmc", "pcn", "nuts", "tempered", or "auto" to have it chosen.
        forward: What predicts the readings: "solver" or "surrogate".
        error_model: How to count what the latent numbers leave out: "auto", "integrated", "sampled" or "none".
        surrogate: A surrogate or its folder, in place of the solver.
        samples: How many fields to draw.
        steps: The length of each chain, or the most that KRnet may take.
        minutes: Has the sampler run for that long.
        decoder_draw: In the paper's recipe, fits a draw of the decoder in place of its mean.
        seed: Fixes every random draw.
        logs: A folder for TensorBoard.
        checkpoints: A folder for the checkpoint of long chains, from which the same call resumes.
        progress: Whether to show how far the work has got.
    """
    forward = forward or ("surrogate" if surrogate is not None else None)
    network = None if amortised is None else amortised_from(amortised)
    prior = network.prior if network and prior is None else prior
    chosen = choose_recipe(recipe, method, forward, error_model, samples, steps, decoder_draw, minutes, bool(network))
    monitor = Monitor(progress, Path(logs) if logs else None, Path(checkpoints) if checkpoints else None)

    def follow(problem: Problem, simulator: SimulatorSource) -> Posterior:
        return follow_recipe(problem, prior, chosen, seed, monitor, surrogate, simulator, runs, network)

    if isinstance(problem, Problem) and not parameters_in(problem.unknowns):
        return follow(problem, simulator)
    from drkrnet_tf.inversion.pest import invert_case, usual_samples  # these load pandas
    from drkrnet_tf.simulators.pest.model import with_own_model

    require_seed(seed)
    problem, simulator = with_own_model(problem, simulator)
    chosen = replace(chosen, samples=samples or usual_samples(problem))
    with opened(completed(problem, simulator, prior), simulator, runs, progress) as runner:
        return invert_case(problem, cast(Runner, runner), seed, follow)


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

    predictor = predictor_for(problem, simulator, runs, monitor.progress)
    with ExitStack() as stack:
        if simulator is None and surrogate is None and not isinstance(prior, FunctionPrior):
            stages = stages_for(SetUp.of(problem, prior, recipe, monitor.progress))
        else:
            model = stack.enter_context(opened(problem, simulator, runs, monitor.progress))
            stages = prepare(problem, prior, recipe, model, seed, surrogate, monitor.progress)
        require_known_facies(problem, stages.field_prior)
        if runs and (runs.workers or runs.scheduler) and not stages.emulation:
            workers = chain_workers(StagesElsewhere.of(stages, problem, prior, recipe, simulator), runs)
            monitor = replace(monitor, workers=stack.enter_context(workers))
        posterior = infer(stages, problem, seed, monitor, network.proposal(problem, stages) if network else None)
    posterior.settings = describe(stages, problem, prior) | posterior.settings | {"seed": int(seed)}
    if network:
        posterior.settings["amortised"] = network.record
    posterior = predictor.checked(posterior)
    posterior.timings["total"] = round(time.perf_counter() - started, 2)
    return posterior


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


def task_for(stages: Stages, problem: Problem) -> Task:
    seen, datum = problem.observations, stages.exact.datum
    noise = noise_model(problem, seen, seen.value - datum)
    return Task(stages.prior, Forward(stages.model), Forward(stages.exact), seen.value, datum, noise)


def _through_model(
    stages: Stages, problem: Problem, seed: int, monitor: Monitor, proposal: NetworkProposal | None
) -> tuple[Posterior, Inferred, np.ndarray]:
    """The array has the exact readings of some of a proposal's own draws."""
    task = replace(task_for(stages, problem), proposal=proposal)
    inferred = stages.inversion.run(task, seed, monitor)
    timings = dict(inferred.timings)
    with timed(timings, "diagnostics"), using_cores(task):
        models = [stages.exact, stages.forecaster] if stages.forecaster else [stages.exact]
        checked = np.nan_to_num(inferred.rows[:CHECKED_SAMPLES])
        outputs = require_solved(np.hstack([model.readings(checked) for model in models]), checked, CHECK_THE_PRIOR)
        datum = np.concatenate([model.datum for model in models])
        from_prior = None
        if inferred.search.mode.sizes:
            from_prior = stages.exact.readings(np.nan_to_num(stages.prior.sample(PRIOR_DRAWS)))
        posterior = _posterior(stages, problem, inferred, outputs, datum, from_prior, seed)
        guessed = stages.exact.readings(np.nan_to_num(proposal.rows(BATCH, seed))) if proposal else outputs[:0]
    return replace(posterior, timings=timings), inferred, guessed


def _through_emulator(
    stages: Stages, problem: Problem, seed: int, monitor: Monitor, proposal: NetworkProposal | None
) -> tuple[Posterior, Inferred, np.ndarray]:
    """The sampler works on an emulator of the simulator, and the runs that are left correct the first samples."""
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
        outputs = corrected.outputs[corrected.solved]
        all_runs = emulated.runs.extended(corrected.rows, corrected.outputs)
        runs = summarise_runs(all_runs, len(seen), emulation.features, stages.prior.layout, inferred.rows)
        from_prior = runs.readings[runs.rounds == 0] if inferred.search.mode.sizes else None
        posterior = _posterior(stages, problem, inferred, outputs, np.zeros(outputs.shape[1]), from_prior, seed)
    if problem.forecasts:
        checks = [*posterior.diagnostics.checks, *check_periods(problem.unknowns, posterior.unknowns)]
        posterior.diagnostics = replace(posterior.diagnostics, checks=checks)
    spent = {"budget": runner.runs.budget, "spent": runner.spent}
    spent |= {name: runner.tally[name] for name in ("adjoint", "reused", "failed")}
    posterior.settings |= {"runs": spent, "emulator_error": emulated.error, "samples_run": len(outputs)}
    posterior.diagnostics = with_simulator(posterior.diagnostics, problem, emulated, corrected, runner)
    posterior.problem = replace(problem, notes=problem.notes + runner.notes)
    guessed = emulated.runs.outputs[emulated.runs.rounds == 1, : len(seen)]
    return replace(posterior, timings=timings, runs=runs), inferred, guessed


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
    outputs: np.ndarray,
    datum: np.ndarray,
    from_prior: np.ndarray | None,
    seed: int,
) -> Posterior:
    """`outputs` are the first samples' exact readings and then their forecasts, which a model counts from `datum`."""
    search, draws, prior = inferred.search, inferred.draws, stages.field_prior
    predicted, forecasts = np.split(outputs, [len(problem.observations)], 1)
    unknowns = stages.prior.layout.unpack_array(inferred.rows)
    samples = stages.ln_k(unknowns)
    unknowns.pop(LNK, None)
    if draws.whole:
        sizes = draws.whole.sizes
    else:
        drawn = search.sizes.pick(len(samples), Stream.SIZES.of(0))
        sizes = {name: np.array([one[name] for one in drawn]) for name in search.sizes.names}
    reason = "it only guides the Newton map, which integrates nothing out" if draws.whole else search.reason
    settings = {"method": draws.method, "method_reason": draws.reason}
    settings |= {"error_model": search.mode.error.kind, "error_model_reason": reason}
    maps = {"prior_std": np.sqrt(stages.ln_k_moments[1]).astype(np.float32)}
    if prior.facies:
        maps["facies_probability"] = prior.facies.chances(samples)
    if isinstance(prior, PrintedPrior):
        maps["printed_variance"] = prior.printed_variance(draws.pool().pick(len(samples), 0))
    diagnostics = diagnose(problem, inferred, predicted, sizes, from_prior)
    model = cache(inferred.saved_model)
    posterior = Posterior(problem.grid, samples, diagnostics, settings, {}, draws.pool(), model, maps, problem)
    posterior = replace(posterior, unknowns=unknowns, sizes=sizes, predicted=predicted)
    if problem.forecasts:
        posterior.forecast_samples = forecasts
        sound = replace(problem, observations=without_blunders(problem.observations, diagnostics))
        posterior.forecast_readings = as_readings(sound, predicted, forecasts, datum, sizes, seed)
    return posterior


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
            settings |= simulator.record()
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
