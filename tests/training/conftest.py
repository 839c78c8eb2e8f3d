import multiprocessing
import runpy
from itertools import count
from pathlib import Path

import numpy as np
import pytest

PATIENCE = 300  # seconds, which only a hung process uses up


class Run:
    """toy_job.py in a process of its own."""

    def __init__(self, context, trace, options):
        self.trace = trace
        trace.touch()
        script, given = str(Path(__file__).with_name("toy_job.py")), {"OPTIONS": {"trace": trace, **options}}
        self.process = context.Process(target=runpy.run_path, args=(script, given, "__main__"))
        self.process.start()

    def wait(self):
        self.process.join(PATIENCE)
        return self.process.exitcode

    @property
    def steps(self):
        return list(map(int, self.trace.read_text().split()))

    @property
    def printed(self):
        return self.trace.with_suffix(".log").read_text()

    @property
    def result(self):
        assert self.wait() == 0, self.printed
        with np.load(self.trace.with_suffix(".npz")) as arrays:
            return dict(arrays)


@pytest.fixture
def start(tmp_path):
    """Starts a `Run`. Where processes can be forked, TensorFlow is imported only once for them all."""
    forks = "forkserver" in multiprocessing.get_all_start_methods()
    context, runs, numbers = multiprocessing.get_context("forkserver" if forks else "spawn"), [], count()
    if forks:
        context.set_forkserver_preload(["drkrnet_tf.training.loop", "tensorboard.summary.v2"])

    def start(folder=None, **options):
        runs.append(Run(context, tmp_path / f"run{next(numbers)}.txt", {"folder": folder, **options}))
        return runs[-1]

    yield start
    for run in runs:
        run.process.kill()
        run.process.join()
