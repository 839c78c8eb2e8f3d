"""A convolutional network that stands in for the solver, and its files."""

from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeAlias, cast

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.forward.model import ForwardModel, Layout, Named, State
from drkrnet_tf.groundwater.aquifer import Aquifer
from drkrnet_tf.groundwater.nonlinear import is_linear
from drkrnet_tf.groundwater.steady import Sensors
from drkrnet_tf.problem.flow import FlowModel, Side, Well
from drkrnet_tf.problem.observations import Observations
from drkrnet_tf.problem.unknowns import LNK
from drkrnet_tf.storage.records import read_arrays, read_record, reading, write_arrays, write_record
from drkrnet_tf.training.batches import in_batches
from drkrnet_tf.training.monitor import bundle, export
from drkrnet_tf.training.networks import assign_weights, tracked, weights_to_arrays

GROWTH = 16
Channels: TypeAlias = keras.KerasTensor

_GRIDS = ("recharge", "thickness", "active", "fixed_head", "river_stage", "river_conductance")
_WELL = ("name", "x", "y", "rate", "radius")


def printed(shape: tuple[int, int], policy: str = "float32") -> keras.Model:
    """One convolution per row of the table. The last is linear, since fluxes take both signs."""

    def convolution(width: int, size: int, stride: int = 1) -> layers.Layer:
        return layers.Conv2D(width, size, stride, padding="same", activation="relu", dtype=policy)

    stack = [
        keras.Input((*shape, 1)),
        convolution(48, 2, 2),
        convolution(144, 3),
        convolution(72, 2, 2),
        convolution(200, 3),
        layers.UpSampling2D(2, dtype=policy),
        convolution(100, 3),
        convolution(196, 3),
        layers.UpSampling2D(2, dtype=policy),
        layers.Conv2D(3, 3, padding="same", kernel_initializer="zeros"),
    ]
    return keras.Sequential(stack, name="printed")


def dense(shape: tuple[int, int], policy: str = "float32") -> keras.Model:
    """The same widths, 48, 144, 72, 200, 100 and 196, as dense blocks of 6, 8 and 6 layers with transitions.

    Each cell then sees both fixed-head sides. Each layer of a block starts with a linear 1 x 1 bottleneck, so the
    block's input goes through all of them at once, and before it is upsampled.
    """

    def convolve(features: Channels, width: int, size: int, stride: int = 1) -> Channels:
        options = {"padding": "same", "activation": "relu", "kernel_initializer": "he_uniform", "dtype": policy}
        return layers.Conv2D(width, size, stride, **options)(features)

    def mix(features: Channels, width: int) -> Channels:
        return layers.Conv2D(width, 1, use_bias=False, dtype=policy)(features)

    def join(*parts: Channels) -> Channels:
        return layers.Concatenate(dtype=policy)(list(parts))

    def enlarge(features: Channels) -> Channels:
        return layers.UpSampling2D(2, interpolation="bilinear", dtype=policy)(features)

    def grow(bottlenecks: Channels, depth: int) -> Channels:
        """A block's new features, given its input's part in each layer's bottleneck."""
        first, *rest = keras.ops.split(bottlenecks, depth, -1)
        grown = convolve(first, GROWTH, 3)
        for part in rest:
            grown = join(grown, convolve(layers.Add(dtype=policy)([part, mix(grown, part.shape[-1])]), GROWTH, 3))
        return grown

    field = keras.Input((*shape, 1))
    half = convolve(field, 48, 2, 2)
    pooled = (layers.AveragePooling2D(2, dtype=policy)(part) for part in (half, grow(mix(half, 6 * 8), 6)))
    quarter = convolve(join(*pooled), 72, 1)
    quarter = convolve(join(quarter, grow(mix(quarter, 8 * 16), 8)), 100, 1)
    grown = grow(enlarge(mix(quarter, 6 * 8)), 6)
    last = layers.ReLU()(layers.Add()([enlarge(mix(quarter, GROWTH)), mix(grown, GROWTH)]))
    output = layers.Conv2D(3, 3, padding="same", kernel_initializer="zeros")(last)
    return keras.Model(field, layers.UpSampling2D(2, interpolation="bilinear")(output), name="dense")


ARCHITECTURES = {"dense": dense, "printed": printed}


def require_suitable(flow: FlowModel) -> None:
    is_plain = not flow.tests and not flow.padding.cells and flow.storage is None and flow.leakance is None
    if not is_plain or not is_linear(flow) or flow.grid.nx % 4 or flow.grid.ny % 4:
        raise InputError(
            "A surrogate needs nx and ny to be multiples of 4, and no pumping tests, padding, storage, leakance, water "
            "table or river's bottom. Use the solver for this problem (--forward solver)."
        )


