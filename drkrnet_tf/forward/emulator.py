"""The emulator: a Gaussian-process regression of a simulator's outputs on the unknowns, as a forward model.

The kernel is a sum of three parts. One is linear, with a weight for each band of features, so it learns which unknowns
matter and how smooth the sensitivities are. One is Gaussian in the smoothest terms. The last is white, with a weight
for each round, so it learns how little the early, distant runs tell. The weights maximise the marginal likelihood, with
a free covariance between the outputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import tensorflow as tf
from scipy import fft, linalg

from drkrnet_tf.fields.grid import Pixels
from drkrnet_tf.forward.model import Forward, ForwardModel, Layout, Named

MOST_BANDS = 32  # of a list of values
MOST_LAYER_GROUPS = 4

CHUNK = 64  # runs whose features are found at once, since each step of that makes a copy
SMOOTH_MODES = 56
LENGTHS = np.array([2.0, 0.7])  # of the Gaussian parts, in units of the first round's spread
ITERATIONS = 10
MOST_TUNED = 800  # runs on which the weights are chosen
MOST_TUNED_VALUES = 25_000_000  # of all the kernel's parts between those runs
UNIMPORTANT = 0.1  # errors below this share of the noise's variance do not steer the weights


class FeatureMap(Protocol):
    """For `size` unknowns. Each term has the number of its band in `bands`, and its wave number in `waves`."""

    size: int
    bands: np.ndarray
    waves: np.ndarray

    def terms(self, values: np.ndarray) -> np.ndarray:
        """(batch, size) -> (batch, terms)."""

    def transposed(self, terms: np.ndarray) -> np.ndarray:
        """(batch, terms) -> (batch, size), by the transpose of that map."""


class Values:
    """A few numbers, such as one for each period. Each is a band of its own, unless they are many."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.bands = np.arange(size) * min(size, MOST_BANDS) // size
        self.waves = np.zeros(size)

    def terms(self, values: np.ndarray) -> np.ndarray:
        return values

    def transposed(self, terms: np.ndarray) -> np.ndarray:
        return terms


class Cosines:
    """The cosine transform of each layer of a field, and of the layers' sum, with a band for each octave."""

    def __init__(self, pixels: Pixels, layers: int = 1) -> None:
        shape = pixels.grid.shape
        self.size = layers * len(pixels.index)
        self._pixels = pixels
        self._sheets = np.eye(layers)  # the combinations of layers that are transformed
        groups = np.arange(layers) * min(layers, MOST_LAYER_GROUPS) // layers
        if layers > 1:
            self._sheets = np.vstack([np.full(layers, layers**-0.5), self._sheets])
            groups = np.append(0, groups + 1)
        waves = np.hypot(*np.meshgrid(*(np.arange(n) * max(shape) / n for n in shape), indexing="ij"))
        octaves = np.log2(waves.clip(1)).astype(int).ravel()
        self._gain = 1 / (1 + waves)
        self.waves = np.tile(waves.ravel(), len(groups))
        self.bands = np.add.outer(groups * (octaves.max() + 1), octaves).ravel()

    def terms(self, values: np.ndarray) -> np.ndarray:
        sheets = self._sheets @ values.reshape(len(values), self._sheets.shape[1], -1)
        terms = fft.dctn(self._pixels.summed(sheets), axes=(2, 3), norm="ortho") * self._gain
        return terms.reshape(len(values), -1)

    def transposed(self, terms: np.ndarray) -> np.ndarray:
        scaled = terms.reshape(len(terms), len(self._sheets), *self._gain.shape) * self._gain
        sheets = self._pixels.read(fft.idctn(scaled, axes=(2, 3), norm="ortho"))
        return (self._sheets.T @ sheets).reshape(len(terms), -1)


