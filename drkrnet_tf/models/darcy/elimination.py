"""The factor of `line_factor` for a whole batch of fields, in float32, by steps that XLA can fuse.

Each line is a network: a table of the conductances between its nodes, with a column for those to the next line and one
for those to fixed heads. Gauss-Jordan elimination turns the table into G. A pivot is the sum of its node's remaining
conductances (Grassmann, Taksar and Heyman), so nothing is ever subtracted, and contrast costs no digits.
"""

import numpy as np
import tensorflow as tf

from drkrnet_tf.models.darcy.fusion import stored
from drkrnet_tf.models.darcy.line_factor import Factor, lines_first
from drkrnet_tf.models.darcy.mesh import Conductances

PIVOTS = 4  # that share one pass over the table
LANES = 8  # numbers in one of the processor's vectors


def eliminate(conductances: Conductances, free: np.ndarray) -> Factor:
    """Factorise each field's operator. It runs only under XLA."""
    x, y, river = (tf.transpose(part, lines_first(*free.shape))[:, :, 0] for part in conductances)
    if free.shape[1] > free.shape[0]:
        x, y, free = y, x, free.T
    ringed = np.pad(free, 1)[:, None]
    along = x * (ringed[1:-1, :, 1:] * ringed[1:-1, :, :-1])
    couplings = y * (ringed[1:, :, 1:-1] * ringed[:-1, :, 1:-1])
    held_x = x - along
    held_y = y - couplings
    held = held_x[..., 1:] + held_x[..., :-1] + held_y[1:] + held_y[:-1] + river
    held = tf.where(free[:, None] > 0, held, 1.0)
    return Factor(_inverses(along[..., 1:], couplings, held), couplings[:, :, None])


def _inverses(along: tf.Tensor, couplings: tf.Tensor, held: tf.Tensor) -> tf.Tensor:
    """G, from each node's conductances to the next in its line, to the lines beside it, and to fixed heads."""
    lines, length = held.shape[0], held.shape[-1]
    rows = length + -length % PIVOTS
    columns = rows + 2 + -(rows + 2) % LANES
    to_neighbour = np.eye(rows, columns, 1, np.float32)  # the lower triangle is never read
    to_next_line, to_held = np.eye(columns, dtype=np.float32)[-2:]
    filling = [(0, 0), (0, 0), (0, columns - length)]
    along = tf.pad(along, filling)
    couplings = tf.pad(couplings, filling)
    held = tf.pad(held, filling, constant_values=1.0)

    def fetch(line: tf.Tensor) -> tuple[tf.Tensor, ...]:
        line = tf.minimum(line, lines - 1)
        before = tf.gather(couplings, line) + to_held
        return before, tf.gather(along, line), tf.gather(couplings, line + 1), tf.gather(held, line)

    def invert(line: tf.Tensor, table: tf.Tensor, fetched: tuple[tf.Tensor, ...], inverses: tf.TensorArray) -> tuple:
        before, beside, after, outward = (part[:, :rows, None] for part in fetched)
        through_earlier = before * table * fetched[0][:, None]
        table = _swept(through_earlier + beside * to_neighbour + after * to_next_line + outward * to_held)
        return line + 1, table, fetch(line + 1), inverses.write(line, table[:, :length, :length])

    start = (0, tf.zeros([tf.shape(held)[1], rows, columns]), fetch(0), tf.TensorArray(tf.float32, lines))
    return tf.while_loop(lambda line, *_: line < lines, invert, start)[-1].stack()


def _swept(table: tf.Tensor) -> tf.Tensor:
    """Eliminate every row's node. A pivot clears its row and column, and then adds an outer product to the table.

    Each pass applies the pivots that the pass before prepared. Otherwise XLA would work them out anew for each entry.
    """
    rows, columns = table.shape[1:]
    nodes = tf.range(columns)

    def sweep(first: tf.Tensor, table: tf.Tensor, vectors: list[tf.Tensor], spared: tf.Tensor) -> tuple:
        table = table * spared * spared[:rows, None]
        for vector in vectors:
            table += vector[:, :rows, None] * vector[:, None]
        vectors = []
        for offset in range(PIVOTS):
            node = tf.minimum(first + offset, rows - 1)
            row = tf.where((first <= nodes) & (nodes < node), 0.0, tf.gather(table, node, axis=1))
            for earlier in vectors:
                row += tf.gather(earlier, node, axis=1)[:, None] * earlier
            pivot = row @ tf.cast(nodes > node, tf.float32)[:, None]
            vectors = [tf.where(nodes == node, 0.0, earlier) for earlier in vectors]
            vectors.append(stored(tf.where(nodes == node, 1.0, row) * tf.math.rsqrt(pivot)))
        return first + PIVOTS, table, vectors, tf.cast(nodes // PIVOTS != first // PIVOTS, tf.float32)

    start = (0, table, [tf.zeros_like(table[:, 0])] * PIVOTS, tf.ones(columns))
    return tf.while_loop(lambda first, *_: first <= rows, sweep, start)[1]
