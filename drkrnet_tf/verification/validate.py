"""Does the inversion predict readings that it has not seen, and better than a uniform aquifer does?"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import optimize

from drkrnet_tf.choices import require_choice
from drkrnet_tf.diagnostics.classical import fit_models, is_open, theis_drawdowns, usable
from drkrnet_tf.errors import InputError, NumericalError
from drkrnet_tf.forward.model import ForwardModel, require_solved
from drkrnet_tf.inversion.invert import invert
from drkrnet_tf.inversion.predictors import built_in_model
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.learning.priors import PriorSource
from drkrnet_tf.problem.observations import NO_TEST
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.pumping import OF_WATER, in_pumped_well
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.progress import progress_bar
from drkrnet_tf.seeds import require_seed
from drkrnet_tf.storage.folders import claimed, whole_folder
from drkrnet_tf.verification.validation import OUTPUTS, RECORD, Fold, Validation

DIFFERENCE = 0.02  # in a level, for its slope
FURTHEST = 10.0  # that a uniform aquifer's level may lie from where its fit starts


def validate(
    problem: Problem,
    prior: PriorSource = None,
    *,
    hold_out: str = "test",
    folds: int | None = None,
    samples: int = 256,
    seed: int = 0,
    folder: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Validation:
    """Predict each test or each well from the others, beside the uniform aquifer that fits them best.

    Args:
        problem: A problem for the built-in solver. Its own forecasts are left aside.
        prior: As for `invert`.
        hold_out: "test", or "well" for all the heads and drawdowns that were read at one place.
        folds: How many inversions share out the tests or wells. By default, one for each test, or five for wells.
        samples: Of each inversion.
        seed: For the inversions, and for sharing out.
        folder: Where to write the scores, each prediction, their figure and their page, if anywhere.
        overwrite: Whether to replace a finished result there.
        progress: Whether to show a progress bar.
    """
    require_seed(seed)
    require_choice("hold_out", hold_out)
    if not np.isfinite(problem.observations.value).all():
        raise InputError("Some observations have no value. Read the problem with its values, or leave them out.")
    scored = _scored(problem)
    groups = _into_folds(_groups(problem, hold_out, scored), hold_out, folds, seed)
    with claimed(folder, RECORD, overwrite, OUTPUTS), progress_bar("folds", progress) as advance:
        model = built_in_model(problem, problem.observations)
        results: list[Fold] = []
        failures: dict[str, str] = {}
        for done, (name, held) in enumerate(groups.items()):
            advance(done / len(groups), f"without {name}")
            part = _without(problem, held, held & scored)
            try:
                posterior = invert(part, prior, samples=samples, seed=seed)
                baselines = _classical_fits(problem, ~held) or [_uniform_fit(problem, model, posterior, ~held)]
            except NumericalError as error:
                failures[name] = str(error)
                continue
            results.append(_fold(problem, name, held, held & scored, posterior, baselines))
        if not results:
            raise NumericalError(f"All {len(groups)} folds failed. {failures.popitem()[1]}")
        advance(1.0, "done")
        validation = Validation(problem, hold_out, results, failures)
        if folder is not None:
            with whole_folder(Path(folder), RECORD) as partial:
                validation.write(partial, {"samples": samples, "seed": int(seed)})
    return validation


def _scored(problem: Problem) -> np.ndarray:
    """Heads and drawdowns, but not in a pumped well, whose skin no other well can tell."""
    seen = problem.observations
    return np.isin(seen.kind, OF_WATER) & ~in_pumped_well(problem.require_flow(), seen)


def _groups(problem: Problem, hold_out: str, scored: np.ndarray) -> dict[str, np.ndarray]:
    """The mask of each test's or each well's readings, if it has any to score."""
    seen = problem.observations
    groups: dict[str, np.ndarray] = {}
    if hold_out == "test":
        for index in np.unique(seen.test[scored & (seen.test != NO_TEST)]):
            groups[problem.flow.tests[index].name] = seen.test == index
    else:
        waiting = scored.copy()
        while waiting.any():
            row = int(waiting.argmax())
            here = (seen.x == seen.x[row]) & (seen.y == seen.y[row])
            name = seen.names[row]
            groups[f"{name} at ({seen.x[row]:.9g}, {seen.y[row]:.9g})" if name in groups else name] = here
            waiting &= ~here
    if len(groups) < 2:
        mend = "Use --hold-out well." if hold_out == "test" else "Add readings from other wells."
        raise InputError(
            f"To predict one {hold_out} from the others, two or more need heads or drawdowns outside a pumped well, "
            f"and this problem has {len(groups)}. {mend}"
        )
    return groups


def _into_folds(groups: dict[str, np.ndarray], hold_out: str, folds: int | None, seed: int) -> dict[str, np.ndarray]:
    if folds is not None and folds < 2:
        raise InputError(f"folds is {folds}. Give 2 or more.")
    count = folds or (len(groups) if hold_out == "test" else 5)
    if count >= len(groups):
        return groups
    masks = np.array(list(groups.values()))[np.random.default_rng(seed).permutation(len(groups))]
    return {f"fold {number + 1}": np.logical_or.reduce(masks[number::count]) for number in range(count)}


def _without(problem: Problem, held: np.ndarray, asked: np.ndarray) -> Problem:
    """The problem without the `held` readings, of which those that are `asked` become its forecasts."""
    seen = problem.observations
    forecasts = replace(seen[asked], value=np.full(asked.sum(), np.nan), sides=())
    return replace(problem, observations=seen[~held], forecasts=forecasts, is_fold=True)


def _classical_fits(problem: Problem, known: np.ndarray) -> list[np.ndarray]:
    """Every reading by the best classical model and by Theis's formula, if the `known` ones are of tests for those."""
    flow, seen = problem.require_flow(), problem.observations
    if not is_open(flow) or "head" in seen.kind:
        return []
    fitted = known & usable(flow, seen)
    outside = fitted & ~in_pumped_well(flow, seen)
    if not (seen.value[outside].any() and any(well.rate for well in flow.all_wells)):
        return []
    curves = np.array([fit_models(flow, seen[fitted])[0].drawdowns(seen), theis_drawdowns(flow, seen[outside], seen)])
    return list(curves + _offsets(problem, seen.value - curves, outside.astype(float)))


