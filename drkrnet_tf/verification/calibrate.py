"""Are the error bars honest for this problem and prior? Invert synthetic truths and see."""

from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from drkrnet_tf.errors import InputError, NumericalError
from drkrnet_tf.fields import statistics
from drkrnet_tf.forward.model import require_solved
from drkrnet_tf.inversion.amortised import STRANGE, Amortised, NetworkProposal, amortised_from
from drkrnet_tf.inversion.invert import describe, infer
from drkrnet_tf.inversion.predictors import BoundModel, SimulatorSource, completed, opened, require_fields
from drkrnet_tf.inversion.sharing import StagesElsewhere
from drkrnet_tf.inversion.stages import Stages, prepare
from drkrnet_tf.learning.priors import PriorSource
from drkrnet_tf.posterior.recipes import choose_recipe
from drkrnet_tf.posterior.series_errors import noise_model, with_relative_sigma
from drkrnet_tf.priors.learned import LearnedPrior
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.progress import progress_bar
from drkrnet_tf.seeds import Stream, new_seed, require_seed
from drkrnet_tf.simulators.processes import Failure
from drkrnet_tf.simulators.runner import Runner
from drkrnet_tf.simulators.workers import Runs, working
from drkrnet_tf.storage.folders import claimed, remove_files, whole_folder
from drkrnet_tf.training.monitor import Monitor
from drkrnet_tf.verification.calibration import LEAST_VARIANCE, Calibration, score, score_forecasts, score_unknowns

SAMPLES = 320
ALWAYS_WRITTEN, THEN_EVERY = 30, 100  # truths; drawing the figure takes longer than a network's answer
RECORD, UNFINISHED = "calibration.json", "calibration-so-far.json"
OWN_DRAWS = (
    "Note: a saved prior holds none of its examples, so the truths are its own draws. That tests the inference, "
    "and not the prior. To test both, give --fields that it was not trained on."
)


class Trial(NamedTuple):
    """A `truth` as one row of all the unknowns, its noisy `readings`, its `forecasts`, and a seed to invert by."""

    truth: np.ndarray
    readings: np.ndarray
    forecasts: np.ndarray
    seed: int


