"""The uniform aquifer against TTim and against integrals in time.

ttim.json has the drawdowns of TTim 0.8.0's Model3D with 60 layers, in metres and days: first in the well, and then at
each sensor, which is a distance and the depths of its screen.
"""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import exp1, j0

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.groundwater.wells import WellField, efficiencies
from drkrnet_tf.problem.flow import FlowModel, PumpingTest, Well
from drkrnet_tf.problem.observations import SCREEN_DEPTHS, Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import Unknown

TTIM = json.loads(Path(__file__).with_name("ttim.json").read_text(encoding="utf-8"))
T, S, RATE = 80.0, 1e-3, 100.0
TIMES = np.geomspace(1e-3, 10, 9)
WHOLE = (np.nan, np.nan)


def one_test(wells, sensors, times, thickness=10.0, storage=S, specific_yield=0.0, grid=None, **more):
    flow = FlowModel.closed(grid or Grid(1, 1, (-100.0, 100.0), (-100.0, 100.0)))
    ones = flow.thickness
    flow = replace(
        flow,
        thickness=thickness * ones,
        storage=storage * ones,
        specific_yield=specific_yield * ones if specific_yield else None,
        tests=(PumpingTest("A", tuple(wells)),),
        **more,
    )
    x, top, bottom, time = np.transpose([(*sensor, time) for sensor in sensors for time in times])
    details = {"time": time, **dict(zip(SCREEN_DEPTHS, (top, bottom), strict=True))}
    kinds = np.full(len(x), "drawdown")
    return flow, Observations(("",) * len(x), x, 0 * x, 0 * x, 0 * x, kinds, np.zeros(len(x), int), details)


def posed(case, **more):
    build = {name: case[name] for name in ("radius", "casing_radius", "skin", "slug")}
    well = Well("P", 0.0, 0.0, 0.0, schedule=tuple(map(tuple, case["schedule"])), screen=tuple(case["screen"]), **build)
    column = (case["thickness"], case["ss"] * case["thickness"], case["sy"])
    return one_test(
        [well], [(0, *WHOLE), *case["sensors"]], case["times"], *column, anisotropy=case["anisotropy"], **more
    )


def drawdowns(flow, seen, transmissivity=T, **given):
    wells = WellField(flow, seen)
    return wells.readings(wells.stated(np.array([transmissivity]), **given))[0]


def theis(distance, time):
    return exp1(distance**2 * S / (4 * T * np.maximum(time, 1e-30))) / (4 * np.pi * T)


@pytest.mark.parametrize("name", TTIM)
def test_it_agrees_with_ttim(name):
    case = TTIM[name]
    expected = np.array(case["drawdowns"])
    errors = np.abs(drawdowns(*posed(case), case["k"] * case["thickness"]).reshape(expected.shape) - expected)
    assert errors.max() < 0.01 * np.abs(expected).max()
    assert (errors.max(1) < 0.015 * np.abs(expected).max(1)).all()


def test_wells_and_their_steps_add_up_as_theis_has_it():
    wells = [Well("P", 0.0, 0.0, -RATE, schedule=((0.0, -RATE), (0.5, 0.0))), Well("Image", 300.0, 0.0, RATE)]
    expected = RATE * (theis(20, TIMES) - theis(20, TIMES - 0.5) - theis(280, TIMES))
    found = drawdowns(*one_test(wells, [(20, *WHOLE)], TIMES))
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.003 * RATE / (4 * np.pi * T))


def test_a_lagging_well_follows_the_aquifer_as_hvorslev_has_it():
    lag = 0.02
    expected = [
        quad(lambda ago, t=t: RATE * theis(20, t - ago) * np.exp(-ago / lag) / lag, 0, min(t, 1))[0] for t in TIMES
    ]
    found = drawdowns(*one_test([Well("P", 0.0, 0.0, -RATE)], [(20, *WHOLE)], TIMES, lag=lag))
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.001 * max(expected))


