"""Training a network that gives the posterior of any readings of one set-up."""

import time
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.amortisation.network import FACIES, SMOOTH, Effort, fit, posterior_module
from drkrnet_tf.amortisation.simulations import STAGE, Coordinates, Simulating, typical_sigma
from drkrnet_tf.errors import InputError
from drkrnet_tf.forward.model import Forward
from drkrnet_tf.inversion.amortised import RECORD, Amortised, set_up_record, write_amortised
from drkrnet_tf.inversion.predictors import SimulatorSource, completed, opened
from drkrnet_tf.inversion.stages import features_of, require_supported
from drkrnet_tf.learning.priors import PriorSource, joint_prior, prior_for
from drkrnet_tf.posterior.emulation import Emulation
from drkrnet_tf.posterior.noise import Noise, Term
from drkrnet_tf.posterior.series_errors import OWN_SHARES, noise_model, with_relative_sigma
from drkrnet_tf.priors.files import PRIOR_FILES
from drkrnet_tf.priors.learned import LearnedPrior
from drkrnet_tf.priors.prior import draw_sizes
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.seeds import require_seed
from drkrnet_tf.simulators.runner import Runner
from drkrnet_tf.simulators.workers import Runs
from drkrnet_tf.storage.folders import whole_folder
from drkrnet_tf.training.jobs import training_job
from drkrnet_tf.training.monitor import exported_files

MINUTES = 10.0
MOST_READINGS = 2000


def amortise(
    problem: Problem,
    prior: PriorSource = None,
    *,
    minutes: float | None = None,
    steps: int | None = None,
    relative_sigma: float | None = None,
    simulator: SimulatorSource = None,
    runs: Runs | None = None,
    seed: int = 0,
    folder: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Amortised:
    """Learn the posterior for all readings at the problem's sensors. Their values are not used.

    Args:
        problem: It has the sensors, and their noise.
        prior: As in `invert`.
        minutes: For simulating and training together. By default 10, unless `steps` is given.
        steps: Of training, which is then repeatable.
        relative_sigma: The noise as a share of each reading, in place of the problem's.
        simulator: It is run on draws from the prior. An emulator of those, and of all its stored runs, stands for it.
        runs: How to run it, and how often.
        seed: Fixes every random draw.
        folder: Gets the network, TensorBoard's logs, and checkpoints from which a run that was cut short resumes.
        overwrite: Whether to replace a finished network there.
        progress: Whether to show how far the work has got.
    """
    require_seed(seed)
    _require_positive(minutes=minutes, steps=steps, relative_sigma=relative_sigma)
    if len(problem.observations) > MOST_READINGS:
        raise InputError(
            f"The problem has {len(problem.observations):,} readings, and `amortise` takes up to {MOST_READINGS:,}. "
            "Use fewer, or `drkrnet invert`."
        )
    problem = completed(problem, simulator, prior)
    share = relative_sigma or (OWN_SHARES if any(problem.observations.relative) else None)
    field = prior_for(problem, prior) if problem.has_field else None
    joint = joint_prior(problem, field)
    effort = Effort(steps, minutes or (None if steps else MINUTES), FACIES if joint.has_edges else SMOOTH)
    with opened(problem, simulator, runs, progress) as predictor:
        require_supported(problem, predictor)
        set_up = set_up_record(problem, joint, predictor)
        budget = predictor.runs.budget if isinstance(predictor, Runner) else None
        settings = (set_up, problem.observations.sigma.tolist(), share, effort, budget, seed)
        outputs = exported_files("posterior")
        if isinstance(field, LearnedPrior):
            outputs += [f"prior/{name}" for name in ("prior.json", *PRIOR_FILES)]
        with training_job(folder, RECORD, outputs, settings, progress, overwrite) as job:
            started = time.monotonic()
            record: dict[str, Any] = {"relative_sigma": share, "seed": int(seed), "noise": _in_words(problem, share)}
            if isinstance(predictor, Runner):
                emulation = Emulation(joint, features_of(problem, joint.layout), predictor, seed)
                datum = emulation.emulator.datum
                noise_of = partial(_noise, problem, share, datum)
                model, error, record["runs"] = emulation.over_prior(partial(typical_sigma, noise_of))
                noise_of = partial(noise_of, terms=(error,))
            else:
                model, datum = Forward(predictor), predictor.datum
                noise_of = partial(_noise, problem, share, datum)
            coordinates = Coordinates(joint)
            simulating = Simulating(coordinates, model, noise_of, seed)
            simulations = simulating.run(effort.simulations, effort.minutes_of(STAGE), job.monitor, job.checkpoint)
            features, fitted, training = fit(simulations, joint.dimension, effort, seed, job)
            record |= training | {"seconds": round(time.monotonic() - started)}
            module = posterior_module(coordinates, features, fitted, datum)
            network = Amortised(module, set_up, record, None if prior is None else field)
            if job.folder is not None:
                with whole_folder(job.folder, RECORD) as unfinished:
                    write_amortised(network, unfinished)
    return network


def _noise(
    problem: Problem,
    share: float | str | None,
    datum: np.ndarray,
    exact: np.ndarray,
    rng: np.random.Generator,
    terms: tuple[Term, ...] = (),
) -> Noise:
    """That of readings whose values would be `exact`, measured from `datum`. `terms` are added to the problem's."""
    seen = with_relative_sigma(problem.observations, datum + exact, share)
    model = noise_model(problem, seen, exact)
    return replace(model, terms=(*model.terms, *terms)).at(draw_sizes(model.sizes, rng), exact)


def _in_words(problem: Problem, share: float | str | None) -> str:
    sigma = problem.observations.sigma
    if isinstance(share, str):
        shares = dict.fromkeys(f"{100 * noise[1]:g}%" for noise in problem.observations.relative if noise)
        return f"the problem's, with its relative_sigma of {' or '.join(shares)} of each reading"
    if share:
        return f"{100 * share:g}% of each reading"
    if np.isnan(sigma).any():
        return "of unknown size, since the problem gives no sigma in numbers. For a share, use --relative-sigma"
    sizes = " to ".join(dict.fromkeys([f"{sigma.min():.3g}", f"{sigma.max():.3g}"]))
    return f"the problem's sigma of {sizes}, whatever a reading's value. For a share, use --relative-sigma"


def _require_positive(**numbers: float | None) -> None:
    for name, number in numbers.items():
        kind, noun = (Integral, "whole") if name == "steps" else (Real, "finite")
        if number is not None and not (isinstance(number, kind) and 0 < number < np.inf):
            raise InputError(f"{name} is {number!r}. Give a {noun} number above 0.")
