"""Checks of the built-in flow model itself, which solve a few of the posterior's samples again."""

from dataclasses import replace

import numpy as np

from drkrnet_tf.diagnostics import padding, river_bed
from drkrnet_tf.diagnostics.verdict import Check, Diagnostics
from drkrnet_tf.groundwater.steady import solve_heads
from drkrnet_tf.inversion.predictors import built_in_model
from drkrnet_tf.inversion.result import Posterior
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.pumping import actions, before_schedules


def with_model_doubts(problem: Problem, posterior: Posterior) -> Diagnostics:
    """The posterior's diagnostics, with checks of the rivers' beds and of the padding where the problem needs them."""
    flow = problem.require_flow()
    checks = list(posterior.diagnostics.checks)
    if flow.river_bottom is not None:
        fields, others = _first(posterior, river_bed.SAMPLES)
        checks.append(
            river_bed.check_river_bed(flow, solve_heads(before_schedules(flow), fields, problem.unknowns, others))
        )
    if flow.padding.endless and flow.padding.cells:
        checks += _check_reach(problem, posterior)
    elif flow.padding.cells and problem.forecasts and (problem.forecasts.kind != "lnk").any():
        checks.append(_check_forecasts(problem, problem.forecasts, posterior))
    return replace(posterior.diagnostics, checks=checks)


def _check_reach(problem: Problem, posterior: Posterior) -> list[Check]:
    flow = problem.require_flow()
    asked = Observations.joined([problem.observations, *filter(None, [problem.forecasts])])
    longest = max((action.lags.max() for action in actions(flow, asked)), default=0.0)
    if not longest:
        return []
    spread = padding.spread_of_drawdown(flow, posterior.samples, problem.unknowns, posterior.unknowns, longest)
    return [padding.check_reach(flow, spread)]


def _check_forecasts(problem: Problem, forecasts: Observations, posterior: Posterior) -> Check:
    assert posterior.forecast_samples is not None
    flow = problem.require_flow()
    at_rest = Observations.heads_at(forecasts.names, forecasts.x, forecasts.y)
    points = Observations.joined([forecasts, at_rest])
    fields, others = _first(posterior, padding.SAMPLES)
    near, far = (
        built_in_model(replace(problem, flow=case), points).predict(fields, others)
        for case in (flow, padding.reaching_further(flow))
    )
    moves, moves_at_rest = np.split(far - near, 2, axis=1)
    if "head" in problem.observations.kind:  # those readings would tie the head at rest down, wherever the edge lay
        moves -= np.where(forecasts.kind == "head", moves_at_rest, 0)
    of_flow = forecasts.kind != "lnk"
    judged = forecasts[of_flow]
    names = [f"the {kind} at {name}" for kind, name in zip(judged.kind, judged.names, strict=True)]
    return padding.check_padding(names, posterior.forecast_samples[:, of_flow], moves[:, of_flow])


def _first(posterior: Posterior, count: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """So many samples of ln K, and of the other unknowns."""
    return posterior.samples[:count], {name: samples[:count] for name, samples in posterior.unknowns.items()}
