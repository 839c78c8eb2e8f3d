"""What the mesh would give between two near places, if the aquifer were uniform and had no end.

Less this, and plus the exact solution for the same aquifer, the mesh's response is right however near a well it is
read, and however coarse the cells are. The error of a short series in time cancels as well. In an open aquifer,
what lies beyond the padding is added in the same way, so a few rings will do.
"""

import numpy as np
import tensorflow as tf
from numpy.polynomial.chebyshev import chebpts1, chebvander

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.groundwater.mesh import FiniteVolumeMesh
from drkrnet_tf.groundwater.splines import LogSplines

_SINKS = np.arange(-28, 10, 0.25)  # ln of a cell's sink over its transmissivity
_BIN = 0.025  # in ln of an eigenvalue


class Lattice:
    """Moments for a `TimeSeries` of so many `terms`, from each link's `densities` on the `eigenvalues` of the mesh."""

    def __init__(self, grid: Grid, eigenvalues: np.ndarray, densities: np.ndarray, terms: int) -> None:
        self._area = grid.dx * grid.dy
        table = []
        for sink in np.exp(_SINKS):
            z = sink / (eigenvalues + sink)
            table.append(densities / (eigenvalues + sink) @ chebvander(2 * z - 1, terms - 1))
        self._table = LogSplines(_SINKS, np.array(table))
        # The same moments come from weights on these few values of z.
        nodes = chebpts1(terms)
        self._z = (nodes + 1) / 2
        self._to_weights = np.linalg.inv(chebvander(nodes, terms - 1))

    @classmethod
    def endless(cls, grid: Grid, ends: np.ndarray, terms: int) -> "Lattice":
        """For links whose `ends` are (links, 2, 2)."""
        return cls(grid, *_spectra(grid, ends, terms), terms)

    @classmethod
    def beyond(cls, mesh: FiniteVolumeMesh, terms: int) -> "Lattice":
        """What the padding's coarse rings and its edge take from the endless one. That is alike for all links."""
        grid = mesh.flow.grid
        eigenvalues, densities = _spectra(grid, np.full((1, 2, 2), (grid.x_centres[0], grid.y_centres[0])), terms)
        along_x, in_x = mesh.waves(mesh.widths_x)
        along_y, in_y = mesh.waves(mesh.widths_y)
        at_middle = np.outer(in_x[len(in_x) // 2], in_y[len(in_y) // 2])
        eigenvalues = np.append(eigenvalues, grid.dx * grid.dy * np.add.outer(along_x, along_y))
        densities = np.append(densities, -grid.dx * grid.dy * at_middle**2)
        return cls(grid, eigenvalues, densities[None], terms)

    def moments(self, mass: tf.Tensor, leakage: tf.Tensor | None) -> tf.Tensor:
        """Those of `Diffusion` times T, (batch, links, terms). Arguments are per area, over T, (batch, links)."""
        sink = mass if leakage is None else mass + leakage
        moments = self._table(sink * self._area)
        if leakage is None:
            return moments
        # The table is for z = sink / (eigenvalue + sink), and the mesh's z has only the mass on top.
        angles = 2 * tf.acos(tf.sqrt((mass / sink)[..., None] * self._z))
        polynomials = tf.cos(angles[..., None] * np.arange(len(self._z)))
        return ((moments @ self._to_weights)[:, :, None] @ polynomials)[:, :, 0]


def _spectra(grid: Grid, ends: np.ndarray, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """The five-point stencil's eigenvalues in narrow bins, and each link's weight on them, (links, bins)."""
    waves, shares = _waves(min(0.2, 3 / terms))
    along = (2 * np.sin(waves / 2)) ** 2
    logs = np.log(np.add.outer(along * grid.dy / grid.dx, along * grid.dx / grid.dy)).ravel()
    below, past = np.divmod((logs - logs.min()) / _BIN, 1)
    below = below.astype(int)
    count = below.max() + 2
    in_cells = (ends - (grid.x_centres[0], grid.y_centres[0])) / (grid.dx, grid.dy)
    nodes, offsets = np.divmod(in_cells[..., None], 1)
    amplitudes = np.exp(1j * nodes * waves) * (1 - offsets + offsets * np.exp(1j * waves))  # of bilinear weights
    densities = np.zeros((len(ends), count))
    for density, (in_x, in_y) in zip(
        densities, shares * (amplitudes[:, 0] * amplitudes[:, 1].conj()).real, strict=True
    ):
        weights = np.outer(in_x, in_y).ravel()
        density += np.bincount(below, weights * (1 - past), count) + np.bincount(below + 1, weights * past, count)
    return np.exp(logs.min() + _BIN * np.arange(count)), densities


def _waves(step: float) -> tuple[np.ndarray, np.ndarray]:
    """The midpoint rule for a mean from 0 to pi. Its nodes are `step` apart in their logarithm, until they are even."""
    longest, knee = 1e-7, 0.3
    last = np.arcsinh(np.sinh(np.pi / knee) / longest)
    edges, step = np.linspace(0, last, int(last / step), retstep=True)
    middles = edges[1:] - step / 2
    inner = longest * np.sinh(middles)
    return knee * np.arcsinh(inner), knee * longest * np.cosh(middles) / np.hypot(1, inner) * step / np.pi
