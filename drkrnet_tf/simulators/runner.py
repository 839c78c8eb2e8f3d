"""Running a simulator on many fields: from the store where it can, in parallel where it must."""

import copy
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError, NumericalError
from drkrnet_tf.fields.grid import HUGE, MARKS
from drkrnet_tf.fields.statistics import capped
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.progress import progress_bar
from drkrnet_tf.simulators.processes import Failure, RunFailed
from drkrnet_tf.simulators.simulator import Simulator
from drkrnet_tf.simulators.store import FORWARD, Run, RunStore
from drkrnet_tf.simulators.workers import Map, Runs, working

MOST_FAILED = 0.75  # of a batch
HOPELESS = 16  # a batch stops at once if so many of its first runs all fail
SAME_FIELD = 0.01  # of the spread of a batch
SAME_OUTPUT = 1e-3  # of its range among kept runs; another processor's rounding stays below that


class Runner:
    """`tally` counts the runs that were asked for: "forward" and "adjoint" ones, and those "reused", "failed" and
    "imperfect".

    A field here is one sample of all the unknowns, shaped like `mask`. Outputs are the readings, then any forecasts.
    `notes` and `last_failure` are fit for a result that is handed on.
    """

    def __init__(self, problem: Problem, simulator: Simulator, runs: Runs, apply: Map, progress: bool) -> None:
        self.simulator = simulator
        self.runs = runs
        self._apply = apply
        self.store = RunStore(Path(runs.folder), simulator, runs.timeout)
        if not simulator.has_version and self._is_outdated():
            self.store.folder.rename(f"{self.store.folder}-outdated-{uuid.uuid4().hex[:8]}")
            self.store = RunStore(Path(runs.folder), simulator, runs.timeout)
        self._progress = progress
        self._view: Callable[[np.ndarray], np.ndarray] = np.asarray
        seen = problem.observations
        self.mask = _mask_of(simulator)
        self.direct = seen.kind == "lnk"
        self._is_direct = np.pad(self.direct, (0, len(problem.forecasts or ())))
        cells = problem.grid.cell_of(seen.x[self.direct], seen.y[self.direct])
        self._cells = np.ravel_multi_index(cells, problem.grid.shape)
        self.tally: Counter[str] = Counter()
        self.last_failure: Failure | None = None
        self.notes = simulator.notes
        if self.store.holds_others:
            self.notes += ("Runs of another simulator, version or set of sensors are kept too. They are not used.",)

    def _is_outdated(self) -> bool:
        """Whether a kept run now gives other outputs, as it would after a change to a file that no one named.

        A simulator that differs from itself draws random numbers, and then nothing can be told.
        """
        kept = list(islice(self.store.successes(), HOPELESS))
        if not kept:
            return False
        outputs = np.array([run.result for run in kept])
        ranges = np.ptp(capped(outputs), axis=0)
        is_same = partial(np.allclose, rtol=1e-6, atol=SAME_OUTPUT * ranges, equal_nan=True)
        again = self._repeated(kept[0])
        return not is_same(again, outputs[0]) and is_same(again, self._repeated(kept[0]))

    def _repeated(self, run: Run) -> np.ndarray:
        [(_, answer)] = self._apply([(run.field, FORWARD)])
        if isinstance(answer, Failure):
            raise NumericalError(
                f"A kept run of {self.simulator} was repeated as a check, and now it failed. {answer}\n"
                f"Mend that. If the simulator was changed on purpose, delete {self.store.folder}."
            )
        return answer.result

    @property
    def spent(self) -> int:
        return self.tally["forward"] + self.tally["adjoint"]

    def predict(self, fields: np.ndarray) -> np.ndarray:
        """All outputs in exactly these fields, with NaN for a failed run."""
        return self.run(fields, slack=0)[1]

    def run(
        self, fields: np.ndarray, label: str = "runs", slack: float = SAME_FIELD, may_fail: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The fields as they were run, which may be kept ones that differ by rounding, and their outputs.

        It is an error if most runs fail, unless they `may_fail`.
        """
        fields, kept = self._looked_up(fields, slack)
        runs = self._completed(kept, [(field, FORWARD) for field in fields], label, may_fail)
        outputs = np.full((len(fields), len(self._is_direct)), np.nan)
        for row, run in zip(outputs, runs, strict=True):
            if not run.failure:
                row[~self._is_direct] = run.result
                row[self._is_direct] = run.field.ravel()[self._cells]
        return np.array([run.field for run in runs]), np.array([self._view(row) for row in outputs])

    def through(self, view: Callable[[np.ndarray], np.ndarray], readings: int) -> "Runner":
        """The same runs, whose outputs the `view` turns into so many other `readings`, and then the forecasts."""
        viewed = copy.copy(self)
        viewed._view, viewed.direct = view, np.zeros(readings, bool)
        return viewed

    def carried(self, fields: np.ndarray) -> np.ndarray:
        """The further outputs of fields that `run` returned."""
        return np.array([run.carried for run in self._looked_up(fields, 0)[1] if run])

    def holds(self, fields: np.ndarray) -> bool:
        """Whether all of these have been run before."""
        return all(self._looked_up(fields, SAME_FIELD)[1])

    def kept_besides(self, fields: np.ndarray, most: int) -> list[np.ndarray]:
        """Up to `most` other fields whose runs are in the store."""
        own = {self.store.name_of(run.field) for run in self._looked_up(fields, SAME_FIELD)[1] if run}
        others = (self.store.field_named(name) for name in self.store.names() if name not in own)
        return list(islice((field for field in others if field is not None), most))

    def jacobian(self, field: np.ndarray) -> np.ndarray:
        """(readings, ny, nx) at a field that `run` returned, by one adjoint run each. A row that failed is zero."""
        field = field.reshape(self.mask.shape)
        rows, jacobian = range(len(self.simulator.observations)), self.known_jacobian()
        kept = [self.store.find(field[None], row, 0)[0] for row in rows]
        runs = self._completed(kept, [(field, row) for row in rows], "adjoints")
        for row, run in zip(np.flatnonzero(~self.direct), runs, strict=True):
            jacobian[row] = 0 if run.failure else run.result
        return jacobian

    def known_jacobian(self) -> np.ndarray:
        """The rows of the readings of ln K, which take no run, and zero for the rest."""
        jacobian = np.zeros((len(self.direct), self.mask.size), np.float32)
        jacobian[np.flatnonzero(self.direct), self._cells] = 1
        return jacobian.reshape(-1, *self.mask.shape)

    def _looked_up(self, fields: np.ndarray, slack: float) -> tuple[np.ndarray, list[Run | None]]:
        fields = np.where(self.mask, fields.reshape(-1, *self.mask.shape), 0).astype(np.float32)
        spread = float(np.sqrt(np.mean(fields.var(0) / self.simulator.spreads**2)))
        return fields, self.store.find(fields, FORWARD, slack * spread)

    def _completed(
        self, kept: list[Run | None], tasks: Sequence[tuple[np.ndarray, int]], label: str, may_fail: bool = False
    ) -> list[Run]:
        done = {index: run for index, run in enumerate(kept) if run}
        alike: dict[tuple[bytes, int], list[int]] = {}
        for index, (field, row) in enumerate(tasks):
            if index not in done:
                alike.setdefault((field.tobytes(), row), []).append(index)
        groups = list(alike.values())
        self.tally.update({"forward" if tasks[0][1] == FORWARD else "adjoint": len(tasks)})
        self.tally.update(reused=len(done))
        with progress_bar(label, self._progress, len(done) / len(tasks)) as advance:
            for number, answer in self._apply([tasks[group[0]] for group in groups]):
                run = Run(*tasks[groups[number][0]], answer) if isinstance(answer, Failure) else answer
                self.store.keep(run)
                done |= dict.fromkeys(groups[number], run)
                advance(len(done) / len(tasks), f"{len(done):,} of {len(tasks):,}")
                first = [done.get(index) for index in range(HOPELESS)]
                if not may_fail and all(run and run.failure for run in first):
                    break
        done = {index: self.store.checked(run) for index, run in done.items()}
        failed = [run for _, run in sorted(done.items()) if run.failure]
        self.tally.update(failed=len(failed), imperfect=sum(run.is_imperfect for run in done.values()))
        last = failed[-1].failure if failed else None
        if last:
            self.last_failure = last.redacted()
        if len(done) < len(tasks) or (len(failed) > MOST_FAILED * len(tasks) and not may_fail):
            for run in failed:  # the fault is likely not in these fields, so they are tried again once it is mended
                self.store.forget(run)
            count = f"{len(failed)} of {len(done)} runs" if len(done) > 1 else "The run"
            raise NumericalError(
                f"{count} of {self.simulator} failed. {last}\n"
                f"{self.simulator.advice} If the fields themselves are at fault, narrow or move the prior."
            )
        return [done[index] for index in range(len(tasks))]


@contextmanager
def running(problem: Problem, simulator: Simulator, runs: Runs, progress: bool) -> Iterator[Runner]:
    bound = simulator.bound(problem)
    with working(partial(_run_once, bound), runs) as apply:
        try:
            yield Runner(problem, bound, runs, apply, progress)
        except KeyboardInterrupt as stop:
            if progress:  # a trial has none, and keeps no runs
                stop.add_note(f"The runs so far are kept in {runs.folder}. Repeat the job to carry on.")
            raise


def _mask_of(simulator: Simulator) -> np.ndarray:
    """ln K alone keeps its shape, as stored runs have it."""
    masks = simulator.masks
    return masks[LNK] if list(masks) == [LNK] else np.concatenate([mask.ravel() for mask in masks.values()])


def _blocks_of(simulator: Simulator, field: np.ndarray) -> dict[str, np.ndarray]:
    """One sample's unknowns, by name."""
    masks = simulator.masks
    parts = np.split(field.ravel(), np.cumsum([mask.size for mask in masks.values()])[:-1])
    return {name: part.reshape(mask.shape) for (name, mask), part in zip(masks.items(), parts, strict=True)}


def _run_once(simulator: Simulator, task: tuple[np.ndarray, int]) -> Run:
    """This is what a worker process does."""
    field, row = task[0].astype(float), task[1]
    names = simulator.asked.names
    if row != FORWARD:
        weights = (np.arange(len(names)) == row).astype(float)
        gradient = _numbers(simulator.adjoint(field, weights), field.shape, "adjoint")
        if not (np.abs(gradient[simulator.active]) < HUGE).all():
            raise RunFailed("The adjoint is not finite.")
        return Run(*task, np.where(simulator.active, gradient, 0).astype(np.float32))
    values = _numbers(simulator.outputs(_blocks_of(simulator, field)), (len(names),), "simulator")
    outputs = _predictions(values, names, simulator.needed)
    derivation = simulator.derivation
    outputs = _predictions(derivation.values(outputs), derivation.rows.names, simulator.needed_rows)
    return Run(*task, outputs, simulator.overwritten(), simulator.was_imperfect(), simulator.carried())


def _predictions(values: np.ndarray, names: Sequence[str], needed: int) -> np.ndarray:
    """With NaN for the marks of missing numbers. The run fails unless it gave the first `needed`."""
    faulty = ~(np.abs(values) < HUGE) | np.isclose(values[:, None], MARKS, rtol=1e-7).any(1)
    outputs = np.where(faulty & ~np.isinf(values), np.nan, values)
    if faulty[:needed].any() or np.isnan(outputs).all():
        raise RunFailed(f"It gave {values[faulty][0]:g} for {names[faulty.argmax()]!r}, which is not a prediction.")
    return outputs


def _numbers(result: np.ndarray, shape: tuple[int, ...], source: str) -> np.ndarray:
    if result.dtype.kind in "fiu" and result.size == 1 and not np.isfinite(result).all():
        raise RunFailed(f"The {source} gave {result.item()}.")
    accepted = np.empty(shape).squeeze().shape, (np.prod(shape),)
    if result.dtype.kind not in "fiu" or result.squeeze().shape not in accepted:
        found = f"shape {result.shape}" if result.dtype.kind in "fiu" else repr(result.tolist())[:60]
        wanted = (
            "one for each reading not of ln K, and each forecast" if len(shape) == 1 else "one number for each cell"
        )
        raise InputError(f"The {source} returned {found}. Return an array of shape {shape}: {wanted}.")
    return result.reshape(shape).astype(float)
