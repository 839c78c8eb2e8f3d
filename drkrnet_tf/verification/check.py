"""Trying a problem before any inversion: its readings against its prior, and what they would be in a user's field."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from drkrnet_tf.diagnostics.verdict import Check
from drkrnet_tf.errors import InputError
from drkrnet_tf.formats.examples import Scale, place, to_lnk
from drkrnet_tf.formats.grids import read_field
from drkrnet_tf.formats.limits import require_memory
from drkrnet_tf.inversion.predictors import built_in_model
from drkrnet_tf.problem.problem import Problem

if TYPE_CHECKING:
    from drkrnet_tf.priors.prior import Prior

DRAWS = 64
SEED = 0


def compare_with_prior(problem: Problem, prior: "Prior") -> Check:
    """Run draws of `prior` through the built-in solver, and see whether the problem's readings are within reach."""
    from drkrnet_tf.diagnostics.plausibility import check_plausibility
    from drkrnet_tf.learning.priors import joint_prior  # `solve` may need no TensorFlow

    flow = problem.require_flow()
    readings = problem.observations
    ny, nx = (size + 2 * flow.padding.cells for size in problem.grid.shape)
    bytes_per_cell = 32 * min(nx, ny) + 80 * DRAWS * (1 + len(flow.tests))  # the solver's factor, and its vectors
    require_memory(bytes_per_cell * nx * ny, "Solving draws of the prior", "Use a coarser grid, or give --no-draws.")
    rows = np.nan_to_num(joint_prior(problem, prior).sample(DRAWS, SEED))
    predicted = built_in_model(problem, readings).readings(rows)
    return check_plausibility(readings, predicted, readings.sigma, flow.tests)


def read_lnk(problem: Problem, path: Path, scale: Scale | None, variable: str | None, layer: int | None) -> np.ndarray:
    """Without a `scale`, the field is ln K, unless it looks like K. Uniform and zoned fields are ln K."""
    k_unit = {"k": problem.units.of("speed") or "", None: ""}.get(scale)
    values = read_field(path, problem.grid, variable=variable, layer=layer, length=problem.units.length, k_unit=k_unit)
    values[~problem.active] = np.nan
    if scale is None and _looks_like_k(values[np.isfinite(values)]):
        raise InputError(f"{path}: the values look like K, not ln K. Say what they are with --scale k, lnk or log10k.")
    field = to_lnk(values, scale or "lnk")
    if (gaps := problem.active & np.isnan(field)).any():
        cell = place(str(path), gaps)
        raise InputError(f"{cell}: an active cell has no data, or K of zero or less. Fill it, or mark it inactive.")
    return field


def _looks_like_k(values: np.ndarray) -> bool:
    """None is negative, and all are tiny (as in m/s) or some are large (as in millidarcy)."""
    return bool(values.size and values.min() >= 0 and (0 < values.max() < 0.1 or values.max() > 15))
