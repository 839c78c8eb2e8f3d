"""A command as the simulator: it reads the unknowns from files, and writes a table of predictions."""

import os
import shlex
import sys
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.examples import FROM_LNK
from drkrnet_tf.formats.grids import FORMATS, write_fields
from drkrnet_tf.formats.grids.eclipse import IN_MILLIDARCY, millidarcy
from drkrnet_tf.formats.tables import read_table
from drkrnet_tf.formats.tables.table import key
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.simulators.processes import RunFailed
from drkrnet_tf.simulators.simulator import Blocks, Simulator, find_program, read_template, run_program, write_template

_FORMAT_OF = {suffix: name for name, suffix in FORMATS.items()} | {".txt": "modflow", ".npy": "npy"}
_SAME_TIME = 1e-6  # relative, for times that were printed in single precision
_UNKNOWNS = Path("unknowns")
_LONG_AGO = 10**9  # the time of the template's files in a run's folder, in seconds since 1970


class FolderModel(Simulator):
    """A model that runs in a copy of a folder. The copy's files are dated long ago, to tell which a run has written."""

    def _read_folder(self, folder: Path | None, left_out: Collection[str]) -> None:
        self._template = read_template(folder, left_out) if folder else {}
        self._files = [name for name, (content, _) in self._template.items() if content is not None]

    def _fill_folder(self) -> None:
        write_template(self._template, Path())
        for name in self._files:
            os.utime(name, (_LONG_AGO, _LONG_AGO))

    def overwritten(self) -> list[str]:
        return [name for name in self._files if not os.path.exists(name) or os.path.getmtime(name) != _LONG_AGO]

    def own_identity(self) -> list[object]:
        return [part for name, (content, _) in self._template.items() for part in (name, content)]


class CommandModel(FolderModel):
    """Any program that reads the unknowns from files, and writes predictions. docs/simulators.md gives the contract.

    Args:
        command: A string, or a list of its words. It runs without a shell.
        template: The folder that is copied for each run.
        field_file: Where the field is written. The suffix chooses the format.
        scale: What that file holds: "lnk", "k" or "log10k".
        predictions_file: The table that the command leaves.
    """

    advice = "Mend that. The command runs in a copy of the --template folder, and relative paths start there."

    def __init__(
        self,
        command: str | Sequence[str | Path],
        template: str | Path | None = None,
        *,
        field_file: str = "field.npy",
        scale: str = "lnk",
        predictions_file: str = "predictions.csv",
    ) -> None:
        try:
            self._words = split_command(command) if isinstance(command, str) else list(map(str, command))
        except ValueError as error:
            raise InputError(f"The command {command!r} cannot be read ({error}). Close its quotes.") from error
        if not self._words:
            raise InputError("The command is empty. Give the program and its arguments.")
        if {"|", ">", "<", "&&", ";"} & set(self._words):
            raise InputError("No shell reads the command, so |, <, >, && and ; do nothing. Put them in a script.")
        for name in (field_file, predictions_file):
            if Path(name).anchor or ".." in Path(name).parts:
                raise InputError(f"{name} lies outside the working folder, so runs would share it. Give a plain name.")
        if Path(field_file).suffix not in _FORMAT_OF:
            raise InputError(f"{field_file}: the suffix names no format. Use one of {', '.join(_FORMAT_OF)}.")
        if scale not in FROM_LNK:
            raise InputError(f"scale cannot be {scale!r}. Choose one of: {', '.join(FROM_LNK)}.")
        self._folder = None if template is None else Path(template)
        self._scale = scale
        self._field = Path(field_file)
        self._predictions = Path(predictions_file)

    def __str__(self) -> str:
        return f"the command {Path(self._words[0]).name}"

    def _bind(self, problem: Problem, observations: Observations) -> None:
        super()._bind(problem, observations)
        self._millidarcy = None
        if problem.has_field and self._scale == "k" and _FORMAT_OF[self._field.suffix] == "eclipse":
            if not (k_unit := problem.units.of("speed")):
                raise InputError(f"{self._field}: PERMX is in millidarcy. Give length and time in [units].")
            self._millidarcy = millidarcy(k_unit)
        self._times = _telling_times(self.asked)
        self._read_folder(self._folder, [self._field.as_posix(), self._predictions.as_posix()])
        self._arguments = [find_program(self._words[0], self._template), *self._words[1:]]

    def outputs(self, unknowns: Blocks) -> np.ndarray:
        self._fill_folder()
        self._predictions.parent.mkdir(parents=True, exist_ok=True)
        for name, values in unknowns.items():
            if name == LNK:
                self._write_field(values)
            else:
                _UNKNOWNS.mkdir(exist_ok=True)
                np.save(_UNKNOWNS / f"{name}.npy", values)
                np.savetxt(_UNKNOWNS / f"{name}.txt", np.ravel(values), fmt="%.9e")
        run_program(self._arguments)
        if not self._predictions.is_file():
            raise RunFailed(f"The command wrote no {self._predictions} in its working folder.")
        try:
            return read_predictions(self._predictions, self.asked.names, self._times)
        except InputError as error:
            raise RunFailed(str(error)) from error

    def _write_field(self, field: np.ndarray) -> None:
        self._field.parent.mkdir(parents=True, exist_ok=True)
        values = FROM_LNK[self._scale](field)
        format = _FORMAT_OF[self._field.suffix]
        if format == "npy":
            np.save(self._field, values)
        elif self._millidarcy:
            permeability = values / self._millidarcy
            write_fields(self._field, permeability, self.grid, format=format, names=["permx"], title=IN_MILLIDARCY)
        else:
            write_fields(self._field, values, self.grid, format=format, names=[self._scale])

    def own_identity(self) -> list[object]:
        parts: list[object] = [self._arguments, str(self._field), self._scale, str(self._predictions)]
        if self._millidarcy:
            parts.append(self._millidarcy)
        return [*parts, *super().own_identity(), *files_named(self._arguments)]


