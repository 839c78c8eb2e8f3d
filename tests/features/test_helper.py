import os
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest

from drkrnet_tf.inversion.helper import helper_process


def test_tasks_are_done_in_another_process_which_ends_with_the_block_though_it_is_busy():
    with helper_process() as helper:
        other = helper.begin(os.getpid)()
        helper.begin(partial(time.sleep, 3600))
    assert other != os.getpid()
    assert not psutil.pid_exists(other)


def test_a_task_raises_its_own_error(tmp_path):
    with helper_process() as helper, pytest.raises(FileNotFoundError, match="absent"):
        helper.begin((tmp_path / "absent").read_bytes)()


def test_a_task_is_done_here_if_the_helper_dies_of_it():
    fatal_elsewhere = f"'here' if (os := __import__('os')).getpid() == {os.getpid()} else os._exit(1)"
    with helper_process() as helper:
        assert helper.begin(partial(eval, fatal_elsewhere, {}))() == "here"


def test_a_task_is_done_here_if_no_helper_can_start(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    with helper_process() as helper:
        assert helper.begin(os.getpid)() == os.getpid()


@pytest.mark.xdist_group("tiny")
def test_a_command_in_its_own_process_leaves_the_drawing_to_a_helper(tiny, tmp_path):
    script = (
        "import sys; from drkrnet_tf.cli import inference; from drkrnet_tf.cli.main import main;"
        "inference.usable_cores = lambda: 2; main(standalone_mode=False);"
        "print('matplotlib' in sys.modules)"
    )
    words = ["invert", tiny / "problem.toml", "--prior", tiny / "prior", "--out", tmp_path, "--seed", "3"]
    printed = subprocess.check_output([sys.executable, "-c", script, *words], text=True)
    assert printed.splitlines()[-1] == "False"
    helped, alone = ((folder / "report.html").read_text(encoding="utf-8") for folder in (tmp_path, tiny / "result"))
    assert helped.count("<img") == alone.count("<img") > 5
