"""The search for a posterior with one mode, by Gauss-Newton steps. Sizes are refitted between steps."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from drkrnet_tf.forward.model import CHECK_THE_PRIOR, require_solved
from drkrnet_tf.posterior.completion.completer import Completer
from drkrnet_tf.posterior.evidence import Evidence
from drkrnet_tf.posterior.mode import ErrorModel, Mode, integrated_error, no_error, sampled_error
from drkrnet_tf.posterior.seams import SearchResult
from drkrnet_tf.posterior.task import Task
from drkrnet_tf.priors.prior import Hyperparameters
from drkrnet_tf.seeds import Stream, new_seed
from drkrnet_tf.training.batches import BATCH

MAX_ITERATIONS = 25
STEP_LENGTHS = np.array([0.0, *0.6 ** np.arange(15)])
DIFFERENCE = 0.05
MAX_MISFIT = 30.0  # a step aims no higher than this factor in chi-square, as the linearisation would not hold
SETTLED = 0.1  # a fall in the negative log posterior that is too small to matter
SAME_SIZE = 0.05  # in e-folds
UNDONE = 0.5  # a move of the sizes that takes back this much of the last is a swing

ROUGH_MISFIT = 0.01  # the chi-square, over all readings, by which rough solves may differ from tight ones


def joint_mode(task: Task, seed: int = 0) -> Mode:
    """Minimise |z|^2 + r . C^-1 r + chi-square over z and r. Keeping u, with r = C u, spares the inverse."""
    prior = task.prior
    sizes: Hyperparameters = task.first_sizes()
    z = np.zeros(prior.dimension)
    r = u = np.zeros(prior.layout.size)
    moves: list[np.ndarray] = []
    for _ in range(MAX_ITERATIONS):
        row = (prior.decoded(z[None])[0] + r).astype(np.float32)
        task = task.near(row)
        mode = _linearised_jointly(task, z, r, row, sizes, share_after(moves))
        moves.append(np.log([mode.sizes[name] / sizes[name] for name in sizes]))
        has_settled = _are_alike(mode.sizes, sizes)
        sizes = mode.sizes
        misfit = np.mean(mode.noise.whiten(task.data - mode.evidence.predicted) ** 2)
        wide = mode.noise.widened(np.sqrt(max(1, misfit / MAX_MISFIT)))
        assert mode.error.jacobian is not None
        multipliers = mode.multipliers(wide).astype(np.float32)
        if prior.sizes:
            r = _under_new_sizes(task, mode, r, u, misfit)
        zs = _towards(z, multipliers @ mode.slope)
        rs = _towards(r, multipliers @ mode.error.cross)
        us = _towards(u, multipliers @ mode.error.jacobian)
        misfits = wide.whiten(task.data - task.model.run(prior.decoded(zs) + rs))
        best, fall = _best(np.sum(zs**2, 1) + np.sum(rs * us, 1) + np.sum(misfits**2, 1))
        if has_settled and fall < SETTLED:
            break
        z, r, u = zs[best], rs[best], us[best]
    return mode


def first_linearisation(task: Task) -> Mode:
    """The problem as seen from the prior's mean, before any reading has moved the field."""
    z, r = np.zeros(task.prior.dimension), np.zeros(task.prior.layout.size)
    row = task.prior.decoded(z[None])[0]
    return _linearised_jointly(task.near(row), z, r, row, task.first_sizes(), 1.0)


def share_after(moves: list[np.ndarray]) -> float:
    """How much of their next move the sizes should make. Each of the earlier `moves` is in e-folds.

    Where the model suits the readings badly, the sizes and the field can swing against each other ever more widely.
    Each swing halves the share. The first move is from a mere guess, so taking it back does not count.
    """
    swings = sum(later @ earlier < -UNDONE * (earlier @ earlier) for earlier, later in pairwise(moves[1:]))
    return 0.5**swings


def _under_new_sizes(task: Task, mode: Mode, r: np.ndarray, u: np.ndarray, misfit: float) -> np.ndarray:
    """C u, now that C has changed. But r is kept if that would ruin the fit, since no step might lead back."""
    prior = task.prior
    moved = prior.cross(u[None], prior.weights(mode.sizes))
    predicted = task.model.run(prior.decoded(mode.latent[None]) + moved)
    new_misfit = np.mean(mode.noise.whiten(task.data - predicted) ** 2)
    return moved[0] if new_misfit <= MAX_MISFIT * max(1, misfit) else r


def plain_mode(task: Task, seed: int = 0) -> Mode:
    error = no_error(task.prior.layout.size, len(task.data))
    return _latent_mode(task, error, np.zeros(task.prior.dimension), task.first_sizes())


def _sampled_mode(task: Task, seed: int) -> Mode:
    """Alternate between sampling the error where z is believed to be, at first over the prior, and finding the mode."""
    rng, sizes = Stream.ERROR_MODEL.of(seed), task.first_sizes()
    z = np.zeros(task.prior.dimension)
    root = np.eye(len(z))
    for draws_per_reading in (3, 3, 8):
        count = min(draws_per_reading * max(len(task.data), 128), 20_000)
        latent = z + rng.standard_normal((count, len(z))) @ root
        error = sampled_error(task.near(task.prior.decoded(z[None])[0]), latent, new_seed(rng))
        mode = _latent_mode(task, error, z, sizes)
        z, root, sizes = mode.latent, mode.root(), dict(mode.sizes)
    return mode


