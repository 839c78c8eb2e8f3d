"""What `design` has to go by: each candidate's readings and the targets, in each sample.

A new well is read as if it had been there in the old tests. That is much like running one again while the old wells
are read too. So it has the test's errors, which the old readings have partly told. Taking those as known would
overstate its worth, and drawing them afresh would understate it.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.inversion.ensemble import Samples
from drkrnet_tf.inversion.predictors import Predictor
from drkrnet_tf.posterior.noise import Noise
from drkrnet_tf.posterior.series_errors import TEST_CLOCK, TEST_GAIN, noise_model, offset_name
from drkrnet_tf.priors.prior import Hyperparameters, first_guesses
from drkrnet_tf.problem.candidates import Candidates
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK

FEWEST_SAMPLES = 20
_TOGETHER = "shared within a test"


class Belief(NamedTuple):
    """`sizes` are those that an inversion has estimated. `planned` readings have not yet narrowed the `samples`."""

    samples: Samples
    sizes: Hyperparameters
    planned: Observations | None


class Targets(NamedTuple):
    """What is to be narrowed: the `forecasts`, or else ln K in the active cells.

    `values` is (samples, targets), after each has been multiplied by its entry in `scales`. That gives every forecast
    the same weight, whatever its unit. One that no sample changes has a scale of 0.
    """

    forecasts: Observations | None
    values: np.ndarray
    scales: np.ndarray


def prospects(
    predictor: Predictor, offered: Candidates, belief: Belief, asked: Observations | None, rng: np.random.Generator
) -> tuple[np.ndarray, Targets]:
    """The candidates' readings and then any planned ones, (samples, readings) and `whitened`; and the targets.

    Only the samples count for which the predictor gives them all.
    """
    predictor = predictor.with_tests(offered.tests)
    problem = predictor.problem
    fields = belief.samples[LNK]
    groups = [candidate.readings for candidate in offered.each]
    if belief.planned:
        groups.append(belief.planned)
    new = Observations.joined(groups)
    shared = shared_terms(problem, belief.sizes) if (new.test != NO_TEST).any() else []
    fitted = problem.observations if shared and not belief.planned else None
    points = Observations.joined([part for part in (new, fitted, asked) if part])
    job = f"Weighing {len(points):,} readings in {len(fields):,} samples"
    require_memory(80 * len(fields) * len(points), job, "Give fewer candidates, or fewer --samples.")
    predicted = predictor.predict(belief.samples, points)
    of_new, of_fitted, of_asked = np.split(predicted, np.cumsum([len(new), len(fitted or ())]), 1)

    if lacking := new[np.isnan(of_new).all(0)]:
        raise InputError(f"The result has no value, such as K in its cell, for {listed(lacking.names)}. Leave it out.")
    given = np.isfinite(of_new).all(1) & np.isfinite(of_asked).all(1)
    if given.sum() < FEWEST_SAMPLES:
        raise InputError(
            f"The result has only {given.sum()} samples to weigh candidates by. "
            "Invert with 500 or more --samples, and for a simulator with more --runs."
        )
    of_new = of_new[given]
    if np.isnan(of_fitted).any():  # what the old readings told of the tests' errors cannot be found
        shared = []
    if shared:
        of_new += shared_errors(problem, new, of_new, of_fitted[given] if fitted else None, belief.sizes, rng)
    readings = whitened(problem, groups, of_new, belief.sizes, without=shared)
    return readings, _of_forecasts(asked, of_asked[given]) if asked else _of_field(problem, fields[given])


def _of_forecasts(forecasts: Observations, values: np.ndarray) -> Targets:
    varies = np.ptp(values, axis=0) > 0
    if not varies.any():
        raise InputError("The forecasts are the same in every sample, so nothing can narrow them. Try --field.")
    scales = np.divide(1, values.std(0), out=np.zeros(len(forecasts)), where=varies)
    return Targets(forecasts, values * scales, scales)


def _of_field(problem: Problem, fields: np.ndarray) -> Targets:
    cells = np.isfinite(fields[0])
    if cells.shape == problem.active.shape:
        cells &= problem.active
    if not cells.any():
        raise InputError("No forecast is left to narrow, and the result has no ln K. Name one with --forecast.")
    return Targets(None, fields[:, cells], np.ones(cells.sum()))


def blocks_of(groups: Sequence[Observations]) -> list[np.ndarray]:
    """The indices of each group's readings, when one group follows another."""
    ends = np.cumsum([len(group) for group in groups])
    return np.split(np.arange(ends[-1]), ends[:-1])


def whitened(
    problem: Problem,
    groups: Sequence[Observations],
    predicted: np.ndarray,
    sizes: Hyperparameters,
    without: Collection[str] = (),
) -> np.ndarray:
    """The groups' `predicted` readings, scaled so that their errors are independent and of size 1.

    No two groups share an error. `without` names the terms of the noise that `predicted` already holds.
    """
    typical = np.median(predicted, 0)
    readings = predicted - typical
    if not problem.is_transient:  # then few errors are shared, and the thousands of groups may be taken at once
        noise = noise_of(problem, Observations.joined(groups), typical, sizes, without)
        if not noise.patterns:
            return readings / noise.sigma
    for group, block in zip(groups, blocks_of(groups), strict=True):
        noise = noise_of(problem, group, typical[block], sizes, without)
        if noise.patterns:
            readings[:, block] = solve_triangular(noise.root, readings[:, block].T, lower=True).T
        else:
            readings[:, block] /= noise.sigma
    return readings


def noise_of(
    problem: Problem, readings: Observations, typical: np.ndarray, sizes: Hyperparameters, without: Collection[str] = ()
) -> Noise:
    """For readings whose values will be near `typical`. `sizes` are those that an inversion has estimated.

    The terms that `without` names are left out.
    """
    model = noise_model(problem, readings, typical)
    if unknown := [level.name for level in model.levels if level.name not in sizes]:
        raise InputError(f"The {unknown[0]} is not given, and no result has estimated it. Give `sigma` as a number.")
    model = replace(model, terms=tuple(term for term in model.terms if term.name not in without))
    return model.at({**first_guesses(model.sizes), **sizes}, typical)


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
    unexplained = -seen.misfit(of_seen) - own.draw(len(of_seen), rng) - amounts @ in_seen
    whole = replace(own, patterns={**own.patterns, _TOGETHER: in_seen})
    amounts += whole.amplitudes(unexplained)[_TOGETHER]
    return amounts @ in_new


def _patterns(problem: Problem, readings: Observations, typical: np.ndarray, sizes: Hyperparameters) -> np.ndarray:
    names = shared_terms(problem, sizes)
    terms = [term for term in noise_model(problem, readings, typical).terms if term.name in names]
    return np.vstack([np.empty((0, len(readings))), *(term.patterns(sizes, typical) for term in terms)])
