"""The package's own networks, on one logical device and on two."""

import subprocess
import sys

import numpy as np

BOTH_WAYS = """
import sys
import numpy as np
import drkrnet_tf as dk

dk.distribute(2)
from drkrnet_tf.fields.examples import split_examples
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.surrogate import training as surrogate_training
from drkrnet_tf.examples.paper import paper_flow
from drkrnet_tf.training.jobs import TrainingJob
from drkrnet_tf.training.monitor import Monitor
from drkrnet_tf.training.checkpoint import Schedule

surrogate_training.fast_policy = lambda: "float32"
fields = np.random.default_rng(0).standard_normal((40, 8, 8), np.float32)
job = TrainingJob(None, Monitor(), None)
given, found = (paper_flow(Grid(8, 8)), split_examples(fields, None, 0)[0], Schedule(4, 1e-3, 8, clip=0.1)), {}
for name, count in (("two", 2), ("one", 1)):
    dk.distribute(count)
    surrogate, history = surrogate_training.fit_surrogate(*given, "printed", "preconditioned", 0, job)
    found |= {f"loss_{name}": history.figures["loss"], f"last_{name}": surrogate.network.get_weights()[-2]}
np.savez(sys.argv[1], **found)
"""


def test_the_surrogate_takes_the_same_steps_on_two_devices_as_on_one(tmp_path):
    subprocess.run([sys.executable, "-c", BOTH_WAYS, tmp_path / "found.npz"], check=True)
    with np.load(tmp_path / "found.npz") as found:
        np.testing.assert_allclose(found["loss_two"], found["loss_one"], rtol=1e-4)
        assert np.linalg.norm(found["last_two"] - found["last_one"]) < 1e-3 * np.linalg.norm(found["last_one"])
