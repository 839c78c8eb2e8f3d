import json
from pathlib import Path

import click

from drkrnet_tf.startup import load_tensorflow

PARTS = (
    "solver",
    "pumping",
    "gradient",
    "commands",
    "inversion",
    "every-command",
    "classical",
    "chains",
    "channels",
    "samplers",
    "training",
    "growth",
    "largest",
    "memory",
)


@click.command(context_settings={"show_default": True})
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default="runs/benchmark")
@click.option("--spe10", type=click.Path(exists=True, path_type=Path), help="An .npz with model 2's kx, [layer, y, x].")
@click.option("--earlier", type=click.Path(exists=True, path_type=Path), help="Another checkout, for the channels.")
@click.option("--pumping", "data", type=click.Path(exists=True, path_type=Path), help="As for tools.pumping_sites.")
@click.option("--truths", type=click.IntRange(1), default=4, help="For inversions; samplers and channels take half.")
@click.option("--minutes", type=click.FloatRange(0, min_open=True), default=20.0, help="For the appendix's VAE.")
@click.option("--slow/--no-slow", default=True, help="Whether the paper's recipe, pCN and NUTS invert too.")
def main(
    parts: tuple[str, ...],
    out: Path,
    spe10: Path | None,
    earlier: Path | None,
    data: Path | None,
    truths: int,
    minutes: float,
    slow: bool,
) -> None:
    """Time the product and its peers in turns, and print the ratios. By default it runs every part.

    Run nothing else meanwhile. Each part's rows are kept as OUT/PART.json.
    """
    load_tensorflow()
    from drkrnet_tf.report.style import save_figure
    from tools.benchmark import (
        commands,
        every_command,
        figure,
        growth,
        inversion,
        measured_sites,
        memory,
        pumping,
        samplers,
        solver,
        training,
    )

    out.mkdir(parents=True, exist_ok=True)
    measures = {
        "solver": solver.measure(spe10),
        "pumping": pumping.measure(),
        "gradient": pumping.measure_gradient(),
        "commands": commands.measure(out, truths),
        "inversion": inversion.measure(out, truths, slow),
        "every-command": every_command.measure(out),
        "classical": measured_sites.measure_classical(out, data),
        "chains": measured_sites.measure_chains(out, data),
        "channels": commands.measure_channels(out, earlier, max(1, truths // 2)),
        "samplers": samplers.measure(max(1, truths // 2)),
        "training": training.measure(out, minutes),
        "growth": growth.measure(out),
        "largest": growth.measure_largest(out),
        "memory": memory.measure(out),
    }
    for part in parts or PARTS:
        rows = []
        for row in measures[part]:
            rows.append(row)
            click.echo("; ".join(f"{key} {value:{'.4g' * isinstance(value, float)}}" for key, value in row.items()))
        (out / f"{part}.json").write_text(json.dumps(rows, indent=2))
        if methods := [row for row in rows if "method" in row]:
            save_figure(figure.error_against_time(methods), out / "error_against_time.png")


if __name__ == "__main__":
    main()
