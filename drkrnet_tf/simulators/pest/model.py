"""The model that a control file describes: its templates are filled, its command is run, and its outputs are read."""

import os
import re
import subprocess
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd

from drkrnet_tf.errors import InputError, listed
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.problem.flow import NoFlow
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.parameters import Parameters
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.simulators.command import FolderModel, files_named
from drkrnet_tf.simulators.pest.control import FILE_COLUMNS, ControlFile
from drkrnet_tf.simulators.pest.interface import InstructionFile, TemplateFile, read_interface, written
from drkrnet_tf.simulators.pest.matrices import positions, read_ensemble
from drkrnet_tf.simulators.pest.observations import ObservationTable, balance_phi
from drkrnet_tf.simulators.pest.parameters import NAME, ParameterTable, read_prior
from drkrnet_tf.simulators.processes import RunFailed
from drkrnet_tf.simulators.simulator import Blocks, list_template

NOISE = ("auto", "weights", "estimate")
PARAMETER_ENSEMBLE, OBSERVATION_ENSEMBLE = "par.csv", "obs.csv"
_HONOURED = (
    *("forecasts", "parcov", "obscov", "ies_par_en", "ies_csv_by_reals", "ies_enforce_bounds", "par_sigma_range"),
    *("ies_phi_factor_file", "additional_ins_delimiters", "fill_tpl_zeros", "pestmode"),
)
_REFUSED = {
    "ies_obs_en": "Give the noise in a column standard_deviation",
    "ies_weights?_en(semble)?": "Give the noise in a column standard_deviation",
    "ies_restart_.*": "A job here starts from the prior, and carries on from its own runs",
    "tie_by_group": "Tie the parameters by their partrans",
    "enforce_tied_bounds": "Narrow the bounds of the parameters that others are tied to",
    "tpl_force_decimal": "Have the model read numbers with exponents",
    "(opt|mou|sqp)_.*": "Optimisation needs PEST++",
    "da_.*(cycle|schedule).*": "Sequential assimilation needs PEST++",
}
_PEST_OUTPUT = r"\.(\d+\.(par|obs|base|meas|pcs|pdc).*|rec|rmr|rn[sju]|jc[ob]|phi\..*csv)"  # after the case's name


