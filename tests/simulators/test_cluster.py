"""Against a real Dask cluster of two worker processes, on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from dask_jobqueue import SLURMCluster
from distributed import LocalCluster

import drkrnet_tf as dk


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, and the workers. They have no nanny, so one that is killed stays dead."""
    with ExitStack() as stack:
        local = stack.enter_context(LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"))
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address, "--no-nanny"]
        command += ["--nthreads", "1", "--host", "127.0.0.1", "--no-dashboard", "--local-directory", tmp_path]
        workers = [stack.enter_context(subprocess.Popen(command, cwd=Path(__file__).parents[2])) for _ in range(2)]
        for worker in workers:
            stack.callback(worker.kill)
        local.wait_for_workers(2, timeout=120)
        yield local.scheduler_address, workers


def test_no_run_is_lost_when_one_of_two_workers_is_killed_midway(problem, fields, cluster, tmp_path):
    (address, workers), killed = cluster, tmp_path / "killed"

    def model(field):
        (tmp_path / f"worker-{os.getppid()}").touch()
        while len(list(tmp_path.glob("worker-*"))) < 2:
            time.sleep(0.01)
        if field[0, 0] == 12 and not killed.exists():
            killed.write_text(str(os.getppid()))
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(600)
        return field[0, :3] if field[0, 0] != 3 else np.nan

    runs = dk.Runs(folder=tmp_path / "runs", scheduler=address, timeout=120)
    readings, wanted = dk.simulate(problem, fields, model, runs=runs), fields[:, 0, :3].copy()
    wanted[3] = np.nan
    np.testing.assert_array_equal(readings, wanted)
    assert {path.name for path in tmp_path.glob("worker-*")} == {f"worker-{worker.pid}" for worker in workers}
    victim, survivor = sorted(workers, key=lambda worker: str(worker.pid) != killed.read_text())
    assert victim.wait() == -signal.SIGKILL and survivor.poll() is None
    assert len(list(runs.folder.glob("*/*.npz"))) == len(fields)


def test_slurm_jobs_take_the_runs_and_one_that_the_queue_ends_is_run_again(problem, fields, tmp_path, monkeypatch):
    """The stand-ins for SLURM's commands run a job's script on this machine."""
    for name, script in {
        "sbatch": 'bash "$1" > /dev/null 2>&1 &\necho Submitted batch job $!\nsleep 1',
        "scancel": "",
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))

    def model(field):
        if field[0, 0] == 5 and not (tmp_path / "ended").exists():
            (tmp_path / "ended").touch()
            os.kill(os.getpid(), signal.SIGTERM)
        return field[0, :3]

    with SLURMCluster(
        cores=1,
        memory="2GB",
        nanny=False,
        security=True,
        shared_temp_directory=tmp_path,
        local_directory=tmp_path,
        scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"],
    ) as queue:
        queue.scale(jobs=1)
        readings = dk.simulate(problem, fields, model, runs=dk.Runs(folder=tmp_path / "runs", scheduler=queue))
        with queue.get_client() as client:
            client.retire_workers(close_workers=True)
    np.testing.assert_array_equal(readings, fields[:, 0, :3])
    assert (tmp_path / "ended").exists()


def test_a_scheduler_that_does_not_answer_is_named(problem, fields, tmp_path, monkeypatch):
    monkeypatch.setattr("drkrnet_tf.simulators.workers.CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        runs = dk.Runs(folder=tmp_path, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(dk.InputError, match="no Dask scheduler answers"):
            dk.simulate(problem, fields, np.sum, runs=runs)
