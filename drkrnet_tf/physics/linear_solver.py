"""Solves A u = b for a batch of fields, differentiably.

Conjugate gradients are preconditioned by the exact factorisation for one reference field, so the geometry costs no
iterations and only the contrast with that field does. A field that is too unlike it gets its own factorisation.
"""

from collections.abc import Callable

import tensorflow as tf

from drkrnet_tf.physics.line_factor import Factor, factorise, substitute
from drkrnet_tf.physics.mesh import Conductances, Mesh, ringed

TOLERANCE = 3e-5  # a bound on the relative error in the energy norm; the error in head is far smaller
ROUGH_TOLERANCE = 1e-2
MAX_ITERATIONS = 80
MAX_FACTOR_BYTES = 2**28  # of the factors that are made at once, and kept for the adjoint

Kept = tuple[tf.Tensor, Factor]


def _dot(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(a * b, [-2, -1], keepdims=True)


class LinearSolver(tf.Module):
    """Arrays are (batch, cases, NY, NX); conductances have one case. A solve that fails gives NaN."""

    def __init__(self, mesh: Mesh) -> None:
        super().__init__()
        self._mesh = mesh
        length = min(mesh.free.shape)
        self._max_contrast = max(2000, length**2 / 2)  # past this, iterating would cost more than factorising
        self._at_once = max(1, MAX_FACTOR_BYTES // (8 * length * mesh.free.size))
        self._factorise = tf.function(lambda parts: factorise(Conductances(*parts), mesh.free), autograph=False)
        self._iterate = tf.function(self._conjugate_gradients, jit_compile=True, autograph=False, reduce_retracing=True)
        self._reference = [
            tf.Variable(part, trainable=False) for part in self._describe(tf.zeros(mesh.flow.grid.shape))
        ]

    def _describe(self, field: tf.Tensor, tolerance: float = TOLERANCE) -> list[tf.Tensor]:
        """The conductances, their factor, and the tolerance."""
        parts = list(self._mesh.conductances(*self._mesh.transmissivity(field[None])))
        return [*parts, *(tf.cast(part, tf.float32) for part in self._factorise(parts)), tf.constant(tolerance)]

    def focus(self, field: tf.Tensor, rough: bool = False) -> None:
        """Make `field` the reference. Without `rough`, that changes the speed of later solves, not their answers."""
        described = self._describe(field, ROUGH_TOLERANCE if rough else TOLERANCE)
        for variable, part in zip(self._reference, described, strict=True):
            variable.assign(part)

    def precondition(self, residual: tf.Tensor) -> tf.Tensor:
        """The reference field's A^-1, which is its own adjoint."""
        factor = Factor(*(tf.convert_to_tensor(part) for part in self._reference[3:5]))
        return tf.custom_gradient(lambda r: (substitute(factor, r), lambda g: substitute(factor, g)))(residual)

    def __call__(self, conductances: Conductances, rhs: tf.Tensor) -> tf.Tensor:
        reference = [tf.convert_to_tensor(part) for part in self._reference]

        @tf.custom_gradient
        def solve(x: tf.Tensor, y: tf.Tensor, river: tf.Tensor, b: tf.Tensor) -> tuple[tf.Tensor, Callable]:
            parts = Conductances(x, y, river)
            solution, kept = self._solve(parts, b, reference)

            def adjoint(upstream: tf.Tensor) -> tuple[tf.Tensor, ...]:
                # With A v = upstream, the change in the objective is v . (db - dA u).
                multiplier = self._solve(parts, tf.convert_to_tensor(upstream), reference, kept)[0]
                u, v = ringed(solution), ringed(multiplier)
                across_x = (u[..., 1:-1, 1:] - u[..., 1:-1, :-1]) * (v[..., 1:-1, 1:] - v[..., 1:-1, :-1])
                across_y = (u[..., 1:, 1:-1] - u[..., :-1, 1:-1]) * (v[..., 1:, 1:-1] - v[..., :-1, 1:-1])
                products = (across_x, across_y, solution * multiplier)
                return *(-tf.reduce_sum(product, 1, keepdims=True) for product in products), multiplier

            return solution, adjoint

        return solve(*conductances, rhs)

    def _solve(
        self, conductances: Conductances, rhs: tf.Tensor, reference: list[tf.Tensor], kept: Kept | None = None
    ) -> tuple[tf.Tensor, Kept]:
        """Also the members that were solved directly, and the factors of the last of them, for the adjoint."""
        # An eager tape would otherwise record the iterations, although the adjoint takes their place.
        conductances, rhs = Conductances(*map(tf.stop_gradient, conductances)), tf.stop_gradient(rhs * self._mesh.free)
        solution, unsolved = self._iterate(conductances, rhs, reference)

        def mend(members: tf.Tensor, factor: Factor, solution: tf.Tensor) -> tf.Tensor:
            exact = substitute(factor, tf.cast(tf.gather(rhs, members), tf.float64))
            return tf.tensor_scatter_nd_update(solution, members[:, None], tf.cast(exact, tf.float32))

        def next_few(waiting: tf.Tensor, solution: tf.Tensor, _: Kept) -> tuple:
            members = waiting[: self._at_once]
            factor = self._factorise([tf.gather(part, members) for part in conductances])
            return waiting[self._at_once :], mend(members, factor, solution), (members, factor)

        waiting = tf.where(unsolved)[:, 0]
        if kept is not None:
            iterated, (members, factor) = solution, kept
            solution = tf.cond(tf.size(members) > 0, lambda: mend(members, factor, iterated), lambda: iterated)
            waiting = waiting[tf.reduce_all(waiting[:, None] != members, 1)]
        none = waiting[:0], Factor(*(tf.cast(part[:, :0], tf.float64) for part in reference[3:5]))
        any_count = Factor(*(tf.TensorShape([part.shape[0], None, *part.shape[2:]]) for part in none[1]))
        _, solution, kept = tf.while_loop(
            lambda waiting, *_: tf.size(waiting) > 0,
            next_few,
            (waiting, solution, none),
            shape_invariants=(tf.TensorShape([None]), solution.shape, (tf.TensorShape([None]), any_count)),
        )
        return tf.ensure_shape(solution, rhs.shape), kept

    def _conjugate_gradients(
        self, conductances: Conductances, rhs: tf.Tensor, reference: list[tf.Tensor]
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The solutions, and which members of the batch still need a direct solve."""
        factor = Factor(*reference[3:5])
        # The preconditioned spectrum lies between the least and greatest ratio of conductances.
        ratios = [tf.where(old > 0, new / old, 1.0) for new, old in zip(conductances, reference[:3], strict=True)]
        least = tf.reduce_min([tf.reduce_min(ratio, [2, 3], keepdims=True) for ratio in ratios], 0)
        greatest = tf.reduce_max([tf.reduce_max(ratio, [2, 3], keepdims=True) for ratio in ratios], 0)
        near = greatest < self._max_contrast * least
        size = tf.reduce_max(tf.abs(rhs), [2, 3], keepdims=True)
        residual = tf.math.divide_no_nan(rhs, size)

        def converged(rz: tf.Tensor, energy: tf.Tensor) -> tf.Tensor:
            return rz <= reference[5] ** 2 * least * energy  # |error|_A^2 <= r . z / least

        def iterate(u: tf.Tensor, r: tf.Tensor, p: tf.Tensor, rz: tf.Tensor, energy: tf.Tensor) -> tuple:
            live = near & ~converged(rz, energy)  # finished members are frozen, or they would divide 0 by 0
            product = self._mesh.apply(conductances, p)
            length = tf.where(live, rz / _dot(p, product), 0.0)
            u, r = u + length * p, r - length * product
            z = substitute(factor, r)
            new = _dot(r, z)
            return u, r, z + tf.where(live, new / rz, 0.0) * p, new, energy + length * rz

        first = substitute(factor, residual)
        solution, _, _, rz, energy = tf.while_loop(
            lambda u, r, p, rz, energy: tf.reduce_any(near & ~converged(rz, energy) & tf.math.is_finite(rz)),
            iterate,
            (tf.zeros_like(rhs), residual, first, _dot(residual, first), tf.zeros_like(size)),
            maximum_iterations=MAX_ITERATIONS,
        )
        return solution * size, ~tf.reduce_all(near & converged(rz, energy), [1, 2, 3])