def _telling_times(asked: Observations) -> np.ndarray:
    """The time of each reading that shares its name with one at another time, and NaN for the others."""
    names = [name.casefold() for name in asked.names]
    times = [None if np.isnan(time) else time for time in asked.detail("time").tolist()]
    pairs = list(zip(names, times, strict=True))
    placed = Counter(compress(pairs, asked.kind != "output"))
    for (name, _), count in placed.items():
        if count > 1:
            raise InputError(
                f"{count} readings are called {name!r}, and predictions go by name and time. Give each its own."
            )
    times_of_name = Counter(name for name, _ in set(pairs))
    return np.where([times_of_name[name] > 1 for name in names], asked.detail("time"), np.nan)


def split_command(command: str) -> list[str]:
    """Its words, which quotes may hold together. On Windows, a backslash is part of a path, and escapes nothing."""
    words = shlex.shlex(command, posix=True)
    words.whitespace_split = True
    words.commenters = ""
    if sys.platform == "win32":
        words.escape = ""
    return list(words)


def files_named(words: Iterable[str]) -> list[Path]:
    """Those that a command names by absolute paths."""
    return [Path(word) for word in words if len(word) < 255 and Path(word).is_absolute() and Path(word).is_file()]


def read_predictions(path: Path, names: Sequence[str], times: np.ndarray | None = None) -> np.ndarray:
    """The values of `names`, in any letter case, from columns `name` and `value`, or else from a table of two.

    Where `times` has a number, the row must also have it in a column `time`.
    """
    table = read_table(path, ("name", "value", "time"), narrowest=1)
    headings = [key(heading) for heading in table.headings]
    if {"name", "value"} <= set(headings):
        labels, numbers = headings.index("name"), headings.index("value")
    elif table.width == 2:
        labels, numbers = 0, 1
    else:
        raise InputError(f"{path} has {table.width} column(s). Write two, or head two of them `name` and `value`.")
    # Programs seldom mark thousands, so a lone 1.234 or 1,234 is taken as a fraction.
    written = "".join(table.texts(numbers))
    table = replace(table, decimal="," if "," in written and "." not in written else ".")
    times = np.full(len(names), np.nan) if times is None else times
    if np.isfinite(times).any() and "time" not in headings:
        raise InputError(f"{path} has no column `time`, and some readings differ only in that. Write name,time,value.")
    values = table.numbers(numbers, strict=False)
    written_times = table.numbers(headings.index("time"), strict=False) if "time" in headings else values * np.nan
    rows = defaultdict(list)
    for row, label in enumerate(table.texts(labels)):
        rows[label.casefold()].append(row)
    predictions = []
    for name, time in zip(names, times, strict=True):
        own = np.array(rows[name.casefold()], int)
        if not np.isnan(time):
            own = own[np.isclose(written_times[own], time, rtol=_SAME_TIME, atol=0)]
        found = set(values[own].tolist())
        if len(found) != 1:
            raise InputError(
                f"{path} has {len(found) or 'no'} values for {name!r}{'' if np.isnan(time) else f' at time {time:g}'}. "
                "Write one row for each reading, with its name and a number; NaN or asterisks do not count."
            )
        predictions.append(found.pop())
    return np.array(predictions)
