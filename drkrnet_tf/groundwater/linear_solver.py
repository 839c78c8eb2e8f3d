"""Solves A u = b for a batch of fields, differentiably.

Conjugate gradients are preconditioned by P B P. P is the exact inverse for one reference field, so the geometry costs
no iterations. B is the operator of the field mirrored in the reference, with conductances c0^2 / c. That is exact for
flow along a line, and otherwise errs only to second order in the contrast. r . P B P r is the complementary energy of
a flow that balances the residual r, so it bounds the squared error. A field that is too unlike the reference gets its
own factorisation: in float32 with the whole batch if there are many such fields, and otherwise in float64.

P is dear on a large grid. There, multigrid makes a first guess, and one step is usually enough to bound its error.

No member's answer depends on the rest of its batch, beyond rounding. Where XLA compiles a solve with its gradient as a
whole, all factorisations are in float32. A small grid is then factorised without iterating, which is quicker.
"""

import math
import weakref
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.groundwater.line_factor import (
    LONGEST_SMALL,
    Factor,
    eliminate,
    eliminate_directed,
    factorise,
    substitute,
)
from drkrnet_tf.groundwater.mesh import Conductances, across_x, across_y, apply_operator, ringed
from drkrnet_tf.groundwater.multigrid import conjugate_gradients, guess_by_multigrid

TOLERANCE = 1e-4  # bounds the relative error in the energy norm before the last step; the error in head is far smaller
ROUGH_TOLERANCE = 1e-2
MAX_ITERATIONS = 60
LONGEST_FACTORISED = 96  # nodes in a line; past this, a factorisation costs more than dozens of iterated solves
LONGEST_UNCOMPILED = 160  # nodes in a line; past this, a few references repay compiling `eliminate`
LONGEST_UNGUESSED = 144  # nodes in a line; past this, an inversion repays compiling multigrid
MAX_FACTOR_BYTES = 2**28  # of the factors that are made at once, and kept for the adjoint
SINGLES_PER_BATCH = 0.25  # factorising this share of a batch in float64 costs as much as all of it in float32
FEWEST_TOGETHER = 4  # fewer fields than this do not repay compiling
MAX_FLOAT32_CONTRAST = 1e8  # past this, float32's noise in the heads hides the differences that gradients need
MOST_SOLVERS = 16  # that are remembered


def with_adjoint(function: Callable[..., tuple[Any, Callable]]) -> Callable:
    """`tf.custom_gradient`, for a function that returns its result and its adjoint.

    TensorFlow enters each traced adjoint in a registry that is never emptied, and an adjoint refers to its whole graph.
    So the registry gets only a weak reference, and the graph holds the adjoint.
    """

    def weakly(*arguments: tf.Tensor) -> tuple[Any, Callable]:
        result, adjoint = function(*arguments)
        if tf.executing_eagerly():
            return result, adjoint
        tf.nest.flatten(result)[0].op.adjoint = adjoint
        weak_adjoint = weakref.proxy(adjoint)
        return result, lambda *upstream: weak_adjoint(*upstream)

    return tf.custom_gradient(weakly)


class Kept(NamedTuple):
    """The factors that a solve leaves for its adjoint. Either may be of no fields."""

    of_batch: Factor
    members: tf.Tensor
    of_members: Factor


def _face_sums(parts: Conductances) -> tf.Tensor:
    return parts.x[..., 1:] + parts.x[..., :-1] + parts.y[..., 1:, :] + parts.y[..., :-1, :]


def _is_within(values: tf.Tensor, contrast: float) -> tf.Tensor:
    return tf.reduce_max(values, [2, 3], True) < contrast * tf.reduce_min(values, [2, 3], True)


def unwatched(values: tf.Tensor) -> tf.Tensor:
    """A tape follows `tf.stop_gradient`, and would differentiate the iterations in vain. It stops at integers."""
    return tf.bitcast(tf.bitcast(values, tf.int32), tf.float32)


class Reference(NamedTuple):
    """One field's conductances and their factor. The choice of field changes the speed of solves, not their answers."""

    conductances: Conductances
    factor: Factor
    tolerance: tf.Tensor

    def roughened(self) -> "Reference":
        return self._replace(tolerance=tf.constant(ROUGH_TOLERANCE))

    def inverse(self, residual: tf.Tensor) -> tf.Tensor:
        """The field's A^-1, which is its own adjoint."""
        factor = self.factor
        return with_adjoint(lambda r: (substitute(factor, r), lambda g: substitute(factor, g)))(residual)


