"""The program of a worker process. It takes a job and then tasks on standard input, and answers on standard output.

Each message is a pickle of (folder, content). The folder is where to work, and where the log goes.
"""

import errno
import os
import pickle
import queue
import shutil
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

LOG = ".drkrnet.log"
LOADING = "DRKRNET_LOADING_SIMULATOR"  # a variable of the environment, since this file runs apart from the package


def main() -> None:
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    inbox: queue.SimpleQueue = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    job = None
    answer: tuple[str, Any]
    while True:
        folder, content = inbox.get()
        with Path(folder, LOG).open("ab") as log:
            os.dup2(log.fileno(), 1)
            os.dup2(log.fileno(), 2)
        try:
            if job is None:
                job, answer = _load(*content), ("done", None)
            else:
                os.chdir(folder)
                answer = "done", job(content)
        except BaseException as error:  # a script may well call sys.exit
            answer = _explain(error)
        sys.stdout.flush()
        sys.stderr.flush()
        pickle.dump(answer, answers)
        answers.flush()


def _load(paths: list[str], folder: str, job: bytes) -> Any:
    """A module may read its data as it is imported, so that happens in the user's folder, where this machine has it."""
    sys.path[:0] = [path for path in paths if path not in sys.path]
    if os.path.isdir(folder):
        os.chdir(folder)
    with loading():
        return pickle.loads(job)


@contextmanager
def loading() -> Iterator[None]:
    """A user's module is being imported. If that started workers, each would import it and start more, without end."""
    os.environ[LOADING] = "1"
    try:
        yield
    finally:
        os.environ.pop(LOADING, None)


def _explain(error: BaseException) -> tuple[str, str]:
    kind = type(error).__name__
    if kind in ("InputError", "NumericalError", "RunFailed"):
        return "refused" if kind == "InputError" else "failed", str(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):  # no fault of this field's
        return "refused", f"A run found the disk full ({error}). Free some space, or set TMPDIR to another disk."
    traceback.print_exception(error)
    return "failed", f"{kind}: {error}".rstrip(".") + "."


def _listen(requests: BinaryIO, inbox: queue.SimpleQueue) -> None:
    """When the pipe closes, the parent is gone, however it ended. Leave neither a simulator nor its files behind."""
    folder = None
    try:
        while True:
            folder, content = pickle.load(requests)
            inbox.put((folder, content))
    finally:
        if folder:
            shutil.rmtree(folder, ignore_errors=True)
        if sys.platform != "win32":
            os.killpg(0, signal.SIGKILL)
        os._exit(1)


if __name__ == "__main__":
    main()
