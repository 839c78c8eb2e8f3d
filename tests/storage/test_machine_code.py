import os
import subprocess
import sys

import numpy as np

from drkrnet_tf.storage import machine_code
from drkrnet_tf.storage.machine_code import pack, unpack

COMMAND = """
import sys
from drkrnet_tf.storage.machine_code import keeping_machine_code

with keeping_machine_code():
    import tensorflow as tf

    for factor in map(float, sys.argv[1:]):
        print(int(tf.function(lambda x: factor * x, jit_compile=True, autograph=False)(tf.constant(7.0))))
"""


def packed(tmp_path, numbers):
    folder, archive = tmp_path / f"run{numbers[0]}", tmp_path / "compiled.zip"
    folder.mkdir()
    known = unpack(archive, folder)
    for number in numbers:
        (folder / f"{number}_XLA_CPU_JIT.pb").write_bytes(bytes([number]) * 40)
    pack(folder, known, archive)
    return archive


def test_a_second_command_reuses_the_code_of_the_same_computation_alone(tmp_path):
    temporary = tmp_path / "O'Brien's files"
    temporary.mkdir()
    environment = os.environ | {"DRKRNET_CACHE": str(tmp_path / "cache"), "TMPDIR": str(temporary)}

    def run(*factors):
        printed = subprocess.check_output([sys.executable, "-c", COMMAND, *factors], env=environment, text=True)
        (archive,) = (tmp_path / "cache").iterdir()
        return printed.split(), len(unpack(archive, tmp_path))

    assert run("2", "3") == (["14", "21"], 2)
    assert run("2", "5") == (["14", "35"], 3)
    assert not list(temporary.glob("drkrnet*"))


def test_a_damaged_archive_never_gives_changed_code(tmp_path):
    archive = packed(tmp_path, [1, 2])
    whole, rng, found = archive.read_bytes(), np.random.default_rng(0), []
    for place in range(len(whole)):
        flipped = bytes([whole[place] ^ int(rng.integers(1, 256))])
        for damaged in (whole[:place], whole[:place] + flipped + whole[place + 1 :]):
            archive.write_bytes(damaged)
            found.append(unpack(archive, tmp_path))
            assert all((tmp_path / name).read_bytes() == bytes([int(name[0])]) * 40 for name in found[-1])
    assert found.count([]) > len(whole)
    archive.write_bytes(whole[:50])
    assert unpack(packed(tmp_path, [3]), tmp_path) == ["3_XLA_CPU_JIT.pb"]


def test_the_oldest_code_is_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(machine_code, "MOST_KEPT", 2)
    for number in (1, 2, 3):
        archive = packed(tmp_path, [number])
    assert unpack(archive, tmp_path) == ["2_XLA_CPU_JIT.pb", "3_XLA_CPU_JIT.pb"]


def test_a_cache_that_cannot_be_written_is_no_error(tmp_path):
    (tmp_path / "1_XLA_CPU_JIT.pb").write_bytes(b"code")
    (tmp_path / "file").write_text("kept")
    pack(tmp_path, [], tmp_path / "file" / "compiled.zip")
    assert (tmp_path / "file").read_text() == "kept"
