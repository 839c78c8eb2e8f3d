import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

from drkrnet_tf.errors import InputError
from drkrnet_tf.storage.atomic import whole_file
from drkrnet_tf.storage.cache import scratch_array
from drkrnet_tf.storage.records import FORMAT_VERSION, read_arrays, read_record, write_arrays, write_record
from experiments.networks import cached_array


def test_a_file_appears_only_once_it_is_whole(tmp_path):
    path = tmp_path / "new" / "a.txt"
    with whole_file(path) as partial:
        partial.write_text("whole")
        assert partial.suffix == ".txt"
        assert not path.exists()
    assert path.read_text() == "whole"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("fault", "raised"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "Full"), InputError)]
)
def test_an_interrupted_write_leaves_the_old_file_and_no_litter(tmp_path, fault, raised):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(raised), whole_file(path) as partial:
        partial.write_text("half")
        raise fault
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_place_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"a\.json: cannot be written"):
        write_record(tmp_path / "file" / "a.json", "prior", {})


def test_records_are_plain_json_and_come_back_unchanged(tmp_path):
    path, content = tmp_path / "a.json", {"title": "Tübingen", "shape": [3, 4], "score": 0.1}
    write_record(path, "prior", content)
    assert json.loads(path.read_text()) == {"format": "drkrnet prior", "format_version": FORMAT_VERSION, **content}
    assert read_record(path, "prior") == content


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (None, "not a saved prior"),
        (b'{"format": "drkrnet prior", "format_version": %d}' % (FORMAT_VERSION + 1), "Upgrade"),
        (b'{"format": "drkrnet surrogate", "format_version": 1}', "surrogate, not a prior"),
        (b'{"format": "drkrnet prior", "format_version": 1e999}', "damaged"),
        *((text, "damaged") for text in (b"", b'{"format": "drk', b"{}", b"[1]", b"3", b"\xff\xfe")),
    ],
)
def test_records_that_cannot_be_used_are_refused(tmp_path, text, words):
    if text is not None:
        (tmp_path / "a.json").write_bytes(text)
    with pytest.raises(InputError, match=words):
        read_record(tmp_path / "a.json", "prior")


def test_arrays_keep_their_names_types_and_values(tmp_path):
    arrays = {"half": np.float16([[1, np.nan]]), "job": np.array("tp1"), "step": np.array(3)}
    write_arrays(tmp_path / "a.npz", arrays)
    found = read_arrays(tmp_path / "a.npz")
    assert list(found) == list(arrays)
    for name, array in arrays.items():
        np.testing.assert_array_equal(found[name], array, strict=True)


def test_any_cut_or_flipped_byte_is_refused_or_does_not_change_a_value(tmp_path):
    path, array, refusals = tmp_path / "a.npz", np.arange(4.0), 0
    write_arrays(path, {"a": array})
    whole = path.read_bytes()
    flipped = [whole[:i] + bytes([byte ^ mask]) + whole[i + 1 :] for i, byte in enumerate(whole) for mask in (1, 255)]
    for content in [whole[:i] for i in range(len(whole))] + flipped:
        path.write_bytes(content)
        try:
            np.testing.assert_array_equal(read_arrays(path)["a"], array)
        except InputError:
            refusals += 1
    assert refusals > 2 * len(whole)


def test_a_damaged_shape_is_refused(tmp_path):
    path = tmp_path / "a.npz"
    write_arrays(path, {"a": np.zeros(9000)})
    path.write_bytes(path.read_bytes().replace(b"(9000,)", b"(1000,)"))
    with pytest.raises(InputError, match="damaged"):
        read_arrays(path)


def test_other_files_in_place_of_arrays_are_refused(tmp_path):
    np.save(tmp_path / "bare.npy", np.zeros(3))
    with zipfile.ZipFile(tmp_path / "text.npz", "w") as archive:
        archive.writestr("a.txt", "no array")
    for name in ("bare.npy", "text.npz", "absent.npz"):
        with pytest.raises(InputError, match="missing or damaged"):
            read_arrays(tmp_path / name)


class Marker:
    """Makes a file when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_pickled_or_unpickled(tmp_path, monkeypatch):
    marker = Marker(tmp_path / "unpickled")
    with pytest.raises(ValueError, match="pickle"):
        write_arrays(tmp_path / "a.npz", {"a": marker})
    np.savez(tmp_path / "a.npz", a=np.array(marker))
    (tmp_path / "b.npy").write_bytes(pickle.dumps(marker))
    for name in ("a.npz", "b.npy"):
        with pytest.raises(InputError):
            read_arrays(tmp_path / name)
    monkeypatch.setenv("DRKRNET_CACHE", str(tmp_path))
    assert cached_array("b", lambda: np.ones(1)) == 1
    assert not marker.path.exists()


@pytest.mark.parametrize("kept", [0, 20, -8])
def test_a_cached_array_is_made_once_and_again_if_cut_short(tmp_path, monkeypatch, kept):
    monkeypatch.setenv("DRKRNET_CACHE", str(tmp_path))
    assert [cached_array("a", lambda n=n: np.full(3, n))[0] for n in (1, 2)] == [1, 1]
    (tmp_path / "a.npy").write_bytes((tmp_path / "a.npy").read_bytes()[:kept])
    assert [cached_array("a", lambda n=n: np.full(3, n))[0] for n in (3, 4)] == [3, 3]


def test_an_unwritable_cache_only_costs_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("DRKRNET_CACHE", str(tmp_path / "file"))
    assert [cached_array("a", lambda n=n: np.full(3, n))[0] for n in (1, 2)] == [1, 2]


@pytest.mark.skipif(not hasattr(os, "posix_fallocate"), reason="large arrays stay in memory here")
def test_a_large_array_lies_in_a_file_that_leaves_no_trace(tmp_path, monkeypatch):
    monkeypatch.setenv("DRKRNET_CACHE", str(tmp_path))
    monkeypatch.setattr("drkrnet_tf.storage.cache.MAX_HELD_BYTES", 100)
    array = scratch_array((50, 3), np.dtype("f4"))
    array[:] = 2
    assert isinstance(array.base, np.memmap) and array.sum() == 300 and not list(tmp_path.iterdir())
