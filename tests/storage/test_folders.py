import json
import os
import shutil
import signal

import pytest

from drkrnet_tf.errors import InputError
from drkrnet_tf.storage.atomic import deferred_stop
from drkrnet_tf.storage.folders import checksum, claimed, claimed_file, tidy, whole_folder
from drkrnet_tf.storage.records import read_record, without_folders, write_record

OLD = {"a.npy": "old", "model/graph.pb": "old", "only_old.npy": "old"}
NEW = {"a.npy": "new", "model/graph.pb": "new", "model/variables/data": "new"}
OTHERS = {"notes.txt": "mine", "model/input.dat": "mine", "runs/1.npz": "kept"}


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def save(folder, files):
    with whole_folder(folder, "result.json") as partial:
        fill(partial, files)
        write_record(partial / "result.json", "result", {"age": files["a.npy"]})


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path != folder / "result.json")
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


@pytest.fixture
def folder(tmp_path):
    save(tmp_path / "out", OLD)
    fill(tmp_path / "out", OTHERS)
    return tmp_path / "out"


def test_a_new_result_replaces_all_the_old_files_and_no_others(folder):
    save(folder, NEW)
    assert contents(folder) == NEW | OTHERS and read_record(folder / "result.json", "result") == {"age": "new"}


@pytest.mark.parametrize(("fault", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError, InputError)])
def test_a_failed_save_changes_nothing(folder, fault, raised):
    with pytest.raises(raised), whole_folder(folder, "result.json") as partial:
        fill(partial, NEW)
        raise fault
    assert contents(folder) == OLD | OTHERS


def test_a_kill_between_any_two_changes_leaves_the_old_result_or_the_new(folder, tmp_path, monkeypatch):
    """A copy of the folder before each change is what SIGKILL would leave at that moment."""
    copies, ages = [], []

    def copying_first(change):
        def changed(*arguments, **options):
            copies.append(shutil.copytree(folder, tmp_path / str(len(copies))))
            return change(*arguments, **options)

        return changed

    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "unlink", "rmdir"):
            patch.setattr(os, name, copying_first(getattr(os, name)))
        save(folder, NEW)
    for copy in copies:
        if (copy / "result.json").exists():  # as another program would find it
            files = {"old": OLD, "new": NEW}[json.loads((copy / "result.json").read_text())["age"]]
            assert files.items() <= contents(copy).items()
        ages.append(read_record(copy / "result.json", "result")["age"])
        tidy(copy)
        for lock in copy.glob(".drkrnet-lock*"):
            lock.unlink()
        assert contents(copy) == {"old": OLD, "new": NEW}[ages[-1]] | OTHERS
    assert ages == sorted(ages, reverse=True) and ages.count("old") > 2 and ages.count("new") > len(NEW)


def test_a_folder_in_a_files_place_is_noticed_before_anything_is_replaced(folder):
    with pytest.raises(InputError, match="runs: in the way"):
        save(folder, NEW | {"runs": "new"})
    assert contents(folder) == OLD | OTHERS


def test_a_changed_file_is_neither_read_nor_replaced(folder):
    (folder / "model/graph.pb").write_text("odd")
    with pytest.raises(InputError, match=r"graph\.pb is missing or damaged"):
        read_record(folder / "result.json", "result")
    with pytest.raises(InputError, match=r"graph\.pb: in the way"):
        save(folder, NEW)
    (folder / "model/graph.pb").unlink()
    save(folder, NEW)
    assert read_record(folder / "result.json", "result") == {"age": "new"}


@pytest.mark.parametrize(
    "name", ["result.json", "a.npy", "only_old.npy", "model/graph.pb", "model/variables/data", "model/variables"]
)
def test_a_users_file_in_the_way_stops_the_job_before_it_starts_and_again_before_it_commits(folder, name):
    fill(folder, {name: "mine"})
    before = contents(folder)
    with pytest.raises(InputError, match=f"{name}[:,]"), claimed(folder, "result.json", True, NEW):
        pytest.fail("the work began")
    with pytest.raises(InputError, match="in the way"):
        save(folder, NEW)
    assert contents(folder) == before
    assert (folder / name).read_text() == "mine"


@pytest.mark.parametrize("name", ["a.npy", "model", "result.json"])
@pytest.mark.parametrize("dangles", [False, True])
def test_a_link_is_neither_replaced_nor_written_through(folder, tmp_path, name, dangles):
    (folder / name).rename(tmp_path / "moved")
    (folder / name).symlink_to(tmp_path / ("absent" if dangles else "moved"))
    with pytest.raises(InputError, match="in the way"):
        save(folder, NEW)
    assert (folder / name).is_symlink()


def test_a_users_hidden_files_stay(folder):
    hidden = {".partial/draft": "mine", ".lock": "mine", ".a.1.partial.txt": "mine"}
    fill(folder, hidden)
    save(folder, NEW)
    assert contents(folder) == NEW | OTHERS | hidden
    fill(folder, {".whole/draft": "mine"})
    with pytest.raises(InputError, match="whole: in the way"), claimed(folder, "result.json", True):
        pytest.fail("the work began")
    assert (folder / ".whole/draft").exists()


def test_a_record_from_before_files_were_listed_vouches_for_its_jobs_outputs(tmp_path):
    write_record(tmp_path / "result.json", "result", {})
    fill(tmp_path, {"a.npy": "old"})
    with claimed(tmp_path, "result.json", True, NEW):
        save(tmp_path, NEW)
    assert contents(tmp_path) == NEW


def test_a_single_file_is_replaced_only_while_it_is_as_it_was_written(tmp_path):
    path = tmp_path / "heads.csv"
    for text in ("first", "second"):
        with claimed_file(path):
            path.write_text(text)
    path.write_text("edited")
    with pytest.raises(InputError, match="in the way"), claimed_file(path):
        pytest.fail("the work began")


def test_text_loses_the_folders_of_absolute_paths_and_nothing_else(tmp_path):
    site = tmp_path / "my site"
    (site / "data").mkdir(parents=True)
    plain = "5 m/s, a / b, (x) /d/e and http://host/tmp/x"
    notes = {"notes": (f"{site}/data/a.csv: see '{tmp_path}/b.csv'.", f"MODFLOW 6 on {site}", plain), "seed": 1}
    wanted = {"notes": ("data/a.csv: see 'b.csv'.", "MODFLOW 6 on my site", plain), "seed": 1}
    assert without_folders(notes, site) == wanted


def test_a_record_cannot_have_files_outside_its_folder_removed(folder, tmp_path):
    (outside := tmp_path / "outside").touch()
    record = json.loads((folder / "result.json").read_text())
    record["files"] |= dict.fromkeys(["../outside", str(outside)], checksum(outside))
    (folder / "result.json").write_text(json.dumps(record))
    save(folder, NEW)
    assert outside.exists()


@pytest.mark.parametrize("presses", [1, 2])
def test_one_ctrl_c_waits_for_the_block_and_a_second_does_not(presses):
    usual, survived = signal.signal(signal.SIGINT, signal.default_int_handler), 0
    with pytest.raises(KeyboardInterrupt), deferred_stop():
        for _ in range(presses):
            signal.raise_signal(signal.SIGINT)
            survived += 1
    assert signal.signal(signal.SIGINT, usual) is signal.default_int_handler and survived == 1
