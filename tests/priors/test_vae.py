import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

from drkrnet_tf.priors.networks import appendix_decoder, appendix_encoder
from drkrnet_tf.priors.vae import Scaling, Vae, VaeSettings


def shapes(model):
    return [tuple(layer.output.shape[1:]) for layer in model.layers if "normalization" not in layer.name]


def test_layers_have_the_appendix_shapes():
    convolved = [(32, 32, 16)] * 2 + [(16, 16, 32)] * 2 + [(8, 8, 64)] * 2
    assert shapes(appendix_encoder((64, 64), 36)) == [*convolved, (4096,), (72,)]
    widened = [(16, 16, 64)] * 2 + [(32, 32, 32)] * 2 + [(64, 64, 16)] * 2
    assert shapes(appendix_decoder((64, 64), 36)) == [(3072,), (8, 8, 48), *widened, (64, 64, 2)]


def test_a_new_vae_has_the_loss_of_independent_standard_normal_cells():
    """Its heads start at zero, so q(x | y) = p(x), and p(y | x) is N(0, 1) in each cell that varies."""
    fields, varies = (
        np.random.default_rng(0).normal(3, 2, (5, 11, 6)).astype(np.float32),
        np.arange(66).reshape(11, 6) > 9,
    )
    figures = Vae(Scaling(np.full((11, 6), 3, np.float32), 2.0, varies), 4, "appendix").loss(
        fields, tf.constant([0, 0])
    )
    assert float(figures["loss"]) == pytest.approx(-stats.norm.logpdf((fields[:, varies] - 3) / 2).sum() / 5, rel=1e-5)


@pytest.mark.parametrize("architecture", ["appendix", "compact"])
def test_standardising_whitens_the_codes_and_keeps_the_reconstructions(architecture):
    rng = np.random.default_rng(0)
    vae, fields = (
        Vae(Scaling(np.zeros((8, 8), np.float32), 1.0, np.ones((8, 8), bool)), 3, architecture),
        rng.normal(size=(200, 8, 8)),
    )
    for layer in (vae.encoder.layers[-1], [layer for layer in vae.decoder.layers if layer.weights][-1]):
        layer.set_weights([rng.normal(size=weight.shape) for weight in layer.weights])
    codes = vae.encode(fields.astype(np.float32))[0]
    before = vae.decode(codes)[0].numpy()
    vae.standardise(codes.numpy())
    codes = vae.encode(fields.astype(np.float32))[0].numpy()
    assert codes.mean(0) == pytest.approx(np.zeros(3), abs=1e-3) and np.cov(codes.T) == pytest.approx(
        np.eye(3), abs=0.01
    )
    assert vae.decode(codes)[0].numpy() == pytest.approx(before, abs=1e-3 * float(before.std()))


def test_a_checkpoint_of_an_earlier_release_still_names_this_job():
    assert repr(VaeSettings("compact", 4)) == "Design(architecture='compact', dimension=4, facies=None)"
