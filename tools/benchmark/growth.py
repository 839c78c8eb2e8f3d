"""Time and peak memory of whole processes, as the problem grows."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from drkrnet_tf.examples.paper import PAPER_PROBLEMS, PROBLEM, paper_flow
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.fields.statistics import coverage, ranks
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.priors.gaussian import GaussianPrior
from drkrnet_tf.problem.observations import Observations
from experiments.networks import prior_data
from tools.benchmark.timing import Row, process
from tools.benchmark.training import train

# Cells a side, and sensors along x and y.
SIZES = ((64, 15, 15), (128, 15, 15), (256, 15, 15), (64, 50, 45))


def _write_problem(folder: Path, side: int, *sensors: int) -> np.ndarray:
    """tp2 on another grid, with its Gaussian model as the prior. Returns the truth."""
    paper = replace(PAPER_PROBLEMS["tp2"], grid=Grid(side, side))
    model = paper.models[4]
    assert model.lengths is not None
    x, y = (part.ravel() for part in np.meshgrid(*(np.linspace(0.0625, 0.9375, count) for count in sensors)))
    solver = Darcy(paper_flow(paper.grid), Observations.heads_at(("",) * len(x), x, y))
    truth = GaussianPrior(model, paper.grid).sample(1, seed=100)
    heads = solver.predict(truth)[0]
    noise = paper.noise * heads * np.random.default_rng(100).standard_normal(len(heads))
    write_table(folder / "observations.csv", {"x": x, "y": y, "value": heads + noise, "sigma": paper.noise * heads})
    prior = f"\n[prior]\nmean = {model.mean}\nvariance = {model.variance}\nlengths = {model.lengths[0]}\n"
    (folder / "problem.toml").write_text(PROBLEM.format(name="growth", grid=paper.grid) + prior)
    return truth[0]


def _inverted(out: Path, side: int, along_x: int, along_y: int, samples: int = 1000) -> Row:
    truth = _write_problem(folder := out / "growth", side, along_x, along_y)
    result = folder / "result"
    cost = process(
        "drkrnet_tf", "invert", folder / "problem.toml", "--out", result, "--overwrite", "--samples", samples
    )
    verdict = json.loads((result / "summary.json").read_text())["verdict"]
    covered = coverage(ranks(np.load(result / "samples.npy"), truth), 0.9)
    work = f"invert, {side} x {side} cells, {along_x * along_y} readings, {samples} samples"
    return {"growth": work, **cost, "verdict": verdict, "coverage_90": covered}


def measure_largest(out: Path) -> Iterator[Row]:
    yield _inverted(out, 512, 15, 15, samples=200)


def measure(out: Path) -> Iterator[Row]:
    for size in SIZES:
        yield _inverted(out, *size)
    fields, path = prior_data(PAPER_PROBLEMS["tp2"]), out / "stack.npy"
    for copies in (1, 10):  # repeats cost as much as new fields would
        stack = np.lib.format.open_memmap(path, "w+", np.float32, (copies * len(fields), *fields.shape[1:]))
        stack.reshape(copies, *fields.shape)[:] = fields
        stack.flush()
        cost = train(path, out / "prior", "--steps", 100)
        yield {
            "growth": f"prior train, {copies * len(fields):,} fields, 100 steps",
            **{key: cost[key] for key in ("seconds", "gigabytes")},
        }
    path.unlink()
