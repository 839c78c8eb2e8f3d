import re
import sys

import pytest

from drkrnet_tf import progress


def watched(monkeypatch, capsys, shown):
    """What a job of two truths prints, when each takes two runs of 10 seconds."""
    clock = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
    monkeypatch.setattr(progress, "_last_line", 0.0)
    with progress.progress_bar("truths", shown) as outer:
        for truth in (1, 2):
            with progress.progress_bar("runs", shown) as inner:
                for run in (1, 2):
                    clock[0] += 10
                    inner(run / 2, f"{run} of 2")
            outer(truth / 2, f"{truth} of 2")
    return capsys.readouterr()


def test_a_log_gets_a_line_now_and_then_with_every_open_stage(monkeypatch, capsys):
    out, err = watched(monkeypatch, capsys, True)
    assert not out and re.fullmatch(r"\d\d:\d\d:\d\d truths: 50%, 1 of 2; runs: 50%, 1 of 2\n", err)


def test_a_terminal_gets_a_bar_and_no_lines(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    printed = watched(monkeypatch, capsys, True).err
    assert "%|" in printed and "truths:" not in printed


@pytest.mark.parametrize("terminal", [False, True])
def test_nothing_is_shown_unless_it_is_asked_for(monkeypatch, capsys, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert watched(monkeypatch, capsys, False) == ("", "")
