from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from drkrnet_tf.diagnostics.verdict import Check, Diagnostics
from drkrnet_tf.fields.covariance import GaussianField
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.problem.flow import FlowModel, Padding, PumpingTest, Side, Well
from drkrnet_tf.problem.observations import NO_TEST, Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import NO_ZONE, Unknown

EAST, NORTH = 512_000, 5_403_000


@pytest.fixture(scope="session")
def site():
    """20 x 12 cells of 10 x 5 in map coordinates. The north-east corner is inactive; a river runs along row 1."""
    grid = Grid(20, 12, (EAST, EAST + 200), (NORTH, NORTH + 60))
    flow = FlowModel.closed(grid)
    active, conductance, fixed = flow.active.copy(), np.zeros(grid.shape), flow.fixed_head.copy()
    active[8:, 15:], conductance[1], fixed[5, 2] = False, 1.0, 312.0
    well = Well(r"$\well$", EAST + 100, NORTH + 30, -1.0)
    flow = replace(
        flow,
        sides=flow.sides | {"left": Side("head", np.linspace(312.25, 312.75, 12)), "top": Side("flux", np.ones(20))},
        active=active,
        river_conductance=conductance,
        fixed_head=fixed,
        wells=(Well("Supply", EAST + 40, NORTH + 40, 0.5),),
        tests=(PumpingTest(r"_$\bad$ <u>", (well,)), PumpingTest("B", (well,))),
        padding=Padding(6),
    )
    observations = Observations(
        names=("P1", "P2", r"<b>$\x$", "P1"),
        x=EAST + np.array([20.0, 60, 120, 20]),
        y=NORTH + np.array([20.0, 50, 15, 20]),
        value=np.array([312.401, 312.502, 0.3, 0.1]),
        sigma=np.full(4, 0.01),
        kind=np.array(["head", "head", "drawdown", "drawdown"]),
        test=np.array([NO_TEST, NO_TEST, 0, 1]),
    )
    return Problem(flow, observations, title=r"<script>$\title$ & co", notes=("Skipped <i>line</i> 7.",))


@pytest.fixture(scope="session")
def diagnostics():
    return Diagnostics(
        checks=[
            Check("flow", "latent posterior", "ok", "The flow is close.", "Advice that is not needed."),
            Check("misfit", "final samples", "warning", "Two readings are <em>off.", "Look at <kbd>them."),
        ],
        chi_square=1.2,
        standardised_residuals=[0.1, -0.8, 20.0, -5.0],
        outliers=[r"<b>$\x$", "P1"],
        prior_conflict_p=0.4,
        predicted_mean=[312.4, 312.51, 0.1, 0.15],
        predicted_std=[0.005] * 4,
        sigma=[0.01] * 4,
        trace=list(100 / np.arange(1, 60)),
        offsets={"<s>": 0.01},
        pareto_k=0.31,
    )


@pytest.fixture(scope="session")
def samples(site):
    return np.random.default_rng(0).normal(-9, 0.5, (40, *site.grid.shape)).astype("float32")


@pytest.fixture(scope="session")
def richer(site):
    """The same site with recharge, an unknown of each shape, and two forecasts."""
    zones = np.full(site.grid.shape, NO_ZONE)
    zones[:, :5], zones[:, 5:10] = 0, 1
    unknowns = (
        Unknown("rain", "recharge", "uniform", GaussianField(0, 0.25, None)),
        Unknown("stage", "rivers.stage", "zone", GaussianField(0, 1, None), zones, ("upper", "<lower>")),
        Unknown("$bed$", "rivers.conductance", "cell", GaussianField(0, None, (50, 50))),
    )
    flow = replace(site.flow, recharge=site.flow.recharge + 2e-9, river_stage=site.flow.river_stage + 311)
    forecasts = site.observations[np.array([True, False, True, False])]
    return replace(site, flow=flow, unknowns=unknowns, forecasts=forecasts)


@pytest.fixture(scope="session")
def further(site):
    """Draws whose 5%, 50% and 95% quantiles are known: those of `spread` are -1, 0 and 1."""
    spread = np.linspace(-10 / 9, 10 / 9, 41)
    bed = np.where(site.flow.river_conductance > 0, np.log(3), -5.0)
    unknowns = {
        "rain": np.log(1.5) + np.log(1.2) * spread,
        "stage": np.array([0.5, -0.25]) + 0.125 * spread[:, None],
        "$bed$": bed + np.log(2) * spread[:, None, None],
    }
    forecasts = np.array([312.4, 0.3]) + np.array([0.025, 0.05]) * spread[:, None]
    readings = forecasts + 0.01 * spread[:, None]
    sizes = {"variance of ln K": 0.8 * 2**spread}
    return SimpleNamespace(unknowns=unknowns, sizes=sizes, forecast_samples=forecasts, forecast_readings=readings)


@pytest.fixture(scope="session")
def result(richer, samples, diagnostics, further):
    """A posterior of `richer`, whose readings a simulator gave."""
    fields = np.where(richer.active, samples, np.nan)
    settings = {"forward": "simulator", "method": "krnet", "method_reason": "It suits.", "prior": {}}
    predicted = np.array([diagnostics.predicted_mean] * 2)
    maps = {"prior_std": 2 * fields.std(0)}
    parts = richer.grid, fields, diagnostics, settings, {}, None, None, maps, richer
    return Posterior(*parts, predicted=predicted, **vars(further))
