"""Two-point finite volumes with harmonic means, and the points between nodes where sensors read and wells draw.

Nodes are the cells, any padding, and one outer ring of zero width that carries the sides' fixed heads. Heads are
measured from `datum`, and conductances are divided by each field's geometric mean, so float32 serves any units.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.problem.flow import FlowModel

_Indices = dict[str, Any]
RING: _Indices = {"left": np.s_[1:-1, 0], "right": np.s_[1:-1, -1], "bottom": np.s_[0, 1:-1], "top": np.s_[-1, 1:-1]}
_EDGE: _Indices = {"left": np.s_[1:-1, 1], "right": np.s_[1:-1, -2], "bottom": np.s_[1, 1:-1], "top": np.s_[-2, 1:-1]}


class Conductances(NamedTuple):
    """Between neighbours along x (..., NY, NX + 1) and y (..., NY + 1, NX), and to rivers or leakage (..., NY, NX)."""

    x: tf.Tensor
    y: tf.Tensor
    river: tf.Tensor


def ringed(values: tf.Tensor, width: int = 1) -> tf.Tensor:
    """Surround the last two axes with zeros."""
    return tf.pad(values, [[0, 0]] * (len(values.shape) - 2) + [[width, width]] * 2)


def _trimmed(values: tf.Tensor, axis: int, before: int, after: int) -> tf.Tensor:
    """The same as indexing along one axis, but with a gradient that is many times faster."""
    start, size = [0] * len(values.shape), [-1] * len(values.shape)
    start[axis], size[axis] = before, values.shape[axis] - before - after
    return tf.slice(values, start, size)


def across_x(nodal: tf.Tensor) -> tf.Tensor:
    """The rise across each face along x."""
    return nodal[..., 1:-1, 1:] - nodal[..., 1:-1, :-1]


def across_y(nodal: tf.Tensor) -> tf.Tensor:
    return nodal[..., 1:, 1:-1] - nodal[..., :-1, 1:-1]


def outflow(conductances: Conductances, heads: tf.Tensor) -> tf.Tensor:
    """Net flow from each inner node to its neighbours, given heads on all nodes."""
    east = conductances.x * (heads[..., 1:-1, :-1] - heads[..., 1:-1, 1:])
    north = conductances.y * (heads[..., :-1, 1:-1] - heads[..., 1:, 1:-1])
    return east[..., 1:] - east[..., :-1] + north[..., 1:, :] - north[..., :-1, :]


def apply_operator(conductances: Conductances, free: np.ndarray, unknown: tf.Tensor) -> tf.Tensor:
    """The symmetric positive definite operator A on the free nodes."""
    return free * (outflow(conductances, ringed(unknown)) + conductances.river * unknown)


class FiniteVolumeMesh:
    """The parts of the discrete problem that do not depend on the field.

    The head is `lift` plus an unknown that is zero outside `free`. `lift` holds the fixed heads and river stages,
    and `held` marks the nodes of each kind of them. `inflow` is the recharge and the sides' fluxes together.
    """

    def __init__(self, flow: FlowModel) -> None:
        grid, pad = flow.grid, flow.padding.cells
        self.flow, self.margin = flow, pad + 1
        growth = flow.padding.growth ** np.arange(1, pad + 1)
        self.widths_x, self.widths_y = (
            step * np.concatenate([[0], growth[::-1], np.ones(count), growth, [0]])
            for step, count in ((grid.dx, grid.nx), (grid.dy, grid.ny))
        )
        self.active = np.pad(np.pad(flow.active, pad, constant_values=True), 1)
        fixed = np.pad(np.where(flow.active, flow.fixed_head, np.nan), self.margin, constant_values=np.nan)
        inflow = np.pad(flow.recharge * grid.dx * grid.dy, self.margin)
        self.recharge = inflow[1:-1, 1:-1].astype(np.float32)
        self.held = {"fixed_heads": np.isfinite(fixed)}
        self.side_inflow = np.zeros_like(inflow)  # at the ring's nodes, from which it comes
        for name, side in flow.sides.items():
            values = np.pad(side.values, pad, mode="edge")
            if side.kind == "head":
                self.active[RING[name]] = self.active[_EDGE[name]]
                fixed[RING[name]] = np.where(self.active[_EDGE[name]], values, np.nan)
                self.held[f"boundary.{name}"] = np.zeros_like(self.active)
                self.held[f"boundary.{name}"][RING[name]] = self.active[_EDGE[name]]
            else:
                lengths = self.widths_y if name in ("left", "right") else self.widths_x
                self.side_inflow[RING[name]] = values * lengths[1:-1]
                inflow[_EDGE[name]] += self.side_inflow[RING[name]]
        river = np.pad(flow.river_conductance * flow.active, self.margin)
        self.held["rivers.stage"] = np.isnan(fixed) & (river > 0)
        known = np.where(self.held["rivers.stage"], np.pad(flow.river_stage, self.margin), fixed)
        levels = known[np.isfinite(known)]
        if not levels.size:  # leakage or storage holds the heads
            levels = np.zeros(1) if flow.leakage_head is None else flow.leakage_head[flow.active]
        self.datum = float(levels.min() + levels.max()) / 2
        self.lift = np.nan_to_num(known - self.datum).astype(np.float32)
        self.free = (self.active & np.isnan(fixed))[1:-1, 1:-1].astype(np.float32)
        self.inflow = inflow[1:-1, 1:-1].astype(np.float32)
        self._river = river[1:-1, 1:-1].astype(np.float32)
        self._log_thickness = np.log(self.extended(flow.thickness)).astype(np.float32)

    def extended(self, cells: np.ndarray) -> np.ndarray:
        """A given property on all nodes. Padding takes the nearest cell's value, or the mean if that is inactive."""
        active = self.flow.active
        return np.pad(np.where(active, cells, cells[active].mean()), self.margin, "edge")

    def times_area(self, nodal: tf.Tensor) -> tf.Tensor:
        """From a property per area on all nodes to its amount at the inner ones."""
        areas = (self.widths_y[:, None] * self.widths_x * self.active)[1:-1, 1:-1]
        return areas * _trimmed(_trimmed(nodal, -1, 1, 1), -2, 1, 1)

    def cells(self, nodes: tf.Tensor) -> tf.Tensor:
        """The part of a nodal array that lies on the user's grid."""
        return nodes[..., self.margin : -self.margin, self.margin : -self.margin]

    def on_nodes(self, cells: tf.Tensor) -> tf.Tensor:
        """(..., ny, nx) -> (..., NY + 2, NX + 2), where each node outside the grid has its nearest cell's value."""
        for axis in (-2, -1):
            count = cells.shape[axis]
            nearest = np.arange(-self.margin, count + self.margin).clip(0, count - 1)
            cells = tf.gather(cells, nearest, axis=len(cells.shape) + axis)
        return cells

    def level(self, fields: tf.Tensor) -> tf.Tensor:
        """Mean ln K of the active cells, as (batch, 1, 1)."""
        active = self.flow.active
        return tf.reduce_sum(tf.where(active, fields, 0.0), [1, 2], keepdims=True) / float(active.sum())

    def transmissivity(self, fields: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Nodal transmissivity times `scale` as (batch, 1, NY + 2, NX + 2), and `scale` as (batch, 1, 1, 1)."""
        level = self.level(fields)
        contrast = ringed(tf.where(self.flow.active, fields - level, 0.0), self.margin - 1)
        contrast = tf.concat([contrast[:, :1], contrast, contrast[:, -1:]], 1)
        contrast = tf.concat([contrast[..., :1], contrast, contrast[..., -1:]], 2)
        typical = float(self._log_thickness.mean())
        return tf.exp(contrast + (self._log_thickness - typical))[:, None], tf.exp(-level - typical)[:, None]

    def conductances(self, transmissivity: tf.Tensor, scale: tf.Tensor) -> Conductances:
        wx, wy = self.widths_x, self.widths_y[:, None]
        resistivity = 1 / transmissivity
        half_x = (wx / (2 * wy[1:-1])).astype(np.float32) * _trimmed(resistivity, -2, 1, 1)
        half_y = (wy / (2 * wx[1:-1])).astype(np.float32) * _trimmed(resistivity, -1, 1, 1)
        open_x = (self.active[1:-1, 1:] & self.active[1:-1, :-1]) * self._nearness(self.widths_x)
        open_y = (self.active[1:, 1:-1] & self.active[:-1, 1:-1]) * self._nearness(self.widths_y)[:, None]
        return Conductances(
            open_x / (_trimmed(half_x, -1, 1, 0) + _trimmed(half_x, -1, 0, 1)),
            open_y / (_trimmed(half_y, -2, 1, 0) + _trimmed(half_y, -2, 0, 1)),
            self._river * scale,
        )

    def waves(self, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of a uniform line of nodes between fixed heads, and its eigenvectors (inner nodes, waves)."""
        faces = 2 * self._nearness(widths) / (widths[1:] + widths[:-1])
        steps = np.diff(np.eye(len(widths)), axis=0)[:, 1:-1] / np.sqrt(widths[1:-1])
        _, roots, vectors = np.linalg.svd(np.sqrt(faces)[:, None] * steps, full_matrices=False)
        return roots**2, vectors.T / np.sqrt(widths[1:-1, None])

    def _nearness(self, widths: np.ndarray) -> np.ndarray:
        """For each face along an axis, the distance between its cells' centres over that between their nodes.

        In endless padding, neighbouring nodes are the geometric mean of their widths apart. A ladder of such cells
        resists like an even half-space at all scales, where with centred nodes it errs by 2% at a growth of 1.5.
        """
        padding = self.flow.padding
        from_below = np.full(len(widths), 0.5)
        if padding.endless:
            inward = 1 / (1 + np.sqrt(padding.growth))
            from_below[: self.margin] = 1 - inward
            from_below[-self.margin :] = inward
        between_nodes = (widths * (1 - from_below))[:-1] + (widths * from_below)[1:]
        return ((widths[:-1] + widths[1:]) / 2 / between_nodes).astype(np.float32)


def _bracket(widths: np.ndarray, margin: int, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes on each side of each offset from the grid's edge, and their linear weights."""
    centres = np.cumsum(widths) - widths / 2 - widths[:margin].sum()
    low = (np.searchsorted(centres, offset) - 1).clip(0, len(centres) - 2)
    share = (offset - centres[low]) / (centres[low + 1] - centres[low])
    # Never quite on a node: if that node is inactive, its neighbour must be left with some weight.
    return np.stack([low, low + 1], 1), np.stack([1 - share, share], 1).clip(1e-30, 1)


class Points:
    """Places between the nodes.

    Weights are bilinear, multiplied by each node's transmissivity and renormalised. The head's slope jumps with K, and
    these weights follow the jump. A well spreads its rate by the same weights, which keeps reciprocity.
    """

    def __init__(self, mesh: FiniteVolumeMesh, x: np.ndarray, y: np.ndarray) -> None:
        self._mesh, grid = mesh, mesh.flow.grid
        columns, along_x = _bracket(mesh.widths_x, mesh.margin, np.asarray(x, float) - grid.x[0])
        rows, along_y = _bracket(mesh.widths_y, mesh.margin, np.asarray(y, float) - grid.y[0])
        self.nodes = (rows[:, :, None] * mesh.active.shape[1] + columns[:, None]).reshape(-1, 4)
        weights = (along_y[:, :, None] * along_x[:, None]).reshape(-1, 4) * mesh.active.ravel()[self.nodes]
        self._weights = (weights / weights.sum(1, keepdims=True)).astype(np.float32)

    def _corners(self, nodal: tf.Tensor) -> tf.Tensor:
        return tf.gather(tf.reshape(nodal, [-1, nodal.shape[1], self._mesh.active.size]), self.nodes, axis=2)

    def shares(self, transmissivity: tf.Tensor) -> tf.Tensor:
        """Each point's weights on its four `nodes`, (batch, 1, points, 4)."""
        weights = self._weights * self._corners(transmissivity)
        return weights / tf.reduce_sum(weights, -1, keepdims=True)

    def read(self, heads: tf.Tensor, transmissivity: tf.Tensor) -> tf.Tensor:
        """Nodal heads (batch, cases, NY + 2, NX + 2) -> (batch, cases, points)."""
        return tf.reduce_sum(self.shares(transmissivity) * self._corners(heads), -1)

    def local(self, transmissivity: tf.Tensor) -> tf.Tensor:
        """The transmissivity at each point, (batch, 1, points)."""
        return tf.reduce_sum(self._weights * self._corners(transmissivity), -1)

    def spread(self, rates: np.ndarray | tf.Tensor, transmissivity: tf.Tensor) -> tf.Tensor:
        """Rates ([batch,] cases, points) -> inflow to the inner nodes, (batch, cases, NY, NX)."""
        parts = tf.transpose(rates[..., None] * self.shares(transmissivity), (2, 3, 0, 1))
        nodal = tf.transpose(tf.math.unsorted_segment_sum(parts, self.nodes, self._mesh.active.size), (1, 2, 0))
        return tf.reshape(nodal, [-1, rates.shape[-2], *self._mesh.active.shape])[..., 1:-1, 1:-1]

    def equivalent_distance(self, wells: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """The distance from a well at which the true steady head is that read at a sensor, for pairs of points."""
        dx, dy = self._mesh.flow.grid.dx, self._mesh.flow.grid.dy
        rows, columns = np.divmod(self.nodes, self._mesh.active.shape[1])
        across = columns[wells, :, None] - columns[sensors, None]
        up = rows[wells, :, None] - rows[sensors, None]
        # The Green's function of the five-point stencil, times 2 pi, as an integral over waves along x.
        waves, shares = np.polynomial.legendre.leggauss(200)
        waves = (waves + 1) * np.pi / 2
        decay = 2 * np.arcsinh(dy / dx * np.sin(waves / 2))
        falls = 1 - np.exp(-np.abs(up)[..., None] * decay) * np.cos(across[..., None] * waves)
        steps = (falls / np.sinh(decay)) @ shares * (np.pi / 2 * dy / dx)
        own = np.exp(-np.euler_gamma) / 4 * np.hypot(dx, dy)
        return own * np.exp(np.einsum("pi,pij,pj->p", self._weights[wells], steps, self._weights[sensors]))
