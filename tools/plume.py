"""Calibrate K and porosity to heads and concentrations in a coupled MODFLOW 6 model, and score the later plume."""

from pathlib import Path

import click
import pandas as pd
from flopy import mf6

import drkrnet_tf as dk
from drkrnet_tf.fields import statistics as scores
from tools.model_contest import drawn_case

ROWS, COLUMNS, CELL = 10, 20, 10.0
SOURCE = [(0, 4, 2), (0, 5, 2)]
WELLS = {f"{row}_{column}": (0, row, column) for row in (3, 6) for column in (5, 8, 11)} | {"5_14": (0, 5, 14)}
RECEPTORS = {f"{row}_{column}": (0, row, column) for row in (2, 4, 5, 7) for column in (12, 17)}
READ_DAYS, FORECAST_DAYS = (100, 200, 300, 400), (500, 650, 800)
HEAD_SIGMA, CONCENTRATION_SIGMA = 0.02, 2.0  # the source has 100
PROBLEM = """\
[[unknowns]]
name = "k"
scales = "npf.k"
varies = "cell"
std = 0.7
mean_std = 0.3
lengths = 50.0

[[unknowns]]
name = "porosity"
scales = "mst.porosity"
varies = "cell"
std = 0.15
mean_std = 0.2
lengths = 50.0

[observations]
file = "readings.csv"
kind = "output"

[forecasts]
file = "forecasts.csv"
"""


def write_model(folder: Path) -> None:
    """Steady flow from left to right, with a source of fixed concentration from day 0."""
    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(simulation, time_units="days", perioddata=[(max(FORECAST_DAYS), 32, 1)])
    flow = mf6.ModflowGwf(simulation, "flow")
    plume = mf6.ModflowGwt(simulation, "plume")
    cells = {"nrow": ROWS, "ncol": COLUMNS, "delr": CELL, "delc": CELL, "top": 10, "botm": 0}
    mf6.ModflowGwfdis(flow, **cells)
    mf6.ModflowGwfic(flow, strt=21)
    mf6.ModflowGwfnpf(flow, k=5.0, save_specific_discharge=True)
    sides = [((0, row, column), head) for row in range(ROWS) for column, head in {0: 22, COLUMNS - 1: 20}.items()]
    mf6.ModflowGwfchd(flow, stress_period_data=sides)
    mf6.ModflowUtlobs(flow, continuous={"heads.csv": [(f"h{name}", "head", cell) for name, cell in WELLS.items()]})
    mf6.ModflowGwtdis(plume, **cells)
    mf6.ModflowGwtic(plume, strt=0)
    mf6.ModflowGwtmst(plume, porosity=0.25)
    mf6.ModflowGwtadv(plume)
    mf6.ModflowGwtdsp(plume, alh=5.0, ath1=1.0, xt3d_off=True)
    mf6.ModflowGwtssm(plume)
    mf6.ModflowGwtcnc(plume, stress_period_data=[(cell, 100.0) for cell in SOURCE])
    sampled = [(f"c{name}", "concentration", cell) for name, cell in (WELLS | RECEPTORS).items()]
    mf6.ModflowUtlobs(plume, continuous={"concentrations.csv": sampled})
    mf6.ModflowGwfgwt(simulation, exgtype="GWF6-GWT6", exgmnamea="flow", exgmnameb="plume")
    for model in (flow, plume):
        settings = {"linear_acceleration": "bicgstab", "outer_dvclose": 1e-4, "inner_dvclose": 1e-6}
        solver = mf6.ModflowIms(simulation, filename=f"{model.name}.ims", **settings)
        simulation.register_ims_package(solver, [model.name])
    simulation.write_simulation(silent=True)


def write_problem(folder: Path) -> None:
    """The readings' values are placeholders, which each truth replaces."""
    readings = [(f"h{name}", READ_DAYS[0], HEAD_SIGMA) for name in WELLS]
    readings += [(f"c{name}", day, CONCENTRATION_SIGMA) for name in WELLS for day in READ_DAYS]
    forecasts = [(f"c{name}", day) for name in RECEPTORS for day in FORECAST_DAYS]
    pd.DataFrame(readings, columns=["name", "time", "sigma"]).assign(value=0).to_csv(
        folder / "readings.csv", index=False
    )
    pd.DataFrame(forecasts, columns=["name", "time"]).to_csv(folder / "forecasts.csv", index=False)
    (folder / "problem.toml").write_text(PROBLEM, encoding="utf-8")


@click.command()
@click.option("--out", type=click.Path(path_type=Path), required=True, help="Runs that are there already are kept.")
@click.option("--truths", default=10)
@click.option("--first", default=0, help="The number of the first truth.")
@click.option("--runs", "budget", default=300)
@click.option("--workers", type=int)
def main(out: Path, truths: int, first: int, budget: int, workers: int | None) -> None:
    """Each truth is a draw of the prior."""
    if not (out / "model").exists():
        write_model(out / "model")
    write_problem(out)
    simulator = dk.Modflow6(out / "model")
    runs = dk.Runs(budget=budget, folder=out / "runs", workers=workers)
    rows = []
    for number in range(first, first + truths):
        case = drawn_case(out, number, simulator, runs)
        posterior = dk.invert(case.problem, simulator=simulator, runs=runs, samples=200)
        assert posterior.forecast_samples is not None and posterior.runs and posterior.runs.prior_forecasts is not None
        row = {
            "coverage": scores.coverage(scores.ranks(posterior.forecast_samples, case.forecasts), 0.9),
            "crps": scores.crps(posterior.forecast_samples, case.forecasts),
            "prior_crps": scores.crps(posterior.runs.prior_forecasts, case.forecasts),
            "chi_square": posterior.diagnostics.chi_square,
            "samples": len(posterior.forecast_samples),
            "ok": posterior.diagnostics.verdict == "ok",
        }
        rows.append(row)
        doubts = [check.name for check in posterior.diagnostics.checks if check.verdict != "ok"]
        click.echo(f"{number} " + " ".join(f"{key} {value:.3g}" for key, value in row.items()) + f" {doubts or ''}")
    click.echo(pd.DataFrame(rows).mean().to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
