"""Invert measured pumping tests with vague priors, and predict readings that are held out.

Each site is a folder with wells.csv, tests.csv and drawdowns.csv, in metres and seconds. docs/pumping-tests.md names
the sources.
"""

import json
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
from scipy import optimize
from scipy.special import exp1

import drkrnet_tf as dk
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.pumping import actions, in_pumped_well
from drkrnet_tf.report.estimates import typical_table, unknown_table

PROBLEM = """
[units]
length = "m"
time = "s"

[flow]
{site.flow}

[wells]
file = {wells}
{site.wells}

[tests]
file = {tests}
columns = {site.columns}

[observations]
file = {drawdowns}
sigma = {site.sigma}
{site.readings}

[prior]
mean = {site.lnk}
mean_std = 2.0
"""
STDS = {"storage": 2.0, "leakance": 2.0, "specific_yield": 1.0, "anisotropy": 2.0, "drainage_time": 2.0}
WATER_TABLE = "storage = 1e-3\nspecific_yield = 0.1\nanisotropy = 0.3\ndrainage_time = 1000.0"
CROSS_WELL = 'exclude = [{ same = ["test", "well"] }]'


class Site(NamedTuple):
    """All that `flow` names is unknown. With `mapped`, that and K are fields."""

    flow: str
    lnk: float = -7.5
    readings: str = ""
    mapped: str = ""
    wells: str = ""
    columns: str = '{ pumping = "rate" }'
    sigma: float | str = '"estimate"'


SITES = {
    "oude_korendijk": Site("thickness = 7\nstorage = 1e-4"),
    "dalem": Site("thickness = 37\nstorage = 1e-3\nleakance = 1e-8"),
    "hardinxveld": Site("thickness = 27\nstorage = 1e-3\nleakance = 1e-8"),
    "clark_step": Site("storage = 1e-3", -6.0, wells="radius = 0.2"),
    "dawsonville_slug": Site("thickness = 98\nstorage = 1e-3", -11.0, columns='{ slug = "initial_rise" }'),
    "vennebulten": Site(f"thickness = 21\n{WATER_TABLE}"),
    "cape_cod": Site(f"thickness = 51.5\n{WATER_TABLE}", readings='skip_first = 60\nexclude = ["F507-080"]'),
    "lauswiesen": Site(
        f"thickness = 5\nleakance = 1e-7\n{WATER_TABLE}", -6.0, f"skip_first = 180\n{CROSS_WELL}", "specific_yield"
    ),
    "grand_island": Site(
        f"thickness = 30.48\n{WATER_TABLE}", -7.0, "skip_first = 60\nbins_per_decade = 1", "specific_yield"
    ),
}


def written_problem(name: str, site: Site, data: Path, out: Path) -> Problem:
    files = {part: json.dumps(str((data / name / f"{part}.csv").resolve())) for part in ("wells", "tests", "drawdowns")}
    text = PROBLEM.format(site=site, **files)
    text += 'variance = "estimate"\nlengths = "estimate"\n' if site.mapped else "variance = 0\n"
    for target in (target for target in STDS if target in site.flow):
        text += f'\n[[unknowns]]\nname = "{target}"\nscales = "{target}"\n'
        if target == site.mapped:
            text += f'varies = "cell"\nmean_std = {STDS[target]}\nstd = "estimate"\nlengths = "estimate"\n'
        else:
            text += f"std = {STDS[target]}\n"
    out.mkdir(parents=True, exist_ok=True)
    (out / f"{name}.toml").write_text(text, encoding="utf-8")
    return dk.read_problem(out / f"{name}.toml")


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


def theis_misses(problem: Problem, held: np.ndarray) -> np.ndarray:
    """Theis's errors at the `held` readings, when it is fitted to the others outside the pumped wells."""
    seen = problem.observations
    known = ~held & ~in_pumped_well(problem.require_flow(), seen)
    fit = optimize.least_squares(lambda logs: (theis(problem, logs) - seen.value)[known], np.log([1e-2, 1e-2]))
    return (theis(problem, fit.x) - seen.value)[held]


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def report_fit(problem: Problem, options: dict[str, Any]) -> None:
    posterior = dk.invert(problem, **options)
    click.echo(posterior.diagnostics)
    for table in (
        typical_table(problem, posterior.samples, posterior.unknowns),
        unknown_table(problem, posterior.unknowns),
    ):
        click.echo("\n".join(" | ".join(row) for row in table.rows if not row[0].startswith("lag")))
    click.echo(f"rms misfit: {rms(posterior.diagnostics.predicted_mean - problem.observations.value):.4f} m")


def report_held_out(problem: Problem, scored: Problem, folds: tuple[int, ...], options: dict[str, Any]) -> None:
    """A fold is a test, or if there is only one, every fifth well by name. `scored` has four readings a decade."""

    def fold_of(part: Problem) -> np.ndarray:
        seen = part.observations
        return seen.test if seen.test.any() else np.unique(seen.names, return_inverse=True)[1] % 5

    found = []
    for fold in folds:
        held = fold_of(scored) == fold
        asked = scored.observations[held]
        forecasts = replace(asked, value=np.full(len(asked), np.nan))
        part = replace(problem, observations=problem.observations[fold_of(problem) != fold], forecasts=forecasts)
        started = time.process_time()
        posterior = dk.invert(replace(part, is_fold=True), **options)
        assert posterior.forecast_readings is not None
        low, median, high = np.quantile(posterior.forecast_readings, [0.05, 0.5, 0.95], axis=0)
        found.append([median - asked.value, theis_misses(scored, held), (low < asked.value) & (asked.value < high)])
        seconds = time.process_time() - started
        click.echo(f"fold {fold}: {_scores(*found[-1])}; {posterior.diagnostics.verdict}; {seconds:.0f} s")
    click.echo(f"all: {_scores(*np.concatenate(found, 1))}")


def _scores(ours: np.ndarray, by_theis: np.ndarray, is_covered: np.ndarray) -> str:
    ratio = rms(ours) / rms(by_theis)
    return f"rms error {rms(ours):.4f} m, {ratio:.2f} times Theis's; coverage {is_covered.mean():.2f} of {len(ours)}"


@click.command(context_settings={"show_default": True})
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("names", nargs=-1, type=click.Choice(list(SITES)))
@click.option("--fold", "folds", type=int, multiple=True, help="Hold out and predict this fold, from 0. Repeat it.")
@click.option("--uniform", is_flag=True, help="With no fields.")
@click.option("--sigma", type=float, help="White noise of this size, in metres. By default the errors are estimated.")
@click.option("--minutes", type=float, help="The most for each inversion's chains.")
@click.option("--out", type=click.Path(path_type=Path), default="runs/pumping")
@click.option("--samples", type=click.IntRange(2), default=256)
@click.option("--seed", type=int, default=0)
def main(
    data: Path,
    names: tuple[str, ...],
    folds: tuple[int, ...],
    uniform: bool,
    sigma: float | None,
    out: Path,
    **options: Any,
) -> None:
    """DATA holds a folder for each site. By default all are run."""
    for name in names or SITES:
        click.echo(name)
        site = SITES[name]._replace(mapped="") if uniform else SITES[name]
        site = site._replace(sigma=sigma or site.sigma)
        scored = written_problem(
            name, site._replace(readings=site.readings.replace("decade = 1", "decade = 4")), data, out
        )
        problem = written_problem(name, site, data, out)
        if folds:
            report_held_out(problem, scored, folds, options)
        else:
            report_fit(problem, options)


if __name__ == "__main__":
    main()
