"""A synthetic MODFLOW 6 model that the built-in solver cannot do: an unconfined aquifer, and a transient test in it."""

import tempfile
from pathlib import Path

import numpy as np

from drkrnet_tf.io.problem import read_problem
from drkrnet_tf.io.tables import write_table
from drkrnet_tf.simulators.modflow import Modflow6
from drkrnet_tf.simulators.workers import Runs
from drkrnet_tf.storage.records import write_array
from drkrnet_tf.workflows.priors import prior_for
from drkrnet_tf.workflows.simulating import simulate

NX, NY = 30, 20
PROBLEM = f"""\
# Metres and days. There is no [flow] section: the physics is MODFLOW's, in model/.
title = "Terrace pumping test (synthetic)"

[grid]
nx = {NX}
ny = {NY}
cell = 20.0

[observations]
file = "readings.csv"

[prior]
mean = 2.0
variance = 0.5
lengths = [200.0, 120.0]
"""
_PACKAGES = {
    "dis": {
        "dimensions": ["NLAY 1", f"NROW {NY}", f"NCOL {NX}"],
        "griddata": ["DELR", "CONSTANT 20", "DELC", "CONSTANT 20", "TOP", "CONSTANT 30", "BOTM", "CONSTANT 0"],
    },
    "ic": {"griddata": ["STRT", "CONSTANT 20"]},
    "npf": {"griddata": ["ICELLTYPE", "CONSTANT 1", "K", "CONSTANT 7.4"]},
    "sto": {
        "griddata": ["ICONVERT", "CONSTANT 1", "SS", "CONSTANT 1e-5", "SY", "CONSTANT 0.1"],
        "period 1": ["STEADY-STATE"],
        "period 2": ["TRANSIENT"],
    },
    "chd": {"dimensions": [f"MAXBOUND {NY}"], "period 1": [f"1 {row + 1} 1 12.0" for row in range(NY)]},
    "rch": {"options": ["READASARRAYS"], "period 1": ["RECHARGE", "CONSTANT 0.001"]},
    "wel": {"dimensions": ["MAXBOUND 1"], "period 2": ["1 9 17 -400"]},
}
_FILES = {
    "mfsim.nam": {
        "timing": ["TDIS6 terrace.tdis"],
        "models": ["GWF6 terrace.nam terrace"],
        "exchanges": [],
        "solutiongroup 1": ["IMS6 terrace.ims terrace"],
    },
    "terrace.tdis": {"options": ["TIME_UNITS days"], "dimensions": ["NPER 2"], "perioddata": ["1 1 1", "30 6 1.5"]},
    "terrace.ims": {"nonlinear": ["OUTER_DVCLOSE 1e-5", "OUTER_MAXIMUM 100"], "linear": ["INNER_DVCLOSE 1e-6"]},
    "terrace.nam": {"packages": [f"{name.upper()}6 terrace.{name}" for name in _PACKAGES]},
    **{f"terrace.{name}": blocks for name, blocks in _PACKAGES.items()},
}


def write_modflow_example(folder: Path, seed: int) -> None:
    """Twelve wells give the head before pumping starts on day 1, and the drawdown on days 11 and 31."""
    (folder / "model").mkdir()
    for name, blocks in _FILES.items():
        lines = (
            line
            for block, body in blocks.items()
            for line in (f"BEGIN {block}", *map("  ".__add__, body), f"END {block}")
        )
        (folder / "model" / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    (folder / "problem.toml").write_text(PROBLEM, encoding="utf-8")
    x, y = (np.tile(a.ravel(), 3) for a in np.meshgrid([130.0, 270.0, 390.0, 530.0], [70.0, 210.0, 330.0]))
    days = np.repeat([1, 11, 31], 12)
    table: dict = {"name": [f"MW{i % 12 + 1}-day{day}" for i, day in enumerate(days)], "x": x, "y": y, "time": days}
    table |= {"kind": np.where(days == 1, "head", "drawdown"), "sigma": np.where(days == 1, 0.05, 0.02)}
    write_table(folder / "readings.csv", table)
    problem = read_problem(folder / "problem.toml", need_values=False)
    truth = prior_for(problem, None).sample(1, seed)
    with tempfile.TemporaryDirectory() as runs:
        exact = simulate(problem, truth, Modflow6(folder / "model"), runs=Runs(folder=runs))[0]
    noise = table["sigma"] * np.random.default_rng([seed, 11]).standard_normal(len(exact))
    write_table(folder / "readings.csv", table | {"value": (exact + noise).round(3)})
    write_array(folder / "truth.npy", truth[0])
