"""The exact likelihood of predicted readings, differentiable in them and in the errors' sizes.

The covariance is that of `NoiseModel.at`, but is never formed. It has a small block for each series, and a few
patterns that reach across series. A reading that is a bound stands apart, with the chance that it is kept.

A gain follows each sample's own predictions. A clock and a drift keep the shapes that they have at the mode, or else
a sample could pick its S for the shape of the error that this brings.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.posterior.mode import Mode
from drkrnet_tf.posterior.series_errors import GAINS, Drift, Multiples
from drkrnet_tf.posterior.task import Task

FURTHEST = 30.0  # standard deviations beyond a bound, past which its chance would underflow


class Shared(NamedTuple):
    """A `Multiples` term. In each block, its shape is `operator` times the predictions, or times those `held`.

    `size` is None where `largest` is the stated size. `groups` is (groups, blocks, slots), or None if each is a series.
    """

    size: str | None
    largest: tf.Tensor
    operator: tf.Tensor
    groups: tf.Tensor | None
    held: tf.Tensor | None


class Drifting(NamedTuple):
    """A `Drift` term: its sizes' names, and in each block the `gaps` between readings and their `largest` change."""

    sizes: tuple[str, ...]
    gaps: tf.Tensor
    largest: tf.Tensor


class Bounds(NamedTuple):
    """The `rows` of the readings that are bounds, their limits and sides, and the variance of their shared errors."""

    rows: tf.Tensor
    limits: tf.Tensor
    sides: tf.Tensor
    variances: tf.Tensor


