"""The store of a simulator's runs, and the journal of which of them each job has trained on."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.simulators.processes import Failure
from drkrnet_tf.simulators.simulator import RUNS_RECORD, Simulator, readable
from drkrnet_tf.storage.atomic import writing
from drkrnet_tf.storage.records import read_arrays, read_record, reading, write_arrays, write_record

JOB_RECORD = "job of a simulator"
SET_RECORD = "set of runs"
ABOUT = "simulator.json"
FORWARD = -1
SKETCH = 64  # cells by which kept fields are looked up


@dataclass(frozen=True, eq=False)
class Run:
    """`result` holds the outputs, or, unless `row` is FORWARD, the gradient of that reading.

    `field` is ln K, or a flat row of all the unknowns if there are others. The run has `overwritten` these files of its
    template, if that is known. One that `is_imperfect` counts though it did not converge. It may have `carried`
    further outputs.
    """

    field: np.ndarray
    row: int
    result: np.ndarray | Failure
    overwritten: list[str] | None = None
    is_imperfect: bool = False
    carried: np.ndarray | None = None

    @property
    def failure(self) -> Failure | None:
        return self.result if isinstance(self.result, Failure) else None


def digest_of(parts: Iterable[object]) -> str:
    """A short name for bytes, the contents of files, and things with a steady repr."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, Path):
            with readable(), part.open("rb") as file:
                own = hashlib.file_digest(file, "sha256")
        else:
            own = hashlib.sha256(part if isinstance(part, bytes) else repr(part).encode())
        digest.update(own.digest())
    return digest.hexdigest()[:16]


class RunStore:
    """The runs of one simulator, but for those that a longer `timeout` may let finish.

    A folder is named by the simulator's identity, and belongs to the outside files with which it was first opened.
    `outputs` are the template's files that any run has overwritten.
    """

    def __init__(self, root: Path, simulator: Simulator, timeout: float) -> None:
        _set_record(root / RUNS_RECORD)
        name = digest_of(simulator.identity())
        outside = digest_of(simulator.outside_files())
        if _set_record(root / name / ABOUT).get("outside_files", outside) != outside:
            name = digest_of([name, outside])
        self.folder = root / name
        self.log_file = self.folder / "failures.log"
        self.log = Path(root.name, self.log_file.relative_to(root))  # its name in a result, with no absolute path
        about = {"simulator": str(simulator), "readings": simulator.observations.names, "outside_files": outside}
        write_record(root / RUNS_RECORD, SET_RECORD, {})
        write_record(self.folder / ABOUT, SET_RECORD, about)
        self.outputs: set[str] = set()
        self.holds_others = any(folder != self.folder and any(folder.glob("*.npz")) for folder in root.iterdir())
        cells = np.flatnonzero(np.concatenate([mask.ravel() for mask in simulator.masks.values()]))
        self._cells = cells[np.linspace(0, len(cells) - 1, SKETCH).astype(int)]
        self._spreads = simulator.spreads
        self._sketches: dict[int, dict[Path, np.ndarray]] = {}
        for path in self.folder.glob("[!.]*.npz"):
            with suppress(InputError, KeyError):  # a damaged run only costs the time to repeat it
                run = _read(path)
                if run.is_imperfect and not simulator.takes_imperfect:
                    continue
                failure = run.failure or Failure("")
                if not failure.reason.startswith(simulator.doubtful_failures) and not failure.ran_out_before(timeout):
                    self._note(path, run)

    def successes(self) -> Iterator[Run]:
        """The forward runs that gave outputs of their own."""
        runs = (self.checked(_read(self.folder / f"{name}.npz")) for name in self.names())
        return (run for run in runs if not run.failure)

    def checked(self, run: Run) -> Run:
        """The run, or a failed one in its place if it left an old output of the template as it was."""
        if run.overwritten is None or self.outputs.issubset(run.overwritten):
            return run
        old = min(self.outputs.difference(run.overwritten))
        reason = f"It kept an old output of the template, which other runs write anew: {old}. Remove that from there."
        failed = Run(run.field, run.row, Failure(reason))
        self.keep(failed)
        return failed

    def find(self, fields: np.ndarray, row: int, tolerance: float) -> list[Run | None]:
        """For each field, the kept run of that field, or of one within `tolerance` of it in the rms.

        On another machine, the same job draws fields that differ by rounding, and they must not be run again.
        """
        known = self._sketches.get(row, {})
        paths = list(known)
        sketches = np.array(list(known.values())).reshape(-1, SKETCH)
        found: list[Run | None] = []
        for field in fields:
            gaps = np.sqrt(np.mean((sketches - self._sketch(field)) ** 2, 1))
            nearest_first = sorted(np.flatnonzero(gaps <= 4 * tolerance), key=lambda index: gaps[index])
            near = (_read(paths[index]) for index in nearest_first)
            found.append(next((run for run in near if self._distance(run.field, field) <= tolerance), None))
        return found

    def keep(self, run: Run) -> None:
        path, failure = self._path(run), run.failure
        outcome: dict[str, object] = {"failure": [failure.reason, failure.log]} if failure else {"result": run.result}
        if run.overwritten is not None:
            outcome["overwritten"] = run.overwritten
        if run.carried is not None:
            outcome["carried"] = run.carried
        if run.is_imperfect:
            outcome["imperfect"] = True
        write_arrays(path, {"field": run.field, "row": run.row, **outcome})
        self._note(path, run)
        if failure:
            with writing(self.log_file), self.log_file.open("a", encoding="utf-8") as log:
                log.write(f"{path.name}: {failure}\n")

    def forget(self, run: Run) -> None:
        path = self._path(run)
        self._sketches[run.row].pop(path, None)
        path.unlink(missing_ok=True)

    def name_of(self, field: np.ndarray) -> str:
        return hashlib.sha256(field.tobytes()).hexdigest()[:20]

    def names(self) -> list[str]:
        """Of all the kept forward runs."""
        return sorted(path.stem for path in self._sketches.get(FORWARD, {}))

    def field_named(self, name: str) -> np.ndarray | None:
        """That of a kept forward run, unless it is gone or damaged."""
        path = self.folder / f"{name}.npz"
        return _read(path).field if path in self._sketches.get(FORWARD, {}) else None

    def _path(self, run: Run) -> Path:
        name = self.name_of(run.field)
        return self.folder / (f"{name}.npz" if run.row == FORWARD else f"{name}-adjoint{run.row}.npz")

    def _sketch(self, field: np.ndarray) -> np.ndarray:
        return (field / self._spreads).ravel()[self._cells]

    def _distance(self, field: np.ndarray, other: np.ndarray) -> float:
        return float(np.sqrt(np.mean(((field - other) / self._spreads) ** 2)))

    def _note(self, path: Path, run: Run) -> None:
        self._sketches.setdefault(run.row, {})[path] = self._sketch(run.field)
        self.outputs.update(run.overwritten or ())


