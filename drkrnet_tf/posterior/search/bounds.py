"""Readings that are bounds, for the stages that know only values with normal errors.

Each bound passes for the value, with the slack, that gives the linearised posterior the right mean and variance. That
is expectation propagation (Minka, 2001). Chains on the exact density take the bound as it is.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import stats

from drkrnet_tf.posterior.noise import inverse_of
from drkrnet_tf.posterior.seams import SearchResult
from drkrnet_tf.posterior.task import Task

SEARCHES, SWEEPS = 4, 8
LOOSEST = 100.0  # the slack of a bound that tells nothing, in standard deviations of what the others predict
SETTLED = 0.2  # in the same units


def search_within_bounds(search_for: Callable[[Task], SearchResult], task: Task) -> SearchResult:
    """The first search takes a bound to be as loose as the readings' whole range. Each later one follows the last."""
    sides, limits = task.noise.sides, task.noise.limits
    if not sides.any():
        return search_for(task)
    rows = np.flatnonzero(sides)
    values, slack = task.values.copy(), np.zeros(len(sides))
    for row in rows:
        like = task.noise.groups == task.noise.groups[row]
        slack[row] = np.ptp(limits[like]) or abs(limits[row]) or 1.0
    for _ in range(SEARCHES):
        search = search_for(replace(task, values=values.copy(), noise=replace(task.noise, slack=slack.copy())))
        mode = search.mode
        precision = inverse_of(mode.noise.factor(mode.signal()))
        covariance = np.linalg.inv(precision[np.ix_(rows, rows)])
        mean = values[rows] - covariance @ (precision @ mode.innovation)[rows]
        covariance -= np.diag((task.noise.widening * slack[rows]) ** 2)  # now it is that given the values alone
        before = _conditioned(mean, covariance, values[rows], slack[rows])
        values[rows], slack[rows] = _propagated(mean, covariance, limits[rows], sides[rows])
        after = _conditioned(mean, covariance, values[rows], slack[rows])
        deviations = np.sqrt([np.diag(before[1]), np.diag(after[1])])
        if np.max((np.abs(after[0] - before[0]) + np.ptp(deviations, axis=0)) / deviations[1]) < SETTLED:
            break
    return search


def _propagated(mean: np.ndarray, covariance: np.ndarray, limits: np.ndarray, sides: np.ndarray) -> tuple:
    """The values and slacks that stand for bounds on a normal vector."""
    values, slack = mean.copy(), LOOSEST * np.sqrt(np.diag(covariance))
    for row in np.tile(np.arange(len(mean)), SWEEPS):
        weights = np.linalg.inv(covariance + np.diag(slack**2))[row]
        centre = values[row] - weights @ (values - mean) / weights[row]
        deviation = np.sqrt(1 / weights[row] - slack[row] ** 2)
        margin = sides[row] * (centre - limits[row]) / deviation
        shift = np.exp(stats.norm.logpdf(margin) - stats.norm.logcdf(margin))
        shrinking = np.clip(shift * (shift + margin), LOOSEST**-2, 1 - LOOSEST**-2)
        values[row] = centre + sides[row] * deviation * shift / shrinking
        slack[row] = deviation * np.sqrt(1 / shrinking - 1)
    return values, slack


def _conditioned(mean: np.ndarray, covariance: np.ndarray, values: np.ndarray, slack: np.ndarray) -> tuple:
    """The normal vector's mean and covariance, given `values` that are off by `slack`."""
    gain = np.linalg.solve(covariance + np.diag(slack**2), covariance).T
    return mean + gain @ (values - mean), covariance - gain @ covariance
