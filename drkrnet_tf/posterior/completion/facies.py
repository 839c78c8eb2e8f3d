"""From a latent draw to a facies field that fits the data."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.forward.model import Forward
from drkrnet_tf.posterior.completion.completer import PriorCompletion
from drkrnet_tf.posterior.density import tensors
from drkrnet_tf.posterior.mode import Mode
from drkrnet_tf.posterior.noise import inverse_of
from drkrnet_tf.posterior.task import Task
from drkrnet_tf.priors.facies import LOGISTIC, FaciesPrior
from drkrnet_tf.problem.problem import Problem

MAX_ITERATIONS = 24
FITTED, FITTED_BATCH = 1.1, 1.25  # chi-square per reading at which a sample is left alone, and at which all are
DAMPING = 2.5  # widens the noise in the steps, since moving an edge is far from linear
SUREST = 20.0  # log odds of the prior against a well log; a decoder's larger ones would overrule it
SOFTNESS, MOMENTUM, LONGEST_STEP = 1.5, 0.7, 2.0


class WellLogs(NamedTuple):
    """The `readings` that are of the field's own value, by number, and the rows and columns of their `cells`."""

    readings: np.ndarray
    cells: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(cls, problem: Problem) -> "WellLogs":
        seen = problem.observations
        direct = np.flatnonzero(seen.kind == "lnk")
        return cls(direct, problem.grid.cell_of(seen.x[direct], seen.y[direct]))

    def log_odds(self, prior: FaciesPrior, task: Task, mode: Mode) -> np.ndarray:
        """What they add to each margin in their own cells, as (margins, 1, ny, nx)."""
        facies, values = prior.facies, task.values[self.readings]
        odds = np.zeros((len(facies.cuts), *prior.shape))
        variances = np.add.outer(np.square(facies.spreads), mode.noise.sigma[self.readings] ** 2)
        fits = -(np.subtract.outer(facies.levels, values) ** 2 / variances + np.log(variances)) / 2
        for k, margin in enumerate(odds):
            np.add.at(margin, self.cells, fits[k + 1 :].max(0) - fits[k])
        return odds[:, None]


def logged(margins: tf.Tensor, log_odds: tf.Tensor) -> tf.Tensor:
    """The margins, given what the well logs add to them."""
    return tf.where(log_odds == 0, margins, tf.clip_by_value(margins, -SUREST, SUREST) + log_odds)


class _Iterate(NamedTuple):
    """`parts` stacks the margins, and last the change in ln K within the facies, as (parts, batch, ny, nx)."""

    parts: tf.Tensor
    velocity: tf.Tensor
    length: tf.Tensor
    objective: tf.Tensor
    best: tf.Tensor
    least: tf.Tensor


class FaciesCompletion(NamedTuple):
    """Draws the jitter, and then moves it no further than it takes to fit the data.

    A step is C J^T (S + covariance)^-1 (d - F), as for a Gaussian residual. F is that of the facies themselves, and J
    is taken as if their edges were soft. The facies are the first block of the unknowns, and the others stay as drawn.
    """

    facies: FaciesPrior
    unconditioned: PriorCompletion
    exact: Forward
    data: tf.Tensor
    whitener: tf.Tensor
    precision: tf.Tensor
    log_odds: tf.Tensor

    @classmethod
    def at(cls, facies: FaciesPrior, logs: WellLogs, task: Task, mode: Mode) -> "FaciesCompletion":
        precision = inverse_of(mode.noise.widened(DAMPING).factor(mode.error.covariance))
        arrays = task.data, mode.noise.whitener, precision, logs.log_odds(facies, task, mode)
        return cls(facies, PriorCompletion.at(task, mode), task.exact, *tensors(*arrays))

    def __call__(self, latent: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        others = self.unconditioned(latent, seed)[:, self.facies.known.size :]
        margins, values = self.facies.drawn_parts(latent[:, : self.facies.dimension], seed)
        parts = tf.concat([logged(tf.stack(margins), self.log_odds), tf.zeros_like(margins[0])[None]], 0)
        ones = tf.ones((latent.shape[0], 1, 1))
        best = tf.while_loop(
            lambda now: tf.reduce_mean(now.least) > FITTED_BATCH,
            lambda now: [self._step(now, values, others)],
            [_Iterate(parts, 0 * parts, ones, np.inf * ones, self.facies.chosen(margins, values), np.inf * ones)],
            maximum_iterations=MAX_ITERATIONS,
        )[0].best
        return _rows(best, others)

    def _step(self, now: _Iterate, values: list[tf.Tensor], others: tf.Tensor) -> _Iterate:
        prior = self.facies
        with tf.GradientTape() as tape:
            tape.watch(now.parts)
            *margins, change = tf.unstack(now.parts)
            shifted = [value + change for value in values]
            soft = prior.vae.blend([tf.sigmoid(margin / SOFTNESS) for margin in margins], shifted)
            fields = tf.stop_gradient(prior.chosen(margins, shifted)) + (soft - tf.stop_gradient(soft))
            predicted = self.exact(_rows(fields, others))
        residuals = self.data - predicted
        weights = residuals @ self.precision
        *by_margin, by_change = tf.unstack(tape.gradient(predicted, now.parts, weights))
        within = prior.residual.apply(by_change) if prior.facies.is_mixed else tf.zeros_like(by_change)
        step = tf.stack([*(LOGISTIC**2 * prior.jitter.apply(slope) for slope in by_margin), within])
        chi_square = tf.reduce_mean(tf.matmul(residuals, self.whitener, transpose_b=True) ** 2, 1)[:, None, None]
        objective = tf.reduce_sum(residuals * weights, 1)[:, None, None]
        fell = objective < now.objective
        better = (chi_square < now.least) & (now.least > FITTED)
        length = now.length * tf.where(fell, 1.3, 0.5)
        step *= tf.minimum(length, LONGEST_STEP / (tf.reduce_max(tf.abs(step), [0, 2, 3])[:, None, None] + 1e-20))
        velocity = MOMENTUM * tf.where(fell, 1.0, 0.25) * now.velocity + tf.where(tf.math.is_finite(step), step, 0.0)
        best, least = tf.where(better, fields, now.best), tf.where(better, chi_square, now.least)
        return _Iterate(now.parts + velocity, velocity, length, objective, best, least)


def _rows(fields: tf.Tensor, others: tf.Tensor) -> tf.Tensor:
    return tf.concat([tf.reshape(fields, [others.shape[0], -1]), others], 1)
