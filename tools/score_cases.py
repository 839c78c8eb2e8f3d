"""Invert problems whose truths are known, each by the command line in a process of its own, and score the results."""

import json
import subprocess
import sys
from pathlib import Path

import click
import numpy as np

from drkrnet_tf.fields import scores
from drkrnet_tf.fields.facies import Facies


def score(case: Path, result: Path) -> dict[str, float]:
    truth, summary = np.load(case / "truth.npy").ravel(), json.loads((result / "summary.json").read_text())
    samples = np.load(result / "samples.npy").reshape(-1, truth.size)
    row = {"error": scores.relative_error(samples.mean(0), truth), "crps": scores.crps(samples, truth)}
    row["coverage90"] = scores.coverage(scores.ranks(samples, truth), 0.9)
    if found := summary["settings"]["prior"].get("facies"):
        facies = Facies.from_record(found)
        row |= scores.facies_scores(facies.classify(samples), facies.classify(truth))
    if (case / "reference_std.npy").exists():
        row["std_ratio"] = float(np.median(samples.std(0) / np.load(case / "reference_std.npy").ravel()))
    return {**row, "chi_square": summary["diagnostics"]["chi_square"], "ok": summary["verdict"] == "ok"}


@click.command()
@click.argument("cases", nargs=-1, required=True, type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--prior", required=True)
@click.option("--recipe", default="default")
@click.option("--out", type=click.Path(path_type=Path), required=True, help="A result that is there already is kept.")
@click.option("--simulator", help="As for `drkrnet invert`, such as tools/black_box.py:tp1.")
def main(cases: tuple[Path, ...], prior: str, recipe: str, out: Path, simulator: str | None) -> None:
    """Each of CASES is a folder with problem.toml and truth.npy, such as `drkrnet example` writes."""
    rows = {}
    for case in cases:
        if not (out / case.name / "summary.json").exists():
            options = ["--prior", prior, "--recipe", recipe, "--out", str(out / case.name)]
            options += ["--simulator", simulator] if simulator else []
            subprocess.run(
                [sys.executable, "-m", "drkrnet_tf", "invert", str(case / "problem.toml"), *options], check=True
            )
        rows[case.name] = score(case, out / case.name)
    rows["mean"] = {key: float(np.mean([row[key] for row in rows.values()])) for key in rows[cases[0].name]}
    for name, row in rows.items():
        click.echo(f"{name:10}" + "".join(f"  {key} {value:.3f}" for key, value in row.items()))


if __name__ == "__main__":
    main()
