"""The command that both of the paper's experiments share."""

import os
from pathlib import Path

import click

from drkrnet_tf.cli import common
from drkrnet_tf.startup import load_tensorflow


def command(name: str) -> click.Command:
    @click.command(cls=common.Command, context_settings={"show_default": True})
    @click.option("--out", type=common.NEW_FOLDER, default=f"runs/{name}", help="For results.json and the figures.")
    @common.seed_option
    @click.option("--retrain", is_flag=True, help="Train the prior and the surrogate afresh, into OUT/networks.")
    @common.schedule_option
    @common.minutes_option
    @click.option("--tuned-pcn", is_flag=True, help="Add a row for many pCN chains on the default recipe's posterior.")
    def main(out: Path, seed: int, retrain: bool, schedule: str, minutes: float | None, tuned_pcn: bool) -> None:
        """Draw a truth, observe it, invert by each method, and print the paper's table."""
        if not retrain and (minutes or schedule != "quick"):
            raise click.UsageError("--schedule and --minutes are for training. Add --retrain.")
        os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")  # two processes share any GPU
        load_tensorflow()
        from experiments import comparison

        networks = comparison.retrained(name, out / "networks", schedule, minutes) if retrain else name
        comparison.run(name, networks, out, seed, tuned_pcn)

    return main
