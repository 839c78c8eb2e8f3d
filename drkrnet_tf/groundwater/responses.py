"""The steady drawdown at many places, from pumping at each of many others."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import tensorflow as tf

from drkrnet_tf.forward.model import Layout, require_solved
from drkrnet_tf.groundwater.aquifer import Aquifer
from drkrnet_tf.groundwater.flows import NODES_AT_ONCE
from drkrnet_tf.groundwater.mesh import Points
from drkrnet_tf.problem.flow import FlowModel, PumpingTest, Well
from drkrnet_tf.problem.unknowns import LNK, Unknown
from drkrnet_tf.training.batches import BATCH, in_batches

MANY = 4  # solves of one sample, from which they share a factorisation


def unit_responses(
    flow: FlowModel, others: Sequence[Unknown], samples: Mapping[str, np.ndarray], pumped: np.ndarray, read: np.ndarray
) -> np.ndarray:
    """The rise in head for a rate of 1, as (samples, pumped, read). Both sets of places are (places, 2).

    By reciprocity the two may change roles, so there is one solve for each place of the smaller set.
    """
    if len(read) < len(pumped):
        return unit_responses(flow, others, samples, read, pumped).mT
    tests = tuple(PumpingTest("", (Well("", x, y, 1.0),)) for x, y in pumped)
    aquifer = Aquifer(replace(flow, tests=tests), range(len(tests)), others)
    points = Points(aquifer.mesh, *read.T)
    layout = Layout.of(flow.active, others)
    rows = np.nan_to_num(layout.pack_arrays(samples))
    reference = aquifer.reference(layout.unpack(tf.constant(rows.mean(0, keepdims=True))))

    @tf.function(autograph=False)
    def solve(batch: tf.Tensor) -> tf.Tensor:
        properties = aquifer.properties(layout.unpack(batch))
        if len(tests) < MANY:
            rises = aquifer.solve(properties, reference)
        else:
            conductances, rhs = aquifer.system(properties)
            rises = aquifer.solver.for_many(conductances, reference)(rhs)
        return points.read(aquifer.nodal(rises, properties), properties.transmissivity)

    size = int(np.clip(NODES_AT_ONCE // (len(tests) * aquifer.mesh.free.size), 1, BATCH))
    return require_solved(in_batches(solve, rows, size), samples[LNK])
