import os
from pathlib import Path

import pytest

from drkrnet_tf.startup import load_tensorflow

load_tensorflow()


def pytest_configure(config):
    """Each worker has one core, on which further threads would only wait for one another."""
    import tensorflow as tf

    if hasattr(config, "workerinput"):
        tf.config.threading.set_intra_op_parallelism_threads(1)
        tf.config.threading.set_inter_op_parallelism_threads(1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests stay on one worker, or each worker would make its set-ups and compile its graphs."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}.{item.path.stem}"))


@pytest.fixture(scope="session")
def shared():
    """The folder of outside cases and public data, which is not part of the project."""
    folder = os.environ.get("DRKRNET_SHARED")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set DRKRNET_SHARED to the folder that holds cases/ and data/")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["DRKRNET_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session", autouse=True)
def float32_training():
    """So that the figures which tests expect do not depend on whether the CPU has bfloat16."""
    with pytest.MonkeyPatch.context() as patch:
        for module in ("priors.vae", "training.networks", "surrogate.training"):
            patch.setattr(f"drkrnet_tf.{module}.fast_policy", lambda: "float32")
        yield
