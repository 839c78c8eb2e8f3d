"""The prospects of `design` in the built-in flow, which can solve every sample for any candidate.

A new well is read as if it had been there in the old tests. That is much like running one again while the old wells
are read too. So it has the test's errors, which the old readings have partly told. Taking those as known would
overstate its worth, and drawing them afresh would understate it.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from drkrnet_tf.data_worth.prospects import Prospects, Request, Targets, noise_of, require_enough, whitened
from drkrnet_tf.data_worth.thinning import Network, linearised_network
from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.statistics import spread_out
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.groundwater.steady import unit_responses
from drkrnet_tf.inversion.ensemble import matched_samples, typical_sizes
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.inversion.simulating import built_in_model
from drkrnet_tf.learning.priors import PriorSource, joint_prior, prior_for
from drkrnet_tf.posterior.series_errors import TEST_CLOCK, TEST_GAIN, noise_model, offset_name
from drkrnet_tf.posterior.task import Stream
from drkrnet_tf.priors.prior import Hyperparameters, Prior, first_guesses
from drkrnet_tf.problem.candidates import Candidates, Survey
from drkrnet_tf.problem.flow import PumpingTest
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.reading.candidates import read_candidates
from drkrnet_tf.problem.unknowns import LNK

_TOGETHER = "shared within a test"


def shared_terms(problem: Problem, sizes: Hyperparameters) -> list[str]:
    """Their names. Tests have gains and clocks only where an inversion has estimated their `sizes`."""
    offsets = [offset_name(test.name) for test in problem.flow.tests if test.unknown_offset]
    return [*offsets, *(name for name in (TEST_GAIN, TEST_CLOCK) if name in sizes)]


def shared_errors(
    problem: Problem,
    new: Observations,
    of_new: np.ndarray,
    of_seen: np.ndarray | None,
    sizes: Hyperparameters,
    rng: np.random.Generator,
) -> np.ndarray:
    """What these errors add to the `new` readings in each sample, (samples, readings).

    Args:
        problem: With any new tests.
        new: Readings that have not been taken.
        of_new: What each sample predicts for them.
        of_seen: The same for the problem's own readings, or None if the samples were not fitted to those.
        sizes: Those that an inversion has estimated.
        rng: For the errors.
    """
    seen = problem.observations
    unsized = replace(new, sigma=np.full(len(new), np.nan))  # a sigma of its own does not spare a series the gain
    if of_seen is None:
        patterns = _patterns(problem, unsized, np.median(of_new, 0), sizes)
        return rng.standard_normal((len(of_new), len(patterns))) @ patterns
    typical = np.median(np.hstack([of_seen, of_new]), 0)
    patterns = _patterns(problem, Observations.joined([seen, unsized]), typical, sizes)
    in_seen, in_new = np.split(patterns, [len(seen)], 1)

    # Draw all errors, and then move the shared ones by what it takes for the sample to give the values that were read.
    own = noise_of(problem, seen, typical[: len(seen)], sizes, without=shared_terms(problem, sizes))
    amounts = rng.standard_normal((len(of_new), len(patterns)))
    unexplained = seen.value - of_seen - own.draw(len(of_seen), rng) - amounts @ in_seen
    whole = replace(own, patterns={**own.patterns, _TOGETHER: in_seen})
    amounts += whole.amplitudes(unexplained)[_TOGETHER]
    return amounts @ in_new


def _patterns(problem: Problem, readings: Observations, typical: np.ndarray, sizes: Hyperparameters) -> np.ndarray:
    names = shared_terms(problem, sizes)
    terms = [term for term in noise_model(problem, readings, typical).terms if term.name in names]
    return np.vstack([np.empty((0, len(readings))), *(term.patterns(sizes, typical) for term in terms)])


PRIOR_SAMPLES = 2000
LINEARISATIONS = 8
NO_PRIOR = "the result's prior was not found, so the old readings' worth is left out. Name it with --prior."
NO_RESULT = "no result is given, so the readings count as planned, and their values are not used."


@dataclass(frozen=True, eq=False)
class _Belief:
    """`samples` are of ln K and each other unknown, by name. `planned` readings have not yet narrowed them."""

    samples: dict[str, np.ndarray]
    sizes: Hyperparameters
    planned: Observations | None
    prior: Prior | None
    notes: tuple[str, ...]


def solver_prospects(
    problem: Problem, posterior: Posterior | None, source: PriorSource, request: Request, seed: int
) -> Prospects:
    """Without a `posterior`, the samples are the prior's."""
    if not problem.has_flow:
        raise InputError(
            "The problem describes no flow, so only a simulator's runs can tell what a candidate would read. "
            "List the candidates in [forecasts], invert with the simulator, and give that result."
        )
    sigma, well_of_cell = request.sigma or np.nan, None
    if request.candidates is None:
        offered, well_of_cell = Survey(problem).wells_everywhere(sigma)
    else:
        offered = read_candidates(request.candidates, problem, sigma)
    is_asked = request.asked(problem.forecasts)
    asked = problem.forecasts[is_asked] if problem.forecasts and is_asked.any() else None
    if posterior is None:
        belief = _before_any_data(problem, source, request.samples or PRIOR_SAMPLES, seed)
    else:
        belief = _after_inversion(problem, posterior, source, request.samples)

    readings, of_asked = _outcomes(problem, offered, belief, asked, Stream.DESIGN.of(seed, 2))
    targets = Targets.of_forecasts(asked, of_asked) if asked else Targets.of_field(belief.samples[LNK], problem.active)
    network = partial(_network, problem, belief, asked, seed) if belief.prior and problem.observations else None
    return Prospects(problem, offered, readings, targets, network, belief.notes, well_of_cell)


