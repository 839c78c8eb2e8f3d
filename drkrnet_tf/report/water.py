"""The heads and the water budget of the posterior, while no test runs."""

from dataclasses import dataclass

import numpy as np

from drkrnet_tf.problem.problem import Units
from drkrnet_tf.report.estimates import INTERVAL
from drkrnet_tf.report.tables import Table
from drkrnet_tf.report.wording import labelled, number


@dataclass(frozen=True, eq=False)
class Water:
    """The mean `heads`, (ny, nx). `budget` has what each term adds to the aquifer and takes from it, (samples, 2)."""

    heads: np.ndarray
    budget: dict[str, np.ndarray]

    @property
    def total(self) -> np.ndarray:
        return np.sum(list(self.budget.values()), 0)

    @property
    def discrepancy(self) -> float:
        """The largest, in any sample, of what enters less what leaves, as a share of their mean."""
        entering, leaving = self.total.T
        return float(np.max(np.abs(entering - leaving) / (entering + leaving) * 2))

    def table(self, units: Units) -> Table:
        """It gives means, since medians would not add up."""
        rows = [
            [name.capitalize(), *_mean_and_interval(flows[:, 0]), *_mean_and_interval(flows[:, 1])]
            for name, flows in (self.budget | {"total": self.total}).items()
        ]
        entering, leaving = (labelled(name, "wells.rate", units) for name in ("In", "Out"))
        return Table.of(["Term", entering, "90% interval", leaving, "90% interval"], rows)


def _mean_and_interval(flows: np.ndarray) -> list[str]:
    if not flows.any():
        return ["", ""]
    low, high = (number(end) for end in np.quantile(flows, INTERVAL))
    return [number(flows.mean()), "" if low == high else f"{low} to {high}"]
