"""Channels of sand in clay: the truth, DR-KRnet and ES-MDA side by side."""

from pathlib import Path

import click

from drkrnet_tf.cli import common
from drkrnet_tf.startup import load_tensorflow
from experiments.paper import default_folder


@click.command(cls=common.Command, context_settings={"show_default": True})
@click.option("--out", type=common.NEW_FOLDER, help="For the results. By default runs/channels, runs/channels-2, ...")
@common.seed_option
@click.option("--retrain", is_flag=True, help="Train the prior afresh, into OUT/networks.")
@common.minutes_option
@common.overwrite_option
def main(out: Path | None, seed: int, retrain: bool, minutes: float | None, overwrite: bool) -> None:
    """Draw a channel field, observe 64 heads, and invert them by both methods."""
    if minutes and not retrain:
        raise click.UsageError("--minutes is for training. Add --retrain.")
    from drkrnet_tf.storage.folders import claimed

    out = out or default_folder("channels", overwrite)
    with claimed(out, "results.json", overwrite):
        load_tensorflow()
        from experiments import channel_comparison, smoother
        from experiments.networks import train_channel_prior

        smoother.smoother_package()  # find out now if it is missing
        if retrain:
            train_channel_prior(out / "networks", minutes, overwrite)
        channel_comparison.run(out / "networks" if retrain else "channels", out, seed)


if __name__ == "__main__":
    main()
