import numpy as np
import pytest
from scipy import stats

import drkrnet_tf as dk
from drkrnet_tf.groundwater.steady import Darcy
from experiments.sparse_maps import contest, learned
from experiments.sparse_maps.aquifer import CELLS, WELLS, Aquifer
from experiments.sparse_maps.frame import Frame
from experiments.sparse_maps.newton import newton_map
from experiments.sparse_maps.site import SEEN, Site

FIELD = np.random.default_rng(0).normal(-9, 1, (1, CELLS))
PROBLEM = """
grid = { nx = 16, ny = 16, cell = 50.0 }
flow = { thickness = 10.0, recharge = 2e-9, boundary = { left = { head = 110.0 }, right = { head = 100.0 } } }
observations = { file = "heads.csv" }
"""


def test_the_heads_are_those_of_the_products_solver(tmp_path):
    rows = [f"{25 + 50 * (cell % 16)},{25 + 50 * (cell // 16)},105,0.02\n" for cell in WELLS]
    (tmp_path / "heads.csv").write_text("x,y,value,sigma\n" + "".join(rows))
    (tmp_path / "problem.toml").write_text(PROBLEM)
    problem = dk.read_problem(tmp_path / "problem.toml")
    expected = Darcy(problem.flow, problem.observations).predict(FIELD.reshape(1, 16, 16))
    np.testing.assert_allclose(Aquifer(FIELD).readings, expected, atol=2e-3)


def test_the_jacobian_agrees_with_finite_differences():
    steps = 1e-4 * np.eye(CELLS)
    expected = (Aquifer(FIELD + steps).readings - Aquifer(FIELD - steps).readings).T / 2e-4
    np.testing.assert_allclose(Aquifer(FIELD).jacobian()[0], expected, atol=1e-6)


def test_the_guess_and_a_flow_give_the_evidence_of_a_nearly_linear_site():
    site = Site(0, variance=1e-3)
    rng = np.random.default_rng(0)
    rest = site.draw_rest(1000, rng)
    noise = rng.standard_normal((1000, SEEN))
    at_prior_mean = site.misfits(Aquifer(np.full((1, CELLS), -9.0)))[0]
    expected = stats.multivariate_normal(cov=np.eye(SEEN) + site.slope @ site.slope.T).logpdf(at_prior_mean)

    frame = Frame(site, solves=1)
    flow = learned.new_flow(SEEN)
    flow.weights.assign_add(0.02 * rng.standard_normal(flow.weights.shape, np.float32))
    for log_weights in (contest.weigh_gaussian(frame, rest, noise), contest.weigh_flow(flow, frame, rest, noise)):
        assert contest.Outcome(log_weights, 0, 0).log_evidence == pytest.approx(expected, abs=0.1)


def test_the_newton_map_meets_its_readings_and_agrees_on_the_evidence():
    site = Site(0, variance=0.3)
    rng = np.random.default_rng(0)
    rest = site.draw_rest(1000, rng)
    noise = rng.standard_normal((1000, SEEN))
    a, log_weights = newton_map(site, rest, noise, np.tile(site.mode, (1000, 1)))
    np.testing.assert_allclose(site.misfits_at(rest, a), noise, atol=0.01)
    gaussian = contest.Outcome(contest.weigh_gaussian(Frame(site, solves=3), rest, noise), 0, 0)
    assert contest.Outcome(log_weights, 0, 0).log_evidence == pytest.approx(gaussian.log_evidence, abs=0.15)
