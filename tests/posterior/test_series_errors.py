"""The errors of time series: their covariances against the formulas, and what the checks make of them."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import exp1

from drkrnet_tf.diagnostics.nested_wells import nested_checks
from drkrnet_tf.diagnostics.pumping import pumping_checks
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.posterior.series_errors import SERIES_CLOCK, SERIES_GAIN, TEST_CLOCK, TEST_GAIN, noise_model
from drkrnet_tf.priors.prior import first_guesses
from drkrnet_tf.problem.flow import FlowModel, PumpingTest, Well
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem

TIMES = np.geomspace(100, 1e4, 17)
WELLS = np.array([0.0, 20.0, 45.0, 70.0, 100.0])  # along x; the first three are pumped in turn


def theis(distance, time):
    return 0.1 * exp1(distance**2 / (40 * time))


def campaign(with_pumped=False, sigma=np.nan, thickness=10.0):
    """Its rows are shuffled, since nothing may depend on their order."""
    grid = Grid(12, 4, (-10.0, 110.0), (-20.0, 20.0))
    tests = tuple(PumpingTest("ABC"[i], (Well("ABC"[i], WELLS[i], 0.0, -0.01, 0.1),)) for i in range(3))
    flow = replace(FlowModel.closed(grid), storage=np.full(grid.shape, 1e-3), tests=tests)
    flow = replace(flow, thickness=thickness * flow.thickness)
    rows = [(i, x, time) for i in range(3) for x in WELLS if with_pumped or x != WELLS[i] for time in TIMES]
    test, x, time = np.random.default_rng(0).permutation(rows).T
    test = test.astype(int)
    values = theis(np.abs(x - WELLS[test]).clip(0.1), time)
    names = tuple(f"W{place:.0f}" for place in x)
    kinds = np.full(len(x), "drawdown")
    return Problem(flow, Observations(names, x, 0 * x, values, 0 * x + sigma, kinds, test, {"time": time}))


def noise_of(problem, **sizes):
    seen = problem.observations
    model = noise_model(problem, seen, seen.value)
    sizes = first_guesses(model.sizes) | sizes
    return model, sizes, model.at(sizes, seen.value)


def test_each_term_has_the_covariance_of_its_formula():
    problem = campaign()
    seen = problem.observations
    drift = {"drift": 0.003, "relative drift": 0.02, "memory of the drift": 2.0}
    noise = noise_of(problem, **drift | {TEST_GAIN: 0.1, SERIES_CLOCK: 0.3})[2]
    found = {name: rows.T @ rows for name, rows in noise.patterns.items()}
    logs = np.log(seen.detail("time"))
    same_test = seen.test[:, None] == seen.test
    same_series = same_test & (seen.x[:, None] == seen.x)
    largest = (same_series * seen.value).max(1)
    heights = np.hypot(0.003, 0.02 * largest)
    np.testing.assert_allclose(found["drift"], heights**2 * same_series * np.exp(-np.abs(logs[:, None] - logs) / 2))
    np.testing.assert_allclose(found[TEST_GAIN], 0.1**2 * same_test * np.outer(seen.value, seen.value))
    slopes = 0.1 * np.exp(-((seen.x - WELLS[seen.test]) ** 2) / (40 * seen.detail("time")))
    np.testing.assert_allclose(found[SERIES_CLOCK], 0.3**2 * same_series * np.outer(slopes, slopes), atol=5e-5)


@pytest.mark.parametrize("gain", [TEST_GAIN, SERIES_GAIN])
def test_no_estimate_of_a_gain_makes_it_likely_to_cancel_the_drawdown(gain):
    problem = campaign()
    noise = noise_of(problem, **{gain: 2.0})[2]
    assert np.all(3 * np.abs(noise.patterns[gain]) <= problem.observations.value)


def test_a_lone_test_has_a_gain_of_the_typical_size_and_no_clock_but_a_planned_one_has_both():
    problem = campaign()
    seen = problem.observations
    model = noise_model(problem, seen, np.where(seen.test == 0, seen.value, np.nan))
    assert not {TEST_GAIN, TEST_CLOCK} & {size.name for size in model.sizes}
    patterns = model.at(first_guesses(model.sizes), seen.value).patterns
    np.testing.assert_allclose(patterns[TEST_GAIN].sum(0), 0.05 * seen.value)
    np.testing.assert_array_equal(patterns[TEST_CLOCK].any(0), seen.test != 0)


def test_a_given_sigma_leaves_no_other_error():
    assert not noise_of(campaign(with_pumped=True, sigma=0.01))[2].patterns


def checked(problem, error, **sizes):
    """The checks of readings that miss a known aquifer by `error` and a little noise."""
    seen = problem.observations
    usual = {"sigma of drawdown": 0.001, "drift": 0.001, "relative drift": 0.0, TEST_GAIN: 0.15}
    model, sizes, noise = noise_of(problem, **usual | sizes)
    mode = SimpleNamespace(
        noise=noise,
        sizes=sizes,
        signal=lambda: np.zeros((len(seen),) * 2),
        innovation=error + 0.001 * np.random.default_rng(1).standard_normal(len(seen)),
        evidence=SimpleNamespace(noise=model),
    )
    return {check.name: check for check in pumping_checks(problem.flow, seen, mode)}


def test_a_wrong_rate_is_named_and_is_not_taken_for_a_wrong_model():
    problem = campaign()
    seen = problem.observations
    checks = checked(problem, -0.2 * seen.value * (seen.test == 1))
    assert "the rate of test B was 19% (+-4%) lower than stated. " in checks["errors of the tests"].finding
    assert {check.verdict for check in checks.values()} == {"ok"}
    assert checked(problem, 0.0)["errors of the tests"].finding.startswith("No rate")


@pytest.mark.parametrize(("factor", "verdict"), [(1.2, "ok"), (2.5, "warning"), (50.0, "unreliable")])
def test_a_clock_that_no_logger_can_have_is_never_ok(factor, verdict):
    problem = campaign()
    seen = problem.observations
    slopes = 0.1 * np.exp(-((seen.x - WELLS[seen.test]) ** 2) / (40 * seen.detail("time")))
    error = np.log(factor) * slopes * ((seen.test == 0) & (seen.x == 70))
    check = checked(problem, error, **{SERIES_CLOCK: 1.0})["errors of the tests"]
    assert check.verdict == verdict
    assert verdict == "ok" or "W70 in test A responds" in check.finding


@pytest.mark.parametrize(("spread", "verdict"), [(0.3, "ok"), (0.45, "warning")])
def test_many_clocks_whose_spread_no_logger_has_are_never_ok_though_none_alone_is_beyond_doubt(spread, verdict):
    problem = campaign()
    seen = problem.observations
    slopes = 0.1 * np.exp(-((seen.x - WELLS[seen.test]) ** 2) / (40 * seen.detail("time")))
    error = 0.35 * slopes * np.where(np.isin(seen.x, [0, 45, 100]), 1, -1)
    assert checked(problem, error, **{SERIES_CLOCK: spread})["errors of the tests"].verdict == verdict


@pytest.mark.parametrize(("gain", "verdict"), [(0.08, "ok"), (0.25, "warning")])
def test_a_gain_that_no_transducer_can_have_is_never_ok(gain, verdict):
    problem = campaign()
    seen = problem.observations
    error = gain * seen.value * ((seen.test == 0) & (seen.x == 20))
    assert checked(problem, error)["errors of the tests"].verdict == verdict


@pytest.mark.parametrize(("share", "apart", "count"), [(0.3, 0.0, 1), (0.3, 0.5, 1), (0.9, 0.0, 0), (0.3, 5.0, 0)])
def test_two_wells_at_one_place_must_agree(share, apart, count):
    problem = campaign()
    deep = problem.observations[(problem.observations.x == 45) & (problem.observations.test == 0)]
    shallow = replace(deep, names=("shallow",) * len(deep), value=share * deep.value, y=deep.y + apart)
    seen = Observations.joined([deep, shallow])
    found = SimpleNamespace(predicted_mean=np.tile(deep.value, 2), sigma=np.full(len(seen), 0.001))
    checks = nested_checks(problem.flow, seen, found)
    assert ["W45 and shallow" in check.finding and "not 2-D" in check.advice for check in checks] == [True] * count


@pytest.mark.parametrize(("tops", "count"), [((1.0, 8.0), 0), ((8.0, 8.0), 1)])
def test_a_water_table_parts_wells_whose_screens_differ(tops, count):
    flow = replace(campaign().flow, specific_yield=np.full((4, 12), 0.2))
    seen = Observations.heads_at(("deep", "shallow"), np.full(2, 45.0), np.zeros(2))
    seen = replace(seen, value=np.array([50.0, 50.3]), details={"screen_top_depth": np.array(tops)})
    assert len(nested_checks(flow, seen, SimpleNamespace(predicted_mean=[50.0, 50.0], sigma=[0.02, 0.02]))) == count


@pytest.mark.parametrize(("gap", "count"), [(0.03, 0), (0.3, 1)])
def test_two_steady_heads_at_one_place_must_agree(gap, count):
    seen = Observations.heads_at(("deep", "shallow"), np.full(2, 45.0), np.zeros(2))
    found = SimpleNamespace(predicted_mean=[50.0, 50.0], sigma=[0.02, 0.02])
    assert len(nested_checks(campaign().flow, replace(seen, value=50 + np.array([0, gap])), found)) == count


def test_a_barrier_that_the_model_lacks_shows_in_the_shape_of_the_curves():
    problem = campaign()
    seen = problem.observations
    image = theis(400 - seen.x - WELLS[seen.test], seen.detail("time"))
    assert checked(problem, image)["shape of the curves"].verdict == "warning"


@pytest.mark.parametrize(("thickness", "verdict"), [(10.0, "ok"), (2.0, "warning")])
def test_a_drawdown_that_is_much_of_the_thickness_gets_a_warning(thickness, verdict):
    confined = campaign(with_pumped=True, thickness=thickness)
    assert "saturated thickness" not in checked(confined, 0.0)
    check = checked(replace(confined, flow=replace(confined.flow, unconfined=True)), 0.0)["saturated thickness"]
    assert check.verdict == verdict
    assert f"{theis(20, TIMES[-1]) / thickness:.0%}" in check.finding