@pytest.mark.parametrize("skin", [-2.0, 3.0])
def test_skin_and_loss_give_jacobs_step_drawdowns(skin):
    well = Well("P", 0.0, 0.0, -RATE, 0.1, ((0.0, -RATE), (1.0, -3 * RATE)), skin=skin, loss=2e-5)
    times = np.array([0.5, 0.9, 1.5, 2.0])
    rates = np.where(times < 1, RATE, 3 * RATE)
    expected = RATE * (theis(0.1, times) + 2 * theis(0.1, times - 1)) + rates * skin / (2 * np.pi * T) + 2e-5 * rates**2
    np.testing.assert_allclose(drawdowns(*one_test([well], [(0, *WHOLE)], times)), expected, rtol=0.002)


def test_a_negative_skin_does_not_shield_the_sensors_beside_its_well():
    well, times = Well("P", 0.0, 0.0, -RATE, 0.1, skin=-4.0), TIMES[2:]
    found = drawdowns(*one_test([well], [(1, *WHOLE), (20, *WHOLE)], times))
    np.testing.assert_allclose(found, RATE * np.append(theis(1, times), theis(20, times)), rtol=0.002)


def test_one_drainage_time_gives_boultons_delayed_yield():
    """His is the limit of a large Kz. Each wave number then has two rates of decay."""
    specific_yield, delay, distance = 0.1, 0.3, 15.0

    def by_wave(wave, time):
        flow = T * wave**2
        rates = np.roots([S * delay, S + specific_yield + flow * delay, flow])
        shares = (1 + rates * delay) / (rates * S * delay * (rates - rates[::-1]))
        return wave * j0(wave * distance) * (1 / flow + shares @ np.exp(rates * time))

    expected = [RATE / (2 * np.pi) * quad(by_wave, 1e-5, 40, args=(time,), limit=2000)[0] for time in TIMES[2::2]]
    more = {"anisotropy": 1e4, "drainage_time": delay, "drainage_spread": 0.0}
    case = one_test(
        [Well("P", 0.0, 0.0, -RATE)], [(distance, *WHOLE)], TIMES[2::2], specific_yield=specific_yield, **more
    )
    np.testing.assert_allclose(drawdowns(*case), expected, rtol=0, atol=0.003 * max(expected))


def test_it_needs_no_tensorflow():
    code = "import sys, drkrnet_tf.groundwater.wells; assert 'tensorflow' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_efficiency_is_the_share_of_the_deepest_drawdown_that_is_not_lost():
    well = Well("P", 0.0, 0.0, -2 * RATE, 0.1, ((0.0, -RATE), (1.0, -2 * RATE), (2.0, 0.0)), loss=1e-5)
    flow, seen = one_test([well], [(0, *WHOLE)], [0.9, 1.9, 2.1])
    loss = Unknown("loss", "wells.loss", "well", None, zone_names=("P",), places=np.zeros((1, 2)))
    problem = Problem(flow, replace(seen, value=np.array([1.5, 4.0, 0.5])), unknowns=(loss,))
    ((_, rate, shares),) = efficiencies(problem, {"loss": np.log([[1.0], [2.5]])})
    assert (rate, *shares) == pytest.approx((-200, 0.9, 0.75))


def test_a_short_screen_in_a_thick_aquifer_has_the_shape_factor_of_a_slender_tube():
    """That is Maxwell's capacitance, to second order in the logarithm of its slenderness."""
    well = Well("P", 0.0, 0.0, -RATE, 0.01, screen=(49.75, 50.25))
    found = drawdowns(*one_test([well], [(0, *WHOLE)], [0.01], thickness=100.0))[0]
    logarithm = 2 * np.log(2 * 0.5 / 0.01) - 2
    shape_factor = 4 * np.pi * 0.5 / logarithm * (1 + (4 - np.pi**2 / 3) / logarithm**2)
    assert found == pytest.approx(RATE / (T / 100 * shape_factor), rel=0.02)