def calibrate(
    problem: Problem,
    prior: PriorSource = None,
    *,
    truths: int | np.ndarray = 20,
    simulator: SimulatorSource = None,
    runs: Runs | None = None,
    amortised: Amortised | str | Path | None = None,
    recipe: str = "default",
    seed: int = 0,
    folder: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Calibration:
    """Observe each truth with the problem's sensors and noise, invert, and score the result.

    Args:
        problem: Its sensors and noise. The readings' values are needed only to estimate a sigma.
        prior: As for `invert`.
        truths: A stack of ln K, or how many fields to take that the prior was not trained on. Other unknowns are drawn.
        simulator: As for `invert`.
        runs: A simulator's budget for each truth. Without one, its workers or scheduler share out the truths.
        amortised: A network or its folder. Its uncorrected draws are scored, under the noise that it was trained for.
        recipe: As for `invert`.
        seed: For the truths, their noise and their inversions.
        folder: Where to write the scores and their figure, anew as the truths come in, if anywhere.
        overwrite: Whether to replace a finished calibration there.
        progress: Whether to show a progress bar.
    """
    require_seed(seed)
    network = None if amortised is None else amortised_from(amortised)
    prior = network.prior if network and prior is None else prior
    problem = completed(problem, simulator, prior)
    chosen = choose_recipe(recipe, "auto", samples=SAMPLES)
    with (
        claimed(folder, RECORD, overwrite, ["calibration.png"]),
        claimed(folder, UNFINISHED, outputs=["calibration-so-far.png"]),
        opened(problem, simulator, runs, progress) as predictor,
    ):
        stages = prepare(problem, prior, chosen, predictor, seed, progress=progress)
        if not (stages.ln_k_moments[1] > LEAST_VARIANCE).any():
            raise InputError(
                "`calibrate` scores ln K, and nothing here changes it. Add a [prior], or an unknown for K."
            )
        settings: dict[str, Any] = describe(stages, problem, prior) | {"seed": int(seed)}
        proposal = network.proposal(problem, stages) if network else None
        true_rows = _true_rows(stages, problem, truths, seed, top_up=bool(network))
        share = network.record["relative_sigma"] if network else None
        field = stages.field_prior
        if isinstance(field, LearnedPrior) and not isinstance(truths, np.ndarray) and not len(field.truths(1, seed)):
            Monitor(progress).say(OWN_DRAWS)
            settings["truths"] = "draws of the prior"
        trials = _observe_truths(stages, problem, predictor, true_rows, seed, share)
        start = Calibration([], len(true_rows) - len(trials), settings["field"])
        scored = ((index, _score_inversion(stages, problem, trial)) for index, trial in enumerate(trials))
        if proposal:
            usual = _in_networks_range(proposal, trials)
            start = replace(start, strange=len(trials) - len(usual))
            trials = usual
            settings |= {"method": "amortised", "amortised": proposal.network.record}
            scored = ((index, _score_network(stages, problem, proposal, trial)) for index, trial in enumerate(usual))
        elif runs and (runs.workers or runs.scheduler) and not stages.emulation:
            scored = _score_in_workers(StagesElsewhere.of(stages, problem, prior, chosen, simulator), trials, runs)
        with closing(scored):
            return _collect_scores(start, scored, len(trials), folder, settings, progress)


def _collect_scores(
    calibration: Calibration,
    scored: Iterator[tuple[int, dict[str, Any]]],
    count: int,
    folder: str | Path | None,
    settings: dict[str, Any],
    progress: bool,
) -> Calibration:
    """`calibration` with the rows of all `count` truths. `folder` gets it along the way."""
    rows: dict[int, dict[str, Any]] = {}
    with progress_bar("truths", progress) as advance:
        for index, row in scored:
            rows[index] = row
            done = len(rows)
            advance(done / count, f"{done} of {count}")
            calibration = replace(calibration, rows=[rows[i] for i in sorted(rows)])
            if folder is not None and (done <= ALWAYS_WRITTEN or done % THEN_EVERY == 0 or done == count):
                record = RECORD if done == count else UNFINISHED
                with whole_folder(Path(folder), record) as draft:
                    calibration.write(draft / record, settings)
    if folder is not None:
        remove_files(Path(folder), UNFINISHED)
    return calibration


def _true_rows(stages: Stages, problem: Problem, truths: int | np.ndarray, seed: int, top_up: bool) -> np.ndarray:
    """A prior may hold fewer truths than are wanted. With `top_up`, or if it has none, its draws make them up."""
    if not isinstance(truths, np.ndarray):
        rows = stages.prior.truths(max(truths, 1), seed + 1)
        lacking = truths - len(rows)
        if lacking > 0 and (top_up or not len(rows)):
            return np.vstack([rows, stages.prior.sample(lacking, seed + 2)])
        return rows
    if not problem.has_field:
        raise InputError("The truths are fields of ln K, and this problem infers only its [[unknowns]]. Give a count.")
    require_fields(problem, truths, "truths")
    layout = stages.prior.layout
    return layout.pack_arrays(layout.unpack_array(stages.prior.sample(len(truths), seed + 1)) | {LNK: truths})


def _observe_truths(
    stages: Stages, problem: Problem, predictor: BoundModel, true_rows: np.ndarray, seed: int, share: float | None
) -> list[Trial]:
    """The noise is the problem's, or a `share` of each reading. Truths that a simulator cannot run are left out."""
    seen, rng = problem.observations, Stream.CALIBRATION.of(seed)
    sizes = _true_sizes(
        stages, replace(problem, observations=with_relative_sigma(seen, np.ones(len(seen)), share)), seed
    )
    readings, forecasts = np.split(_outputs(stages, predictor, true_rows), [len(problem.observations)], 1)
    for exact in readings:
        data = np.nan_to_num(exact - stages.exact.datum)
        model = noise_model(problem, with_relative_sigma(seen, exact, share), data)
        bounded = tuple(term for term in model.terms if not term.free)  # a free offset would change nothing
        exact += replace(model, terms=bounded).at(sizes, data).draw(1, rng)[0]
    trials = [Trial(*parts, new_seed(rng)) for parts in zip(true_rows, readings, forecasts, strict=True)]
    return [trial for trial in trials if np.isfinite(trial.readings).all()]


def _outputs(stages: Stages, predictor: BoundModel, rows: np.ndarray) -> np.ndarray:
    """The exact readings of each row, and then its forecasts."""
    rows = np.nan_to_num(rows)
    if isinstance(predictor, Runner):
        return predictor.predict(rows)
    models = [predictor, stages.forecaster] if stages.forecaster else [predictor]
    return require_solved(np.hstack([model.readings(rows) for model in models]), rows)


def _true_sizes(stages: Stages, problem: Problem, seed: int) -> dict[str, float]:
    """Where the problem leaves sigma to be estimated, the synthetic noise has the sizes of the real readings'."""
    seen = problem.observations
    if np.isfinite(seen.sigma).all():
        return {}
    if not np.isfinite(seen.value).all():
        raise InputError(
            "There is no noise level, and no readings to estimate one from. Give sigma in the problem file."
        )
    return {name: float(np.median(draws)) for name, draws in infer(stages, problem, seed, Monitor()).sizes.items()}


def _score_inversion(stages: Stages, problem: Problem, trial: Trial) -> dict[str, Any]:
    problem = replace(problem, observations=replace(problem.observations, value=trial.readings, sides=()))
    posterior = infer(stages, problem, trial.seed, Monitor())
    row = _score(stages, problem, trial, posterior.samples, posterior.unknowns)
    if problem.forecasts and posterior.forecast_samples is not None:
        row["forecasts"] = score_forecasts(problem.forecasts, posterior.forecast_samples, trial.forecasts)
    spent = {"runs": posterior.settings["runs"]} if "runs" in posterior.settings else {}
    return {**row, "verdict": posterior.diagnostics.verdict, **spent}


def _in_networks_range(proposal: NetworkProposal, trials: list[Trial]) -> list[Trial]:
    """Those whose readings the network does not refuse."""
    usual = [trial for trial in trials if replace(proposal, readings=trial.readings).strangeness <= 1]
    if not usual:
        raise InputError(f"No truth can be scored. {STRANGE}")
    return usual


def _score_network(stages: Stages, problem: Problem, proposal: NetworkProposal, trial: Trial) -> dict[str, Any]:
    rows = replace(proposal, readings=trial.readings).rows(SAMPLES - 1, trial.seed)  # so ranks fill the bins evenly
    unknowns = stages.prior.layout.unpack_array(rows)
    return _score(stages, problem, trial, stages.ln_k(unknowns), unknowns) | {"verdict": "unchecked"}


def _score(
    stages: Stages, problem: Problem, trial: Trial, samples: np.ndarray, unknowns: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    truth = stages.prior.layout.unpack_array(trial.truth[None])
    mean = stages.prior.layout.unpack_array(stages.prior.moments[0][None])
    field = stages.ln_k(truth)[0]
    row = score(problem, samples, field, *stages.ln_k_moments)
    row["unknowns"] = score_unknowns(problem, unknowns, truth, mean)
    if facies := stages.field_prior.facies:
        active = problem.active
        row |= statistics.facies_scores(facies.classify(samples[:, active]), facies.classify(field[active]))
    return row


def _score_in_workers(
    elsewhere: StagesElsewhere, trials: list[Trial], runs: Runs
) -> Generator[tuple[int, dict[str, Any]], None, None]:
    with working(partial(_score_elsewhere, elsewhere), runs) as apply:
        for index, row in apply(trials):
            if isinstance(row, Failure):
                raise NumericalError(f"Inverting truth {index + 1} failed. {row}")
            yield index, row


def _score_elsewhere(elsewhere: StagesElsewhere, trial: Trial) -> dict[str, Any]:
    return _score_inversion(elsewhere.stages, elsewhere.problem, trial)
