import numpy as np
import pytest
import tensorflow as tf

from drkrnet_tf.training.networks import orthogonalised


@pytest.mark.parametrize("shape", [(6, 40), (40, 6)])
def test_a_step_keeps_the_singular_vectors_and_levels_the_values(shape):
    left, _, right = np.linalg.svd(np.random.default_rng(0).standard_normal(shape), full_matrices=False)
    matrix = left * np.geomspace(50, 1, 6) @ right
    inner = left.T @ orthogonalised(tf.constant(matrix, tf.float32)).numpy() @ right.T
    assert inner - np.diag(np.diag(inner)) == pytest.approx(0, abs=1e-3)
    assert np.diag(inner) == pytest.approx(1, abs=0.35)