class Likelihood(NamedTuple):
    """`members` numbers each series' readings, (blocks, slots), and `blocks` those of them that are not bounds.

    Any other reading is a block of its own. An empty slot has the number after the last.
    `data` is (batch, readings), or one row for all. `sigma` is 0 where `levels` has a level's share in it instead.
    `known` holds the patterns that depend on nothing.
    """

    data: tf.Tensor
    sigma: tf.Tensor
    levels: dict[str, tf.Tensor]
    members: tf.Tensor
    blocks: tf.Tensor
    known: tf.Tensor
    drift: Drifting | None
    shared: tuple[Shared, ...]
    bounds: Bounds | None

    @classmethod
    def of(cls, task: Task, mode: Mode) -> "Likelihood":
        noise, count, predicted = task.noise, len(task.data), mode.evidence.predicted
        in_series = np.concatenate([np.zeros(0, int), *noise.series])
        parts = [*noise.series, *np.setdiff1d(np.arange(count), in_series)[:, None]]
        members = np.full((len(parts), max(map(len, parts))), count)
        for block, rows in zip(members, parts, strict=True):
            block[: len(rows)] = rows
        bounded = np.flatnonzero(noise.sides)
        blocks = np.where(np.isin(members, bounded), count, members)

        def in_blocks(values: np.ndarray) -> np.ndarray:
            return np.concatenate([values, np.zeros_like(values[..., :1])], -1)[..., blocks].astype(float)

        known, shared, drift = [np.zeros((0, count))], [], None
        for term in noise.terms:
            if isinstance(term, Multiples):
                groups = in_blocks(term.groups)
                units = [np.isin(np.arange(count), slot).astype(float) for slot in members.T]
                operator = np.stack([in_blocks(term.shape(unit)) * groups.any(0) for unit in units], -1)
                across = tf.constant(groups) if groups.any(2).sum(1).max() > 1 else None
                size = term.name if term.sizes else None
                held = None if term.name in GAINS else tf.constant(predicted[None], tf.float64)
                shared.append(Shared(size, tf.constant(term.largest, tf.float64), tf.constant(operator), across, held))
            elif isinstance(term, Drift):
                gaps = np.full((*blocks.shape, blocks.shape[1]), np.inf)
                for one in term.series:
                    gaps[members[:, 0] == one.rows[0], : len(one.rows), : len(one.rows)] = one.gaps
                gaps[(blocks[:, None] == count) | (blocks[..., None] == count)] = np.inf
                largest = tf.constant(in_blocks(term.largest_changes(predicted))[..., None])
                drift = Drifting(tuple(size.name for size in term.sizes), tf.constant(gaps.clip(max=1e30)), largest)
            else:
                known.append(term.patterns({}, predicted))
        variances = sum((np.sum(rows**2, 0) for rows in mode.noise.patterns.values()), np.zeros(count))
        figures = (noise.limits - task.datum, noise.sides, variances) if bounded.size else ()
        limits = [tf.constant(figure[bounded], tf.float64) for figure in figures]
        return cls(
            tf.constant(task.data[None], tf.float64),
            tf.constant(np.nan_to_num(noise.sigma), tf.float64),
            {level.name: tf.constant(mask / np.sqrt(noise.averaged)) for level, mask in noise.levels.items()},
            tf.constant(members),
            tf.constant(blocks),
            tf.constant(np.vstack(known), tf.float64),
            drift,
            tuple(shared),
            Bounds(tf.constant(bounded), *limits) if limits else None,
        )

    def __call__(self, predicted: tf.Tensor, sigma: tf.Tensor, sizes: dict[str, tf.Tensor]) -> tf.Tensor:
        """The log-likelihood of each row, but for a constant. Each row has its own `sigma` and sizes."""
        predicted = tf.cast(predicted, tf.float64)
        patterns = tf.tile(self.known[None], [predicted.shape[0], 1, 1])
        columns = _gathered(tf.concat([patterns, (self.data - predicted)[:, None]], 1), self.blocks)
        roots = _gathered(sigma, self.blocks, empty=1.0)
        if self.drift or self.shared:
            whitened, roots = self._whitened_by_series(columns, roots, predicted, sizes)
        else:
            whitened = columns / roots[:, None]

        # By Woodbury's identity. The factor's last pivot gives the chi-square, and its others the determinant.
        whitened = tf.reshape(whitened, [*whitened.shape[:2], -1])
        gram = tf.matmul(whitened, whitened, transpose_b=True) + tf.eye(whitened.shape[1], dtype=tf.float64)
        pivots = tf.linalg.diag_part(tf.linalg.cholesky(gram)) if gram.shape[1] > 1 else tf.sqrt(gram[:, 0])
        log_root = tf.reduce_sum(tf.math.log(roots), [1, 2]) + tf.reduce_sum(tf.math.log(pivots[:, :-1]), 1)
        return -(pivots[:, -1] ** 2) / 2 - log_root + self._of_bounds(predicted, sigma)

    def _whitened_by_series(
        self, columns: tf.Tensor, sigma: tf.Tensor, predicted: tf.Tensor, sizes: dict[str, tf.Tensor]
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The tests' own patterns and the `columns`, over each block's Cholesky factor; and that factor's pivots."""
        covariance = tf.linalg.diag(sigma**2)
        if self.drift:
            height, share, memory = (sizes[name][..., None, None] for name in self.drift.sizes)
            covariance += (height**2 + (share * self.drift.largest) ** 2) * tf.exp(-self.drift.gaps / memory)
        for term in self.shared:
            spread = term.largest if term.size is None else tf.minimum(sizes[term.size], term.largest)[..., None]
            curves = predicted if term.held is None else tf.broadcast_to(term.held, predicted.shape)
            shape = spread * tf.einsum("kij,bkj->bki", term.operator, _gathered(curves, self.members))
            if term.groups is None:
                covariance += shape[..., None] * shape[:, :, None]
            else:
                columns = tf.concat([term.groups * shape[:, None], columns], 1)
        factor = tf.linalg.cholesky(covariance)
        whitened = tf.linalg.triangular_solve(factor, tf.transpose(columns, [0, 2, 3, 1]))
        return tf.transpose(whitened, [0, 3, 1, 2]), tf.linalg.diag_part(factor)

    def _of_bounds(self, predicted: tf.Tensor, sigma: tf.Tensor) -> tf.Tensor | float:
        if self.bounds is None:
            return 0.0
        rows, limits, sides, variances = self.bounds
        deviations = tf.sqrt(tf.gather(sigma, rows, axis=1) ** 2 + variances)
        margins = sides * (tf.gather(predicted, rows, axis=1) - limits) / deviations
        near = tf.maximum(margins, -FURTHEST)
        return tf.reduce_sum(tf.math.log(tf.math.erfc(-near / np.sqrt(2))) + (near**2 - margins**2) / 2, 1)


def _gathered(values: tf.Tensor, blocks: tf.Tensor, empty: float = 0.0) -> tf.Tensor:
    """(..., readings) -> (..., blocks, slots)."""
    padded = tf.concat([values, tf.zeros_like(values[..., :1]) + empty], -1)
    return tf.gather(padded, blocks, axis=len(values.shape) - 1)
