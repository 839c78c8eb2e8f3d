import pytest


@pytest.fixture(scope="module", autouse=True)
def narrow_network():
    """These problems have a few unknowns, and a step of the usual network takes seven times as long."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("drkrnet_tf.amortisation.network.WIDTH", 96)
        yield
