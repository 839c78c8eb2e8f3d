"""Doing whatever the tables still lack. Each inversion leaves one small file, so a stopped command loses little."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import call
from pathlib import Path
from typing import Any

import click

from drkrnet_tf.errors import InputError, NumericalError
from drkrnet_tf.examples.paper import PAPER_PROBLEMS, draw_problem
from drkrnet_tf.inversion.files import versions
from drkrnet_tf.learning.priors import locate
from drkrnet_tf.storage.records import read_record, write_record
from drkrnet_tf.training.monitor import Monitor
from experiments.methods import scored
from experiments.tables.networks import make_prior, make_surrogate, prior_folder, surrogate_folder
from experiments.tables.rows import Row
from experiments.workers import CORES, worker_pool


def require_same_budget(out: Path, budget: dict[str, int]) -> None:
    path = out / "budget.json"
    if not path.exists():
        write_record(path, "experiment", budget)
    elif (earlier := read_record(path, "experiment")) != budget:
        options = " ".join(f"--{name.replace('_', '-')} {steps}" for name, steps in earlier.items())
        raise InputError(f"{out} was begun with {options}. Repeat those options, or choose another --out.")


def run_file(row: Row, seed: int, out: Path) -> Path:
    return out / "inversions" / f"{row.key}-seed{seed}.json"


def results(row: Row, truths: int, out: Path) -> list[dict[str, Any]]:
    return [read_record(run_file(row, seed, out), "experiment") for seed in range(truths)]


def complete(
    rows: list[Row], surrogates: list[tuple[str, str]], truths: int, out: Path, budget: dict[str, int], jobs: int
) -> None:
    priors = {prior_folder(row, out): row for row in rows if not (prior_folder(row, out) / "prior.json").exists()}
    training = [partial(make_prior, row, out, budget["prior_steps"]) for row in priors.values()]
    training += [
        partial(make_surrogate, *kind, out, budget["surrogate_steps"])
        for kind in surrogates
        if not (surrogate_folder(*kind, out) / "surrogate.json").exists()
    ]
    _work("Training networks", training, jobs)
    wanted = {run_file(row, seed, out): partial(_invert, row, seed, out) for seed in range(truths) for row in rows}
    _work("Inverting", [task for file, task in wanted.items() if not file.exists()], jobs)


def _work(title: str, tasks: Sequence[Callable[[], str]], jobs: int) -> None:
    if not tasks:
        return
    click.echo(f"{title}: {len(tasks)} to do.", err=True)
    with worker_pool(min(jobs, len(tasks)), threads=max(1, CORES // jobs)) as pool:
        for number, done in enumerate(pool.imap_unordered(call, tasks), 1):
            click.echo(f"{number:4} of {len(tasks)}: {done}", err=True)


def _invert(row: Row, seed: int, out: Path) -> str:
    problem, truth = draw_problem(PAPER_PROBLEMS[row.problem], seed)
    surrogate = locate(row.problem) / "surrogate" if row.method.recipe.forward == "surrogate" else None
    try:
        samples, record = row.method.run(problem, prior_folder(row, out), seed, Monitor(), surrogate)
        record |= scored(samples, truth)
        outcome = f"error {record['error']:.3f}"
    except NumericalError as error:  # that is a finding, and the other runs go on
        record, outcome = {"failure": str(error)}, f"failed: {error}"
    write_record(run_file(row, seed, out), "experiment", {**record, "versions": versions()})
    return f"{row.key}, seed {seed}, {outcome}"
