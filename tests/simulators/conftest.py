import numpy as np
import pytest

import drkrnet_tf as dk


@pytest.fixture
def problem():
    return dk.make_problem(dk.Grid(4, 3), [0.1, 0.5, 0.9], [0.1, 0.5, 0.9], 0.0, 0.1, names=["A", "B", "C"])


@pytest.fixture
def fields():
    """The first cell of each holds its index."""
    fields = np.random.default_rng(0).standard_normal((24, 3, 4)).astype(np.float32)
    fields[:, 0, 0] = np.arange(24)
    return fields


@pytest.fixture
def runs(tmp_path):
    return dk.Runs(folder=tmp_path / "runs", workers=1)
