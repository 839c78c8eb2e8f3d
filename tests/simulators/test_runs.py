"""The store, failures and worker processes, with NumPy functions as the simulator."""

import errno
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest

import drkrnet_tf as dk
from drkrnet_tf.simulators.runner import HOPELESS, running

# It counts its imports, and would end the chain of workers itself at the third.
EAGER = """
import drkrnet_tf as dk

def predict(field):
    return field[0]

with open("imports", "a") as file:
    assert file.write(".") and file.tell() < 3
dk.simulate(dk.make_problem(dk.Grid(1, 1), 0.5, 0.5), [[[0.0]]], predict, runs=dk.Runs(workers=1))
"""


def counted(calls):
    def first_row(field):
        with calls.open("a") as file:
            file.write(f"{field[0, 0]:.0f}\n")
        return field[0, :3] if field[0, 0] != 1 else np.nan

    return first_row


def test_no_run_is_repeated_unless_its_file_is_damaged_or_the_simulator_differs(problem, fields, runs, tmp_path):
    calls, wanted = tmp_path / "calls", fields[:, 0, :3].copy()
    model, wanted[1] = dk.PythonModel(counted(calls), version="1"), np.nan
    np.testing.assert_array_equal(dk.simulate(problem, fields[[0, 1, 2, 0]], model, runs=runs), wanted[[0, 1, 2, 0]])
    np.testing.assert_array_equal(dk.simulate(problem, fields[:4], model, runs=runs), wanted[:4])
    assert calls.read_text().split() == ["0", "1", "2", "3"]
    next(runs.folder.glob("*/*.npz")).write_bytes(b"damaged")
    np.testing.assert_array_equal(dk.simulate(problem, fields[:4], model, runs=runs), wanted[:4])
    assert len(calls.read_text().split()) == 5
    with running(problem, dk.PythonModel(counted(calls), version="2"), runs, False) as runner:
        runner.run(fields[:4])
    assert len(calls.read_text().split()) == 9 and "another simulator" in runner.notes[0]


def test_rounding_costs_an_inversion_no_run_but_simulate_is_exact(problem, fields, runs):
    model, nudged = dk.PythonModel(lambda field: field[0, :3]), fields + np.float32(1e-4)
    with running(problem, model, runs, False) as runner:
        runner.run(fields)
        np.testing.assert_array_equal(runner.run(nudged)[0], fields)
    assert runner.tally["reused"] == len(fields)
    np.testing.assert_array_equal(dk.simulate(problem, nudged, model, runs=runs), nudged[:, 0, :3])


def test_an_edit_to_a_module_that_the_function_imports_outdates_its_runs(problem, fields, runs, tmp_path, monkeypatch):
    (tmp_path / "site_model.py").write_text("import site_parts\ndef predict(field): return [site_parts.LEVEL] * 3")
    monkeypatch.syspath_prepend(tmp_path)
    for level in (1, 200):
        (tmp_path / "site_parts.py").write_text(f"LEVEL = {level}")
        assert dk.simulate(problem, fields[:1], __import__("site_model").predict, runs=runs).tolist() == [[level] * 3]


def test_a_changed_data_file_sets_runs_aside_and_a_missing_one_loses_none(problem, fields, runs, tmp_path):
    data = tmp_path / "level.txt"

    def shifted(field):
        return field[0, :3] + float(data.read_text())

    for level, reused in ((1, 0), (1 + 1e-9, 4), (1.1, 0)):
        data.write_text(str(level))
        with running(problem, dk.PythonModel(shifted), runs, False) as runner:
            np.testing.assert_allclose(runner.predict(fields[:4]), fields[:4, 0, :3] + level, atol=1e-6)
        assert runner.tally["reused"] == reused
    data.unlink()
    with pytest.raises(dk.NumericalError, match="repeated as a check"):
        dk.simulate(problem, fields[:4], shifted, runs=runs)
    assert len(list(runs.folder.glob("*/*.npz"))) == 8


def test_a_simulator_that_draws_random_numbers_keeps_its_runs(problem, fields, runs):
    def noisy(field):
        return np.random.default_rng().normal(field[0, :3])

    np.testing.assert_array_equal(*(dk.simulate(problem, fields[:2], noisy, runs=runs) for _ in range(2)))


