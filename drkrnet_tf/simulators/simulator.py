"""What every outside simulator promises, and the parts that they share: the unknowns' shapes, and running a program."""

import copy
import os
import shutil
import subprocess
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.problem.derived import Derivation
from drkrnet_tf.problem.flow import NoFlow
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK, Unknown
from drkrnet_tf.simulators.processes import RunFailed
from drkrnet_tf.storage.folders import LOCK

MAX_BYTES = 500_000_000  # of a template
RUNS_RECORD = "runs.json"

Blocks = Mapping[str, np.ndarray]  # ln K, if there is a field, and each other unknown, under their names
Template = dict[str, tuple[bytes | None, int]]  # the content and mode of each path; a folder has no content


class Simulator:
    """`outputs` and `adjoint` are called in a worker process, in an empty working folder.

    A field is float64 ln K, (ny, nx), with row 0 the lowest y and with 0 in inactive cells. Readings of ln K itself are
    not among `observations`, since they need no simulator. `asked` is those followed by the `forecasts`, with the
    terms of each derived one in its place; `derivation` puts them together again. `masks` has the shape of each block,
    and is false where a value has no meaning. `notes` are for the user, and so is `advice` when most runs fail.
    A kept failure whose reason starts with one of `doubtful_failures` is run again.
    If it `has_version`, the user says when it has changed, and no kept run is repeated to find out.
    A forecast that is dry is -inf, or inf for a drawdown, and one without a value is NaN. Neither fails the run.

    Its `str` goes into results, which are handed on. So that holds no path, no arguments and no credentials.
    """

    has_adjoint = False
    has_version = False
    takes_means = False  # whether it knows its own time steps, and so the mean of an output over a time
    takes_imperfect = False  # whether a run may count though it did not converge
    only_forecasts = False  # whether the `observations` count as forecasts too
    advice = "Mend that."
    notes: tuple[str, ...] = ()
    doubtful_failures: tuple[str, ...] = ()
    spreads: np.ndarray | float = 1.0  # of a sample's values, where the largest would hide the others

    def completed(self, problem: Problem) -> Problem:
        """The problem with a mask for each unknown. Here, only the problem file can tell their shapes."""
        flow = problem.flow
        is_spatial = problem.has_field or any(one.varies in ("cell", "zone") for one in problem.unknowns)
        if isinstance(flow, NoFlow) and not flow.has_grid and flow.mesh is None and is_spatial:
            raise InputError(
                "There is no [grid] of cells, and only a MODFLOW 6 model has its own. Add one, with nx, ny, x and y."
            )
        layers = flow.layers if isinstance(flow, NoFlow) else None
        cells = np.broadcast_to(problem.active, (layers or 1, *problem.grid.shape))
        unknowns = []
        notes = list(problem.notes)
        if "date" in problem.observations.details:
            notes.append("The readings' dates are not used. To count time by them, give `start` and [units].")
        for unknown in problem.unknowns:
            if unknown.mask is None and unknown.varies == "period" and unknown.periods is None:
                raise refusal(unknown, "only a MODFLOW 6 model tells how many periods there are. Add `periods`")
            if unknown.mask is None and unknown.varies == "layer" and layers is None:
                raise refusal(unknown, "only a MODFLOW 6 model tells how many layers there are. Add them to [grid]")
            unknown, more = shaped(problem, unknown, cells, np.ones(unknown.periods or 0, bool))
            unknowns.append(unknown)
            notes += more
        return replace(problem, unknowns=tuple(unknowns), notes=tuple(dict.fromkeys(notes)))

    def bound(self, problem: Problem) -> Self:
        """A copy that is ready to run for this problem."""
        problem = self.completed(problem)
        bound = copy.copy(self)
        seen = problem.observations
        bound._bind(problem, seen[seen.kind != "lnk"])
        return bound

    def forecasting(self) -> Self:
        """A copy that takes all that it is asked as forecasts, so that a dry one does not fail the run."""
        forecaster = copy.copy(self)
        forecaster.only_forecasts = True
        return forecaster

    def _bind(self, problem: Problem, observations: Observations) -> None:
        if not len(observations):
            raise InputError("All readings are of ln K, so a simulator has nothing to predict. Add other readings.")
        if len(observations) < len(problem.observations) and not problem.has_field:
            raise InputError("Readings of ln K need a field of ln K. Add a [prior] for it, or leave them out.")
        if problem.forecasts and "lnk" in problem.forecasts.kind:
            raise InputError("A simulator does not forecast ln K, which the result's maps show. Leave those rows out.")
        self.grid = problem.grid
        self.active = problem.active
        self.observations = observations
        self.forecasts = problem.forecasts
        rows = Observations.joined([observations, self.forecasts] if self.forecasts else [observations])
        self.derivation = Derivation(rows, problem.derived)
        self.asked = self.derivation.parts
        if "mean" in self.asked.details and not self.takes_means:
            raise InputError("A `mean` in [derived] needs MODFLOW 6's time steps. Have the simulator write that mean.")
        self.needed_rows = 0 if self.only_forecasts else len(observations)  # the first ones, which a run must give
        self.needed = int(self.derivation.firsts[self.needed_rows])  # the same of what is `asked`
        self.unknowns = problem.unknowns
        self.masks = {LNK: problem.active} if problem.has_field else {}
        self.masks |= {one.name: one.mask for one in problem.unknowns if one.mask is not None}
        if problem.unknowns or problem.forecasts or self.derivation.texts:
            self.has_adjoint = False  # an adjoint is that of the readings, by the field

    def outputs(self, unknowns: Blocks) -> np.ndarray:
        """All that is `asked`, for one sample."""
        raise NotImplementedError

    def overwritten(self) -> list[str]:
        """After `outputs`, the template's files that the run replaced. One that leaves such a file alone has failed."""
        return []

    def carried(self) -> np.ndarray | None:
        """After `outputs`, any further numbers to keep with the run, which nothing is fitted to."""
        return None

    def was_imperfect(self) -> bool:
        """After `outputs`, whether the run counts though it did not converge."""
        return False

    def adjoint(self, field: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient of weights . outputs, as (ny, nx)."""
        raise NotImplementedError

    def lnk(self, unknowns: Blocks) -> np.ndarray:
        """ln K of a batch of samples, with NaN in inactive cells. Where K is not unknown, it is (samples, 0, 0)."""
        if LNK in self.masks:
            return np.where(self.active, unknowns[LNK], np.nan).astype(np.float32)
        return np.empty((len(unknowns[self.unknowns[0].name]), 0, 0), np.float32)

    def field_in(self, lnk: np.ndarray) -> np.ndarray:
        """The field's own block, from a batch that `lnk` gave."""
        return lnk

    def identity(self) -> Iterator[object]:
        """All that the predictions depend on besides the sample, as `digest_of` takes it."""
        seen = self.asked
        yield from (type(self).__name__, self.grid, self.active.tobytes(), seen.names)
        yield from (array.tolist() for array in (seen.x, seen.y, seen.kind, seen.test, *seen.details.values()))
        if self.unknowns or self.forecasts:
            yield len(self.observations), [(name, mask.shape) for name, mask in self.masks.items()]
        for one in self.unknowns:
            yield from (one.target, one.varies, one.is_factor, one.layers, self.masks[one.name].tobytes())
            yield None if one.zones is None else one.zones.tolist()
        if self.derivation.texts:
            yield self.derivation.texts
        yield from self.own_identity()

    def own_identity(self) -> list[object]:
        """The part of that which a kind of simulator adds. It does not depend on which readings are asked for."""
        return []

    def outside_files(self) -> list[Path]:
        """Further files that the runs depend on, such as the program. They are recorded beside the runs."""
        return []


def refusal(unknown: Unknown, words: str) -> InputError:
    return InputError(f"Unknown {unknown.name!r}: {words}.")


def shaped(
    problem: Problem, unknown: Unknown, cells: np.ndarray, periods: np.ndarray, spans_layers: bool = True
) -> tuple[Unknown, list[str]]:
    """The unknown with its mask, and notes. It acts in these `cells`, (layers, ny, nx), and `periods`.

    If its target `spans_layers`, as an array does, it keeps an axis for them even where it acts in only one.
    """
    if unknown.mask is not None:
        return unknown, []
    mesh = problem.mesh
    if unknown.layers and max(unknown.layers) >= len(cells):
        raise refusal(unknown, f"there is no layer {max(unknown.layers) + 1}, of {len(cells)}. Count them from 1")
    if unknown.periods not in (None, len(periods)):
        raise refusal(unknown, f"the model has {len(periods)} periods, not {unknown.periods}. Remove `periods`")
    if unknown.layers:
        cells = cells & np.isin(np.arange(len(cells)), unknown.layers)[:, None, None]
    try:
        unknown, outside = unknown.zoned(np.logical_or.reduce(cells), problem.grid, mesh)
    except InputError as error:
        raise refusal(unknown, str(error).removesuffix(".")) from error
    notes = [f"{unknown.target} is held as given in {outside:,} cells that lie in no zone of {unknown.name!r}."]
    layers = np.array([layer.any() for layer in cells])
    if unknown.varies == "cell":
        is_layered = layers.sum() > 1 or (spans_layers and len(unknown.layers or layers) > 1)
        unknown = _by_cell(problem, unknown, cells if is_layered else cells[layers.argmax()])
    else:
        zones = np.ones(len(unknown.zone_names), bool)
        masks: dict[str, np.ndarray] = {"uniform": np.ones((), bool), "zone": zones, "layer": layers, "period": periods}
        unknown = replace(unknown, mask=masks[unknown.varies])
    return unknown, notes if outside else []


def _by_cell(problem: Problem, unknown: Unknown, cells: np.ndarray) -> Unknown:
    mesh = problem.mesh
    plan = mesh.plan if mesh else problem.grid.shape
    unknown = replace(unknown, mask=cells.reshape(*cells.shape[:-2], *plan))
    if mesh and not mesh.is_even:
        if isinstance(unknown.prior, Path):
            raise refusal(unknown, "a trained prior needs equal cells. Give `std` and `lengths` in its place")
        return replace(unknown, centres=(mesh.centres[0].reshape(plan), mesh.centres[1].reshape(plan)))
    if mesh and not isinstance(unknown.prior, Path):  # whose angle is from east, and is used from the grid's rows
        return replace(unknown, prior=replace(unknown.prior, angle=unknown.prior.angle - mesh.angle))
    return unknown


def list_template(folder: Path) -> Iterator[tuple[str, Path]]:
    """Its files and folders, with their names in a copy, but for hidden folders, Python's caches and our outputs."""
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder. Name the one that holds the simulator's input files.")
    if (folder / LOCK).exists():
        raise InputError(f"{folder} is an output folder too. Keep the simulator's files in a folder of their own.")
    for parent, folders, files in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not _is_left_out(Path(parent, name))]
        for path in (Path(parent, name) for name in (*folders, *files)):
            yield path.relative_to(folder).as_posix(), path


