"""The state of a training run on disk."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.storage.records import FORMAT_VERSION, read_arrays, require_version, write_arrays

INTERVAL = 30.0


@dataclass(frozen=True)
class Checkpoint:
    """A file for each stage of a job, replaced every `interval` seconds. `job` keeps other runs from resuming from it.

    Random draws are a function of the seed and the step, so the step is all the random state there is.
    """

    folder: Path
    job: str
    interval: float = INTERVAL
    _stages: set[str] = field(default_factory=set, init=False)

    def path(self, stage: str) -> Path:
        return self.folder / f"checkpoint-{stage}.npz"

    def save(self, stage: str, variables: Sequence[Any], step: int, seconds: float) -> None:
        arrays = {f"variable_{i}": variable.numpy() for i, variable in enumerate(variables)}
        place = {"format_version": FORMAT_VERSION, "job": np.array(self.job), "step": step, "seconds": seconds}
        write_arrays(self.path(stage), place | arrays)

    def restore(self, stage: str, variables: Sequence[Any]) -> tuple[int, float]:
        """Assign the saved values, if there are any, and return the steps taken and seconds spent."""
        self._stages.add(stage)
        if not (path := self.path(stage)).exists():
            return 0, 0.0
        try:
            saved = read_arrays(path)
        except InputError as error:
            raise InputError(f"{path} is damaged. Restore it from a copy, or delete it to start afresh.") from error
        require_version(path, int(saved.get("format_version", 0)))
        values = [saved[name] for name in saved if name.startswith("variable_")]
        if str(saved.get("job")) != self.job or [v.shape for v in values] != [tuple(v.shape) for v in variables]:
            raise InputError(
                f"{path} belongs to an unfinished run with other examples or settings. "
                "Repeat that run's command to finish it, or delete the file to start afresh."
            )
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)
        return int(saved["step"]), float(saved["seconds"])

    def remove(self) -> None:
        for stage in self._stages:
            self.path(stage).unlink(missing_ok=True)
