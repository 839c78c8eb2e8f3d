"""The paper's two test problems and a third with channels: their truths and their readings."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from drkrnet_tf.fields.covariance import GaussianField, draw_fields
from drkrnet_tf.fields.examples import draw_channels
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.problem.flow import FlowModel, Side
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.storage.records import write_array

GRID = Grid(64, 64)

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


def paper_flow(grid: Grid) -> FlowModel:
    """A source of 3, zero head on the left and right, and no flow through the top and bottom."""
    flow, zero = FlowModel.closed(grid), Side("head", np.zeros(grid.ny))
    return replace(flow, recharge=flow.recharge + 3, sides={**flow.sides, "left": zero, "right": zero})


@dataclass(frozen=True)
class Survey:
    """The paper's flow, seen by a square of sensors with relative `noise`."""

    name: str
    sensors_per_side: int
    noise: float
    grid: Grid = GRID

    def sensors(self) -> Observations:
        """The observation points, without readings."""
        x, y = (a.ravel() for a in np.meshgrid(*[np.linspace(0.0625, 0.9375, self.sensors_per_side)] * 2))
        return Observations.heads_at(tuple(f"P{i + 1}" for i in range(len(x))), x, y)


@dataclass(frozen=True, kw_only=True)
class PaperProblem(Survey):
    """Gaussian fields of ten length scales from `shortest` up."""

    shortest: float
    dimension: int

    @property
    def models(self) -> list[GaussianField]:
        return [GaussianField(1.0, 0.5, (self.shortest + 0.01 * i,) * 2) for i in range(10)]

    def truths(self, count: int, seed: int) -> np.ndarray:
        """Fields of random length scales, from a random stream that no prior data come from."""
        rng = np.random.default_rng([seed, 1])
        chosen, fields = rng.integers(10, size=count), np.empty((count, *self.grid.shape), np.float32)
        for i in np.unique(chosen):
            fields[chosen == i] = draw_fields(self.models[i], self.grid, int((chosen == i).sum()), rng)
        return fields


class ChannelProblem(Survey):
    def truths(self, count: int, seed: int) -> np.ndarray:
        return draw_channels(count, self.grid.shape, np.random.default_rng([seed, 1]))


CHANNELS = ChannelProblem("channels", sensors_per_side=8, noise=0.02)
PAPER_PROBLEMS = {
    "tp1": PaperProblem("tp1", shortest=0.2, dimension=36, sensors_per_side=8, noise=0.05),
    "tp2": PaperProblem("tp2", shortest=0.1, dimension=64, sensors_per_side=15, noise=0.01),
}


def draw_problem(paper: PaperProblem | ChannelProblem, seed: int) -> tuple[Problem, np.ndarray]:
    truth = paper.truths(1, seed)[0]
    return observe(paper, truth, seed), truth


def write_paper_example(paper: PaperProblem | ChannelProblem, folder: Path, seed: int) -> None:
    problem, truth = draw_problem(paper, seed)
    seen = problem.observations
    (folder / "problem.toml").write_text(PROBLEM.format(name=paper.name, grid=paper.grid), encoding="utf-8")
    columns = {"x": seen.x, "y": seen.y, "value": seen.value.round(6), "sigma": seen.sigma.round(7)}
    write_table(folder / "observations.csv", columns)
    write_array(folder / "truth.npy", truth)


def observe(paper: Survey, truth: np.ndarray, seed: int) -> Problem:
    """Noisy heads, from a mesh twice as fine as the one that will invert them."""
    sensors, fine = paper.sensors(), Grid(2 * paper.grid.nx, 2 * paper.grid.ny)
    heads = Darcy(paper_flow(fine), sensors).predict(np.kron(truth, np.ones((2, 2)))[None])[0]
    sigma = paper.noise * heads
    readings = heads + sigma * np.random.default_rng([seed, 11]).standard_normal(len(heads))
    return Problem(paper_flow(paper.grid), replace(sensors, value=readings, sigma=sigma), title=paper.name)
