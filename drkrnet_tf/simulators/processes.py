"""Worker processes, in which a task can hang or crash without harm. A Dask worker keeps its own in the same way."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from drkrnet_tf.errors import InputError
from drkrnet_tf.simulators import worker
from drkrnet_tf.simulators.simulator import Outage
from drkrnet_tf.storage.atomic import writing

START_SECONDS = 600.0
LOG_BYTES, LOG_LINES = 4000, 12
PAUSES = (0.5, 1.0, 2.0, 4.0, 8.0, 15.0)  # seconds between the tries of a run, during an outage


@dataclass(frozen=True)
class Failure:
    """Why a task gave no result, and the last lines that it printed."""

    reason: str
    log: str = ""

    def __str__(self) -> str:
        if not self.log:
            return self.reason
        return "\n    ".join([f"{self.reason} Its last output:", *self.log.splitlines()])

    def redacted(self) -> "Failure":
        """Without the simulator's own words, which follow a colon, and may hold paths, arguments or passwords."""
        cause = self.reason.partition(": ")[0]
        return Failure(cause.removesuffix(".") + ".")


@dataclass(frozen=True)
class Job:
    """`start` is what a process needs to load it. `environment` holds variables to set, unless the user has."""

    key: str
    start: tuple[list[str], str, bytes]
    environment: dict[str, str]
    timeout: float


class Process:
    def __init__(self, environment: dict[str, str]) -> None:
        self._popen = subprocess.Popen(
            [sys.executable, "-P", worker.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment | dict(os.environ),
            start_new_session=True,  # so that whatever it starts can be ended with it
        )
        self.is_busy = True
        self._is_late = False
        self._ending = threading.Lock()

    @property
    def is_alive(self) -> bool:
        return self._popen.poll() is None

    def ask(self, content: Any, timeout: float) -> Any:
        """The answer, or a Failure."""
        with writing(Path(tempfile.gettempdir())):
            scratch = tempfile.TemporaryDirectory(prefix="drkrnet-run-", ignore_cleanup_errors=True)
        with scratch as folder:
            status, answer = self._exchange((folder, content), timeout)
            if status == "refused":
                raise InputError(answer)
            if status == "outage":
                raise Outage(answer)
            return answer if status == "done" else Failure(answer, _tail(Path(folder, worker.LOG)))

    def _exchange(self, message: tuple, timeout: float) -> tuple[str, Any]:
        assert self._popen.stdin and self._popen.stdout
        timer = threading.Timer(min(timeout, threading.TIMEOUT_MAX), self._expire)
        timer.daemon = True
        timer.start()
        try:
            pickle.dump(message, self._popen.stdin)
            self._popen.stdin.flush()
            return pickle.load(self._popen.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self.end()
            if self._is_late:
                return "failed", f"It was stopped at the time-out of {timeout:g} s, which --timeout can raise."
            return "failed", f"Its process crashed, with exit code {self._popen.returncode}."
        finally:
            timer.cancel()

    def _expire(self) -> None:
        self._is_late = True
        self.end()

    def end(self) -> None:
        """End it, with all that it has started."""
        with self._ending:
            if self._popen.returncode is None:
                with suppress(psutil.Error):
                    process = psutil.Process(self._popen.pid)
                    process.suspend()  # or it would report its simulator's death as the run's own failure
                    worker.end_descendants(process)
                if sys.platform != "win32":  # the group also holds those whose own parents have ended
                    with suppress(ProcessLookupError, PermissionError):
                        os.killpg(self._popen.pid, signal.SIGKILL)
                self._popen.kill()
            self._popen.wait()
        for pipe in (self._popen.stdin, self._popen.stdout):
            with suppress(OSError):
                pipe and pipe.close()


_lock = threading.Lock()
_processes: dict[str, list[Process]] = {}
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
    """Run it in an idle process of the job, or in a new one."""
    with _lock:
        if job.key in _ended:
            return Failure("The job has ended.")
        own = _processes[job.key] = [process for process in _processes.get(job.key, []) if process.is_alive]
        idle = next((process for process in own if not process.is_busy), None)
        process = idle or Process(job.environment)
        process.is_busy = True
        own += [] if idle else [process]
    if not idle and isinstance(failure := process.ask(job.start, START_SECONDS), Failure):
        raise InputError(
            f"A worker cannot load the simulator. {failure}\n"
            "Install the same packages for every worker, and keep your modules where each can read them."
        )
    try:
        return process.ask(task, job.timeout)
    finally:
        process.is_busy = False


def end_job(key: str) -> None:
    with _lock:
        _ended.add(key)
        for process in _processes.pop(key, []):
            process.end()


def _tail(path: Path) -> str:
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - LOG_BYTES))
            lines = file.read().decode(errors="replace").splitlines()
    except OSError:
        return ""
    return "\n".join([line.rstrip() for line in lines if line.strip()][-LOG_LINES:])
