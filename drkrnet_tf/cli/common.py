"""What the commands share: options and their notations, and errors and stops without a traceback."""

import importlib
import math
import os
import re
import signal
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import drkrnet_tf as dk
from drkrnet_tf.choices import CHOICES
from drkrnet_tf.errors import InputError, NumericalError
from drkrnet_tf.simulators.processes import loading
from drkrnet_tf.startup import load_tensorflow, memory_errors
from drkrnet_tf.storage.atomic import handled

if TYPE_CHECKING:
    from drkrnet_tf.inversion.predictors import SimulatorSource
    from drkrnet_tf.problem.problem import Problem
    from drkrnet_tf.simulators.pest.model import PestModel
    from drkrnet_tf.simulators.workers import Runs

_MAX_LAYER = 10**6


def parse_values(text: str) -> dict[float, float]:
    """`"0=0,255=3"`: each raw value, and the ln K that it stands for."""
    mapping: dict[float, float] = {}
    for pair in _items(text, "="):
        try:
            raw, lnk = map(float, pair.split("="))
        except ValueError:
            raw = lnk = math.nan
        if not (math.isfinite(raw) and math.isfinite(lnk)):
            raise InputError(
                f"--values: {pair!r} is not VALUE=LNK. Write pairs such as 0=-2.5,255=3, with decimal points."
            )
        if mapping.setdefault(raw, lnk) != lnk:
            raise InputError(f"--values: {raw:g} is given twice. Give each value one ln K.")
    return mapping


def parse_layers(text: str) -> list[int]:
    """`"35-72,80"`: layers counted from 0, with both ends of a range, in the order given and each once."""
    layers: dict[int, None] = {}
    for item in _items(text.replace("\N{EN DASH}", "-"), "-"):
        match = re.fullmatch(r"(\d{1,18})(?:-(\d{1,18}))?", item)
        if not match:
            raise InputError(f"--layers: {item!r} is not a layer or a range. Write, for example, 35-72,80.")
        first, last = int(match[1]), int(match[2] or match[1])
        if last < first:
            raise InputError(f"--layers: the range {item} runs backwards. Write {last}-{first}.")
        if last > _MAX_LAYER:
            raise InputError(f"--layers: {last} is past the limit of {_MAX_LAYER:,}. Name layers that the file has.")
        layers.update(dict.fromkeys(range(first, last + 1)))
    return list(layers)


def parse_size(text: str) -> tuple[int, int]:
    """`"64"` or `"100x60"`, which is NXxNY, as (ny, nx)."""
    match = re.fullmatch(r"\s*0*([1-9]\d{0,8})\s*(?:[xX\N{MULTIPLICATION SIGN}]\s*0*([1-9]\d{0,8})\s*)?", text)
    if not match:
        raise InputError(f"{text!r} is not a size in cells. Write N for a square, or NXxNY, such as 64 or 100x60.")
    return int(match[2] or match[1]), int(match[1])


def _items(text: str, joint: str) -> list[str]:
    """The items of a list, with no spaces around `joint`. An empty list gives one empty item, to be refused."""
    return re.findall(r"[^,;\s]+", re.sub(rf"\s*{joint}\s*", joint, text)) or [""]


FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)
NEW_FOLDER = click.Path(file_okay=False, path_type=Path)


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds the work as Ctrl-C does."""


def _terminate(*_: object) -> None:
    raise Terminated


class SimulatorOption(click.Option):
    """--help lists these apart, since most users need none of them."""


class Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for option in self.get_params(ctx):
            if isinstance(option, click.Option) and (row := option.get_help_record(ctx)):
                title = "Simulators and workers" if isinstance(option, SimulatorOption) else "Options"
                sections.setdefault(title, []).append(row)
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with handled(_terminate, [signal.SIGTERM]):
                return super().invoke(ctx)
        except KeyboardInterrupt as stop:
            click.echo(" ".join(["Stopped.", *getattr(stop, "__notes__", ())]), err=True)
            ctx.exit(128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT))
        except (InputError, NumericalError) as error:
            raise click.ClickException(str(error)) from error
        except memory_errors() as error:
            raise click.ClickException(
                "The memory ran out. Use a coarser grid, or fewer readings, samples or workers. If it was a GPU's, "
                "set CUDA_VISIBLE_DEVICES=-1 to use the CPU."
            ) from error


class Number(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        return number if math.isfinite(number) else self.fail(f"{value} is not a finite number.", param, ctx)


POSITIVE = Number(0, min_open=True)


def choice(name: str, help: str, default: str | None = None, *, among: str = "", multiple: bool = False) -> Callable:
    """`among` is its key in CHOICES, where that is not its name."""
    choices = click.Choice(CHOICES[among or name])
    return click.option(_flag(name), type=choices, default=default, multiple=multiple, help=help)


def _flag(name: str) -> str:
    return "--runs" if name == "budget" else f"--{name.replace('_', '-')}"


def out_folder(help: str) -> Callable:
    return click.option("--out", type=NEW_FOLDER, required=True, help=help)


problem_argument = click.argument("problem_file", metavar="PROBLEM", type=FILE)
seed_option = click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, help="Fixes every random draw.")
prior_option = click.option(
    "--prior", metavar="NAME_OR_DIR", help="tp1, tp2, channels, or a prior's folder. By default, the problem's [prior]."
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace a finished result in the output folder.")
devices_option = click.option(
    "--devices", type=click.IntRange(1, 64), help="Share each batch among this many GPUs. For machines, set TF_CONFIG."
)
minutes_option = click.option("--minutes", type=POSITIVE, help="Train for this long at most.")
steps_option = click.option("--steps", type=click.IntRange(1), help="Train for this many steps, which is repeatable.")
schedule_option = choice("schedule", "Minutes, or the paper's hours.", "quick")


def job(group: click.Group, out_help: str) -> Callable:
    """A command that takes a PROBLEM, and writes to the folder --out."""
    return _together(group.command(cls=Command), problem_argument, out_folder(out_help), overwrite_option)


def _together(*decorators: Callable) -> Callable:
    def decorate(command: Callable) -> Callable:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def open_problem(path: Path, need_values: bool = True, need_readings: bool = True) -> "Problem":
    """Read a problem, and say what the reader skipped."""
    if model := _control_file():
        show_notes(model.problem.notes)
        return model.problem
    try:
        problem = dk.read_problem(path, need_values=need_values, need_readings=need_readings)
    except InputError as error:
        if path.suffix.lower() == ".toml" and "scenario" not in path.stem.lower():
            raise
        raise InputError(
            f"{error}\n{path} was read as PROBLEM, the TOML problem file. Is it in the right place?"
        ) from error
    show_notes(problem.notes)
    return problem


def _control_file() -> "PestModel | None":
    """The command's PROBLEM, if that is a PEST control file. It is read only once."""
    context = click.get_current_context()
    path = context.params.get("problem_file")
    if path is None or path.suffix.lower() != ".pst":
        return None
    if context.command.name not in ("check", "sensitivity", "invert", "predict"):
        raise InputError(f"{path}: only check, sensitivity, invert and predict take a .pst. Give a problem file.")
    if "pest" not in context.meta:
        context.meta["pest"] = dk.PestModel(path, noise=context.params.get("noise") or "auto")
    return context.meta["pest"]


def start_training(devices: int | None) -> bool:
    """Load TensorFlow and meet any other workers. Returns whether this is the one that writes the result."""
    load_tensorflow()
    from drkrnet_tf.training.devices import distribute, is_chief, read_cluster

    if workers := read_cluster(os.environ.get("TF_CONFIG")):
        click.echo(f"Waiting for all {len(workers)} workers: {', '.join(workers)}.", err=True)
    distribute(devices)
    return is_chief()


def show_notes(notes: tuple[str, ...]) -> None:
    for note in notes:
        click.echo(f"Note: {note}", err=True)


# Each way to name a simulator, and the options that belong to it.
_KINDS = {
    "simulator": (),
    "command": ("template", "field_file", "field_scale", "predictions_file"),
    "modflow6": ("model", "modflow_layer", "allow_dry"),
    "umbridge": ("model",),
}


def _only_value(context: click.Context, option: click.Parameter, values: tuple) -> Any:
    """Click would silently take the last, and two layers or models could seem to be used."""
    if len(values) > 1:
        raise click.BadParameter(f"it is given {len(values)} times, and only one can be used. Leave out the others.")
    return values[0] if values else None


