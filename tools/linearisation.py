"""How narrow do KRnet's error bars become as the bend grows? Invert drawn truths by KRnet and by the Newton map."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np

import drkrnet_tf as dk
from drkrnet_tf.examples.paper import PAPER_PROBLEMS, draw_problem
from drkrnet_tf.priors.gaussian import GaussianPrior
from drkrnet_tf.problem.problem import Problem
from experiments.sparse_maps.aquifer import SIDE, WELLS
from tools.dozen_wells import write_problem

# The cells in which heads are read: the dozen wells, and every second cell in each direction.
DENSE_WELLS = np.arange(SIDE**2).reshape(SIDE, SIDE)[1::2, 1::2].ravel()
SMALL_SITES = ((WELLS, 0.25), (WELLS, 1.0), (DENSE_WELLS, 1.0), (DENSE_WELLS, 3.0))


def small_site(wells: np.ndarray, variance: float, seed: int) -> Problem:
    """The site of tools.dozen_wells, with noisy heads of a truth from its prior."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        write_problem(folder, variance, wells, np.zeros(len(wells)))
        problem = dk.read_problem(folder / "problem.toml")
    assert problem.prior is not None
    truth = GaussianPrior(problem.prior, problem.grid).sample(1, 1000 + seed)
    seen = problem.observations
    noise = seen.sigma * np.random.default_rng([seed, 1]).standard_normal(len(wells))
    return replace(problem, observations=replace(seen, value=dk.simulate(problem, truth)[0] + noise))


def compared(problem: Problem, prior: str | None, samples: int) -> str:
    krnet = dk.invert(problem, prior, method="krnet", samples=samples)
    newton = dk.invert(problem, prior, method="newton", samples=samples)
    ratio = np.nanmedian(krnet.std / newton.std)
    bend = next(check.finding for check in krnet.diagnostics.checks if check.name == "linearisation")
    return f"std ratio {ratio:.2f}, Pareto k {krnet.diagnostics.pareto_k:.2f}. {bend}"


@click.command(context_settings={"show_default": True})
@click.option("--truths", default=2, help="For each set-up.")
@click.option("--samples", default=320)
def main(truths: int, samples: int) -> None:
    """The ratio is KRnet's standard deviation over the Newton map's, as the median of the cells."""
    for name, paper in PAPER_PROBLEMS.items():
        for seed in range(truths):
            problem, _ = draw_problem(paper, seed)
            click.echo(f"{name}: {compared(problem, name, samples)}")
    for wells, variance in SMALL_SITES:
        for seed in range(truths):
            problem = small_site(wells, variance, seed)
            click.echo(f"small site, {len(wells)} heads, variance {variance}: {compared(problem, None, samples)}")


if __name__ == "__main__":
    main()
