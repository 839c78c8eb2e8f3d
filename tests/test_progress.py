import sys

import pytest

from drkrnet_tf import progress


def watched(monkeypatch, capsys, shown):
    """What a job of four steps of 20 seconds prints."""
    clock = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
    with progress.progress_bar("runs", shown) as advance:
        for step in range(1, 5):
            clock[0] += 20
            advance(step / 4, f"{step} of 4")
    return capsys.readouterr()


def test_a_log_gets_a_plain_line_now_and_then(monkeypatch, capsys):
    assert watched(monkeypatch, capsys, True) == ("", "runs: 50% after 00:40, 2 of 4\nruns: 100% after 01:20, 4 of 4\n")


def test_a_terminal_gets_a_bar_and_no_lines(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    printed = watched(monkeypatch, capsys, True).err
    assert "%|" in printed and "\n" not in printed


@pytest.mark.parametrize("terminal", [False, True])
def test_nothing_is_shown_unless_it_is_asked_for(monkeypatch, capsys, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert watched(monkeypatch, capsys, False) == ("", "")
