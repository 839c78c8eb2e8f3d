"""KRnet as the latent posterior (the paper's Algorithm 3)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import tensorflow as tf

from drkrnet_tf.errors import NumericalError
from drkrnet_tf.flows.fitting import fresh_noise, reverse_kl
from drkrnet_tf.flows.krnet import KRnet, log_normal
from drkrnet_tf.inference.draws import Draws
from drkrnet_tf.inference.importance import RELIABLE_K, smooth
from drkrnet_tf.inference.target import Target
from drkrnet_tf.training.batches import in_batches
from drkrnet_tf.training.loop import Trainer
from drkrnet_tf.training.monitor import Monitor
from drkrnet_tf.training.schedule import WARM_UP, Schedule

WINDOWS = (12, 40, 60)  # steps over which the loss is averaged; a further round follows only if Pareto k is high
HOPELESS_SPREAD = 10.0  # of the log ratios; one more round would not bring Pareto k down


@dataclass(frozen=True)
class FlowSettings:
    """With `fixed_draws`, training cycles through that many for all of `steps`, as in the paper.

    Otherwise every step has fresh noise. With `until_level`, training ends when the loss stops falling. `blocks` is
    the paper's K, by default the root of the dimension. `draws` are weighed against the target afterwards.
    """

    depth: int
    rotation: bool
    batch_size: int
    learning_rate: float
    steps: int | None
    draws: int
    fixed_draws: int | None = None
    decoder_draw: bool = False
    blocks: int | None = None
    width: int = 48
    nonlinear: bool = False
    until_level: bool = False
    minutes: float | None = None


class Variational:
    def __init__(self, target: Target, settings: FlowSettings) -> None:
        self._target, self._settings = target, settings
        blocks = settings.blocks or max(2, round(target.dimension**0.5))
        self.flow = KRnet(
            target.dimension,
            blocks=blocks,
            depth=settings.depth,
            width=settings.width,
            rotation=settings.rotation,
            nonlinear=settings.nonlinear,
        )
        self._trainer = Trainer("krnet", self._loss, [self.flow.weights])
        self._weigh = tf.function(self._draw, autograph=False)

    def _loss(self, noise: tf.Tensor, seed: tf.Tensor) -> dict[str, tf.Tensor]:
        draw = seed if self._settings.decoder_draw else None
        return reverse_kl(self.flow, lambda w: self._target.log_prob(w, draw), noise, not self._settings.fixed_draws)

    def _draw(self, noise: tf.Tensor) -> tf.Tensor:
        """Each row is w, and then the log of target over flow there."""
        w, log_det = self.flow.pull(noise)
        return tf.concat([w, (self._target.log_prob(w) - log_normal(noise) + log_det)[:, None]], 1)

    def fit(self, seed: int, monitor: Monitor) -> None:
        """One round of training, without weighing any draws."""
        self.flow.reset()
        self._train(WINDOWS[1], seed, monitor)

    def run(self, seed: int, monitor: Monitor) -> Draws:
        settings, rng, trace = self._settings, np.random.default_rng([seed, 7]), []
        self.flow.reset()
        for window in WINDOWS[: None if settings.until_level else 1]:
            trace += self._train(window, int(rng.integers(2**31)), monitor)
            rows = in_batches(self._weigh, rng.standard_normal((settings.draws, self._target.dimension)))
            if not np.isfinite(rows[:, :-1]).all() or np.isfinite(rows[:, -1]).mean() < 0.5:
                raise NumericalError(
                    "The fitted flow gives fields that cannot be solved. Check the prior and the units."
                )
            importance = smooth(rows[:, -1])
            if importance.pareto_k < RELIABLE_K or np.nanstd(rows[:, -1]) > HOPELESS_SPREAD:
                break
        return Draws(rows[None, :, :-1], trace, importance.effective_size, importance)

    def _train(self, window: int, seed: int, monitor: Monitor) -> list[float]:
        settings = self._settings
        noise = fresh_noise(settings.batch_size, self._target.dimension, seed)
        schedule = Schedule(settings.batch_size, settings.learning_rate, settings.steps, settings.minutes)
        if settings.fixed_draws:
            cycle, steady = settings.fixed_draws // settings.batch_size, replace(schedule, decay=False)
            try:
                history = self._trainer.run(lambda step: noise(step % cycle), steady, seed=seed, monitor=monitor)
            except NumericalError as error:
                raise NumericalError(
                    "KRnet diverged. The paper's learning rate can throw it to fields that cannot be solved. "
                    "Use the default recipe, or --method pcn; if those fail too, check the prior and the units."
                ) from error
        else:
            pace = partial(until_level, window) if settings.until_level else None
            history = self._trainer.run(noise, replace(schedule, clip=10.0), seed=seed, monitor=monitor, pace=pace)
        return history.figures["loss"]


def until_level(window: int, figures: dict[str, list[float]]) -> float:
    """Hold the full rate until a window's mean loss is no lower than the last one's, then anneal for half as long."""
    losses = np.array(figures["loss"])
    windows = losses[: len(losses) // window * window].reshape(-1, window)
    fall, doubt = -np.diff(windows.mean(1)), windows[1:].std(1) / np.sqrt(window / 2)
    level = np.flatnonzero(fall < np.maximum(doubt, 0.1))
    if not len(level):
        return WARM_UP * min(1.0, len(losses) / 10)
    return WARM_UP + 2 * (len(losses) / ((level[0] + 2) * window) - 1)
