"""Every method on one truth of a test problem: the table, results.json, the figures and the SavedModels."""

import functools
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import drkrnet_tf as dk
from drkrnet_tf.examples.paper import PAPER_PROBLEMS, draw_problem
from drkrnet_tf.fields import statistics as scores
from drkrnet_tf.groundwater.steady import solve_heads
from drkrnet_tf.inversion.files import versions
from drkrnet_tf.learning.priors import locate
from drkrnet_tf.priors.learned import PrintedPrior
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.style import save_figure
from drkrnet_tf.storage.folders import whole_folder
from drkrnet_tf.storage.records import write_record
from drkrnet_tf.training.monitor import Monitor
from experiments.figures import method_figures, samples_figure, surrogate_figure
from experiments.methods import METHODS, Outcome, scored
from experiments.networks import train_networks
from experiments.workers import CORES, worker_pool

SLOWEST = "paper_krnet"
LINE = "{:26}{:>8}{:>8}{:>11}{:>9}{:>10}  {}"
MODELS = "saved-models"
KRNETS = [key for key, method in METHODS.items() if method.recipe.method == "krnet"]


def retrained(name: str, folder: Path, schedule: str, minutes: float | None, overwrite: bool) -> Path:
    """A run that was cut short carries on from the networks that it had finished."""
    if (folder / "prior.json").exists() and not overwrite:
        click.echo(f"Keeping what is trained in {folder}. To train it again, add --overwrite.")
    train_networks(PAPER_PROBLEMS[name], folder, schedule, minutes, overwrite)
    return folder


def run(name: str, networks: str | Path, out: Path, seed: int, tuned_pcn: bool) -> None:
    folder, (problem, truth) = locate(networks), draw_problem(PAPER_PROBLEMS[name], seed)
    keys = [key for key in METHODS if tuned_pcn or key != "default_pcn"]
    click.echo(f"{name}, seed {seed}: inverting {len(problem.observations)} heads by {len(keys)} methods.")
    outcomes = _run_methods(keys, problem, folder, seed, out)
    prior = dk.load(folder)
    surrogate = dk.load(folder / "surrogate")
    rows = {key: scored(samples, truth) | record for key, (samples, record) in outcomes.items()}
    prior_error = scores.relative_error(prior.sample(256).mean(0), truth)
    _print_table(prior_error, rows)
    results = {"problem": name, "seed": seed, "prior_mean_error": prior_error, "methods": rows, "versions": versions()}

    grid, labelled = problem.grid, {METHODS[key].label: samples for key, (samples, _) in outcomes.items()}
    figures = dict(zip(keys, method_figures(truth, labelled, grid).values(), strict=True))
    figures["prior_samples"] = samples_figure(
        PrintedPrior(prior).sample(6, seed), grid, "The VAE prior, as in the paper"
    )
    figures["prior_samples_default"] = samples_figure(
        prior.sample(6, seed), grid, "The default prior, with its residual"
    )
    heads = solve_heads(problem.require_flow(), truth[None])[0], surrogate.heads(truth[None])[0]
    figures["surrogate"] = surrogate_figure(truth, *heads, grid)
    dk.save(prior, out / MODELS / "prior", overwrite=True)  # a run that was cut short may have left these
    dk.save(surrogate, out / MODELS / "surrogate", overwrite=True)
    with whole_folder(out, "results.json") as partial:
        write_record(partial / "results.json", "experiment", results)
        for key, figure in figures.items():
            save_figure(figure, partial / f"{key}.png")
    click.echo(f"\nError is |mean - truth| / |truth|. results.json and the figures are in {out}.")
    _print_next_steps(out)


def _run_methods(keys: list[str], problem: Problem, prior: Path, seed: int, out: Path) -> dict[str, Outcome]:
    """A lone chain cannot keep the cores busy, so a second process runs the others beside the slowest."""

    def job(key: str) -> Callable[[], Outcome]:
        monitor = Monitor(key == SLOWEST, out / "logs" / key)
        folder = out / MODELS / key if key in KRNETS else None
        return functools.partial(METHODS[key].run, problem, prior, seed, monitor, folder=folder)

    with worker_pool(1, threads=max(1, CORES // 2)) as pool:
        others = {key: pool.apply_async(job(key)) for key in keys if key != SLOWEST}
        slowest = job(SLOWEST)()
        return {key: others[key].get() if key in others else slowest for key in keys}


def _print_next_steps(out: Path) -> None:
    """The Python lines are not indented, so that they can be pasted."""
    models = {"decoder": "prior/decoder", "surrogate": "surrogate/model"}
    models |= {key: f"{key}/posterior" for key in KRNETS}
    click.echo("\nThe SavedModels need only TensorFlow. To load them in Python:\n")
    click.echo("import tensorflow as tf")
    for name, place in models.items():
        click.echo(f"{name} = tf.saved_model.load({str(out / MODELS / place)!r})")
    click.echo("fields = default_krnet.sample(100)  # ln K, (100, ny, nx)")
    click.echo("heads = surrogate.heads(fields)")
    click.echo("\nTo see the logs in TensorBoard:\n")
    click.echo(shlex.join(["tensorboard", "--logdir", str(out)]))


def _print_table(prior_error: float, rows: dict[str, dict[str, Any]]) -> None:
    click.echo("\n" + LINE.format("Method", "Error", "CRPS", "90% cover", "CPU min", "Accepted", "Verdict"))
    click.echo(LINE.format("Prior mean", f"{prior_error:.4f}", *[""] * 5).rstrip())
    for row in rows.values():
        figures = f"{row['error']:.4f}", f"{row['crps']:.3f}", f"{row['coverage90']:.2f}", f"{row['cpu_minutes']:.2f}"
        accepted = "" if row["acceptance_rate"] is None else f"{row['acceptance_rate']:.1%}"
        click.echo(LINE.format(row["label"], *figures, accepted, row["verdict"]))
