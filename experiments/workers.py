"""Processes that run methods side by side. This file imports no TensorFlow, since it sets their threads first."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import get_context
from multiprocessing.pool import Pool

from tqdm import tqdm

from drkrnet_tf.startup import load_tensorflow, usable_cores

CORES = usable_cores()
TASKS_PER_WORKER = 12  # TensorFlow never frees all of a compiled graph


@contextmanager
def worker_pool(processes: int, threads: int) -> Iterator[Pool]:
    with get_context("spawn").Pool(processes, _prepare, (threads,), TASKS_PER_WORKER) as pool:
        yield pool
        pool.close()
        pool.join()  # a worker that is terminated leaves a semaphore behind, and a warning


def _prepare(threads: int) -> None:
    """Ctrl-C is left to the first process, which then ends the workers."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ.update(TF_NUM_INTRAOP_THREADS=str(threads), TF_NUM_INTEROP_THREADS="1", OMP_NUM_THREADS=str(threads))
    tqdm.set_lock(threading.RLock())  # its own lock would outlive a stopped worker, with a warning
    load_tensorflow()