class PestModel(FolderModel):
    """A PEST control file. Its command lines are run by the shell, each time in a new copy of the file's folder.

    Args:
        path: The control file, of either version.
        noise: Where no standard deviation is given, "weights" takes sigma as 1 / weight, and "estimate" finds a level
            for each group. "auto" is the first, unless the weights only balance phi.
    """

    advice = "Mend that. The command runs in a copy of the control file's folder, and relative paths start there."

    def __init__(self, path: str | Path, *, noise: str = "auto") -> None:
        if noise not in NOISE:
            raise InputError(f"noise cannot be {noise!r}. Choose one of: {', '.join(NOISE)}.")
        self.noise = noise
        self.control = control = ControlFile(Path(path))
        _refuse_what_is_not_honoured(control)
        self.parameters = ParameterTable(control)
        self.outputs_table = ObservationTable(control)
        for rows in (self.parameters.rows, self.outputs_table.rows):
            rows.refuse(rows.numbers("cycle", 0) > 0, "its cycle cannot be honoured. That needs PESTPP-DA")
        self._commands = list(control.sections.get("model command line", {}).values())
        if not self._commands:
            raise InputError(f"{path} has no section `* model command line`, or it is empty. Add the command.")
        self._read_interface()

    def __str__(self) -> str:
        return f"the model of {self.control.path.name}"

    @cached_property
    def problem(self) -> Problem:
        """What is unknown, and what was measured. `invert` and `predict` take it together with this simulator."""
        table = self.outputs_table
        parameters, note = read_prior(self.control, self.parameters)
        notes = [note]
        if table.regularisation:
            notes.append(
                f"{table.regularisation:,} rows of regularisation are left out, since the prior does their job."
            )
        if unused := [name for name in self.control.options if name not in _HONOURED]:
            notes.append(f"These settings only steer PEST's own search, and are not used: {listed(unused)}.")
        cell = NoFlow(Grid(1, 1), np.ones((1, 1), bool), has_grid=False)
        title = self.control.path.name
        return Problem(cell, table.readings, None, title, tuple(notes), (parameters,), table.forecasts, has_field=False)

    def doubt_of_weights(self, initial: Callable[[], np.ndarray]) -> str:
        """A note on why the weights are not taken as noise, if they are not. `initial` runs the first values."""
        table = self.outputs_table
        is_judged = table.by_weight & (table.readings.side == 0)
        if self.noise == "weights" or not is_judged.any():
            return ""
        estimated = "noise is estimated by group, and they only keep their ratios within each."
        if self.noise == "estimate":
            return f"In place of the weights, the {estimated}"
        judged = table.readings[is_judged]
        if "ies_phi_factor_file" in self.control.options or balance_phi(judged, lambda: initial()[is_judged]):
            return f"The weights seem to balance phi, so the {estimated} If they are 1 / sigma, use --noise weights."
        return ""

    def _read_interface(self) -> None:
        control = self.control
        self._templates: dict[str, TemplateFile] = {}
        self._instructions: list[tuple[str, InstructionFile]] = []
        for section in ("model input/output", "model input", "model output"):
            rows = control.rows(section, FILE_COLUMNS)
            paths = [PureWindowsPath(name) for name in rows.cells["model_file"]]
            is_outside = np.array([bool(path.anchor) or ".." in path.parts or not path.name for path in paths], bool)
            rows.refuse(is_outside, "its model file must lie within the control file's folder, which each run copies")
            for name, path in zip(rows.cells["pest_file"], paths, strict=True):
                file = read_interface(control.file(name), control.options.get("additional_ins_delimiters", ""))
                if isinstance(file, InstructionFile):
                    self._instructions.append((path.as_posix(), file))
                elif self._templates.setdefault(path.as_posix(), file) is not file:
                    raise InputError(f"{control.path}: two templates write {path.as_posix()}. Keep one.")
        self._widths: dict[str, int] = {}  # the narrowest of each parameter, so that all its spaces get one number
        for template in self._templates.values():
            for name, width in zip(template.names, template.widths, strict=True):
                self._widths[name] = min(width, self._widths.get(name, width))
        read = Counter(name for _, file in self._instructions for name in file.names)
        parameters, table = self.parameters, self.outputs_table
        in_equations = {name for terms in table.equations.values() for _, name, _ in terms}
        is_written = np.array([name in self._widths for name in parameters.names.tolist()])
        parameters.rows.refuse(~is_written & ~parameters.is_fixed, "it is in no template. Put it in one, or remove it")
        is_read_once = np.array([read[name] == 1 for name in table.names.tolist()], bool)
        table.rows.refuse(~is_read_once, "the instructions must read it just once. Mend them, or remove it")
        strangers = sorted({*self._widths, *in_equations} - set(parameters.names)) + sorted(
            read.keys() - set(table.names)
        )
        if strangers:
            raise InputError(
                f"{control.path} lacks {listed(strangers, 5)}, which templates, instructions or equations have."
                " Add them."
            )

    def completed(self, problem: Problem) -> Problem:
        if problem.has_field or not isinstance(problem.unknowns[0], Parameters):
            raise InputError(f"{self.control.path} has its own parameters and prior. Give no other problem or prior.")
        if not len(problem.observations):
            raise InputError(f"{self.control.path}: no observation has a weight above 0. Give the readings weights.")
        return problem

    def _bind(self, problem: Problem, observations: Observations) -> None:
        """The prior stays behind, since all of this is sent to every worker."""
        [unknown] = problem.unknowns
        assert isinstance(unknown, Parameters)
        self._adjustable = replace(unknown, patterns=())
        super()._bind(replace(problem, unknowns=(self._adjustable,)), observations)
        self.spreads = unknown.std
        vars(self).pop("problem", None)
        control = self.control
        self._columns = positions(control.path, self.parameters.names.tolist(), unknown.names)
        folder = control.path.parent
        priors = [control.file(control.options[name]) for name in ("parcov", "ies_par_en") if name in control.options]
        old = re.compile(re.escape(control.path.stem) + _PEST_OUTPUT)
        left_out = {name for name, path in list_template(folder) if path in priors or old.fullmatch(name)}
        left_out |= {path.name for path in folder.iterdir() if is_control_file(path) and path != control.path}
        self._read_folder(folder, {*left_out, *self._templates, *(name for name, _ in self._instructions)})

    def values(self, changes: np.ndarray) -> np.ndarray:
        """Of all the parameters, in the file's order, for one sample."""
        return self.parameters.values(self._adjustable, changes, self._columns)

    def samples_in(self, result: Path | dict) -> tuple[Blocks, list[str]]:
        """From a result's folder or tables, by name, whatever the first values and the order are now. Also notes."""
        if isinstance(result, Path):
            table = read_ensemble(result / PARAMETER_ENSEMBLE)
        else:
            table = pd.DataFrame(result[PARAMETER_ENSEMBLE])
        columns = positions(f"The result's {PARAMETER_ENSEMBLE}", list(table), self._adjustable.names)
        changes = self._adjustable.changes(table.to_numpy()[:, columns])
        if not np.isfinite(changes).all():
            raise InputError(f"{self.control.path}: a log parameter is 0 or less in the result. Keep its partrans.")
        fixed = self.parameters.names[self.parameters.is_fixed]
        held = [name for name in fixed if name in table and np.ptp(table[name])]
        note = f"These were calibrated, but keep the values that {self.control.path.name} fixes: {listed(held)}."
        return {NAME: changes}, [note] if held else []

    def outputs(self, unknowns: Blocks) -> np.ndarray:
        self._fill_folder()
        table = self.parameters
        values = self.values(unknowns[NAME])
        for_model = dict(zip(table.names.tolist(), (values * table.scale + table.offset).tolist(), strict=True))
        numbers = {name: written(for_model[name], width, name) for name, width in self._widths.items()}
        fill = str.zfill if self.control.is_on("fill_tpl_zeros") else str.rjust
        for name, template in self._templates.items():
            template.write(Path(name), numbers, fill)
        searched = [os.getcwd(), *os.get_exec_path(), os.path.dirname(sys.executable)]
        environment = os.environ | {"PATH": os.pathsep.join(searched)}
        for number, command in enumerate(self._commands, 1):
            if code := subprocess.run(command, shell=True, env=environment, check=False).returncode:
                raise RunFailed(f"Command line {number} ended with exit code {code}.")
        self._read: dict[str, float] = {}
        for name, instructions in self._instructions:
            self._read |= instructions.read(Path(name))
        named = dict(zip(table.names.tolist(), values, strict=True))
        for label, terms in self.outputs_table.equations.items():
            self._read[label] = sum(size * (np.log10(named[name]) if log else named[name]) for size, name, log in terms)
        return np.array([self._read[name] for name in self.asked.names])

    def carried(self) -> np.ndarray:
        return np.array([self._read[name] for name in self.outputs_table.names.tolist()])

    def own_identity(self) -> list[object]:
        """The files of the prior are left out, so the order and the first values of the parameters are added."""
        interface = [vars(file) for file in (*self._templates.values(), *(file for _, file in self._instructions))]
        tables = [self.parameters.rows.cells.to_numpy().tolist(), self._columns.tolist()]
        return [*super().own_identity(), interface, tables, *files_named(" ".join(self._commands).split())]


