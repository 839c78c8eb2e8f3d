"""The errors that a problem's readings are taken to have."""

from dataclasses import replace

import numpy as np

from drkrnet_tf.diagnostics.fit import offset_name
from drkrnet_tf.inference.noise.model import KnownTerm, NoiseModel, Term
from drkrnet_tf.inference.noise.series import series_terms
from drkrnet_tf.priors.sizes import Size
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import KINDS, Observations
from drkrnet_tf.problem.problem import Problem

OFFSET_WIDTH = 10.0  # an offset's prior standard deviation, in units of the largest reading
FIRST_SIGMA, TYPICAL_SIGMA = 0.3, 0.02  # for an unknown sigma, as shares of the spread of the readings
SIGMA_E_FOLDS = 1.2
SMALLEST_READING = 1e-4  # of the largest; relative noise would vanish with the reading


def noise_model(problem: Problem, seen: Observations, data: np.ndarray) -> NoiseModel:
    """For the readings `seen`, whose `data` are measured from their datum. Forecasts among them have NaN data."""
    levels = _unknown_levels(seen, data)
    of_series = series_terms(problem.flow, seen, data) if isinstance(problem.flow, FlowModel) else ()
    return NoiseModel(seen.sigma, levels, (*_offsets(problem, seen, data), *of_series))


def with_relative_sigma(seen: Observations, values: np.ndarray, share: float | None) -> Observations:
    """The noise is that `share` of each of the `values`, if one is given. A reading of ln K keeps its own."""
    if share is None:
        return seen
    sizes = np.abs(values).clip(SMALLEST_READING * np.abs(values).max())
    return replace(seen, sigma=np.where(seen.kind == "lnk", seen.sigma, share * sizes))


def _unknown_levels(seen: Observations, data: np.ndarray) -> dict[Size, np.ndarray]:
    """One for each noise group whose sigma is to be estimated."""
    levels = {}
    groups = seen.noise_groups
    for group in dict.fromkeys([*KINDS, *groups.tolist()]):
        mask = np.isnan(seen.sigma) & (groups == group)
        if mask.any():
            spread = float(np.nanstd(data[mask]) or np.nanmax(np.abs(data[mask])) or 1.0)
            levels[Size(f"sigma of {group}", TYPICAL_SIGMA * spread, SIGMA_E_FOLDS, FIRST_SIGMA * spread)] = mask
    return levels


def _offsets(problem: Problem, seen: Observations, data: np.ndarray) -> list[Term]:
    """A constant of wide prior, for each test that has an unknown offset and some readings to tell it from."""
    masks = {}
    for index, test in enumerate(problem.flow.tests):
        mask = (seen.test == index) & (seen.kind != "lnk")
        if test.unknown_offset and np.isfinite(data[mask]).any():
            masks[test.name] = mask
    reach = np.abs(data) + np.nan_to_num(seen.sigma)
    width = OFFSET_WIDTH * max((np.nanmax(reach[mask]) for mask in masks.values()), default=0.0)
    return [KnownTerm(offset_name(name), width * mask[None], free=1) for name, mask in masks.items()]
