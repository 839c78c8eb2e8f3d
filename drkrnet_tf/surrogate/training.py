"""Training the surrogate from the equation alone, without solutions (the paper's Algorithm 2)."""

from functools import partial

import numpy as np
import tensorflow as tf

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.examples import Examples
from drkrnet_tf.groundwater.mesh import apply_operator
from drkrnet_tf.problem.flow import FlowModel
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.surrogate.surrogate import Surrogate
from drkrnet_tf.training.checkpoint import Schedule
from drkrnet_tf.training.devices import mirrored
from drkrnet_tf.training.jobs import TrainingJob
from drkrnet_tf.training.loop import History, Trainer
from drkrnet_tf.training.networks import fast_policy, seeded

BOUNDARY_WEIGHT = 100.0
ENERGY_WEIGHT = 0.5


def preconditioned_loss(surrogate: Surrogate, fields: tf.Tensor, unknown: tf.Tensor, _: tf.Tensor) -> dict:
    """The finite-volume residual r = A u - b, as |P r|^2 and r . P r, where P inverts a uniform aquifer's A.

    P r approximates the error in head, so both terms are well conditioned. They are relative to a uniform aquifer.
    """
    aquifer, mesh = surrogate.aquifer, surrogate.aquifer.mesh
    conductances, rhs = aquifer.system(aquifer.properties({LNK: fields}))
    residual = apply_operator(conductances, mesh.free, unknown) - rhs
    error, size = surrogate.reference.inverse(residual), surrogate.reference.inverse(rhs)
    head = tf.reduce_mean(tf.reduce_sum(error**2, [1, 2, 3]) / tf.reduce_sum(size**2, [1, 2, 3]))
    energy = tf.reduce_mean(tf.reduce_sum(residual * error, [1, 2, 3]) / tf.reduce_sum(rhs * size, [1, 2, 3]))
    return {"loss": head + ENERGY_WEIGHT * energy, "head": head, "energy": energy}


def _sobel_gradient(values: tf.Tensor, dx: float, dy: float) -> tuple[tf.Tensor, tf.Tensor]:
    """d/dx and d/dy of (batch, ny, nx) by 3 x 3 Sobel filters, with edges continued by a parabola."""
    for _ in range(2):
        first, last = (3 * values[:, a] - 3 * values[:, b] + values[:, c] for a, b, c in ((0, 1, 2), (-1, -2, -3)))
        values = tf.transpose(tf.concat([first[:, None], values, last[:, None]], 1), (0, 2, 1))
    sobel = np.outer([1, 2, 1], [-1, 0, 1]) / 8
    filters = np.stack([sobel / dx, sobel.T / dy], -1)[:, :, None].astype(np.float32)
    slopes = tf.nn.conv2d(values[..., None], filters, 1, "VALID")
    return slopes[..., 0], slopes[..., 1]


def sobel_loss(surrogate: Surrogate, fields: tf.Tensor, unknown: tf.Tensor, fluxes: tf.Tensor) -> dict:
    """The paper's mixed residual, |div tau - source|^2 + |tau + K grad u|^2, plus 100 times the boundary's.

    Like the head, the flux tau is that of a uniform aquifer plus what the network gives.
    """
    flow, grid = surrogate.flow, surrogate.flow.grid
    if flow.wells or flow.river_conductance.any() or not (flow.active & np.isnan(flow.fixed_head)).all():
        raise InputError(
            "The Sobel loss knows no wells, rivers, or fixed or inactive cells. Use --loss preconditioned."
        )
    head, transmissivity = unknown[:, 0], tf.exp(fields) * flow.thickness.astype(np.float32)
    darcy = [-transmissivity * slope for slope in _sobel_gradient(head, grid.dx, grid.dy)]
    uniform = _sobel_gradient(tf.constant(surrogate.uniform[:, 0]), grid.dx, grid.dy)
    typical = (np.exp(surrogate.level) * flow.thickness).astype(np.float32)
    tau = [fluxes[..., axis] - typical * uniform[axis] for axis in (0, 1)]
    divergence = _sobel_gradient(tau[0], grid.dx, grid.dy)[0] + _sobel_gradient(tau[1], grid.dx, grid.dy)[1]
    balance = tf.reduce_mean((divergence - flow.recharge.astype(np.float32)) ** 2)
    constitutive = tf.reduce_mean((tau[0] - darcy[0]) ** 2 + (tau[1] - darcy[1]) ** 2)
    boundary = 0.0
    for name, axis, edge, inward in (("left", 2, 0, 1), ("right", 2, -1, -1), ("bottom", 1, 0, 1), ("top", 1, -1, -1)):
        side = flow.sides[name]
        lines = tf.unstack(head if side.kind == "head" else inward * darcy[2 - axis], axis=axis)
        wanted = side.values - (surrogate.aquifer.mesh.datum if side.kind == "head" else 0)
        boundary += tf.reduce_mean((1.5 * lines[edge] - 0.5 * lines[edge + inward] - wanted.astype(np.float32)) ** 2)
    loss = balance + constitutive + BOUNDARY_WEIGHT * boundary
    return {"loss": loss, "balance": balance, "constitutive": constitutive, "boundary": boundary}


LOSSES = {"preconditioned": preconditioned_loss, "sobel": sobel_loss}


def fit_surrogate(
    flow: FlowModel, examples: Examples, schedule: Schedule, architecture: str, loss: str, seed: int, job: TrainingJob
) -> tuple[Surrogate, History]:
    level = float(examples[:200][:, flow.active].mean())
    with seeded(seed), mirrored():
        learner = Surrogate(flow, level, architecture, fast_policy())
    with seeded(seed):
        result = Surrogate(flow, level, architecture)
    measure, shown = partial(LOSSES[loss], learner), np.nan_to_num(examples[:4])
    trainer = Trainer("surrogate", lambda fields, _: measure(fields, *learner.outputs(fields)), learner.network.weights)
    history = trainer.run(
        lambda step: examples.batch(step, schedule.batch_size, seed),
        schedule,
        seed=seed,
        monitor=job.monitor,
        pictures=lambda: {"heads": learner.above_datum(tf.constant(shown)).numpy()},
        checkpoint=job.checkpoint,
    )
    result.network.set_weights(learner.network.get_weights())
    return result, history
