"""Solving some of a posterior's samples again, for the heads and the water budget in its report."""

from collections import defaultdict

import numpy as np

from drkrnet_tf.errors import NumericalError
from drkrnet_tf.fields.statistics import spread_out
from drkrnet_tf.groundwater.budget import BandedFlows
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.pumping import before_schedules
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.report.water import Water

SAMPLES = 96


def water_of(problem: Problem, posterior: Posterior) -> Water | None:
    """None where the flow is a simulator's, or says nothing of the heads."""
    flow = problem.flow
    if not isinstance(flow, FlowModel) or "simulator" in posterior.settings:
        return None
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
