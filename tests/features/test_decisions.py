"""`design` and `track` as users run them, on one small site."""

import json
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import drkrnet_tf as dk
from drkrnet_tf.data_worth.prospects import shared_errors
from drkrnet_tf.formats.grids import write_fields
from drkrnet_tf.formats.units import read_duration
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.inversion.forecasts import SimulatorRuns, write_forecasts
from drkrnet_tf.inversion.predictors import BuiltInFlow
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.learning.priors import prior_for
from drkrnet_tf.posterior.series_errors import TEST_GAIN
from drkrnet_tf.problem.flow import NoFlow, PumpingTest, Well, flow_fingerprint
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Units
from drkrnet_tf.problem.reading.candidates import read_candidates

pytestmark = pytest.mark.xdist_group("decisions")

SITE = """
units = { length = "m", time = "d" }
grid = { crs = "EPSG:25832", nx = 16, ny = 9, x = [500000, 500320], y = [5400000, 5400180] }
prior = { mean = 1.0, variance = 0.3, lengths = 80 }
forecasts = "forecasts.csv"
[flow]
thickness = 10
wells = [{ name = "No. 1/a", x = 500230, y = 5400090, pumping = 20 }]
boundary = { left = { head = 103 }, right = { head = 100 } }
"""
READINGS = """name,x,y,head,sigma
Near,500110,5400130,101.9,0.02
Twin,500112,5400130,101.9,0.02
Far,500310,5400010,100.1,0.5
"""
CANDIDATES = """Name;Easting;Northing;Kind;Sigma;Cost;Pumping
=dear;500150;5400050;well;;900;
cheap;500155;5400055;well;;100;
both;500010;5400170;head;;50;
both;500010;5400170;core;0,3;50;
pump;500270;5400150;;0,01;5000;30
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    files = {"plan.toml": SITE, "problem.toml": f'observations = "readings.csv"{SITE}', "readings.csv": READINGS}
    files |= {"forecasts.csv": "name,x,y\nMarsh,500150,5400050\n", "candidates.csv": CANDIDATES}
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder


@pytest.fixture(scope="module")
def problem(site):
    return dk.read_problem(site / "problem.toml")


@pytest.fixture(scope="module")
def result(problem):
    """The prior's samples stand in for a posterior's, since nothing here needs them to fit the readings."""
    prior = prior_for(problem, None)
    settings = {"prior": {"dimension": prior.dimension, **prior.record}}
    return Posterior(problem.grid, prior.sample(192), None, settings, {}, None, None, {})


def test_design_weighs_costs_and_earlier_choices_and_thins_the_old_wells(site, problem, result, tmp_path):
    found = dk.design(problem, result, site / "candidates.csv", count=4, spacing=10, folder=tmp_path)
    chosen, ranking, thinning = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("chosen", "ranking", "thinning"))
    assert chosen.name[0] == "cheap" and set(chosen.name) == {"cheap", "both", "pump"}
    assert ranking.name[ranking.reduction_alone.idxmax()] == "'=dear"
    spread = Darcy(problem.flow, problem.forecasts).predict(result.samples).std(ddof=1)
    assert found.narrowing["std_now"][0] == pytest.approx(spread, rel=1e-3)
    assert ranking.reduction_alone.max() == pytest.approx(1 - 0.02 / np.hypot(0.02, spread), abs=0.002)
    assert thinning.name[0] == "Far" and thinning.rise_so_far[2] > 10 * thinning.rise_alone.sum()  # twins stand in
    assert "only 3 could be chosen" in " ".join(found.notes) and "cheap" in str(found)


def test_a_sensor_that_was_set_aside_as_a_blunder_is_worth_nothing_and_no_longer_stands_in(site, problem, result):
    found = SimpleNamespace(blunder_chances=[0.0, 0.9, 0.0], predicted_mean=[101.9, 101.9, 100.1])
    design = dk.design(problem, replace(result, diagnostics=found), site / "candidates.csv", count=1)
    near, twin, _ = design.reading_worth["rise"]
    assert twin < 1e-4 and near > 0.1
    assert any("set Twin aside" in note for note in design.notes)


def test_before_any_data_the_command_maps_the_worth_of_a_well(drkrnet, site, tmp_path):
    command = ["design", site / "plan.toml", "--count", 1, "--samples", 128, "--out", tmp_path]
    assert "--sigma" in drkrnet(*command, fails=True)
    drkrnet(*command, "--sigma", 0.01)
    assert pd.read_csv(tmp_path / "chosen.csv").loc[0, ["x", "y"]].tolist() == [500150, 5400050]
    with rasterio.open(tmp_path / "worth.tif") as image:
        assert np.unravel_index(image.read(1).argmax(), (9, 16)) == image.index(500150, 5400050)


@pytest.mark.parametrize("many", [1, 99], ids=["factorised", "iterated"])
def test_new_tests_by_reciprocity_give_the_drawdowns_of_pumping_each(problem, result, tmp_path, monkeypatch, many):
    monkeypatch.setattr("drkrnet_tf.groundwater.steady.MANY", many)
    rows = "".join(f"{500033 + 70 * i},{5400020 + 41 * i},{10 + i}\n" for i in range(4))
    (tmp_path / "tests.csv").write_text(f"x,y,pumping\n{rows}")
    offered = read_candidates(tmp_path / "tests.csv", problem)
    readings = Observations.joined([candidate.readings for candidate in offered.each])
    fields = result.samples[:3]
    predictor = BuiltInFlow(problem).with_tests(offered.tests)
    expected = Darcy(predictor.problem.flow, readings).predict(fields)
    assert expected.shape == (3, 12) and (expected > 0).all()
    np.testing.assert_allclose(predictor.predict({"lnk": fields}, readings), expected, rtol=1e-3)


def test_in_transient_flow_candidates_are_read_like_the_old_tests(problem, tmp_path):
    tests = tuple(PumpingTest(name, (Well(name, 500100, 5400100, -5),)) for name in "AB")
    seen = replace(problem.observations, kind=np.full(3, "drawdown"), test=np.array([0, 0, 1]))
    seen = replace(seen, details={"time": np.array([1.0, 2.0, 0.5])})
    flow = replace(problem.flow, tests=tests, storage=np.full((9, 16), 1e-3))
    (tmp_path / "new.csv").write_text(
        "name,x,y,test,pumping\nall,500050,5400050,,\none,500050,5400050,b,\nP,500310,5400010,,9"
    )
    each = read_candidates(tmp_path / "new.csv", replace(problem, flow=flow, observations=seen)).each
    everywhere, once, pumped = (candidate.readings for candidate in each)
    assert (everywhere.test.tolist(), everywhere.detail("time").tolist()) == ([0, 0, 1], [1, 2, 0.5])
    assert (once.test.tolist(), once.detail("time").tolist()) == ([1], [0.5])
    assert len(pumped) == 2 * 5 and set(pumped.test) == {2} and pumped.detail("time").max() == 2


def test_a_new_well_shares_an_old_tests_gain_as_far_as_the_old_wells_have_told_it(problem):
    tests = tuple(PumpingTest(name, (Well(name, 500100, 5400100, -5),)) for name in ("old", "new"))
    flow = replace(problem.flow, tests=tests, storage=np.full((9, 16), 1e-3))
    seen = replace(problem.observations, kind=np.full(3, "drawdown"), test=np.zeros(3, int), sigma=np.full(3, np.nan))
    seen = replace(seen, value=np.array([1.1, 2.2, 3.3]), details={"time": np.ones(3)})
    new = replace(seen, y=seen.y + 20, test=np.array([0, 0, 1]), sigma=np.ones(3))
    sizes = dict.fromkeys(["drift", "relative drift", "gain of a series", "clock of a series"], 0)
    sizes["sigma of drawdown"] = 0.2
    of_seen, of_new = (np.tile(values, (20_000, 1)) for values in ([1.0, 2, 3], [1.0, 5, 1]))
    transient = replace(problem, flow=flow, observations=seen)
    errors = shared_errors(transient, new, of_new, of_seen, sizes | {TEST_GAIN: 0.1}, np.random.default_rng(0))
    precision = 14 / 0.2**2 + 1 / 0.1**2
    np.testing.assert_allclose(errors.mean(0), 1.4 / 0.2**2 / precision * np.array([1, 5, 0]), atol=0.005)
    np.testing.assert_allclose(errors.std(0), [precision**-0.5, 5 * precision**-0.5, 0.1], rtol=0.02)


def test_with_an_unknown_offset_a_planned_well_makes_a_new_one_tell_only_a_difference(problem, tmp_path):
    test = PumpingTest("T", (Well("T", 500150, 5400090, -50),), unknown_offset=True)
    points = replace(problem.observations, kind=np.full(3, "drawdown"), test=np.zeros(3, int), sigma=np.full(3, 1e-3))
    planned, forecast = points[np.arange(3) == 0], points[np.arange(3) == 1]
    plan = replace(problem, flow=replace(problem.flow, tests=(test,)), observations=planned, forecasts=forecast)
    (tmp_path / "new.csv").write_text("name,x,y\nTwin,500112,5400130")
    found = dk.design(plan, None, tmp_path / "new.csv", count=1, samples=192, thin=False)
    drawdowns = Darcy(plan.flow, points).predict(prior_for(problem, None).sample(192, 1))
    covariance = np.cov(drawdowns[:, 1], drawdowns[:, 1] - drawdowns[:, 0])
    left = 1 - covariance[0, 1] ** 2 / covariance[0, 0] / (covariance[1, 1] + 2e-6)
    assert found.chosen["reduction_alone"][0] == pytest.approx(1 - np.sqrt(left), abs=0.06)
    assert found.narrowing["std_now"][0] == pytest.approx(np.sqrt(covariance[0, 0]), rel=0.2)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,x,y\nA,5400050,500050", "line 2: the candidate .* swapped"),
        ("name,x,y,kind\nA,500050,5400050,core", "line 2: no old reading tells the noise of this lnk.*`sigma`"),
        ("name,x,y,kind\nA,500050,5400050,slug", "'slug' is not a kind"),
        ("name,x,y,kind\nA,500050,5400050,test", "needs its rate"),
        ("name,x,y,cost\nA,500050,5400050,3\nB,500060,5400050,", "line 3, column 'cost'.*no cost"),
        ("name,x,y,test\nA,500050,5400050,T9", "no test 'T9'"),
        ("name\nNowhere", "no well 'Nowhere'"),
    ],
)
def test_a_faulty_candidate_is_refused_at_its_place(problem, tmp_path, table, message):
    (tmp_path / "new.csv").write_text(table)
    with pytest.raises(dk.InputError, match=message):
        read_candidates(tmp_path / "new.csv", problem)


def test_rows_are_one_candidate_however_their_names_accents_are_encoded(problem, tmp_path):
    rows = "name,x,y,cost\nCaf\u00e9,500050,5400050,1\nCAFE\u0301,500050,5400050,2"
    (tmp_path / "new.csv").write_text(rows, encoding="utf-8")
    (candidate,) = read_candidates(tmp_path / "new.csv", problem).each
    assert candidate.cost == 3


def test_a_candidates_rate_is_converted_by_the_unit_in_its_heading(problem, tmp_path):
    (tmp_path / "new.csv").write_text("name,x,y,Q (l/s)\nA,500050,5400050,2")
    (test,) = read_candidates(tmp_path / "new.csv", problem).tests
    assert test.wells[0].rate == pytest.approx(-172.8)


def test_a_toml_file_maps_and_converts_the_candidates_columns(problem, tmp_path):
    (tmp_path / "new.csv").write_text("Bore,Q (l/s)\nfar,2")
    (tmp_path / "new.toml").write_text('[candidates]\nfile = "new.csv"\ncolumns.name = "Bore"\nscale.pumping = 86.4')
    (test,) = read_candidates(tmp_path / "new.toml", problem).tests
    assert test.wells == (Well("far", 500310, 5400010, -172.8),)


def test_with_a_simulator_candidates_are_forecasts_or_cores_and_no_run_is_needed(problem, result, tmp_path):
    def outputs(fields):
        """Three readings; then the target, a gauge that sees half of its variance, and one that sees none."""
        a, b, c, d = (fields[:, 0, column] for column in range(4))
        return np.column_stack([0.02 * c, d, d, a + b + c, a + 0.5 * c, d])

    rng = np.random.default_rng(0)
    prior, fields = rng.normal(size=(2, 4000, 9, 16))
    fields[:, 0, 2] /= 2**0.5  # the first reading has halved this cell's variance
    forecasts = Observations.heads_at(("Flow", "Gauge", "Idle"), *np.full((2, 3), np.nan))
    simulated = replace(problem, flow=NoFlow(problem.grid, problem.active), forecasts=forecasts)
    runs = SimulatorRuns(outputs(prior)[:, :3], np.zeros(4000, int), outputs(prior)[:, 3:])
    posterior = replace(result, samples=fields, settings={"forward": "simulator"}, problem=simulated, runs=runs)
    posterior.forecast_samples = outputs(fields)[:, 3:]
    posterior.diagnostics = SimpleNamespace(
        sigma=[0.02] * 3, predicted_mean=[], blunder_chances=None, verdict="ok", checks=[]
    )
    table = tmp_path / "new.csv"
    table.write_text("name,kind,x,y,sigma\nidle,,,,\ngauge,,,,\nB,core,500030,5400010,1")
    found = dk.design(simulated, posterior, table, count=3, folder=tmp_path)
    assert found.chosen["name"] == ["gauge", "B", "idle"] and found.narrowing["name"] == ["Flow"]
    left = 2.5 - 1.25**2 / 1.125 - np.array([0, 0.5, 0.5])
    np.testing.assert_allclose(found.chosen["reduction_so_far"], 1 - np.sqrt(left / 2.5), atol=0.02)
    np.testing.assert_allclose(found.reading_worth["rise"], [np.sqrt(3 / 2.5) - 1, 0, 0], atol=0.015)
    table.write_text("name,x,y\nNew,500030,5400010")
    with pytest.raises(dk.InputError, match=r"line 2: .* no 'New'.* \[forecasts\]"):
        dk.design(simulated, posterior, table)
    with pytest.raises(dk.InputError, match="not those that the simulator was run for"):
        dk.design(problem, posterior, table)


def test_a_stored_result_gives_dated_forecasts_their_places_and_times(problem, result, tmp_path):
    days = np.array([20089.0, 20089, 20120])
    forecasts = Observations.heads_at(("Flow", "=Gauge", "=Gauge"), *np.full((2, 3), np.nan))
    forecasts = replace(forecasts, details={"date": 86400 * days})
    simulated = replace(problem, flow=NoFlow(problem.grid, problem.active), forecasts=forecasts)
    as_run = replace(forecasts, x=500000 + np.array([np.nan, 5, 5]), y=5400000 + np.array([np.nan, 7, 7]))
    as_run = replace(as_run, details=forecasts.details | {"time": days - 20000})
    values = np.random.default_rng(0).normal(size=(192, 2))[:, [0, 1, 0]]  # the gauge tells the flow only in February
    write_forecasts(tmp_path / "forecasts.csv", replace(simulated, forecasts=as_run), values, values, {})
    posterior = replace(result, settings={"forward": "simulator"}, folder=tmp_path, forecast_samples=values)
    posterior.diagnostics = SimpleNamespace(
        sigma=[0.02] * 3, predicted_mean=[], blunder_chances=None, verdict="ok", checks=[]
    )
    for column, moment, reduction in [("date", "2025-02-01", 0.98), ("time", 120, 0.98), ("time", 89, 0)]:
        (tmp_path / "new.csv").write_text(f"name,{column}\n=gauge,{moment}")
        found = dk.design(simulated, posterior, tmp_path / "new.csv", count=1, forecasts="flow")
        assert found.chosen["reduction_alone"][0] == pytest.approx(reduction, abs=0.01)
    assert (found.chosen["x"], found.narrowing["date"].tolist()) == ([500005], ["2025-01-01"])
    assert "2025-01-01" in str(found) and "rough, from 192 samples" in " ".join(found.notes)
    later = replace(forecasts, details={"date": 86400 * (days + 1)})
    with pytest.raises(dk.InputError, match="not those that the simulator was run for"):
        dk.design(replace(simulated, forecasts=later), posterior, tmp_path / "new.csv")


def test_track_writes_zones_that_hold_the_water_pumped_and_follows_a_spill(problem, result, tmp_path):
    (tmp_path / "more.toml").write_text('wells = [{ name = "New", x = 500150, y = 5400150, pumping = 5 }]')
    spills = {"Tank": (500010, 5400090)}
    options = {"times": ["1yr", 100], "spills": spills, "scenario": tmp_path / "more.toml", "folder": tmp_path}
    tracks = dk.track(problem, result, 0.1, **options)
    assert list(tracks.capture) == ["No. 1/a", "New"] and tracks.times == {"100 d": 100, "1 yr": 365.25, "ever": np.inf}
    chances = tracks.capture["No. 1/a"]["1 yr"]
    assert chances.sum() * 400 * 10 * 0.1 == pytest.approx(20 * 365.25, rel=0.15)
    with rasterio.open(tmp_path / "capture_No_1_a_1yr.tif") as image:
        np.testing.assert_allclose(image.read(1)[::-1], chances, atol=1e-6)
    zones = json.loads((tmp_path / "zones.geojson").read_text())
    wanted = {"well": "No. 1/a", "time": "1 yr", "probability": 0.5}
    (zone,) = (shapely.geometry.shape(one["geometry"]) for one in zones["features"] if one["properties"] == wanted)
    centres = np.meshgrid(problem.grid.x_centres, problem.grid.y_centres)
    assert np.array_equal(shapely.contains_xy(zone, *centres), chances >= 0.5) and "25832" in str(zones["crs"])
    ends = pd.read_csv(tmp_path / "travel_times.csv").set_index("ends_in")
    assert ends.probability.sum() == pytest.approx(1)
    assert ends.probability["well No. 1/a"] == pytest.approx(tracks.capture["No. 1/a"]["ever"][4, 0], abs=0.05)
    assert ends.time_q05["well No. 1/a"] < np.nanmedian(np.nanmax(tracks.paths[..., 2], -1)) < ends.time_q95.max()
    assert "No. 1/a (ever) meets the grid's left side" in " ".join(tracks.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"porosity": 25}, "0.25 for 25%"),
        ({"porosity": np.nan}, "missing or not above 0"),
        ({"wells": ["No. 2"]}, "Did you mean `No. 1/a`"),
        ({"spills": [(0, 0)]}, "outside the grid"),
        ({"times": ["soon"]}, "not a time"),
        ({"thickness": 5}, "thickness already"),
    ],
)
def test_track_refuses_what_it_cannot_use(problem, result, options, message):
    with pytest.raises(dk.InputError, match=re.escape(message)):
        dk.track(problem, result, **{"porosity": 0.2, **options})


def test_a_porosity_raster_in_another_unit_is_refused(problem, result, tmp_path):
    local = replace(problem, flow=replace(problem.flow, grid=replace(problem.grid, crs=None)))
    in_feet = replace(problem.grid, crs="EPSG:2263")
    write_fields(tmp_path / "n.tif", np.full(in_feet.shape, 0.2), in_feet, format="geotiff")
    with pytest.raises(dk.InputError, match=r"n\.tif.*(feet|foot|ft)"):
        dk.track(local, replace(result, grid=local.grid), tmp_path / "n.tif")


def test_a_doubtful_porosity_stays_below_a_half(problem, result):
    def times(**options):
        alike = replace(result, samples=result.samples[[0] * 32])
        return dk.track(problem, alike, 0.4, spills=[(500010, 5400090)], weak_sinks="stop", **options).spills

    exact, doubtful = times()["time_q50"][0], times(porosity_std=1.0)
    assert doubtful["time_q05"][0] < 0.5 * exact < exact < doubtful["time_q95"][0] < 0.5 / 0.4 * exact


def test_track_needs_a_thickness_that_was_given_and_its_times_grow_with_it(site, problem, result):
    def without_ten(line):
        (site / "thin.toml").write_text((site / "problem.toml").read_text().replace("thickness = 10", line))
        return dk.read_problem(site / "thin.toml")

    def time(problem, **options):
        few = replace(result, samples=result.samples[:8])
        return dk.track(problem, few, 0.2, spills=[(500010, 5400090)], **options).spills["time_q50"][0]

    unstated, stated = without_ten(""), without_ten("thickness = 1")
    with pytest.raises(dk.InputError, match=r"gives none\. Give it with --thickness"):
        time(unstated)
    assert time(unstated, thickness=7) == pytest.approx(7 * time(stated), rel=1e-4)
    assert flow_fingerprint(unstated.flow) == flow_fingerprint(stated.flow)


def test_a_time_with_a_unit_needs_the_problem_to_state_its_own():
    assert read_duration("2 Years", Units(time="d")) == ("2 yr", 730.5)
    assert read_duration(1e6, Units()) == ("1000000", 1e6)
    with pytest.raises(dk.InputError, match=r"add \[units\]"):
        read_duration("50d", Units())
