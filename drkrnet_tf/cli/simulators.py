"""The options that name a simulator, and say how to run it."""

import importlib
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from drkrnet_tf.choices import CHOICES
from drkrnet_tf.cli.common import FOLDER, Number, SimulatorOption
from drkrnet_tf.errors import InputError
from drkrnet_tf.simulators.processes import loading

if TYPE_CHECKING:
    from drkrnet_tf.inversion.simulating import SimulatorSource
    from drkrnet_tf.simulators.workers import Runs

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
_NAMING = (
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
    _option("--timeout", type=Number(0, min_open=True), help="Seconds for one run. By default 3600."),
)
_SPENDING = (
    _option("--runs", "budget", type=int, help="The most runs of the simulator to an inversion. By default 1000."),
    _option("--workers", type=click.IntRange(1), help="Local processes. For a simulator, by default one a core."),
    _option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster in place of local processes."),
)


def simulator_options(command: Callable) -> Callable:
    return _with(_NAMING, command)


def run_options(command: Callable) -> Callable:
    return _with(_SPENDING, command)


def _with(options: tuple[Callable, ...], command: Callable) -> Callable:
    for option in reversed(options):
        command = option(command)
    return command


def take_simulator(options: dict[str, Any]) -> "SimulatorSource":
    """Remove the options that name it from `options`. None is the built-in solver."""
    names = dict.fromkeys(name for kind, own in _KINDS.items() for name in (kind, *own))
    given = {name: value for name in names if (value := options.pop(name)) is not None}
    kinds = [kind for kind in _KINDS if kind in given]
    if len(kinds) > 1:
        raise InputError(f"--{kinds[0]} and --{kinds[1]} each name a simulator. Leave one out.")
    for name in given.keys() - {name for kind in kinds for name in (kind, *_KINDS[kind])}:
        owners = " or ".join(f"--{kind}" for kind, own in _KINDS.items() if name in own)
        raise InputError(f"--{name.replace('_', '-')} belongs to {owners}. Add that, or leave it out.")
    if not kinds:
        return None
    from drkrnet_tf import CommandModel, Modflow6, UMBridgeModel

    makers: dict[str, Callable] = {
        "simulator": _imported,
        "command": CommandModel,
        "modflow6": Modflow6,
        "umbridge": UMBridgeModel,
    }
    source, renamed = given.pop(kinds[0]), {"field_scale": "scale", "modflow_layer": "layer"}
    return makers[kinds[0]](source, **{renamed.get(name, name): value for name, value in given.items()})


def take_runs(options: dict[str, Any], folder: Path) -> "Runs":
    """Remove the options that say how to run it from `options`."""
    from drkrnet_tf.simulators.workers import Runs

    given = {name: options.pop(name, None) for name in ("budget", "workers", "scheduler", "timeout")}
    return Runs(folder=folder, **{name: value for name, value in given.items() if value is not None})


@contextmanager
def passing_runs(options: dict[str, Any]) -> Iterator["Runs"]:
    """For a single trial, which must never be answered from an earlier one."""
    with tempfile.TemporaryDirectory() as folder:
        yield take_runs(options, Path(folder))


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
