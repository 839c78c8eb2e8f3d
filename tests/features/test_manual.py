"""The examples of the manual, beyond the tutorial's, the problem file's and the simulators'."""

import re
import shlex
import shutil
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import click
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from drkrnet_tf.cli.main import main
from drkrnet_tf.posterior.recipes import RECIPES

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path.read_text(encoding="utf-8") for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}
COMMANDS = {
    found.strip()
    for page in PAGES.values()
    for found in re.findall(r"(?m)(?:^|`)(drkrnet [a-z][^`#\n]*|python -m [^`#\n]+)", page)
}
on_tiny = pytest.mark.xdist_group("tiny")


def python_of(page):
    return re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL)


@pytest.mark.parametrize("line", sorted(line for line in COMMANDS if "pytest" not in line))
def test_each_command_and_its_options_exist(line):
    command, words = main, shlex.split(line.replace("tools.run ", ""))[1:]
    if words[0] == "-m":
        is_package = (ROOT / words[1].replace(".", "/")).is_dir()
        command, words = import_module(words[1] + ".__main__" * is_package).main, words[2:]
    while isinstance(command, click.Group):
        command = command.commands[words.pop(0)]
    known = {name for option in command.params for name in (*option.opts, *option.secondary_opts)}
    assert (
        command.context_settings.get("ignore_unknown_options")
        or {word for word in words if word.startswith("--")} <= known
    )


@on_tiny
def test_the_first_python_example(tiny, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(tiny, "site", ignore=shutil.ignore_patterns("result", "prior"))
    exec(python_of("python.md")[0].replace("minutes=10", "steps=1, dimension=6"), found := {})
    assert found["fields"].shape == (100, 12, 16) and Path("site/result/report.html").exists()
    assert found["posterior"].diagnostics.chi_square < 1.5


def test_hmc_through_even_a_poor_flow_gives_the_bent_posterior_of_the_example(monkeypatch):
    thorough = RECIPES["thorough"]
    monkeypatch.setitem(RECIPES, "thorough", replace(thorough, krnet=replace(thorough.krnet, depth=2, steps=10)))
    exec(python_of("python.md")[1], found := {})
    cells = np.array(np.meshgrid(*[np.linspace(-6, 6, 1200)] * 2)).reshape(2, -1)
    weights = np.exp(-np.sum(cells**2, 0) / 2 - (1 / np.exp(-cells).mean(0) - 0.8) ** 2 / 0.02)
    exact = [np.average(values, weights=weights) for values in (np.exp(cells[0]), cells[0], cells[0] > 1)]
    drawn = found["posterior"].sample(10_000)
    assert found["k_mean"].mean() == pytest.approx(exact[0], rel=0.04)
    assert [drawn.mean(), np.mean(drawn > 1)] == pytest.approx(exact[1:], abs=0.012)
    assert found["posterior"].diagnostics.verdict == "ok"


def test_the_flow_of_the_example_nears_the_entropy_of_its_points():
    exec(python_of("python.md")[2], found := {})
    assert -np.mean(found["log_density"]) == pytest.approx(np.log(2 * np.pi * np.e * 0.2), abs=0.1)


def test_the_conditional_flow_of_the_python_page_finds_the_posterior():
    exec(python_of("python.md")[3], found := {})
    total = found["draws"].numpy().sum(1)
    assert total.mean() == pytest.approx(1.5 * 2 / 2.09, abs=0.06)
    assert total.std() == pytest.approx((2 * 0.09 / 2.09) ** 0.5, rel=0.15)


@on_tiny
def test_the_saved_models_example(tiny, monkeypatch):
    monkeypatch.chdir(tiny)
    exec(*python_of("outputs.md"), found := {})
    assert found["heads"].shape == found["unconditioned"].shape == (100, 12, 16)
    assert np.std(found["unconditioned"], 0).mean() > 1.1 * np.std(found["fields"], 0).mean()


@on_tiny
@pytest.mark.parametrize(("folder", "run"), [("prior", "vae"), ("prior/surrogate", "surrogate"), ("result", "newton")])
def test_tensorboard_reads_the_listed_tags(tiny, folder, run):
    row = re.search(rf"^\| `{run}` \|(.*)", PAGES["outputs.md"], re.MULTILINE)[1]
    tags = EventAccumulator(str(tiny / folder / "logs" / run)).Reload().Tags()["tensors"]
    assert set(tags) == {f"{run}/{name}" for name in re.findall(r"`(\w+)`", row)}
