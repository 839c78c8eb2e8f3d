"""Solving some of a posterior's samples again, for the heads and the water budget in its report."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from drkrnet_tf.errors import NumericalError
from drkrnet_tf.fields.statistics import spread_out
from drkrnet_tf.groundwater.budget import BandedFlows
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.problem.problem import Problem, Units
from drkrnet_tf.problem.pumping import before_schedules
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.report.estimates import in_words
from drkrnet_tf.report.tables import Table
from drkrnet_tf.report.wording import labelled, number

SAMPLES = 96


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
        rows = []
        for name, flows in (self.budget | {"total": self.total}).items():
            rows.append([name.capitalize()])
            for one_way in flows.T:
                rows[-1].append(number(one_way.mean()) if one_way.any() else "")
                rows[-1].append(in_words(one_way, ".3g")[1] if one_way.std() > 1e-4 * one_way.mean() else "")
        entering, leaving = (labelled(name, "wells.rate", units) for name in ("In", "Out"))
        return Table.of(["Term", entering, "90% interval", leaving, "90% interval"], rows)


def water_of(problem: Problem, posterior: Posterior) -> Water | None:
    """None where the flow is a simulator's, or says nothing of the heads."""
    if not posterior.offers_flow:
        return None
    flow = problem.require_flow()
    if flow.padding.cells and "head" not in problem.observations.kind:
        return None  # for drawdowns alone, the reader makes up the heads at the padding's edge
    model = BandedFlows(before_schedules(flow), problem.unknowns)
    samples = {LNK: posterior.samples, **posterior.unknowns}
    chosen = {name: spread_out(values, SAMPLES) for name, values in samples.items()}
    heads, count, parts = np.zeros(flow.grid.shape), 0, defaultdict(list)
    try:
        for flows in model.of(chosen):
            heads += model.mesh.cells(flows.heads).sum(0)
            count += len(flows.heads)
            for name, amounts in flows.budget().items():
                parts[name].append(amounts)
    except NumericalError:  # a result that failed must still get the report that says so
        return None
    budget = {name: np.concatenate(amounts) for name, amounts in parts.items()}
    if not any(amounts.any() for amounts in budget.values()):
        return None
    return Water(np.where(flow.active, model.mesh.datum + heads / count, np.nan), budget)
