"""Can the wells get their water? Under a water table they may run dry, and a perched river gives only so much.

The solver takes their rates all the same, so only these checks tell.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from drkrnet_tf.diagnostics.verdict import Check, grade
from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.groundwater.nonlinear import is_linear
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.problem import require_anchored
from drkrnet_tf.problem.pumping import before_schedules
from drkrnet_tf.problem.unknowns import LNK, Unknown

SAMPLES = 64  # are enough to be solved for it
SHARE = 0.04  # of the samples; fewer do not reach into a 90% interval
NO_STEADY_STATE = "steady state"


def check_supply(flow: FlowModel, unknowns: Sequence[Unknown], samples: Mapping[str, np.ndarray]) -> list[Check]:
    """With the wells that have always run, and in each steady test. Flow that is linear has nothing to check."""
    if is_linear(flow):
        return []
    tests = [index for index, test in enumerate(flow.tests) if test.wells and flow.storage is None]
    flow = before_schedules(flow)
    has_bed = np.zeros_like(flow.active) if flow.river_bottom is None else np.isfinite(flow.river_bottom)
    rows, columns = np.nonzero(has_bed)
    running = [flow.wells, *((*flow.wells, *flow.tests[index].wells) for index in tests)]
    wells = list(dict.fromkeys(well for case in running for well in case if well.rate < 0))
    x = np.append(flow.grid.x_centres[columns], [well.x for well in wells])
    y = np.append(flow.grid.y_centres[rows], [well.y for well in wells])
    if not x.size:
        return []
    places = Observations.heads_at(("",) * len(x), x, y)
    points = Observations.joined([replace(places, test=np.full(len(x), case)) for case in (NO_TEST, *tests)])
    few = {name: np.nan_to_num(values[:SAMPLES]) for name, values in samples.items()}
    heads = Darcy(flow, points, unknowns).predict(few[LNK], few).reshape(len(few[LNK]), -1, len(x))
    under_rivers, in_wells = np.split(heads, [len(rows)], 2)

    subject = f"the heads of {len(heads):,} samples"
    checks = []
    if flow.river_bottom is not None:
        is_perched = np.zeros((*heads.shape[:2], *flow.grid.shape), bool)
        is_perched[..., rows, columns] = under_rivers < flow.river_bottom[rows, columns]
        share = float(np.mean([any(_is_adrift(flow, case) for case in sample) for sample in is_perched]))
        finding = f"In {share:.0%} of the samples, more water is taken than the rivers can give."
        advice = "The heads would then fall without end. Check the rates, the recharge and the rivers' bottoms."
        checks.append(Check(NO_STEADY_STATE, subject, grade(share > SHARE), finding, advice))
    if flow.base is not None and flow.has_steady_water_table and wells:
        bases = flow.base[flow.grid.cell_of(x[len(rows) :], y[len(rows) :])]
        runs = np.array([[well in case for well in wells] for case in running])
        shares = np.any(runs & (in_wells <= bases), 1).mean(0)
        dry = [f"{well.name} in {share:.0%}" for well, share in zip(wells, shares, strict=True) if share > SHARE]
        finding = f"Wells run dry: {listed(dry)} of the samples." if dry else "No well runs dry."
        advice = "They could not keep up their rates there, so the drawdowns and zones are too large. Check `base`."
        checks.append(Check("dry wells", subject, grade(bool(dry)), finding, advice))
    return checks


def _is_adrift(flow: FlowModel, is_perched: np.ndarray) -> bool:
    """Whether these river cells were all that held the heads of some part of the aquifer."""
    try:
        require_anchored(replace(flow, river_conductance=flow.river_conductance * ~is_perched))
    except InputError:
        return True
    return False
