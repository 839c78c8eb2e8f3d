"""Invert one problem by KRnet and by another sampler, and tell how far their posteriors differ."""

from pathlib import Path
from typing import TYPE_CHECKING

import click
import numpy as np

import drkrnet_tf as dk
from drkrnet_tf.fields import statistics as scores

if TYPE_CHECKING:
    from drkrnet_tf.posterior.seams import LatentPool


def latent_moments(pool: "LatentPool") -> tuple[np.ndarray, np.ndarray]:
    """Each coordinate's weighted mean and standard deviation."""
    points = pool.points.reshape(len(pool.weights), -1)
    mean = np.average(points, 0, pool.weights)
    return mean, np.sqrt(np.average((points - mean) ** 2, 0, pool.weights))


@click.command(context_settings={"show_default": True})
@click.argument("problem_file", metavar="PROBLEM", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--prior", help="By default, the problem's own [prior].")
@click.option("--method", default="nuts", help="The other sampler.")
@click.option("--samples", default=1000)
def main(problem_file: Path, prior: str | None, method: str, samples: int) -> None:
    """Each sampler's checks come first. They have the bend, Pareto k and R-hat."""
    problem = dk.read_problem(problem_file)
    krnet = dk.invert(problem, prior, method="krnet", samples=samples)
    other = dk.invert(problem, prior, method=method, samples=samples)
    click.echo(f"krnet\n{krnet.diagnostics}\n{method}\n{other.diagnostics}")

    mean, std = latent_moments(krnet.latent)
    other_mean, other_std = latent_moments(other.latent)
    gap = scores.rms_error(mean / other_std, other_mean / other_std)
    ratios = std / other_std
    click.echo(f"The latent means differ by {gap:.3f} standard deviations (rms).")
    click.echo(f"KRnet's standard deviations are {ratios.min():.2f} to {ratios.max():.2f} times the other's in z,")
    click.echo(f"and {np.nanmedian(krnet.std / other.std):.2f} times in the median cell.")


if __name__ == "__main__":
    main()
