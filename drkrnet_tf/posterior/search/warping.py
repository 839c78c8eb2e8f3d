"""Readings that the prior spreads over orders of magnitude are compared by their logarithms."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from drkrnet_tf.forward.model import Forward, ForwardModel, Named, State
from drkrnet_tf.posterior.seams import Searcher, SearchResult
from drkrnet_tf.posterior.task import Task
from drkrnet_tf.training.batches import BATCH
from drkrnet_tf.training.monitor import Monitor

WIDE = 30.0  # the ratio of a reading's upper to its lower decile
LINEAR = 0.01  # below this share of the reading, the map is linear


class _Warp(NamedTuple):
    inner: State
    data: tf.Tensor  # zero for a reading that is left alone


class Warped(ForwardModel):
    """h -> d + |d| (asinh(h / s) - asinh(d / s)), for s far below the reading d.

    That is a logarithm with value d and slope 1 at h = d, so the readings and their noise stay as they are. What
    changes is that large errors become nearly Gaussian.
    """

    def __init__(self, model: ForwardModel) -> None:
        super().__init__(model.layout, model.datum)
        self._model = model

    def __call__(self, unknowns: Named, state: _Warp) -> tf.Tensor:
        return _warped(self._model(unknowns, state.inner), state.data)

    def linearised(self, unknowns: Named, state: _Warp) -> tuple[tf.Tensor, Named]:
        readings, jacobians = self._model.linearised(unknowns, state.inner)
        with tf.GradientTape() as tape:
            tape.watch(readings)
            warped = _warped(readings, state.data)
        slopes = tf.reshape(tape.gradient(warped, readings), [-1, 1])
        return warped, self.layout.unpack(slopes * self.layout.pack(jacobians))

    def near(self, typical: Named, state: _Warp) -> _Warp:
        return state._replace(inner=self._model.near(typical, state.inner))

    def roughened(self, state: _Warp) -> _Warp:
        return state._replace(inner=self._model.roughened(state.inner))


def _warped(readings: tf.Tensor, data: tf.Tensor) -> tf.Tensor:
    wide = data != 0
    ratios = readings / tf.where(wide, data, 1.0)
    return tf.where(wide, data * (1 + tf.asinh(ratios / LINEAR) - float(np.arcsinh(1 / LINEAR))), readings)


class Warping:
    """Runs another search on warped `models`. The task that it leaves for the later stages is warped too."""

    def __init__(self, searcher: Searcher, *models: ForwardModel) -> None:
        self._searcher = searcher
        self._warped = {model: Warped(model) for model in models}

    def run(self, task: Task, seed: int, monitor: Monitor) -> SearchResult:
        task = task.near(np.nan_to_num(task.prior.moments[0]))
        exact = self._warp(task, task.exact)
        model = exact if task.has_one_model else self._warp(task, task.model)
        return self._searcher.run(replace(task, model=model, exact=exact), seed, monitor)

    def _warp(self, task: Task, forward: Forward) -> Forward:
        """A reading is left alone if it can change its sign, is near its noise, or shares an error with others."""
        data, noise = task.data, task.noise.at(task.first_sizes(), task.data)
        predicted = forward.run(np.nan_to_num(task.prior.sample(2 * BATCH)))
        low, high = np.nanquantile(predicted * np.sign(data), [0.1, 0.9], axis=0)
        wide = (low > 0) & (high > WIDE * low) & (np.abs(data) > 5 * noise.sigma)
        for rows in noise.patterns.values():
            wide &= ~rows.any(0)
        return Forward(self._warped[forward.model], _Warp(forward.state, tf.constant(data * wide, tf.float32)))
