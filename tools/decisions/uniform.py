"""The capture zones of one well in uniform flow, against the closed form of Bear and Jacobs."""

from dataclasses import replace

import click
import numpy as np

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.groundwater.budget import SteadyFlows
from drkrnet_tf.groundwater.particles import Transport, follow
from drkrnet_tf.problem.flow import FlowModel, Side, Well
from drkrnet_tf.problem.unknowns import LNK

GRID = Grid(101, 61, (-805.0, 205.0), (-305.0, 305.0))
FLUX = 0.01  # along x, for each unit of width
RATE = 3.0
PORE_DEPTH = 2.0
TIME = 40_000.0
SPILLS = np.array([(-600.0, 50.0), (-200.0, -80.0)])


def head(x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
    """For a transmissivity of 1, with the well at the origin."""
    return -FLUX * x + RATE / (2 * np.pi) * np.log(np.hypot(x, y))


def travel_time(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """To the well, or infinite for water that passes it."""
    reach = RATE / (2 * np.pi * FLUX)  # from the well to the point of stagnation
    aside = np.abs(y) + 1e-9
    angle = np.arctan2(aside, -x)
    with np.errstate(invalid="ignore"):
        lag = np.log(np.sin(angle) / np.sin(angle + aside / reach))
    return np.where(angle + aside / reach < np.pi, PORE_DEPTH / FLUX * (-x + reach * lag), np.inf)


def compare() -> dict[str, float]:
    """The cells that are wrongly in or out of each zone, as a share of it; and the largest error of a spill's time."""
    sides = {name: Side("head", head(x, GRID.y_centres)) for name, x in zip(("left", "right"), GRID.x, strict=True)}
    sides |= {name: Side("head", head(GRID.x_centres, y)) for name, y in zip(("bottom", "top"), GRID.y, strict=True)}
    model = SteadyFlows(replace(FlowModel.closed(GRID), sides=sides, wells=(Well("W", 0, 0, -RATE),)))
    transport = Transport(np.full(GRID.shape, PORE_DEPTH))
    samples = {LNK: np.zeros((1, *GRID.shape))}
    fates = follow(model, samples, transport, ["W"], [TIME, np.inf], SPILLS, np.random.default_rng(0))

    exact = travel_time(*np.meshgrid(GRID.x_centres, GRID.y_centres))
    zones = {"zone within a time": exact <= TIME, "whole zone": np.isfinite(exact)}
    errors = {}
    for found, (name, expected) in zip(fates.capture["W"], zones.items(), strict=True):
        errors[name] = np.sum(found != expected) / expected.sum()
    return errors | {"travel time": np.abs(fates.times[0] / travel_time(*SPILLS.T) - 1).max()}


@click.command()
def main() -> None:
    """The grid has 101 x 61 cells, and its sides have the closed form's heads."""
    for name, error in compare().items():
        click.echo(f"{name}: off by {error:.2%}")


if __name__ == "__main__":
    main()
