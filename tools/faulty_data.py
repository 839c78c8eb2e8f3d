"""Does the verdict notice faulty readings? Put each of four faults into a test problem, and invert it."""

from dataclasses import replace

import click
import numpy as np

import drkrnet_tf as dk
from drkrnet_tf.examples.paper import PAPER_PROBLEMS, draw_problem
from drkrnet_tf.problem.observations import Observations


def faulty_copies(seen: Observations, sensor: int) -> dict[str, Observations]:
    one_off = seen.value.copy()
    one_off[sensor] += 20 * seen.sigma[sensor]
    return {
        "values shuffled among the sensors": replace(seen, value=np.random.default_rng(0).permutation(seen.value)),
        "sigma understated ten times": replace(seen, sigma=seen.sigma / 10),
        "heads multiplied by 20": replace(seen, value=20 * seen.value),
        f"{seen.names[sensor]} off by 20 sigma": replace(seen, value=one_off),
    }


@click.command(context_settings={"show_default": True})
@click.argument("name", type=click.Choice(list(PAPER_PROBLEMS)))
@click.option("--corner", is_flag=True, help="Put the single wrong reading in a corner, and not in the middle.")
@click.option("--samples", default=1000)
@click.option("--seed", default=0, help="Of the truth.")
def main(name: str, corner: bool, samples: int, seed: int) -> None:
    problem, _ = draw_problem(PAPER_PROBLEMS[name], seed)
    seen = problem.observations
    middle = int(np.argmin(np.hypot(seen.x - 0.5, seen.y - 0.5)))
    for fault, faulty in faulty_copies(seen, 0 if corner else middle).items():
        found = dk.invert(replace(problem, observations=faulty), name, samples=samples).diagnostics
        click.echo(f"{fault}: {found.verdict}. {len(found.outliers)} outliers, led by {found.outliers[:3]}")


if __name__ == "__main__":
    main()