def linearised(task: Task, error: ErrorModel, z: np.ndarray, sizes: Hyperparameters) -> Mode:
    """The problem as seen from `z`, under a fixed error model. The task's models must be near there."""
    rows = task.prior.decoded(np.concatenate([z[None], _around(z)]))
    predicted = require_solved(task.model.run(rows), rows, CHECK_THE_PRIOR).astype(float)
    slope = _differences(predicted[1:]).T
    innovation = task.data - predicted[0] - error.bias + slope @ z
    evidence = Evidence(task.prior, task.noise, innovation, predicted[0], error.covariance + slope @ slope.T)
    return Mode(z, slope, error, evidence, evidence.improved(sizes))


def _linearised_jointly(
    task: Task, z: np.ndarray, r: np.ndarray, row: np.ndarray, sizes: Hyperparameters, share: float
) -> Mode:
    prior = task.prior
    predicted = require_solved(task.model.run(row[None]), row[None], CHECK_THE_PRIOR)[0].astype(float)
    jacobian = require_solved(task.model.jacobian(row)[None], row[None], CHECK_THE_PRIOR)[0]
    slope = (jacobian @ _differences(prior.decoded(_around(z))).T).astype(float)
    innovation = task.data - predicted + jacobian @ r.astype(np.float32) + slope @ z
    if prior.sizes:
        evidence = Evidence(prior, task.noise, innovation, predicted, slope @ slope.T, prior.grams(jacobian))
        sizes = evidence.improved(sizes, share)
        return Mode(z, slope, integrated_error(prior, sizes, jacobian, r), evidence, sizes)
    error = integrated_error(prior, sizes, jacobian, r)
    evidence = Evidence(prior, task.noise, innovation, predicted, error.covariance + slope @ slope.T)
    return Mode(z, slope, error, evidence, evidence.improved(sizes, share))


def _latent_mode(task: Task, error: ErrorModel, z: np.ndarray, sizes: Hyperparameters) -> Mode:
    """Minimise |z|^2 + chi-square from `z` onwards, under a fixed error model."""
    for _ in range(MAX_ITERATIONS):
        task = task.near(task.prior.decoded(z[None])[0])
        mode = linearised(task, error, z, sizes)
        has_settled = _are_alike(mode.sizes, sizes)
        sizes = mode.sizes
        zs = _towards(z, mode.multipliers(mode.noise) @ mode.slope)
        misfits = (task.data - error.bias - task.model.run(task.prior.decoded(zs))) @ mode.whitener.T
        best, fall = _best(np.sum(zs**2, 1) + np.sum(misfits**2, 1))
        if has_settled and fall < SETTLED:
            break
        z = zs[best]
    return mode


def _are_alike(new: Hyperparameters, old: Hyperparameters) -> bool:
    return all(abs(np.log(new[name] / old[name])) < SAME_SIZE for name in new)


def _around(z: np.ndarray) -> np.ndarray:
    return z + DIFFERENCE * np.concatenate([np.eye(len(z)), -np.eye(len(z))])


def _differences(values: np.ndarray) -> np.ndarray:
    """Central differences of values that were taken `_around` a point."""
    above, below = np.split(values, 2)
    return (above - below) / (2 * DIFFERENCE)


def _towards(now: np.ndarray, aim: np.ndarray) -> np.ndarray:
    return now + np.multiply.outer(STEP_LENGTHS, aim - now)


def _best(squares: np.ndarray) -> tuple[int, float]:
    """The best step, and the fall in the negative log posterior that it brings."""
    best = int(np.argmin(np.nan_to_num(squares, nan=np.inf)))
    return best, float(squares[0] - squares[best]) / 2


MODES = {"integrated": joint_mode, "sampled": _sampled_mode, "none": plain_mode}


def find_mode(task: Task, error_model: str, reason: str, seed: int) -> SearchResult:
    """`error_model` is one of MODES, and `reason` says why it was chosen."""
    mode = MODES[error_model](task, seed)
    return SearchResult(task.near(mode.row()), mode, reason)


class Trial(NamedTuple):
    """Whole rows from the Gaussian approximation, their readings, and their typical chi-square."""

    rows: np.ndarray
    predicted: np.ndarray
    misfit: float


def trial_samples(search: SearchResult, completer: Completer, seed: int) -> Trial:
    task, mode = search.task, search.mode
    latent = mode.gaussian_draws(BATCH, seed)
    rows = np.nan_to_num(completer.run(completer.at(task, mode), latent, seed))
    predicted = task.exact.run(rows)
    misfits = mode.noise.chi_square(task.data - predicted)
    return Trial(rows, predicted, float(np.median(np.nan_to_num(misfits, nan=np.inf))))


def roughened_if_harmless(search: SearchResult, seed: int) -> SearchResult:
    """Rough solves will do where the noise hides their error, for rows that vary as much as the posterior's."""
    task, mode = search.task, search.mode
    rows = task.prior.whole_rows(mode.gaussian_draws(BATCH, seed), seed, mode.sizes) + mode.error.shift
    errors = task.exact.roughened().run(rows) - task.exact.run(rows)
    chi_square = np.mean(np.sum((errors / mode.noise.sigma) ** 2, 1))
    return replace(search, task=task.roughened()) if chi_square < ROUGH_MISFIT else search
