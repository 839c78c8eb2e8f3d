"""Kill `drkrnet prior train` at random moments, and compare its result with an unbroken run's.

python -m tools.kill_training fields.npy --steps 1000
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np

from drkrnet_tf.storage.records import read_arrays


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("arguments", nargs=-1, required=True)
@click.option("--kills", type=click.IntRange(1), default=10)
@click.option("--interval", type=click.FloatRange(0, min_open=True), default=0.5, help="Seconds between checkpoints.")
def main(arguments: tuple[str, ...], kills: int, interval: float) -> None:
    """ARGUMENTS are those of `prior train`, without --out. Give enough --steps for 3 intervals to each kill."""
    command = [sys.executable, "-m", "drkrnet_tf", "prior", "train", *arguments, "--out"]
    os.environ["DRKRNET_CHECKPOINT_SECONDS"] = str(interval)
    with tempfile.TemporaryDirectory() as scratch:
        broken, unbroken, rng = Path(scratch, "broken"), Path(scratch, "unbroken"), np.random.default_rng()
        for number in range(1, kills + 1):
            before = _saved(broken)
            with subprocess.Popen([*command, str(broken)]) as process:
                while process.poll() is None and _saved(broken) == before:
                    time.sleep(0.05)
                time.sleep(rng.uniform(0, 2 * interval))
                if process.poll() is not None:
                    raise click.ClickException("The run ended before it was killed. Give more --steps.")
                process.kill()
                age = time.time() - _saved(broken)
            newest = max(broken.glob("checkpoint-*.npz"), key=os.path.getmtime)
            click.echo(f"Kill {number}: {newest.name} is at step {read_arrays(newest)['step']}, {age:.2f} s old.")
        for folder in (broken, unbroken):
            subprocess.run([*command, str(folder)], check=True, stdout=subprocess.DEVNULL)
        found, wanted = (read_arrays(folder / "prior.npz") for folder in (broken, unbroken))
    if different := [name for name in wanted if found[name].tobytes() != wanted[name].tobytes()]:
        raise click.ClickException(f"{len(different)} of {len(wanted)} arrays differ, such as {different[0]}.")
    click.echo(f"All {len(wanted)} arrays of prior.npz are those of the unbroken run, bit for bit.")


def _saved(folder: Path) -> float:
    return max(map(os.path.getmtime, folder.glob("checkpoint-*.npz")), default=0.0)


if __name__ == "__main__":
    main()