def _set_record(path: Path) -> dict[str, Any]:
    return read_record(path, SET_RECORD) if path.exists() else {}


def _read(path: Path) -> Run:
    arrays = read_arrays(path)
    result = Failure(*arrays["failure"].tolist()) if "failure" in arrays else arrays["result"]
    overwritten = arrays["overwritten"].tolist() if "overwritten" in arrays else None
    return Run(arrays["field"], int(arrays["row"]), result, overwritten, "imperfect" in arrays, arrays.get("carried"))


@dataclass(frozen=True)
class Entry:
    """A job with this `budget` has `spent` so many runs. Those of these `names` train its emulator, by `rounds`."""

    budget: int
    spent: int
    names: list[str]
    rounds: list[int]


class Journal:
    """Lets a job carry on under a larger budget. `about` tells it from other jobs that share the store."""

    def __init__(self, store: RunStore, about: object) -> None:
        self._store = store
        self._folder = store.folder / "jobs" / hashlib.sha256(repr(about).encode()).hexdigest()[:16]

    def note(self, budget: int, spent: int, fields: np.ndarray, rounds: np.ndarray) -> None:
        entry = Entry(budget, spent, [self._store.name_of(field) for field in fields], rounds.tolist())
        write_record(self._folder / f"{budget}.json", JOB_RECORD, {"entry": asdict(entry)})

    def before(self, budget: int) -> Entry | None:
        """The entry with the largest budget below this one."""
        smaller = [path for path in self._folder.glob("[0-9]*.json") if int(path.stem) < budget]
        if not smaller:
            return None
        path = max(smaller, key=lambda path: int(path.stem))
        with reading(path):
            return Entry(**read_record(path, JOB_RECORD)["entry"])
