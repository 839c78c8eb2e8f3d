"""An exact factorisation of the flow operator, one grid line at a time: for one field, and for a batch in float32.

A is block tridiagonal, with tridiagonal blocks D_j and diagonal couplings -E_j between lines j - 1 and j. With
G_j = (D_j - E_j G_{j-1} E_j)^-1, solving A u = r takes two sweeps of matrix products, which any number of
right-hand sides share. Lines run along the shorter axis. Under a water table, a face conducts differently in its two
directions. A is then not symmetric, and the two sweeps have their own couplings.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from tensorflow.compiler.tf2xla.python import xla

from drkrnet_tf.groundwater.mesh import Conductances

MAX_CANCELLATION = 1e12  # a pivot this far below its diagonal entry keeps under four digits

PIVOTS = 4  # that share one pass over the table
LONGEST_SMALL = 24  # nodes in a line; up to this, half as many are quicker
LANES = 8  # numbers in one of the processor's vectors


def stored(values: tf.Tensor) -> tf.Tensor:
    """The same values, worked out once and not again for each entry that reads them. It runs only under XLA."""
    return xla.optimization_barrier(values)[0]


class Factor(NamedTuple):
    inverses: tf.Tensor  # G, (lines, fields, length, length)
    couplings: tf.Tensor  # E, (lines + 1, fields, 1, length)


def factorise(conductances: Conductances, free: np.ndarray) -> Factor:
    """Factorise each field's operator, in float64. Nodes that are not free get a row of the identity.

    The conductances have one case. The factor is NaN where the contrast is too great for float64.
    """
    bands, couplings = _bands(conductances, free)
    identity = tf.eye(min(free.shape), batch_shape=tf.shape(bands)[1:2], dtype=tf.float64)

    def next_inverse(previous: tf.Tensor, line: tuple[tf.Tensor, ...]) -> tf.Tensor:
        block, products = _dense(*line)
        return _inverse(block - products * previous, identity)

    inverses = tf.scan(next_inverse, (bands, couplings[:-1]), 0 * identity, parallel_iterations=1)
    return _checked(inverses, bands, couplings)


def factorise_one(conductances: Conductances, free: np.ndarray) -> Factor:
    """The same for one field, in half the time. Without a batch to share them, a loop's own steps cost that much."""
    bands, couplings = _bands(conductances, free)
    identity = tf.eye(min(free.shape), dtype=tf.float64)
    blocks, products = _dense(bands[:, 0], couplings[:-1, 0])
    inverses = [0 * identity]
    for block, product in zip(tf.unstack(blocks), tf.unstack(products), strict=True):
        inverses.append(_inverse(block - product * inverses[-1], identity))
    return _checked(tf.stack(inverses[1:])[:, None], bands, couplings)


