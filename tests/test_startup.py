import os
import subprocess
import sys

import click
import tensorflow as tf
from click.testing import CliRunner

from drkrnet_tf.cli.common import Command


def test_a_gpu_would_be_shared_and_keep_all_of_float32():
    assert os.environ["TF_FORCE_GPU_ALLOW_GROWTH"] == "true"
    assert not tf.config.experimental.tensor_float_32_execution_enabled()


def test_a_command_says_so_when_the_devices_memory_runs_out():
    greedy = click.command(cls=Command, name="greedy")(lambda: tf.ones((2**25, 2**25)))
    result = CliRunner().invoke(greedy, catch_exceptions=False)
    assert result.exit_code == 1 and "The memory ran out" in result.output


def test_what_is_hidden_from_keras_and_arviz_can_be_imported_afterwards():
    lines = ["import sys, drkrnet_tf.startup", "drkrnet_tf.startup.load_lean()", "assert 'xarray' not in sys.modules"]
    subprocess.run([sys.executable, "-c", "\n".join([*lines, "import pandas, xarray, matplotlib.pyplot"])], check=True)
