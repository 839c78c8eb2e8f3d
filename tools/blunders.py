"""Is a wrong datum found, and do the error bars still hold? Invert truths as they were read, and with one blunder.

The truths and their heads come from experiments.sparse_maps, which shares no numerical code with the product.
"""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np
from scipy.spatial.distance import cdist

import drkrnet_tf as dk
from drkrnet_tf.fields import statistics as scores
from drkrnet_tf.problem.problem import Problem
from experiments.sparse_maps.aquifer import CELL_SIZE, CELLS, SIDE, WELLS, Aquifer
from experiments.sparse_maps.site import LENGTH, PRIOR_MEAN, SIGMA
from tools.dozen_wells import write_problem


def unread_problem() -> Problem:
    """Its variance is to be estimated, so a blunder can hide in it."""
    with TemporaryDirectory() as folder:
        write_problem(Path(folder), 1.0, WELLS, np.full(len(WELLS), 105.0))
        problem = dk.read_problem(Path(folder) / "problem.toml")
    assert problem.prior is not None
    return replace(problem, prior=replace(problem.prior, variance=None))


@click.command(context_settings={"show_default": True})
@click.option("--truths", default=40)
@click.option("--samples", default=256)
@click.option("--clean", is_flag=True, help="Leave the readings as they are.")
def main(truths: int, samples: int, clean: bool) -> None:
    """The variance of ln K is from 0.1 to 1. One of the twelve heads is 0.5 to 20 m too high or too low."""
    problem = unread_problem()
    seen = problem.observations
    centres = CELL_SIZE * np.indices((SIDE, SIDE)).reshape(2, -1).T
    root = np.linalg.cholesky(np.exp(-cdist(centres, centres) / LENGTH))
    coverages = []
    tally: Counter[str] = Counter()
    for seed in range(truths):
        rng = np.random.default_rng([seed, 2])
        truth = PRIOR_MEAN + np.sqrt(rng.uniform(0.1, 1.0)) * root @ rng.standard_normal(CELLS)
        heads = Aquifer(truth[None]).readings[0] + SIGMA * rng.standard_normal(len(seen))
        well = rng.integers(len(seen))
        blunder = 0.0 if clean else rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(0.5), np.log(20)))
        values = heads + blunder * (np.arange(len(seen)) == well)
        posterior = dk.invert(replace(problem, observations=replace(seen, value=values)), samples=samples)
        found = posterior.diagnostics
        coverages.append(scores.coverage(scores.ranks(posterior.samples.reshape(samples, -1), truth), 0.9))
        tally[found.verdict] += 1
        tally["blunders named"] += bool(blunder) and seen.names[well] in found.outliers
        tally["sound wells named"] += sum(not blunder or name != seen.names[well] for name in found.outliers)
        failed = [check.name for check in found.checks if check.verdict != "ok"]
        click.echo(f"{seed:2}: {blunder:+5.1f} m, coverage {coverages[-1]:.2f}, {found.verdict} {failed}")
    doubt = np.std(coverages) / np.sqrt(truths)
    click.echo(f"Coverage {np.mean(coverages):.3f} +- {doubt:.3f}. {dict(tally)}")


if __name__ == "__main__":
    main()
