"""Every method on one truth of a test problem: the table, results.json and the figures."""

from pathlib import Path
from typing import Any

import click
import numpy as np

import drkrnet_tf as dk
from drkrnet_tf.fields import scores
from drkrnet_tf.inference.posterior import Posterior
from drkrnet_tf.physics.darcy import solve_heads
from drkrnet_tf.physics.paper import PAPER_PROBLEMS
from drkrnet_tf.priors.learned import PrintedPrior
from drkrnet_tf.report.comparison import method_figures, samples_figure, surrogate_figure
from drkrnet_tf.report.saving import save_figure
from drkrnet_tf.storage.atomic import writing
from drkrnet_tf.storage.records import write_record
from drkrnet_tf.workflows.jobs import require_writable
from drkrnet_tf.workflows.paper import draw_problem, train_networks
from drkrnet_tf.workflows.result_files import versions

# Each row's file name, label, recipe and method.
ROWS = [
    ("paper_pcn", "pCN, paper's recipe", "paper", "pcn"),
    ("paper_krnet", "DR-KRnet, paper's recipe", "paper", "krnet"),
    ("default_krnet", "DR-KRnet, default recipe", "default", "krnet"),
    ("default_pcn", "pCN, default recipe", "default", "pcn"),
]
LINE = "{:26}{:>8}{:>8}{:>11}{:>9}{:>10}  {}"


def retrained(name: str, folder: Path, schedule: str, minutes: float | None) -> Path:
    """A run that was cut short carries on. A finished one is done again."""
    if (folder / "surrogate" / "surrogate.json").exists():
        with writing(folder):
            (folder / "surrogate" / "surrogate.json").unlink()
            (folder / "prior.json").unlink(missing_ok=True)
    train_networks(PAPER_PROBLEMS[name], folder, schedule, minutes)
    return folder


def run(name: str, networks: str | Path, out: Path, seed: int, tuned_pcn: bool) -> None:
    require_writable(out)
    problem, truth = draw_problem(PAPER_PROBLEMS[name], seed)
    prior, grid = dk.load(networks), problem.grid
    surrogate, prior_error = (
        dk.load(prior.folder / "surrogate"),
        scores.relative_error(prior.sample(512).mean(0), truth),
    )
    click.echo(f"{name}, seed {seed}: d = {prior.dimension}, {len(problem.observations)} sensors\n")
    click.echo(LINE.format("Method", "Error", "CRPS", "90% cover", "Minutes", "Accepted", "Verdict"))
    click.echo(LINE.format("Prior mean", f"{prior_error:.4f}", *[""] * 5).rstrip())
    rows, samples, chosen = {}, {}, ROWS if tuned_pcn else ROWS[:-1]
    for key, label, recipe, method in chosen:
        posterior = dk.invert(
            problem, prior, recipe=recipe, method=method, seed=seed, logs=out / "logs" / key, progress=True
        )
        rows[key], samples[label] = _row(label, posterior, truth), posterior.samples
    results = {"problem": name, "seed": seed, "prior_mean_error": prior_error, "methods": rows, "versions": versions()}
    write_record(out / "results.json", "experiment", results)

    figures = dict(zip(rows, method_figures(truth, samples, grid).values(), strict=True))
    figures["prior_samples"] = samples_figure(
        PrintedPrior(prior).sample(6, seed), grid, "The VAE prior, as in the paper"
    )
    figures["prior_samples_default"] = samples_figure(prior.sample(6, seed), grid, "The VAE prior, with its residual")
    heads = solve_heads(problem.flow, truth[None])[0], surrogate.heads(truth[None])[0]
    figures["surrogate"] = surrogate_figure(truth, *heads, grid)
    for key, figure in figures.items():
        save_figure(figure, out / f"{key}.png")
    click.echo(f"\nError is |mean - truth| / |truth|. results.json and the figures are in {out}.")


def _row(label: str, posterior: Posterior, truth: np.ndarray) -> dict[str, Any]:
    """Print a method's line of the table, and return its record."""
    samples, found = posterior.samples.reshape(-1, truth.size), posterior.diagnostics
    error, crps = scores.relative_error(posterior.mean, truth), scores.crps(samples, truth.ravel())
    coverage, minutes = scores.coverage(scores.ranks(samples, truth.ravel()), 0.9), posterior.timings["total"] / 60
    accepted = "" if found.acceptance_rate is None else f"{found.acceptance_rate:.1%}"
    click.echo(
        LINE.format(label, f"{error:.4f}", f"{crps:.3f}", f"{coverage:.2f}", f"{minutes:.2f}", accepted, found.verdict)
    )
    row = {"label": label, "error": error, "crps": crps, "coverage90": coverage, "minutes": minutes}
    row |= {"acceptance_rate": found.acceptance_rate, "chi_square": found.chi_square, "verdict": found.verdict}
    return {**row, "reasons": found.reasons, "settings": posterior.settings}
