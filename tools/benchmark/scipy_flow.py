"""The paper's flow by SciPy and PyAMG, as a careful user would write it. It shares no code with the product."""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from unittest import mock

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

Solve = Callable[[np.ndarray], np.ndarray]
Spread = Callable[[Callable[[np.ndarray], np.ndarray], np.ndarray], np.ndarray]


def _matrix(diagonal: np.ndarray, east: np.ndarray, north: np.ndarray) -> sparse.csr_matrix:
    nx = len(diagonal) - len(north)
    return sparse.diags([diagonal, -east, -east, -north, -north], [0, 1, -1, nx, -nx], format="csr")


def banded(diagonal: np.ndarray, east: np.ndarray, north: np.ndarray) -> Solve:
    bands = np.zeros((len(diagonal) - len(north) + 1, len(diagonal)), order="F")
    bands[0], bands[1, :-1], bands[-1, : len(north)] = diagonal, -east, -north
    factor = linalg.cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)
    return partial(linalg.cho_solve_banded, (factor, True), check_finite=False)


def superlu(*bands: np.ndarray) -> Solve:
    return splu(_matrix(*bands).T, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve


def multigrid(*bands: np.ndarray) -> Solve:
    import pyamg

    return partial(pyamg.ruge_stuben_solver(_matrix(*bands)).solve, tol=1e-5, accel="cg")


@dataclass(frozen=True)
class Flow:
    """A source of 3, zero head on the left and right, and no flow through the top and bottom."""

    dx: float
    dy: float
    factorise: Callable[..., Solve] = banded

    def _system(self, field: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, Solve]:
        resistivity = np.exp(-field.astype(float))
        along_x, along_y = np.pad(resistivity, [(0, 0), (1, 1)]), np.pad(resistivity, [(1, 1), (0, 0)])
        x = 2 * self.dy / self.dx / (along_x[:, 1:] + along_x[:, :-1])
        y = 2 * self.dx / self.dy / (along_y[1:] + along_y[:-1])
        y[[0, -1]], east = 0, x[:, 1:].copy()
        east[:, -1] = 0
        diagonal = x[:, 1:] + x[:, :-1] + y[1:] + y[:-1]
        return resistivity, x, y, self.factorise(diagonal.ravel(), east.ravel()[:-1], y[1:-1].ravel())

    def heads(self, field: np.ndarray) -> np.ndarray:
        return self._system(field)[-1](np.full(field.size, 3 * self.dx * self.dy)).reshape(field.shape)

    def heads_and_gradient(self, field: np.ndarray) -> np.ndarray:
        """The heads, and the gradient of half their sum of squares with respect to ln K."""
        resistivity, x, y, solve = self._system(field)
        heads = solve(np.full(field.size, 3 * self.dx * self.dy))
        u, v = (np.pad(part.reshape(field.shape), 1) for part in (heads, solve(heads)))
        by_x = x**2 * self.dx / self.dy * np.diff(u[1:-1], axis=1) * np.diff(v[1:-1], axis=1)
        by_y = y**2 * self.dy / self.dx * np.diff(u[:, 1:-1], axis=0) * np.diff(v[:, 1:-1], axis=0)
        gradient = -resistivity / 2 * (by_x[:, 1:] + by_x[:, :-1] + by_y[1:] + by_y[:-1])
        return np.array([u[1:-1, 1:-1], gradient], np.float32)

    def readings(self, x: np.ndarray, y: np.ndarray, field: np.ndarray) -> np.ndarray:
        """At points among the cell centres, by bilinear weights times K."""
        (column, across), (row, up) = np.divmod(x / self.dx - 0.5, 1), np.divmod(y / self.dy - 0.5, 1)
        cells = (
            (row + np.array([[0], [0], [1], [1]])).astype(int),
            (column + np.array([[0], [1], [0], [1]])).astype(int),
        )
        weights = np.array([(1 - up) * (1 - across), (1 - up) * across, up * (1 - across), up * across])
        return np.average(self.heads(field)[cells], 0, weights * np.exp(field[cells]))


@contextmanager
def on_every_core() -> Iterator[Spread]:
    """Yield `spread(function, fields)`, which runs a process on each core, each with one thread."""
    with mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1"):
        pool = multiprocessing.get_context("spawn").Pool()
    with pool:
        yield lambda function, fields: np.array(pool.map(function, fields))
