"""The response at one place to pumping at another, for a batch of aquifers, with its derivatives.

The transform of M du/dt + A u = e moves each mode by 1 / (lambda + q). With z = shift / (lambda + shift), which lies in
(0, 1] whatever the aquifer, that is p(z) / (lambda + shift) for a smooth p. So u(q) = p(Z) K^-1 e, where
K = A + shift M and Z = shift K^-1 M. Only the coefficients of p depend on q.

Each aquifer is factorised once. The vectors v_k = T_k(2 Z - 1) K^-1 e of `TimeSeries` then span a rational Krylov
space for each pumped place e, and cost one substitution each. By reciprocity, the vectors of the two places give the
whole derivative of a response: -[z p] v' dK v + [p] v' d(shift M) v, where [.] are divided differences.

For a weighted sum of responses, all the read places pump at once, by their weights, while the recurrence runs from its
last term to its first. So a gradient costs one more pass with the same factor, however many places are read.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from numpy.polynomial.chebyshev import chebpts1, chebvander

from drkrnet_tf.groundwater.line_factor import Factor, eliminate, factorise_one, substitute
from drkrnet_tf.groundwater.linear_solver import unwatched, with_adjoint
from drkrnet_tf.groundwater.mesh import Conductances
from drkrnet_tf.training.batches import batch_for, gpu_bytes

MAX_RANGE = 1e6  # of the longest time to the shortest; times that are shorter still are less accurate
NEAR_RANGE = 2e3
MAX_KEPT_BYTES = 2**30  # of a batch's factors and vectors; past this, a gradient works them out again
GROUP_BYTES = 2**21  # of the factors that are worked on at once
LARGEST_GROUP = 8
ROUNDING = 1e-5  # by which copies of one aquifer may differ, after matrix products over their batch


@dataclass(frozen=True)
class TimeSeries:
    """Series of `terms` Chebyshev polynomials in 2 z - 1."""

    shift: float
    terms: int

    @classmethod
    def covering(cls, times: np.ndarray, far_times: np.ndarray) -> "TimeSeries":
        """The shortest series for these positive times since a change of rate, some of which are of far links.

        Those err by under 0.005 Q / (4 pi T), as found against Theis. Near links need the series only for their
        departure from a uniform aquifer, and that is small at first.
        """
        longest = float(times.max())
        near_range = min(longest / times.min(), NEAR_RANGE)
        far_range = min(longest / far_times.min(initial=np.inf), MAX_RANGE)
        span = max(near_range, far_range)
        terms = (4.6 if far_times.size else 3.6) * span**0.25 + 1.5
        return cls(3 * float(span) ** 0.5 / longest, int(np.ceil(terms)))

    def coefficients(self, sinks: tf.Tensor) -> tf.Tensor:
        """Of (A + sink M)^-1, for `sinks` (..., modes) in units of the shift, as (..., terms, modes)."""
        roots = tf.sqrt(sinks)[..., None, :]
        powers = (1 - roots) / (1 + roots)
        while powers.shape[-2] < self.terms - 1:  # many times quicker than tf.pow
            powers = tf.concat([powers, powers * powers[..., -1:, :]], -2)
        return tf.concat([tf.ones_like(roots), 2 * powers[..., : self.terms - 1, :]], -2) / roots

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
    """The moments, (members, links, terms), the vectors, (terms, members, places, NY, NX), and the `Factor`."""

    moments: tf.Tensor
    vectors: tf.Tensor
    inverses: tf.Tensor
    couplings: tf.Tensor


class Diffusion:
    """Links join a pumped place to a place that is read.

    A batch is solved in groups. A group's members share each step of a loop, and its factors stay in the cache.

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
        fitting = max(GROUP_BYTES // (4 * free.size * min(free.shape)), 1)
        self._largest_group = min(2 ** int(np.log2(fitting)), LARGEST_GROUP)
        if gpu_bytes():  # it has no cache to stay in, and needs many members to fill it
            self._largest_group = self._most_kept = batch_for(free.size)
        self._eliminate = tf.function(lambda parts: eliminate(parts, free), jit_compile=True, autograph=False)
        self._factorise = tf.function(self._factor_of_group, autograph=False)
        self._krylov = tf.function(self._krylov_of_group, jit_compile=True, autograph=False)
        self._gradient = tf.function(self._gradient_of_group, jit_compile=True, autograph=False)

    def __call__(self, system: System) -> tf.Tensor:
        """Each link's response to each term of the series, (batch, links, terms)."""
        batch = system.x.shape[0]
        keeps_all = batch is not None and batch <= self._most_kept
        size = math.gcd(batch or 1, self._largest_group)

        def in_groups(values: tf.Tensor) -> tf.Tensor:
            return tf.reshape(values, [-1, size, *values.shape[1:]])

        def in_one_batch(values: tf.Tensor) -> tf.Tensor:
            return tf.reshape(values, [-1, *values.shape[2:]])

        @with_adjoint
        def moments(*parts: tf.Tensor) -> tuple[tf.Tensor, Callable]:
            groups = System(*(in_groups(unwatched(part)) for part in parts))
            originals = _originals(groups)
            kept = self._solve_groups(groups, originals[-1] + 1, len(Solved._fields) if keeps_all else 1)

            def backward(task: tuple[System, tf.Tensor, tf.Tensor]) -> System:
                group, original, weights = task
                solved = Solved(*(part.read(original) for part in kept)) if keeps_all else self.solve(group)
                return self._gradient(group, solved, weights)

            def adjoint(upstream: tf.Tensor) -> list[tf.Tensor]:
                weights = in_groups(tf.ensure_shape(tf.convert_to_tensor(upstream), shape))
                return [in_one_batch(part) for part in one_by_one(backward, (groups, originals, weights), _FLOATS)]

            shape = [batch, len(self._links), self._terms]
            return tf.ensure_shape(in_one_batch(tf.gather(kept[0].stack(), originals)), shape), adjoint

        return moments(*system)

    def solve(self, group: System, every_place: bool = False) -> Solved:
        """The vectors are those of the pumped places, or of `every_place`."""
        factor = self._factorise(group)
        return Solved(*self._krylov(group, factor, every_place), *factor)

    def derivative(self, vectors: tf.Tensor, link: tf.Tensor, coefficients: tf.Tensor) -> System:
        """Of one link's series with these `coefficients`, in the aquifer that has these `vectors` of every place."""
        ends = tf.gather(self._links, link)
        pumped = tf.gather(vectors[:, 0], ends[0], axis=1)
        read = tf.gather(vectors[:, 0], ends[1], axis=1)
        partner = tf.tensordot(tf.tensordot(coefficients, self._operator_kernel, 1), read, 1)
        mass_partner = tf.tensordot(tf.tensordot(coefficients, self._mass_kernel, 1), read, 1)
        # The weights at either end of the link meet the whole response to pumping at the other end.
        responses = tf.reshape(tf.tensordot(coefficients, tf.stack([read, pumped], 1), 1), [2, -1])
        at_ends = tf.gather(responses, tf.gather(self._nodes, ends), batch_dims=1)
        return self._slopes(_products(pumped[None], partner[None], mass_partner[None]), ends, at_ends[None])

    def _slopes(self, products: list[tf.Tensor], ends: tf.Tensor, at_ends: tf.Tensor) -> System:
        """From `_products` to be summed, and the slopes by the weights of the places `ends`."""
        x, y, sink, mass = (tf.add_n(tf.unstack(part, axis=1))[:, None] for part in products)
        x = tf.concat([sink[..., :1], x, sink[..., -1:]], 3)  # beyond the outer faces, all vectors are 0
        y = tf.concat([sink[:, :, :1], y, sink[:, :, -1:]], 2)
        shares = tf.math.unsorted_segment_sum(tf.transpose(at_ends, (1, 0, 2)), ends, len(self._nodes))
        return System(-x, -y, -sink, mass, tf.transpose(shares, (1, 0, 2))[:, None])

    def _solve_groups(self, groups: System, count: tf.Tensor, parts: int) -> list[tf.TensorArray]:
        """The first `parts` of `Solved`, for the first `count` groups. For XLA's sake, no shape depends on that."""

        def solve(index: tf.Tensor, kept: list[tf.TensorArray]) -> tuple:
            solved = self.solve(System(*(tf.gather(part, index) for part in groups)))
            return index + 1, [array.write(index, part) for array, part in zip(kept, solved[:parts], strict=True)]

        empty = [tf.TensorArray(tf.float32, tf.shape(groups.x)[0], clear_after_read=False) for _ in range(parts)]
        return tf.while_loop(lambda index, _: index < count, solve, (0, empty), parallel_iterations=1)[1]

    def _entries(self, columns: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The flat indices of each place's nodes in its own column of an array (columns, NY, NX)."""
        return self._nodes[places] + columns[:, None] * self._free.size

    def _loads(self, group: System, columns: np.ndarray, places: np.ndarray, rates: tf.Tensor) -> tf.Tensor:
        """(members, columns, NY, NX), where each of the `places` pumps in its own column."""
        shape = (group.x.shape[0], columns.max() + 1, *self._free.shape)
        inflows = rates[..., None] * tf.gather(group.shares[:, 0], places, axis=1)
        entries = self._entries(columns, places) + np.arange(shape[0])[:, None, None] * np.prod(shape[1:])
        return tf.reshape(tf.scatter_nd(entries[..., None], inflows, [np.prod(shape)]), shape)

    def _factor_of_group(self, group: System) -> Factor:
        conductances = Conductances(group.x, group.y, group.sink)
        if group.x.shape[0] > 1:
            return self._eliminate(conductances)
        return Factor(*(tf.cast(part, tf.float32) for part in factorise_one(conductances, self._free)))

    def _krylov_of_group(self, group: System, factor: Factor, every_place: bool) -> tuple[tf.Tensor, tf.Tensor]:
        places = np.arange(len(self._nodes)) if every_place else self._pumped
        read = self._links[:, 1]
        at_read = self._entries(self._links[:, 0] if every_place else self._source_of_link, read)
        shares = tf.gather(group.shares[:, 0], read, axis=1)
        loads = self._loads(group, np.arange(len(places)), places, tf.ones(len(places)))
        mass = group.mass * self._free

        def step(term: tf.Tensor, older: tf.Tensor, newer: tf.Tensor, *kept: tf.TensorArray) -> tuple:
            # v_0 = K^-1 e and v_1 = (2 Z - 1) v_0. Thereafter, v_k = 2 (2 Z - 1) v_(k-1) - v_(k-2).
            solved = substitute(factor, tf.where(term == 0, loads, 2 * mass * newer))
            vector = tf.where(term < 2, 1.0, 2.0) * (solved - newer) - older
            moments = tf.reduce_sum(_pick(vector, at_read) * shares, -1)
            return term + 1, newer, vector, kept[0].write(term, moments), kept[1].write(term, vector)

        zero = tf.zeros_like(loads)
        start = (0, zero, zero, tf.TensorArray(tf.float32, self._terms), tf.TensorArray(tf.float32, self._terms))
        *_, moments, vectors = tf.while_loop(lambda term, *_: term < self._terms, step, start)
        return tf.transpose(moments.stack(), (1, 2, 0)), vectors.stack()

    def _gradient_of_group(self, group: System, solved: Solved, weights: tf.Tensor) -> System:
        """Of the sum of the moments times their `weights`."""
        factor = Factor(solved.inverses, solved.couplings)
        read = self._links[:, 1]
        mass = group.mass * self._free

        def products(term: tf.Tensor, solution: tf.Tensor, scaled: tf.Tensor) -> list[tf.Tensor]:
            vector = tf.gather(solved.vectors, term)
            corners = _pick(vector, self._entries(self._source_of_link, read))
            return [*_products(vector, solution, 2 * scaled), tf.gather(weights, [term], axis=2) * corners]

        def step(term: tf.Tensor, older: tf.Tensor, newer: tf.Tensor, sums: list[tf.Tensor]) -> tuple:
            scaled = tf.where(term == 0, 1.0, 2.0) * newer
            loads = self._loads(group, self._source_of_link, read, tf.gather(weights, term, axis=2))
            solution = substitute(factor, loads + 2 * mass * scaled)
            sums = tf.nest.map_structure(tf.add, sums, products(term, solution, scaled))
            return term - 1, newer, solution - scaled - older, sums

        zero = tf.zeros_like(solved.vectors[0])
        start = (self._terms - 1, zero, zero, [tf.zeros_like(part) for part in products(0, zero, zero)])
        _, _, adjoint, (*sums, at_read) = tf.while_loop(lambda term, *_: term >= 0, step, start)
        at_pumped = _pick(adjoint, self._entries(np.arange(len(self._pumped)), self._pumped))
        return self._slopes(sums, np.concatenate([self._pumped, read]), tf.concat([at_pumped, at_read], 1))


def _pick(values: tf.Tensor, entries: np.ndarray) -> tf.Tensor:
    """The same flat `entries` of each member."""
    return tf.gather(tf.reshape(values, [values.shape[0], -1]), entries, axis=1)


def _products(vectors: tf.Tensor, partners: tf.Tensor, mass_partners: tf.Tensor) -> list[tf.Tensor]:
    """What multiplies a change in the conductances between nodes along x and y, in the sinks, and in the masses."""
    along_x = (vectors[..., 1:] - vectors[..., :-1]) * (partners[..., 1:] - partners[..., :-1])
    along_y = (vectors[:, :, 1:] - vectors[:, :, :-1]) * (partners[:, :, 1:] - partners[:, :, :-1])
    return [along_x, along_y, vectors * partners, vectors * mass_partners]


def one_by_one(work: Callable, members: Any, output: Any) -> Any:
    """So that the arrays of one stay in the processor's cache."""
    return tf.map_fn(work, members, fn_output_signature=output, parallel_iterations=1)


def _originals(groups: System) -> tf.Tensor:
    """Each group's index. A batch is filled up with copies of its last member, and groups of those share one."""
    alike = [tf.reduce_all(tf.abs(part - part[-1:]) <= ROUNDING * part[-1:], [1, 2, 3, 4]) for part in groups]
    indices = tf.range(tf.shape(groups.x)[0])
    first_copy = tf.reduce_max(tf.where(tf.reduce_all(alike, 0), 0, indices + 1))
    return tf.minimum(indices, first_copy)
