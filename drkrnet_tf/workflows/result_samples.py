"""The samples of a saved result, which can be read without TensorFlow."""

from pathlib import Path

import numpy as np

from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.storage.records import read_array, read_record, reading


def read_samples(folder: Path) -> tuple[Grid, np.ndarray]:
    with reading(folder / "summary.json"):
        grid = read_record(folder / "summary.json", "result")["grid"]
        return Grid(grid["nx"], grid["ny"], tuple(grid["x"]), tuple(grid["y"])), read_array(folder / "samples.npy")
