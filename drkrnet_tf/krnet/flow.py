"""KRnet: a normalising flow that freezes one block of coordinates after each stage."""

from __future__ import annotations  # which spares loading the parts of TFP that only they name

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from drkrnet_tf.errors import InputError
from drkrnet_tf.krnet.couplings import COUPLINGS
from drkrnet_tf.krnet.layers import Layer, Mapped, Nonlinear, Rotation, ScaleBias, Squeeze, any_batch


class _Part(NamedTuple):
    """A layer before it is given its weights."""

    make: Callable[..., Layer]
    initial: list[np.ndarray]
    takes_conditions: bool = False


class _Stage(NamedTuple):
    """The layers that act on the first `active` coordinates."""

    active: int
    parts: list[_Part]


class KRnet(Layer):
    """A TFP bijector from x in R^d to a standard normal z. It starts as the identity.

    All weights lie in the one variable `weights`, because tracing time grows with the number of variables.

    Args:
        dimension: d.
        blocks: the paper's K. x is split into this many blocks, of which the first takes any remainder. Each stage
            ends by freezing the last active block.
        depth: the paper's L, the number of pairs of scale-and-bias and coupling in a stage.
        width: of the two hidden layers in each coupling's network.
        rotation: begin each stage with a trainable linear map.
        nonlinear: end with a layer that reshapes each coordinate by itself.
        coupling: "bounded" is the paper's. "affine" has a free shift and a wider range of scales. "spline" adds a
            rational-quadratic spline to that.
        conditions: how many numbers the distribution of x depends on. Every coupling's network sees them.
        seed: of the initial weights.
    """

    def __init__(
        self,
        dimension: int,
        *,
        blocks: int = 4,
        depth: int = 8,
        width: int = 48,
        rotation: bool = False,
        nonlinear: bool = False,
        coupling: str = "bounded",
        conditions: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if min(dimension, blocks, depth, width) < 1:
            raise InputError("KRnet's dimension, blocks, depth and width must each be 1 or more.")
        if coupling not in COUPLINGS:
            raise InputError(f"KRnet has no coupling {coupling!r}. Choose from {', '.join(COUPLINGS)}.")
        if not isinstance(conditions, int | np.integer) or conditions < 0:
            raise InputError("KRnet's conditions is a count, 0 or more. Their values go to the fitting functions.")
        self.dimension = dimension
        self.conditions = conditions
        self._options: dict[str, Any] = {
            "blocks": blocks,
            "depth": depth,
            "width": width,
            "rotation": rotation,
            "nonlinear": nonlinear,
            "coupling": coupling,
            "conditions": conditions,
            "seed": seed,
        }
        stages = _plan(dimension, **self._options)
        self._plan = lambda: stages  # a function, so that tf.Module does not try to track what it holds
        arrays = [array for stage in stages for part in stage.parts for array in part.initial]
        self._sizes = np.array([array.size for array in arrays])
        self._initial = np.concatenate([array.ravel() for array in arrays])
        self.weights = tf.Variable(self._initial, dtype=tf.float32, name="krnet")

    def reset(self) -> None:
        """Return to the initial weights."""
        self.weights.assign(self._initial.astype(np.float32))

    def copy(self) -> KRnet:
        """A flow with the same weights, in a variable of its own: training one leaves the other as it is."""
        twin = KRnet(self.dimension, **self._options)
        twin.weights.assign(self.weights)
        return twin

    def stages(self, weights: tf.Tensor | None = None, conditions: Any = None) -> list[Layer]:
        """The stages as bijectors, from x towards z. The arguments are those of `push`."""
        conditions = self._checked(conditions)
        pieces = iter(tf.split(self.weights if weights is None else weights, self._sizes.tolist()))

        def layer(part: _Part) -> Layer:
            own = [tf.reshape(next(pieces), array.shape) for array in part.initial]
            return part.make(*own, conditions=conditions) if part.takes_conditions else part.make(*own)

        return [Squeeze([layer(part) for part in stage.parts], stage.active) for stage in self._plan()]

    def push(self, x: tf.Tensor, weights: tf.Tensor | None = None, conditions: Any = None) -> Mapped:
        """z, and the log-determinant of dz / dx.

        Args:
            x: (batch, d).
            weights: to use in place of the flow's own.
            conditions: for a conditional flow, (n,) for all points or (batch, n) for each.
        """
        return Squeeze(self.stages(weights, conditions), self.dimension).push(x)

    def pull(self, y: tf.Tensor, weights: tf.Tensor | None = None, conditions: Any = None) -> Mapped:
        """The inverse of `push`, with the same arguments: x for z = `y`, and the log-determinant of dx / dz."""
        return Squeeze(self.stages(weights, conditions), self.dimension).pull(y)

    def given(self, conditions: Any) -> Layer:
        """A conditional flow's TFP bijector at `conditions`, which are shaped (..., n) and broadcast against x."""
        return _Given(self, self._checked(conditions))

    def distribution(self, conditions: Any = None) -> tfp.distributions.Distribution:
        """The distribution of x. It follows the weights as they are trained.

        Args:
            conditions: for a conditional flow, (..., n). The leading axes are the distribution's batch shape.
        """
        conditions = self._checked(conditions)
        if conditions is None:
            bijector: Layer = self
            centre = tf.zeros([])
        else:
            bijector = self.given(conditions)
            centre = tf.zeros_like(conditions[..., 0])
        normal = tfp.distributions.Sample(tfp.distributions.Normal(centre, 1.0), self.dimension)
        return tfp.distributions.TransformedDistribution(normal, tfp.bijectors.Invert(bijector))

    def _checked(self, conditions: Any) -> tf.Tensor | None:
        if conditions is None:
            if self.conditions:
                raise InputError(
                    f"This KRnet needs its {self.conditions} condition(s). "
                    "Pass conditions=..., or use the bijector flow.given(conditions)."
                )
            return None
        if not self.conditions:
            raise InputError("This KRnet takes no conditions. Make it with KRnet(..., conditions=n).")
        conditions = tf.cast(conditions, tf.float32)
        if conditions.shape[-1:] != [self.conditions]:
            raise InputError(f"The conditions must be shaped (..., {self.conditions}); these are {conditions.shape}.")
        return conditions


class _Given(Layer):
    """A conditional KRnet with its conditions fixed."""

    def __init__(self, flow: KRnet, conditions: tf.Tensor) -> None:
        super().__init__()
        self._flow = flow
        self._conditions = conditions

    def push(self, x: tf.Tensor) -> Mapped:
        return self._flow.push(x, conditions=self._conditions)

    def pull(self, y: tf.Tensor) -> Mapped:
        return self._flow.pull(y, conditions=self._conditions)

    def _any_batch(self, values: tf.Tensor, inverse: bool) -> Mapped:
        values = values + tf.zeros_like(self._conditions[..., :1])  # each is broadcast to the other's batch shape
        conditions = self._conditions + tf.zeros_like(values[..., :1])
        rows = tf.reshape(conditions, [-1, self._flow.conditions])
        return any_batch(partial(self._flow.pull if inverse else self._flow.push, conditions=rows), values)


def _plan(
    dimension: int,
    *,
    blocks: int,
    depth: int,
    width: int,
    rotation: bool,
    nonlinear: bool,
    coupling: str,
    conditions: int,
    seed: int,
) -> list[_Stage]:
    """The stages, from x towards z. Stored flows rely on the order of their weights, which this sets."""
    rng = np.random.default_rng(seed)
    kind = COUPLINGS[coupling]

    def turn(active: int) -> list[_Part]:
        return [_Part(Rotation, Rotation.initial(active))] if rotation else []

    def scale(active: int) -> _Part:
        return _Part(ScaleBias, ScaleBias.initial(active))

    def couple(active: int, moved: int, moves_last: bool) -> _Part:
        initial = kind.initial(active - moved + conditions, moved, width, rng)
        return _Part(partial(kind, moves_last=moves_last), initial, takes_conditions=True)

    blocks = min(blocks, dimension)
    block = dimension // blocks
    stages = []
    if conditions:  # all of x moves by the conditions alone; with one block, no other coupling follows
        count = depth if blocks == 1 else 1
        stages.append(_Stage(dimension, [couple(dimension, dimension, True) for _ in range(count)]))
    for frozen in range(blocks - 1):
        active = dimension - frozen * block
        parts = turn(active)
        for index in range(depth):
            moves_last = index % 2 == 0
            moved = block if moves_last else active - block
            parts += [scale(active), couple(active, moved, moves_last)]
        stages.append(_Stage(active, parts))
    if blocks == 1:  # nothing to couple
        stages.append(_Stage(dimension, [*turn(dimension), scale(dimension)]))
    if nonlinear:
        stages.append(_Stage(dimension, [_Part(Nonlinear, Nonlinear.initial(dimension))]))
    return stages


def log_normal(z: tf.Tensor) -> tf.Tensor:
    """The standard normal log-density of each row."""
    return -tf.reduce_sum(z**2 + float(np.log(2 * np.pi)), -1) / 2
