import numpy as np
import pytest
from scipy import signal

from drkrnet_tf.priors.networks import Convolution


@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (2, 5), (4, 1), (3, 3)])
def test_padding_a_small_image_leaves_its_convolution_as_it_was(shape):
    image = np.random.default_rng(0).standard_normal(shape, np.float32)
    layer = Convolution(1, 3, padding="same")
    found = layer(image[None, :, :, None]).numpy()[0, :, :, 0]
    expected = signal.correlate2d(np.pad(image, 1), layer.kernel.numpy()[:, :, 0, 0], "valid")
    np.testing.assert_allclose(found, expected, atol=1e-5)
