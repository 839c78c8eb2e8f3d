"""Any sensor may be a blunder: all its readings are off by one large amount, as from a wrong datum or a slip in typing.

A field that is bent to fit a blunder lies far from one that ignores it, so no sampler finds the one from the other.
Each sensor is therefore tried in the linearised evidence. Sizes are fitted anew, since a blunder can blow them up until
it no longer stands out. A likely blunder gets a free offset, and the search starts again.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.special import softmax

from drkrnet_tf.errors import NumericalError
from drkrnet_tf.posterior.mode import Mode
from drkrnet_tf.posterior.noise import KnownTerm, NoiseModel, misfit_limit
from drkrnet_tf.posterior.seams import Searcher, SearchResult
from drkrnet_tf.posterior.search.gauss_newton import first_linearisation
from drkrnet_tf.posterior.task import Task
from drkrnet_tf.training.monitor import Monitor

BLUNDER = "blunder"  # the name of their term in the noise
CHANCE = 0.02  # that a sensor is one, beforehand
EXPECTED = 0.25  # blunders in a whole survey, at most; or else large sound ones would often have a sensor named
LIKELY = 0.2  # to ignore a sound sensor costs little, and to trust a wrong one much
MOST, SENSORS_FOR_EACH = 5, 4  # it takes several sound sensors to outvote one
WILD = 3.0  # standard deviations of a variance's prior
REFITTED, SUSPECT = 3, 2.0  # sizes are fitted anew for so many sensors, if they are so many standard deviations out


def search_past_blunders(searcher: Searcher, task: Task, seed: int, monitor: Monitor) -> SearchResult:
    """The searcher's own result with each sensor's chance, unless some are likely enough to be set aside.

    If the search goes astray even without them, blunders are not the cause. Its first result then stands, or its error.
    """

    def attempt(task: Task) -> SearchResult | NumericalError:
        try:
            return searcher.run(task, seed, monitor)
        except NumericalError as error:
            return error

    search = first = attempt(task)
    if isinstance(first, SearchResult) and first.chains is not None:
        return first  # with several modes, one linearisation cannot accuse a sensor
    sensors = task.noise.sensors
    assert sensors is not None
    count = len(sensors.first)
    chances = np.zeros(count)
    is_aside = np.zeros(count, bool)
    while True:
        found = np.zeros(count)
        if _is_astray(search) and task.model.model.has_jacobian:
            found, patterns = _chances(task, first_linearisation(task), is_aside)
        if isinstance(search, SearchResult) and found.max() < LIKELY:
            found, patterns = _chances(task, search.mode, is_aside)
        chances[~is_aside] = found[~is_aside]
        is_likely = found >= LIKELY
        if not is_likely.any() or np.sum(is_aside | is_likely) > min(MOST, count // SENSORS_FOR_EACH):
            break
        is_aside |= is_likely
        task = replace(task, noise=_with_offsets(task.noise, patterns[is_likely]))
        search = attempt(task)
    if isinstance(search, SearchResult) and not _is_astray(search):
        return replace(search, blunder_chances=chances[sensors.of])
    if isinstance(first, NumericalError):
        raise first
    return first


def _is_astray(search: SearchResult | NumericalError) -> bool:
    """A gross blunder can draw the search to wild fields, where the linearisation no longer shows it."""
    if isinstance(search, NumericalError):
        return True
    task, mode = search.task, search.mode
    if mode.error.kind != "integrated":
        return False
    misses = mode.noise.chi_square(task.data - mode.evidence.predicted) > 2 * misfit_limit(mode.noise.freedom)
    is_wild = any(mode.sizes[one.name] > one.typical * np.exp(WILD * one.e_folds) for one in task.prior.sizes)
    return bool(misses or is_wild)


def _chances(task: Task, mode: Mode, is_aside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor's chance of being the next blunder, and its blunder's pattern, (sensors, readings)."""
    sensors = task.noise.sensors
    assert sensors is not None
    members = sensors.of == np.arange(len(is_aside))[:, None]
    # Many readings can prove that a sensor is off by as little as its noise, but that is no blunder.
    lasting = (sensors.mean(mode.noise.sigma)[:, None] * members)[sensors.size > 1]
    mode = replace(mode, evidence=replace(mode.evidence, noise=_with_offsets(mode.evidence.noise, lasting)))
    factor = mode.noise.factor(mode.signal())
    whitened = linalg.solve_triangular(factor, np.vstack([mode.innovation, members]).T, lower=True)
    precisions = np.sum(whitened[:, 1:] ** 2, 0)
    offsets = whitened[:, 0] @ whitened[:, 1:] / precisions
    squares = np.where(is_aside, 0.0, offsets**2 * precisions)  # in standard deviations, from what the others predict

    # A blunder is about as large as the range of such readings, and never too small to take up the whole offset.
    groups = task.noise.groups
    half_ranges = {group: np.ptp(task.values[groups == group]) / 2 for group in np.unique(groups)}
    widths = np.maximum([half_ranges[group] for group in groups[sensors.first]], 2 * np.abs(offsets))
    patterns = widths[:, None] * members
    ratios = widths**2 * precisions
    log_factors = (squares * ratios / (1 + ratios) - np.log1p(ratios)) / 2

    suspects = [sensor for sensor in np.argsort(-squares)[:REFITTED] if squares[sensor] > SUSPECT**2]
    if mode.evidence.sizes and suspects:
        log_factors -= mode.evidence.gain_from_refitting(mode.sizes)
        for sensor in suspects:
            freed = replace(mode.evidence, noise=_with_offsets(mode.evidence.noise, patterns[[sensor]]))
            log_factors[sensor] += freed.gain_from_refitting(mode.sizes)

    chance = min(CHANCE, EXPECTED / len(is_aside))
    log_odds = np.where(is_aside, -np.inf, log_factors + np.log(chance / (1 - chance)))
    return softmax([0.0, *log_odds])[1:], patterns


def _with_offsets(noise: NoiseModel, patterns: np.ndarray) -> NoiseModel:
    earlier = [term.rows for term in noise.terms if isinstance(term, KnownTerm) and term.name == BLUNDER]
    others = [term for term in noise.terms if term.name != BLUNDER]
    return replace(noise, terms=(*others, KnownTerm(BLUNDER, np.vstack([*earlier, patterns]))))
