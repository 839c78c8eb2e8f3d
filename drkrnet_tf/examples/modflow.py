"""A synthetic MODFLOW 6 model of a valley: two layers, a river, seasonal recharge and a well field, over two years."""

import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.inversion.predictors import completed
from drkrnet_tf.learning.priors import joint_prior
from drkrnet_tf.problem.reading import read_problem
from drkrnet_tf.simulators.modflow import Modflow6
from drkrnet_tf.simulators.runner import running
from drkrnet_tf.simulators.workers import Runs
from drkrnet_tf.storage.records import write_array, write_arrays

PROBLEM = """\
# The cells, the units and the dates are those of the model in model/.
title = "Valley (synthetic)"

[[unknowns]]
name = "k"
scales = "npf.k"
varies = "cell"
std = 0.6
lengths = 800.0

[[unknowns]]
name = "sy"
scales = "sto.sy"
std = 0.3

[[unknowns]]
name = "bed"
scales = "riv.cond"
std = 0.4

[[unknowns]]
name = "recharge"
scales = "rch.recharge"
varies = "period"
std = 0.2
mean_std = 0.1

[observations]
file = "readings.csv"
kind = "output"

[forecasts]
file = "forecasts.csv"
"""
ROWS = 14
COLUMNS = 20
START = date(2023, 12, 31)
LENGTHS = (1, 91, 91, 92, 92, 90, 91, 92, 92)  # a steady day, and the quarters of 2024 and 2025
READ_PERIODS = 5
RECHARGE = (6e-4, *(11e-4, 4e-4, 1e-4, 8e-4) * 2)
RIVER = [(round(10 + 1.6 * np.sin(column / 3)), column) for column in range(1, COLUMNS + 1)]
PIEZOMETERS = {
    "mw1": "1 2 3",
    "mw2": "1 3 17",
    "mw3": "1 7 6",
    "mw4": "1 13 12",
    "mw5": "2 4 9",
    "mw6": "2 6 15",
    "mw7": "2 2 13",
    "mw8": "2 13 4",
}
FORECASTS = {"wetland": "1 5 12"}

Files = dict[str, dict[str, list[str]]]  # the lines of each block of each file


def write_modflow_example(folder: Path, seed: int) -> None:
    """Eight wells and the river's gain are read through 2024. changed/ is the model with a new well from 2025."""
    _write(folder / "model", _simulation(_packages()))
    new_well = {"dimensions": ["MAXBOUND 1"], f"period {READ_PERIODS + 1}": ["2 4 14 -900"]}
    _write(folder / "changed", _simulation(_packages() | {"new.wel": new_well}))
    (folder / "problem.toml").write_text(PROBLEM, encoding="utf-8")
    days = [str(START + timedelta(int(end))) for end in np.cumsum(LENGTHS)]
    readings = _table([*PIEZOMETERS, "river"], days[:READ_PERIODS])
    readings["sigma"] = np.where(readings["name"] == "river", 50.0, 0.05)
    forecasts = _table([*FORECASTS, "river"], days[READ_PERIODS:])
    write_table(folder / "readings.csv", readings)
    write_table(folder / "forecasts.csv", forecasts)

    simulator = Modflow6(folder / "model")
    problem = completed(read_problem(folder / "problem.toml", need_values=False), simulator)
    prior = joint_prior(problem, None)
    truth = prior.sample(1, seed)
    with tempfile.TemporaryDirectory() as runs, running(problem, simulator, Runs(folder=runs), False) as runner:
        exact, ahead = np.split(runner.predict(truth)[0], [len(problem.observations)])
    noise = readings["sigma"] * np.random.default_rng([seed, 11]).standard_normal(len(exact))
    write_table(folder / "readings.csv", readings | {"value": (exact + noise).round(3)})
    write_table(folder / "true_forecasts.csv", forecasts | {"value": ahead.round(3)})
    unknowns = prior.layout.unpack_array(truth)
    write_array(folder / "truth.npy", runner.simulator.lnk(unknowns)[0])
    write_arrays(folder / "true_unknowns.npz", {name: values[0] for name, values in unknowns.items()})


