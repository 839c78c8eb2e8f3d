"""The response at one place to pumping at another, for a batch of aquifers, with its derivatives.

A well that starts at a unit rate moves each mode of M du/dt + A u = e by (1 - exp(-lambda t)) / lambda. With
z = shift / (lambda + shift), which lies in (0, 1] whatever the aquifer, that is p(z) / (lambda + shift) for a smooth p.
So u(t) = p(Z) K^-1 e, where K = A + shift M and Z = shift K^-1 M. Only the coefficients of p depend on the time.

Each aquifer is factorised once. The vectors v_k = T_k(2 Z - 1) K^-1 e of `time_series` then span a rational Krylov
space for each pumped place e, and cost one substitution each. By reciprocity, the vectors of the two places give the
whole derivative of a response: -[z p] v' dK v + [p] v' d(shift M) v, where [.] are divided differences.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from numpy.polynomial.chebyshev import chebpts1, chebvander

from drkrnet_tf.groundwater.line_factor import Factor, factorise_one, substitute
from drkrnet_tf.groundwater.linear_solver import unwatched, with_adjoint
from drkrnet_tf.groundwater.mesh import Conductances, across_x, across_y, ringed

MAX_RANGE = 1e6  # of the longest time to the shortest; times that are shorter still are less accurate
_NODES = 1024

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
    """K's conductances, shift M, and each place's weights on its four nodes. Each starts with (batch, 1)."""

    x: tf.Tensor
    y: tf.Tensor
    sink: tf.Tensor  # rivers, leakage and shift M
    mass: tf.Tensor
    shares: tf.Tensor


_FLOATS = System(*[tf.float32] * len(System._fields))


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
        self._nodes = nodes
        self._links = links
        self._terms = series.terms
        self._pumped, self._source_of_link = np.unique(links[:, 0], return_inverse=True)
        self._operator_kernel = series.divided_differences(1).astype(np.float32)
        self._mass_kernel = series.divided_differences(0).astype(np.float32)
        self._factorise = tf.function(self._factor_of_one, autograph=False)
        self._moments = tf.function(self._moments_of_one, jit_compile=True, autograph=False)
        self._vectors = tf.function(self._vectors_of_one, jit_compile=True, autograph=False)
        self._gradient = tf.function(self._gradient_of_one, jit_compile=True, autograph=False)

    def __call__(self, system: System) -> tf.Tensor:
        """Each link's response to each term of the series, (batch, links, terms). NaN where a factorisation fails."""

        def forward(member: System) -> tf.Tensor:
            return self._moments(member, self._factorise(member))

        def backward(pair: tuple[System, tf.Tensor]) -> System:
            member, coefficients = pair
            return self._gradient(member, self.vectors(member), coefficients)

        @with_adjoint
        def moments(*parts: tf.Tensor) -> tuple[tf.Tensor, Callable]:
            given = System(*(unwatched(part) for part in parts))
            distinct = _without_filling(given)
            values = one_by_one(forward, System(*(part[:distinct] for part in given)), tf.float32)
            values = tf.gather(values, tf.minimum(tf.range(tf.shape(given.x)[0]), distinct - 1))
            values = tf.ensure_shape(values, [given.x.shape[0], len(self._links), self._terms])
            return values, lambda upstream: one_by_one(backward, (given, tf.convert_to_tensor(upstream)), _FLOATS)

        return moments(*system)

    def vectors(self, member: System) -> tf.Tensor:
        """The vectors of every place in one aquifer, (places, terms, NY + 2, NX + 2)."""
        return self._vectors(member, self._factorise(member))

    def moments_from(self, vectors: tf.Tensor, shares: tf.Tensor) -> tf.Tensor:
        """What a call gives for one aquifer, read from its `vectors`."""
        flat = tf.reshape(vectors, [len(self._nodes), self._terms, -1])
        corners = tf.gather(tf.gather(flat, self._pumped), self._nodes, axis=2)
        everywhere = tf.transpose(tf.reduce_sum(corners * shares[0], -1), (0, 2, 1))
        return tf.gather_nd(everywhere, np.column_stack([self._source_of_link, self._links[:, 1]]))

    def derivative(self, vectors: tf.Tensor, shares: tf.Tensor, link: tf.Tensor, coefficients: tf.Tensor) -> System:
        """Of one link's series with these `coefficients`, in the aquifer that has these `vectors` and `shares`."""
        ends = tf.gather(self._links, link)
        pumped = tf.gather(vectors, ends[0])
        read = tf.gather(vectors, ends[1])
        partner = tf.tensordot(tf.tensordot(coefficients, self._operator_kernel, 1), read, 1)
        mass_partner = tf.tensordot(tf.tensordot(coefficients, self._mass_kernel, 1), read, 1)
        # The weights at either end of the link meet the whole response to pumping at the other end.
        responses = tf.reshape(tf.tensordot(coefficients, tf.stack([read, pumped], 1), 1), [2, -1])
        at_ends = tf.gather(responses, tf.gather(self._nodes, ends), batch_dims=1)
        return System(
            -tf.reduce_sum(across_x(pumped) * across_x(partner), 0, keepdims=True),
            -tf.reduce_sum(across_y(pumped) * across_y(partner), 0, keepdims=True),
            -tf.reduce_sum(pumped * partner, 0, keepdims=True)[:, 1:-1, 1:-1],
            tf.reduce_sum(pumped * mass_partner, 0, keepdims=True)[:, 1:-1, 1:-1],
            tf.matmul(tf.one_hot(ends, shares.shape[1]), at_ends, transpose_a=True)[None],
        )

    def _factor_of_one(self, member: System) -> Factor:
        exact = factorise_one(Conductances(member.x[None], member.y[None], member.sink[None]), self._free)
        return Factor(*(tf.cast(part, tf.float32) for part in exact))

    def _krylov(self, member: System, factor: Factor, places: np.ndarray, keep: Callable) -> tf.Tensor:
        """Stack what `keep` takes from each v_k, (places, NY + 2, NX + 2), for a unit rate at each of `places`."""
        shape = (len(places), self._free.shape[0] + 2, self._free.shape[1] + 2)
        entries = self._nodes[places] + np.arange(len(places))[:, None] * shape[1] * shape[2]
        loads = tf.scatter_nd(entries[..., None], tf.gather(member.shares[0], places), [np.prod(shape)])
        loads = tf.reshape(loads, shape)[None, :, 1:-1, 1:-1] * self._free
        mass = member.mass * self._free

        def step(term: tf.Tensor, older: tf.Tensor, newer: tf.Tensor, kept: tf.TensorArray) -> tuple:
            # v_0 = K^-1 e and v_1 = (2 Z - 1) v_0. Thereafter, v_k = 2 (2 Z - 1) v_(k-1) - v_(k-2).
            solved = substitute(factor, tf.where(term == 0, loads, 2 * mass * newer))
            vector = tf.where(term < 2, 1.0, 2.0) * (solved - newer) - older
            return term + 1, newer, vector, kept.write(term, keep(ringed(vector[0])))

        zero = tf.zeros_like(loads)
        start = (0, zero, zero, tf.TensorArray(tf.float32, self._terms))
        return tf.while_loop(lambda term, *_: term < self._terms, step, start)[-1].stack()

    def _moments_of_one(self, member: System, factor: Factor) -> tf.Tensor:
        read = self._links[:, 1]
        size = (self._free.shape[0] + 2) * (self._free.shape[1] + 2)
        entries = self._nodes[read] + self._source_of_link[:, None] * size
        corners = self._krylov(member, factor, self._pumped, lambda v: tf.gather(tf.reshape(v, [-1]), entries))
        return tf.transpose(tf.reduce_sum(corners * tf.gather(member.shares[0], read), -1))

    def _vectors_of_one(self, member: System, factor: Factor) -> tf.Tensor:
        vectors = self._krylov(member, factor, np.arange(len(self._nodes)), tf.identity)
        return tf.transpose(vectors, (1, 0, 2, 3))

    def _gradient_of_one(self, member: System, vectors: tf.Tensor, coefficients: tf.Tensor) -> System:
        def add(total: System, row: tuple[tf.Tensor, tf.Tensor]) -> System:
            return tf.nest.map_structure(tf.add, total, self.derivative(vectors, member.shares, *row))

        return tf.foldl(add, (tf.range(len(self._links)), coefficients), tf.nest.map_structure(tf.zeros_like, member))


def one_by_one(work: Callable, members: Any, output: Any) -> Any:
    """One aquifer's factor stays in the processor's cache, which makes this twice as fast as working on a batch."""
    return tf.map_fn(work, members, fn_output_signature=output, parallel_iterations=1)


def _without_filling(system: System) -> tf.Tensor:
    """The size of a batch without the copies of its last member, with which batches are filled up."""
    alike = [tf.reduce_all(tf.abs(part - part[-1:]) <= ROUNDING * part[-1:], [1, 2, 3]) for part in system]
    is_copy = tf.reduce_all(alike, 0)[:-1]
    return tf.reduce_max(tf.concat([[1], tf.where(is_copy, 1, tf.range(tf.size(is_copy)) + 2)], 0))
