"""Do the chosen wells beat evenly spread ones, and are the capture probabilities right? Try it on synthetic truths."""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import click
import numpy as np

import drkrnet_tf as dk
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats.tables import write_table
from drkrnet_tf.groundwater.budget import SteadyFlows
from drkrnet_tf.groundwater.particles import Transport, follow
from drkrnet_tf.groundwater.steady import Darcy
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.inversion.sections import Water
from drkrnet_tf.problem.flow import FlowModel, PumpingTest, Side, Well
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK

GRID = Grid(40, 24, (0.0, 1000.0), (0.0, 600.0))  # in metres and days
PRIOR = GaussianField(2.0, 1.0, (200.0, 200.0))
FIRST_SAMPLES, LATER_SAMPLES = 512, 192
POROSITY = 0.2
TIMES = {"2 yr": 730.0, "ever": np.inf}
SIGMA = {"head": 0.02, "lnk": 0.3}
UNREAD = 1e3  # a sigma that leaves a reading out, so that all choices share one set-up, which is compiled once
OLD_WELLS = [(120, 130), (330, 250), (140, 480), (560, 90), (700, 330), (900, 160)]
EVEN_WELLS = [(250, 150), (750, 150), (500, 300), (250, 450), (750, 450)]
WETLAND = (430.0, 500.0)
PROTECTED = 100.0  # no well may be drilled this near it
BANDS = np.array([0.05, 0.2, 0.4, 0.6, 0.8, 0.95])


def site() -> FlowModel:
    closed = FlowModel.closed(GRID)
    return replace(
        closed,
        sides=closed.sides | {"left": Side("head", np.full(24, 105.0)), "right": Side("head", np.full(24, 100.0))},
        thickness=10 * closed.thickness,
        recharge=closed.recharge + 2e-4,
        wells=(Well("Supply", 812.5, 287.5, -80.0),),
        tests=(PumpingTest("Planned", (Well("Planned", 587.5, 412.5, -200.0),)),),
    )


def wells_at(places: list[tuple[int, int]], stem: str, kinds: list[str]) -> Observations:
    x, y = np.repeat(np.array(places, float), len(kinds), 0).T
    names = tuple(f"{stem}{number}" for number in range(len(places)) for _ in kinds)
    kind = np.tile(kinds, len(places))
    return replace(Observations.heads_at(names, x, y), kind=kind, sigma=np.array([SIGMA[one] for one in kind]))


def draw_truths(count: int, rng: np.random.Generator) -> np.ndarray:
    """From the dense covariance, and not by the product's own prior."""
    x, y = (axis.ravel() for axis in np.meshgrid(GRID.x_centres, GRID.y_centres))
    root = np.linalg.cholesky(PRIOR.covariance(x[:, None] - x, y[:, None] - y))
    return PRIOR.mean + (rng.standard_normal((count, len(x))) @ root.T).reshape(count, *GRID.shape)


class Study:
    """A new well gives a head and, for a forecast of drawdown, a core too."""

    def __init__(self, kind: str, folder: Path) -> None:
        forecast = Observations.heads_at(("Wetland",), *np.array([WETLAND]).T)
        if kind == "drawdown":
            forecast = replace(forecast, kind=np.array([kind]), test=np.array([0]))
        lattice = [(x, y) for y in range(60, 600, 120) for x in range(75, 1000, 140)]
        allowed = [place for place in lattice if np.hypot(*np.subtract(place, WETLAND)) > PROTECTED]
        kinds = ["head", "lnk"] if kind == "drawdown" else ["head"]
        self.old = wells_at(OLD_WELLS, "old", ["head"])
        self.even = wells_at(EVEN_WELLS, "even", kinds)
        offered = wells_at(allowed, "new", kinds)
        self.everything = Observations.joined([self.old, self.even, offered])
        self.problem = Problem(site(), self.old, PRIOR, forecasts=forecast)
        self.candidates = folder / "candidates.csv"
        columns = {name: getattr(offered, name) for name in ("x", "y", "kind", "sigma")}
        write_table(self.candidates, {"name": offered.names, **columns})

    def invert(self, readings: np.ndarray, added: Sequence[Sequence[str]], samples: int) -> Iterator[Posterior]:
        """For each truth's `readings` of `everything`, those of the old wells and of the wells that it has `added`."""
        names = np.array(self.everything.names)
        are_read = np.array([np.isin(names, [*self.old.names, *new]) for new in added])
        is_ever_read = np.asarray(are_read.any(0))
        for seed, (values, is_read) in enumerate(zip(readings, are_read, strict=True)):
            seen = replace(self.everything, value=values, sigma=np.where(is_read, self.everything.sigma, UNREAD))
            yield dk.invert(replace(self.problem, observations=seen[is_ever_read]), samples=samples, seed=seed)


