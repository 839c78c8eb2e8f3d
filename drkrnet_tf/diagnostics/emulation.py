"""The findings that only an inversion with an outside simulator has."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy import linalg, stats

from drkrnet_tf.diagnostics.verdict import Check, Diagnostics, grade
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.statistics import FEWEST_FOR_FORECASTS
from drkrnet_tf.posterior.emulation import Corrected, Emulated
from drkrnet_tf.posterior.mode import Mode
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK, Unknown
from drkrnet_tf.simulators.mf6.convergence import MOST_DISCREPANCY
from drkrnet_tf.simulators.runner import Runner

MOST_LEAN = 2.5  # standard deviations; chance passes it about once in 80 times
STANDARD_ERRORS = 3  # of a variance that is taken from samples

FALSE_BIAS = 0.002  # the chance that a sound model has any group named

MOST_FAILED_SAMPLES = 0.1
LEAST_WIDENING, MOST_WIDENING = 0.75, 1.3
CHANCE = 4  # standard errors, which the largest of the differences seldom passes


def check_periods(unknowns: Iterable[Unknown], samples: Mapping[str, np.ndarray]) -> Iterator[Check]:
    """Do the readings move an unknown the same way in all its periods?

    If those are independent in the prior, such a lean does not reach the periods of a forecast, which is then biased.
    """
    for unknown in unknowns:
        prior = unknown.prior
        if unknown.varies != "period" or not isinstance(prior, GaussianField) or prior.mean_std or not prior.variance:
            continue
        found = lean(samples[unknown.name], prior.variance)
        finding = (
            f"Over all periods, the readings move {unknown.name!r} {'up' if found > 0 else 'down'} by {abs(found):.1f} "
            f"times what is usual for independent periods (it should be below {MOST_LEAN})."
        )
        advice = (
            "The model seems off in every period alike, but forecasts for periods without readings do not learn that. "
            f"Give {unknown.name!r} a `mean_std`, for a part that all periods share."
        )
        yield Check("periods", f"the samples of {unknown.name}", grade(abs(found) > MOST_LEAN), finding, advice)


def lean(samples: np.ndarray, variance: float) -> float:
    """The posterior mean of the sum over periods, in its standard deviations over readings drawn from the prior.

    `samples` is (count, periods), and `variance` is each period's in the prior. The posterior mean's variance is what
    the readings took from the prior's, and is not trusted below what the samples can resolve.
    """
    acting = samples[:, np.isfinite(samples[0])]
    totals = acting.sum(1)
    before = variance * acting.shape[1]
    resolved = STANDARD_ERRORS * np.sqrt(2 / len(totals)) * before
    taken = max(before - totals.var(), resolved)
    return float(totals.mean() / np.sqrt(taken))


def with_simulator(
    diagnostics: Diagnostics, problem: Problem, emulated: Emulated, corrected: Corrected, runner: Runner
) -> Diagnostics:
    solved = int(corrected.solved.sum())
    checks = [_through_simulator(check, solved) if check.name == "misfit" else check for check in diagnostics.checks]
    checks.append(check_bias(problem.observations, corrected.mode))
    checks.append(_check_emulator(emulated.error, corrected.widening, runner))
    checks.append(_check_failures(problem, emulated, ~corrected.solved, runner))
    if runner.tally["imperfect"]:
        checks.append(_check_imperfect(runner))
    if problem.forecasts:
        checks.append(_check_forecast_count(solved))
    return replace(diagnostics, checks=checks)


def check_bias(seen: Observations, mode: Mode) -> Check:
    """Does the model lie to one side of a whole group of readings, further than its unknowns can take it?

    That comes of something that is wrongly held exact. Chi-square hardly sees it, and an estimated sigma takes it up.
    """
    groups, numbers = np.unique(seen.noise_groups, return_inverse=True)
    members = numbers[:, None] == np.arange(len(groups))
    factor = mode.noise.factor(mode.signal())
    whitened = linalg.solve_triangular(factor, np.column_stack([mode.innovation, members]), lower=True)
    precisions = np.sum(whitened[:, 1:] ** 2, 0)
    offsets = whitened[:, 0] @ whitened[:, 1:] / precisions
    scores = np.abs(offsets) * np.sqrt(precisions)
    worst = scores.argmax()
    limit = stats.norm.isf(FALSE_BIAS / (2 * len(groups)))
    finding = (
        f"As a whole, the readings of {groups[worst]} lie {abs(offsets[worst]):.2g} "
        f"{'above' if offsets[worst] > 0 else 'below'} what the model and its prior expect. That is "
        f"{scores[worst]:.1f} standard deviations, the most of any group (it should be below {limit:.1f})."
    )
    advice = (
        "Something that is held exact seems wrong, such as a boundary's head, a river's stage or the readings' datum. "
        "The other unknowns bend to make up for it, and forecasts share the bias. Make it unknown, with `shifts`."
    )
    return Check("bias", "the posterior linearised at its mode", grade(scores[worst] > limit), finding, advice)


def _through_simulator(misfit: Check, count: int) -> Check:
    advice = (
        "The samples could not be corrected until they fit. Allow more --runs; the job carries on from those it has. "
        "If the misfit stays, the model may be unable to fit these readings: make more of it unknown, or raise sigma."
    )
    return replace(misfit, subject=f"{count} final samples, through the simulator itself", advice=advice)


def _check_emulator(error: float, widening: float, runner: Runner) -> Check:
    """`error` is the emulator's, in units of the noise. `widening` is as in `Corrected`."""
    tally = runner.tally
    finding = f"{runner.spent:,} of the {runner.runs.budget:,} runs allowed were spent"
    finding += f", {tally['adjoint']:,} of them on the adjoint. " if tally["adjoint"] else ". "
    if tally["reused"]:
        finding += f"{tally['reused']:,} runs were kept from before. "
    if runner.simulator.has_adjoint and not tally["adjoint"]:
        finding += "No Jacobian was taken, as the budget had no room for one or none was needed. "
    finding += (
        f"The emulator's error is {error:.2g} times the noise, and is in the likelihood. Corrected, its "
        f"samples lie {widening:.2f} times as far from its mean (it should be {LEAST_WIDENING} to {MOST_WIDENING})."
    )
    advice = "The emulator's samples are unlike those that fit the data, so the maps are rough. Allow more --runs."
    verdict = grade(not LEAST_WIDENING <= widening <= MOST_WIDENING)
    return Check("emulator", "its latest runs, each left out in turn", verdict, finding, advice)


