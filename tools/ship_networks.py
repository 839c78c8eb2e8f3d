"""Rebuild the shipped networks: python -m tools.ship_networks tp1 tp2."""

import shutil
from pathlib import Path

import click

from drkrnet_tf.startup import load_tensorflow

FILES = ("prior.json", "prior.npz", "surrogate/surrogate.json", "surrogate/surrogate.npz")


@click.command()
@click.argument("names", nargs=-1, required=True, type=click.Choice(["tp1", "tp2"]))
@click.option("--work", type=click.Path(path_type=Path), default="runs/networks", help="Training resumes from here.")
def main(names: tuple[str, ...], work: Path) -> None:
    """Train each prior and surrogate with seed 0, and copy their weights and records into the package."""
    load_tensorflow()
    from drkrnet_tf.physics.paper import PAPER_PROBLEMS
    from drkrnet_tf.workflows.paper import train_networks
    from drkrnet_tf.workflows.priors import SHIPPED

    for name in names:
        train_networks(PAPER_PROBLEMS[name], work / name)
        (SHIPPED / name / "surrogate").mkdir(parents=True, exist_ok=True)
        for file in FILES:
            shutil.copyfile(work / name / file, SHIPPED / name / file)
        click.echo(f"Shipped {name}.")


if __name__ == "__main__":
    main()