def _nothing_kept(like: Factor) -> Kept:
    single, double = (
        Factor(*(tf.zeros([part.shape[0], 0, *part.shape[2:]], dtype) for part in like))
        for dtype in (tf.float32, tf.float64)
    )
    return Kept(single, tf.zeros(0, tf.int64), double)


class LinearSolver(tf.Module):
    """Arrays are (batch, cases, NY, NX); conductances have one case. A solve that fails gives NaN.

    `free` is 1 for the inner nodes whose head is unknown, and 0 for the others.
    """

    def __init__(self, free: np.ndarray) -> None:
        super().__init__()
        self._free = free
        length = min(free.shape)
        self._max_contrast = max(2000, length**2 / 2)  # past this, iterating would cost more than factorising
        self._at_once = max(1, MAX_FACTOR_BYTES // (8 * length * free.size))
        # These take a batch of any size, so that each is traced once for all its callers.
        (ny, nx), lines = free.shape, max(free.shape)
        parts = Conductances(*(tf.TensorSpec([None, 1, *size]) for size in ((ny, nx + 1), (ny + 1, nx), (ny, nx))))
        nodal, sizes = tf.TensorSpec([None, None, ny, nx]), ((lines, length), (lines + 1, 1))
        single, double = (
            Factor(*(tf.TensorSpec([count, None, rows, length], dtype) for count, rows in sizes))
            for dtype in (tf.float32, tf.float64)
        )
        kept = Kept(single, tf.TensorSpec([None], tf.int64), double)
        signature = [parts, nodal, nodal, tf.TensorSpec([None], tf.bool), kept]
        apart = {"_noinline": True}  # or each caller would prepare its own copy, which most never run
        self._mend = tf.function(self._solve_directly, signature, autograph=False, experimental_attributes=apart)
        self._eliminate = tf.function(lambda given: eliminate(given, free), jit_compile=True, autograph=False)
        self._substitute = tf.function(substitute, jit_compile=True, autograph=False)
        self._eliminate_directed = tf.function(partial(eliminate_directed, free), jit_compile=True, autograph=False)
        self._factorise = tf.function(lambda given: factorise(given, free), [parts], autograph=False)
        self._iterate = tf.function(self._conjugate_gradients, jit_compile=True, autograph=False)
        self._guess = tf.function(self._first_guesses, [parts, nodal, tf.TensorSpec([])], autograph=False)
        self._multigrid = tf.function(partial(guess_by_multigrid, free), jit_compile=True, autograph=False)

    def reference(self, conductances: Conductances) -> Reference:
        """For the conductances of one field."""
        is_long = min(self._free.shape) > LONGEST_UNCOMPILED
        factor = self._eliminate(conductances) if is_long else self._factorise(conductances)
        factor = Factor(*(tf.cast(part, tf.float32) for part in factor))
        return Reference(conductances, factor, tf.constant(TOLERANCE))

    def for_many(self, conductances: Conductances, reference: Reference) -> Callable[[tf.Tensor], tf.Tensor]:
        """A^-1 for many right-hand sides, without gradients. Unless lines are long, they share one factorisation."""
        if min(self._free.shape) > LONGEST_FACTORISED:
            return lambda rhs: self(conductances, rhs, reference)
        members = conductances.x.shape[0]  # which the compiled factorisation forgets
        factor = Factor(*(tf.ensure_shape(part, [None, members, None, None]) for part in self._factorise(conductances)))
        return lambda rhs: tf.cast(substitute(factor, tf.cast(rhs * self._free, tf.float64)), tf.float32)

    def __call__(self, conductances: Conductances, rhs: tf.Tensor, reference: Reference) -> tf.Tensor:
        @with_adjoint
        def solve(x: tf.Tensor, y: tf.Tensor, river: tf.Tensor, b: tf.Tensor) -> tuple[tf.Tensor, Callable]:
            inverse = self._inverse(Conductances(*map(unwatched, (x, y, river))), reference)
            solution, kept = inverse(unwatched(b) * self._free, _nothing_kept(reference.factor))

            def adjoint(upstream: tf.Tensor) -> tuple[tf.Tensor, ...]:
                # With A v = upstream, the change in the objective is v . (db - dA u).
                multiplier = inverse(unwatched(tf.convert_to_tensor(upstream)) * self._free, kept)[0]
                u, v = ringed(solution), ringed(multiplier)
                products = (across_x(u) * across_x(v), across_y(u) * across_y(v), solution * multiplier)
                return *(-tf.reduce_sum(product, 1, keepdims=True) for product in products), multiplier

            return solution, adjoint

        return solve(*conductances, rhs)

    def directed(self, onward: Conductances, backward: Conductances, rhs: tf.Tensor, transposed: bool) -> tf.Tensor:
        """The inverse of the operator of `eliminate_directed`, or of its transpose, without gradients."""

        def solve(onward: Conductances, backward: Conductances, rhs: tf.Tensor) -> tf.Tensor:
            (inverses, couplings), returning = self._eliminate_directed(onward, backward)
            if transposed:
                inverses, couplings, returning = tf.linalg.matrix_transpose(inverses), returning, couplings
            return tf.ensure_shape(self._substitute(Factor(inverses, couplings), rhs, returning), rhs.shape)

        return self._in_groups(solve, onward, backward, rhs * self._free)

    def _in_groups(self, solve: Callable[..., tf.Tensor], *arguments: Any) -> tf.Tensor:
        """`solve(*arguments)`, for as many members at a time as have room for their float32 factors."""
        batch = tf.nest.flatten(arguments)[0].shape[0]
        groups = math.ceil(batch / (2 * self._at_once))
        if groups == 1:
            return solve(*arguments)
        members = np.resize(np.arange(batch), (groups, math.ceil(batch / groups)))
        grouped = tf.nest.map_structure(lambda part: tf.gather(part, members), arguments)
        found = tf.map_fn(lambda group: solve(*group), grouped, fn_output_signature=tf.float32, parallel_iterations=1)
        return tf.concat(tf.unstack(found), 0)[:batch]

    def _inverse(self, conductances: Conductances, reference: Reference) -> Callable:
        """From a right-hand side and what an earlier solve has `Kept`, to the solution and what this one keeps."""
        if not tf.__internal__.get_enclosing_xla_context():
            return partial(self._solve, conductances, reference)
        if min(self._free.shape) > LONGEST_SMALL:
            return lambda rhs, kept: (self._solve_in_fixed_shapes(conductances, reference, rhs), kept)
        factor = eliminate(conductances, self._free)
        return lambda rhs, kept: (substitute(factor, rhs), kept)

    def _solve(
        self, conductances: Conductances, reference: Reference, rhs: tf.Tensor, kept: Kept
    ) -> tuple[tf.Tensor, Kept]:
        iterated, unsolved = self._iterated(conductances, reference, rhs)
        mend = partial(self._mend, conductances, rhs, iterated, unsolved, kept)
        solution, now_kept = tf.cond(tf.reduce_any(unsolved), mend, lambda: (iterated, kept))
        return tf.ensure_shape(solution, rhs.shape), now_kept

    def _solve_in_fixed_shapes(self, conductances: Conductances, reference: Reference, rhs: tf.Tensor) -> tf.Tensor:
        """For XLA, which refuses a shape that depends on how many members are left unsolved."""
        iterated, unsolved = self._iterated(conductances, reference, rhs)

        def mend() -> tf.Tensor:
            found = self._in_groups(lambda parts, b: substitute(eliminate(parts, self._free), b), conductances, rhs)
            return tf.where(unsolved[:, None, None, None], found, iterated)

        return tf.cond(tf.reduce_any(unsolved), mend, lambda: iterated)

    def _iterated(self, conductances: Conductances, reference: Reference, rhs: tf.Tensor) -> tuple[tf.Tensor, ...]:
        guess = None
        if min(self._free.shape) > LONGEST_UNGUESSED:
            guess = tf.ensure_shape(self._guess(conductances, rhs, reference.tolerance), rhs.shape)
        return self._iterate(conductances, rhs, reference, guess)

    def _first_guesses(self, conductances: Conductances, rhs: tf.Tensor, tolerance: tf.Tensor) -> tf.Tensor:
        """One system at a time, so that it stays in the processor's cache, and any batch runs the same code."""
        cases = tf.shape(rhs)[1]

        def guess(number: tf.Tensor) -> tf.Tensor:
            member, case = number // cases, number % cases
            alone = Conductances(*(part[member, 0] for part in conductances))
            return self._multigrid(alone, rhs[member, case], tolerance)

        numbers = tf.range(tf.shape(rhs)[0] * cases)
        guesses = tf.map_fn(guess, numbers, fn_output_signature=tf.float32, parallel_iterations=1)
        return tf.reshape(guesses, tf.shape(rhs))

    def _solve_directly(
        self, conductances: Conductances, rhs: tf.Tensor, solution: tf.Tensor, unsolved: tf.Tensor, kept: Kept
    ) -> tuple[tf.Tensor, Kept]:
        """Replace the unsolved members' solutions."""
        solution, unsolved, of_batch = self._solve_together(conductances, rhs, solution, unsolved, kept.of_batch)
        return self._solve_in_float64(conductances, rhs, solution, unsolved, kept._replace(of_batch=of_batch))

    def _solve_together(
        self, conductances: Conductances, rhs: tf.Tensor, solution: tf.Tensor, unsolved: tf.Tensor, kept: Factor
    ) -> tuple[tf.Tensor, tf.Tensor, Factor]:
        """Factorise the whole batch, if that pays. Also gives the members that are still unsolved, and the factor."""

        def solve() -> tuple[tf.Tensor, tf.Tensor, Factor]:
            factor = tf.cond(tf.size(kept.inverses) > 0, lambda: kept, lambda: self._eliminate(conductances))
            found = self._substitute(factor, rhs)
            is_sound = _is_within(tf.where(self._free > 0, _face_sums(conductances), 1.0), MAX_FLOAT32_CONTRAST)
            is_sound &= tf.reduce_all(tf.math.is_finite(found), [1, 2, 3], True)
            return tf.where(unsolved[:, None, None, None], found, solution), unsolved & ~is_sound[:, 0, 0, 0], factor

        count = tf.reduce_sum(tf.cast(unsolved, tf.float32))
        batch = tf.cast(tf.size(unsolved), tf.float32)
        pays = (count >= tf.maximum(SINGLES_PER_BATCH * batch, FEWEST_TOGETHER)) & (batch <= 2 * self._at_once)
        return tf.cond(pays, solve, lambda: (solution, unsolved, kept))

    def _solve_in_float64(
        self, conductances: Conductances, rhs: tf.Tensor, solution: tf.Tensor, unsolved: tf.Tensor, kept: Kept
    ) -> tuple[tf.Tensor, Kept]:
        """First the members whose factors were kept, and then a few at a time."""

        def next_few(waiting: tf.Tensor, solution: tf.Tensor, last: tuple, reuse: tf.Tensor) -> tuple:
            members = tf.cond(reuse, lambda: last[0], lambda: waiting[: self._at_once])
            parts = Conductances(*(tf.gather(part, members) for part in conductances))
            factor = tf.cond(reuse, lambda: last[1], lambda: self._factorise(parts))
            exact = tf.cast(substitute(factor, tf.cast(tf.gather(rhs, members), tf.float64)), tf.float32)
            waiting = waiting[tf.reduce_all(waiting[:, None] != members, 1)]
            return waiting, tf.tensor_scatter_nd_update(solution, members[:, None], exact), (members, factor), False

        start = (tf.where(unsolved)[:, 0], solution, (kept.members, kept.of_members), tf.size(kept.members) > 0)
        _, solution, last, _ = tf.while_loop(lambda waiting, *_: tf.size(waiting) > 0, next_few, start)
        return solution, Kept(kept.of_batch, *last)

    def _conjugate_gradients(
        self, conductances: Conductances, rhs: tf.Tensor, reference: Reference, guess: tf.Tensor | None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The solutions, and which members of the batch still need a direct solve."""
        old, factor = reference.conductances, reference.factor
        ratio = tf.where(_face_sums(old) > 0, _face_sums(conductances) / _face_sums(old), 1.0)
        near = _is_within(ratio, self._max_contrast)
        mirrored = Conductances(*(tf.where(c > 0, c0 * (c0 / c), 0.0) for c, c0 in zip(conductances, old, strict=True)))

        def precondition(residual: tf.Tensor) -> tf.Tensor:
            return substitute(factor, apply_operator(mirrored, self._free, substitute(factor, residual)))

        operator = partial(apply_operator, conductances, self._free)
        solution, settled = conjugate_gradients(
            operator, precondition, rhs, reference.tolerance, MAX_ITERATIONS, wanted=near, guess=guess
        )
        return solution, ~tf.reduce_all(settled, [1, 2, 3])


def solver_for(free: np.ndarray) -> LinearSolver:
    """Set-ups with the same free nodes share a solver. Compiling one is slow, and TensorFlow never frees its code."""
    return _shared_solver(free.shape, free.astype(np.float32).tobytes())


@lru_cache(MOST_SOLVERS)
def _shared_solver(shape: tuple[int, ...], free: bytes) -> LinearSolver:
    return LinearSolver(np.frombuffer(free, np.float32).reshape(shape))