class Joined:
    """The features of all the blocks of a row, side by side. Unknowns outside the `mask` count for nothing."""

    def __init__(self, blocks: Sequence[FeatureMap], mask: np.ndarray) -> None:
        self._blocks = blocks
        self._mask = mask
        self.size = len(mask)
        self.waves = np.concatenate([block.waves for block in blocks])
        firsts = np.cumsum([0, *(block.bands.max() + 1 for block in blocks)])
        self.bands = np.concatenate([first + block.bands for first, block in zip(firsts, blocks, strict=False)])

    def terms(self, values: np.ndarray) -> np.ndarray:
        parts = np.split(values * self._mask, np.cumsum([block.size for block in self._blocks])[:-1], 1)
        return np.hstack([block.terms(part) for block, part in zip(self._blocks, parts, strict=True)])

    def transposed(self, terms: np.ndarray) -> np.ndarray:
        parts = np.split(terms, np.cumsum([len(block.bands) for block in self._blocks])[:-1], 1)
        return np.hstack([block.transposed(part) for block, part in zip(self._blocks, parts, strict=True)]) * self._mask


@dataclass(frozen=True, eq=False)
class TrainingRuns:
    """Runs: their `rows` of unknowns, their `outputs`, with NaN where they failed, and the round that drew each.

    `slope` is a Jacobian near the latest runs, with zero rows where it is not known, and `at_slope` the outputs there.
    """

    rows: np.ndarray
    outputs: np.ndarray
    rounds: np.ndarray
    slope: np.ndarray
    at_slope: np.ndarray

    def extended(self, rows: np.ndarray, outputs: np.ndarray) -> "TrainingRuns":
        """With these runs as one more round."""
        rounds = np.append(self.rounds, np.full(len(rows), self.rounds.max() + 1))
        return replace(
            self, rows=np.vstack([self.rows, rows]), outputs=np.vstack([self.outputs, outputs]), rounds=rounds
        )

    def solved(self, columns: slice) -> "TrainingRuns":
        """Only the runs that succeeded, though a forecast may be dry in them, and only these of their outputs."""
        kept = ~np.isnan(self.outputs).all(1)
        return replace(self, rows=self.rows[kept], outputs=self.outputs[kept, columns], rounds=self.rounds[kept])


@dataclass(frozen=True, eq=False)
class Regression:
    """The readings are level + t, or level * exp(t) where `logs` holds. With u = row - centre,

        t = bias + linear u + sum over runs i and lengths l of heights_l exp(-|modes u - points_i|^2 / 2 l^2) weights_i.

    `error` is the covariance of the leave-one-out errors of the latest runs.
    """

    centre: np.ndarray
    level: np.ndarray
    logs: np.ndarray
    bias: np.ndarray
    linear: np.ndarray
    modes: np.ndarray
    points: np.ndarray
    heights: np.ndarray
    weights: np.ndarray
    error: np.ndarray


