"""The peer that users have today: ES-MDA, from `iterative_ensemble_smoother`, on the cells themselves."""

from collections.abc import Callable
from typing import Any

import numpy as np

from drkrnet_tf.errors import optional_module
from drkrnet_tf.problem.problem import Problem


def smoother_package() -> Any:
    return optional_module("iterative_ensemble_smoother", "esmda")


def es_mda(
    problem: Problem,
    examples: np.ndarray,
    steps: int,
    seed: int,
    log_heads: bool = False,
    predict: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Update `examples`, (members, ny, nx), and keep them within their range. `log_heads` suits relative noise.

    `predict` maps members to their readings, by default through the product's solver.
    """
    seen, fields = problem.observations, examples
    if predict is None:
        from drkrnet_tf.groundwater.steady import Darcy

        predict = Darcy(problem.require_flow(), seen).predict
    values, sigma = (np.log(seen.value), seen.sigma / seen.value) if log_heads else (seen.value, seen.sigma)
    smoother = smoother_package().ESMDA(np.float32(sigma**2), np.float32(values), alpha=steps, seed=seed)
    limits = examples.min(), examples.max()
    for _ in range(steps):
        readings = predict(fields).astype(np.float32)
        smoother.prepare_assimilation(Y=(np.log(readings) if log_heads else readings).T)
        members = smoother.assimilate_batch(X=fields.reshape(len(fields), -1).T)
        fields = members.T.reshape(fields.shape).clip(*limits).astype(np.float32, order="C", copy=False)
    return fields
