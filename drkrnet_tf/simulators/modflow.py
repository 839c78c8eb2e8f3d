"""A MODFLOW 6 simulation as the simulator. It is read once; each run then only fills in the values that change."""

import copy
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.simulators.mf6.arrays import HEADER
from drkrnet_tf.simulators.mf6.blanks import HEADS, for_runs, for_user
from drkrnet_tf.simulators.mf6.completion import doubts, timed, with_cells, with_readings, with_shapes
from drkrnet_tf.simulators.mf6.convergence import has_converged, listing_files, require_closed_budgets
from drkrnet_tf.simulators.mf6.discretisation import SAME_TIME
from drkrnet_tf.simulators.mf6.model import Model, read_model
from drkrnet_tf.simulators.mf6.parameters import STRESSES, Parameterisation
from drkrnet_tf.simulators.mf6.readings import DRY, Heads, Readings, find_sources, refuse
from drkrnet_tf.simulators.processes import RunFailed
from drkrnet_tf.simulators.simulator import Blocks, Simulator, find_program, readable, run_program


class Modflow6(Simulator):
    """A flow model of a MODFLOW 6 simulation. docs/modflow.md describes what can be unknown and read.

    A run fails if the cell of a reading falls dry; that of a forecast may. It also fails if a step does not converge,
    unless the simulation has CONTINUE and the step's budgets close to 1%.

    Args:
        folder: The simulation's, with mfsim.nam. It is only read.
        model: The flow model's name, if there are several.
        layer: The layer, from 1, whose ln K is the prior's field, if the problem has one.
        allow_dry: Lets cells of that field fall dry, if they are not read.
        executable: The program's name or path.
    """

    advice = "Mend that. IMS sets the iterations and the tolerances. With CONTINUE, a step need only close its budget."
    takes_means = True
    doubtful_failures: tuple[str, ...] = ("The cell of reading",)  # earlier releases said so of a forecast too

    def __init__(
        self,
        folder: str | Path,
        model: str | None = None,
        *,
        layer: int | None = None,
        allow_dry: bool = False,
        executable: str = "mf6",
    ) -> None:
        self._folder = Path(folder)
        self._model = model
        self._layer = layer
        self._allow_dry = allow_dry
        self._executable = executable
        self._result: dict[str, Any] = {}

    def __str__(self) -> str:
        return f"MODFLOW 6 on {self._folder.resolve().name}"

    def _read(self) -> Model:
        return replace(read_model(self._folder, self._model), result=self._result)

    def for_result(self, settings: dict[str, Any]) -> Self:
        """A copy in which the unknowns act as they did in the result with these `settings`, and on nothing planned."""
        other = copy.copy(self)
        other._result = settings
        return other

    def record(self) -> dict[str, Any]:
        """Once bound, what a result's settings must hold for `for_result`."""
        return {"model_fingerprint": self.fingerprint, STRESSES: self._parameters.stresses}

    @readable()
    def completed(self, problem: Problem) -> Problem:
        model = self._read()
        problem = with_cells(problem, model, self._field_layer(problem, model))
        return with_shapes(with_readings(problem, model), model)

    def _field_layer(self, problem: Problem, model: Model) -> int | None:
        layers = model.cells.shape[0]
        if not problem.has_field:
            if self._layer is not None:
                raise InputError("--modflow-layer is for a [prior] of ln K. For [[unknowns]], give them `layers`.")
            return None
        if model.cells.size is None:
            raise InputError(
                f"{self._folder}: the model's cells differ in size, and a [prior] of ln K needs equal ones. "
                'In its place, give [[unknowns]] with scales = "npf.k" and varies = "cell".'
            )
        layer = 1 if self._layer is None and layers == 1 else self._layer
        if layer is None or layer not in range(1, layers + 1):
            raise InputError(
                f"{self._folder}: the model has {layers} layer(s). Say whose K to infer, from 1, with --modflow-layer."
            )
        return layer - 1

    @readable()
    def _bind(self, problem: Problem, observations: Observations) -> None:
        super()._bind(problem, observations)
        model = self._read()
        self.asked = timed(self.asked, model)
        self.fingerprint = model.files.fingerprint(model.inputs)
        self._index = self._field_layer(problem, model)
        self._field = self._field_cells(model)
        self._cells = model.cells
        self._dry_levels = model.dry_levels
        self._program = find_program(self._executable, model.files.template)
        if model.cells.shape[0] > 1:
            self._require_layers(problem.observations)
        sources = find_sources(model, problem, self.asked, self._index)
        self._readings = Readings(model, self.asked, sources)
        self._reads_heads = problem.has_field or bool((self.asked.kind != "output").any())
        self._plan = problem.mesh.plan if problem.mesh else self.grid.shape
        notes = list(doubts(model, problem, self._index, self.asked, sources))
        self._parameters = Parameterisation(model, problem.unknowns, self._field)
        self.notes = (*notes, *self._parameters.notes)
        self._large = sorted(model.files.large)
        self._runnable, inputs = for_runs(model, self._parameters.blanks, self._reads_heads)
        self._listings = listing_files(model.files)
        self.takes_imperfect = model.continues
        if self.takes_imperfect:  # runs that were made without CONTINUE ended so
            self.doubtful_failures += (f"{Path(self._program).name} ended with exit code",)
        self._identity: list[object] = [self._index, self._allow_dry, self._program]
        self._identity += [array.tobytes() for array in model.conductivities.values()]
        self._identity += [*inputs, *self._rules_since_first_release(model)]
        if self.asked.side.any():  # which may fall dry
            self._identity.append((self.asked.side != 0).tobytes())
        if problem.unknowns:
            self._identity.append(self._parameters.given.tobytes())

    def _field_cells(self, model: Model) -> np.ndarray | None:
        if self._index is None:
            return None
        field = np.zeros(model.cells.shape, bool)
        field[self._index] = self.active[::-1] & model.cells.active[self._index]
        if field.any() and model.tvk_from_start[field].all():
            raise InputError(
                f"{self._folder}: the TVK package sets K in every cell of layer {self._index + 1} from the first "
                "period, and would override the field. Take those values out of TVK."
            )
        return field

    def _require_layers(self, seen: Observations) -> None:
        """`seen` includes the readings of ln K, which are taken from the field whatever their layer."""
        if unread := [row.unread_layer for row in self.asked.stated if row.unread_layer]:
            raise InputError(f"{unread[0]} is not a number. Give MODFLOW's, from 1 at the top.")
        own = (self._index or 0) + 1
        elsewhere = (seen.kind == "lnk") & (np.nan_to_num(seen.detail("layer"), nan=own) != own)
        refuse(self._folder, seen, elsewhere, f"is of ln K in another layer than the field's, {own}. Leave it out")

    def outputs(self, unknowns: Blocks) -> np.ndarray:
        numbers = self._parameters.numbers(unknowns)
        self._runnable.write(Path(), numbers)
        try:
            run_program([self._program])
        except RunFailed as failure:
            raise RunFailed(f"Despite CONTINUE, {failure}" if self.takes_imperfect else str(failure)) from None
        if self.was_imperfect():
            require_closed_budgets(self._listings)
        k = self._parameters.array("k", numbers)
        starts = self._parameters.array("strt", numbers)
        return self._readings.values(self._heads() if self._reads_heads else None, k, starts, self.needed)

    def was_imperfect(self) -> bool:
        return self.takes_imperfect and not has_converged()

    def _heads(self) -> Heads:
        """The head file has a record for each layer of each step, or with DISU one for all the nodes."""
        cells = self._cells
        layers, size = (len(cells.active), cells.active[0].size) if cells.nodes is None else (1, len(cells.nodes))
        records = np.fromfile(HEADS, [*HEADER, ("head", "<f8", (size,))]).reshape(-1, layers)
        heads = cells.arranged(records["head"].reshape(len(records), -1))
        heads[(np.abs(heads) > DRY) | (heads <= self._dry_levels)] = np.nan
        if self._field is not None and not self._allow_dry and (dry := np.isnan(heads).any(0) & self._field).any():
            _, row, column = np.argwhere(dry)[0] + 1
            raise RunFailed(f"{dry.sum()} cell(s) fell dry, the first in row {row}, column {column}. See --allow-dry.")
        return Heads(records["time"][:, 0], heads.reshape(len(heads), -1))

    def lnk(self, unknowns: Blocks) -> np.ndarray:
        """With the model's own K. If K is unknown in several layers, it has all the model's."""
        varied = self._parameters.layers_of_k
        if not self._parameters.scales_k:
            return super().lnk(unknowns)
        layers = slice(None) if len(varied) > 1 else varied
        count = len(unknowns[self.unknowns[0].name])
        samples = np.empty((count, *self._dry_levels[layers].shape), np.float32)
        for index in range(count):
            sample = {name: unknowns[name][index] for name in self.masks}
            k = self._parameters.array("k", self._parameters.numbers(sample))
            samples[index] = np.log(np.where(self._cells.active & (k > 0), k, np.nan))[layers, ::-1]
        shape = (len(self._dry_levels), *self._plan) if len(varied) > 1 else self._plan
        return samples.reshape(count, *shape)

    def field_in(self, lnk: np.ndarray) -> np.ndarray:
        return lnk[:, self._index] if lnk.ndim > 3 else lnk

    @readable()
    def write_models(self, samples: Mapping[Path, Blocks]) -> None:
        """Once bound, write the simulation to each new folder with that sample in it, and with its own outputs."""
        model = self._read()
        parameters = Parameterisation(model, self.unknowns, self._field)
        runnable = for_user(model, parameters.blanks)
        for folder, unknowns in samples.items():
            folder.mkdir()
            runnable.write(folder, parameters.numbers(unknowns))

    def own_identity(self) -> list[object]:
        return self._identity

    def outside_files(self) -> list[Path]:
        program = shutil.which(self._program)  # with Dask, only the workers need have it
        return [Path(program), *self._large] if program else self._large

    def _rules_since_first_release(self, model: Model) -> Iterator[str]:
        """Those that bear on these readings. Runs that were kept without one may be wrong, and must not be found."""
        if self._field is None:
            return
        timing = model.timing
        can_dry = np.isfinite(model.dry_levels)
        read = [source.cell for sources in self._readings.sources for source in sources]
        if can_dry.flat[read].any() or (can_dry[self._field].any() and not self._allow_dry):
            yield "a cell is dry below its bottom"
        times = self._readings.times[:, None]
        if timing.is_one_step and not np.allclose(times, timing.duration, rtol=SAME_TIME, atol=0):
            yield "a single transient period is read at the readings' times"
        # The heads of a steady period differ from step to step only if time series drive them.
        starts = np.cumsum(timing.lengths) - timing.lengths
        jumps = timing.lengths if model.has_time_series or timing.is_adaptive else timing.first_steps()
        has_jump = timing.steady.copy()
        has_jump[0] &= model.has_time_series and (timing.steps[0] > 1 or timing.is_adaptive)
        if (has_jump & (times > starts * (1 + SAME_TIME)) & (times < (starts + jumps) * (1 - SAME_TIME))).any():
            yield "heads hold through a steady step"