def test_only_a_longer_time_out_tries_a_late_run_again(problem, fields, runs, tmp_path):
    def slow_once(field):
        if field[0, 0] == 0 and not (tmp_path / "tried").exists():
            (tmp_path / "tried").touch()
            time.sleep(600)
        return field[0, :3]

    model = dk.PythonModel(slow_once, version="1")
    found = [dk.simulate(problem, fields[:2], model, runs=replace(runs, timeout=limit)) for limit in (1, 1, 30)]
    assert [np.isnan(readings[0, 0]) for readings in found] == [True, True, False]


def test_a_module_that_starts_runs_as_it_is_imported_is_refused_by_the_worker(tmp_path, monkeypatch):
    (tmp_path / "eager_model.py").write_text(EAGER)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dk.InputError, match="__main__"):
        __import__("eager_model")
    assert (tmp_path / "imports").read_text() == ".."


def test_each_kind_of_failure_is_logged_and_left_out(problem, fields, runs):
    def fragile(field):
        assert not os.path.exists("left-behind")
        Path("left-behind").touch()
        index = int(field[0, 0])
        print(f"solving case {index}", flush=True)
        if index == 4:
            raise ArithmeticError("no convergence")
        if index == 5:
            os._exit(9)
        if index == 6:
            sys.exit("gave up")
        return [1.0, {0: np.nan, 1: -1e30, 2: np.inf, 3: -9999.0}.get(index, 2.0), 3.0]

    readings = dk.simulate(problem, fields[:10], fragile, runs=runs)
    assert np.isnan(readings[:7]).all() and readings[7:].tolist() == [[1, 2, 3]] * 3
    log = next(runs.folder.glob("*/failures.log")).read_text()
    for words in ("nan for 'B'", "-1e+30 for", "inf for", "-9999 for", "no convergence", "exit code 9", "gave up"):
        assert words in log
    assert "solving case 5" in log and "solving case 7" not in log


@pytest.mark.parametrize(
    ("script", "in_own_group"), [("sleep 600", False), ("sleep 600", True), ("sleep 600 &", False)]
)
def test_a_run_that_hangs_is_ended_with_what_it_started(problem, fields, runs, tmp_path, script, in_own_group):
    """In a group of its own, the program can only be found as it is on Windows, through its parents."""
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)

    def hanging(field):
        if field[0, 0] == 0:
            writer = os.open(pipe, os.O_WRONLY)
            subprocess.Popen(["sh", "-c", script], stdout=writer, start_new_session=in_own_group)
            os.write(writer, b"started")
            time.sleep(600)
        return field[0, :3]

    readings = dk.simulate(problem, fields[:2], hanging, runs=replace(runs, timeout=2))
    assert np.isnan(readings[0]).all() and readings[1, 0] == 1
    assert "time-out of 2 s" in next(runs.folder.glob("*/failures.log")).read_text()
    os.set_blocking(reader, True)
    with open(reader, "rb") as file:
        assert file.read() == b"started"  # the pipe ends only once `sleep` is gone too


def test_a_worker_lets_go_of_a_runs_folder_since_windows_could_not_remove_it(problem, fields, runs, monkeypatch):
    held = []
    cleanup = tempfile.TemporaryDirectory.cleanup

    def looking(scratch):
        for worker in psutil.Process().children():
            with suppress(psutil.Error):  # a process of another test may have just ended
                paths = [worker.cwd(), *(file.path for file in worker.open_files())]
                held.append(any(Path(scratch.name).name in path for path in paths))
        cleanup(scratch)

    monkeypatch.setattr(tempfile.TemporaryDirectory, "cleanup", looking)
    dk.simulate(problem, fields[:1], lambda field: field[0, :3], runs=runs)
    assert held and not any(held)


