import subprocess
import sys
from pathlib import Path

import pytest

from drkrnet_tf.errors import InputError
from drkrnet_tf.storage.folders import claimed
from experiments.paper import default_folder

HOLDER = """
import pathlib, sys
from drkrnet_tf.storage.folders import locked
with locked(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


def test_a_finished_result_is_refused_unless_it_is_to_be_overwritten_and_stays_meanwhile(tmp_path):
    old = '{"format": "drkrnet result"}'
    (tmp_path / "summary.json").write_text(old)
    with pytest.raises(InputError, match=r"finished result.*--overwrite"), claimed(tmp_path, "summary.json"):
        pytest.fail("the work began")
    with claimed(tmp_path, "summary.json", overwrite=True), claimed(tmp_path, "summary.json"):
        pass
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("summary.json", old)]


def test_a_folder_is_refused_while_another_process_has_it_and_free_once_that_is_killed(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], **pipes) as holder:
        assert holder.stdout.readline().strip() == b"held"
        with pytest.raises(InputError, match=r"in use by another run \(process \d+"), claimed(tmp_path, "a", True):
            pytest.fail("the work began")
        holder.kill()
    with claimed(tmp_path, "a"):
        pass
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("existed", "written"), [(False, False), (True, False), (False, True)])
def test_a_job_that_fails_removes_its_folder_only_if_that_is_new_and_empty(tmp_path, existed, written):
    folder = tmp_path / "out"
    if existed:
        folder.mkdir()
    with pytest.raises(InputError, match="refused"), claimed(folder, "a"):
        if written:
            (folder / "run").touch()
        raise InputError("refused")
    assert folder.exists() == (existed or written)


def test_an_experiment_takes_the_first_default_folder_without_a_finished_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("tp1", "tp1-2"):
        assert default_folder("tp1", overwrite=False) == Path("runs", name)
        Path("runs", name).mkdir(parents=True)
        assert default_folder("tp1", overwrite=False) == Path("runs", name)
        Path("runs", name, "results.json").touch()
    assert default_folder("tp1", overwrite=True) == Path("runs/tp1")


def test_an_unwritable_folder_is_noticed_before_the_work(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="out: cannot be written"), claimed(tmp_path / "file/out", "a"):
        pytest.fail("the work began")
