"""Rebuild the shipped networks: python -m tools.ship_networks tp1 tp2 channels."""

import shutil
from pathlib import Path

import click

from drkrnet_tf.choices import CHOICES
from drkrnet_tf.startup import load_tensorflow

FILES = ("prior.json", "prior.npz", "surrogate/surrogate.json", "surrogate/surrogate.npz")


@click.command()
@click.argument("names", nargs=-1, required=True, type=click.Choice(CHOICES["shipped"]))
@click.option("--work", type=click.Path(path_type=Path), default="runs/networks", help="Training resumes from here.")
def main(names: tuple[str, ...], work: Path) -> None:
    """Train each prior and surrogate with seed 0, and copy their weights and records into the package."""
    load_tensorflow()
    from drkrnet_tf.examples.paper import PAPER_PROBLEMS
    from drkrnet_tf.learning.priors import SHIPPED
    from experiments.networks import train_channel_prior, train_networks

    for name in names:
        if name in PAPER_PROBLEMS:
            train_networks(PAPER_PROBLEMS[name], work / name)
        else:
            train_channel_prior(work / name)
        for file in (file for file in FILES if (work / name / file).exists()):
            (SHIPPED / name / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(work / name / file, SHIPPED / name / file)
        click.echo(f"Shipped {name}.")


if __name__ == "__main__":
    main()
