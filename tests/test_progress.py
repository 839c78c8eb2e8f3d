import sys

import pytest

from drkrnet_tf import progress


def watched(monkeypatch, capsys, shown):
    """What a job prints whose two stages each have two steps of 10 seconds."""
    clock = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
    monkeypatch.setattr(progress, "_last_line", 0.0)
    for stage in ("first", "second"):
        with progress.progress_bar(stage, shown) as advance:
            for step in (1, 2):
                clock[0] += 10
                advance(step / 2, f"{step} of 2")
    return capsys.readouterr()


def test_a_log_gets_a_plain_line_now_and_then_though_each_stage_is_short(monkeypatch, capsys):
    assert watched(monkeypatch, capsys, True) == ("", "second: 50% after 00:10, 1 of 2\n")


def test_a_terminal_gets_a_bar_and_no_lines(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    printed = watched(monkeypatch, capsys, True).err
    assert "%|" in printed and "\n" not in printed


@pytest.mark.parametrize("terminal", [False, True])
def test_nothing_is_shown_unless_it_is_asked_for(monkeypatch, capsys, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert watched(monkeypatch, capsys, False) == ("", "")
