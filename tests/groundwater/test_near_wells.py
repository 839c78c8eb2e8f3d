"""Steady drawdowns within a few cells of a well, against Thiem."""

from dataclasses import replace

import numpy as np

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.problem.flow import FlowModel, Padding, PumpingTest, Well
from drkrnet_tf.problem.observations import Observations


def test_drawdowns_fall_with_the_logarithm_of_the_distance_however_near():
    flow = FlowModel.closed(Grid(24, 24, (-120.0, 120.0), (-120.0, 120.0)))
    sides = {name: replace(side, kind="head") for name, side in flow.sides.items()}
    tests = (PumpingTest("A", (Well("P", 3.0, -4.0, -2 * np.pi, 0.1),)),)
    flow = replace(flow, sides=sides, padding=Padding(10), tests=tests)
    distances = np.array([0.1, 0.5, 3.0, 8.0, 14.0, 25.0, 60.0])
    seen = Observations.heads_at(("",) * 7, 3 + 0.79 * distances, -4 + 0.6 * distances)
    seen = replace(seen, kind=np.full(7, "drawdown"), test=np.zeros(7, int))
    drawdowns = Darcy(flow, seen).predict(np.zeros((1, 24, 24)))[0]
    assert np.ptp(drawdowns + np.log(distances)) < 0.02
