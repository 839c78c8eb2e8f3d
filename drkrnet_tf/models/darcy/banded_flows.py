"""The steady flows of a few aquifers, which LAPACK solves sooner than TensorFlow could compile its solver."""

from collections.abc import Iterator, Mapping

import numpy as np
import tensorflow as tf
from scipy import linalg
from threadpoolctl import threadpool_limits

from drkrnet_tf.models.darcy.flows import INNER, Flows, SteadyFlows
from drkrnet_tf.models.forward import require_solved
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.training.batches import BATCH

MOST_OPERATIONS = 2e10  # in all the factorisations, which then take about as long as compiling


class BandedFlows(SteadyFlows):
    """It factorises each aquifer's equations as a band matrix, in float64, unless they are too many or too large."""

    def of(self, samples: Mapping[str, np.ndarray]) -> Iterator[Flows]:
        free = self.mesh.free
        if len(samples[LNK]) * free.size * min(free.shape) ** 2 > MOST_OPERATIONS:
            yield from super().of(samples)
            return
        rows = np.nan_to_num(self._layout.pack_arrays(samples))
        for start in range(0, len(rows), BATCH):
            flows = self._of_batch(rows[start : start + BATCH])
            require_solved(flows.heads, samples[LNK][start : start + BATCH])
            yield flows

    def _of_batch(self, rows: np.ndarray) -> Flows:
        properties = self._aquifer.properties(self._layout.unpack(tf.constant(rows)))
        terms = self._terms(properties, self._aquifer.conductances(properties))
        lift = np.asarray(self._aquifer.lift(properties), float)
        heads = np.zeros((len(rows), *lift.shape[-2:])) + lift.reshape(-1, *lift.shape[-2:])
        imbalance = self._at(heads, terms).imbalance()[INNER]
        leaks = sum((leak for leak, _ in terms.leaks.values()), np.zeros_like(heads))[INNER]
        with threadpool_limits(1, "blas"):  # threads only slow so narrow a band
            for member, parts in enumerate(zip(terms.x, terms.y, leaks, imbalance, strict=True)):
                heads[member][INNER] += _rise(self.mesh.free > 0, *parts)
        return self._at(heads, terms)


def _rise(free: np.ndarray, x: np.ndarray, y: np.ndarray, leak: np.ndarray, inflow: np.ndarray) -> np.ndarray:
    """The rise of the `free` nodes' heads that carries `inflow` away, through the conductances `x`, `y` and `leak`."""
    rows, columns = free.shape
    if columns > rows:  # the band is as wide as a row
        return _rise(free.T, y.T, x.T, leak.T, inflow.T).T
    bands = np.zeros((rows, columns, columns + 1))
    bands[..., 0] = np.where(free, x[:, :-1] + x[:, 1:] + y[:-1] + y[1:] + leak, 1)
    bands[:, :-1, 1] -= x[:, 1:-1] * (free[:, :-1] & free[:, 1:])
    bands[:-1, :, -1] -= y[1:-1] * (free[:-1] & free[1:])
    try:
        factor = linalg.cholesky_banded(
            bands.reshape(free.size, -1).T, overwrite_ab=True, lower=True, check_finite=False
        )
    except linalg.LinAlgError:
        return np.full(free.shape, np.nan)
    return linalg.cho_solve_banded((factor, True), (inflow * free).ravel(), check_finite=False).reshape(free.shape)
