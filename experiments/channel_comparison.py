"""DR-KRnet and ES-MDA on one channel field: the table, results.json and the figure."""

import time
from pathlib import Path
from typing import Any

import click
import numpy as np

import drkrnet_tf as dk
from drkrnet_tf.examples.paper import CHANNELS, draw_problem
from drkrnet_tf.fields import statistics as scores
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.inversion.files import versions
from drkrnet_tf.report.style import save_figure
from drkrnet_tf.storage.folders import whole_folder
from drkrnet_tf.storage.records import write_record
from experiments.figures import facies_figure
from experiments.smoother import es_mda

MEMBERS, STEPS = 1000, 4
LINE = "{:22}{:>14}{:>8}{:>8}{:>12}{:>9}"


def run(networks: str | Path, out: Path, seed: int) -> None:
    """ES-MDA starts from the generator's own fields. Of its runs on heads and on log heads, the better is drawn."""
    (problem, truth), prior = draw_problem(CHANNELS, seed), dk.load(networks)
    seen, facies, examples = problem.observations, prior.facies, CHANNELS.truths(MEMBERS, seed + 2**32)
    click.echo(f"channels, seed {seed}: inverting {len(seen)} heads.")
    methods = {
        "DR-KRnet": lambda: dk.invert(problem, prior, seed=seed, logs=out / "logs", progress=True).samples,
        "ES-MDA": lambda: es_mda(problem, examples, STEPS, seed),
        "ES-MDA, log": lambda: es_mda(problem, examples, STEPS, seed, log_heads=True),
    }
    samples, rows, solver = {}, dict[str, dict[str, Any]](), Darcy(problem.require_flow(), seen)
    click.echo("\n" + LINE.format("Method", "Facies wrong", "Brier", "CRPS", "Chi-square", "Seconds"))
    for name, method in methods.items():
        started, samples[name] = time.perf_counter(), method()
        row = rows[name] = {"seconds": time.perf_counter() - started}
        row |= scores.facies_scores(facies.classify(samples[name]), facies.classify(truth))
        row["crps"] = scores.crps(samples[name].reshape(-1, truth.size), truth.ravel())
        row["chi_square"] = float(np.mean(((solver.predict(samples[name][:128]) - seen.value) / seen.sigma) ** 2))
        figures = f"{row['facies_wrong']:.1%}", f"{row['brier']:.3f}", f"{row['crps']:.3f}", f"{row['chi_square']:.1f}"
        click.echo(LINE.format(name, *figures, f"{row['seconds']:.0f}"))
    shown = "DR-KRnet", min(list(methods)[1:], key=lambda name: rows[name]["brier"])
    figure = facies_figure(problem, truth, {name: samples[name] for name in shown}, facies)
    results = {"problem": "channels", "seed": seed, "methods": rows, "versions": versions()}
    with whole_folder(out, "results.json") as partial:
        write_record(partial / "results.json", "experiment", results)
        save_figure(figure, partial / "channels.png")
    click.echo(f"\nresults.json and channels.png are in {out}.")