def _bands(conductances: Conductances, free: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
    """The diagonal of each D_j and the band below it, (lines, fields, 2, length), and E."""
    x, y, river = (tf.transpose(tf.cast(part, tf.float64), _lines_first(*free.shape)) for part in conductances)
    if free.shape[1] > free.shape[0]:
        x, y, free = y, x, free.T
    free = free.astype(np.float64)[:, None, None]
    diagonal = free * (x[..., 1:] + x[..., :-1] + y[1:] + y[:-1] + river) + (1 - free)
    within = x[..., 1:-1] * (free[..., 1:] * free[..., :-1])
    couplings = y * np.pad(free[1:] * free[:-1], [(1, 1), (0, 0), (0, 0), (0, 0)])
    return tf.concat([diagonal, -tf.pad(within, [(0, 0), (0, 0), (0, 0), (0, 1)])], 2), couplings


def _dense(bands: tf.Tensor, couplings: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The lower triangle of D, which is all that Cholesky reads, and what multiplies each entry of G in E G E."""
    return tf.linalg.diag(bands, k=(-1, 0), align="LEFT_LEFT"), tf.matmul(couplings, couplings, transpose_a=True)


def _inverse(lower: tf.Tensor, identity: tf.Tensor) -> tf.Tensor:
    root = tf.linalg.triangular_solve(tf.linalg.cholesky(lower), identity)
    return tf.matmul(root, root, transpose_a=True)


def _checked(inverses: tf.Tensor, bands: tf.Tensor, couplings: tf.Tensor) -> Factor:
    cancellation = tf.reduce_max(bands[:, :, :1] * tf.linalg.diag_part(inverses)[:, :, None], [0, 3], True)
    return Factor(inverses, couplings + tf.where(cancellation < MAX_CANCELLATION, np.float64(0), np.nan))


def _lines_first(ny: int, nx: int) -> tuple[int, ...]:
    return (3, 0, 1, 2) if nx > ny else (2, 0, 1, 3)


def substitute(factor: Factor, rhs: tf.Tensor, returning: tf.Tensor | None = None) -> tf.Tensor:
    """A^-1 rhs, for rhs shaped (batch, cases, NY, NX). The factor is one field's, or has one for each of the batch.

    `returning` are the couplings of the second sweep, if it has its own.
    """
    ny, nx = rhs.shape[-2:]
    inverses, couplings = factor
    lines = tf.transpose(rhs, _lines_first(ny, nx))
    shape = tf.shape(lines)
    if inverses.shape[1] == 1:  # plain products are much faster than a batch of them
        lines = tf.reshape(lines, [max(ny, nx), -1, min(ny, nx)])
        inverses, couplings = inverses[:, 0], couplings[:, 0]
        returning = None if returning is None else returning[:, 0]
    count = max(ny, nx)

    def advance(step: tf.Tensor, last: tf.Tensor, by_line: tf.TensorArray) -> tuple:
        # Both sweeps share one loop, which halves the time to trace and compile them.
        is_forward = step < count
        line = tf.minimum(step, 2 * count - 1 - step)
        face = tf.minimum(step, 2 * count - step)
        coupling = tf.gather(couplings, face)
        if returning is not None:
            coupling = tf.where(is_forward, coupling, tf.gather(returning, face))
        load = by_line.read(line) + coupling * last
        heads = load @ tf.gather(inverses, line)
        return step + 1, heads, by_line.write(line, tf.where(is_forward, load, heads))

    start = (0, tf.zeros_like(lines[0]), tf.TensorArray(lines.dtype, count, clear_after_read=False).unstack(lines))
    solved = tf.while_loop(lambda step, *_: step < 2 * count, advance, start)[-1].stack()
    return tf.ensure_shape(tf.transpose(tf.reshape(solved, shape), np.argsort(_lines_first(ny, nx))), rhs.shape)


def eliminate(conductances: Conductances, free: np.ndarray) -> Factor:
    """Factorise each field's operator, in float32. It runs only under XLA.

    Each line is a network: a table of the conductances between its nodes, with a column for those to the next line and
    one for those to fixed heads. Gauss-Jordan elimination turns the table into G. A pivot is the sum of its node's
    remaining conductances (Grassmann, Taksar and Heyman), so nothing is ever subtracted, and contrast costs no digits.
    """
    links = _Links.of(conductances, free)
    return Factor(_inverses(links, links, free), links.across[:, :, None])


def eliminate_directed(free: np.ndarray, onward: Conductances, backward: Conductances) -> tuple[Factor, tf.Tensor]:
    """The same, with the returning couplings, where a face has a conductance for the head on each side of it.

    It carries `onward` times the head before it, less `backward` times that after it. The sinks are `onward`'s.
    """
    ahead, back = _Links.of(onward, free), _Links.of(backward, free)
    return Factor(_inverses(ahead, back, free), ahead.across[:, :, None]), back.across[:, :, None]


class _Links(NamedTuple):
    """Conductances as (lines, fields, length), for faces `along` and `across` the lines. Each axis has one more face.

    Those two are between free nodes, and the `held` ones between a free node and a fixed head.
    """

    along: tf.Tensor
    across: tf.Tensor
    held_along: tf.Tensor
    held_across: tf.Tensor
    sinks: tf.Tensor

    @classmethod
    def of(cls, conductances: Conductances, free: np.ndarray) -> "_Links":
        x, y, river = (tf.transpose(part, _lines_first(*free.shape))[:, :, 0] for part in conductances)
        if free.shape[1] > free.shape[0]:
            x, y, free = y, x, free.T
        ringed = np.pad(free, 1)[:, None]
        along = x * (ringed[1:-1, :, 1:] * ringed[1:-1, :, :-1])
        across = y * (ringed[1:, :, 1:-1] * ringed[:-1, :, 1:-1])
        return cls(along, across, x - along, y - across, river)


def _inverses(ahead: _Links, back: _Links, free: np.ndarray) -> tf.Tensor:
    """G, from each node's conductances to those after it, and `back` to those before it."""
    held = ahead.held_along[..., 1:] + back.held_along[..., :-1] + ahead.held_across[1:] + back.held_across[:-1]
    is_free = (free.T if free.shape[1] > free.shape[0] else free)[:, None] > 0
    held = tf.where(is_free, held + ahead.sinks, 1.0)
    is_symmetric = back is ahead
    lines, length = held.shape[0], held.shape[-1]
    pivots = PIVOTS if length > LONGEST_SMALL else PIVOTS // 2
    rows = length + -length % pivots
    columns = rows + 2 + -(rows + 2) % LANES
    to_next, to_last = (np.eye(rows, columns, offset, np.float32) for offset in (1, -1))
    to_next_line, to_held = np.eye(columns, dtype=np.float32)[-2:]
    filling = [(0, 0), (0, 0), (0, columns - length)]
    parts = (ahead.across[:-1], back.across[:-1], ahead.across[1:], ahead.along[..., 1:], back.along[..., :-1])
    by_line = [*(tf.pad(part, filling) for part in parts), tf.pad(held, filling, constant_values=1.0)]

    def fetch(line: tf.Tensor) -> list[tf.Tensor]:
        return [tf.gather(part, tf.minimum(line, lines - 1)) for part in by_line]

    def invert(line: tf.Tensor, table: tf.Tensor, fetched: list[tf.Tensor], inverses: tf.TensorArray) -> tuple:
        before, after, beside, behind, outward = (part[:, :rows, None] for part in fetched[1:])
        through_earlier = before * table * (fetched[0] + to_held)[:, None]
        table = through_earlier + beside * to_next + after * to_next_line + outward * to_held
        if not is_symmetric:  # or else the lower triangle is never read
            table += behind * to_last
        table = _swept(table, pivots, is_symmetric)
        return line + 1, table, fetch(line + 1), inverses.write(line, table[:, :length, :length])

    start = (0, tf.zeros([tf.shape(held)[1], rows, columns]), fetch(0), tf.TensorArray(tf.float32, lines))
    return tf.while_loop(lambda line, *_: line < lines, invert, start)[-1].stack()


def _swept(table: tf.Tensor, pivots: int, is_symmetric: bool) -> tf.Tensor:
    """Eliminate every row's node. A pivot clears its row and column, and then adds their outer product to the table.

    Each pass applies the pivots that the pass before prepared. Otherwise XLA would work them out anew for each entry.
    A pivot's vectors are its row, and then its column unless that is the same.
    """
    rows, columns = table.shape[1:]
    nodes = tf.range(columns)

    def sweep(first: tf.Tensor, table: tf.Tensor, prepared: list[list[tf.Tensor]], spared: tf.Tensor) -> tuple:
        table = table * spared * spared[:rows, None]
        for vectors in prepared:
            table += vectors[-1][:, :rows, None] * vectors[0][:, None]
        prepared = []
        for offset in range(pivots):
            node = tf.minimum(first + offset, rows - 1)
            own = [tf.gather(table, node, axis=1)]
            if not is_symmetric:
                own.append(tf.pad(tf.gather(table, node, axis=2), [(0, 0), (0, columns - rows)]))
            own = [tf.where((first <= nodes) & (nodes < node), 0.0, vector) for vector in own]
            for earlier in prepared:
                shares = [tf.gather(vector, node, axis=1)[:, None] for vector in reversed(earlier)]
                own = [vector + share * added for vector, share, added in zip(own, shares, earlier, strict=True)]
            pivot = own[0] @ tf.cast(nodes > node, tf.float32)[:, None]
            prepared = [[tf.where(nodes == node, 0.0, vector) for vector in earlier] for earlier in prepared]
            prepared.append([stored(tf.where(nodes == node, 1.0, vector) * tf.math.rsqrt(pivot)) for vector in own])
        return first + pivots, table, prepared, tf.cast(nodes // pivots != first // pivots, tf.float32)

    nothing = [tf.zeros_like(table[:, 0])] * (1 if is_symmetric else 2)
    start = (0, table, [nothing] * pivots, tf.ones(columns))
    return tf.while_loop(lambda first, *_: first <= rows, sweep, start)[1]
