"""An exact factorisation of the flow operator, one grid line at a time.

A is block tridiagonal, with tridiagonal blocks D_j and diagonal couplings -E_j between lines j - 1 and j. With
G_j = (D_j - E_j G_{j-1} E_j)^-1, solving A u = r takes two sweeps of matrix products, which any number of
right-hand sides share. Lines run along the shorter axis.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.physics.mesh import Conductances

MAX_CANCELLATION = 1e12  # a pivot this far below its diagonal entry keeps under four digits


class Factor(NamedTuple):
    inverses: tf.Tensor  # G, (lines, length, length)
    couplings: tf.Tensor  # E, (lines + 1, length)


def factorise(conductances: Conductances, free: np.ndarray) -> Factor:
    """Factorise one field's operator, in float64. Nodes that are not free get a row of the identity.

    The factor is NaN where the contrast is too great for float64.
    """
    x, y, river = (tf.cast(part, tf.float64) for part in conductances)
    if free.shape[1] > free.shape[0]:
        x, y, river, free = tf.transpose(y), tf.transpose(x), tf.transpose(river), free.T
    free = free.astype(np.float64)
    diagonal = free * (x[:, 1:] + x[:, :-1] + y[1:] + y[:-1] + river) + (1 - free)
    within = x[:, 1:] * free * np.pad(free[:, 1:], [(0, 0), (0, 1)])
    couplings = y * np.pad(free[1:] * free[:-1], [(1, 1), (0, 0)])
    identity, above = np.eye(free.shape[1]), np.eye(free.shape[1], k=1)

    def eliminate(previous: tf.Tensor, line: tuple[tf.Tensor, ...]) -> tf.Tensor:
        centre, beside, below = line
        upper = beside[:, None] * above
        schur = centre * identity - upper - tf.transpose(upper) - below[:, None] * previous * below
        root = tf.linalg.triangular_solve(tf.linalg.cholesky(schur), identity)
        sound = tf.reduce_max(centre * tf.linalg.diag_part(root) ** 2) < MAX_CANCELLATION
        return tf.where(sound, tf.matmul(root, root, transpose_a=True), np.float64("nan"))

    return Factor(tf.scan(eliminate, (diagonal, within, couplings[:-1]), tf.constant(0 * identity)), couplings)


def substitute(factor: Factor, rhs: tf.Tensor) -> tf.Tensor:
    """A^-1 rhs, for rhs shaped (..., NY, NX)."""
    ny, nx = rhs.shape[-2:]
    order = (2, 0, 1) if nx > ny else (1, 0, 2)
    lines = tf.transpose(tf.reshape(rhs, [-1, ny, nx]), order)
    start = tf.zeros_like(lines[0])
    forward = tf.scan(
        lambda last, line: (line[0] + line[2] * last) @ line[1], (lines, factor.inverses, factor.couplings[:-1]), start
    )
    backward = tf.scan(
        lambda last, line: line[0] + (line[2] * last) @ line[1],
        (forward, factor.inverses, factor.couplings[1:]),
        start,
        reverse=True,
    )
    return tf.reshape(tf.transpose(backward, np.argsort(order)), tf.shape(rhs))
