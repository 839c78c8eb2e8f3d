"""DR-KRnet and ES-MDA on the channelised layers of SPE10's model 2: python -m tools.spe10 KX.npz --out DIR."""

from dataclasses import replace
from pathlib import Path

import click
import numpy as np

import drkrnet_tf as dk
from drkrnet_tf.examples.paper import CHANNELS
from drkrnet_tf.fields import statistics as scores
from drkrnet_tf.fields.examples import split_examples
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.startup import load_tensorflow

WINDOW, TRUTHS, STEPS, MEMBERS, SYMMETRY = 60, 8, 1200, 1000, ("flip-x", "flip-y")


@click.command()
@click.argument("kx", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--out", type=click.Path(path_type=Path), required=True, help="For the prior. One that is there is kept.")
@click.option("--samples", default=1000)
@click.option("--steps", type=int, help="As for `drkrnet invert`.")
@click.option("--smoother/--no-smoother", default=True, help="Score ES-MDA too.")
def main(kx: Path, out: Path, samples: int, steps: int | None, smoother: bool) -> None:
    """KX holds the permeability in mD, as (layer, y, x). Layers 35 to 72 are examples, and 78 to 84 truths."""
    load_tensorflow()
    from drkrnet_tf.examples.paper import observe
    from experiments.smoother import es_mda

    layers = np.log(np.load(kx)["kx"]).astype(np.float32)
    if not (out / "prior" / "prior.json").exists():
        dk.train_prior(layers[35:73], window=WINDOW, symmetry=SYMMETRY, steps=STEPS, folder=out / "prior")
    examples = split_examples(layers[35:73], (WINDOW, WINDOW), 0)[0].with_symmetries(SYMMETRY, 0)[:MEMBERS]
    rows: dict[str, list[list[float]]] = {}
    chi_squares = []
    for i, start in enumerate(np.linspace(0, layers.shape[1] - WINDOW, TRUTHS).astype(int)):
        truth = layers[78 + i % 7, start : start + WINDOW]
        problem = observe(replace(CHANNELS, grid=Grid(WINDOW, WINDOW)), truth, i)
        fields = {"examples": examples}
        posterior = dk.invert(problem, out / "prior", samples=samples, steps=steps)
        fields["DR-KRnet"], found = posterior.samples, posterior.diagnostics
        click.echo(f"Truth {i + 1}: the verdict is {found.verdict}, and chi-square {found.chi_square:,.1f}.")
        for check in found.checks:
            if check.verdict != "ok":
                click.echo(f"  {check.name}: {check.finding}")
        chi_squares.append(found.chi_square)
        if smoother:
            fields["ES-MDA"] = es_mda(problem, examples, 4, 0)
            fields["ES-MDA, log heads"] = es_mda(problem, examples, 4, 0, log_heads=True)
        for name, stack in fields.items():
            flat, true = stack.reshape(len(stack), -1), truth.ravel()
            covered = scores.coverage(scores.ranks(flat, true), 0.9)
            rows.setdefault(name, []).append(
                [scores.relative_error(flat.mean(0), true), scores.crps(flat, true), covered]
            )
    click.echo(f"The median chi-square is {np.median(chi_squares):,.1f}.")
    for name, figures in rows.items():
        click.echo("{:18} error {:.3f}  CRPS {:.3f}  90% coverage {:.3f}".format(name, *np.mean(figures, 0)))


if __name__ == "__main__":
    main()