def _check_forecast_count(count: int) -> Check:
    finding = f"The forecasts come from {count} runs (a 90% interval needs {FEWEST_FOR_FORECASTS} or more)."
    advice = "They are given without intervals. Allow more --runs, and as many --samples."
    return Check("forecasts", "the samples that were run", grade(count < FEWEST_FOR_FORECASTS), finding, advice)


def _check_imperfect(runner: Runner) -> Check:
    count = runner.tally["imperfect"]
    finding = (
        f"In {count:,} of the {runner.spent:,} runs, a step did not converge. They count, since the budgets of each "
        f"such step close to {MOST_DISCREPANCY:g}%."
    )
    advice = "With so many, the solver's error may bias the answer. Allow it more iterations, in the IMS file."
    return Check("imperfect runs", "all runs of the simulator", grade(count > runner.spent / 2), finding, advice)


def _check_failures(problem: Problem, emulated: Emulated, lost: np.ndarray, runner: Runner) -> Check:
    """`lost` marks the final samples whose run failed."""
    subject = "all runs of the simulator"
    if runner.last_failure is None or not runner.tally["failed"]:
        return Check("failed runs", subject, "ok", "No run failed.")
    from_prior = emulated.runs.rounds == 0
    failed = np.isnan(emulated.runs.outputs[from_prior]).all(1)
    finding = f"{runner.tally['failed']:,} of them failed, and did not train the emulator. "
    if failed.any():
        blocks = emulated.task.prior.layout.unpack_array(emulated.runs.rows[from_prior])
        finding += f"Of the fields drawn from the prior, {failed.mean():.0%} failed"
        finding += f"{_contrast(problem, blocks, failed)}. For such fields, the emulator can only extrapolate. "
    finding += (
        f"Of {len(lost)} final samples, {lost.sum()} failed and were dropped. "
        f"The last failure: {runner.last_failure.reason} All are in {runner.store.log}."
    )
    advice = (
        "A like share of the emulator's samples cannot be run, so use only those that were. "
        "If such fields are possible, make the simulator cope with them; if not, narrow the prior."
    )
    return Check("failed runs", subject, grade(lost.mean() > MOST_FAILED_SAMPLES), finding, advice)


def _contrast(problem: Problem, blocks: dict[str, np.ndarray], failed: np.ndarray) -> str:
    """Where the runs that failed differ most from the rest, if that is more than chance."""
    shifts = {name: block[failed].mean(0) - block[~failed].mean(0) for name, block in blocks.items()}
    doubts = {name: block.std(0) / np.sqrt(len(block) * failed.var()) for name, block in blocks.items()}
    scores = {name: np.abs(shifts[name]) / np.maximum(doubts[name], 1e-12) for name in blocks}
    name = max(scores, key=lambda name: scores[name].max())
    if scores[name].max() < CHANCE:
        return ", in no pattern that stands out"
    index = np.unravel_index(scores[name].argmax(), scores[name].shape)
    shift = shifts[name][index]
    subject, place = name, ""
    if name == LNK:
        subject = "ln K"
        place = f" near ({problem.grid.x_centres[index[1]]:.9g}, {problem.grid.y_centres[index[0]]:.9g})"
    return (
        f": those whose {subject} is {'higher' if shift > 0 else 'lower'} than the others', by {abs(shift):.2g}{place}"
    )
