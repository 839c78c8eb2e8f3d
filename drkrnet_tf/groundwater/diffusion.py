"""The response at one place to pumping at another, for a batch of aquifers, with its derivatives.

A well that starts at a unit rate moves each mode of M du/dt + A u = e by (1 - exp(-lambda t)) / lambda. With
z = shift / (lambda + shift), which lies in (0, 1] whatever the aquifer, that is p(z) / (lambda + shift) for a smooth p.
So u(t) = p(Z) K^-1 e, where K = A + shift M and Z = shift K^-1 M. Only the coefficients of p depend on the time.

Each aquifer is factorised once. The vectors v_k = T_k(2 Z - 1) K^-1 e of `TimeSeries` then span a rational Krylov
space for each pumped place e, and cost one substitution each. By reciprocity, the vectors of the two places give the
whole derivative of a response: -[z p] v' dK v + [p] v' d(shift M) v, where [.] are divided differences.

For a weighted sum of responses, all the read places pump at once, by their weights, while the recurrence runs from its
last term to its first. So a gradient costs one more pass with the same factor, however many places are read.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from numpy.polynomial.chebyshev import chebpts1, chebvander

from drkrnet_tf.groundwater.line_factor import Factor, factorise_one, substitute
from drkrnet_tf.groundwater.linear_solver import unwatched, with_adjoint
from drkrnet_tf.groundwater.mesh import Conductances

MAX_RANGE = 1e6  # of the longest time to the shortest; times that are shorter still are less accurate
_NODES = 1024
MAX_KEPT_BYTES = 2**30  # of a batch's factors and vectors; past this, a gradient works them out again

ROUNDING = 1e-5  # by which copies of one aquifer may differ, after matrix products over their batch


@dataclass(frozen=True)
class TimeSeries:
    """Series of `terms` Chebyshev polynomials in 2 z - 1."""

    shift: float
    terms: int

    @classmethod
    def covering(cls, times: np.ndarray) -> "TimeSeries":
        """The shortest series that errs by under 0.005 Q / (4 pi T) at these positive times, as found against Theis."""
        longest = float(times.max())
        shortest = max(float(times.min()), longest / MAX_RANGE)
        terms = int(np.ceil(4.6 * (longest / shortest) ** 0.25 + 1.5))
        return cls(3 / np.sqrt(shortest * longest), terms)

    def coefficients(self, times: np.ndarray) -> np.ndarray:
        """(times, terms), for a unit rate that began so long ago. They are zero for a time that is not positive."""
        nodes = chebpts1(_NODES)
        z = (nodes + 1) / 2
        rates = self.shift * (1 / z - 1)
        values = -np.expm1(-np.outer(times.clip(0), rates)) / (1 - z)
        coefficients = values @ chebvander(nodes, self.terms - 1) * (2 / _NODES)
        coefficients[:, 0] /= 2
        return coefficients

    def divided_differences(self, power: int) -> np.ndarray:
        """D, (terms, terms, terms), which gives a series' derivative by reciprocity.

        With q_k(z) = z^power T_k(2 z - 1), (q_k(z) - q_k(w)) / (z - w) is the sum of D_kab T_a(2 z - 1) T_b(2 w - 1).
        """
        first = chebpts1(self.terms)
        second = chebpts1(self.terms + 1)  # never the same as one of the first
        at_first = chebvander(first, self.terms - 1)
        at_second = chebvander(second, self.terms - 1)
        z = (first[:, None] + 1) / 2
        w = (second[:, None] + 1) / 2
        rises = (z**power * at_first).T[:, :, None] - (w**power * at_second).T[:, None, :]
        return np.linalg.inv(at_first) @ (rises / (z - w.T)) @ np.linalg.pinv(at_second).T


class System(NamedTuple):
    """K's conductances, shift M, and each place's weights on its four nodes. Each starts with (batch, 1).

    A weight is 0 unless its node `is_free`.
    """

    x: tf.Tensor
    y: tf.Tensor
    sink: tf.Tensor  # rivers, leakage and shift M
    mass: tf.Tensor
    shares: tf.Tensor


_FLOATS = System(*[tf.float32] * len(System._fields))


class Solved(NamedTuple):
    """Of one aquifer: the moments, (links, terms), the vectors, (terms, places, NY, NX), and the `Factor`."""

    moments: tf.Tensor
    vectors: tf.Tensor
    inverses: tf.Tensor
    couplings: tf.Tensor


class Diffusion:
    """Links join a pumped place to a place that is read.

    Args:
        free: 1 for the inner nodes whose head is free, (NY, NX).
        nodes: the four nodes of each place, as flat indices that count the outer ring, (places, 4).
        links: the indices of each link's pumped place and read place, (links, 2).
        series: the expansion in time.
    """

    def __init__(self, free: np.ndarray, nodes: np.ndarray, links: np.ndarray, series: TimeSeries) -> None:
        self._free = free
        self._nodes = np.pad(np.arange(free.size).reshape(free.shape), 1).ravel()[nodes]
        self.is_free = np.pad(free, 1).ravel()[nodes]
        self._links = links
        self._terms = series.terms
        self._pumped, self._source_of_link = np.unique(links[:, 0], return_inverse=True)
        self._operator_kernel = series.divided_differences(1).astype(np.float32)
        self._mass_kernel = series.divided_differences(0).astype(np.float32)
        self._most_kept = MAX_KEPT_BYTES // (4 * free.size * (min(free.shape) + series.terms * len(self._pumped)))
        self._factorise = tf.function(self._factor_of_one, autograph=False)
        self._krylov = tf.function(self._krylov_of_one, jit_compile=True, autograph=False)
        self._gradient = tf.function(self._gradient_of_one, jit_compile=True, autograph=False)

    def __call__(self, system: System) -> tf.Tensor:
        """Each link's response to each term of the series, (batch, links, terms). NaN where a factorisation fails."""
        batch = system.x.shape[0]
        keeps_all = batch is not None and batch <= self._most_kept

        @with_adjoint
        def moments(*parts: tf.Tensor) -> tuple[tf.Tensor, Callable]:
            given = System(*(unwatched(part) for part in parts))
            originals = _originals(given)
            kept = self._solve_batch(given, originals[-1] + 1, len(Solved._fields) if keeps_all else 1)

            def backward(task: tuple[System, tf.Tensor, tf.Tensor]) -> System:
                member, original, weights = task
                solved = Solved(*(part.read(original) for part in kept)) if keeps_all else self.solve(member)
                return self._gradient(member, solved, weights)

            def adjoint(upstream: tf.Tensor) -> System:
                return one_by_one(backward, (given, originals, tf.convert_to_tensor(upstream)), _FLOATS)

            values = tf.ensure_shape(tf.gather(kept[0].stack(), originals), [batch, len(self._links), self._terms])
            return values, adjoint

        return moments(*system)

    def solve(self, member: System, every_place: bool = False) -> Solved:
        """The vectors are those of the pumped places, or of `every_place`."""
        factor = self._factorise(member)
        return Solved(*self._krylov(member, factor, every_place), *factor)

    def derivative(self, vectors: tf.Tensor, link: tf.Tensor, coefficients: tf.Tensor) -> System:
        """Of one link's series with these `coefficients`, in the aquifer that has these `vectors` of every place."""
        ends = tf.gather(self._links, link)
        pumped = tf.gather(vectors, ends[0], axis=1)
        read = tf.gather(vectors, ends[1], axis=1)
        partner = tf.tensordot(tf.tensordot(coefficients, self._operator_kernel, 1), read, 1)
        mass_partner = tf.tensordot(tf.tensordot(coefficients, self._mass_kernel, 1), read, 1)
        # The weights at either end of the link meet the whole response to pumping at the other end.
        responses = tf.reshape(tf.tensordot(coefficients, tf.stack([read, pumped], 1), 1), [2, -1])
        at_ends = tf.gather(responses, tf.gather(self._nodes, ends), batch_dims=1)
        return self._slopes(_products(pumped, partner, mass_partner), ends, at_ends)

    def _slopes(self, products: list[tf.Tensor], ends: tf.Tensor, at_ends: tf.Tensor) -> System:
        """From `_products` to be summed, and the slopes by the weights of the places `ends`."""
        x, y, sink, mass = (tf.add_n(tf.unstack(part))[None] for part in products)
        x = tf.concat([sink[:, :, :1], x, sink[:, :, -1:]], 2)  # beyond the outer faces, all vectors are 0
        y = tf.concat([sink[:, :1], y, sink[:, -1:]], 1)
        return System(-x, -y, -sink, mass, tf.math.unsorted_segment_sum(at_ends, ends, len(self._nodes))[None])

    def _solve_batch(self, system: System, count: tf.Tensor, parts: int) -> list[tf.TensorArray]:
        """The first `parts` of `Solved`, for the first `count` members. For XLA's sake, no shape depends on that."""

        def solve(index: tf.Tensor, kept: list[tf.TensorArray]) -> tuple:
            solved = self.solve(System(*(tf.gather(part, index) for part in system)))
            return index + 1, [array.write(index, part) for array, part in zip(kept, solved[:parts], strict=True)]

        empty = [tf.TensorArray(tf.float32, tf.shape(system.x)[0], clear_after_read=False) for _ in range(parts)]
        return tf.while_loop(lambda index, _: index < count, solve, (0, empty), parallel_iterations=1)[1]

    def _factor_of_one(self, member: System) -> Factor:
        exact = factorise_one(Conductances(member.x[None], member.y[None], member.sink[None]), self._free)
        return Factor(*(tf.cast(part, tf.float32) for part in exact))

    def _entries(self, columns: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The flat indices of each place's nodes in its own column of an array (columns, NY, NX)."""
        return self._nodes[places] + columns[:, None] * self._free.size

    def _loads(self, member: System, columns: np.ndarray, places: np.ndarray, rates: tf.Tensor) -> tf.Tensor:
        """(1, columns, NY, NX), where each of the `places` pumps in its own column."""
        shape = (1, columns.max() + 1, *self._free.shape)
        inflows = rates[:, None] * tf.gather(member.shares[0], places)
        return tf.reshape(tf.scatter_nd(self._entries(columns, places)[..., None], inflows, [np.prod(shape)]), shape)

    def _krylov_of_one(self, member: System, factor: Factor, every_place: bool) -> tuple[tf.Tensor, tf.Tensor]:
        places = np.arange(len(self._nodes)) if every_place else self._pumped
        read = self._links[:, 1]
        at_read = self._entries(self._links[:, 0] if every_place else self._source_of_link, read)
        loads = self._loads(member, np.arange(len(places)), places, tf.ones(len(places)))
        mass = member.mass * self._free

        def step(term: tf.Tensor, older: tf.Tensor, newer: tf.Tensor, *kept: tf.TensorArray) -> tuple:
            # v_0 = K^-1 e and v_1 = (2 Z - 1) v_0. Thereafter, v_k = 2 (2 Z - 1) v_(k-1) - v_(k-2).
            solved = substitute(factor, tf.where(term == 0, loads, 2 * mass * newer))
            vector = tf.where(term < 2, 1.0, 2.0) * (solved - newer) - older
            moments = tf.reduce_sum(_pick(vector, at_read) * tf.gather(member.shares[0], read), -1)
            return term + 1, newer, vector, kept[0].write(term, moments), kept[1].write(term, vector[0])

        zero = tf.zeros_like(loads)
        start = (0, zero, zero, tf.TensorArray(tf.float32, self._terms), tf.TensorArray(tf.float32, self._terms))
        *_, moments, vectors = tf.while_loop(lambda term, *_: term < self._terms, step, start)
        return tf.transpose(moments.stack()), vectors.stack()

    def _gradient_of_one(self, member: System, solved: Solved, weights: tf.Tensor) -> System:
        """Of the sum of the moments times their `weights`."""
        factor = Factor(solved.inverses, solved.couplings)
        read = self._links[:, 1]
        mass = member.mass * self._free

        def products(term: tf.Tensor, solution: tf.Tensor, scaled: tf.Tensor) -> list[tf.Tensor]:
            vector = tf.gather(solved.vectors, term)
            corners = _pick(vector, self._entries(self._source_of_link, read))
            return [*_products(vector, solution[0], 2 * scaled[0]), tf.gather(weights, [term], axis=1) * corners]

        def step(term: tf.Tensor, older: tf.Tensor, newer: tf.Tensor, sums: list[tf.Tensor]) -> tuple:
            scaled = tf.where(term == 0, 1.0, 2.0) * newer
            loads = self._loads(member, self._source_of_link, read, tf.gather(weights, term, axis=1))
            solution = substitute(factor, loads + 2 * mass * scaled)
            sums = tf.nest.map_structure(tf.add, sums, products(term, solution, scaled))
            return term - 1, newer, solution - scaled - older, sums

        zero = tf.zeros_like(solved.vectors[:1])
        start = (self._terms - 1, zero, zero, [tf.zeros_like(part) for part in products(0, zero, zero)])
        _, _, adjoint, (*sums, at_read) = tf.while_loop(lambda term, *_: term >= 0, step, start)
        at_pumped = _pick(adjoint, self._entries(np.arange(len(self._pumped)), self._pumped))
        return self._slopes(sums, np.concatenate([self._pumped, read]), tf.concat([at_pumped, at_read], 0))


def _pick(values: tf.Tensor, entries: np.ndarray) -> tf.Tensor:
    return tf.gather(tf.reshape(values, [-1]), entries)


def _products(vectors: tf.Tensor, partners: tf.Tensor, mass_partners: tf.Tensor) -> list[tf.Tensor]:
    """What multiplies a change in the conductances between nodes along x and y, in the sinks, and in the masses."""
    along_x = (vectors[:, :, 1:] - vectors[:, :, :-1]) * (partners[:, :, 1:] - partners[:, :, :-1])
    along_y = (vectors[:, 1:] - vectors[:, :-1]) * (partners[:, 1:] - partners[:, :-1])
    return [along_x, along_y, vectors * partners, vectors * mass_partners]


def one_by_one(work: Callable, members: Any, output: Any) -> Any:
    """One aquifer's factor stays in the processor's cache, which makes this twice as fast as working on a batch."""
    return tf.map_fn(work, members, fn_output_signature=output, parallel_iterations=1)


def _originals(system: System) -> tf.Tensor:
    """Each member's index. A batch is filled up with copies of its last member, which all get that member's."""
    alike = [tf.reduce_all(tf.abs(part - part[-1:]) <= ROUNDING * part[-1:], [1, 2, 3]) for part in system]
    indices = tf.range(tf.shape(system.x)[0])
    first_copy = tf.reduce_max(tf.where(tf.reduce_all(alike, 0), 0, indices + 1))
    return tf.minimum(indices, first_copy)