def capture(model: SteadyFlows, fields: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    transport = Transport(POROSITY * model.mesh.flow.thickness)
    fates = follow(model, {LNK: fields}, transport, ["Supply"], [*TIMES.values()], np.empty((0, 2)), rng)
    return fates.capture["Supply"]


def discrepancy(model: SteadyFlows, fields: np.ndarray) -> float:
    """The largest share by which the water budget of a field fails to close."""
    return max(Water(flows.heads, flows.budget()).discrepancy for flows in model.of({LNK: fields}))


def ratio(above: np.ndarray, below: np.ndarray) -> str:
    """Of two sums over the truths, with its standard error."""
    share = above.sum() / below.sum()
    return f"{share:.3f} +- {np.linalg.norm(above - share * below) / abs(below.sum()):.3f}"


def report_design(errors: dict[str, list[float]], variances: dict[str, list[float]], expected: list[float]) -> None:
    squared = {name: np.mean(np.square(values)) for name, values in errors.items()}
    spread = {name: np.sqrt(np.mean(values)) for name, values in variances.items()}
    for name in errors:
        lowered = 1 - squared[name] / squared["old"]
        click.echo(f"{name:7} squared error {squared[name]:.3g} ({lowered:.0%} lower), rms std {spread[name]:.3g}")
    old, even, chosen = (np.square(errors[name]) for name in ("old", "even", "chosen"))
    click.echo(f"Chosen over even wells: the fall in the squared error {ratio(old - chosen, old - even)}")
    click.echo(f"Chosen over even wells: the squared error that is left {ratio(chosen, even)}")
    predicted, found = (1 - np.sqrt(np.mean(after)) / spread["old"] for after in (expected, variances["chosen"]))
    click.echo(f"Reduction of the standard deviation: predicted {predicted:.1%}, by inverting again {found:.1%}")


def report_capture(chances: np.ndarray, captured: np.ndarray) -> None:
    """Both are (truths, times, ny, nx). The error is over the truths, since one truth's cells go together."""
    for index, label in enumerate(TIMES):
        for low, high in pairwise(BANDS):
            inside = (low <= chances[:, index]) & (chances[:, index] <= high)
            cells, hits = inside.sum((1, 2)), np.sum(inside * captured[:, index], (1, 2))
            click.echo(f"{label}: of {cells.sum():,} cells at {low} to {high}, {ratio(hits, cells)} are captured")


@click.command()
@click.option("--truths", default=40)
@click.option("--forecast", type=click.Choice(["head", "drawdown"]), default="head")
@click.option("--seed", default=0)
def main(truths: int, forecast: str, seed: int) -> None:
    """For each truth: invert six heads, track, choose five wells, and invert with those, and with five even ones."""
    rng = np.random.default_rng(seed)
    fields = draw_truths(truths, rng)
    errors: dict[str, list[float]] = defaultdict(list)
    variances: dict[str, list[float]] = defaultdict(list)
    verdicts = Counter[str]()

    def score(name: str, number: int, posterior: Posterior) -> None:
        assert posterior.forecast_samples is not None
        errors[name].append(posterior.forecast_samples.mean() - exact[number, -1])
        variances[name].append(posterior.forecast_samples.var(ddof=1))
        verdicts[posterior.diagnostics.verdict] += 1
        click.echo(f"{name} {number + 1}: error {errors[name][-1]:+.4f}, std {np.sqrt(variances[name][-1]):.4f}")

    with tempfile.TemporaryDirectory() as folder:
        study = Study(forecast, Path(folder))
        assert study.problem.forecasts is not None
        exact = Darcy(site(), Observations.joined([study.everything, study.problem.forecasts])).predict(fields)
        readings = rng.normal(exact[:, :-1], study.everything.sigma)
        model = SteadyFlows(site())
        chosen, expected, chances, captured = [], [], [], []
        for number, posterior in enumerate(study.invert(readings, [[]] * truths, FIRST_SAMPLES)):
            score("old", number, posterior)
            design = dk.design(study.problem, posterior, study.candidates, count=5, thin=False)
            chosen.append(design.chosen["name"])
            expected.append(design.narrowing["std_after"][0] ** 2)
            chances.append(capture(model, posterior.samples, rng))
            captured.append(capture(model, fields[number][None], rng))
    report_capture(np.array(chances), np.array(captured))
    click.echo(f"The truths' water budgets close to {discrepancy(model, fields):.0e}")
    for name, added in {"even": [study.even.names] * truths, "chosen": chosen}.items():
        for number, posterior in enumerate(study.invert(readings, added, LATER_SAMPLES)):
            score(name, number, posterior)
    click.echo(f"Verdicts: {dict(verdicts)}")
    report_design(errors, variances, expected)


if __name__ == "__main__":
    main()
