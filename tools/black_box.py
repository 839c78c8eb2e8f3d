"""The built-in solver for the paper's problems, hidden behind NumPy functions: --simulator tools/black_box.py:tp1."""

from collections.abc import Callable
from functools import cache

import numpy as np
import tensorflow as tf

from drkrnet_tf.examples.paper import GRID, PAPER_PROBLEMS, paper_flow
from drkrnet_tf.forward.model import Forward
from drkrnet_tf.groundwater.steady import Darcy


@cache
def _solver(name: str) -> Callable[[np.ndarray], np.ndarray]:
    model = Darcy(paper_flow(GRID), PAPER_PROBLEMS[name].sensors())
    state = Forward(model).near(np.zeros(model.layout.size)).state
    return lambda field: (
        model.datum + model.compiled_call(state, tf.constant(field.reshape(1, -1), tf.float32)).numpy()[0]
    )


def tp1(field: np.ndarray) -> np.ndarray:
    return _solver("tp1")(field)


def tp2(field: np.ndarray) -> np.ndarray:
    return _solver("tp2")(field)
