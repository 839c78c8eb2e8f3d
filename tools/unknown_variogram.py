"""Are the error bars right when the variogram and the recharge are unknown? Invert truths that differ in all three."""

import time
from dataclasses import replace

import click
import numpy as np

import drkrnet_tf as dk
from drkrnet_tf.examples.paper import GRID, PAPER_PROBLEMS, paper_flow
from drkrnet_tf.fields import statistics as scores
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.priors.gaussian import GaussianPrior
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import Unknown

CORES, CORE_SIGMA, HEAD_NOISE = 20, 0.1, 0.02
RECHARGE = Unknown("recharge", "recharge", "uniform", GaussianField(0.0, 0.5**2, (1.0, 1.0)))


def survey() -> Observations:
    """Test problem 1's 64 heads, and some values of ln K."""
    x, y = np.random.default_rng(0).random((2, CORES))
    cores = Observations.heads_at(tuple(f"C{i + 1}" for i in range(CORES)), x, y)
    return Observations.joined([PAPER_PROBLEMS["tp1"].sensors(), replace(cores, kind=np.full(CORES, "lnk"))])


def draw(model: Darcy, seed: int) -> tuple[GaussianField, float, np.ndarray, Observations]:
    """A variogram, the log of the recharge's factor, a field, and its noisy readings."""
    rng, seen = np.random.default_rng([seed, 1]), survey()
    length = rng.uniform(0.1, 0.3)
    variogram = GaussianField(1.0, rng.uniform(0.1, 1.5), (length, length))
    recharge = rng.uniform(-np.log(2), np.log(2))
    field = GaussianPrior(variogram, GRID).sample(1, 1000 + seed)
    exact = model.predict(field, {"recharge": np.array([recharge])})[0]
    sigma = np.where(seen.kind == "lnk", CORE_SIGMA, HEAD_NOISE * exact)
    noisy = exact + sigma * rng.standard_normal(len(exact))
    return variogram, recharge, field[0], replace(seen, value=noisy, sigma=sigma)


@click.command()
@click.option("--truths", default=20)
@click.option("--samples", default=1000)
@click.option("--known", is_flag=True, help="Give each inversion the true variogram and recharge, for comparison.")
def main(truths: int, samples: int, known: bool) -> None:
    """The variance is from 0.1 to 1.5, the length from 0.1 to 0.3, and the recharge is off by up to a factor of 2."""
    flow = paper_flow(GRID)
    model = Darcy(flow, survey(), [RECHARGE])
    coverages, held = [], dict.fromkeys(("recharge", "variance", "length"), 0)
    for seed in range(truths):
        variogram, recharge, field, seen = draw(model, seed)
        problem = Problem(flow, seen, GaussianField(1.0, None, None), unknowns=(RECHARGE,))
        if known:
            problem = Problem(replace(flow, recharge=flow.recharge * np.exp(recharge)), seen, variogram)
        started = time.process_time()
        posterior = dk.invert(problem, samples=samples)
        seconds = time.process_time() - started
        coverages.append(scores.coverage(scores.ranks(posterior.samples.reshape(samples, -1), field.ravel()), 0.9))
        assert variogram.variance is not None and variogram.lengths is not None
        drawn = [*posterior.unknowns.values(), *posterior.sizes.values()]
        for name, truth, draws in zip(held, (recharge, variogram.variance, variogram.lengths[0]), drawn, strict=False):
            held[name] += bool(np.quantile(draws, 0.05) <= truth <= np.quantile(draws, 0.95))
        found = posterior.diagnostics
        click.echo(f"{seed:2}: coverage {coverages[-1]:.3f}, {seconds:.1f} processor seconds, {found.verdict}")
        for reason in found.reasons:
            click.echo(f"    {reason}")
    click.echo(f"Coverage {np.mean(coverages):.3f}, and {min(coverages):.3f} at the least.")
    if not known:
        click.echo(
            f"Of {truths} 90% intervals, these hold the truth: " + ", ".join(f"{k} {n}" for k, n in held.items())
        )


if __name__ == "__main__":
    main()
