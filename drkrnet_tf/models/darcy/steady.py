"""The built-in forward model, for steady flow."""

from collections.abc import Mapping, Sequence

import numpy as np
import tensorflow as tf

from drkrnet_tf.models.darcy.aquifer import Aquifer
from drkrnet_tf.models.darcy.linear_solver import Reference
from drkrnet_tf.models.darcy.mesh import apply_operator
from drkrnet_tf.models.darcy.sensors import Sensors, cases_needed
from drkrnet_tf.models.forward import ForwardModel, State, require_solved
from drkrnet_tf.models.layout import Layout, Named
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.unknowns import LNK, Unknown
from drkrnet_tf.training.batches import in_batches


class Darcy(ForwardModel):
    """Observations through the finite-volume solver. Its state is the solver's reference."""

    def __init__(self, flow: FlowModel, observations: Observations, others: Sequence[Unknown] = ()) -> None:
        aquifer = Aquifer(flow, cases_needed(observations), others)
        sensors = Sensors(aquifer, observations)
        super().__init__(Layout.of(flow.active, others), sensors.datum)
        self.aquifer = aquifer
        self.sensors = sensors

    def __call__(self, unknowns: Named, state: Reference) -> tf.Tensor:
        properties = self.aquifer.properties(unknowns)
        return self.sensors(unknowns[LNK], properties, self.aquifer.solve(properties, state))

    def near(self, typical: Named, state: State) -> Reference:
        return self.aquifer.reference(typical)

    def roughened(self, state: Reference) -> Reference:
        return state.roughened()

    def jacobians(self, unknowns: Named, state: Reference) -> Named:
        return self.linearised(unknowns, state)[1]

    def linearised(self, unknowns: Named, state: Reference) -> tuple[tf.Tensor, Named]:
        """A member's readings share one forward solve, and their adjoints share one operator.

        With A v = d reading / d u, the gradient is that of reading + v . (b - A u), with u and v held fixed.
        """
        aquifer, count = self.aquifer, len(self.datum)
        conductances, rhs = aquifer.system(aquifer.properties(unknowns))
        solve = aquifer.solver.for_many(conductances, state)
        solutions = tf.repeat(solve(rhs), count, 0)
        copies = {name: tf.repeat(values, count, 0) for name, values in unknowns.items()}
        own_reading = tf.one_hot(tf.range(solutions.shape[0]) % count, count)
        with tf.GradientTape(persistent=True) as tape:
            tape.watch([copies, solutions])
            properties = aquifer.properties(copies)
            readings = self.sensors(copies[LNK], properties, solutions) * own_reading
            operators, sources = aquifer.system(properties)
            imbalance = sources - apply_operator(operators, aquifer.mesh.free, solutions)
        by_member = tf.reshape(tape.gradient(readings, solutions), [rhs.shape[0], -1, *rhs.shape[2:]])
        adjoints = tf.reshape(solve(by_member), solutions.shape)
        factors = [tf.ones_like(readings), adjoints]
        jacobians = tape.gradient([readings, imbalance], copies, factors, unconnected_gradients="zero")
        return tf.reshape(tf.reduce_sum(readings, 1), [-1, count]), jacobians


def solve_heads(
    flow: FlowModel,
    fields: np.ndarray,
    unknowns: Sequence[Unknown] = (),
    others: Mapping[str, np.ndarray] | None = None,
) -> np.ndarray:
    """The head in every cell while no test runs, shaped like `fields`, with NaN in inactive cells.

    `others` holds the samples of the further `unknowns`, by name.
    """
    aquifer = Aquifer(flow, others=unknowns)
    layout = Layout.of(flow.active, unknowns)
    rows = layout.pack_arrays({LNK: fields, **(others or {})})
    reference = aquifer.reference(layout.unpack(tf.constant(rows.mean(0, keepdims=True))))

    @tf.function(autograph=False)
    def solve(batch: tf.Tensor) -> tf.Tensor:
        properties = aquifer.properties(layout.unpack(batch))
        return aquifer.mesh.cells(aquifer.nodal(aquifer.solve(properties, reference), properties))[:, 0]

    heads = require_solved(in_batches(solve, rows), fields)
    return np.where(flow.active, aquifer.mesh.datum + heads.astype(np.float64), np.nan)
