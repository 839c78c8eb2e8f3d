"""The classical models: which one is picked, what is written, and what an inversion's verdict hears of them."""

import csv
import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import exp1

import drkrnet_tf as dk
from drkrnet_tf.diagnostics.classical import theis_drawdowns
from drkrnet_tf.diagnostics.rivals import rival_checks
from drkrnet_tf.groundwater.wells import WellField
from tools.classical_models import MODELS, synthetic_test

BARE = """
wells = "wells.csv"
tests = { name = "P", pumping = 0.01, stop = 40000 }
observations = "readings.csv"
"""
PLACES = {"P": (0, 0), "A": (30, 0), "<b>B": (0, 60), "C": (-40, -20)}


def theis(distance, time):
    return 0.01 / (4 * np.pi * 2e-3) * exp1(distance**2 * 2e-4 / (4 * 2e-3 * max(time, 1e-9)))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A barrier at x = 150, with recovery."""
    folder = tmp_path_factory.mktemp("barrier")
    rng = np.random.default_rng(0)
    rows = ["well,time,drawdown"]
    for name, (x, y) in list(PLACES.items())[1:]:
        for time in [*np.geomspace(30, 40000, 15), 41000, 50000]:
            terms = [theis(r, time) - theis(r, time - 40000) for r in (np.hypot(x, y), np.hypot(x - 300, y))]
            rows.append(f"{name},{time},{sum(terms) + rng.normal(0, 0.005)}")
    (folder / "readings.csv").write_text("\n".join([*rows, "A,60000,<1"]))
    (folder / "wells.csv").write_text("name,x,y\n" + "".join(f"{name},{x},{y}\n" for name, (x, y) in PLACES.items()))
    (folder / "bare.toml").write_text(BARE)
    script = (
        "import sys; from drkrnet_tf.cli.main import main; "
        "main(['diagnose', 'bare.toml', '--out', 'out'], standalone_mode=False); assert 'tensorflow' not in sys.modules"
    )
    path = os.pathsep.join([str(Path(dk.__file__).parents[1]), *sys.path])
    subprocess.run([sys.executable, "-c", script], cwd=folder, check=True, env=os.environ | {"PYTHONPATH": path})
    return folder


def test_a_file_of_wells_tests_and_readings_is_ranked_without_tensorflow(site):
    best, *others = csv.DictReader((site / "out/models.csv").read_text().splitlines())
    assert best["model"] == "barrier" and {row["model"] for row in [best, *others]} == set(MODELS)
    for name, truth in {"transmissivity": 2e-3, "storativity": 2e-4, "distance": 150}.items():
        assert float(best[name]) == pytest.approx(truth, rel=0.05)
        assert float(best[f"{name}_q05"]) < float(best[name]) < float(best[f"{name}_q95"])
    assert "The barrier model explains the readings best" in (site / "out/diagnosis.html").read_text()


def test_the_problem_file_that_is_written_gives_the_readings_and_keeps_its_boundary_in_a_scenario(site):
    problem = dk.read_problem(site / "out/problem.toml")
    seen = problem.observations
    wells = WellField(problem.flow, seen)
    drawdowns = wells.readings(wells.stated(np.exp([problem.prior.mean])))[0]
    assert seen.side.tolist().count(-1) == 1 and np.std(seen.misfit(drawdowns)) < 0.007

    posterior = dk.invert(problem, samples=64)
    scenario = site / "scenario.toml"
    scenario.write_text("time = 1e5\nwells = [{ x = 50, y = 0, pumping = 0.01 }]\npoints = [{ x = 100, y = 0 }]")
    found = dk.predict(problem, posterior, scenario).points["drawdown_q50"]
    assert_allclose(found, theis(50, 1e5) + theis(150, 1e5), rtol=0.03)
    scenario.write_text("time = 1e5\npoints = [{ x = 200, y = 0 }]")
    with pytest.raises(dk.InputError, match="beyond the aquifer's boundary"):
        dk.predict(problem, posterior, scenario)


def test_check_takes_the_problem_file_that_is_written(site, drkrnet):
    assert "Unknown:   lag, a factor on the time lag in" in drkrnet("check", site / "out/problem.toml", "--no-draws")


def test_the_users_own_problem_file_is_never_replaced(site, tmp_path):
    (tmp_path / "problem.toml").write_text("mine")
    with pytest.raises(dk.InputError, match=r"problem\.toml"):
        dk.diagnose(site / "bare.toml", folder=tmp_path, overwrite=True)
    assert (tmp_path / "problem.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pumping", "rate", "wrong sign"),
        ('"readings.csv"', '{ file = "readings.csv", skip_first = 30000 }', "6 or more"),
    ],
)
def test_what_cannot_be_fitted_is_refused(site, old, new, message):
    (site / "changed.toml").write_text(BARE.replace(old, new))
    with pytest.raises(dk.InputError, match=message):
        dk.diagnose(site / "changed.toml")


@pytest.mark.parametrize("model", MODELS)
def test_the_true_model_is_picked(model):
    problem, truth = synthetic_test(model, np.random.default_rng(1))
    table = dk.diagnose(problem).models
    assert table["model"][0] == model
    assert table["transmissivity"][0] == pytest.approx(truth["transmissivity"], rel=0.15)


def test_errors_that_last_do_not_hand_the_win_to_a_richer_model():
    rng = np.random.default_rng(2)
    assert {dk.diagnose(synthetic_test("confined", rng, drift=0.03)[0]).best for _ in range(4)} == {"confined"}


def test_a_verdict_hears_of_a_water_table_only_while_the_problem_lacks_it():
    problem, _ = synthetic_test("unconfined", np.random.default_rng(1))
    seen = problem.observations
    by_theis = theis_drawdowns(problem.flow, seen, seen)[None]
    (check,) = rival_checks(problem.flow, seen, by_theis)
    assert check.verdict != "ok" and check.finding.startswith("A water table explains these readings far better")
    (check,) = rival_checks(replace(problem.flow, specific_yield=np.full((1, 1), 0.1)), seen, by_theis)
    assert check.verdict == "ok"
    (check,) = rival_checks(problem.flow, seen, seen.value[None])  # as if a map explained every reading
    assert check.verdict == "ok"
    assert rival_checks(replace(problem.flow, river_conductance=np.ones((1, 1))), seen, by_theis) == []


def test_a_map_that_fits_better_than_a_barrier_is_not_told_of_one():
    problem, _ = synthetic_test("barrier", np.random.default_rng(3))
    seen = problem.observations
    (check,) = rival_checks(problem.flow, seen, theis_drawdowns(problem.flow, seen, seen)[None])
    assert check.verdict != "ok" and check.finding.startswith("A barrier")
    misfit = float(re.search(r"misfit of (.*?),", check.finding)[1])
    (check,) = rival_checks(problem.flow, seen, seen.value[None] + 0.8 * misfit)
    assert check.verdict == "ok"


@pytest.mark.skipif("DRKRNET_SHARED" not in os.environ, reason="needs the measured tests")
@pytest.mark.parametrize(("name", "model"), [("dalem", "leaky"), ("vennebulten", "unconfined")])
def test_measured_sites(tmp_path, name, model):
    data = (Path(os.environ["DRKRNET_SHARED"]).absolute() / "data/pumping_tests" / name).as_posix()
    (tmp_path / "site.toml").write_text(
        f'wells = "{data}/wells.csv"\nobservations = "{data}/drawdowns.csv"\n'
        f'tests = {{ file = "{data}/tests.csv", columns = {{ pumping = "rate" }} }}'
    )
    diagnosis = dk.diagnose(tmp_path / "site.toml")
    assert diagnosis.best == model
    assert ("give `thickness`" in diagnosis.conclusion) == (name == "vennebulten")  # which alone has screens
