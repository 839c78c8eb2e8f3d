"""Preconditioned conjugate gradients over the last two axes, for many systems at once."""

from collections.abc import Callable

import tensorflow as tf

Linear = Callable[[tf.Tensor], tf.Tensor]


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
