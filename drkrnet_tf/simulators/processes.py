"""Worker processes, in which a task can hang or crash without harm. A Dask worker keeps its own in the same way.

A worker reads pickles of (folder, content) on its standard input: first the job, and then its tasks.

The libraries' pools leave simulators running. At a time-out, Pebble 5.2 ends its worker but not the program that this
started. loky 3.7 misses a program whose own parent has ended, fails every other run when one crashes, and cannot
start in a Dask worker ("daemonic processes are not allowed to have children").
"""

import errno
import os
import pickle
import queue
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import psutil

from drkrnet_tf.errors import InputError, NumericalError
from drkrnet_tf.storage.atomic import writing

START_SECONDS = 600.0
ENDING_SECONDS = 5.0  # to wait for a killed process, which on Windows holds its folder until it is gone
PAUSES = (0.5, 1.0, 2.0, 4.0, 8.0, 15.0)  # seconds between the tries of a run, during an outage
LOG, LOG_BYTES, LOG_LINES = ".drkrnet.log", 4000, 12
LOADING = "DRKRNET_LOADING_SIMULATOR"  # a variable of the environment, so that further processes see it too
_WORKER = f"import sys; sys.path.insert(0, sys.argv.pop()); from {__name__} import serve; serve()"
_PACKAGE_ROOT = Path(__file__).parents[2]


class RunFailed(Exception):
    """This field has no prediction, though others may. An InputError, in contrast, stops the whole job."""


class Outage(Exception):
    """The simulator could not be reached. That says nothing of the field, so the run is tried again and never kept."""


@dataclass(frozen=True)
class Failure:
    """Why a task gave no result, and the last lines that it printed."""

    reason: str
    log: str = ""

    def __str__(self) -> str:
        if not self.log:
            return self.reason
        return "\n    ".join([f"{self.reason} Its last output:", *self.log.splitlines()])

    def ran_out_before(self, timeout: float) -> bool:
        """Whether it was stopped at a shorter time-out than this."""
        match = re.match(r"It was stopped at the time-out of (\S+) s", self.reason)
        return match is not None and float(match[1]) < float(f"{timeout:g}")

    def redacted(self) -> "Failure":
        """Without the simulator's own words, which follow a colon, and may hold paths, arguments or passwords."""
        cause = self.reason.partition(": ")[0]
        return Failure(cause.removesuffix(".") + ".")


@dataclass(frozen=True)
class Job:
    """`start` has the arguments of `_load`. `environment` holds variables to set, unless the user has."""

    key: str
    start: tuple[list[str], str, bytes]
    environment: dict[str, str]
    timeout: float


class Worker:
    def __init__(self, environment: dict[str, str]) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _WORKER, _PACKAGE_ROOT],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment | dict(os.environ),
            start_new_session=True,  # so that whatever it starts can be ended with it
        )
        self.is_busy = True
        self._is_late = False
        self._ending = threading.Lock()

    def ask(self, content: Any, timeout: float) -> Any:
        """The answer, or a Failure."""
        with writing(Path(tempfile.gettempdir())):
            scratch = tempfile.TemporaryDirectory(prefix="drkrnet-run-", ignore_cleanup_errors=True)
        with scratch as folder:
            answer = self._exchange((folder, content), timeout)
            if isinstance(answer, InputError | Outage):
                raise answer
            return Failure(answer.reason, _tail(Path(folder, LOG))) if isinstance(answer, Failure) else answer

    def _exchange(self, message: tuple, timeout: float) -> Any:
        assert self.process.stdin and self.process.stdout
        timer = threading.Timer(min(timeout, threading.TIMEOUT_MAX), self._expire)
        timer.daemon = True
        timer.start()
        try:
            pickle.dump(message, self.process.stdin)
            self.process.stdin.flush()
            return pickle.load(self.process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self.end()
            if self._is_late:
                return Failure(f"It was stopped at the time-out of {timeout:g} s, which --timeout can raise.")
            if self.process.returncode == -signal.SIGTERM:  # a batch queue ends all of a job's processes so
                return Outage("The runs keep being ended from outside, by SIGTERM. Find what sends it, and run again.")
            return Failure(f"Its process crashed, with exit code {self.process.returncode}.")
        finally:
            timer.cancel()

    def _expire(self) -> None:
        self._is_late = True
        self.end()

    def end(self) -> None:
        """End it, with all that it has started."""
        with self._ending:
            if self.process.returncode is None:
                with suppress(psutil.Error):
                    worker = psutil.Process(self.process.pid)
                    worker.suspend()  # or it would report its simulator's death as the run's own failure
                    _end_descendants(worker)
                _end_group(self.process.pid)
                self.process.kill()
            self.process.wait()
        for pipe in filter(None, (self.process.stdin, self.process.stdout)):
            with suppress(OSError):
                pipe.close()


_lock = threading.Lock()
_workers: dict[str, list[Worker]] = {}  # by the job's key
_ended: set[str] = set()


def run_task(job: Job, task: Any) -> Any:
    """Returns the result or a Failure. An outage is waited out, and each try has the whole time-out."""
    for pause in PAUSES:
        with suppress(Outage):
            return _try_task(job, task)
        resumption = time.monotonic() + pause
        while time.monotonic() < resumption and job.key not in _ended:
            time.sleep(0.05)
    try:
        return _try_task(job, task)
    except Outage as outage:
        raise InputError(str(outage)) from outage


def _try_task(job: Job, task: Any) -> Any:
    """Run it in an idle worker of the job, or in a new one."""
    with _lock:
        if job.key in _ended:
            return Failure("The job has ended.")
        alive = [worker for worker in _workers.get(job.key, []) if worker.process.poll() is None]
        idle = next((worker for worker in alive if not worker.is_busy), None)
        worker = idle or Worker(job.environment)
        worker.is_busy = True
        _workers[job.key] = alive if idle else [*alive, worker]
    if not idle and isinstance(failure := worker.ask(job.start, START_SECONDS), Failure):
        raise InputError(
            f"A worker cannot load the simulator. {failure}\n"
            "Install the same packages for every worker, and keep your modules where each can read them."
        )
    try:
        return worker.ask(task, job.timeout)
    finally:
        worker.is_busy = False


def end_job(key: str) -> None:
    with _lock:
        _ended.add(key)
        for worker in _workers.pop(key, []):
            worker.end()


def _tail(path: Path) -> str:
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - LOG_BYTES))
            lines = file.read().decode(errors="replace").splitlines()
    except OSError:
        return ""
    return "\n".join([line.rstrip() for line in lines if line.strip()][-LOG_LINES:])


