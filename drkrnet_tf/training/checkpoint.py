"""How long and how fast to train, and the state of a training run on disk."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.storage.records import FORMAT_VERSION, read_arrays, require_version, write_arrays

WARM_UP = 0.03


@dataclass(frozen=True)
class Schedule:
    """Train until `steps` are taken or `minutes` are spent, whichever comes first.

    With `decay`, the rate rises to `learning_rate` and then falls linearly to zero. `clip` bounds the gradient's
    norm. A budget in minutes makes the result depend on the machine's speed; a number of steps does not.
    """

    batch_size: int
    learning_rate: float
    steps: int | None = None
    minutes: float | None = None
    decay: bool = True
    clip: float | None = None

    def __post_init__(self) -> None:
        if self.steps is None and self.minutes is None:
            raise ValueError("a schedule needs a number of steps or of minutes")

    def progress(self, step: int, seconds: float) -> float:
        return share_spent(step, self.steps, seconds, self.minutes)

    def rate(self, progress: float) -> float:
        if not self.decay:
            return self.learning_rate
        return self.learning_rate * min(0.02 + progress / WARM_UP, 1 - progress)


def share_spent(step: int, steps: int | None, seconds: float, minutes: float | None) -> float:
    """Of a budget in steps or minutes, whichever is nearer its end."""
    return max(step / steps if steps else 0.0, seconds / (60 * minutes) if minutes else 0.0)


def _interval() -> float:
    text = os.environ.get("DRKRNET_CHECKPOINT_SECONDS") or "30"
    if not text.replace(".", "", 1).isdecimal():
        raise InputError(f"DRKRNET_CHECKPOINT_SECONDS is {text!r}. Give a number of seconds, such as 60.")
    return float(text)


@dataclass(frozen=True)
class Checkpoint:
    """A file for each stage of a job, replaced every `interval` seconds. `job` keeps other runs from resuming from it.

    Random draws are a function of the seed and the step, so the step is all the random state there is.
    """

    folder: Path
    job: str
    interval: float = field(default_factory=_interval)
    _stages: set[str] = field(default_factory=set, init=False)

    def path(self, stage: str) -> Path:
        return self.folder / f"checkpoint-{stage}.npz"

    def save(self, stage: str, variables: Sequence[Any], step: int, seconds: float) -> None:
        arrays = {f"variable_{i}": variable.numpy() for i, variable in enumerate(variables)}
        self.write(stage, arrays, step, seconds)

    def restore(self, stage: str, variables: Sequence[Any]) -> tuple[int, float]:
        """Assign the saved values, if there are any, and return the steps taken and seconds spent."""
        if (saved := self.read(stage)) is None:
            return 0, 0.0
        values = [saved[name] for name in saved if name.startswith("variable_")]
        if [v.shape for v in values] != [tuple(v.shape) for v in variables]:
            raise self._foreign(stage)
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)
        return int(saved["step"]), float(saved["seconds"])

    def add_part(self, stage: str, number: int, table: np.ndarray, step: int, seconds: float) -> None:
        """For a stage that only adds to what it has. Each part is a file, numbered from 0, and is written once."""
        self.write(f"{stage}-{number}", {"table": table}, step, seconds)

    def restore_parts(self, stage: str) -> tuple[list[np.ndarray], int, float]:
        """The parts so far, and the steps and seconds at the last of them."""
        tables: list[np.ndarray] = []
        step, seconds = 0, 0.0
        while (saved := self.read(f"{stage}-{len(tables)}")) is not None:
            tables.append(saved["table"])
            step, seconds = int(saved["step"]), float(saved["seconds"])
        return tables, step, seconds

    def remove(self) -> None:
        for stage in self._stages:
            self.path(stage).unlink(missing_ok=True)

    def write(self, stage: str, arrays: dict[str, np.ndarray], step: int, seconds: float) -> None:
        if stage not in self._stages:
            self.read(stage)  # which refuses a file that is not this job's
        place = {"format_version": FORMAT_VERSION, "job": np.array(self.job), "step": step, "seconds": seconds}
        write_arrays(self.path(stage), place | arrays)

    def read(self, stage: str) -> dict[str, np.ndarray] | None:
        self._stages.add(stage)
        if not (path := self.path(stage)).exists():
            return None
        try:
            saved = read_arrays(path)
        except InputError as error:
            raise InputError(f"{path} is damaged. Restore it from a copy, or delete it to start afresh.") from error
        require_version(path, int(saved.get("format_version", 0)))
        if str(saved.get("job")) != self.job:
            raise self._foreign(stage)
        return saved

    def _foreign(self, stage: str) -> InputError:
        return InputError(
            f"{self.path(stage)} belongs to an unfinished run with other examples or settings. "
            "Repeat that run's command to finish it, or delete the file to start afresh."
        )
