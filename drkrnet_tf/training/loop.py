"""The loop that trains every network and flow."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from drkrnet_tf.errors import NumericalError
from drkrnet_tf.training.checkpoint import Checkpoint
from drkrnet_tf.training.monitor import Monitor, Pictures
from drkrnet_tf.training.schedule import Schedule

# (batch, seed for stateless draws) -> scalars to log. The first, "loss", is minimised.
Loss = Callable[[tf.Tensor, tf.Tensor], dict[str, tf.Tensor]]

MAX_BAD_STEPS = 20


@dataclass(frozen=True)
class History:
    """`figures` holds the loss and its terms at each good step of this run; `steps` counts earlier runs too."""

    figures: dict[str, list[float]]
    steps: int
    seconds: float
    skipped: int


class Trainer:
    """Minimises a loss over the trainable `variables`. The step is traced once, however often `run` is called."""

    def __init__(self, name: str, loss: Loss, variables: Sequence[Any]) -> None:
        self.name, self._loss, self._variables = name, loss, list(variables)
        self._trainable = [variable for variable in variables if variable.trainable]
        self._optimizer = keras.optimizers.Adam(beta_2=0.99)
        self._optimizer.build(self._trainable)
        self._step = tf.function(self._descend, autograph=False)

    def _descend(self, batch: tf.Tensor, seed: tf.Tensor, clip: tf.Tensor) -> tuple[dict[str, tf.Tensor], tf.Tensor]:
        with tf.GradientTape() as tape:
            figures = self._loss(batch, seed)
        gradients, norm = tf.clip_by_global_norm(tape.gradient(figures["loss"], self._trainable), clip)
        good = tf.math.is_finite(norm) & tf.math.is_finite(figures["loss"])
        self._optimizer.apply([tf.where(good, gradient, 0.0) for gradient in gradients], self._trainable)
        return figures, good

    def run(
        self,
        batches: Callable[[int], np.ndarray],
        schedule: Schedule,
        *,
        seed: int = 0,
        monitor: Monitor | None = None,
        pictures: Pictures | None = None,
        checkpoint: Checkpoint | None = None,
        pace: Callable[[dict[str, list[float]]], float] | None = None,
    ) -> History:
        """Train on `batches(step)`. A step whose loss or gradient is not finite contributes no gradient.

        `pace` looks at the figures so far and may move the run further along its schedule, up to the end at 1.
        """
        for moment in self._optimizer.variables:
            moment.assign(np.zeros(moment.shape, moment.dtype))
        state = [*self._variables, *self._optimizer.variables]
        step, seconds = checkpoint.restore(state) if checkpoint else (0, 0.0)
        done, saved_at, started = schedule.progress(step, seconds), seconds, time.monotonic() - seconds
        history: dict[str, list[float]] = {"loss": []}
        clip, skipped, streak = tf.constant(schedule.clip or 1e30), 0, 0
        with (monitor or Monitor()).watch(self.name, pictures) as report:
            while done < 1:
                self._optimizer.learning_rate.assign(schedule.rate(done))
                figures, good = self._step(tf.constant(batches(step)), tf.constant([seed, step], tf.int64), clip)
                step, seconds = step + 1, time.monotonic() - started
                streak = 0 if good else streak + 1
                if streak >= MAX_BAD_STEPS:
                    raise self._diverged(step)
                if streak:
                    skipped += 1
                else:
                    for key, value in figures.items():
                        history.setdefault(key, []).append(float(value))
                done = max(schedule.progress(step, seconds), pace(history) if pace else 0.0)
                if history["loss"] and (step % 10 == 0 or done >= 1):
                    report(step, done, {key: float(np.mean(values[-10:])) for key, values in history.items()})
                if checkpoint and not streak and (seconds - saved_at >= checkpoint.interval or done >= 1):
                    checkpoint.save(state, step, seconds)
                    saved_at = seconds
        if skipped > len(history["loss"]) or not all(np.isfinite(v.numpy()).all() for v in self._variables):
            raise self._diverged(step)
        return History(history, step, seconds, skipped)

    def _diverged(self, step: int) -> NumericalError:
        return NumericalError(
            f"The {self.name} loss is not finite (step {step}), so there is no result. "
            "Check that the fields are ln K, and that the prior, rates and readings share their units."
        )
