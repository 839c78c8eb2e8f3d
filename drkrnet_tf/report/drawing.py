"""Drawing many figures, shared with a second process if one has been started. Threads would only take turns."""

import math
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.report.charts import trace_figures
from drkrnet_tf.report.site import setup_figure
from drkrnet_tf.report.style import Drawing, Picture, picture_of
from drkrnet_tf.simulators.processes import Job, end_job, run_task
from drkrnet_tf.startup import usable_cores

_helpers: list[Callable[[bytes], Future]] = []


@contextmanager
def second_process(problem: Problem) -> Iterator[None]:
    """A worker like a simulator's, which gets ready on the core that is idle while TensorFlow loads.

    It ends with the block, or with this process. A uniform aquifer has too few figures to be worth it.
    """
    is_uniform = problem.prior is not None and problem.prior.variance == 0
    if is_uniform or usable_cores() == 1 or "tensorflow" in sys.modules:
        yield
        return
    start = (sys.path.copy(), os.getcwd(), pickle.dumps(_unpickled_picture))
    job = Job(uuid.uuid4().hex, start, {"OPENBLAS_NUM_THREADS": "1"}, timeout=math.inf)
    with ThreadPoolExecutor(1) as messenger:
        _helpers.append(lambda drawing: messenger.submit(run_task, job, drawing))
        try:
            _offer(partial(setup_figure, problem))  # the first map and the first chart load the fonts and the modules
            _offer(next(trace_figures([0.0])))
            yield
        finally:
            _helpers.pop()
            end_job(job.key)


class Gallery:
    """Named lists of pictures. A second process begins on them at once, from the first to the last."""

    def __init__(self, drawings: Mapping[str, Iterable[Drawing]]) -> None:
        self._names = list(drawings)
        self._offers = [(name, one, _offer(one)) for name in drawings for one in drawings[name]]

    def finish(self) -> dict[str, list[Picture]]:
        """Draw from the last to the first, until the two meet. What failed there is drawn here, to raise its error."""
        pictures: dict[str, list[Picture]] = {name: [] for name in self._names}
        for name, drawing, offer in reversed(self._offers):
            is_drawn = not offer.cancel() and not offer.exception() and isinstance(offer.result(), Picture)
            pictures[name].insert(0, offer.result() if is_drawn else picture_of(drawing()))
        return pictures


def _offer(drawing: Drawing) -> Future:
    """It is pickled now, since this thread may go on to fill the cached properties of its arguments."""
    return _helpers[-1](pickle.dumps(drawing)) if _helpers else Future()


def _unpickled_picture(drawing: bytes) -> Picture:
    return picture_of(pickle.loads(drawing)())
