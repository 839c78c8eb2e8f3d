"""Four pumping tests in a heterogeneous aquifer, against MODFLOW 6 on the same cells. Times are the processor's."""

import resource
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import tensorflow as tf

from drkrnet_tf.fields.covariance import GaussianField, draw_fields
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.forward.model import Forward
from drkrnet_tf.groundwater.transient import Transient
from drkrnet_tf.problem.flow import FlowModel, Padding, PumpingTest, Well
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.unknowns import Unknown
from drkrnet_tf.training.batches import BATCH
from tools.benchmark.modflow_pumping import read_drawdowns, write_test
from tools.benchmark.timing import Row, alternating, ratio

GRID = Grid(40, 40, (0.0, 80.0), (0.0, 80.0))
PLACES = np.array([(27.0, 29.0), (51.0, 25.0), (55.0, 49.0), (31.0, 53.0), (41.0, 39.0)])
TIMES = 10 ** np.arange(2, 4.1, 0.25)
LEAD_IN = TIMES[:4] / 10  # further periods, so that MODFLOW's first steps are short
STEPS = (1, 2, 4, 8, 16, 32)  # in each period
MODEL = GaussianField(0.0, 1.0, (12.0, 12.0))


def campaign(storage: np.ndarray, grid: Grid = GRID) -> tuple[FlowModel, Observations]:
    """Each of four wells is pumped in turn, and read in the four others."""
    tests = tuple(PumpingTest("", (Well("", x, y, -5e-3),)) for x, y in PLACES[:4])
    flow = replace(FlowModel.closed(grid), padding=Padding(14), storage=storage, tests=tests)
    rows = [(test, well, moment) for test in range(4) for well in range(5) if well != test for moment in TIMES]
    test, well, moments = map(np.array, zip(*rows, strict=True))
    unread = np.full(len(rows), np.nan)
    kinds = np.full(len(rows), "drawdown")
    x, y = PLACES[well].T
    return flow, Observations(("",) * len(rows), x, y, unread, unread, kinds, test, {"time": moments})


def by_modflow(flow: FlowModel, seen: Observations, field: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
    """The seconds that mf6 itself takes for all the tests, and the readings."""
    seconds = 0.0
    readings = np.empty(len(seen))
    for index, test in enumerate(flow.tests):
        own = seen.test == index
        with tempfile.TemporaryDirectory() as scratch:
            ends = write_test(flow, test, field, np.r_[LEAD_IN, TIMES], steps, Path(scratch))
            before = _seconds_of_children()
            subprocess.run(["mf6"], cwd=scratch, check=True, capture_output=True)
            seconds += _seconds_of_children() - before
            periods = np.searchsorted(ends, seen.detail("time")[own])
            readings[own] = read_drawdowns(flow, Path(scratch), periods, seen.x[own], seen.y[own])
    return seconds, readings


def _seconds_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _seconds_once_compiled(work: Callable[[], object], rounds: int = 3) -> float:
    work()
    started = time.process_time()
    for _ in range(rounds):
        work()
    return (time.process_time() - started) / rounds


def measure() -> Iterator[Row]:
    """A row for each length of MODFLOW's steps. Errors are shares of the largest drawdown."""
    fields = draw_fields(MODEL, GRID, 33, np.random.default_rng(0))
    flow, seen = campaign(2e-3 * np.exp(fields[-1]))
    fields = fields[:-1] - 5
    model = Transient(flow, seen, [Unknown("S", "storage", "cell", MODEL)])
    forward = Forward(model)
    rows = model.layout.pack_arrays({"lnk": fields, "S": 0 * fields})
    solve = _seconds_once_compiled(lambda: forward.run(rows)) / len(rows)
    jacobian = _seconds_once_compiled(lambda: forward.jacobian(rows[0]))

    runs = {steps: by_modflow(flow, seen, fields[0], steps) for steps in STEPS}
    exact = 2 * runs[STEPS[-1]][1] - runs[STEPS[-2]][1]  # Richardson's limit, as backward Euler is of first order
    ours = float(np.abs(forward.run(rows[:1])[0] - exact).max() / exact.max())
    for steps, (seconds, readings) in runs.items():
        theirs = float(np.abs(readings - exact).max() / exact.max())
        peer = f"MODFLOW 6, {steps * (len(LEAD_IN) + len(TIMES))} steps a test"
        yield ratio("four pumping tests", peer, solve, seconds, error=ours, peer_error=theirs)
        yield ratio("their Jacobian", f"{peer}, one run for each unknown", jacobian, seconds * model.layout.size)


def measure_gradient() -> Iterator[Row]:
    """A row for each size of grid: a batch's readings together with their gradient, against the readings alone."""
    for cells in (20, 40, 80):
        seconds = _with_and_without_gradient(replace(GRID, nx=cells, ny=cells))
        yield {"cells": cells, **seconds, "solves": seconds["gradient"] / seconds["readings"]}


def _with_and_without_gradient(grid: Grid) -> dict[str, float]:
    """The seconds for one aquifer."""
    fields = draw_fields(MODEL, grid, 2 * BATCH, np.random.default_rng(0))
    model = Transient(*campaign(np.full(grid.shape, 2e-3), grid), [Unknown("S", "storage", "cell", MODEL)])
    rows = tf.constant(model.layout.pack_arrays({"lnk": fields[:BATCH] - 5, "S": fields[BATCH:]}))
    forward = Forward(model)

    @tf.function(autograph=False)
    def gradient(rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(rows)
            squares = tf.reduce_sum(forward(rows) ** 2, 1)
        return squares, tape.gradient(squares, rows)

    contenders = {"readings": lambda: model.compiled_call((), rows), "gradient": lambda: gradient(rows)}
    return {name: seconds / BATCH for name, seconds in alternating(contenders, 7, time.process_time).items()}