_option = partial(click.option, cls=SimulatorOption)
_single = partial(_option, multiple=True, callback=_only_value)
simulator_options = _together(
    _single("--simulator", metavar="FILE.py:NAME", help="A Python function, or a simulator object, to run."),
    _single("--command", help="A command that reads a field file and writes predictions."),
    _single("--template", type=FOLDER, help="The folder in a copy of which the command runs."),
    _single("--field-file", help="What the command reads. By default field.npy; also .asc, .gslib or .txt."),
    _single("--field-scale", type=click.Choice(CHOICES["scale"]), help="What that holds. By default lnk."),
    _single("--predictions-file", help="What the command writes. By default predictions.csv."),
    _single("--modflow6", type=FOLDER, help="The folder of a MODFLOW 6 simulation to run."),
    _single("--modflow-layer", type=click.IntRange(1), help="Whose K to infer, from 1, where it has several."),
    _option("--allow-dry", is_flag=True, default=None, help="Keep runs in which unobserved cells fall dry."),
    _single("--umbridge", metavar="URL", help="An UM-Bridge server to call."),
    _single("--model", help="The model's name, where the server or the simulation has several."),
    _single("--noise", type=click.Choice(["weights", "estimate"]), help="What to make of a .pst file's weights."),
    _option("--timeout", type=POSITIVE, help="Seconds for one run. By default 3600."),
)
SPENDING = ("budget", "workers", "scheduler", "timeout")
outside_options = _together(
    simulator_options,
    _option("--runs", "budget", type=int, help="The most runs of the simulator to an inversion. By default 1000."),
    _option("--workers", type=click.IntRange(1), help="Local processes. For a simulator, by default one a core."),
    _option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster in place of local processes."),
)


def take_outside(options: dict[str, Any], folder: Path, spare: Collection[str] = ()) -> "tuple[SimulatorSource, Runs]":
    """Remove the simulator and how to run it from `options`. Only the `spare` ones may be given without a simulator."""
    simulator = take_simulator(options)
    for name in (*SPENDING, "runs_folder"):
        if simulator is None and name not in spare and options.get(name) is not None:
            raise InputError(
                f"{_flag(name)} is for an outside simulator. Name one with --simulator, --command, --modflow6 or "
                "--umbridge, or leave it out."
            )
    return simulator, _take_runs(options, options.pop("runs_folder", None) or folder)


def take_simulator(options: dict[str, Any]) -> "SimulatorSource":
    """Remove the options that name it from `options`. None is the built-in solver."""
    names = dict.fromkeys(name for kind, own in _KINDS.items() for name in (kind, *own))
    given = {name: value for name in names if (value := options.pop(name)) is not None}
    noise = options.pop("noise")
    if model := _control_file():
        if given:
            raise InputError(f"A control file names its own model. Leave out {_flag(next(iter(given)))}.")
        return model
    if noise:
        raise InputError('--noise is for a PEST control file. Leave it out, and give sigma = "estimate" if need be.')
    kinds = [kind for kind in _KINDS if kind in given]
    if len(kinds) > 1:
        raise InputError(f"--{kinds[0]} and --{kinds[1]} each name a simulator. Leave one out.")
    for name in given.keys() - {name for kind in kinds for name in (kind, *_KINDS[kind])}:
        owners = " or ".join(f"--{kind}" for kind, own in _KINDS.items() if name in own)
        raise InputError(f"{_flag(name)} belongs to {owners}. Add that, or leave it out.")
    if not kinds:
        return None
    makers = {"simulator": _imported, "command": dk.CommandModel, "modflow6": dk.Modflow6, "umbridge": dk.UMBridgeModel}
    source = given.pop(kinds[0])
    renamed = {"field_scale": "scale", "modflow_layer": "layer"}
    return makers[kinds[0]](source, **{renamed.get(name, name): value for name, value in given.items()})


def _take_runs(options: dict[str, Any], folder: Path) -> "Runs":
    given = {name: options.pop(name, None) for name in SPENDING}
    return dk.Runs(folder=folder, **{name: value for name, value in given.items() if value is not None})


@contextmanager
def passing_runs(options: dict[str, Any]) -> Iterator["Runs"]:
    """For a single trial, which must never be answered from an earlier one."""
    with tempfile.TemporaryDirectory() as folder:
        yield _take_runs(options, Path(folder))


def _imported(text: str) -> Any:
    """The file is imported as a module from its own folder, as the workers will import it."""
    if text.endswith(".py"):
        raise InputError(f"--simulator {text}: that names no function. Write FILE.py:NAME, as in {text}:predict.")
    file, _, name = text.rpartition(":")
    if (path := Path(file)).suffix != ".py" or not path.is_file() or "." in path.stem:
        raise InputError(f"--simulator {text}: that names no Python file. Write FILE.py:NAME, as in model.py:predict.")
    sys.path.insert(0, str(path.resolve().parent))
    try:
        with loading():
            module = importlib.import_module(path.stem)
    except InputError:
        raise
    except Exception as error:  # whatever the user's code raises
        raise InputError(f"{path}: importing it failed ({type(error).__name__}: {error}). Mend the file.") from error
    if Path(getattr(module, "__file__", None) or "").resolve() != path.resolve():
        raise InputError(f"{path}: another module is called {path.stem}. Rename the file.")
    if getattr(module, name, None) is None:
        raise InputError(f"{path} defines no {name!r}. Name one of its functions or simulators.")
    return getattr(module, name)
