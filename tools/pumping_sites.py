"""Invert four measured pumping tests, and compare with published fits or with Theis on readings that are held out.

Each site is a folder with wells.csv, tests.csv and drawdowns.csv, in metres and seconds. docs/pumping-tests.md names
the sources.
"""

import json
from pathlib import Path

import click
import numpy as np
from scipy import optimize
from scipy.special import exp1

import drkrnet_tf as dk
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.pumping import actions, in_pumped_well

DAY = 86400
TABLES = """
[wells]
file = {wells}

[tests]
file = {tests}
columns = {{ pumping = "rate" }}

[observations]
file = {drawdowns}
"""
UNIFORM = """
[prior]
mean = -8.0
mean_std = 2.0
variance = 0

[[unknowns]]
name = "storage"
scales = "storage"
std = 2.0
"""
LEAKY = """
[[unknowns]]
name = "leakance"
scales = "leakance"
std = 2.0
"""
FIELDS = """
[prior]
mean = {mean}
mean_std = 2.0
variance = "estimate"
lengths = "estimate"

[[unknowns]]
name = "storage"
scales = "storage"
varies = "cell"
mean_std = 2.0
std = "estimate"
lengths = "estimate"
"""
CROSS_WELL = 'sigma = "estimate"\nskip_first = 180\nexclude = [{ same = ["test", "well"] }]\n'
# What goes under [flow], and what follows the readings' file.
SITES = {
    "oude_korendijk": ("thickness = 7\nstorage = 1e-4", "sigma = 0.05\n" + UNIFORM),
    "dalem": ("thickness = 37\nstorage = 1e-3\nleakance = 1e-8", "sigma = 0.006\n" + UNIFORM + LEAKY),
    "lauswiesen": ("storage = 1e-2", CROSS_WELL + FIELDS.format(mean=-5.0)),
    "grand_island": (
        "thickness = 30.48\nstorage = 0.1\nunconfined = true",
        'sigma = "estimate"\nbins_per_decade = 1\n' + FIELDS.format(mean=-7.0),
    ),
}
HELD_OUT = {"lauswiesen": "test", "grand_island": "well"}


def written_problem(site: str, data: Path, out: Path) -> Problem:
    flow, rest = SITES[site]
    files = {name: json.dumps(str((data / site / f"{name}.csv").resolve())) for name in ("wells", "tests", "drawdowns")}
    out.mkdir(parents=True, exist_ok=True)
    path = out / f"{site}.toml"
    path.write_text(f"[flow]\n{flow}\n{TABLES.format(**files)}{rest}", encoding="utf-8")
    return dk.read_problem(path)


def theis(problem: Problem, logs: np.ndarray) -> np.ndarray:
    """Every reading by Theis's formula, for ln T and ln S."""
    seen = problem.observations
    transmissivity, storage = np.exp(logs)
    drawdowns = np.zeros(len(seen))
    for action in actions(problem.require_flow(), seen):
        well = action.well
        distances = np.hypot(seen.x - well.x, seen.y - well.y)[action.rows, None].clip(well.radius)
        well_function = exp1(distances**2 * storage / (4 * transmissivity * action.lags.clip(1e-9)))
        drawdowns[action.rows] -= well_function @ action.changes / (4 * np.pi * transmissivity)
    return drawdowns


def theis_misses(problem: Problem, rows: np.ndarray) -> np.ndarray:
    """The errors at `rows` of Theis's formula, when it is fitted to the other readings outside the pumped wells."""
    seen = problem.observations
    known = ~in_pumped_well(problem.require_flow(), seen)
    known[rows] = False
    fit = optimize.least_squares(lambda logs: (theis(problem, logs) - seen.value)[known], np.log([1e-2, 1e-2]))
    return (theis(problem, fit.x) - seen.value)[rows]


def report_fit(problem: Problem, samples: int) -> None:
    flow = problem.require_flow()
    posterior = dk.invert(problem, samples=samples)
    click.echo(posterior.diagnostics)
    click.echo(f"K: {DAY * np.exp(np.median(posterior.samples)):.2f} m/d")
    for name, draws in posterior.unknowns.items():
        value = getattr(flow, name).mean() * np.exp(np.median(draws))
        is_storage = name == "storage"
        click.echo(f"Ss: {value / flow.thickness.mean():.3g} /m" if is_storage else f"c: {1 / (DAY * value):.0f} d")
    misses = posterior.predicted.mean(0) - problem.observations.value
    click.echo(f"rms misfit: {np.sqrt(np.mean(misses**2)):.4f} m")


def report_held_out(problem: Problem, hold_out: str, samples: int, folder: Path) -> None:
    validation = dk.validate(problem, hold_out=hold_out, samples=samples, folder=folder, overwrite=True, progress=True)
    click.echo(validation)
    error = np.sqrt(np.mean(np.concatenate([theis_misses(problem, fold.rows) for fold in validation.folds]) ** 2))
    click.echo(f"Theis's formula errs by {error:.4g}, so the ratio to it is {validation.scores['error'] / error:.3f}.")


def report_storativity(problem: Problem, samples: int) -> None:
    """From all the readings."""
    posterior = dk.invert(problem, samples=samples)
    click.echo(posterior.diagnostics)
    storativity = problem.require_flow().storage * np.exp(posterior.unknowns["storage"])
    click.echo(
        f"S: a median of {np.median(storativity):.3g}, and at most {storativity.max():.4g} in any cell and sample"
    )


@click.command(context_settings={"show_default": True})
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("sites", nargs=-1, type=click.Choice(list(SITES)))
@click.option("--out", type=click.Path(path_type=Path), default="runs/pumping")
@click.option("--samples", type=click.IntRange(2), default=256)
def main(data: Path, sites: tuple[str, ...], out: Path, samples: int) -> None:
    """DATA holds a folder for each site. By default all are run."""
    for site in sites or SITES:
        click.echo(site)
        problem = written_problem(site, data, out)
        if site in HELD_OUT:
            report_held_out(problem, HELD_OUT[site], samples, out / site)
            report_storativity(problem, samples)
        else:
            report_fit(problem, samples)


if __name__ == "__main__":
    main()
