"""Three synthetic sites. Each set-up ships as the files that a user would write, and gets a truth and its readings."""

import shutil
import tempfile
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.grids import write_fields
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.inversion.predictors import built_in_model, completed
from drkrnet_tf.learning.priors import SHIPPED, joint_prior, prior_for
from drkrnet_tf.priors.gaussian import GaussianPrior
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.reading import read_problem
from drkrnet_tf.simulators.modflow import Modflow6
from drkrnet_tf.simulators.runner import running
from drkrnet_tf.simulators.workers import Runs
from drkrnet_tf.storage.records import write_array, write_arrays

GRID = Grid(100, 60, (552000.0, 553000.0), (4391000.0, 4391600.0), "EPSG:32614")
RIVER = [[552000.0, 4391060.0], [552500.0, 4391130.0], [553000.0, 4391050.0]]
MONITORED = [f"MW{number}" for number in range(1, 19)]


def write_site_example(folder: Path, seed: int) -> None:
    """A site in map coordinates, with a river, a supply well and three pumping tests."""
    _copy_shipped("site", folder)
    _write_river(folder)
    corner = np.outer(GRID.y_centres > 4391500, GRID.x_centres < 552140)
    write_fields(folder / "thickness.tif", np.where(corner, np.nan, 12.0), GRID, format="geotiff")
    _write_readings(folder, np.ones(4 * len(MONITORED)))  # so that the problem can be read
    problem = read_problem(folder / "problem.toml")

    truth = prior_for(problem, None).sample(1, seed)
    sigma = problem.observations.sigma
    noise = sigma * np.random.default_rng([seed, 11]).standard_normal(len(sigma))
    _write_readings(folder, Darcy(problem.require_flow(), problem.observations).predict(truth)[0] + noise)
    write_array(folder / "truth.npy", np.where(problem.active, truth[0], np.nan))


def _write_river(folder: Path) -> None:
    """The first example must run without the `gis` extra, so its problem file then lists the points."""
    if not (find_spec("pyogrio") and find_spec("shapely")):
        text = (folder / "problem.toml").read_text(encoding="utf-8")
        (folder / "problem.toml").write_text(text.replace('file = "river.shp"', f"line = {RIVER}"), encoding="utf-8")
        return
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


def _write_readings(folder: Path, values: np.ndarray) -> None:
    """The heads while no test runs, and then each test's drawdowns."""
    tests = np.repeat(["", "A", "B", "C"], len(MONITORED))
    is_head = tests == ""
    readings = {
        "Test": tests.tolist(),
        "Well": MONITORED * 4,
        "Kind": np.where(is_head, "head", "drawdown").tolist(),
        "Value (m)": np.where(is_head, values.round(3), values.round(4)).tolist(),
        "Sigma (m)": np.where(is_head, 0.02, 0.005).tolist(),
    }
    write_table(folder / "readings.csv", readings)


WRONG_METER = ("P3", 1.25)  # this well's true rate is so many times the stated one
TIMES = np.arange(0, 14_401, 60.0)  # two hours of pumping, and two of recovery
TRUE_LNK = GaussianField(-7.6, 1.0, (35.0, 35.0))
TRUE_LN_STORAGE = GaussianField(0.7, 0.3, (35.0, 35.0))
NOISE = 0.003


def write_pumping_example(folder: Path, seed: int) -> None:
    """Four wells are pumped in turn, and loggers in the others record the drawdown and its recovery."""
    _copy_shipped("pumping", folder)
    wells = pd.read_csv(folder / "wells.csv", index_col="name")
    tests = pd.read_csv(folder / "tests.csv")["test"].tolist()
    rows = [(test, well, time) for test in tests for well in wells.index if well != test for time in TIMES]
    test, well, times = map(np.array, zip(*rows, strict=True))
    columns = {"test": test, "well": well, "time (min)": (times // 60).astype(int)}
    write_table(folder / "loggers.csv", columns | {"drawdown (m)": np.ones(len(rows))})  # so that it can be read
    problem = read_problem(folder / "problem.toml")

    # A reading for every row, where the problem has only their averages.
    x, y = wells.loc[well, ["x", "y"]].to_numpy().T
    unread = np.full(len(rows), np.nan)
    indices = np.array([tests.index(name) for name in test])
    loggers = Observations(tuple(well), x, y, unread, unread, np.full(len(rows), "drawdown"), indices, {"time": times})

    lnk = GaussianPrior(TRUE_LNK, problem.grid).sample(1, seed)
    storage = GaussianPrior(TRUE_LN_STORAGE, problem.grid).sample(1, seed + 1)
    without_lags = replace(problem, flow=replace(problem.require_flow(), lag=0.0), unknowns=problem.unknowns[:1])
    drawdowns = built_in_model(without_lags, loggers).predict(lnk, {"storage": storage})[0]
    drawdowns[test == WRONG_METER[0]] *= WRONG_METER[1]
    drawdowns += NOISE * np.random.default_rng(seed).standard_normal(len(rows))
    write_table(folder / "loggers.csv", columns | {"drawdown (m)": drawdowns.round(3)})
    write_array(folder / "truth.npy", lnk[0])
    write_array(folder / "truth_storage.npy", storage[0])


def write_modflow_example(folder: Path, seed: int) -> None:
    """A MODFLOW 6 model of a valley: two layers, a river, seasonal recharge and a well field, over two years.

    Eight wells and the river's gain are read through 2024. changed/ is the model with a new well from 2025.
    """
    _copy_shipped("modflow", folder)
    _copy_shipped("modflow/model", folder / "model")
    _copy_shipped("modflow/model", folder / "changed")
    _copy_shipped("modflow/changed", folder / "changed")  # only the files that differ
    simulator = Modflow6(folder / "model")
    problem = completed(read_problem(folder / "problem.toml", need_values=False), simulator)

    prior = joint_prior(problem, None)
    truth = prior.sample(1, seed)
    with tempfile.TemporaryDirectory() as runs, running(problem, simulator, Runs(folder=runs), False) as runner:
        exact, ahead = np.split(runner.predict(truth)[0], [len(problem.observations)])
    noise = problem.observations.sigma * np.random.default_rng([seed, 11]).standard_normal(len(exact))
    readings = pd.read_csv(folder / "readings.csv").to_dict("list")
    forecasts = pd.read_csv(folder / "forecasts.csv").to_dict("list")
    write_table(folder / "readings.csv", readings | {"value": (exact + noise).round(3)})
    write_table(folder / "true_forecasts.csv", forecasts | {"value": ahead.round(3)})
    unknowns = prior.layout.unpack_array(truth)
    write_array(folder / "truth.npy", runner.simulator.lnk(unknowns)[0])
    write_arrays(folder / "true_unknowns.npz", {name: values[0] for name, values in unknowns.items()})


def _copy_shipped(name: str, folder: Path) -> None:
    """File by file, so that a read-only installation gives copies that can be changed."""
    folder.mkdir(exist_ok=True)
    for file in (SHIPPED / name).glob("*.*"):
        shutil.copyfile(file, folder / file.name)