def _table(names: list[str], days: list[str]) -> dict[str, np.ndarray]:
    return {"name": np.repeat(names, len(days)), "date": np.tile(days, len(names))}


def _packages() -> Files:
    sizes = ["DELR", "CONSTANT 100", "DELC", "CONSTANT 100"]
    river = [f"1 {row} {column} {21 - column / 10:g} 150 {18 - column / 10:g} river" for row, column in RIVER]
    return {
        "valley.dis": {
            "options": ["LENGTH_UNITS meters", "XORIGIN 512000", "YORIGIN 5431000"],
            "dimensions": ["NLAY 2", f"NROW {ROWS}", f"NCOL {COLUMNS}"],
            "griddata": [*sizes, "TOP", "CONSTANT 35", "BOTM LAYERED", "CONSTANT 5", "CONSTANT -25"],
        },
        "valley.ic": {"griddata": ["STRT", "CONSTANT 22"]},
        "valley.npf": {
            "options": ["K33OVERK"],
            "griddata": [*_by_layer("ICELLTYPE", 1, 0), *_by_layer("K", 8, 3), "K33", "CONSTANT 0.02"],
        },
        "valley.sto": {
            "griddata": [*_by_layer("ICONVERT", 1, 0), "SS", "CONSTANT 1e-5", "SY", "CONSTANT 0.1"],
            "period 1": ["STEADY-STATE"],
            "period 2": ["TRANSIENT"],
        },
        "valley.rch": {"options": ["READASARRAYS"]}
        | {f"period {period}": ["RECHARGE", f"CONSTANT {rate:g}"] for period, rate in enumerate(RECHARGE, 1)},
        "valley.riv": {
            "options": ["BOUNDNAMES", "OBS6 FILEIN river.obs"],
            "dimensions": [f"MAXBOUND {len(river)}"],
            "period 1": river,
        },
        "valley.wel": {"dimensions": ["MAXBOUND 2"], "period 3": ["2 5 8 -400", "2 7 16 -250"]},
        "valley.obs": {
            "continuous FILEOUT heads.csv": [f"{name} HEAD {cell}" for name, cell in (PIEZOMETERS | FORECASTS).items()]
        },
        "valley.oc": {"options": ["HEAD FILEOUT valley.hds"], "period 1": ["SAVE HEAD ALL", "PRINT BUDGET LAST"]},
    }


def _by_layer(name: str, upper: float, lower: float) -> list[str]:
    return [f"{name} LAYERED", f"CONSTANT {upper}", f"CONSTANT {lower}"]


def _simulation(packages: Files) -> Files:
    return packages | {
        "mfsim.nam": {
            "timing": ["TDIS6 valley.tdis"],
            "models": ["GWF6 valley.nam valley"],
            "exchanges": [],
            "solutiongroup 1": ["IMS6 valley.ims valley"],
        },
        "valley.tdis": {
            "options": ["TIME_UNITS days", f"START_DATE_TIME {START}"],
            "dimensions": [f"NPER {len(LENGTHS)}"],
            "perioddata": [f"{length} 1 1" for length in LENGTHS],
        },
        "valley.ims": {"nonlinear": ["OUTER_DVCLOSE 1e-4", "OUTER_MAXIMUM 100"], "linear": ["INNER_DVCLOSE 1e-5"]},
        "valley.nam": {"packages": [f"{Path(name).suffix[1:].upper()}6 {name}" for name in packages]},
        "river.obs": {"continuous FILEOUT river.csv": ["river RIV river"]},
    }


def _write(folder: Path, files: Files) -> None:
    folder.mkdir()
    for name, blocks in files.items():
        lines = []
        for block, body in blocks.items():
            lines += [f"BEGIN {block}", *(f"  {line}" for line in body), f"END {block.split()[0]}"]
        (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
