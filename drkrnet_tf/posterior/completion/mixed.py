"""From a latent draw to two facies, with variation within each, that fit the data.

At high contrast, what the latent space leaves out moves the readings by dozens of sigmas, and differently in each
sample. So each sample takes Gauss-Newton steps with its own Jacobian. They start at the smooth field, which the chains
have fitted. The random detail is let in by degrees, and the edges harden by degrees, so no step has far to go.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import linalg

from drkrnet_tf.forward.model import Forward
from drkrnet_tf.posterior.completion.completer import PriorCompletion
from drkrnet_tf.posterior.completion.facies import WellLogs, logged
from drkrnet_tf.posterior.density import tensors
from drkrnet_tf.posterior.mode import Mode
from drkrnet_tf.posterior.task import Task
from drkrnet_tf.priors.facies import LOGISTIC, FaciesPrior
from drkrnet_tf.seeds import Stream

# For each step, the share of the random detail that is let in, and the width of the edges in log-odds.
DETAIL = (0.0, 0.0, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 1.0, 1.0, 1.0, 1.0, 1.0)
SOFTNESS = (1.0, 1.0, 1.0, 1.0, 0.9, 0.8, 0.7, 0.6, 0.45, 0.3, 0.2, 0.15, 0.0)
MAX_STEPS = 20  # those past the lists keep their last entries
FITTED, TRAPPED = 1.3, 4.0  # chi-square per reading at which a sample is left alone, and past which it starts anew
LONGEST_STEP = 6.0  # in standard deviations of the prior
DAMPINGS = 2.0 ** np.arange(1, 40)  # the least that keeps a step short enough is taken
PULL = 0.1  # the share of the moves so far that a step takes back, where the data do not need them
PRIOR_DRAWS = 256
MAX_READINGS, MAX_JACOBIAN = 256, 2**22  # past these, a Jacobian for each step of each sample costs too much


class SeparableRoot(NamedTuple):
    """A root R of a covariance, R R^T, whose modes are each a shape along y times a shape along x.

    On a whole Jacobian, its two matrix products cost far less than FFTs.
    The shapes are the columns of `along_y` and `along_x`, and `spreads` holds each product's standard deviation.
    """

    along_y: tf.Tensor
    along_x: tf.Tensor
    spreads: tf.Tensor

    @classmethod
    def of(cls, spectrum: np.ndarray, shape: tuple[int, ...]) -> "SeparableRoot":
        """For a stationary field, by its `spectrum` on the embedding grid. Each product has its exact variance."""
        covariances = np.fft.irfft2(spectrum)
        along_y = np.linalg.eigh(linalg.toeplitz(covariances[: shape[0], 0]))[1]
        along_x = np.linalg.eigh(linalg.toeplitz(covariances[0, : shape[1]]))[1]
        power_y = np.abs(np.fft.fft(along_y, covariances.shape[0], axis=0)) ** 2
        power_x = np.abs(np.fft.fft(along_x, covariances.shape[1], axis=0)) ** 2
        variances = power_y.T @ np.fft.fft2(covariances).real @ power_x / covariances.size
        return cls(*tensors(along_y, along_x, np.sqrt(variances.clip(0))))

    def widened(self, fields: tf.Tensor) -> "SeparableRoot":
        """With the variance of `fields` added."""
        variances = tf.math.reduce_variance(self._shares(fields), 0)
        return self._replace(spreads=tf.sqrt(self.spreads**2 + variances))

    def times(self, coordinates: tf.Tensor) -> tf.Tensor:
        """R times each of (batch, ny, nx)."""
        return self.along_y @ tf.matmul(self.spreads * coordinates, self.along_x, transpose_b=True)

    def transpose_times(self, fields: tf.Tensor) -> tf.Tensor:
        return self.spreads * self._shares(fields)

    def _shares(self, fields: tf.Tensor) -> tf.Tensor:
        return tf.matmul(self.along_y, fields @ self.along_x, transpose_a=True)


class _Draw(NamedTuple):
    """One sample before it is moved. `smooth` and `detail` stack its margin, and the ln K of either facies."""

    smooth: tf.Tensor
    detail: tf.Tensor
    others: tf.Tensor
    noise: tf.Tensor


class _Iterate(NamedTuple):
    """`moves` are those of the margin and of ln K, in standard coordinates. `least` is the `best` row's chi-square."""

    step: tf.Tensor
    moves: tf.Tensor
    best: tf.Tensor
    least: tf.Tensor


