"""Calibrate two published MODFLOW 6 models to their own readings: PEST++'s benchmark, and Pleasant Lake."""

import re
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click
import numpy as np
import pandas as pd

import drkrnet_tf as dk

if TYPE_CHECKING:
    from drkrnet_tf.inversion.result import Posterior

FREYBERG_FORECASTS = ("headwater_20171130", "tailwater_20161130", "trgw_0_9_1_20161130")
FREYBERG_START = pd.Timestamp("2015-12-30")  # so that the second period ends with January 2016
TIMEOUT = 20  # seconds; a run that converges takes about one
BY_CELL = 'varies = "cell"\nlengths = 1500.0\n'
FREYBERG_UNKNOWNS = {
    "k": f'scales = "npf.k"\nstd = 0.7\n{BY_CELL}',
    "k33": f'scales = "npf.k33"\nstd = 0.7\n{BY_CELL}',
    "ss": f'scales = "sto.ss"\nstd = 0.7\n{BY_CELL}',
    "sy": f'scales = "sto.sy"\nstd = 0.4\n{BY_CELL}',
    "recharge": 'scales = "rch.recharge"\nstd = 0.25\nvaries = "period"\nmean_std = 0\n',
    "pumping": 'scales = "wel.q"\nstd = 0.2\nvaries = "period"\nmean_std = 0\n',
}
FREYBERG_SHARING = {name: keys.replace("mean_std = 0", "mean_std = 0.2") for name, keys in FREYBERG_UNKNOWNS.items()}
LAKE_UNKNOWNS = {
    "k": f'scales = "npf.k"\nstd = 0.7\nmean_std = 0.7\n{BY_CELL}',
    "k33": f'scales = "npf.k33"\nstd = 0.7\nmean_std = 0.7\n{BY_CELL}',
    "recharge": 'scales = "rch.recharge"\nstd = 0.25\n',
}
FOLDS = 5
LAKE_COLUMNS = {"common_name": "name", "ScnTop_m": "screen_top", "ScnBot_m": "screen_bottom", "targ_val_m": "value"}


def calibrated(
    model: Path, readings: pd.DataFrame, forecasts: pd.DataFrame, unknowns: dict[str, str], runs: dk.Runs, out: Path
) -> "Posterior":
    readings.to_csv(out / "readings.csv", index=False)
    forecasts.drop(columns="value").to_csv(out / "forecasts.csv", index=False)
    noise = "" if "sigma" in readings else 'sigma = "estimate"\n'
    text = "".join(f'[[unknowns]]\nname = "{name}"\n{keys}\n' for name, keys in unknowns.items())
    text += f'[observations]\nfile = "readings.csv"\nkind = "output"\n{noise}\n[forecasts]\nfile = "forecasts.csv"\n'
    (out / "problem.toml").write_text(text, encoding="utf-8")
    problem = dk.read_problem(out / "problem.toml")
    posterior = dk.invert(problem, simulator=dk.Modflow6(model), runs=runs, samples=200, progress=True)
    click.echo(posterior.diagnostics)
    return posterior


def freyberg(unknowns: dict[str, str], data: Path, runs: dk.Runs, out: Path) -> "Posterior":
    table = pd.read_csv(data / "freyberg6_run_ies.obs_data.csv", index_col="obsnme")
    names, _, dates = np.array([name.rpartition("_") for name in table.index]).T
    days = (pd.to_datetime(dates) - FREYBERG_START).days
    rows = pd.DataFrame({"name": names, "time": days, "value": table["obsval"].to_numpy()}, table.index)
    readings = rows.assign(sigma=1 / table["weight"])[table["weight"] > 0]
    asked = rows.loc[list(FREYBERG_FORECASTS)]
    posterior = calibrated(data / "model", readings, asked, unknowns, runs, out)
    assert posterior.runs is not None and posterior.runs.prior_forecasts is not None
    assert posterior.forecast_samples is not None
    for name, samples in {"prior": posterior.runs.prior_forecasts, "posterior": posterior.forecast_samples}.items():
        for percent in (5, 50, 95):
            asked[f"{name} {percent}%"] = np.percentile(samples, percent, axis=0)
    click.echo(asked.drop(columns=["name", "time"]).round(2).to_string())
    return posterior


