"""Each unknown changes the heads as the same change to the flow itself does."""

from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf

from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.forward.model import Forward
from drkrnet_tf.groundwater.steady import Darcy, solve_heads
from drkrnet_tf.problem.flow import FlowModel, Padding, PumpingTest, Side, Well
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.unknowns import NO_ZONE, Unknown

GRID = Grid(6, 5, (0.0, 12.0), (0.0, 10.0))
RNG = np.random.default_rng(0)
ZONES = np.repeat([[0], [0], [1], [1], [NO_ZONE]], 6, 1)
PRIOR = GaussianField(0.0, 1.0, (1.0, 1.0))
UNKNOWNS = (
    Unknown("rain", "recharge", "cell", PRIOR),
    Unknown("more_rain", "recharge", "uniform", PRIOR),
    Unknown("bed", "rivers.conductance", "zone", PRIOR, ZONES, ("a", "b")),
    Unknown("stage", "rivers.stage", "zone", PRIOR, ZONES, ("a", "b")),
    Unknown("rate", "wells.rate", "uniform", PRIOR),
    Unknown("west", "boundary.left", "cell", PRIOR),
    Unknown("lake", "fixed_heads", "uniform", PRIOR),
)
VALUES = {unknown.name: 0.5 * RNG.standard_normal((1, *unknown.shape(GRID.shape))) for unknown in UNKNOWNS}
FIELD = RNG.standard_normal((1, *GRID.shape))
ROWS = [(5.0, 5.0, "head", NO_TEST), (1.0, 9.0, "head", NO_TEST), (10.2, 3.3, "head", 0), (3.0, 2.0, "drawdown", 0)]
X, Y, KIND, TEST = map(np.array, zip(*ROWS, strict=True))
POINTS = Observations(tuple("ABCD"), X, Y, X * np.nan, X * np.nan, KIND, TEST)


def site():
    flow = FlowModel.closed(GRID)
    fixed, river = flow.fixed_head.copy(), np.zeros(GRID.shape)
    fixed[4, 1], river[:, 4] = 10.5, 2.0
    return replace(
        flow,
        sides=flow.sides | {"left": Side("head", np.linspace(10, 11, 5)), "top": Side("flux", np.full(6, 0.02))},
        recharge=flow.recharge + 0.01,
        fixed_head=fixed,
        river_conductance=river,
        river_stage=np.where(river > 0, 9.0, 0),
        wells=(Well("supply", 5.0, 5.0, -0.5, 0.1),),
        tests=(PumpingTest("T", (Well("T", 7.3, 6.1, -0.4),)),),
        padding=Padding(2),
    )


def changed(flow):
    value = {name: values[0] for name, values in VALUES.items()}
    bed, stage = (np.where(ZONES == NO_ZONE, 0, value[name][ZONES]) for name in ("bed", "stage"))
    return replace(
        flow,
        sides=flow.sides | {"left": Side("head", flow.sides["left"].values + value["west"][:, 0])},
        recharge=flow.recharge * np.exp(value["rain"] + value["more_rain"]),
        fixed_head=flow.fixed_head + value["lake"],
        river_conductance=flow.river_conductance * np.exp(bed),
        river_stage=flow.river_stage + stage,
        wells=(replace(flow.wells[0], rate=-0.5 * np.exp(value["rate"])),),
    )


@pytest.fixture(scope="module")
def model():
    return Darcy(site(), POINTS, UNKNOWNS)


def test_readings_and_heads_are_those_of_the_changed_flow(model):
    expected = Darcy(changed(site()), POINTS).predict(FIELD)
    assert model.predict(FIELD, VALUES) == pytest.approx(expected, abs=2e-4)
    assert solve_heads(site(), FIELD, UNKNOWNS, VALUES) == pytest.approx(solve_heads(changed(site()), FIELD), abs=2e-4)


def test_both_routes_to_the_jacobian_match_finite_differences(model):
    row = model.layout.pack_arrays({"lnk": FIELD, **VALUES})[0]
    forward, steps = Forward(model).near(row), 0.03 * np.eye(len(row))
    expected = (forward.run(row + steps) - forward.run(row - steps)).T / 0.06
    assert all(np.abs(block).max() > 1e-3 for block in model.layout.unpack_array(expected).values())
    assert forward.jacobian(row) == pytest.approx(expected, abs=1e-3)
    shared = model.compiled_jacobians(forward.state, tf.constant([0 * row, row])).numpy()
    assert shared[len(POINTS) :] == pytest.approx(expected, abs=1e-3)
