"""Where to measure next: the candidates that would most narrow the forecasts, or else the field."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from pathlib import Path

import numpy as np

from drkrnet_tf.data_worth.prospects import FEWEST_SAMPLES, Belief, Targets, blocks_of, noise_of, prospects
from drkrnet_tf.data_worth.result import OUTPUTS, RECORD, Design, Ranking
from drkrnet_tf.data_worth.variances import (
    Knowledge,
    Monitoring,
    choose,
    condensed,
    linearised_network,
    sampled_network,
)
from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.fields.statistics import capped, spread_out
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.forward.model import ForwardModel
from drkrnet_tf.inversion.ensemble import as_inverted, samples_of
from drkrnet_tf.inversion.predictors import BuiltInFlow, predictor_of
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.inversion.saving import posterior_of
from drkrnet_tf.learning.priors import PriorSource, joint_prior, prior_for
from drkrnet_tf.posterior.blunders import BLUNDER, LIKELY
from drkrnet_tf.posterior.noise import Noise
from drkrnet_tf.posterior.series_errors import sensors_of
from drkrnet_tf.priors.prior import Prior, first_guesses
from drkrnet_tf.problem.candidates import FORECAST, Candidates
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.reading.keys import suggestion
from drkrnet_tf.seeds import Stream, require_seed
from drkrnet_tf.storage.folders import claimed
from drkrnet_tf.training.batches import side_by_side

PRIOR_SAMPLES = 2000
ENOUGH_SAMPLES = 200  # which give a standard deviation to 5%
MOST_USED = 0.5  # of the samples' degrees of freedom
LINEARISATIONS = 8
FREE_OFFSET = 1e3  # of a sensor's sigma
NO_PRIOR = "the result's prior was not found, so the old readings' worth is left out. Name it with --prior."


def design(
    problem: Problem,
    posterior: Posterior | str | Path | None = None,
    candidates: str | Path | None = None,
    *,
    count: int = 5,
    forecasts: Sequence[str] = (),
    field: bool = False,
    sigma: float | None = None,
    spacing: float = 0.0,
    prior: PriorSource = None,
    samples: int | None = None,
    thin: bool = True,
    seed: int = 0,
    folder: str | Path | None = None,
    overwrite: bool = False,
) -> Design:
    """Choose candidates one by one, each for what it adds to those before it, and for its cost if it has one.

    Args:
        problem: Its [forecasts] are what should be narrowed, each in proportion. Without any, ln K is.
        posterior: Its result, or that result's folder. Without one, the samples are the prior's, and the problem's
            readings count as planned.
        candidates: A table of wells, cores and pumping tests. Without one, a well is tried in every cell. For a
            simulator's result, they are cores, or name rows of the problem's [forecasts].
        count: How many to choose.
        forecasts: The names of those that count. By default, all do.
        field: Narrow ln K, even though there are forecasts.
        sigma: The noise of a new reading, where the table gives none. By default, that of the readings of its kind.
        spacing: The least distance between two that are chosen.
        prior: As in `invert`. By default, the one that the result names, or else the problem's.
        samples: How many to use. By default, all of the result's, or 2,000 of the prior.
        thin: Whether to find what each of the problem's own readings is worth, too.
        seed: Fixes every random draw.
        folder: Where to write the tables, the map and their figure, if anywhere.
        overwrite: Whether to replace earlier ones there.
    """
    require_seed(seed)
    if not isinstance(count, Integral) or count < 1 or not 0 <= spacing < np.inf:
        raise InputError(f"count is {count!r} and spacing is {spacing!r}. Give 1 or more, and 0 or more.")
    if forecasts and field:
        raise InputError("Narrow either the field or some forecasts. Leave out --field or --forecast.")
    if sigma is not None and not 0 < sigma < np.inf:
        raise InputError(f"sigma is {sigma!r}. Give a number above 0.")
    if samples is not None and (not isinstance(samples, Integral) or samples < FEWEST_SAMPLES):
        raise InputError(f"samples is {samples!r}. Give a whole number of {FEWEST_SAMPLES} or more.")
    result = None if posterior is None else posterior_of(posterior)
    problem = problem if result is None else as_inverted(problem, result)
    with claimed(folder, RECORD, overwrite, OUTPUTS), side_by_side():
        predictor = BuiltInFlow(problem) if result is None else predictor_of(problem, result)
        notes = list(predictor.notes)
        is_blunder = _blunders(predictor.problem.observations, result, notes)
        if result and is_blunder.any():
            read = predictor.problem.observations
            sound = replace(read, value=np.where(is_blunder, result.diagnostics.predicted_mean, read.value))
            predictor = replace(predictor, problem=replace(predictor.problem, observations=sound))
        problem = predictor.problem
        seen = problem.observations
        offered, well_of_cell = predictor.candidates(candidates, sigma or np.nan)
        is_asked = _asked(problem, [forecasts] if isinstance(forecasts, str) else forecasts, field, offered)
        asked = problem.forecasts[is_asked] if problem.forecasts and is_asked.any() else None
        notes[:0] = offered.notes
        if result is None:
            prior = prior_for(problem, prior)
            joint = joint_prior(problem, prior)
            belief = Belief(joint.layout.unpack_array(joint.sample(samples or PRIOR_SAMPLES, seed)), {}, seen or None)
            if np.isfinite(seen.value).any():
                notes.append("no result is given, so the readings count as planned, and their values are not used.")
        else:
            sizes = {name: float(np.median(draws)) for name, draws in result.sizes.items()}
            belief = Belief(samples_of(result, samples), sizes, None)

        readings, targets = prospects(predictor, offered, belief, asked, Stream.DESIGN.of(seed, 2))
        ranking = _rank(offered, readings, targets, count, spacing, Stream.DESIGN.of(seed), notes)
        network = None
        if thin and seen:
            scales = targets.scales / np.sqrt(ranking.variances.sum())
            model = predictor.differentiable(Observations.joined([seen, asked] if asked else [seen]))
            if model is None:
                network = _by_runs(problem, result, belief, is_blunder, is_asked, scales, notes)
            elif own := _prior_for(problem, result, prior):
                network = _by_derivatives(problem, model, own, belief, is_blunder, scales, Stream.DESIGN.of(seed, 1))
            else:
                notes.append(NO_PRIOR)
        found = Design.of(problem, offered, well_of_cell, targets, ranking, network, tuple(notes))
        if folder is not None:
            settings = {"samples": len(readings), "spacing": spacing, "seed": int(seed)}
            found.write(Path(folder), settings, result.diagnostics if result else None)
    return found


def _blunders(seen: Observations, result: Posterior | None, notes: list[str]) -> np.ndarray:
    """The mask of the readings whose sensors the inversion set aside."""
    chances = result.diagnostics.blunder_chances if result and result.diagnostics else None
    if not chances or len(chances) != len(seen):
        return np.zeros(len(seen), bool)
    is_blunder = np.array(chances) >= LIKELY
    if is_blunder.any():
        names = listed(list(dict.fromkeys(seen[is_blunder].names)))
        notes.append(f"the inversion set {names} aside as a blunder, so that level counts for nothing here either.")
    return is_blunder


def _old_noise(problem: Problem, typical: np.ndarray, belief: Belief, is_blunder: np.ndarray) -> Noise:
    """As in the inversion, each sensor that is a blunder has a free offset. A bound counts for nothing."""
    noise = noise_of(problem, problem.observations, typical, belief.sizes)
    noise = replace(noise, sigma=np.where(problem.observations.side == 0, 1, FREE_OFFSET) * noise.sigma)
    if not is_blunder.any():
        return noise
    sensors = sensors_of(problem.observations).of
    members = sensors == np.unique(sensors[is_blunder])[:, None]
    offsets = FREE_OFFSET * np.max(members * noise.sigma, 1, keepdims=True) * members
    return replace(noise, patterns={**noise.patterns, BLUNDER: offsets})


def _asked(problem: Problem, names: Sequence[str], field: bool, offered: Candidates) -> np.ndarray:
    """The mask of the forecasts that count. Those that are candidates do not, unless they are among the `names`."""
    known = problem.forecasts.names if problem.forecasts else ()
    for name in names:
        if name.casefold() not in map(str.casefold, known):
            mend = suggestion(name, dict.fromkeys(known)) if known else "Add [forecasts] to the problem file."
            raise InputError(f"There is no forecast {name!r}. {mend}")
    if names:
        return np.isin([name.casefold() for name in known], [name.casefold() for name in names])
    taken = np.concatenate([candidate.readings.detail(FORECAST) for candidate in offered.each])
    return ~np.isin(np.arange(len(known)), taken) & (not field)


def _rank(
    offered: Candidates,
    readings: np.ndarray,
    targets: Targets,
    count: int,
    spacing: float,
    rng: np.random.Generator,
    notes: list[str],
) -> Ranking:
    """`notes` gains whatever the samples are too few to show."""
    blocks = blocks_of([candidate.readings for candidate in offered.each])
    knowledge = Knowledge.of(readings, targets.values if targets.forecasts else condensed(targets.values))
    planned = np.arange(sum(map(len, blocks)), readings.shape[1])
    if planned.size:
        knowledge = knowledge.after(planned)
    costs = np.array([candidate.cost for candidate in offered.each])
    places = np.array([(candidate.x, candidate.y) for candidate in offered.each])
    chosen = choose(knowledge, blocks, costs, places, count, spacing)
    ranking = Ranking(knowledge.variances(), knowledge.gains(blocks), chosen)

    if targets.forecasts and not targets.scales.all():
        notes.append(f"no sample changes the forecasts {listed(targets.forecasts[targets.scales == 0].names)}.")
    if len(readings) < ENOUGH_SAMPLES:
        notes.append(f"the reductions are rough, from {len(readings)} samples. A result with more would help.")
    if len(chosen) < count:
        notes.append(f"only {len(chosen)} could be chosen, of the {count} that were asked for.")
    totals = np.array([ranking.variances.sum(), *(choice.variances.sum() for choice in chosen)])
    is_doubtful = 1 - totals[1:] / totals[:-1] <= knowledge.gain_by_chance(blocks, rng)
    if doubtful := [offered.each[choice.block].name for choice, flag in zip(chosen, is_doubtful, strict=True) if flag]:
        notes.append(
            f"with {len(readings):,} samples, chance alone would give some candidate the gain of "
            f"{listed(doubtful)}. They add little or nothing, and more samples may choose others."
        )
    if chosen[-1].freedom < (1 - MOST_USED) * len(readings):
        notes.append("the samples are too few for so many readings, so the reductions are rough. Use more --samples.")
    return ranking


def _prior_for(problem: Problem, result: Posterior | None, source: PriorSource) -> Prior | None:
    """By default, the one that the result describes. That has no absolute path, so it is also sought beside it."""
    if result is None or source is not None:
        return prior_for(problem, source)
    record = result.settings["prior"]
    name = record.get("name")
    places = [name, result.folder.parent / name] if name and result.folder else [name]
    for place in places:
        with suppress(InputError):
            prior = prior_for(problem, place)
            keys = prior.record if name else ("kind",)
            if prior.dimension == record["dimension"] and all(prior.record.get(key) == record.get(key) for key in keys):
                return prior
    return None


def _by_derivatives(
    problem: Problem,
    model: ForwardModel,
    field: Prior,
    belief: Belief,
    is_blunder: np.ndarray,
    scales: np.ndarray,
    rng: np.random.Generator,
) -> Monitoring:
    """The old readings' worth. The targets are what `model` predicts after them, or else the active cells' ln K."""
    seen = problem.observations
    prior = joint_prior(problem, field)
    needed = 40 * len(seen) * (LINEARISATIONS * len(seen) + prior.layout.size)
    require_memory(needed, f"The worth of {len(seen):,} readings", "Leave that out with --no-thin.")
    few = {name: spread_out(values, LINEARISATIONS) for name, values in belief.samples.items()}
    rows = np.nan_to_num(prior.layout.pack_arrays(few))
    typical = np.nanmedian(model.readings(rows), 0)[: len(seen)] if belief.planned else seen.value
    noise = _old_noise(problem, typical - model.datum[: len(seen)], belief, is_blunder)
    if len(model.datum) == len(seen):
        in_cells = scales
        scales = np.zeros(prior.layout.size)
        scales[np.flatnonzero(problem.active)] = in_cells
    return linearised_network(model, prior, {**first_guesses(prior.sizes), **belief.sizes}, rows, noise, scales, rng)


def _by_runs(
    problem: Problem,
    result: Posterior | None,
    belief: Belief,
    is_blunder: np.ndarray,
    is_asked: np.ndarray,
    scales: np.ndarray,
    notes: list[str],
) -> Monitoring | None:
    """The old readings' worth by a result's runs from the prior. `notes` gains how far that can be trusted."""
    runs = result.runs if result else None
    if runs is None or runs.prior_forecasts is None or not is_asked.any():
        notes.append("with a simulator, the old readings are weighed only for forecasts.")
        return None
    noise = _old_noise(problem, problem.observations.value, belief, is_blunder)
    readings = runs.readings[runs.rounds == 0]
    readings = readings[np.isfinite(readings).all(1)]
    forecasts = capped(runs.prior_forecasts[:, is_asked])
    freedom = Knowledge.of(noise.whiten(readings), forecasts).after(np.arange(readings.shape[1])).freedom
    if freedom < len(readings) / 2:
        notes.append(f"the {len(readings)} runs from the prior are too few to weigh the old readings. Use more --runs.")
        return None
    notes.append(
        f"the old readings' worth is rough, from {len(readings)} runs. "
        f"Chance alone gives each a rise of about {0.5 / freedom:.1%}."
    )
    return sampled_network(readings, forecasts, noise, scales)