def _end_descendants(process: psutil.Process) -> None:
    """Kill all that the process has started, and wait until they have ended."""
    descendants = process.children(recursive=True)
    for descendant in descendants:
        with suppress(psutil.Error):
            descendant.kill()
    deadline = time.monotonic() + ENDING_SECONDS
    for descendant in descendants:
        with suppress(psutil.Error):  # psutil's own wait would wait for a zombie too
            while descendant.is_running() and descendant.status() != psutil.STATUS_ZOMBIE:
                if time.monotonic() > deadline:
                    return
                time.sleep(0.01)


def _end_group(leader: int) -> None:
    """A process group also holds those whose own parents have ended."""
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)


# The rest runs in the worker.

_leaving = threading.Lock()  # once the parent is gone, a failed answer must not end the worker before it has tidied


def serve() -> None:
    requests = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    inbox: queue.SimpleQueue = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    function = None
    while True:
        folder, content = inbox.get()
        _print_to(Path(folder, LOG))
        answer = None
        try:
            if function is None:
                function = _load(*content)
            else:
                os.chdir(folder)
                answer = function(content)
        except BaseException as error:  # a script may well call sys.exit
            answer = _explain(error)
        sys.stdout.flush()
        sys.stderr.flush()
        _let_go(folder)
        with _leaving:
            pickle.dump(answer, answers)
            answers.flush()


def _listen(requests: BinaryIO, inbox: queue.SimpleQueue) -> None:
    """When the pipe closes, the parent is gone, however it ended. Leave neither a simulator nor its files behind."""
    folder = None
    try:
        while True:
            folder, content = pickle.load(requests)
            inbox.put((folder, content))
    finally:
        _leaving.acquire()
        _end_descendants(psutil.Process())
        if folder:
            _let_go(folder)
            shutil.rmtree(folder, ignore_errors=True)
        _end_group(os.getpid())
        os._exit(1)


def _load(paths: list[str], folder: str, function: bytes) -> Any:
    """A module may read its data as it is imported, so that happens in the user's folder, where this machine has it."""
    sys.path[:0] = [path for path in paths if path not in sys.path]
    if os.path.isdir(folder):
        os.chdir(folder)
    with loading():
        return pickle.loads(function)


@contextmanager
def loading() -> Iterator[None]:
    """A user's module is being imported. If that started workers, each would import it and start more, without end."""
    os.environ[LOADING] = "1"
    try:
        yield
    finally:
        os.environ.pop(LOADING, None)


def _explain(error: BaseException) -> Failure | InputError | Outage:
    if isinstance(error, InputError | Outage):
        return error
    if isinstance(error, NumericalError | RunFailed):
        return Failure(str(error))
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):  # no fault of this field's
        return InputError(f"A run found the disk full ({error}). Free some space, or set TMPDIR to another disk.")
    traceback.print_exception(error)
    return Failure(f"{type(error).__name__}: {error}".rstrip(".") + ".")


def _print_to(path: Path | str) -> None:
    with open(path, "ab") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)


def _let_go(folder: str) -> None:
    """Windows cannot remove a folder in which a process works, or has a file open."""
    _print_to(os.devnull)
    os.chdir(Path(folder).parent)