def pleasant_lake(data: Path, runs: dk.Runs, out: Path) -> "Posterior":
    """The wells were read once each, over thirty years, so they are held against the model's steady first period.

    Each fifth of them is predicted from the others. The last fold's posterior is returned.
    """
    model = first_period(data / "model", out / "model")
    observed = set((model / "pleasant.obs").read_text(encoding="utf-8").casefold().split())
    wells = pd.read_csv(data / "wgnhs_head_targets.csv").rename(columns=LAKE_COLUMNS)[list(LAKE_COLUMNS.values())]
    wells = wells[wells["name"].str.casefold().isin(observed)].assign(time=1.0)
    folds = np.random.default_rng(0).permutation(len(wells)) % FOLDS
    rows = []
    for fold in range(FOLDS):
        held = wells[folds == fold]
        posterior = calibrated(model, wells[folds != fold], held, LAKE_UNKNOWNS, runs, out)
        assert posterior.runs is not None and posterior.runs.prior_forecasts is not None
        assert posterior.forecast_samples is not None and posterior.forecast_readings is not None
        truth = held["value"].to_numpy()
        low, high = np.quantile(posterior.forecast_readings, [0.05, 0.95], axis=0, method="weibull")
        row = {
            "before": np.median(posterior.runs.prior_forecasts, 0) - truth,
            "after": np.median(posterior.forecast_samples, 0) - truth,
            "coverage": (low <= truth) & (truth <= high),
            "width": high - low,
        }
        rows.append(pd.DataFrame(row))
    table = pd.concat(rows)
    for name in ("before", "after"):
        misses = table[name]
        errors = f"rms error {np.sqrt(np.mean(misses**2)):.2f} m, median absolute error {misses.abs().median():.2f} m"
        click.echo(f"{name}: {errors}, mean error {misses.mean():+.2f} m")
    click.echo(f"90% coverage {table['coverage'].mean():.2f}, mean width {table['width'].mean():.1f} m")
    return posterior


def first_period(model: Path, copy: Path) -> Path:
    """A copy that ends with its first period. MODFLOW does not read the blocks of later ones.

    Its solver is made sturdier, since a fifth of the prior's fields do not converge with the published settings.
    """
    shutil.copytree(model, copy, copy_function=shutil.copyfile, dirs_exist_ok=True)
    (timing,) = copy.glob("*.tdis")
    text = re.sub(r"NPER\s+\d+", "NPER 1", timing.read_text(encoding="utf-8"))
    timing.write_text(re.sub(r".*# period (?!1:).*\n", "", text), encoding="utf-8")
    (solver,) = copy.glob("*.ims")
    solver.write_text(solver.read_text(encoding="utf-8").replace("moderate", "complex"), encoding="utf-8")
    return copy


SITES: dict[str, tuple[Callable[[Path, dk.Runs, Path], "Posterior"], int]] = {
    "freyberg": (partial(freyberg, FREYBERG_UNKNOWNS), 500),
    "freyberg_shared": (partial(freyberg, FREYBERG_UNKNOWNS | FREYBERG_SHARING), 500),
    "pleasant_lake": (pleasant_lake, 60),
}


@click.command()
@click.argument("site", type=click.Choice(list(SITES)))
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--out", type=click.Path(path_type=Path), required=True, help="Runs that are there already are kept.")
@click.option("--workers", type=int)
def main(site: str, data: Path, out: Path, workers: int | None) -> None:
    """DATA holds the site's table of readings, and its `model` folder."""
    calibrate, budget = SITES[site]
    out.mkdir(parents=True, exist_ok=True)
    posterior = calibrate(data, dk.Runs(budget=budget, folder=out / "runs", workers=workers, timeout=TIMEOUT), out)
    dk.save(posterior, out / "result", overwrite=True)


if __name__ == "__main__":
    main()
