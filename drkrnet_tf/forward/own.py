"""A user's TensorFlow function as the forward model."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from drkrnet_tf.errors import InputError
from drkrnet_tf.forward.model import ForwardModel, Layout, Named, State
from drkrnet_tf.problem.problem import Problem
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.training.batches import BATCH


class TensorFlowModel:
    """A forward model that is differentiated as the built-in solver is, so it has no emulator and no budget of runs.

    Args:
        function: maps float32 fields, (batch, ny, nx), to (batch, readings), by operations that have gradients.
    """

    def __init__(self, function: Callable[[tf.Tensor], tf.Tensor]) -> None:
        self.function = function

    def __str__(self) -> str:
        return f"the TensorFlow function {getattr(self.function, '__name__', type(self.function).__name__)}"


class OwnForward(ForwardModel):
    """As for any simulator, inactive cells hold 0, and readings of ln K are taken from the field."""

    def __init__(self, model: TensorFlowModel, problem: Problem) -> None:
        super().__init__(Layout.of(problem.active), np.zeros(len(problem.observations)))
        self.simulator, seen, grid = model, problem.observations, problem.grid
        self.batch = BATCH  # as its function is promised
        self._active = problem.active
        direct = seen.kind == "lnk"
        cells = np.ravel_multi_index(grid.cell_of(seen.x, seen.y), grid.shape)
        self._order = np.where(direct, (~direct).sum() + cells, np.cumsum(~direct) - 1) if direct.any() else None
        self._function = tf.function(lambda fields: model.function(fields))
        fields = tf.zeros((BATCH, *grid.shape))
        try:
            with tf.GradientTape() as tape:
                tape.watch(fields)
                output = self._function(fields)
            gradient, shape = tape.gradient(output, fields), tuple(output.shape)
        except Exception as error:  # whatever the user's code raises
            raise InputError(
                f"Calling {model} on float32 fields {fields.shape} failed. Mend it, or if it uses NumPy, make it a "
                f"PythonModel.\n{type(error).__name__}: {error}"
            ) from error
        wanted = int((~direct).sum())
        if shape != (BATCH, wanted):
            raise InputError(f"For {BATCH} fields, {model} returned shape {shape}. Return ({BATCH}, {wanted}).")
        if gradient is None:
            raise InputError(f"TensorFlow cannot differentiate {model}. Use ops with gradients, or a PythonModel.")
        traced = self._function.get_concrete_function(fields)
        self._state = list(traced.variables)  # to be saved with the posterior
        # The function may wrap Python code, or keep a state of its own.
        self.is_reentrant = not any(op.op_def.is_stateful for op in traced.graph.get_operations())

    def __call__(self, unknowns: Named, state: State) -> tf.Tensor:
        fields = unknowns[LNK]
        readings = tf.cast(self._function(tf.where(self._active, fields, 0.0)), tf.float32)
        if self._order is None:
            return readings
        return tf.gather(tf.concat([readings, tf.reshape(fields, [-1, self._active.size])], 1), self._order, axis=1)