@contextmanager
def readable() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror}). Mend it, or move it away.") from error


@readable()
def read_template(folder: Path, left_out: Collection[str]) -> Template:
    """The files travel with the simulator, so workers need no shared disk, and later edits cannot reach a job."""
    template: Template = {}
    size = 0
    for name, path in list_template(folder):
        if name not in left_out:
            size += path.stat().st_size
            if size > MAX_BYTES:
                raise InputError(
                    f"{folder} holds more than {MAX_BYTES // 10**6} MB, which every run would copy. "
                    "Move large files elsewhere, and refer to those that are needed by absolute paths."
                )
            template[name] = path.read_bytes() if path.is_file() else None, path.stat().st_mode & 0o777 | 0o600
    return dict(sorted(template.items()))


def _is_left_out(folder: Path) -> bool:
    ours = any((folder / name).exists() for name in (LOCK, RUNS_RECORD, f"runs/{RUNS_RECORD}"))
    return ours or folder.name.startswith(".") or folder.name == "__pycache__"


def write_template(template: Template, folder: Path) -> None:
    for name, (content, mode) in template.items():
        if content is None:
            (folder / name).mkdir()
        else:
            (folder / name).write_bytes(content)
            (folder / name).chmod(mode)


def find_program(name: str, template: Template) -> str:
    """How a run, in its own folder, must name the program. A bare name is looked up on each worker's PATH."""
    if template.get(Path(name).as_posix(), (None, 0))[0] is not None:
        return os.path.join(".", Path(name))
    return os.path.abspath(name) if os.path.dirname(name) and shutil.which(name) else name


def run_program(arguments: Sequence[str]) -> None:
    """No shell reads the arguments. What the program prints goes to the run's log."""
    try:
        code = subprocess.run(arguments, check=False).returncode
    except OSError as error:
        raise InputError(
            f"The program {arguments[0]!r} cannot be started ({error.strerror}). "
            "Put it in the simulator's folder, or on the PATH (with Dask, every worker's), and make it executable."
        ) from error
    if code:
        raise RunFailed(f"{Path(arguments[0]).name} ended with exit code {code}.")
