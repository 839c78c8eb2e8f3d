"""The forward-model seam: from a batch of unknowns, each a flat row, to the readings that they predict."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.errors import NumericalError
from drkrnet_tf.problem.parameters import Parameters
from drkrnet_tf.problem.unknowns import LNK, NO_ZONE, Unknown, within
from drkrnet_tf.training.batches import BATCH, batch_for, in_batches

Named = Mapping[str, tf.Tensor]  # each block under its name, as (batch, *shape)

State = Any  # an immutable nest of tensors, whose meaning is the model's own
CHECK_THE_FIELD = "Check that the field holds ln K, not K, and has a value in every active cell."
CHECK_THE_PRIOR = (
    "The inversion tried that field, so the prior allows values that are too extreme to solve. Check that the prior is "
    'of ln K, not K. Try a smaller variance or std, or a number in place of "estimate".'
)


class Layout:
    """Named blocks, one after another. Each block's mask has its shape, and is false where a value has no meaning.

    Priors, searches and samplers work on free rows, which know no bounds. Models, simulators and results get `applied`
    ones, in which the `others` keep to their bounds and ceilings. `Forward` leads from the first to the second.
    """

    def __init__(self, masks: Mapping[str, np.ndarray], others: Sequence[Unknown] = ()) -> None:
        self.shapes = {name: mask.shape for name, mask in masks.items()}
        self.lengths = [mask.size for mask in masks.values()]
        self.mask = np.concatenate([mask.ravel() for mask in masks.values()])
        self.size = len(self.mask)
        bounded = [one for one in others if one.ceiling or one.has_bounds]
        self._bounded = sorted(bounded, key=lambda one: masks[one.name].size)
        self._compiled_applied = tf.function(self.applied, autograph=False)

    @classmethod
    def of(cls, active: np.ndarray, others: Sequence[Unknown] = (), has_field: bool = True) -> "Layout":
        """ln K in the `active` cells, and then a problem's other unknowns."""
        masks = {LNK: active} if has_field else {}
        for unknown in others:
            usual = active if unknown.varies == "cell" else np.ones(unknown.shape(active.shape), bool)
            masks[unknown.name] = usual if unknown.mask is None else unknown.mask
        return cls(masks, others)

    def applied(self, rows: tf.Tensor, undo: bool = False) -> tf.Tensor:
        """For free rows, or with `undo` the reverse. On one target, a finer unknown gets the room that others leave."""
        if not self._bounded:
            return rows
        blocks = dict(zip(self.shapes, tf.split(tf.transpose(rows), self.lengths), strict=True))
        taken: dict[str, tf.Tensor] = defaultdict(float)  # of the room in each cell, by the target's variable
        for unknown in self._bounded:
            given = blocks[unknown.name]
            if isinstance(unknown, Parameters):
                return unknown.truncated(rows, tf, undo)  # a control file has no other unknown
            low, high = tf.unstack(tf.constant(unknown.bounds, tf.float32))
            variables = {target.rpartition(".")[2] for target in unknown.targets}
            if ceiling := unknown.ceiling:
                room = ceiling.room[:, None].astype(np.float32) - reduce(tf.maximum, [taken[one] for one in variables])
                high = tf.minimum(high, tf.math.unsorted_segment_min(room, ceiling.positions, given.shape[0]))
            blocks[unknown.name] = within(given, tf.minimum(low, high - 1e-6), high, unknown.spread, tf, undo)
            if ceiling:
                own = tf.gather(given if undo else blocks[unknown.name], ceiling.positions.clip(0))
                for variable in variables:
                    taken[variable] += tf.where(ceiling.positions[:, None] == NO_ZONE, 0.0, own)
        return tf.transpose(tf.concat(list(blocks.values()), 0))

    def applied_array(self, rows: np.ndarray, undo: bool = False) -> np.ndarray:
        """The same for any number of rows, in NumPy."""
        return in_batches(partial(self._compiled_applied, undo=undo), rows) if self._bounded else rows

    def by_free(self, gradients: tf.Tensor, rows: tf.Tensor, count: int) -> tf.Tensor:
        """The chain rule, for `count` gradients by the applied values of each of the free `rows`."""
        if not self._bounded:
            return gradients
        copies = tf.repeat(rows, count, 0)
        with tf.GradientTape() as tape:
            tape.watch(copies)
            applied = self.applied(copies)
        return tape.gradient(applied, copies, gradients)

    def unpack(self, rows: tf.Tensor) -> dict[str, tf.Tensor]:
        parts = zip(self.shapes.items(), tf.split(rows, self.lengths, 1), strict=True)
        return {name: tf.reshape(part, [-1, *shape]) for (name, shape), part in parts}

    def pack(self, named: Named) -> tf.Tensor:
        parts = zip(self.shapes, self.lengths, strict=True)
        return tf.concat([tf.reshape(named[name], [-1, length]) for name, length in parts], 1)

    def unpack_array(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Views of a NumPy array's blocks."""
        parts = zip(self.shapes.items(), np.split(rows, np.cumsum(self.lengths)[:-1], 1), strict=True)
        return {name: part.reshape(len(rows), *shape) for (name, shape), part in parts}

    def pack_arrays(self, named: Mapping[str, np.ndarray]) -> np.ndarray:
        parts = zip(self.shapes, self.lengths, strict=True)
        return np.concatenate([np.reshape(named[name], (-1, length)) for name, length in parts], 1, dtype=np.float32)


class ForwardModel(tf.Module):
    """Calling it maps named unknowns to (batch, readings), differentiably, with NaN where it fails.

    A new kind of model needs only `__call__`. Whatever differs from one inversion to the next is in the `state`
    that it is given, so a model never changes, and is compiled once.

    The output is measured from `datum`, so that float32 keeps the digits that matter. `has_jacobian` says whether
    the derivatives can be trusted down to single cells, and `is_reentrant` whether threads may call it at once.
    With `allows_xla`, chains compile a whole move by XLA on a GPU, and with `suits_xla` on a CPU too.
    Without `by_rows`, even one member's Jacobian is best taken by `jacobians`, and not a batch of rows at a time.
    """

    has_jacobian = True
    is_reentrant = True
    by_rows = True
    cases = 1  # that each solve covers, such as the pumping tests of a steady flow
    allows_xla = False
    suits_xla = False

    def __init__(self, layout: Layout, datum: np.ndarray) -> None:
        super().__init__()
        self.layout = layout
        self.datum = datum
        self.batch = batch_for(layout.size)
        self.compiled_call = tf.function(lambda state, rows: self(layout.unpack(rows), state), autograph=False)
        self.compiled_rows = tf.function(self._jacobian_rows, autograph=False)
        self.compiled_jacobians = tf.function(lambda state, rows: Forward(self, state).jacobians(rows), autograph=False)

    def __call__(self, unknowns: Named, state: State) -> tf.Tensor:
        raise NotImplementedError

    def near(self, typical: Named, state: State) -> State:
        """The state that best serves unknowns like the one member of `typical`. It may only change the speed."""
        return state

    def roughened(self, state: State) -> State:
        """A quicker state, for when three digits will do."""
        return state

    def jacobians(self, unknowns: Named, state: State) -> Named:
        """The gradient of each reading of each member, as (batch * readings, *shape) for each block."""
        count = len(self.datum)
        copies = {name: tf.repeat(values, count, 0) for name, values in unknowns.items()}
        members = next(iter(copies.values())).shape[0]
        return self._gradients(copies, tf.range(members) % count, state)

    def linearised(self, unknowns: Named, state: State) -> tuple[tf.Tensor, Named]:
        """The readings, and their `jacobians`. A model overrides it if the two can share their work."""
        return self(unknowns, state), self.jacobians(unknowns, state)

    def predict(self, fields: np.ndarray, others: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
        """Predictions in the user's units, for fields of ln K and any other unknowns. A failed solve is an error."""
        return require_solved(self.readings(self.layout.pack_arrays({LNK: fields, **(others or {})})), fields)

    def readings(self, rows: np.ndarray) -> np.ndarray:
        """The same for flat rows of applied values, with NaN where a solve fails."""
        state = Forward(self).near(rows.mean(0)).state
        return self.datum + in_batches(partial(self.compiled_call, state), rows, self.batch)

    def _gradients(self, unknowns: Named, readings: tf.Tensor, state: State) -> Named:
        """For each member, the gradient of the one reading that `readings` numbers."""
        with tf.GradientTape() as tape:
            tape.watch(unknowns)
            chosen = self(unknowns, state) * tf.one_hot(readings, len(self.datum))
        return tape.gradient(chosen, unknowns, unconnected_gradients="zero")

    def _jacobian_rows(self, state: State, row: tf.Tensor, readings: tf.Tensor) -> tf.Tensor:
        layout = self.layout
        copies = layout.unpack(tf.tile(layout.applied(row), [BATCH, 1]))
        return layout.by_free(layout.pack(self._gradients(copies, tf.cast(readings, tf.int32), state)), row, BATCH)


class Forward(NamedTuple):
    """A model together with a state, as a function of free rows. Compiled functions take it as an argument."""

    model: ForwardModel
    state: State = ()

    def __call__(self, rows: tf.Tensor) -> tf.Tensor:
        """(batch, unknowns) -> (batch, readings), in TensorFlow."""
        return self.model(self._unknowns(rows), self.state)

    def jacobians(self, rows: tf.Tensor) -> tf.Tensor:
        """(batch, unknowns) -> (batch * readings, unknowns), in TensorFlow."""
        return self._by_rows(self.model.jacobians(self._unknowns(rows), self.state), rows)

    def linearised(self, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The readings and their `jacobians` at once."""
        readings, jacobians = self.model.linearised(self._unknowns(rows), self.state)
        return readings, self._by_rows(jacobians, rows)

    def near(self, row: np.ndarray) -> "Forward":
        """The same function, at its quickest for unknowns that resemble `row`."""
        typical = self._unknowns(tf.constant(row[None], tf.float32))
        return Forward(self.model, self.model.near(typical, self.state))

    def roughened(self) -> "Forward":
        return Forward(self.model, self.model.roughened(self.state))

    def run(self, rows: np.ndarray) -> np.ndarray:
        """The readings of any number of rows, in NumPy."""
        model = self.model
        return in_batches(partial(model.compiled_call, self.state), model.layout.applied_array(rows), model.batch)

    def jacobian(self, row: np.ndarray) -> np.ndarray:
        """(readings, unknowns) at one row, in NumPy."""
        member = tf.constant(row[None], tf.float32)
        if not self.model.by_rows:
            return self.model.compiled_jacobians(self.state, member).numpy()
        return in_batches(partial(self.model.compiled_rows, self.state, member), np.arange(len(self.model.datum)))

    def _unknowns(self, rows: tf.Tensor) -> Named:
        return self.model.layout.unpack(self.model.layout.applied(rows))

    def _by_rows(self, jacobians: Named, rows: tf.Tensor) -> tf.Tensor:
        return self.model.layout.by_free(self.model.layout.pack(jacobians), rows, len(self.model.datum))


def require_solved(results: np.ndarray, fields: np.ndarray, advice: str = CHECK_THE_FIELD) -> np.ndarray:
    failed = ~np.isfinite(results.reshape(len(results), -1)).all(1)
    if failed.any():
        field = fields[failed.argmax()]
        raise NumericalError(
            f"The forward model failed, or did not converge, for a field with values from {np.nanmin(field):.3g} to "
            f"{np.nanmax(field):.3g}. {advice}"
        )
    return results
