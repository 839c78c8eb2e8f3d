"""A second process, for Python code that would otherwise wait its turn while a core stands idle."""

import math
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from drkrnet_tf.errors import InputError
from drkrnet_tf.simulators.processes import Failure, Job, end_job, run_task

T = TypeVar("T")


class Helper:
    """This plain kind does each task here, when its result is asked for."""

    def begin(self, task: Callable[[], T]) -> Callable[[], T]:
        """Returns a function that gives the task's result."""
        return task


class HelperProcess(Helper):
    """It does tasks in turn, in a worker like a simulator's. They must change nothing, since they may be done twice.

    Whatever it fails at is done here instead, so an error is raised just as it would be without a helper.
    """

    def __init__(self, job: Job, messenger: ThreadPoolExecutor) -> None:
        self._job = job
        self._messenger = messenger

    def begin(self, task: Callable[[], T]) -> Callable[[], T]:
        # It is pickled now, since this thread may go on to fill the cached properties of its arguments.
        pending = self._messenger.submit(run_task, self._job, pickle.dumps(task, pickle.HIGHEST_PROTOCOL))

        def result() -> T:
            with suppress(InputError, OSError):  # the worker could not start, or found no temporary folder
                if not isinstance(answer := pending.result(), Failure):
                    return answer
            return task()

        return result


@contextmanager
def helper_process() -> Iterator[Helper]:
    """The process starts with its first task. It ends with the block, or with this process, however that ends."""
    start = (sys.path.copy(), os.getcwd(), pickle.dumps(_do))
    job = Job(uuid.uuid4().hex, start, {"OPENBLAS_NUM_THREADS": "1"}, timeout=math.inf)
    with ThreadPoolExecutor(1) as messenger:
        try:
            yield HelperProcess(job, messenger)
        finally:
            end_job(job.key)


def _do(pickled: bytes) -> Any:
    return pickle.loads(pickled)()