class Surrogate(tf.Module):
    """Predicts heads for one flow set-up and fields whose mean ln K is near `level`.

    The network gives the departure from a uniform aquifer, under an envelope that vanishes at fixed heads. Where
    sources alone drive the flow, head is inversely proportional to K's overall level, and that is built in too.
    `record` says how it was trained.
    """

    def __init__(self, flow: FlowModel, level: float, architecture: str = "dense", policy: str = "float32") -> None:
        super().__init__()
        require_suitable(flow)
        self.flow, self.level, self.architecture = flow, level, architecture
        self.record: dict[str, Any] = self._no_dependency({})
        self.network = ARCHITECTURES[architecture](flow.grid.shape, policy)
        self.saved_variables = tracked(self.network)
        self.aquifer = Aquifer(flow)
        mesh = self.aquifer.mesh
        self.reference = self._no_dependency(self.aquifer.reference({LNK: tf.zeros((1, *flow.grid.shape))}))
        uniform = self.aquifer.properties({LNK: tf.fill((1, *flow.grid.shape), float(level))})
        self.uniform = self.aquifer.solve(uniform, self.reference).numpy()
        self.amplitude = float(np.abs(self.uniform).max()) or 1.0
        mound = self.reference.inverse(tf.constant(mesh.free[None, None])).numpy()[0, 0]
        self._envelope = self.amplitude * mound / mound.max()
        self._scales = not (mesh.lift.any() or flow.river_conductance.any())

    def outputs(self, fields: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The solver's unknown u as (batch, 1, ny, nx), and the raw flux channels as (batch, ny, nx, 2)."""
        shift = self.aquifer.mesh.level(fields) if self._scales else tf.fill((1, 1, 1), float(self.level))
        output = self.network(tf.where(self.flow.active, fields - shift, 0.0)[..., None])
        unknown = tf.exp(self.level - shift)[:, None] * (self.uniform + self._envelope * output[:, None, :, :, 0])
        return unknown, output[..., 1:]

    def above_datum(self, fields: tf.Tensor) -> tf.Tensor:
        nodal = self.aquifer.nodal(self.outputs(fields)[0], self.aquifer.properties({LNK: fields}))
        return self.aquifer.mesh.cells(nodal)[:, 0]

    def heads(self, fields: np.ndarray) -> np.ndarray:
        """The head in every cell, shaped like `fields`, with NaN in inactive cells."""
        heads = in_batches(tf.function(self.above_datum, autograph=False), fields).astype(np.float64)
        return np.where(self.flow.active, self.aquifer.mesh.datum + heads, np.nan)


class SurrogateForward(ForwardModel):
    """Observations through a surrogate."""

    has_jacobian = False

    def __init__(self, surrogate: Surrogate, observations: Observations) -> None:
        sensors = Sensors(surrogate.aquifer, observations)
        super().__init__(Layout.of(surrogate.flow.active), sensors.datum)
        self.surrogate = surrogate
        self.sensors = sensors

    def __call__(self, unknowns: Named, state: State) -> tf.Tensor:
        fields = unknowns[LNK]
        return self.sensors(fields, self.surrogate.aquifer.properties(unknowns), self.surrogate.outputs(fields)[0])


def write_surrogate(surrogate: Surrogate, folder: Path) -> None:
    flow, datum = surrogate.flow, surrogate.aquifer.mesh.datum
    arrays = {name: getattr(flow, name) for name in _GRIDS} | {name: side.values for name, side in flow.sides.items()}
    write_arrays(folder / "surrogate.npz", arrays | weights_to_arrays(surrogate.network.weights))

    def heads(fields: tf.Tensor) -> tf.Tensor:
        padded = tf.concat([fields, fields[:1]], 0)  # oneDNN's Conv2D can be a hundred times slower for a lone field
        return tf.where(flow.active, tf.cast(surrogate.above_datum(padded)[:-1], tf.float64) + datum, np.nan)

    signature = [tf.TensorSpec([None, *flow.grid.shape], tf.float32, "fields")]
    export(bundle({"heads": (heads, signature)}, surrogate.saved_variables), folder / "model")
    content = {"architecture": surrogate.architecture, "level": surrogate.level, "training": surrogate.record}
    content |= {"grid": asdict(flow.grid), "sides": {name: side.kind for name, side in flow.sides.items()}}
    content["wells"] = [{name: getattr(well, name) for name in _WELL} for well in flow.wells]
    write_record(folder / "surrogate.json", "surrogate", content)


def read_surrogate(folder: Path) -> Surrogate:
    with reading(folder / "surrogate.json"):
        record = read_record(folder / "surrogate.json", "surrogate")
        arrays = read_arrays(folder / "surrogate.npz")
        flow = FlowModel(
            Grid.from_record(record["grid"]),
            {name: Side(kind, arrays[name]) for name, kind in record["sides"].items()},
            **{name: cast(Any, arrays[name]) for name in _GRIDS},
            wells=tuple(Well(**well) for well in record["wells"]),
        )
        surrogate = Surrogate(flow, record["level"], record["architecture"])
        assign_weights(surrogate.network.weights, arrays)
        surrogate.record.update(record["training"])
    return surrogate
