"""Outside cases and public tables, held against their own text."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from drkrnet_tf.problem.reading import read_problem

LAUSWIESEN = """
title = "Lauswiesen"

[grid]
nx = 60
ny = 55
x = [30.0, 90.0]
y = [0.0, 55.0]

[flow]
padding = true

[tests]
file = "TABLE"
columns = { name = "pump_well", x = "pump_x_m", y = "pump_y_m", pumping = "rate_as_stored_m3s" }
radius = 0.0762
unknown_offset = true

[observations]
file = "TABLE"
kind = "drawdown"
columns = { test = "pump_well", name = "obs_well", x = "obs_x_m", y = "obs_y_m", value = "drawdown_last_m" }
sigma = 0.003
exclude = [{ same = ["pump_well", "obs_well"] }]

[prior]
mean = -6.0
mean_std = 2.0
variance = 0.53
lengths = 13.1
"""
WIDE = "nx = 4\nny = 3\nx = [0, 2e6]\ny = [0, 2e6]"


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def assert_columns(observations, rows, *headings):
    expected = [[float(row[heading]) for row in rows] for heading in headings]
    assert_array_equal([observations.x, observations.y, observations.value], expected)


def test_the_cases_read_as_they_are(shared):
    paths = [path for family in ("tp1", "tp2", "channels") for path in shared.glob(f"cases/{family}-[01]/problem.toml")]
    assert paths
    for path in paths:
        problem, rows = read_problem(path), rows_of(path.with_name("observations.csv"))
        assert_columns(problem.observations, rows, "x", "y", "value")
        assert problem.observations.sigma.tolist() == [float(row["sigma"]) for row in rows]
        assert (problem.grid.shape, problem.notes, set(problem.flow.recharge.flat)) == ((64, 64), (), {3})
        assert [side.kind for side in problem.flow.sides.values()] == ["head", "head", "flux", "flux"]


def test_lauswiesen_cross_well_readings(shared, tmp_path):
    table, path = shared / "data/lauswiesen/lauswiesen_late_time.csv", tmp_path / "problem.toml"
    for left_out, count in (("", 16), ("B3", 12)):
        rule = f'exclude = [{{ test = "{left_out}" }}, ' if left_out else "exclude = ["
        path.write_text(LAUSWIESEN.replace("TABLE", table.as_posix()).replace("exclude = [", rule))
        problem = read_problem(path)
        rows = [row for row in rows_of(table) if row["pump_well"] not in (row["obs_well"], left_out)]
        assert (len(problem.observations), len(problem.flow.tests)) == (count, count / 4)
        assert_columns(problem.observations, rows, "obs_x_m", "obs_y_m", "drawdown_last_m")
        for row, index in zip(rows, problem.observations.test, strict=True):
            (well,) = problem.flow.tests[index].wells
            assert [well.name, str(well.x), str(well.y), str(-well.rate)] == list(row.values())[:4]
        assert all(test.unknown_offset for test in problem.flow.tests)


@pytest.mark.parametrize(
    ("site", "tests", "fewest", "most"),
    [("oude_korendijk", 1, 69, 69), ("dalem", 1, 51, 51), ("lauswiesen", 4, 320, 320), ("grand_island", 1, 1000, 1500)],
)
def test_pumping_tests_read_as_they_are(shared, tmp_path, site, tests, fewest, most):
    folder = (shared / "data/pumping_tests" / site).as_posix()
    (tmp_path / "problem.toml").write_text(f"""
        wells = "{folder}/wells.csv"
        tests = {{ file = "{folder}/tests.csv", columns = {{ pumping = "rate" }} }}
        observations = {{ file = "{folder}/drawdowns.csv", sigma = "estimate" }}
        flow = {{ storage = 1e-3 }}
        prior = {{ mean = -5, mean_std = 2, variance = 0 }}
    """)
    problem = read_problem(tmp_path / "problem.toml")
    assert len(problem.flow.tests) == tests and fewest <= len(problem.observations) <= most
    assert all(well.rate < 0 for test in problem.flow.tests for well in test.wells)
    assert problem.grid.shape == (1, 1) and (problem.observations.detail("time") > 0).all()


def test_a_pest_table_with_leading_zeros(shared, read):
    path = shared / "data/tables/uwsp_heads.csv"
    found, rows = read(grid=WIDE, observations=f"file = '{path}'").observations, rows_of(path)
    assert_columns(found, rows, "x", "y", "value")
    assert found.sigma.tolist() == [1 / float(row["Weight"]) for row in rows]
    assert found.names == tuple(row["TargetName"] for row in rows)


def test_a_table_with_tabs_and_no_header(shared, read):
    path = shared / "data/tables/test_data.txt"
    found = read(grid=WIDE, observations=f"file = '{path}'\nsigma = 1").observations
    assert_array_equal([found.x, found.y, found.value], np.loadtxt(path).T)