def _outcomes(
    problem: Problem, offered: Candidates, belief: _Belief, asked: Observations | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """In each sample: the candidates' readings and then the planned ones, whitened; and the forecasts."""
    groups = [*(candidate.readings for candidate in offered.each), *filter(None, [belief.planned])]
    new = Observations.joined(groups)
    shared = shared_terms(problem, belief.sizes) if (new.test != NO_TEST).any() else []
    fitted = problem.observations if shared and not belief.planned else None
    everything = Observations.joined([new, *filter(None, [fitted, asked])])
    predicted = through_solver(problem, offered.tests, everything, belief.samples)
    of_new, of_fitted, of_asked = np.split(predicted, np.cumsum([len(new), len(fitted or ())]), 1)
    widened = with_tests(problem, offered.tests)
    if shared:
        of_new += shared_errors(widened, new, of_new, of_fitted if fitted else None, belief.sizes, rng)
    return whitened(widened, groups, of_new, belief.sizes, without=shared), of_asked


def through_solver(
    problem: Problem, new_tests: Sequence[PumpingTest], readings: Observations, samples: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The `readings` of each sample, (samples, readings)."""
    fields = samples[LNK]
    job = f"Weighing {len(readings):,} readings in {len(fields):,} samples"
    require_memory(80 * len(fields) * len(readings), job, "Give fewer candidates, or fewer --samples.")
    predicted = np.empty((len(fields), len(readings)))
    is_new = (readings.test >= len(problem.flow.tests)) & (not problem.is_transient)
    if is_new.any():  # steady tests, of which there may be hundreds, need no solve of their own
        new = readings[is_new]
        wells = np.array([(well.x, well.y, well.rate) for test in new_tests for well in test.wells])
        pumped = new.test - len(problem.flow.tests)
        places, read = np.unique(np.column_stack([new.x, new.y]), axis=0, return_inverse=True)
        responses = unit_responses(problem.require_flow(), problem.unknowns, samples, wells[:, :2], places)
        predicted[:, is_new] = -wells[pumped, 2] * responses[:, pumped, read]
    if not is_new.all():
        model = built_in_model(with_tests(problem, new_tests), readings[~is_new])
        predicted[:, ~is_new] = model.predict(np.nan_to_num(fields), samples)
    return predicted


def with_tests(problem: Problem, new: Sequence[PumpingTest]) -> Problem:
    return replace(problem, flow=replace(problem.require_flow(), tests=(*problem.flow.tests, *new)))


def _before_any_data(problem: Problem, source: PriorSource, count: int, seed: int) -> _Belief:
    field = prior_for(problem, source)
    prior, seen = joint_prior(problem, field), problem.observations
    samples = prior.layout.unpack_array(prior.sample(count, seed))
    return _Belief(samples, {}, seen or None, field, (NO_RESULT,) if np.isfinite(seen.value).any() else ())


def _after_inversion(problem: Problem, posterior: Posterior, source: PriorSource, count: int | None) -> _Belief:
    samples, notes = matched_samples(problem, posterior)
    require_enough(len(samples[LNK]), "Invert with 500 or more --samples.")
    prior = _prior_of_result(problem, posterior) if source is None else prior_for(problem, source)
    first = {name: values[:count] for name, values in samples.items()}
    return _Belief(first, typical_sizes(posterior), None, prior, notes if prior else (*notes, NO_PRIOR))


def _prior_of_result(problem: Problem, posterior: Posterior) -> Prior | None:
    """The prior that a result describes. A saved one has no absolute path for it, so it is also sought beside that."""
    record = posterior.settings["prior"]
    name = record.get("name")
    sources = [name, posterior.folder.parent / name] if name and posterior.folder else [name]
    for source in sources:
        with suppress(InputError):
            prior = prior_for(problem, source)
            keys = prior.record if name else ("kind",)
            if prior.dimension == record["dimension"] and all(prior.record.get(key) == record.get(key) for key in keys):
                return prior
    return None


def _network(
    problem: Problem, belief: _Belief, forecasts: Observations | None, seed: int, scales: np.ndarray
) -> Network:
    """The targets are the `forecasts`, or else the active cells' ln K."""
    seen, prior = problem.observations, joint_prior(problem, belief.prior)
    needed = 40 * len(seen) * (LINEARISATIONS * len(seen) + prior.layout.size)
    require_memory(needed, f"The worth of {len(seen):,} readings", "Leave that out with --no-thin.")
    model = built_in_model(problem, Observations.joined([seen, *filter(None, [forecasts])]))
    few = {name: spread_out(values, LINEARISATIONS) for name, values in belief.samples.items()}
    rows = np.nan_to_num(prior.layout.pack_arrays(few))
    typical = np.nanmedian(model.readings(rows), 0)[: len(seen)] if belief.planned else seen.value
    noise = noise_of(problem, seen, typical - model.datum[: len(seen)], belief.sizes)
    if forecasts is None:
        in_cells = scales
        scales = np.zeros(prior.layout.size)
        scales[np.flatnonzero(problem.active)] = in_cells
    sizes = {**first_guesses(prior.sizes), **belief.sizes}
    return linearised_network(model, prior, sizes, rows, noise, scales, Stream.DESIGN.of(seed, 1))
