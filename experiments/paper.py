"""The command that both of the paper's experiments share."""

import os
from itertools import count
from pathlib import Path

import click

from drkrnet_tf.cli import common
from drkrnet_tf.startup import load_tensorflow


def command(name: str) -> click.Command:
    @click.command(cls=common.Command, context_settings={"show_default": True})
    @click.option(
        "--out", type=common.NEW_FOLDER, help=f"For the results. By default runs/{name}, then runs/{name}-2, ..."
    )
    @common.seed_option
    @click.option("--retrain", is_flag=True, help="Train the prior and the surrogate afresh, into OUT/networks.")
    @common.schedule_option
    @common.minutes_option
    @click.option("--tuned-pcn", is_flag=True, help="Add a row for many pCN chains on the default recipe's posterior.")
    @common.overwrite_option
    def main(
        out: Path | None,
        seed: int,
        retrain: bool,
        schedule: str,
        minutes: float | None,
        tuned_pcn: bool,
        overwrite: bool,
    ) -> None:
        """Draw a truth, observe it, invert by each method, print the paper's table, and save the models."""
        if not retrain and (minutes or schedule != "quick"):
            raise click.UsageError("--schedule and --minutes are for training. Add --retrain.")
        os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")  # two processes share any GPU
        from drkrnet_tf.storage.folders import claimed

        out = out or default_folder(name, overwrite)
        with claimed(out, "results.json", overwrite):
            load_tensorflow()
            from experiments import comparison

            networks = comparison.retrained(name, out / "networks", schedule, minutes, overwrite) if retrain else name
            comparison.run(name, networks, out, seed, tuned_pcn)

    return main


def default_folder(name: str, overwrite: bool) -> Path:
    """The first of runs/NAME, runs/NAME-2, ... that has no finished result, so that a run cut short resumes."""
    folders = (Path("runs") / (name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(folder for folder in folders if overwrite or not (folder / "results.json").exists())
