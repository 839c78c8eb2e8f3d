"""`predict`, and the doubts of the flow model, on samples that are made by hand, so that no inversion is needed."""

import re
from dataclasses import replace

import numpy as np
import pytest

import drkrnet_tf as dk
from drkrnet_tf.diagnostics.verdict import Diagnostics
from drkrnet_tf.errors import InputError
from drkrnet_tf.inversion.predictors import BuiltInFlow
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.problem.flow import flow_fingerprint

PROBLEM = """
[grid]
nx = 10
ny = 10
cell = 10.0

[[tests]]
name = "A"
x = 55.0
y = 55.0
pumping = 0.002

[observations]
file = "drawdowns.csv"
sigma = 0.01
"""
RIVERS = """
[flow]
padding = true
fixed_heads = [{ x = 5.0, head = 0.0 }, { x = 95.0, head = 0.0 }]
"""
NEW_WELL = """
wells = [{ name = "New", x = 45.0, y = 45.0, pumping = 0.003 }]
points = [{ name = "Pond", x = 65.0, y = 45.0 }]
"""
TRANSMISSIVITY = 0.01


FORECASTS = '[forecasts]\nfile = "forecasts.csv"\n'
STRIP = """
[grid]
nx = 20
ny = 1
cell = 10.0

[flow]
recharge = 1e-6
boundary = { left = { head = 10.0 }, right = { head = 10.0 } }
wells = [{ name = "Old", x = 55.0, y = 5.0, pumping = 0.001 }]

[observations]
file = "heads.csv"
sigma = 0.01
"""
UNKNOWNS = """
[[unknowns]]
name = "rain"
scales = "recharge"
std = 0.5

[[unknowns]]
name = "meter"
scales = "wells.rate"
std = 0.5
"""
RAIN, METER = 1.5, 0.5
TABLES = {
    "drawdowns.csv": "name,x,y,drawdown\nP,25,55,0.1\n",
    "forecasts.csv": "name,x,y,kind\nPond,75,55,drawdown\n",
    "heads.csv": "name,x,y,head\nMiddle,105,5,10\n",
}


def sampled(folder, text):
    """The problem, and a posterior of uniform aquifers whose median is TRANSMISSIVITY."""
    for name, content in {**TABLES, "problem.toml": text}.items():
        (folder / name).write_text(content)
    problem = dk.read_problem(folder / "problem.toml")
    levels = np.log(TRANSMISSIVITY) + 0.05 * np.resize([-1, 0, 1], 18)
    samples = (levels[:, None, None] + np.zeros(problem.grid.shape)).astype(np.float32)
    described = [{"name": one.name, "target": one.target, "varies": "uniform", "zones": []} for one in problem.unknowns]
    settings = {"flow_fingerprint": flow_fingerprint(problem.flow), "unknowns": described}
    diagnostics = Diagnostics([], 1.0, [], [], 1.0, [], [], [], [])
    unknowns = {"rain": np.full(18, np.log(RAIN)), "meter": np.full(18, np.log(METER))} if described else {}
    return problem, Posterior(problem.grid, samples, diagnostics, settings, {}, None, None, {}, unknowns=unknowns)


def predicted(folder, text, scenario=NEW_WELL):
    (folder / "scenario.toml").write_text(scenario)
    return dk.predict(*sampled(folder, text), folder / "scenario.toml")


def thiem_move(rate):
    """Four more rings, each 1.5 times as wide as the last, are the fewest that reach four times as far."""
    return rate / (2 * np.pi * TRANSMISSIVITY) * np.log(1.5**4)


def strip_drawdown(rate, well, x):
    """In the strip, 200 long and 10 wide, between fixed heads."""
    return rate * min(well, x) * (200 - max(well, x)) / (200 * 10 * TRANSMISSIVITY)


def test_a_drawdown_that_the_padding_sets_is_doubted_by_as_much_as_thiem_says(tmp_path):
    (note,) = predicted(tmp_path, PROBLEM).notes
    assert float(re.search(r"the drawdown at Pond by (\S+) ", note)[1]) == pytest.approx(thiem_move(0.003), rel=0.06)


@pytest.mark.parametrize(("boundaries", "verdict"), [("", "warning"), (RIVERS, "ok")], ids=["padding", "real"])
def test_a_forecast_is_doubted_unless_real_boundaries_set_it(tmp_path, boundaries, verdict):
    problem, posterior = sampled(tmp_path, PROBLEM + boundaries + FORECASTS)
    posterior.forecast_samples = np.linspace(0.1, 0.11, 18)[:, None]
    (check,) = BuiltInFlow(problem).checks(posterior)
    assert check.verdict == verdict
    moves = [float(move) for move in re.findall(r"the drawdown at Pond by (\S+) ", check.finding)]
    assert moves == pytest.approx([thiem_move(0.002)] if verdict == "warning" else [], rel=0.06)


def test_a_new_rate_is_exact_while_the_recharge_and_the_other_wells_keep_their_factors(tmp_path):
    scenario = 'recharge = 4e-7\nwells = [{ name = "New", x = 155.0, y = 5.0, pumping = 0.002 }]'
    prediction = predicted(tmp_path, STRIP + UNKNOWNS, scenario)
    mound = RAIN * 105 * 95 / (2 * TRANSMISSIVITY)
    new = strip_drawdown(0.002, 155, 105)
    head = 10 + 4e-7 * mound - strip_drawdown(METER * 0.001, 55, 105) - new
    assert prediction.points["drawdown_q50"][0] == pytest.approx(6e-7 * mound + new, rel=0.005)
    assert (prediction.points["head_q50"][0], prediction.maps["head_q50"][0, 10]) == pytest.approx(
        [head] * 2, abs=0.002
    )
    assert ["'rain'" in prediction.notes[0], "'meter'" in prediction.notes[1]] == [True, True]


def test_a_result_with_other_unknowns_is_refused(tmp_path):
    _, posterior = sampled(tmp_path, STRIP + UNKNOWNS)
    (tmp_path / "scenario.toml").write_text("recharge = 0")
    for text in (STRIP, STRIP + UNKNOWNS.replace('scales = "recharge"', 'shifts = "boundary.left"')):
        with pytest.raises(InputError, match=r"differ in.* rain"):
            dk.predict(sampled(tmp_path, text)[0], posterior, tmp_path / "scenario.toml")


def test_a_head_below_a_rivers_bed_is_a_warning(tmp_path):
    problem, posterior = sampled(tmp_path, STRIP)
    river = np.zeros((1, 20))
    river[0, [5, 18]] = 1e-9
    flow = replace(problem.flow, river_conductance=river, river_stage=river + 11, river_bottom=river + 10.05)
    (check,) = BuiltInFlow(replace(problem, flow=flow)).checks(posterior)
    assert check.verdict == "warning"
    assert "1 of 2 river cells. At (55, 5) " in check.finding