class Kernels:
    """The kernel's parts, each scaled to a mean diagonal of 1. `parts` holds them between the `tuned` runs."""

    def __init__(self, runs: TrainingRuns, features: FeatureMap) -> None:
        self._features = features
        self.centre = runs.rows[runs.rounds == runs.rounds.max()].mean(0)
        self.changes = runs.rows - self.centre
        self._terms = np.empty((len(runs.rows), len(features.bands)))
        for start in range(0, len(runs.rows), CHUNK):
            self._terms[start : start + CHUNK] = features.terms(self.changes[start : start + CHUNK].astype(float))
        power = np.bincount(features.bands, np.einsum("rt,rt->t", self._terms, self._terms) / len(runs.rows))
        self._bands = [(features.bands == band, power[band]) for band in np.flatnonzero(power > 1e-10 * power.max())]
        smooth = np.argsort(features.waves, kind="stable")[:SMOOTH_MODES]
        spread = np.sqrt(self._terms[:, smooth][runs.rounds == 0].var(0).sum()) or 1.0
        self.modes = features.transposed(np.equal.outer(smooth, np.arange(len(features.waves))) / spread)
        self.points = self._terms[:, smooth] / spread
        count = len(self._bands) + len(LENGTHS)
        most = min(MOST_TUNED, int(np.sqrt(MOST_TUNED_VALUES / count)))
        self.tuned = np.unique(np.linspace(0, len(runs.rows) - 1, most).astype(int))
        self.parts = np.empty((count, len(self.tuned), len(self.tuned)))
        for part, (band, scale) in zip(self.parts, self._bands, strict=False):
            terms = self._terms[np.ix_(self.tuned, band)]
            part[:] = terms @ terms.T / scale
        self.parts[len(self._bands) :] = _gaussians(self.points[self.tuned])

    def whole(self, heights: np.ndarray) -> np.ndarray:
        """The sum of the parts with these weights, between all the runs."""
        if len(self.tuned) == len(self._terms):
            return np.tensordot(heights, self.parts, 1)
        terms = self._terms * np.sqrt(self._scales(heights))
        return terms @ terms.T + np.tensordot(heights[-len(LENGTHS) :], _gaussians(self.points), 1)

    def linear(self, heights: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The linear parts' prediction as one matrix, (outputs, unknowns)."""
        return self._features.transposed(weights.T @ self._terms * self._scales(heights))

    def _scales(self, heights: np.ndarray) -> np.ndarray:
        """The prior variance of each term's coefficient."""
        return np.sum([height / scale * band for height, (band, scale) in zip(heights, self._bands, strict=False)], 0)


def _gaussians(points: np.ndarray) -> np.ndarray:
    squares = np.sum(points**2, 1)
    gaps = squares + squares[:, None] - 2 * points @ points.T
    return np.exp(-gaps / (2 * LENGTHS[:, None, None] ** 2))


def regress(runs: TrainingRuns, features: FeatureMap, sigma: np.ndarray, linear: np.ndarray) -> Regression:
    """Outputs of one sign, other than those known to be `linear`, are fitted in logs if that leaves less error."""
    kernels = Kernels(runs, features)
    outputs = np.vstack([runs.outputs, runs.at_slope])
    signed = ((outputs > 0).all(0) | (outputs < 0).all(0)) & ~linear
    no_logs = np.zeros_like(signed)
    candidates = [signed, no_logs] if signed.any() else [no_logs]
    fits = [_fit(runs, kernels, sigma, logs) for logs in candidates]
    return min(fits, key=lambda fit: np.linalg.slogdet(fit.error + np.diag(sigma**2))[1])


def _fit(runs: TrainingRuns, kernels: Kernels, sigma: np.ndarray, logs: np.ndarray) -> Regression:
    outputs, rounds = runs.outputs, runs.rounds
    level = outputs[rounds == rounds.max()].mean(0)
    changes, per_unit = outputs - level, np.where(logs, level, 1.0)
    changes[:, logs] = np.log(outputs[:, logs] / level[logs])
    trend = runs.slope / np.where(logs, runs.at_slope, 1.0)[:, None]
    unit = sigma / per_unit
    targets = (changes - kernels.changes @ trend.T) / unit
    groups = np.equal.outer(np.unique(rounds[kernels.tuned]), rounds).astype(float)
    groups[-1] += ~groups.any(0)  # a round so small that none of its runs is tuned on
    heights, nuggets = _tune(kernels.parts, groups[:, kernels.tuned], targets[kernels.tuned])
    precision, averaging = _invert(kernels.whole(heights) + np.diag(nuggets @ groups))
    weights = precision @ targets
    errors = weights / np.diag(precision)[:, None] * sigma
    weights *= unit
    return Regression(
        kernels.centre,
        level,
        logs,
        averaging @ targets * unit,
        trend + kernels.linear(heights, weights),
        kernels.modes,
        kernels.points,
        heights[-len(LENGTHS) :],
        weights,
        _covariance(errors[rounds >= max(rounds.max() - 1, min(1, rounds.max()))]),
    )


def _tune(parts: np.ndarray, groups: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A fixed point: multiply each weight by the ratio of the two terms of the marginal likelihood's derivative."""
    heights, nuggets = np.ones(len(parts)), np.full(len(groups), 0.1)
    flat = parts.reshape(len(parts), -1)
    for _ in range(ITERATIONS):
        precision = _invert(np.tensordot(heights, parts, 1) + np.diag(nuggets @ groups))[0]
        weights = precision @ targets
        scatter = targets.T @ weights / len(targets)
        floor = UNIMPORTANT / np.mean(1 / np.diag(precision)[groups[-1] > 0])
        mixing = np.linalg.inv(scatter + floor * np.eye(len(scatter)))
        wanted = weights @ mixing @ weights.T / max(np.sum(mixing * scatter), 1e-30)
        heights *= (flat @ wanted.ravel() / (flat @ precision.ravel()).clip(1e-30)).clip(0.1, 10)
        nuggets *= (groups @ np.diag(wanted) / (groups @ np.diag(precision)).clip(1e-30)).clip(0.1, 10)
        total = heights.sum() + nuggets.max()
        heights, nuggets = (heights / total).clip(1e-9), (nuggets / total).clip(1e-8)
    return heights, nuggets


def _invert(kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's inverse once an unknown constant is integrated out, and the weights that estimate that constant."""
    factor = linalg.cholesky(kernel, lower=True, overwrite_a=True)
    inverse = linalg.lapack.dpotri(factor, lower=True)[0]
    inverse = inverse + np.tril(inverse, -1).T
    sums = inverse.sum(1)
    return inverse - np.outer(sums, sums / sums.sum()), sums / sums.sum()


def _covariance(errors: np.ndarray) -> np.ndarray:
    """Few runs cannot show every direction of error, so their second moment is shrunk towards its diagonal."""
    count, size = errors.shape
    moment = errors.T @ errors / count
    shrinkage = size / (size + 2 * count)
    return (1 - shrinkage) * moment + shrinkage * np.diag(np.diag(moment))


class Fitted(NamedTuple):
    """A Regression as tensors. The last four are float64, since the weights are large and cancel one another."""

    centre: tf.Tensor
    linear: tf.Tensor
    modes: tf.Tensor
    level: tf.Tensor
    logs: tf.Tensor
    level_above_datum: tf.Tensor
    points: tf.Tensor
    weights: tf.Tensor
    heights: tf.Tensor
    bias: tf.Tensor


class Emulator(ForwardModel):
    """Its state is a fit. Every fit is filled up to `capacity` runs, so that nothing is traced twice."""

    def __init__(self, layout: Layout, readings: int, capacity: int) -> None:
        super().__init__(layout, np.zeros(readings))
        self._capacity = capacity

    def fitted(self, fit: Regression, datum: np.ndarray) -> Forward:
        """The function that `fit` describes, with its readings measured from `datum`."""
        room = (0, self._capacity - len(fit.points)), (0, 0)
        single = fit.centre, fit.linear, fit.modes, fit.level, fit.logs, fit.level - datum
        double = np.pad(fit.points, room), np.pad(fit.weights, room), fit.heights, fit.bias
        tensors = [tf.constant(array.astype(np.float32)) for array in single]
        tensors += [tf.constant(array, tf.float64) for array in double]
        return Forward(self, Fitted(*tensors))

    def __call__(self, unknowns: Named, state: Fitted) -> tf.Tensor:
        change = tf.where(self.layout.mask, self.layout.pack(unknowns) - state.centre, 0.0)
        own = tf.cast(tf.matmul(change, state.modes, transpose_b=True), tf.float64)
        gaps = tf.reduce_sum(own**2, 1, keepdims=True) + tf.reduce_sum(state.points**2, 1)
        gaps -= 2 * tf.matmul(own, state.points, transpose_b=True)
        kernels = [state.heights[i] * tf.exp(-gaps / (2 * length**2)) for i, length in enumerate(LENGTHS.tolist())]
        curved = tf.cast(state.bias + tf.add_n(kernels) @ state.weights, tf.float32)
        t = tf.matmul(change, state.linear, transpose_b=True) + curved
        return state.level_above_datum + (1 - state.logs) * t + state.level * tf.math.expm1(state.logs * t)
