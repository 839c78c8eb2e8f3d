"""Commands that train networks."""

import sys
from pathlib import Path
from typing import Any

import click

import drkrnet_tf as dk
from drkrnet_tf.cli import common
from drkrnet_tf.cli.common import Command, choice, out_folder, parse_layers, parse_size, parse_values
from drkrnet_tf.startup import load_tensorflow

PARSERS: dict[str, Any] = {"window": parse_size, "values": parse_values, "layers": parse_layers, "shape": parse_size}


def describe_prior(record: dict[str, Any]) -> str:
    trained = (
        f"Trained on {record['examples']:,} fields of {record['nx']} x {record['ny']} cells, "
        f"for {record['steps']:,} steps. The {record['dimension']} latent variables"
    )
    if not (facies := record["facies"]):
        both = record["unexplained_by_decoder"]
        advice = " The network needs more steps to be of use." if both["network"] > 2 * both["linear"] else ""
        return (
            f"{trained} leave {record['unexplained_held_out']:.0%} of the variance of {record['held_out']:,} held-out "
            f"fields unexplained ({record['unexplained_training']:.0%} in training); the prior draws that part as a "
            f"Gaussian field.\nThe network leaves {both['network']:.1%} and the best linear map {both['linear']:.1%}. "
            f"The default recipe will use the {'network' if record['decoder'] == 'network' else 'linear map'}.{advice}"
        )
    found, kinds = record["likeness"], zip(facies["levels"], facies["spreads"], strict=True)
    names = [f"share of ln K = {level:.3g}" + (f" +- {spread:.2g}" if spread else "") for level, spread in kinds]
    rows = dict(zip(names, zip(*found["shares"], strict=True), strict=True))
    rows |= {f"the highest K spans {axis}": found[f"spanning_{axis}"] for axis in "xy"}
    width = max(map(len, rows))
    return "\n".join(
        [
            f"{trained} give the wrong facies in {record['facies_wrong_held_out']:.1%} of held-out cells.",
            f"  {'':{width}}  training   draws",
            *(f"  {name:{width}}  {real:8.1%}  {drawn:6.1%}" for name, (real, drawn) in rows.items()),
            f"Their variograms differ by {found['variogram_gap']:.1%} of the sill at most, "
            f"and their connectivity functions by {found['connectivity_gap']:.2f}.",
        ]
    )


@click.group()
def prior() -> None:
    """Learn a prior from example fields."""


@prior.command("train", cls=Command)
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@out_folder("The prior's folder. A run that was cut short resumes from it.")
@common.minutes_option
@common.steps_option
@common.schedule_option
@click.option("--window", metavar="N|NXxNY", help="Learn from every window of this size in a training image.")
@click.option("--values", metavar="0=0,255=3", help="The ln K that each value or facies code stands for.")
@choice("scale", "What the files hold. Only logarithms in .npy files are taken as ln K without it.")
@click.option("--k-unit", metavar="m/d", default="", help="The unit of K to convert Eclipse's PERMX to.")
@click.option(
    "--cell",
    type=common.POSITIVE,
    nargs=2,
    metavar="DX DY",
    help="The size of the cells in the problem's unit, in place of what the files say.",
)
@click.option("--layers", metavar="35-72,80", help="The layers to use, counted from 0.")
@click.option("--variable", help="The array, column or keyword, where a file has several.")
@click.option("--shape", metavar="NXxNY", help="The size of files that do not give their own.")
@click.option("--dimension", type=click.IntRange(1, 1024), help="Of the latent space. By default 64, or fewer.")
@choice("likelihood", "auto finds facies: a few values, or two modes.", "auto")
@choice(
    "architecture", "By default compact for facies, and otherwise the paper's appendix.", among="prior_architecture"
)
@choice("decoder", "For continuous fields. auto takes the network if it beats the best linear map.", "auto")
@choice("symmetry", "A move that leaves an example as likely as it was. It may be given several times.", multiple=True)
@common.seed_option
@common.devices_option
@common.overwrite_option
def train_prior(sources: tuple[Path, ...], out: Path, **options: Any) -> None:
    """Train on stacks of fields, folders of them, or training images."""
    reading = {name: options.pop(name) for name in (*PARSERS, "scale", "variable", "k_unit")}
    for name, parse in PARSERS.items():
        if reading[name] is not None:
            reading[name] = parse(reading[name])
    fields = _read_examples(sources, **reading)
    if fields.cell and not options["cell"]:
        options["cell"] = dx, dy = fields.cell
        common.show_notes((f"the prior will be for cells of {dx:.6g} x {dy:.6g}. If that is wrong, give --cell.",))
    chief = common.start_training(options.pop("devices"))
    record = dk.train_prior(fields, window=reading["window"], folder=out, progress=True, **options).record
    if chief:
        click.echo(f"{describe_prior(record)}\nSaved in {out}. Look at {out / 'prior.png'}.")


def _read_examples(sources: tuple[Path, ...], scale: Any, **reading: Any) -> Any:
    from drkrnet_tf.formats.examples import ScaleUnknown, read_examples

    try:
        fields = read_examples(sources, scale=scale, **reading)
    except ScaleUnknown as doubt:
        if not sys.stdin.isatty():
            raise
        click.echo(str(doubt), err=True)
        scale = click.prompt("What do the files hold?", type=click.Choice(common.CHOICES["scale"]), err=True)
        return read_examples(sources, scale=scale, **reading)
    if scale is None and reading["values"] is None:
        common.show_notes(("the values are taken as ln K. If they are K or log10 K, give --scale.",))
    return fields


@prior.command("export", cls=Command)
@click.argument("name", metavar="NAME_OR_DIR")
@out_folder("Where to write it.")
@common.overwrite_option
def export_prior(name: str, out: Path, overwrite: bool) -> None:
    """Copy a prior, such as a shipped one, with SavedModels of its decoder and surrogate."""
    load_tensorflow()
    from drkrnet_tf.learning.priors import locate

    source = locate(name)
    dk.save(dk.load(source), out, overwrite=overwrite)
    if (source / "surrogate").exists():
        dk.save(dk.load(source / "surrogate"), out / "surrogate", overwrite=overwrite)
    click.echo(f"Wrote {out}.")


@click.group()
def surrogate() -> None:
    """Train a network that stands in for the solver."""


@common.job(surrogate, "The surrogate's folder. A run that was cut short resumes from it.")
@common.prior_option
@common.minutes_option
@common.steps_option
@common.schedule_option
@choice("architecture", "The paper's table as dense blocks, or as printed.", "dense")
@choice("loss", "sobel is the paper's.", "preconditioned")
@common.seed_option
@common.devices_option
def train(problem_file: Path, prior: str | None, out: Path, **options: Any) -> None:
    """Train for a problem's flow on draws from a prior, without solutions."""
    problem = common.open_problem(problem_file, need_values=False)
    chief = common.start_training(options.pop("devices"))
    record = dk.train_surrogate(problem, prior, folder=out, progress=True, **options).record
    if chief:
        click.echo(
            f"After {record['steps']:,} steps, the mean relative error in head is {record['relative_head_error']:.1%} "
            f"on {record['held_out']} unseen fields. Saved in {out}."
        )
