"""Commands that write, check, diagnose and solve a problem, and join the pages of its report."""

import os
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import drkrnet_tf as dk
from drkrnet_tf.choices import CHOICES
from drkrnet_tf.cli import common
from drkrnet_tf.cli.common import FILE, NEW_FILE, NEW_FOLDER, Command, choice
from drkrnet_tf.errors import InputError
from drkrnet_tf.startup import load_tensorflow


@click.command(cls=Command)
@click.argument("name", type=click.Choice(CHOICES["example"]))
@click.argument("folder", metavar="DIR", type=NEW_FOLDER)
@common.seed_option
def example(name: str, folder: Path, seed: int) -> None:
    """Write a problem that is ready to invert, and its truth.

    tp1 and tp2 are the paper's test problems, and channels is sand in clay. site is a synthetic site with three
    steady pumping tests, and pumping has loggers' records of four. modflow is a MODFLOW 6 model of a valley,
    with two layers and a river, and needs mf6.
    """
    load_tensorflow()
    from drkrnet_tf.examples import write_example

    write_example(name, folder, seed)
    extra = {"site": [], "pumping": [], "modflow": ["--modflow6", str(folder / "model"), "--runs", "300"]}.get(
        name, ["--prior", name]
    )
    command = ["drkrnet", "invert", str(folder / "problem.toml"), *extra, "--out", str(folder / "result")]
    click.echo(f"Wrote {folder}. To invert it:\n  {shlex.join(command)}")


@click.command(cls=Command)
@common.problem_argument
@click.option("--out", type=NEW_FILE, help="Where to draw the set-up. By default, beside PROBLEM.")
@common.prior_option
@click.option("--no-draws", is_flag=True, help="Do not compare the readings with draws of the prior. It is quicker.")
@common.simulator_options
def check(problem_file: Path, out: Path | None, prior: str | None, no_draws: bool, **options: Any) -> None:
    """Validate a problem, draw its set-up, and compare its readings with what the prior predicts.

    A simulator is tried only once, on the centre of the prior, which gives the misfit before calibration.
    """
    from drkrnet_tf.cli import trial
    from drkrnet_tf.inversion.predictors import completed
    from drkrnet_tf.report.site import setup_figure
    from drkrnet_tf.report.style import save_figure
    from drkrnet_tf.storage.folders import claimed_file

    read = common.open_problem(problem_file)
    simulator = common.take_simulator(options)
    if simulator is None and not read.has_flow and (read.unknowns or read.active.size == 1):
        read.require_flow()
    problem = completed(read, simulator, prior)
    common.show_notes(problem.notes[len(read.notes) :])
    trial.describe(problem, prior)
    named_prior = trial.open_prior(problem, prior) if prior else None
    if simulator is None:
        problem.require_flow()
    if out is None:
        folder = problem_file.parent if os.access(problem_file.parent, os.W_OK) else Path()
        out = folder / f"{problem_file.stem}-setup.png"
    if problem.has_cells:
        with claimed_file(out):
            save_figure(setup_figure(problem), out)
        click.echo(f"Its set-up is drawn in {out}.")
    if simulator is not None:
        trial.try_once(problem, named_prior, simulator, options)
    elif no_draws or not (named_prior or problem.prior):
        click.echo("The flow can be solved. The readings have not been compared with a prior.")
    else:
        trial.try_draws(problem, named_prior)


@click.command(cls=Command)
@common.problem_argument
@common.out_folder("Where to write models.csv, the figure and the best model's problem.toml.")
@common.overwrite_option
def diagnose(problem_file: Path, out: Path, overwrite: bool) -> None:
    """Fit the classical models to a pumping test, and rank them.

    They are a confined, a leaky and an unconfined aquifer, a barrier and a recharge boundary.
    PROBLEM needs only its wells, tests and readings.
    """
    from drkrnet_tf.problem.reading.file import read_pumping_tests

    problem = read_pumping_tests(problem_file)
    common.show_notes(problem.notes)
    diagnosis = dk.diagnose(problem, folder=out, overwrite=overwrite)
    common.show_notes(diagnosis.notes)
    command = ["drkrnet", "invert", str(out / "problem.toml"), "--out", str(out / "result")]
    click.echo(f"{diagnosis}\nOpen {out / 'diagnosis.html'}. To go on with this model:\n  {shlex.join(command)}")


@click.command(cls=Command)
@common.problem_argument
@click.argument("field", type=FILE)
@click.option("--out", type=NEW_FILE, required=True, help="The CSV file to write, with columns x, y and value.")
@choice("scale", "What FIELD holds. By default ln K.")
@click.option("--variable", help="The array, column or keyword, where FIELD has several.")
@click.option("--layer", type=click.IntRange(0), help="Counted from 0, where FIELD has several.")
@common.simulator_options
def solve(problem_file: Path, field: Path, out: Path, **options: Any) -> None:
    """Compute what each observation would read in one field."""
    problem = common.open_problem(problem_file, need_values=False)
    if out.exists() and any(out.samefile(path) for path in (field, problem_file)):
        raise InputError(f"{out} is one of the inputs. Choose another name for --out.")
    simulator = common.take_simulator(options)
    from drkrnet_tf.formats.tables import write_table
    from drkrnet_tf.inversion.predictors import completed, simulate
    from drkrnet_tf.storage.folders import claimed_file
    from drkrnet_tf.verification.check import read_lnk

    problem = completed(replace(problem, unknowns=()), simulator)
    seen = problem.observations
    with claimed_file(out), common.passing_runs(options) as runs:
        values = simulate(problem, [read_lnk(problem, field, **options)], simulator, runs=runs)[0]
        write_table(out, {"x": seen.x, "y": seen.y, "value": values})
    click.echo(f"Wrote {len(seen):,} values to {out}, taking the field as {options['scale'] or 'ln K'}.")


@click.command(cls=Command)
@click.argument("pages", nargs=-1, required=True, type=FILE)
@click.option("--out", type=NEW_FILE, required=True, help="The HTML file to write.")
def report(pages: tuple[Path, ...], out: Path) -> None:
    """Join pages into one report.

    Name a result's report.html first, and then any that predict, track, design or validate wrote.
    """
    from drkrnet_tf.report.page import join_pages

    join_pages(pages, out)
    click.echo(f"Wrote {out}.")
