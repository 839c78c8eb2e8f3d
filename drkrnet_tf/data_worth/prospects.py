"""What `design` has to go by: each candidate's readings and the targets, in each sample.

A new well is read as if it had been there in the old tests. That is much like running one again while the old wells
are read too. So it has the test's errors, which the old readings have partly told. Taking those as known would
overstate its worth, and drawing them afresh would understate it.

A run gave only the problem's readings and forecasts. So a candidate is one of the forecasts, or else a core.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from drkrnet_tf.data_worth.variances import Knowledge, Network, linearised_network, sampled_network
from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.fields.statistics import spread_out
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.formats.tables import read_table
from drkrnet_tf.groundwater.steady import unit_responses
from drkrnet_tf.inversion.ensemble import matched_samples, typical_sizes
from drkrnet_tf.inversion.predictors import built_in_model
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.learning.priors import PriorSource, joint_prior, prior_for
from drkrnet_tf.posterior.noise import Noise
from drkrnet_tf.posterior.series_errors import TEST_CLOCK, TEST_GAIN, noise_model, offset_name
from drkrnet_tf.posterior.task import Stream
from drkrnet_tf.priors.prior import Hyperparameters, Prior, first_guesses
from drkrnet_tf.problem.candidates import FORECAST, Candidates, Survey
from drkrnet_tf.problem.flow import PumpingTest
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.reading.candidates import read_candidates, read_forecast_candidates
from drkrnet_tf.problem.reading.keys import suggestion
from drkrnet_tf.problem.unknowns import LNK

FEWEST_SAMPLES = 20


@dataclass(frozen=True)
class Request:
    """These are the arguments of `design`."""

    candidates: str | Path | None
    forecasts: Sequence[str]
    field: bool
    sigma: float | None
    samples: int | None

    def __post_init__(self) -> None:
        if self.forecasts and self.field:
            raise InputError("Narrow either the field or some forecasts. Leave out --field or --forecast.")
        if self.sigma is not None and not 0 < self.sigma < np.inf:
            raise InputError(f"sigma is {self.sigma!r}. Give a number above 0.")
        if self.samples is not None and (not isinstance(self.samples, Integral) or self.samples < FEWEST_SAMPLES):
            raise InputError(f"samples is {self.samples!r}. Give a whole number of {FEWEST_SAMPLES} or more.")

    def asked(self, forecasts: Observations | None) -> np.ndarray:
        """The mask of the `forecasts` that count."""
        known = forecasts.names if forecasts else ()
        for name in self.forecasts:
            if name.casefold() not in map(str.casefold, known):
                mend = suggestion(name, dict.fromkeys(known)) if known else "Add [forecasts] to the problem file."
                raise InputError(f"There is no forecast {name!r}. {mend}")
        if not self.forecasts:
            return np.full(len(known), not self.field)
        return np.isin([name.casefold() for name in known], [name.casefold() for name in self.forecasts])


class Targets(NamedTuple):
    """What is to be narrowed: the `forecasts`, or else ln K in the active cells.

    `values` is (samples, targets), after each has been multiplied by its entry in `scales`. That gives every forecast
    the same weight, whatever its unit. One that no sample changes has a scale of 0.
    """

    forecasts: Observations | None
    values: np.ndarray
    scales: np.ndarray
    notes: tuple[str, ...] = ()

    @classmethod
    def of_field(cls, fields: np.ndarray, active: np.ndarray) -> "Targets":
        return cls(None, fields[:, active], np.ones(active.sum()))

    @classmethod
    def of_forecasts(cls, forecasts: Observations, samples: np.ndarray) -> "Targets":
        varies = np.ptp(samples, axis=0) > 0
        if not varies.any():
            raise InputError("The forecasts are the same in every sample, so nothing can narrow them. Try --field.")
        scales = np.divide(1, samples.std(0), out=np.zeros(len(forecasts)), where=varies)
        notes = [] if varies.all() else [f"no sample changes the forecasts {listed(forecasts[~varies].names)}."]
        return cls(forecasts, samples * scales, scales, tuple(notes))


@dataclass(frozen=True, eq=False)
class Prospects:
    """`readings` are the candidates', one after another, and then any that are only planned.

    They are (samples, readings), and `whitened`. `network` weighs the problem's own readings, if that can be done,
    given a scale for each target. `well_of_cell` numbers the candidates on a map, if they are wells everywhere.
    """

    problem: Problem
    offered: Candidates
    readings: np.ndarray
    targets: Targets
    network: Callable[[np.ndarray], Network] | None
    notes: tuple[str, ...]
    well_of_cell: np.ndarray | None = None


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


def require_enough(count: int, mend: str) -> None:
    if count < FEWEST_SAMPLES:
        raise InputError(f"The result has only {count} samples to weigh candidates by. {mend}")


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


ENOUGH_SAMPLES = 200  # which give a standard deviation to 5%


def run_prospects(problem: Problem, posterior: Posterior, request: Request) -> Prospects:
    """Forecasts that are candidates are not targets, unless the request names them."""
    if request.candidates is None:
        raise InputError(
            "A simulator's result cannot map the worth of a well, since its runs gave no other heads. Give "
            "--candidates that are cores, or that name rows of the problem's [forecasts]."
        )
    problem = _as_it_was_run(problem, posterior)
    has_plain_cells = problem.grid == posterior.grid and posterior.samples.shape[1:] == problem.grid.shape
    offered = read_forecast_candidates(request.candidates, problem, request.sigma or np.nan, has_plain_cells)
    groups = [candidate.readings for candidate in offered.each]
    joined = Observations.joined(groups)
    is_core = np.isnan(joined.detail(FORECAST))
    columns = joined.detail(FORECAST)[~is_core].astype(int)
    is_asked = request.asked(problem.forecasts)
    if not request.forecasts:
        is_asked[columns] = False

    fields = posterior.samples[: request.samples]
    values = np.empty((len(fields), 0))
    if posterior.forecast_samples is not None and (is_asked.any() or columns.size):
        values = posterior.forecast_samples[: request.samples]
        fields = fields[: len(values)]
    require_enough(len(fields), "Invert with more --runs.")
    predicted = np.empty((len(fields), len(joined)))
    predicted[:, ~is_core] = values[:, columns]
    if is_core.any():
        predicted[:, is_core] = fields[:, *problem.grid.cell_of(joined.x[is_core], joined.y[is_core])]
    if not np.isfinite(predicted).all():
        raise InputError(f"{request.candidates}: a core lies in a cell that the simulator has no K for. Leave it out.")
    sizes = typical_sizes(posterior)
    readings = whitened(problem, groups, predicted, sizes)

    if problem.forecasts and is_asked.any():
        targets = Targets.of_forecasts(problem.forecasts[is_asked], values[:, is_asked])
    elif np.isfinite(fields[0]).any():
        targets = Targets.of_field(fields, np.isfinite(fields[0]))
    else:
        raise InputError(
            "No forecast is left to narrow, and the result has no field of ln K. Name one with --forecast."
        )
    noise = noise_of(problem, problem.observations, problem.observations.value, sizes)
    network, note = _old_readings(posterior, noise, is_asked)
    notes = [note]
    if len(fields) < ENOUGH_SAMPLES:
        notes.append(f"the reductions are rough, from {len(fields)} samples. A larger --runs gives more of them.")
    return Prospects(problem, offered, readings, targets, network, tuple(notes))


def _as_it_was_run(problem: Problem, posterior: Posterior) -> Problem:
    """With the places and times that the simulator gave to the forecasts, of which a table may have only the dates.

    The runs' outputs are found by their rows in the problem's tables, so those must not have changed.
    """
    forecasts, stored = problem.forecasts, _stored_forecasts(posterior)
    is_same = len(posterior.diagnostics.sigma) == len(problem.observations)
    is_same &= (forecasts.names if forecasts else ()) == (stored.names if stored else ())
    if is_same and forecasts and stored:
        given, run = _coordinates(forecasts), _coordinates(stored)
        is_same = bool(np.all(np.isclose(given, run, rtol=1e-12, atol=0) | np.isnan(given) | np.isnan(run)))
        forecasts = replace(forecasts, x=stored.x, y=stored.y, details=forecasts.details | stored.details)
    if not is_same:
        raise InputError(
            "The problem's readings or forecasts are not those that the simulator was run for. Give the problem that "
            "the result came from, or invert again."
        )
    return replace(problem, forecasts=forecasts)


def _coordinates(forecasts: Observations) -> np.ndarray:
    return np.array([forecasts.x, forecasts.y, forecasts.detail("time"), forecasts.detail("date").round()])


def _stored_forecasts(posterior: Posterior) -> Observations | None:
    if posterior.problem is not None:
        return posterior.problem.forecasts
    if posterior.folder is None or not (path := posterior.folder / "forecasts.csv").exists():
        return None
    table = read_table(path, ["name", "x", "y", "kind"])
    column = {heading: index for index, heading in enumerate(table.headings)}
    details = {}
    if "time" in column:
        details["time"] = table.numbers(column["time"])
    if "date" in column:
        dates = np.array(table.texts(column["date"]), "datetime64[s]")
        details["date"] = np.where(np.isnat(dates), np.nan, dates.astype(float))
    names = tuple(table.texts(column["name"]))
    points = Observations.heads_at(names, table.numbers(column["x"]), table.numbers(column["y"]))
    return replace(points, details=details)


def _old_readings(posterior: Posterior, noise: Noise, is_asked: np.ndarray) -> tuple[partial[Network] | None, str]:
    """By the runs from the prior, with a note on how far that can be trusted."""
    runs = posterior.runs
    if runs is None or runs.prior_forecasts is None or not is_asked.any():
        return None, "with a simulator, the old readings are weighed only for forecasts."
    readings = runs.readings[runs.rounds == 0]
    readings = readings[np.isfinite(readings).all(1)]
    forecasts = runs.prior_forecasts[:, is_asked]
    freedom = Knowledge.of(noise.whiten(readings), forecasts).after(np.arange(readings.shape[1])).freedom
    if freedom < len(readings) / 2:
        return None, f"the {len(readings)} runs from the prior are too few to weigh the old readings. Use more --runs."
    note = f"the old readings' worth is rough, from {len(readings)} runs. Chance alone gives each a rise of about "
    return partial(sampled_network, readings, forecasts, noise), f"{note}{0.5 / freedom:.1%}."