def test_what_goes_into_a_result_holds_no_path_argument_or_password(problem, fields, runs, tmp_path):
    def licensed(field):
        if field[0, 0] == 0:
            subprocess.run(["sh", "-c", f"echo {tmp_path}; exit 1", "--key=secret"], check=True)
        return field[0, :3]

    dk.simulate(problem, fields[:1], lambda field: field[0, :3], runs=runs)
    with running(problem, dk.PythonModel(licensed), runs, False) as runner:
        runner.run(fields[:4])
    assert str(runner.last_failure) == "CalledProcessError." and str(tmp_path) not in runner.notes[0]
    assert not runner.store.log.is_absolute() and "--key=secret" in (tmp_path / runner.store.log).read_text()
    assert str(dk.CommandModel([tmp_path / "solve", "--key=secret"], tmp_path)) == "the command solve"
    assert str(dk.Modflow6(tmp_path / "valley")) == "MODFLOW 6 on valley"
    server = dk.UMBridgeModel("https://me:secret@127.0.0.1:4242/secret?key=secret", "flow", {"key": "secret"})
    assert str(server) == "the UM-Bridge model flow at 127.0.0.1:4242"


def test_too_many_failures_stop_the_job_in_the_simulators_words_and_are_tried_again(problem, fields, runs, tmp_path):
    licence = tmp_path / "licence"

    def licensed(field):
        if not licence.exists():
            sys.exit("No licence was found.")
        return field[0, :3]

    with pytest.raises(dk.NumericalError, match=rf"{HOPELESS} of {HOPELESS} runs .* failed.*No licence was found"):
        dk.simulate(problem, fields, licensed, runs=runs)
    licence.touch()
    np.testing.assert_array_equal(dk.simulate(problem, fields, licensed, runs=runs), fields[:, 0, :3])


def test_a_few_successes_do_not_save_a_batch(problem, fields, runs):
    with pytest.raises(dk.NumericalError, match="20 of 24 runs"):
        dk.simulate(problem, fields, lambda field: field[0, :3] if field[0, 0] < 4 else np.nan, runs=runs)


def test_a_full_disk_or_a_wrong_shape_stops_the_job_and_is_not_kept(problem, fields, runs):
    def full(field):
        raise OSError(errno.ENOSPC, "No space left on device")

    for function, words in ((full, "disk full"), (lambda field: field[0], r"shape \(4,\).*shape \(3,\)")):
        with pytest.raises(dk.InputError, match=words):
            dk.simulate(problem, fields, function, runs=runs)
    assert not list(runs.folder.glob("*/*.npz"))


def test_two_workers_run_at_the_same_time(problem, fields, runs, tmp_path):
    def meeting(field):
        (tmp_path / f"here-{os.getpid()}").touch()
        while len(list(tmp_path.glob("here-*"))) < 2:
            time.sleep(0.01)
        return field[0, :3]

    readings = dk.simulate(problem, fields, meeting, runs=replace(runs, workers=2, timeout=120))
    np.testing.assert_array_equal(readings, fields[:, 0, :3])


def test_inactive_cells_hold_zero_and_readings_of_lnk_take_no_simulator(fields, runs):
    active = np.arange(12).reshape(3, 4) != 11
    problem = dk.make_problem(dk.Grid(4, 3), [0.1, 0.6, 0.9], [0.1, 0.5, 0.1], active=active)
    problem.observations.kind[1] = "lnk"
    model = dk.PythonModel(lambda field: [field[2, 3], field.sum()], lambda field, w: np.full(field.shape, w[1]))
    with running(problem, model, runs, False) as runner:
        field, readings = (array[0] for array in runner.run(np.where(active, fields[:1], np.nan)))
        jacobian = runner.jacobian(field)
    np.testing.assert_allclose(readings, [0, fields[0, 1, 2], fields[0, active].sum()], rtol=1e-5)
    np.testing.assert_array_equal(jacobian.reshape(3, 12), [np.zeros(12), np.eye(12)[6], active.ravel()])
    assert runner.tally["adjoint"] == 2


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"budget": 5}, "from 40 to"),
        ({"workers": 0}, "1 or more"),
        ({"timeout": 0}, "above 0"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "either"),
    ],
)
def test_faulty_settings_are_named(settings, words):
    with pytest.raises(dk.InputError, match=words):
        dk.Runs(**settings)
