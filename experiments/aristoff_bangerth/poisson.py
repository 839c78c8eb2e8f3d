"""The forward model: -div(theta grad u) = 10 on the unit square, u = 0 around it, by 32 x 32 bilinear elements.

theta is constant on 8 x 8 blocks, so the nodes inside the blocks are eliminated once and for all. What is left lies on
7 lines across the square, and on the posts that join them in the 8 strips between. A solve eliminates the posts of
all strips at once, and then one line after another.
"""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

BLOCKS, SPAN, SOURCE = 8, 4, 10.0  # a block is SPAN elements wide
ELEMENTS = BLOCKS * SPAN
LINE, POSTS = ELEMENTS - 1, (BLOCKS - 1) * (SPAN - 1)  # nodes


class Poisson:
    """Maps theta, (batch, 8, 8) with row 0 the lowest y, to u at the points (x, y), in float64."""

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        schur, extension, bubble = _condensed_block()
        ys, xs = _block_nodes()
        rim = (xs % SPAN == 0) | (ys % SPAN == 0)
        rows, columns = (SPAN * corner.reshape(-1, 1) for corner in np.indices((BLOCKS, BLOCKS)))
        numbers = _numbering()[rows + ys[rim], columns + xs[rim]]
        onto_rims = numbers[..., None] == np.arange(BLOCKS * POSTS + (BLOCKS - 1) * LINE)  # (block, rim, unknown)

        # Each point reads the nodes of the block that holds it.
        holder = np.ravel_multi_index((BLOCKS * np.array([y, x])).astype(int), (BLOCKS, BLOCKS), mode="clip")
        weights = _hat(ELEMENTS * y[:, None] - rows[holder] - ys) * _hat(ELEMENTS * x[:, None] - columns[holder] - xs)
        self._reading = np.einsum("pr,pru->up", weights @ extension, onto_rims[holder])
        self._bubbles = np.eye(BLOCKS**2)[holder].T * (weights @ bubble)
        self._load = np.einsum("r,bru->u", _block_load() @ extension, onto_rims)

        # All strips are alike: take the second, with its posts, the line below and the line above.
        own = np.r_[POSTS : 2 * POSTS, BLOCKS * POSTS : BLOCKS * POSTS + 2 * LINE]
        placed = onto_rims[BLOCKS : 2 * BLOCKS][..., own].astype(float)
        self._strip = placed.swapaxes(1, 2) @ schur @ placed
        self._schur, self._numbers = schur, numbers + 1

    def __call__(self, theta: tf.Tensor) -> tf.Tensor:
        theta = tf.reshape(tf.cast(theta, tf.float64), [-1, BLOCKS**2])
        return tf.custom_gradient(self._unknowns)(theta) @ self._reading + (1 / theta) @ self._bubbles

    def _unknowns(self, theta: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        solve = self._factorised(theta)
        u = solve(tf.ones_like(theta[:, :1]) * self._load)

        def adjoint(upstream: tf.Tensor) -> tf.Tensor:
            rims = [tf.gather(tf.pad(v, [[0, 0], [1, 0]]), self._numbers, axis=1) for v in (u, solve(upstream))]
            return -tf.reduce_sum(tf.tensordot(rims[0], self._schur, 1) * rims[1], -1)

        return u, adjoint

    def _factorised(self, theta: tf.Tensor) -> Callable[[tf.Tensor], tf.Tensor]:
        """A Cholesky factorisation by blocks. Returns the function that solves with it."""
        posts, below, above = np.s_[:POSTS], np.s_[POSTS:-LINE], np.s_[-LINE:]

        def assembled(rows: slice, columns: slice, strips: slice = np.s_[:]) -> tf.Tensor:
            return tf.tensordot(tf.reshape(theta, [-1, BLOCKS, BLOCKS])[:, strips], self._strip[:, rows, columns], 1)

        root = tf.linalg.cholesky(assembled(posts, posts))
        # For each line: its coupling to the posts under it and over it, and what is left of its own matrix.
        under = _forward(root[:, :-1], assembled(posts, above, np.s_[:-1]))
        over = _forward(root[:, 1:], assembled(posts, below, np.s_[1:]))
        own = assembled(above, above, np.s_[:-1]) + assembled(below, below, np.s_[1:])
        diagonal = tf.unstack(own - _inner(under, under) - _inner(over, over), axis=1)
        links = tf.unstack(assembled(below, above, np.s_[1:-1]) - _inner(over[:, :-1], under[:, 1:]), axis=1)
        pivots, gains = [tf.linalg.cholesky(diagonal[0])], []
        for block, link in zip(diagonal[1:], links, strict=True):
            gains.append(_forward(pivots[-1], link))
            pivots.append(tf.linalg.cholesky(block - _inner(gains[-1], gains[-1])))

        def solve(load: tf.Tensor) -> tf.Tensor:
            on_posts = _forward(root, tf.reshape(load[:, : BLOCKS * POSTS], [-1, BLOCKS, POSTS, 1]))
            on_lines = tf.reshape(load[:, BLOCKS * POSTS :], [-1, BLOCKS - 1, LINE, 1])
            u = tf.unstack(on_lines - _inner(under, on_posts[:, :-1]) - _inner(over, on_posts[:, 1:]), axis=1)
            for j, pivot in enumerate(pivots):
                u[j] = _forward(pivot, u[j] - _inner(gains[j - 1], u[j - 1]) if j else u[j])
            for j, pivot in reversed(list(enumerate(pivots))):
                u[j] = _backward(pivot, u[j] - gains[j] @ u[j + 1] if j < len(gains) else u[j])
            lines, none = tf.stack(u, 1), tf.zeros_like(on_posts[:, :1])
            pull = tf.concat([under @ lines, none], 1) + tf.concat([none, over @ lines], 1)
            between = _backward(root, on_posts - pull)
            return tf.concat([tf.reshape(part, [-1, part.shape[1] * part.shape[2]]) for part in (between, lines)], 1)

        return solve


def _inner(left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    return tf.matmul(left, right, transpose_a=True)


def _forward(lower: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    return tf.linalg.triangular_solve(lower, values)


def _backward(lower: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    return tf.linalg.triangular_solve(lower, values, adjoint=True)


def _hat(distance: np.ndarray) -> np.ndarray:
    return np.maximum(0, 1 - np.abs(distance))


def _block_nodes() -> np.ndarray:
    return np.indices((SPAN + 1, SPAN + 1)).reshape(2, -1)


def _block_load() -> np.ndarray:
    lengths = np.r_[0.5, np.ones(SPAN - 1), 0.5] / ELEMENTS
    return SOURCE * np.kron(lengths, lengths)


def _condensed_block() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For theta = 1, the stiffness among a block's rim nodes. Its nodes are extension @ rim + bubble / theta."""
    slope, mean = np.diff(np.eye(SPAN + 1), axis=0), np.abs(np.diff(np.eye(SPAN + 1), axis=0)) / 2
    along, mass = slope.T @ slope, mean.T @ mean + slope.T @ slope / 12
    stiffness = np.kron(along, mass) + np.kron(mass, along)
    inside = (_block_nodes() % SPAN > 0).all(0)
    inverse = np.zeros_like(stiffness)
    inverse[np.ix_(inside, inside)] = np.linalg.inv(stiffness[np.ix_(inside, inside)])
    extension = (np.eye(len(inside)) - inverse @ stiffness)[:, ~inside]
    return extension.T @ stiffness @ extension, extension, inverse @ _block_load()


def _numbering() -> np.ndarray:
    """For each node of the mesh, its place among the unknowns, posts first; -1 for the boundary and inside blocks."""
    ys, xs = np.indices((ELEMENTS + 1, ELEMENTS + 1))
    free, numbers = (xs % ELEMENTS > 0) & (ys % ELEMENTS > 0), np.full(xs.shape, -1)
    numbers[free & (ys % SPAN > 0) & (xs % SPAN == 0)] = np.arange(BLOCKS * POSTS)
    numbers[free & (ys % SPAN == 0)] = BLOCKS * POSTS + np.arange((BLOCKS - 1) * LINE)
    return numbers
