"""`predict`, and the doubts of the flow model, on samples that are made by hand, so that no inversion is needed."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import k0

import drkrnet_tf as dk
from drkrnet_tf.diagnostics.verdict import Check, Diagnostics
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


def strip_drawdown(rate, well, x):
    """In the strip, 200 long and 10 wide, between fixed heads."""
    return rate * min(well, x) * (200 - max(well, x)) / (200 * 10 * TRANSMISSIVITY)


def test_a_drawdown_that_the_padding_sets_is_in_no_output(tmp_path):
    (tmp_path / "scenario.toml").write_text(f'{NEW_WELL}threshold = {{ quantity = "drawdown", above = 0.1 }}')
    problem, posterior = sampled(tmp_path, PROBLEM)
    posterior.diagnostics.checks.append(Check("fit", "the samples", "ok", "They fit."))
    found = dk.predict(problem, posterior, tmp_path / "scenario.toml", folder=tmp_path / "out")
    assert "It sets the drawdown at Pond, so no number is given." in found.notes[0]
    assert all(np.isnan(found.points[name]).all() and np.isnan(values).all() for name, values in found.maps.items())
    assert not re.search(r"\d", str(found).splitlines()[-1] + found.notes[0])
    assert (tmp_path / "out/points.csv").read_text().splitlines()[1].replace("nan", "").endswith("," * 7)


def test_with_a_weak_real_boundary_a_drawdown_is_given_and_doubted(tmp_path):
    found = predicted(tmp_path, f"{PROBLEM}[flow]\npadding = true\nleakance = 1e-8")
    leaky = 0.003 / (2 * np.pi * TRANSMISSIVITY) * k0(20 / np.sqrt(TRANSMISSIVITY / 1e-8))
    move = float(re.search(r"the drawdown at Pond by (\S+) ", found.notes[0])[1])
    assert move > 0 and found.points["drawdown_q50"][0] + move == pytest.approx(leaky, rel=0.03)


@pytest.mark.parametrize(("boundaries", "verdict"), [("", "warning"), (RIVERS, "ok")], ids=["padding", "real"])
def test_a_forecast_is_withheld_unless_real_boundaries_set_it(tmp_path, boundaries, verdict):
    problem, posterior = sampled(tmp_path, PROBLEM + boundaries + FORECASTS)
    posterior.forecast_samples = posterior.forecast_readings = np.linspace(0.1, 0.11, 18)[:, None]
    checked = BuiltInFlow(problem).checked(posterior)
    assert [check.verdict for check in checked.diagnostics.checks] == [verdict]
    assert np.isnan([checked.forecast_samples, checked.forecast_readings]).mean() == (verdict == "warning")


def test_under_a_water_table_a_new_well_draws_down_the_square_of_the_thickness(tmp_path):
    text = STRIP.replace("[flow]", "[flow]\nunconfined = true\nbase = 9.0") + UNKNOWNS
    prediction = predicted(tmp_path, text, 'wells = [{ name = "New", x = 155.0, y = 5.0, pumping = 0.001 }]')
    potential = 0.5 + 1e-6 * RAIN * 105 * 95 / (2 * TRANSMISSIVITY) - strip_drawdown(METER * 0.001, 55, 105)
    head = 9 + np.sqrt(2 * (potential - strip_drawdown(0.001, 155, 105)))
    assert (prediction.points["head_q50"][0], prediction.maps["head_q50"][0, 10]) == pytest.approx([head] * 2, abs=0.01)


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


def test_in_transient_flow_a_head_below_a_rivers_bed_is_a_warning(tmp_path):
    problem, posterior = sampled(tmp_path, STRIP)
    river = np.zeros((1, 20))
    river[0, [5, 18]] = 1e-9
    flow = replace(problem.flow, river_conductance=river, river_stage=river + 11, river_bottom=river + 10.05)
    transient = replace(problem, flow=replace(flow, storage=river + 1e-4))
    _, check = BuiltInFlow(transient).checked(posterior).diagnostics.checks
    assert check.verdict == "warning"
    assert "1 of 2 river cells. At (55, 5) " in check.finding
