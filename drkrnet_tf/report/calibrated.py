"""A simulator's calibrated model, as its report, its tables and the terminal take it."""

from dataclasses import dataclass

import numpy as np

from drkrnet_tf.diagnostics.verdict import Diagnostics
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report import model_tables, tables
from drkrnet_tf.report.estimates import PRINTED_ROWS, Further
from drkrnet_tf.report.model_tables import Forecasts


@dataclass(frozen=True, eq=False)
class Calibrated:
    """`samples` are of ln K, and are empty where that is not unknown. `predicted` is of the first, which were run.

    `readings` are those of every run, in its round of `rounds`, from 0 for the prior's, and NaN where it failed.
    """

    problem: Problem
    diagnostics: Diagnostics
    samples: np.ndarray
    further: Further
    predicted: np.ndarray
    readings: np.ndarray
    rounds: np.ndarray
    forecasts: Forecasts | None

    @property
    def sigma(self) -> np.ndarray:
        return np.asarray(self.diagnostics.sigma)

    @property
    def before(self) -> np.ndarray:
        return self.readings[self.rounds == 0]

    def misfits(self) -> dict[str, np.ndarray]:
        return model_tables.misfits_by_round(self.problem.observations, self.sigma, self.readings, self.rounds)

    def tables(self) -> dict[str, tables.Table]:
        problem = self.problem
        return {
            "groups": model_tables.group_table(problem.observations, self.sigma, self.predicted),
            "unknowns": model_tables.informed_table(problem, self.further.unknowns),
            "forecasts": model_tables.forecast_table(problem, self.forecasts)
            if self.forecasts
            else tables.Table([], []),
        }

    def as_text(self) -> str:
        return "\n\n".join(table.as_text(PRINTED_ROWS) for table in self.tables().values() if table.rows)
