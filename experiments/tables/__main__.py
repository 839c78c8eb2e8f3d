"""The command."""

from itertools import product
from pathlib import Path

import click

from drkrnet_tf.choices import CHOICES
from drkrnet_tf.cli import common
from drkrnet_tf.startup import load_tensorflow
from drkrnet_tf.storage.atomic import whole_file
from drkrnet_tf.storage.folders import locked
from experiments.workers import CORES

PARTS = ("table1", "table2", "ablation", "surrogates")
COUNT = click.IntRange(1)
KEY = """
Means ± standard deviations over {truths} truth(s). Error is |mean - truth| / |truth|; "paper" is the published one.
Minutes are the processor's for a whole inversion, with compiling. Coverage is of 90% intervals. χ² is the median misfit
per reading through the exact solver, and "ok" counts that verdict.
"""


@click.command(cls=common.Command, context_settings={"show_default": True})
@click.option("--out", type=common.NEW_FOLDER, default="runs/tables", help="For tables.md, the runs and the networks.")
@click.option("--only", type=click.Choice(PARTS), multiple=True, help="Make just this table. Can be repeated.")
@click.option("--truths", type=COUNT, default=5, help="How many truths each row inverts, from seed 0 up.")
@click.option("--prior-steps", type=COUNT, default=2500, help="For each prior that is not shipped.")
@click.option("--surrogate-steps", type=COUNT, default=1000, help="For each surrogate of the last table.")
@click.option("--jobs", type=COUNT, default=min(CORES, 4), help="How many processes work at once, in 3 GB each.")
def main(out: Path, only: tuple[str, ...], truths: int, prior_steps: int, surrogate_steps: int, jobs: int) -> None:
    """Reproduce the paper's Tables 1 and 2, with an ablation and the surrogates' errors.

    It takes hours. Stop it at any time, and repeat the command to carry on.
    """
    with locked(out):
        load_tensorflow()
        from experiments.tables import runs, text
        from experiments.tables.rows import TABLES

        parts, budget = only or PARTS, {"prior_steps": prior_steps, "surrogate_steps": surrogate_steps}
        tables = {name: rows for name, rows in TABLES.items() if name in parts}
        kinds = list(product(CHOICES["architecture"], CHOICES["loss"])) if "surrogates" in parts else []
        runs.require_same_budget(out, budget)
        runs.complete([row for rows in tables.values() for row in rows], kinds, truths, out, budget, jobs)
        sections = [text.inversions(name, rows, truths, out) for name, rows in tables.items()]
        sections += [KEY.format(truths=truths).lstrip()] if tables else []
        page = "\n".join(sections + ([text.surrogates(kinds, out)] if kinds else []))
        with whole_file(out / "tables.md") as partial:
            partial.write_text(page, encoding="utf-8")
    click.echo(f"{page}\nThe tables are in {out / 'tables.md'}.")


if __name__ == "__main__":
    main()
