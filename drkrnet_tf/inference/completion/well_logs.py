"""Facies that were seen in wells."""

from typing import NamedTuple

import numpy as np

from drkrnet_tf.inference.mode import Mode
from drkrnet_tf.inference.task import Task
from drkrnet_tf.priors.facies import FaciesPrior


class WellLogs(NamedTuple):
    """The `readings` that are of the field's own value, by number, and the rows and columns of their `cells`."""

    readings: np.ndarray
    cells: tuple[np.ndarray, np.ndarray]

    def log_odds(self, prior: FaciesPrior, task: Task, mode: Mode) -> np.ndarray:
        """What they add to each margin in their own cells, as (margins, 1, ny, nx)."""
        facies, values = prior.facies, task.values[self.readings]
        odds = np.zeros((len(facies.cuts), *prior.shape))
        variances = np.add.outer(np.square(facies.spreads), mode.noise.sigma[self.readings] ** 2)
        fits = -(np.subtract.outer(facies.levels, values) ** 2 / variances + np.log(variances)) / 2
        for k, margin in enumerate(odds):
            np.add.at(margin, self.cells, fits[k + 1 :].max(0) - fits[k])
        return odds[:, None]
