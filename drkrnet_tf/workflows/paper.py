"""The paper's test problems: their data, and their networks."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.physics.darcy import Darcy
from drkrnet_tf.physics.paper import PaperProblem, paper_flow
from drkrnet_tf.physics.problem import Problem
from drkrnet_tf.workflows.prior_training import train_prior
from drkrnet_tf.workflows.surrogate_training import train_surrogate

SURROGATE_STEPS = 16_000


def draw_problem(paper: PaperProblem, seed: int) -> tuple[Problem, np.ndarray]:
    """A new truth and its noisy heads. They come from a mesh twice as fine as the one that will invert them."""
    truth, sensors, fine = paper.truths(1, seed)[0], paper.sensors(), Grid(2 * paper.grid.nx, 2 * paper.grid.ny)
    heads = Darcy(paper_flow(fine), sensors).predict(np.kron(truth, np.ones((2, 2)))[None])[0]
    sigma = paper.noise * heads
    readings = heads + sigma * np.random.default_rng([seed, 11]).standard_normal(len(heads))
    return Problem(paper_flow(paper.grid), replace(sensors, value=readings, sigma=sigma), title=paper.name), truth


def train_networks(paper: PaperProblem, folder: Path, schedule: str = "quick", minutes: float | None = None) -> None:
    """Train the prior into `folder`, and the surrogate into its surrogate/. One that is finished there is kept."""
    fields, problem = paper.prior_data(), Problem(paper_flow(paper.grid), paper.sensors())
    if not (folder / "prior.json").exists():
        train_prior(fields, dimension=paper.dimension, schedule=schedule, minutes=minutes, folder=folder, progress=True)
    if not (folder / "surrogate" / "surrogate.json").exists():
        steps = SURROGATE_STEPS if schedule == "quick" and not minutes else None
        place = folder / "surrogate"
        train_surrogate(problem, fields, schedule=schedule, steps=steps, minutes=minutes, folder=place, progress=True)
