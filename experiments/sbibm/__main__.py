"""python -m experiments.sbibm TASK --data DIR"""

from pathlib import Path

import click
import numpy as np

from experiments.sbibm.c2st import c2st
from experiments.sbibm.posterior import Posterior, Settings
from experiments.sbibm.tasks import TASKS, read_observation

SETTINGS = {"two_moons": Settings(depth=6, width=64, steps=6000), "slcp": Settings(depth=8, width=96, steps=12_000)}
FRESH = 5000


@click.command(context_settings={"show_default": True})
@click.argument("name", metavar="TASK", type=click.Choice(list(TASKS)))
@click.option("--data", type=click.Path(exists=True, file_okay=False, path_type=Path), help="Holds num_observation_*.")
@click.option("--simulations", type=click.IntRange(100), default=100_000)
@click.option("--steps", type=click.IntRange(1), help="Of training. By default, 6,000 or 12,000.")
@click.option("--seed", type=click.IntRange(0), default=0)
def main(name: str, data: Path | None, simulations: int, steps: int | None, seed: int) -> None:
    """Train once for TASK, two_moons or slcp, and score the posterior of each observation in --data."""
    folders = sorted(data.glob("num_observation_*")) if data else []
    if data and not folders:
        raise click.UsageError(f"{data} has no num_observation_* folders. Give the benchmark's {name}/files.")
    task, settings = TASKS[name], SETTINGS[name]
    settings = settings._replace(steps=steps or settings.steps)
    posterior = Posterior(*task.draw(simulations, seed), task.bound, settings, seed)
    log_density = posterior.log_density(*task.draw(FRESH, seed + 1)).mean()
    click.echo(f"mean log density of the true parameters, on fresh simulations: {log_density:.3f}")
    scores = []
    for folder in folders:
        observed, reference = read_observation(folder)
        scores.append(c2st(reference, posterior.sample(observed, len(reference), seed), seed))
        click.echo(f"{folder.name}: C2ST {scores[-1]:.3f}")
    if scores:
        click.echo(f"mean C2ST: {np.mean(scores):.3f}")


if __name__ == "__main__":
    main()
