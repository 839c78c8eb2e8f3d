"""Invert problems whose truths are known, each by the command line in a process of its own, and score the results."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import click
import numpy as np

import drkrnet_tf as dk
from drkrnet_tf.fields import statistics as scores
from drkrnet_tf.fields.facies import Facies
from experiments.smoother import es_mda


def score(case: Path, samples: np.ndarray, prior_record: dict[str, Any]) -> dict[str, float]:
    truth = np.load(case / "truth.npy").ravel()
    samples = samples.reshape(-1, truth.size)
    row = {"error": scores.relative_error(samples.mean(0), truth), "crps": scores.crps(samples, truth)}
    row["coverage90"] = scores.coverage(scores.ranks(samples, truth), 0.9)
    if found := prior_record.get("facies"):
        facies = Facies.from_record(found)
        row |= scores.facies_scores(facies.classify(samples), facies.classify(truth))
    if (case / "reference_std.npy").exists():
        mean = np.load(case / "reference_mean.npy").ravel()
        std = np.load(case / "reference_std.npy").ravel()
        row["std_ratio"] = float(np.median(samples.std(0) / std))
        row["mean_gap"] = scores.rms_error(samples.mean(0) / std, mean / std)
    return row


def by_drkrnet(case: Path, result: Path, options: list[str]) -> dict[str, float]:
    if not (result / "summary.json").exists():
        command = ["invert", str(case / "problem.toml"), "--out", str(result), *options]
        subprocess.run([sys.executable, "-m", "drkrnet_tf", *command], check=True)
    summary = json.loads((result / "summary.json").read_text())
    row = score(case, np.load(result / "samples.npy"), summary["settings"]["prior"])
    return {**row, "chi_square": summary["diagnostics"]["chi_square"], "ok": summary["verdict"] == "ok"}


def by_smoother(case: Path, prior_source: str, members: int, steps: int) -> dict[str, float]:
    """It compares the logarithms of the heads, which suits the test problems' relative noise."""
    prior = dk.load(prior_source)
    problem = dk.read_problem(case / "problem.toml")
    samples = es_mda(problem, prior.sample(members), steps, seed=0, log_heads=True)
    return score(case, samples, prior.record)


def echo_rows(rows: dict[str, dict[str, float]]) -> None:
    """Each case's figures, and then their means."""
    keys = next(iter(rows.values()))
    means = {key: float(np.mean([row[key] for row in rows.values()])) for key in keys}
    for name, row in (rows | {"mean": means}).items():
        click.echo(f"{name:10}" + "".join(f"  {key} {value:.3f}" for key, value in row.items()))


@click.command()
@click.argument("cases", nargs=-1, required=True, type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--prior", help="By default, each problem's own [prior].")
@click.option("--recipe", default="default")
@click.option("--out", type=click.Path(path_type=Path), required=True, help="A result that is there already is kept.")
@click.option("--simulator", help="As for `drkrnet invert`, such as tools/black_box.py:tp1.")
@click.option("--members", type=click.IntRange(2), help="Score ES-MDA instead, on so many draws of --prior.")
@click.option("--steps", type=click.IntRange(1), default=4, help="Of ES-MDA.")
def main(
    cases: tuple[Path, ...],
    prior: str | None,
    recipe: str,
    out: Path,
    simulator: str | None,
    members: int | None,
    steps: int,
) -> None:
    """Each of CASES is a folder with problem.toml and truth.npy, such as `drkrnet example` writes."""
    if members:
        if prior is None:
            raise click.UsageError("--members needs a --prior to draw them from.")
        rows = {case.name: by_smoother(case, prior, members, steps) for case in cases}
    else:
        options = ["--recipe", recipe]
        options += ["--prior", prior] if prior else []
        options += ["--simulator", simulator] if simulator else []
        rows = {case.name: by_drkrnet(case, out / case.name, options) for case in cases}
    echo_rows(rows)


if __name__ == "__main__":
    main()
