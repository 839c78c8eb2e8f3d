"""Preconditioned conjugate gradients for many systems at once, and a multigrid cycle that gives a rough A^-1.

Each coarser grid joins the nodes in blocks of 2 x 2, and takes its conductances from the field's own. Red-black
Gauss-Seidel smooths the error on the way down and, in the opposite order, on the way up, so the cycle is symmetric.
It is slow to converge where cells are long and thin, or where the contrast is high.

A grid is held as four quarters, one for each corner of its blocks, so that every step runs over contiguous numbers.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.groundwater.line_factor import stored
from drkrnet_tf.groundwater.mesh import Conductances, apply_operator

Linear = Callable[[tf.Tensor], tf.Tensor]

Offset = tuple[int, int]  # along y and x
Quarters = dict[Offset, tf.Tensor]

MOST_CYCLES = 20  # a Gaussian field on square cells needs about eight
EAST, NORTH = (0, 1), (1, 0)
RED = ((0, 0), (1, 1))
BLACK = ((0, 1), (1, 0))


def _dot(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(a * b, [-2, -1], keepdims=True)


def conjugate_gradients(
    operator: Linear,
    precondition: Linear,
    rhs: tf.Tensor,
    tolerance: tf.Tensor,
    most_steps: int,
    *,
    wanted: tf.Tensor | bool = True,
    guess: tf.Tensor | None = None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """The solutions, and which have settled. Systems that are not `wanted` take no steps.

    A system settles once r . precondition(r) is at most tolerance^2 times the solution's energy.
    """
    size = tf.reduce_max(tf.abs(rhs), [-2, -1], keepdims=True)
    rhs = tf.math.divide_no_nan(rhs, size)
    zero, none = tf.zeros_like(rhs), tf.zeros_like(size)
    start, residual, known_energy = zero, rhs, none
    if guess is not None:
        start = tf.math.divide_no_nan(guess, size)
        residual = rhs - operator(start)
        known_energy = _dot(start, rhs + residual)

    def iterate(u: tf.Tensor, r: tf.Tensor, p: tf.Tensor, rz: tf.Tensor, energy: tf.Tensor, live: tf.Tensor) -> tuple:
        z = precondition(r)
        new = _dot(r, z)
        live &= new != 0  # finished members are frozen, or they would divide 0 by 0
        p = z + tf.where(live, new / rz, 0.0) * p
        product = operator(p)
        length = tf.where(live, new / _dot(p, product), 0.0)
        energy += length * new
        settled = tf.abs(new) <= tolerance**2 * energy
        return u + length * p, r - length * product, p, new, energy, live & ~settled

    solution, _, _, rz, _, live = tf.while_loop(
        lambda u, r, p, rz, energy, live: tf.reduce_any(live & tf.math.is_finite(rz)),
        iterate,
        (start, residual, zero, none + 1, known_energy, wanted & (none == 0)),
        maximum_iterations=most_steps,
    )
    return solution * size, wanted & ~live & tf.math.is_finite(rz)


class Level(NamedTuple):
    """Each node's conductances to the next along x and y, and the inverse of A's diagonal, or 0 if it is not free."""

    east: Quarters
    north: Quarters
    inverse: Quarters


def guess_by_multigrid(free: np.ndarray, conductances: Conductances, rhs: tf.Tensor, tolerance: tf.Tensor) -> tf.Tensor:
    """A^-1 rhs, with no bound on its error. The arrays have no batch or cases. It runs only under XLA."""
    x, y, river = conductances
    ringed = np.pad(free, 1)
    between_x = x * (ringed[1:-1, 1:] * ringed[1:-1, :-1])
    between_y = y * (ringed[1:, 1:-1] * ringed[:-1, 1:-1])
    held_x = x - between_x
    held_y = y - between_y
    held = free * (held_x[:, 1:] + held_x[:, :-1] + held_y[1:] + held_y[:-1])
    cycle = partial(_cycle, _levels(between_x[:, 1:], between_y[1:], held, free * river))
    operator = partial(apply_operator, conductances, free)
    return conjugate_gradients(operator, cycle, rhs, tolerance, MOST_CYCLES)[0]


def _levels(east: tf.Tensor, north: tf.Tensor, held: tf.Tensor, river: tf.Tensor) -> list[Level]:
    """From this grid down to one node. Two faces join side by side, across twice the distance."""
    east, north, held, river = map(stored, (east, north, held, river))
    diagonal = east + _shifted(east, (0, -1)) + north + _shifted(north, (-1, 0)) + held + river
    level = Level(_split(east), _split(north), _split(stored(tf.math.reciprocal_no_nan(diagonal))))
    if diagonal.shape == (1, 1):
        return [level]
    coarser = _levels(
        (level.east[0, 1] + level.east[1, 1]) / 2,
        (level.north[1, 0] + level.north[1, 1]) / 2,
        sum(_split(held).values()) / 2,
        sum(_split(river).values()),
    )
    return [level, *coarser]


def _cycle(levels: list[Level], residual: tf.Tensor) -> tf.Tensor:
    level, *coarser = levels
    if not coarser:
        return level.inverse[0, 0] * residual
    loads = _split(residual)
    heads = {corner: stored(level.inverse[corner] * loads[corner]) for corner in RED}

    def relax(corners: tuple[Offset, ...]) -> None:
        for corner in corners:
            heads[corner] = stored(level.inverse[corner] * (loads[corner] + _inflow(level, heads, corner)))

    relax(BLACK)
    # The black nodes balance now. All that is left at a red one is what they have just begun to send it.
    left = sum(_inflow(level, heads, corner) for corner in RED)
    correction = _cycle(coarser, stored(left))
    for corner in RED:
        heads[corner] = stored(heads[corner] + correction)
    relax(BLACK)
    relax(RED)
    return stored(_merged(heads)[: residual.shape[0], : residual.shape[1]])


def _inflow(level: Level, heads: Quarters, corner: Offset) -> tf.Tensor:
    """What the four neighbours send to each node of one quarter, if its own head is 0."""
    flows = []
    for (up, right), conductances in ((EAST, level.east), (NORTH, level.north)):
        other = (corner[0] + up) % 2, (corner[1] + right) % 2
        to_next = (corner[0] + up) // 2, (corner[1] + right) // 2
        to_last = (corner[0] - up) // 2, (corner[1] - right) // 2
        flows.append(conductances[corner] * _shifted(heads[other], to_next))
        flows.append(_shifted(conductances[other] * heads[other], to_last))
    return tf.add_n(flows)


def _shifted(values: tf.Tensor, offset: Offset) -> tf.Tensor:
    """At each place, the value that lies `offset` from it, or 0 beyond the grid."""
    if offset == (0, 0):
        return values
    padded = tf.pad(values, [(max(-step, 0), max(step, 0)) for step in offset])
    return tf.slice(padded, [max(step, 0) for step in offset], values.shape)


def _split(values: tf.Tensor) -> Quarters:
    even = tf.pad(values, [(0, size % 2) for size in values.shape])
    return {(row, column): stored(even[row::2, column::2]) for row, column in RED + BLACK}


def _merged(quarters: Quarters) -> tf.Tensor:
    ny, nx = quarters[0, 0].shape
    rows = [tf.stack([quarters[row, 0], quarters[row, 1]], 2) for row in (0, 1)]
    return tf.reshape(tf.stack(rows, 1), [2 * ny, 2 * nx])
