"""The contract of a command."""

import sys
from dataclasses import replace

import numpy as np
import pytest

import drkrnet_tf as dk
from drkrnet_tf.formats.units import Units
from drkrnet_tf.simulators.command import read_predictions, split_command

# It reports the first number of the file's last row, the first of its first row, and a file of the template.
SCRIPT = """
rows = [line.split() for line in open("k.txt")]
level = open("level").read()
open("out/heads.csv", "w").write(f"name,value\\nc,{level}\\nspare,0\\nB,{rows[0][0]}\\nA,{rows[-1][0]}\\n")
open("level", "w").write("spoiled")
"""


@pytest.fixture
def template(tmp_path):
    (tmp_path / "model").mkdir()
    return tmp_path / "model"


def test_a_command_gets_k_north_first_in_a_fresh_copy_and_answers_by_name(problem, fields, runs, template):
    (template / "run.py").write_text(SCRIPT)
    files = {"field_file": "k.txt", "scale": "k", "predictions_file": "out/heads.csv"}
    model = dk.CommandModel([sys.executable, "run.py"], template, **files)
    for level in (7, 8):  # an edit to the template outdates the kept runs
        (template / "level").write_text(str(level))
        wanted = np.column_stack([np.exp(fields[:2, 0, 0]), np.exp(fields[:2, -1, 0]), [level] * 2])
        np.testing.assert_allclose(dk.simulate(problem, fields[:2], model, runs=runs), wanted, rtol=1e-6)
    assert sorted(path.name for path in template.iterdir()) == ["level", "run.py"]


def test_eclipse_gets_millidarcy(problem, fields, runs):
    """A darcy is 0.83 m/d for water at 20 C."""
    code = "k = open('k.grdecl').read().split('PERMX')[1].split()\n"
    code += "open('p', 'w').write('A %s\\nB %s\\nC %s' % (*k[:3],))"
    model = dk.CommandModel([sys.executable, "-c", code], field_file="k.grdecl", scale="k", predictions_file="p")
    with pytest.raises(dk.InputError, match=r"millidarcy.*\[units\]"):
        dk.simulate(problem, fields[:1], model, runs=runs)
    written = dk.simulate(replace(problem, units=Units("m", "d")), fields[:1], model, runs=runs)
    np.testing.assert_allclose(written, 1000 * np.exp(fields[:1, 0, :3]) / 0.83, rtol=0.005)


def test_by_default_it_gets_lnk_with_the_lowest_row_first(problem, fields, runs):
    code = "import numpy; print('A %r\\nB %r\\nC %r' % (*numpy.load('field.npy')[:, 1].tolist(),), file=open('p', 'w'))"
    model = dk.CommandModel([sys.executable, "-c", code], predictions_file="p")
    np.testing.assert_allclose(dk.simulate(problem, fields[:1], model, runs=runs), fields[:1, :, 1], rtol=1e-12)


@pytest.mark.parametrize(
    ("script", "words"),
    [("", "wrote no predictions.csv"), ("echo Matrix is singular >&2; exit 3", r"exit code 3(.|\n)*is singular")],
)
def test_a_stale_output_is_never_read(problem, fields, runs, template, script, words):
    (template / "predictions.csv").write_text("A,1\nB,2\nC,3\n")
    (template / "run").write_text(f"#!/bin/sh\n{script}\n")
    (template / "run").chmod(0o755)
    with pytest.raises(dk.NumericalError, match=words):
        dk.simulate(problem, fields[:1], dk.CommandModel("run", template), runs=runs)


def test_a_missing_program_is_named(problem, fields, runs):
    with pytest.raises(dk.InputError, match="'no-such-simulator' cannot be started"):
        dk.simulate(problem, fields, dk.CommandModel("no-such-simulator --fast"), runs=runs)


@pytest.mark.parametrize(
    ("command", "settings", "words"),
    [
        ("run > log", {}, "No shell"),
        ("run 'open", {}, "quotes"),
        ("", {}, "empty"),
        ("run", {"field_file": "../field.npy"}, "outside the working folder"),
        ("run", {"field_file": "field.doc"}, "names no format"),
        ("run", {"scale": "K"}, "Choose one of"),
    ],
)
def test_a_faulty_command_is_refused(command, settings, words):
    with pytest.raises(dk.InputError, match=words):
        dk.CommandModel(command, **settings)


@pytest.mark.parametrize(
    ("platform", "command", "words"),
    [
        ("win32", r'C:\bin\run "D:\my site\" \\host\a#1', [r"C:\bin\run", "D:\\my site\\", r"\\host\a#1"]),
        ("linux", r"run my\ site 'a\b' #1", ["run", "my site", r"a\b", "#1"]),
    ],
)
def test_a_backslash_is_read_as_the_system_would(monkeypatch, platform, command, words):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        found = split_command(command)
    assert found == words


def test_readings_need_names_of_their_own():
    problem = dk.make_problem(dk.Grid(4, 3), [0.1, 0.5], 0.5, names=["MW1", "mw1"])
    with pytest.raises(dk.InputError, match="2 readings are called 'mw1'"):
        dk.CommandModel("run").bound(problem)


@pytest.mark.parametrize(
    "text",
    [
        "name,value\n007,1.234\nB,-20\n",
        'name,value\n007,1.234\nspare,"1,234.5"\nB,-20\n',
        "b -2.0D+01\n007 1.234\n",
        "time;Value;Name\r\n1;1,234;007\r\n1;-20;B\r\n",
    ],
)
def test_predictions_are_read_as_programs_write_them(tmp_path, text):
    (tmp_path / "p").write_text(text)
    assert read_predictions(tmp_path / "p", ["007", "B"]).tolist() == [1.234, -20]


@pytest.mark.parametrize(
    ("text", "words"),
    [("A,1\n", "no values for 'B'"), ("A,1\nB,2\nB,3\n", "2 values for 'B'"), ("1\n2\n", "Write two")],
)
def test_missing_and_ambiguous_predictions_are_named(tmp_path, text, words):
    (tmp_path / "p").write_text(text)
    with pytest.raises(dk.InputError, match=words):
        read_predictions(tmp_path / "p", ["A", "B"])


# The model says nothing when it fails, as it does on the first field, and the script then reads its old output.
CARELESS = """
first=$(tail -n 1 field.txt | awk '{print $1 + 0}')
[ "$first" = 0 ] || echo "$first" > heads.out
printf 'A,%s\\nB,2\\nC,3\\n' "$(cat heads.out)" > predictions.csv
"""


def test_a_run_that_keeps_an_old_output_of_the_template_has_failed(problem, fields, runs, template):
    (template / "run.sh").write_text(CARELESS)
    (template / "heads.out").write_text("77\n")
    model = dk.CommandModel("sh run.sh", template, field_file="field.txt")
    np.testing.assert_array_equal(dk.simulate(problem, fields[:3], model, runs=runs)[:, 0], [np.nan, 1, 2])
    assert "write anew: heads.out" in next(runs.folder.glob("*/failures.log")).read_text()
    with pytest.raises(dk.NumericalError, match="old output"):
        dk.simulate(problem, 2 * fields[:1], model, runs=runs)
