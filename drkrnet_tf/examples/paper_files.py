"""The test problems, as files."""

from pathlib import Path

from drkrnet_tf.examples.paper import ChannelProblem, PaperProblem, draw_problem
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.storage.records import write_array

PROBLEM = """\
title = "Test problem {name}"

[grid]
nx = {grid.nx}
ny = {grid.ny}
x = [0.0, 1.0]
y = [0.0, 1.0]

[flow]
source = 3.0

[flow.boundary]
left = {{ head = 0.0 }}
right = {{ head = 0.0 }}
bottom = {{ flux = 0.0 }}
top = {{ flux = 0.0 }}

[observations]
file = "observations.csv"
"""


def write_paper_example(paper: PaperProblem | ChannelProblem, folder: Path, seed: int) -> None:
    problem, truth = draw_problem(paper, seed)
    seen = problem.observations
    (folder / "problem.toml").write_text(PROBLEM.format(name=paper.name, grid=paper.grid), encoding="utf-8")
    columns = {"x": seen.x, "y": seen.y, "value": seen.value.round(6), "sigma": seen.sigma.round(7)}
    write_table(folder / "observations.csv", columns)
    write_array(folder / "truth.npy", truth)