def _uniform_fit(problem: Problem, model: ForwardModel, posterior: Posterior, known: np.ndarray) -> np.ndarray:
    """Every reading in the aquifer with one K, and one value of each other unknown, that best fits the `known` ones."""
    seen = problem.observations
    weights = np.zeros(len(seen))
    weights[known] = 1 / np.array(posterior.diagnostics.sigma)
    inside = in_pumped_well(problem.require_flow(), seen)
    if weights[~inside].any():
        weights[inside] = 0

    def readings(levels: np.ndarray) -> np.ndarray:
        rows = np.repeat(levels, model.layout.lengths, 1).astype(np.float32)
        return require_solved(model.readings(rows), rows)

    def misfits(levels: np.ndarray) -> np.ndarray:
        gaps = seen.value - readings(levels)
        return weights * seen.misfit(seen.value - gaps + _offsets(problem, gaps, weights))

    def slopes(levels: np.ndarray) -> np.ndarray:
        steps = DIFFERENCE * np.eye(len(levels))
        above, below = np.split(misfits(np.vstack([levels + steps, levels - steps])), 2)
        return (above - below).T / (2 * DIFFERENCE)

    starts = _starts(problem, model, posterior)
    start = starts[np.argmin(np.sum(misfits(starts) ** 2, 1))]
    bounds = start - FURTHEST, start + FURTHEST
    best = optimize.least_squares(lambda levels: misfits(levels[None])[0], start, slopes, bounds, ftol=1e-5).x
    fitted = readings(best[None])
    return (fitted + _offsets(problem, seen.value - fitted, weights))[0]


def _starts(problem: Problem, model: ForwardModel, posterior: Posterior) -> np.ndarray:
    """The inversion's mean levels, and the prior's, lest an inversion that went astray take its rival with it."""
    blocks = {LNK: posterior.samples, **posterior.unknowns}
    starts = [[np.nanmean(blocks[name], dtype=float) for name in model.layout.shapes]]
    if problem.prior:
        starts.append([problem.prior.mean if name == LNK else 0.0 for name in model.layout.shapes])
    return np.array(starts)


def _offsets(problem: Problem, gaps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For `gaps`, (batch, readings), their weighted mean over each test that has an unknown offset."""
    seen = problem.observations
    offsets = np.zeros(gaps.shape)
    for index, test in enumerate(problem.flow.tests):
        own = (seen.test == index) & (seen.kind != LNK)
        measured = own & (seen.side == 0)
        if test.unknown_offset and weights[measured].any():
            offsets[:, own] = np.average(gaps[:, measured], 1, weights[measured] ** 2)[:, None]
    return offsets


def _fold(
    problem: Problem, name: str, held: np.ndarray, asked: np.ndarray, posterior: Posterior, baselines: list[np.ndarray]
) -> Fold:
    """Of a test with an unknown offset and no reading left, only the differences between readings are predicted."""
    seen = problem.observations
    assert posterior.forecast_readings is not None
    count = len(posterior.forecast_readings)
    draws = np.zeros((count + len(baselines), len(seen)))
    draws[:, asked] = [*posterior.forecast_readings, *(baseline[asked] for baseline in baselines)]
    is_unseen = asked & ~np.isin(seen.test, seen.test[~held])
    draws += _offsets(problem, seen.value - draws, is_unseen.astype(float))
    low, median, high = np.quantile(draws[:count, asked], [0.05, 0.5, 0.95], axis=0)
    diagnostics = posterior.diagnostics
    uniform, *theis = draws[count:, asked]
    rows = np.flatnonzero(asked)
    return Fold(name, rows, low, median, high, uniform, diagnostics.verdict, diagnostics.reasons, *theis)
