"""A synthetic site in map coordinates, with a river, a supply well and three pumping tests."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.grids import write_fields
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.learning.priors import prior_for
from drkrnet_tf.problem.reading import read_problem
from drkrnet_tf.storage.records import write_array

GRID = Grid(100, 60, (552000.0, 553000.0), (4391000.0, 4391600.0), "EPSG:32614")
RIVER = [[552000.0, 4391060.0], [552500.0, 4391130.0], [553000.0, 4391050.0]]
PROBLEM = """\
title = "Mill field (synthetic)"

[units]
length = "m"
time = "s"

[grid]
crs = "EPSG:32614"
nx = 100
ny = 60
x = [552000.0, 553000.0]
y = [4391000.0, 4391600.0]

[flow]
thickness = "thickness.tif"
active = "thickness.tif"
recharge = 3e-9
wells = [{ name = "Supply", pumping = 0.002 }]

[flow.boundary]
left = { head = 312.4 }
right = { head = [310.1, 310.6] }

[[flow.rivers]]
file = "river.shp"
stage = [312.3, 310.2]
conductance = 0.0005

[wells]
file = "wells.csv"

[tests]
file = "tests.csv"
columns = { pumping = "Q (l/s)" }

[observations]
file = "readings.csv"

[prior]
mean = -8.0
mean_std = 0.5
variance = 0.8
lengths = [200.0, 100.0]

[[unknowns]]
name = "recharge"
scales = "recharge"
std = 0.4

[forecasts]
file = "forecasts.csv"
"""
SCENARIO = """\
title = "A second supply well"

[[wells]]
name = "New"
x = 552600.0
y = 4391420.0
pumping = 0.004

[[points]]
name = "Wetland"
x = 552430.0
y = 4391500.0

[[points]]
name = "Farm well"
x = 552720.0
y = 4391280.0

[threshold]
quantity = "drawdown"
above = 0.14
"""
TESTS: dict[str, list] = {"Well": ["A", "B", "C"], "Q (l/s)": [6.0, 5.0, 6.5]}
FORECASTS: dict[str, list] = {"Name": ["Wetland", "Farm well"], "x": [552430.0, 552720.0], "y": [4391500.0, 4391280.0]}
MONITORED = [f"MW{number}" for number in range(1, 19)]


def write_site_example(folder: Path, seed: int) -> None:
    (folder / "problem.toml").write_text(_with_river(folder), encoding="utf-8")
    (folder / "scenario.toml").write_text(SCENARIO, encoding="utf-8")
    _write_thickness(folder)
    _write_wells(folder)
    write_table(folder / "tests.csv", TESTS)
    write_table(folder / "forecasts.csv", FORECASTS)
    _write_readings(folder, np.ones(4 * len(MONITORED)))  # so that the problem can be read
    problem = read_problem(folder / "problem.toml")
    truth = prior_for(problem, None).sample(1, seed)
    sigma = problem.observations.sigma
    noise = sigma * np.random.default_rng([seed, 11]).standard_normal(len(sigma))
    _write_readings(folder, Darcy(problem.require_flow(), problem.observations).predict(truth)[0] + noise)
    write_array(folder / "truth.npy", np.where(problem.active, truth[0], np.nan))


def _with_river(folder: Path) -> str:
    """The problem file's text. The first example must run without the `gis` extra, so it then lists the points."""
    if not (find_spec("pyogrio") and find_spec("shapely")):
        return PROBLEM.replace('file = "river.shp"', f"line = {RIVER}")
    import pyogrio.raw
    import shapely

    pyogrio.raw.write(
        folder / "river.shp",
        shapely.to_wkb([shapely.LineString(RIVER)]),
        field_data=[np.array(["Mill brook"], object)],
        fields=["name"],
        geometry_type="LineString",
        crs=GRID.crs,
        DBF_DATE_LAST_UPDATE="2000-01-01",  # so that the files are the same every day
    )
    return PROBLEM


def _write_thickness(folder: Path) -> None:
    corner = np.outer(GRID.y_centres > 4391500, GRID.x_centres < 552140)
    write_fields(folder / "thickness.tif", np.where(corner, np.nan, 12.0), GRID, format="geotiff")


def _write_wells(folder: Path) -> None:
    x, y = np.meshgrid(np.linspace(552170, 552890, 6), np.linspace(4391200, 4391500, 3))
    scatter = np.random.default_rng(0).uniform(-35, 35, (2, x.size)).round(1)
    names = ["Supply", *TESTS["Well"], *MONITORED]
    wells = {
        "Well": names,
        "Easting": [552805.0, 552285.0, 552515.0, 552735.0, *(x.ravel() + scatter[0])],
        "Northing": [4391455.0, 4391305.0, 4391395.0, 4391265.0, *(y.ravel() + scatter[1])],
        "Radius (m)": [0.15] + [0.0] * (len(names) - 1),
    }
    write_table(folder / "wells.csv", wells)


def _write_readings(folder: Path, values: np.ndarray) -> None:
    """The heads while no test runs, and then each test's drawdowns."""
    tests = np.repeat(["", *TESTS["Well"]], len(MONITORED))
    is_head = tests == ""
    readings = {
        "Test": tests.tolist(),
        "Well": MONITORED * 4,
        "Kind": np.where(is_head, "head", "drawdown").tolist(),
        "Value (m)": np.where(is_head, values.round(3), values.round(4)).tolist(),
        "Sigma (m)": np.where(is_head, 0.02, 0.005).tolist(),
    }
    write_table(folder / "readings.csv", readings)