class MixedCompletion(NamedTuple):
    """Each sample aims at the data plus its own draw of the noise. Any other unknowns stay as drawn."""

    facies: FaciesPrior
    unconditioned: PriorCompletion
    exact: Forward
    margin_root: SeparableRoot
    within_root: SeparableRoot
    data: tf.Tensor
    whitener: tf.Tensor
    log_odds: tf.Tensor

    @staticmethod
    def can_afford(readings: int, unknowns: int) -> bool:
        return readings <= MAX_READINGS and readings * unknowns <= MAX_JACOBIAN

    @classmethod
    def at(cls, facies: FaciesPrior, logs: WellLogs, task: Task, mode: Mode) -> "MixedCompletion":
        """A margin may also move as the prior's log-odds vary, since jitter alone cannot shift a whole channel."""
        latent = Stream.GAUSSIAN_DRAWS.of(0).standard_normal((PRIOR_DRAWS, facies.dimension), np.float32)
        (logits,), _ = facies.parts(tf.constant(latent))
        margin_root = SeparableRoot.of(LOGISTIC**2 * facies.jitter.spectrum, facies.shape).widened(logits)
        within_root = SeparableRoot.of(facies.residual.spectrum, facies.shape)
        arrays = tensors(task.data, mode.noise.whitener, logs.log_odds(facies, task, mode)[0])
        return cls(facies, PriorCompletion.at(task, mode), task.exact, margin_root, within_root, *arrays)

    def __call__(self, latent: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        own = latent[:, : self.facies.dimension]
        (logits,), means = self.facies.parts(own)
        (margins,), values = self.facies.drawn_parts(own, seed)
        smooth = tf.stack([logged(logits, self.log_odds), *means], 1)
        detail = tf.stack([logged(margins, self.log_odds), *values], 1) - smooth
        others = self.unconditioned(latent, seed)[:, self.facies.known.size :]
        noise = tf.random.stateless_normal((latent.shape[0], self.data.shape[0]), tf.random.fold_in(seed, 1))
        draws = _Draw(smooth, detail, others, noise)
        return tf.map_fn(self._fitted, draws, fn_output_signature=tf.float32, parallel_iterations=1)

    def _fitted(self, draw: _Draw) -> tf.Tensor:
        """Some details leave a sensor trapped in the wrong body. Their opposite is as likely, and is tried next."""
        margin, *values = tf.unstack((draw.smooth + draw.detail)[:, None])
        unmoved = self._row(self.facies.chosen([margin], values), draw)

        def attempt(sign: tf.Tensor, best: tf.Tensor, least: tf.Tensor) -> tuple[tf.Tensor, ...]:
            signed = draw._replace(detail=sign * draw.detail)
            (now,) = tf.while_loop(
                lambda now: now.least > FITTED,
                lambda now: [self._step(now, signed)],
                [_Iterate(tf.constant(0), tf.zeros((2, *self.facies.shape)), best, least)],
                maximum_iterations=MAX_STEPS,
            )
            return -sign, now.best, now.least

        start = tf.constant(1.0), unmoved, tf.constant(np.inf)
        return tf.while_loop(lambda sign, best, least: least > TRAPPED, attempt, start, maximum_iterations=2)[1]

    def _step(self, now: _Iterate, draw: _Draw) -> _Iterate:
        detail, softness = (tf.gather(one, tf.minimum(now.step, len(one) - 1)) for one in (DETAIL, SOFTNESS))
        is_hard = softness == 0
        field, by_margin, by_change = self._field(draw.smooth + detail * draw.detail, now.moves, softness)
        row = self._row(field, draw)
        predicted, jacobian = self.exact.linearised(row[None])
        residuals = tf.linalg.matvec(self.whitener, self.data - predicted[0])
        chi_square = tf.reduce_mean(residuals**2)
        better = is_hard & (chi_square < now.least)

        by_field = tf.reshape(self.whitener @ jacobian[:, : self.facies.known.size], [-1, *self.facies.shape])
        slopes = [self.margin_root.transpose_times(by_field * by_margin)]
        slopes += [self.within_root.transpose_times(by_field * by_change)]
        undone = PULL * tf.stack([tf.where(is_hard, 0.0, now.moves[0]), now.moves[1]])
        moves = now.moves - undone + _damped_step(tf.stack(slopes, 1), residuals + draw.noise, undone)
        best, least = tf.where(better, row, now.best), tf.where(better, chi_square, now.least)
        return _Iterate(now.step + 1, moves, best, least)

    def _field(self, parts: tf.Tensor, moves: tf.Tensor, softness: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """Also each cell's derivative by its margin, and by the change in ln K."""
        margin = parts[:1] + self.margin_root.times(moves[:1])
        change = self.within_root.times(moves[1:])
        with tf.GradientTape() as tape:
            tape.watch([margin, change])
            soft = tf.sigmoid(tf.math.divide_no_nan(margin, softness))
            share = tf.where(softness > 0, soft, tf.cast(margin > 0, tf.float32))
            field = self.facies.vae.blend([share], [parts[1] + change, parts[2] + change])
        return field, *tape.gradient(field, [margin, change])

    def _row(self, field: tf.Tensor, draw: _Draw) -> tf.Tensor:
        return tf.concat([tf.reshape(field, [-1]), draw.others], 0)


def _damped_step(slopes: tf.Tensor, gaps: tf.Tensor, undone: tf.Tensor) -> tf.Tensor:
    """Levenberg and Marquardt's, for the whitened `gaps` that are left once `undone` is taken back."""
    flat = tf.reshape(slopes, [gaps.shape[0], -1])
    flat, gaps = (tf.where(tf.math.is_finite(one), one, 0.0) for one in (flat, gaps))  # a failed solve moves nothing
    gaps += tf.linalg.matvec(flat, tf.reshape(undone, [-1]))
    values, axes = tf.linalg.eigh(tf.cast(tf.matmul(flat, flat, transpose_b=True), tf.float64))
    values = tf.nn.relu(values)
    weights = tf.linalg.matvec(axes, tf.cast(gaps, tf.float64), transpose_a=True) / (values + DAMPINGS[:, None])
    too_long = tf.reduce_sum(values * weights[:-1] ** 2, 1) > LONGEST_STEP**2
    chosen = tf.linalg.matvec(axes, weights[tf.math.count_nonzero(too_long)])
    return tf.reshape(tf.cast(chosen[None], tf.float32) @ flat, undone.shape)
