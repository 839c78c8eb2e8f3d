import json
import shutil
from contextlib import contextmanager

import pytest
import tensorflow as tf

import drkrnet_tf as dk
from drkrnet_tf.inversion.netcdf import _PatientFile, write_netcdf
from drkrnet_tf.training.monitor import export

pytestmark = pytest.mark.xdist_group("tiny")


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and "logs" not in path.parts}


@contextmanager
def room_for(size):
    """The system then refuses to let any file grow beyond `size` bytes, as it does on a full disk."""
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


@pytest.mark.parametrize("name", ["result", "prior"])
def test_a_full_disk_is_named_and_leaves_the_earlier_result_whole(tiny, tmp_path, name):
    folder = shutil.copytree(tiny / name, tmp_path / name)
    before, thing = snapshot(folder), dk.load(tiny / name)
    with pytest.raises(dk.InputError, match=rf"{name}.\w+\.\w+: cannot be written"), room_for(200_000):
        dk.save(thing, folder, overwrite=True)
    assert snapshot(folder) == before


def test_a_full_disk_is_named_when_tensorflow_is_the_writer(tmp_path):
    module = tf.Module()
    module.weights = tf.Variable(tf.ones(100_000))
    with pytest.raises(dk.InputError, match=r"model: cannot be written \(File too large\)"), room_for(200_000):
        export(module, tmp_path / "model")


def test_training_into_a_full_folder_is_refused_before_it_starts(tiny, drkrnet, tmp_path):
    with room_for(0):
        printed = drkrnet("prior", "train", tiny / "fields.npy", "--out", tmp_path, "--steps", 10**9, fails=True)
    assert f"{tmp_path}: cannot be written" in printed and not list(tmp_path.iterdir())


def test_nothing_finished_is_replaced_unasked(tiny, drkrnet):
    before, problem, prior = snapshot(tiny), tiny / "problem.toml", tiny / "prior"
    for command in (
        ["prior", "train", tiny / "fields.npy", "--out", prior],
        ["prior", "export", prior, "--out", prior],
        ["surrogate", "train", problem, "--prior", prior, "--out", prior / "surrogate", "--steps", 1],
    ):
        assert "--overwrite" in drkrnet(*command, fails=True)
    with pytest.raises(dk.InputError, match="overwrite=True"):
        dk.save(dk.load(tiny / "result"), tiny / "result")
    assert snapshot(tiny) == before


@pytest.mark.parametrize(
    ("name", "record", "needed", "data"),
    [
        ("result", "summary.json", "grid", "samples.npy"),
        ("prior", "prior.json", "dimension", "prior.npz"),
        ("prior/surrogate", "surrogate.json", "level", "model/saved_model.pb"),
    ],
)
def test_a_newer_or_damaged_folder_is_refused_by_name(tiny, tmp_path, name, record, needed, data):
    folder = shutil.copytree(tiny / name, tmp_path / "copy")
    content = json.loads((folder / record).read_text())
    for changed, words in (
        (content | {"format_version": 99}, "has format version 99"),
        ({key: value for key, value in content.items() if key != needed}, "is missing or damaged"),
    ):
        (folder / record).write_text(json.dumps(changed))
        with pytest.raises(dk.InputError, match=f"{record} {words}"):
            dk.load(folder)
    (folder / record).write_text(json.dumps(content))
    whole = (folder / data).read_bytes()
    (folder / data).write_bytes(whole[:-1] + bytes([whole[-1] ^ 1]))
    with pytest.raises(dk.InputError, match=f"{(folder / data).name} is missing or damaged"):
        dk.load(folder)


@pytest.mark.parametrize("room", [0, 3000, 200_000])
def test_a_full_disk_is_named_when_hdf5_is_the_writer(tiny, tmp_path, room):
    posterior, seen = dk.load(tiny / "result"), dk.read_problem(tiny / "problem.toml").observations
    with pytest.raises(dk.InputError, match=r"posterior.nc: cannot be written \(File too large\)"), room_for(room):
        write_netcdf(tmp_path / "posterior.nc", posterior, seen)
    assert not list(tmp_path.iterdir())


def test_hdf5_can_read_back_what_a_full_disk_refused(tmp_path):
    with _PatientFile(tmp_path / "file") as file, room_for(4):
        file.write(b"abcdef")
        file.write(b"gh")
        file.seek(1)
        file.write(b"B")
        file.seek(0)
        file.readinto(found := bytearray(b"?" * 10))
    assert found == b"aBcdefgh\0\0" and file.failure
