"""`design` and `track` against the inversion of the tutorial's site, each as a whole process."""

import resource
import tempfile
from pathlib import Path

import click
import numpy as np

from drkrnet_tf.formats.tables import write_table
from tools.benchmark.timing import process

COUNT = 1000


def write_candidates(path: Path) -> None:
    """Wells, cores and pumping tests in turn. Each test is read in all 18 monitoring wells."""
    rng = np.random.default_rng(0)
    kinds = np.resize(["well", "core", "test"], COUNT)
    places = {"x": rng.uniform(552_150, 553_000, COUNT), "y": rng.uniform(4_391_000, 4_391_600, COUNT)}
    more = {"sigma": np.where(kinds == "core", 0.3, np.nan), "pumping": np.where(kinds == "test", 0.005, np.nan)}
    write_table(path, {**places, "kind": kinds, **more})


def processor_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


@click.command()
def main() -> None:
    """The site has 100 x 60 cells, 72 readings and 1,000 samples."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        problem, result, candidates = folder / "problem.toml", folder / "result", folder / "many.csv"
        process("drkrnet_tf", "example", "site", folder)
        write_candidates(candidates)
        commands: dict[str, list] = {
            "invert": ["--out", result],
            "design": [result, "--candidates", candidates, "--count", 5, "--out", folder / "design"],
            "track": [result, "--porosity", 0.2, "--time", "1yr", "--out", folder / "track"],
        }
        for command, arguments in commands.items():
            before = processor_seconds()
            used = process("drkrnet_tf", command, problem, *arguments)
            click.echo(
                f"{command}: {processor_seconds() - before:.1f} processor seconds, {used['seconds']:.1f} by the clock, "
                f"{used['gigabytes']:.2f} GB"
            )


if __name__ == "__main__":
    main()
