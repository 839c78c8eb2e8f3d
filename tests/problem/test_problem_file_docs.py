import re
import tomllib
from pathlib import Path

import pytest

from drkrnet_tf.problem.reading import read_problem, read_scenario


def examples(page):
    text = (Path(__file__).parents[2] / "docs" / page).read_text(encoding="utf-8")
    return re.findall(r"```toml\n(.*?)```", text, re.DOTALL)


SITE, *PARTS, SCENARIO = examples("problem-file.md")
PARTS += examples("wells-and-readings.md")
TABLES = {
    "wells.csv": "name,x,y\nP,552300,4391300\nM,552500,4391400\n",
    "tests.csv": "test,well,rate\n1,P,0.006\n",
    "readings.csv": "test,well,drawdown\n1,M,0.2\n",
    "logger.csv": "x,y,time,drawdown\n552500,4391400,30,0.1\n552500,4391400,90,0.2\n",
    "houses.csv": "x,y\n552500,4391400\n",
    "heads.csv": "x,y,head\n552500,4391400,311.5\n",
    "drawdowns.csv": "test,x,y,drawdown\nA,552500,4391400,0.2\nB,552500,4391400,0.1\n",
}


def problem_of(folder, text):
    for name, content in {"problem.toml": text, **TABLES}.items():
        (folder / name).write_text(content)
    return read_problem(folder / "problem.toml")


@pytest.mark.parametrize("part", PARTS, ids=range(len(PARTS)))
def test_each_example_fits_into_the_first(tmp_path, part):
    keys = tomllib.loads(part)
    site = re.sub(r"\[observations\].*?\n\n", "", SITE, flags=re.DOTALL) if "observations" in keys else SITE
    site = site.replace("[flow]", "[flow]\nstorage = 1e-3") if "logger.csv" in part else site
    problem = problem_of(tmp_path, site + part)
    unknowns = [unknown for unknown in problem.unknowns if unknown.name != "lag"]  # which is one by default
    found = {"tests": problem.flow.tests, "unknowns": unknowns, "flow": problem.flow.river_conductance.any()}
    assert [bool(value) for value in found.values()] == [key in keys for key in found]


def test_the_scenario_applies_to_the_first_example(tmp_path):
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    scenario = read_scenario(tmp_path / "scenario.toml", problem_of(tmp_path, SITE))
    assert [well.rate for well in scenario.flow.wells] == [-0.006, -0.003]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_the_first_example_as_windows_saves_it(tmp_path, encoding):
    expected, path = problem_of(tmp_path, SITE), tmp_path / "problem.toml"
    path.write_text(SITE.replace("Mill", "M\xfchle").replace(" = ", "\xa0= ", 2), encoding=encoding, newline="\r\n")
    found = read_problem(path)
    assert (found.title, found.grid, found.flow.wells) == ("M\xfchle field", expected.grid, expected.flow.wells)