def is_control_file(path: object) -> bool:
    return isinstance(path, str | Path) and Path(path).suffix.lower() == ".pst"


def with_own_model(problem: "Problem | str | Path", simulator: Any) -> tuple[Problem, Any]:
    """A problem and its simulator, which a control file both is. To name one is the consent to run its command."""
    if isinstance(problem, Problem):
        return problem, simulator
    if not is_control_file(problem) or simulator is not None:
        raise InputError("Give a problem from `read_problem`, or else a PEST control file (.pst) and no simulator.")
    model = PestModel(problem)
    return model.problem, model


def _refuse_what_is_not_honoured(control: ControlFile) -> None:
    for name in filter(control.is_on, control.options):
        for pattern, mend in _REFUSED.items():
            if re.fullmatch(pattern, name):
                raise InputError(f"{control.path}: the option {name} cannot be honoured. {mend}. Remove the option.")
    first_line = next(iter(control.sections.get("control data", {}).values()), "")
    if mode := re.search("prediction|pareto", f"{first_line} {control.options.get('pestmode')}".lower()):
        raise InputError(f"{control.path}: the pestmode {mode[0]} cannot be honoured. Set it to estimation.")
    for number, line in control.sections.get("observation groups", {}).items():
        if any(not re.fullmatch(r"[-+.\deE]+", word) for word in line.split()[1:]):
            raise InputError(f"{control.path}, line {number}: a group's covariance file cannot be honoured. Remove it.")
    for section in control.sections:
        if re.search("svd assist|file parameter|secondary", section):
            raise InputError(f"{control.path}: the section `* {section}` cannot be honoured. Give a file without it.")
