import numpy as np
import pytest
import tensorflow as tf
from scipy import special, stats

from drkrnet_tf.fields.covariance import GaussianField, draw_fields
from drkrnet_tf.fields.examples import split_examples
from drkrnet_tf.fields.facies import Facies
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.priors.facies import _fit_gain, _fit_jitter, thresholded
from drkrnet_tf.priors.residual import stationary
from drkrnet_tf.priors.vae import LOGIT_SCALE, FaciesVae, Scaling

SHAPE = (5, 9)


@pytest.mark.parametrize("spread", [0.0, 0.2])
def test_the_likelihood_and_mean_are_those_of_a_mixture_of_three_facies(spread):
    facies, rng = Facies((-2.0, 0.0, 5.0), (spread,) * 3, (-1.0, 2.5)), np.random.default_rng(0)
    vae = FaciesVae(facies, Scaling(np.zeros(SHAPE, np.float32), 1.0, np.ones(SHAPE, bool)), 3, "compact")
    last = [layer for layer in vae.decoder.layers if layer.weights][-1]
    last.bias.assign(np.tile([0.3, -0.2, 0, 0, 0][: 5 if spread else 2], 16))
    first, second = special.expit(LOGIT_SCALE * np.array([0.3, -0.2]))
    chances = np.array([1 - first, first * (1 - second), first * second])
    kinds, within = rng.integers(3, size=(4, *SHAPE)), rng.standard_normal((4, *SHAPE)).clip(-3, 3)
    fields = (np.array(facies.levels)[kinds] + spread * within).astype(np.float32)
    expected = -np.log(chances[kinds]).sum() + bool(spread) * np.sum(within**2) / 2
    assert float(vae.loss(fields, tf.constant([0, 0]))["reconstruction"]) == pytest.approx(expected / 4, rel=1e-4)
    assert vae.mean(tf.zeros((1, 3))).numpy() == pytest.approx(chances @ facies.levels, rel=1e-5)


def test_the_gain_undoes_overconfidence():
    rng = np.random.default_rng(0)
    logits = rng.normal(0, 2, 100_000)
    signs = np.where(rng.random(len(logits)) < special.expit(logits), 1, -1)
    assert _fit_gain(5 * logits * signs) == pytest.approx(0.2, abs=0.015)


def test_the_jitter_gives_the_chances_and_the_patches_of_the_examples():
    """The examples are a thresholded Gaussian field that is four times as long in x as in y."""
    grid, everywhere = Grid(16, 16), np.ones((16, 16), bool)
    real = draw_fields(GaussianField(0, 1, (0.6, 0.15)), grid, 600, np.random.default_rng(0)) > stats.norm.isf(0.3)
    logits = np.full((600, 1, 16, 16), special.logit(real.mean()), np.float32)
    spectrum = _fit_jitter(logits, real[:, None], everywhere, everywhere, 0)
    drawn = thresholded([logits[:, 0]], stationary(spectrum, everywhere), tf.constant([5, 5]))[0].numpy() > 0
    assert drawn.mean() == pytest.approx(real.mean(), abs=0.03)
    for axis in (1, 2):
        assert np.diff(drawn, axis=axis).mean() == pytest.approx(np.diff(real, axis=axis).mean(), rel=0.25)


def test_a_cell_is_fixed_only_where_chance_cannot_explain_it():
    fields = 3.0 * (np.random.default_rng(0).random((40, *SHAPE)) < 0.05)
    fields[:, 2, 2], fields[:, 3, 3] = 3, 0
    varies = Scaling.of(split_examples(fields, None, 0)[0], Facies((0.0, 3.0), (0, 0), (1.5,))).varies
    assert np.argwhere(~varies).tolist() == [[2, 2]]
