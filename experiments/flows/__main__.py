"""The command."""

from itertools import product

import click
import numpy as np

from drkrnet_tf.cli import common
from drkrnet_tf.progress import progress_bar
from drkrnet_tf.startup import load_tensorflow
from experiments.markdown import spread, table


@click.command(cls=common.Command, context_settings={"show_default": True})
@click.option("--seeds", type=click.IntRange(1), default=3, help="Each has its own targets and initial weights.")
@click.option("--steps", type=click.IntRange(1), default=1000, help="Of each fit.")
def main(seeds: int, steps: int) -> None:
    """Print the KL divergence of KRnet and RealNVP on three targets, each at the better of two learning rates."""
    load_tensorflow()
    from experiments.flows.contest import FLOWS, RATES, TASKS, divergence, matched

    lines = {name: {"flow": name, "weights": f"{matched(name, 0).weights.shape[0]:,}"} for name in FLOWS}
    with progress_bar("flows", shown=True) as advance:
        for count, (name, task) in enumerate(product(FLOWS, TASKS), 1):
            by_rate = [[divergence(name, task, seed, steps, rate) for seed in range(seeds)] for rate in RATES]
            lines[name][task] = spread(min(by_rate, key=lambda found: float(np.mean(found))), ".3f")
            advance(count / (len(FLOWS) * len(TASKS)), task)
    click.echo(table(list(lines.values())))
    click.echo(f"KL divergence in nats, as mean ± standard deviation over {seeds} seed(s). Lower is better.")


if __name__ == "__main__":
    main()
