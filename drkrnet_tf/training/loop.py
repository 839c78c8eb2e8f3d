"""The loop that trains every network and flow."""

import time
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from drkrnet_tf.errors import InputError, NumericalError
from drkrnet_tf.storage.atomic import STOP_SIGNALS, deferred_stop
from drkrnet_tf.training.checkpoint import Checkpoint, Schedule
from drkrnet_tf.training.devices import Replicas
from drkrnet_tf.training.monitor import Monitor, Pictures
from drkrnet_tf.training.networks import Muon

# (batch, seed for stateless draws, whatever the run is `given`) -> scalars to log. The first, "loss", is minimised.
Loss = Callable[..., dict[str, tf.Tensor]]

MAX_BAD_STEPS = 20


@dataclass(frozen=True)
class History:
    """`figures` holds the loss and its terms at each good step of this run; `steps` counts earlier runs too."""

    figures: dict[str, list[float]]
    steps: int
    seconds: float
    skipped: int


class Trainer:
    """Minimises a loss over the trainable `variables`. The step is traced once, however often `run` is called.

    If they were made under `mirrored()`, each device takes a share of the batch, so the loss must be a mean over it.
    """

    def __init__(self, name: str, loss: Loss, variables: Sequence[Any], muon: bool = False) -> None:
        self.name, self._loss, self._variables = name, loss, list(variables)
        self._trainable = [v.value if isinstance(v, keras.Variable) else v for v in variables if v.trainable]
        self._replicas = Replicas(self._trainable[0])
        with self._replicas.scope():
            self._optimizer = (Muon if muon else keras.optimizers.Adam)(beta_2=0.99)
            self._optimizer.build([variable for variable in variables if variable.trainable])
        self._state = [*self._variables, *self._optimizer.variables]
        self._step = tf.function(self._descend, autograph=False)

    def _descend(
        self, batch: tf.Tensor, seed: tf.Tensor, clip: tf.Tensor, *given: Any
    ) -> tuple[dict[str, tf.Tensor], tf.Tensor]:
        def differentiate(rows: tf.Tensor) -> tuple[dict[str, tf.Tensor], list[tf.Tensor]]:
            with tf.GradientTape() as tape:
                figures = self._loss(rows, seed, *given)
            return figures, tape.gradient(figures["loss"], self._trainable)

        def update(variable: tf.Variable, gradient: tf.Tensor) -> None:
            self._optimizer.update_step(gradient, variable, self._optimizer.learning_rate)

        figures, gradients = self._replicas.mean(differentiate, batch)
        gradients, norm = tf.clip_by_global_norm(gradients, clip)
        good = tf.math.is_finite(norm) & tf.math.is_finite(figures["loss"])
        with self._replicas.scope():  # Adam's own `apply` would exchange the gradients a second time
            for variable, gradient in zip(self._trainable, gradients, strict=True):
                self._replicas.strategy.extended.update(variable, update, (tf.where(good, gradient, 0.0),), group=False)
            self._optimizer.iterations.assign_add(1)
        return figures, good

    def run(
        self,
        batches: Callable[[int], np.ndarray],
        schedule: Schedule,
        *,
        seed: int = 0,
        given: tuple = (),
        monitor: Monitor | None = None,
        pictures: Pictures | None = None,
        checkpoint: Checkpoint | None = None,
        pace: Callable[[dict[str, list[float]]], float] | None = None,
    ) -> History:
        """Train on `batches(step)`. A step whose loss or gradient is not finite contributes no gradient.

        `pace` looks at the figures so far and may move the run further along its schedule, up to the end at 1.
        With a checkpoint, Ctrl-C and SIGTERM take effect once the current step is saved.
        """
        history: dict[str, list[float]] = {"loss": []}
        clip, skipped, streak = tf.constant(schedule.clip or 1e30), 0, 0
        with (
            self._replicas.connected(),
            deferred_stop(STOP_SIGNALS if checkpoint or self._replicas.workers > 1 else ()) as signals,
            (monitor or Monitor()).watch(self.name, pictures) as report,
        ):
            step, seconds = self._start(batches, schedule, seed, checkpoint)
            done = schedule.progress(step, seconds)
            saved_at = seconds
            started = time.monotonic() - seconds
            if step and monitor:
                monitor.say(f"Resuming the {self.name} from step {step:,}.")
            while done < 1:
                self._optimizer.learning_rate.assign(schedule.rate(done))
                step_seed = tf.constant([seed, step], tf.int64)
                figures, good = self._step(tf.constant(batches(step)), step_seed, clip, *given)
                # Workers must agree on the time and on stopping, or their rates and last steps would differ.
                seconds, stopping = self._replicas.total([time.monotonic() - started, len(signals)]).tolist()
                seconds /= self._replicas.workers
                step += 1
                streak = 0 if good else streak + 1
                if streak >= MAX_BAD_STEPS:
                    raise self._diverged(step)
                if streak:
                    skipped += 1
                else:
                    for key, value in figures.items():
                        history.setdefault(key, []).append(float(value))
                done = max(schedule.progress(step, seconds), pace(history) if pace else 0.0)
                if checkpoint and not streak and (seconds - saved_at >= checkpoint.interval or done >= 1 or stopping):
                    checkpoint.save(self.name, self._state, step, seconds)
                    saved_at = seconds
                    if stopping and monitor:
                        monitor.say(f"Saved the {self.name} at step {step:,}. Repeat the command to resume.")
                if stopping:
                    raise KeyboardInterrupt  # unless the signal itself, which comes next, ends the run in its own way
                if history["loss"] and (step % 10 == 0 or done >= 1):
                    report(step, done, {key: float(np.mean(values[-10:])) for key, values in history.items()})
        if skipped > len(history["loss"]) or not all(np.isfinite(v.numpy()).all() for v in self._variables):
            raise self._diverged(step)
        return History(history, step, seconds, skipped)

    def _start(
        self, batches: Callable[[int], np.ndarray], schedule: Schedule, seed: int, checkpoint: Checkpoint | None
    ) -> tuple[int, float]:
        """The steps and seconds behind us. The chief sends its state to the other workers, so they need no disk."""
        for moment in self._optimizer.variables:
            moment.assign(np.zeros(moment.shape, moment.dtype))
        step, seconds = checkpoint.restore(self.name, self._state) if checkpoint else (0, 0.0)
        replicas = self._replicas
        if replicas.workers == 1:
            return step, seconds
        # Another kind of CPU may round the examples differently, so they are only compared roughly.
        settings = zlib.crc32(repr((schedule, seed, [tuple(v.shape) for v in self._state])).encode())
        mine = np.array([settings, np.nanstd(batches(0), dtype=np.float64)])
        if replicas.total(not np.allclose(replicas.from_chief(mine), mine, rtol=[0, 1e-4], atol=1e-9)):
            raise InputError("The workers have different examples or settings. Give each the same command and files.")
        sizes = np.cumsum([np.prod(variable.shape, dtype=int) for variable in self._state])
        sent = replicas.from_chief(np.concatenate([*(np.ravel(v.numpy()) for v in self._state), [step, seconds]]))
        *values, (step, seconds) = np.split(sent, sizes)
        for variable, value in zip(self._state, values, strict=True):
            variable.assign(value.reshape(variable.shape).astype(variable.numpy().dtype))
        return int(step), float(seconds)

    def _diverged(self, step: int) -> NumericalError:
        return NumericalError(
            f"The {self.name} loss is not finite (step {step}), so there is no result. "
            "Check that the fields are ln K, and that the prior, rates and readings share their units."
        )
