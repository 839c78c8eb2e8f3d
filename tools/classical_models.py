"""How often does `diagnose` pick the true model of a synthetic test, and do its intervals hold the truth?"""

from collections import defaultdict
from dataclasses import replace

import click
import numpy as np
from scipy import integrate
from scipy.special import exp1

import drkrnet_tf as dk
from drkrnet_tf.diagnostics.classical import IMAGES, theis_drawdowns
from drkrnet_tf.groundwater.wells import WellField
from drkrnet_tf.problem.flow import SIDES, FlowModel, Padding, PumpingTest, Side, Well
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem

MODELS = ("confined", "leaky", "unconfined", "barrier", "recharge boundary")
APART = 1.5  # the rms by which a model differs from the best Theis curve, in units of the errors
MEMORY = 2.0  # of a drift, in e-folds of time


def synthetic_test(model: str, rng: np.random.Generator, drift: float = 0.0) -> tuple[Problem, dict[str, float]]:
    """One to four wells, with noise of 0.2 to 2% of the largest drawdown and a `drift` of that share; and the truth."""
    while True:
        flow, seen, truth = _exact_test(model, rng)
        largest = seen.value.max()
        sigma = largest * _spread(rng, 0.002, 0.02)
        from_theis = np.sqrt(np.mean((theis_drawdowns(flow, seen, seen) - seen.value) ** 2))
        is_inside = truth.get("distance", np.inf) > 1.2 * np.hypot(seen.x, seen.y).max()
        if model == "confined" or (is_inside and from_theis > APART * sigma + drift * largest):
            break
    logs = np.log(seen.detail("time"))
    correlation = (seen.x == seen.x[:, None]) * np.exp(-np.abs(logs - logs[:, None]) / MEMORY)
    covariance = sigma**2 * np.eye(len(seen)) + (drift * largest) ** 2 * correlation
    values = rng.multivariate_normal(seen.value, covariance, method="cholesky")
    return Problem(flow, replace(seen, value=values)), truth


def _exact_test(model: str, rng: np.random.Generator) -> tuple[FlowModel, Observations, dict[str, float]]:
    """By Theis's and Hantush's formulas, and image wells. Only a water table's drawdowns are the package's own."""
    transmissivity, storage = _spread(rng, 3e-4, 3e-2), _spread(rng, 3e-5, 3e-3)
    rate, end = transmissivity * _spread(rng, 1, 5), _spread(rng, 2e4, 3e5)
    flow = _open_aquifer(rate, _spread(rng, 8, 40), storage)
    seen = _sensors(rng, end)
    times, places = seen.detail("time"), seen.x + 1j * seen.y
    u = np.abs(places) ** 2 * storage / (4 * transmissivity * times)
    truth = {"transmissivity": transmissivity, "storativity": storage}
    well_function = exp1(u)
    if model == "leaky":
        truth["resistance"] = end * _spread(rng, 0.01, 0.5) / storage
        leaks = np.abs(places) ** 2 / (4 * transmissivity * truth["resistance"])
        logs = np.linspace(np.log(u), np.log(u + 40), 2001)
        well_function = integrate.trapezoid(np.exp(-np.exp(logs) - leaks * np.exp(-logs)), logs, axis=0)
    if model in IMAGES:
        truth["distance"] = np.sqrt(transmissivity * end / storage) * _spread(rng, 0.05, 0.5)
        image = 2 * truth["distance"] * np.exp(2j * np.pi * rng.random())
        well_function += IMAGES[model] * exp1(u * np.abs(1 - image / places) ** 2)
    drawdowns = rate / (4 * np.pi * transmissivity) * well_function
    if model == "unconfined":
        truth |= {"specific_yield": rng.uniform(0.03, 0.3), "anisotropy": _spread(rng, 0.02, 1)}
        column = replace(flow, specific_yield=np.full((1, 1), truth["specific_yield"]), anisotropy=truth["anisotropy"])
        wells = WellField(column, seen)
        drawdowns = wells.readings(wells.stated(np.array([transmissivity])))[0]
    return flow, replace(seen, value=drawdowns), truth


def _open_aquifer(rate: float, thickness: float, storage: float) -> FlowModel:
    return replace(
        FlowModel.closed(dk.Grid(1, 1, (-200, 200), (-200, 200))),
        sides=dict.fromkeys(SIDES, Side("head", np.zeros(1))),
        padding=Padding(8, 2.5, endless=True),
        thickness=np.full((1, 1), thickness),
        storage=np.full((1, 1), storage),
        tests=(PumpingTest("T", (Well("P", 0.0, 0.0, -rate, 0.1),)),),
        has_grid=False,
    )


def _sensors(rng: np.random.Generator, end: float) -> Observations:
    wells, count = int(rng.integers(1, 5)), int(rng.choice([15, 30, 60]))
    places = np.repeat([_spread(rng, 8, 100) * np.exp(2j * np.pi * rng.random()) for _ in range(wells)], count)
    points = Observations.heads_at(tuple(f"M{row // count}" for row in range(len(places))), places.real, places.imag)
    times = np.tile(np.geomspace(30, end, count), wells)
    return replace(points, kind=np.full(len(times), "drawdown"), test=0 * points.test, details={"time": times})


def _spread(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@click.command(context_settings={"show_default": True})
@click.option("--tests", default=40, help="They take the models in turn.")
@click.option("--drift", default=0.0, help="Of each series, as a share of the largest drawdown.")
@click.option("--seed", default=0)
def main(tests: int, drift: float, seed: int) -> None:
    """Diagnose synthetic pumping tests."""
    rng = np.random.default_rng(seed)
    right = 0
    holds = defaultdict(list)
    for number in range(tests):
        model = MODELS[number % len(MODELS)]
        problem, truth = synthetic_test(model, rng, drift)
        table = dk.diagnose(problem).models
        row = table["model"].index(model)
        right += row == 0
        if row:
            click.echo(
                f"Test {number + 1} is {model}, with a weight of {table['weight'][row]:.2f}: {table['model'][0]}"
            )
        for name, value in truth.items():
            holds[name].append(table[f"{name}_q05"][row] <= value <= table[f"{name}_q95"][row])
    click.echo(f"The true model came first in {right} of {tests}. Its 90% intervals held:")
    for name, held in holds.items():
        click.echo(f"  {name}: {sum(held)} of {len(held)}")


if __name__ == "__main__":
    main()
