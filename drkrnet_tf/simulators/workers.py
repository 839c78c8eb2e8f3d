"""Many tasks of one job, on local processes or on a Dask cluster."""

import logging
import os
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import cloudpickle

from drkrnet_tf.errors import InputError, optional_module
from drkrnet_tf.simulators.processes import LOADING, Failure, Job, end_job, run_task
from drkrnet_tf.startup import usable_cores

MIN_BUDGET, MAX_BUDGET = 40, 5000
CONNECT_SECONDS = 20
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "TF_NUM_INTRAOP_THREADS")

# Yields each task's index and its result or Failure, as soon as it is known.
Map = Callable[[Sequence[Any]], Iterator[tuple[int, Any]]]


@dataclass(frozen=True, kw_only=True)
class Runs:
    """How many runs of a simulator one inversion may spend, where they are kept, and where they are computed.

    Args:
        budget: The most runs, with adjoint runs and those of the final samples.
        folder: Where each run is kept, so that none is repeated.
        workers: The number of local processes, by default one for each core.
        scheduler: A Dask cluster to use in their place, or its address.
        timeout: Seconds for one run, after which it is ended with all that it started.
    """

    budget: int = 1000
    folder: str | Path = "drkrnet-runs"
    workers: int | None = None
    scheduler: Any = None
    timeout: float = 3600.0

    def __post_init__(self) -> None:
        if not isinstance(self.budget, Integral) or not MIN_BUDGET <= self.budget <= MAX_BUDGET:
            raise InputError(f"The budget is {self.budget!r} runs. Give a number from {MIN_BUDGET} to {MAX_BUDGET}.")
        if self.workers is not None and (not isinstance(self.workers, Integral) or self.workers < 1):
            raise InputError(f"There cannot be {self.workers!r} workers. Give 1 or more.")
        if self.workers and self.scheduler:
            raise InputError("A Dask cluster has its own workers. Give either their number or a scheduler.")
        if not isinstance(self.timeout, Real) or not self.timeout > 0:
            raise InputError(f"The time-out is {self.timeout!r}. Give a number of seconds above 0.")


def packed(thing: object) -> bytes:
    try:
        return cloudpickle.dumps(thing)
    except Exception as error:  # an object's own pickling may raise anything
        raise InputError(
            f"The simulator cannot be sent to a worker process ({error}). "
            "Define it at the top level of a module of its own, and import it from there."
        ) from error


@contextmanager
def working(function: Callable[[Any], Any], runs: Runs) -> Iterator[Map]:
    """Yield the way to apply `function` to tasks. Each process loads it once, and all end with the block."""
    if LOADING in os.environ:
        raise InputError(
            "The simulator's file starts runs when it is imported, and every worker imports it. "
            'Put its calls of invert, calibrate or simulate under `if __name__ == "__main__":`.'
        )
    cores = usable_cores()
    count = runs.workers or cores
    threads_each = 1 if runs.scheduler else max(1, cores // count)
    environment = dict.fromkeys(_THREADS, str(threads_each))
    paths = [os.path.abspath(path) for path in sys.path]
    job = Job(uuid.uuid4().hex, (paths, os.getcwd(), packed(function)), environment, runs.timeout)
    with _on_cluster(job, runs.scheduler) if runs.scheduler else _here(job, count) as apply:
        yield apply


@contextmanager
def _here(job: Job, count: int) -> Iterator[Map]:
    def apply(tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        futures = {threads.submit(run_task, job, task): index for index, task in enumerate(tasks)}
        return ((futures[future], future.result()) for future in as_completed(futures))

    with ThreadPoolExecutor(count) as threads:
        try:
            yield apply
        finally:
            end_job(job.key)


@contextmanager
def _on_cluster(job: Job, address: Any) -> Iterator[Map]:
    distributed = optional_module("distributed", "dask")
    mend = "Check the address, and that `dask scheduler` runs there. Then run the same job again."
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{address}: no Dask scheduler answers. {mend}") from error

    def apply(tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        futures = {client.submit(run_task, sent, task, pure=False): index for index, task in enumerate(tasks)}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except distributed.KilledWorker:
                yield futures[future], Failure("Every Dask worker that tried it died.")
            except (OSError, CancelledError) as error:
                raise InputError(f"{address}: the Dask cluster was lost ({error}). {mend}") from error

    with client:
        if not client.nthreads():
            logging.getLogger(__name__).warning("The Dask cluster has no workers yet. Waiting for some.")
        sent = client.submit(_same, job, pure=False)  # unlike scattered data, it outlives the worker that holds it
        try:
            yield apply
        finally:
            with suppress(Exception):  # the cluster may be gone, and its processes with it
                client.run(end_job, job.key, on_error="ignore", callback_timeout=CONNECT_SECONDS)


def _same(job: Job) -> Job:
    return job
