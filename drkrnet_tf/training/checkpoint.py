"""The state of a training run on disk."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.storage.records import read_arrays, write_arrays


@dataclass(frozen=True)
class Checkpoint:
    """One file, replaced every `interval` seconds. `job` describes the run, so that no other run resumes from it.

    Random draws are a function of the seed and the step, so the step is all the random state there is.
    """

    path: Path
    job: str
    interval: float = 30.0

    def save(self, variables: Sequence[Any], step: int, seconds: float) -> None:
        arrays = {f"variable_{i}": variable.numpy() for i, variable in enumerate(variables)}
        write_arrays(self.path, {"job": np.array(self.job), "step": step, "seconds": seconds, **arrays})

    def restore(self, variables: Sequence[Any]) -> tuple[int, float]:
        """Assign the saved values, if there are any, and return the steps taken and seconds spent."""
        if not self.path.exists():
            return 0, 0.0
        saved = read_arrays(self.path)
        if str(saved["job"]) != self.job:
            raise InputError(
                f"{self.path} belongs to an unfinished run with other examples or settings. "
                "Repeat that run's command to finish it, or delete the file to start afresh."
            )
        for i, variable in enumerate(variables):
            variable.assign(saved[f"variable_{i}"])
        return int(saved["step"]), float(saved["seconds"])
