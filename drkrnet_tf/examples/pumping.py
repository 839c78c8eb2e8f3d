"""A synthetic campaign: four wells are pumped in turn, and loggers record the drawdown and its recovery."""

from pathlib import Path

import numpy as np

from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.inversion.predictors import built_in_model
from drkrnet_tf.priors.gaussian import GaussianPrior
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.reading import read_problem
from drkrnet_tf.storage.records import write_array

PROBLEM = """\
title = "Four pumping tests (synthetic)"

[units]
length = "m"
time = "s"

[flow]
thickness = 15.0
storage = 1e-3

[wells]
file = "wells.csv"

[tests]
file = "tests.csv"

[observations]
file = "loggers.csv"
sigma = "estimate"
skip_first = 120

[prior]
mean = -8.0
mean_std = 1.5
variance = "estimate"
lengths = "estimate"

[[unknowns]]
name = "storage"
scales = "storage"
varies = "cell"
mean_std = 1.5
std = "estimate"
lengths = "estimate"
"""
SCENARIO = """\
title = "A day of dewatering"
time = 86400

[[wells]]
name = "P2"
pumping = 0.012

[threshold]
quantity = "drawdown"
above = 0.7
"""
WELLS = {
    "P1": (20.0, 20.0),
    "P2": (95.0, 30.0),
    "P3": (85.0, 90.0),
    "P4": (15.0, 75.0),
    "O1": (55.0, 50.0),
    "O2": (50.0, 95.0),
    "O3": (60.0, 10.0),
}
RATES = {"P1": 5.0, "P2": 6.0, "P3": 4.5, "P4": 5.5}  # l/s, as stated
WRONG_METER = ("P3", 1.25)  # this well's true rate is so many times the stated one
STOP = 7200
TIMES = np.arange(0, 2 * STOP + 1, 60.0)
TRUE_LNK = GaussianField(-7.6, 1.0, (35.0, 35.0))
TRUE_LN_STORAGE = GaussianField(0.7, 0.3, (35.0, 35.0))
NOISE = 0.003


def write_pumping_example(folder: Path, seed: int) -> None:
    (folder / "problem.toml").write_text(PROBLEM, encoding="utf-8")
    (folder / "scenario.toml").write_text(SCENARIO, encoding="utf-8")
    x, y = zip(*WELLS.values(), strict=True)
    write_table(folder / "wells.csv", {"name": list(WELLS), "x": x, "y": y, "radius": [0.1] * len(WELLS)})
    tests: dict[str, list] = {"test": list(RATES), "well": list(RATES), "pumping (l/s)": list(RATES.values())}
    write_table(folder / "tests.csv", tests | {"stop": [STOP] * len(RATES)})
    rows = [(test, well, time) for test in RATES for well in WELLS if well != test for time in TIMES]
    test, well, times = map(np.array, zip(*rows, strict=True))
    columns = {"test": test, "well": well, "time (min)": (times // 60).astype(int)}
    write_table(folder / "loggers.csv", columns | {"drawdown (m)": np.ones(len(rows))})  # so that it can be read
    problem = read_problem(folder / "problem.toml")

    lnk = GaussianPrior(TRUE_LNK, problem.grid).sample(1, seed)
    storage = GaussianPrior(TRUE_LN_STORAGE, problem.grid).sample(1, seed + 1)
    drawdowns = built_in_model(problem, _loggers(problem, test, well, times)).predict(lnk, {"storage": storage})[0]
    drawdowns[test == WRONG_METER[0]] *= WRONG_METER[1]
    drawdowns += NOISE * np.random.default_rng(seed).standard_normal(len(rows))
    write_table(folder / "loggers.csv", columns | {"drawdown (m)": drawdowns.round(3)})
    write_array(folder / "truth.npy", lnk[0])
    write_array(folder / "truth_storage.npy", storage[0])


def _loggers(problem: Problem, tests: np.ndarray, wells: np.ndarray, times: np.ndarray) -> Observations:
    """A reading for every row, where the problem has only their averages."""
    names = [test.name for test in problem.flow.tests]
    x, y = np.array([WELLS[well] for well in wells]).T
    unread = np.full(len(times), np.nan)
    indices = np.array([names.index(test) for test in tests])
    return Observations(tuple(wells), x, y, unread, unread, np.full(len(times), "drawdown"), indices, {"time": times})
