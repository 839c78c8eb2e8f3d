import numpy as np
import pytest
import tensorflow as tf

import drkrnet_tf as dk
from drkrnet_tf.fields.examples import split_examples
from drkrnet_tf.priors.learned import complete_prior, principal_components, projected
from drkrnet_tf.priors.vae import Scaling, Vae


def walks(count):
    fields = np.random.default_rng(0).standard_normal((count, 6, 8)).cumsum(1).cumsum(2).astype(np.float32)
    fields[:, 0, 0], fields[:, 5, 7] = np.nan, 2.0
    return fields


def test_the_components_are_those_of_a_dense_decomposition(monkeypatch):
    monkeypatch.setattr("drkrnet_tf.priors.learned.CHUNK_VALUES", 1000)
    training, _ = split_examples(walks(400), None, 0)
    found = principal_components(training, Scaling.of(training), 4, 0)
    flat = np.nan_to_num(training[:]).reshape(len(training), -1)
    variances, axes = np.linalg.eigh(np.cov(flat.T, bias=True))
    assert np.abs(found) == pytest.approx(np.abs(axes * np.sqrt(variances.clip(0))).T[:-5:-1], abs=0.01)


def test_more_components_than_examples_rebuild_the_examples():
    training, _ = split_examples(walks(20), None, 0)
    components = principal_components(training, scaling := Scaling.of(training), 60, 0)
    assert components.shape == (60, 48)
    np.testing.assert_allclose(projected(components, scaling, training[:]), training[:], atol=1e-3)


@pytest.mark.parametrize(("asked", "chosen"), [("auto", "linear"), ("network", "network")])
def test_an_untrained_network_is_used_only_on_request_and_either_choice_is_saved(tmp_path, asked, chosen):
    training, held_out = split_examples(walks(400), None, 0)
    vae, design = Vae(Scaling.of(training), 4, "compact"), {"architecture": "compact", "dimension": 4, "facies": None}
    prior = complete_prior(vae, training, held_out, 0, design, asked)
    dk.save(prior, tmp_path / "prior")
    drawn = dk.load(tmp_path / "prior").sample(2000)
    assert prior.record["decoder"] == chosen and np.allclose(drawn, prior.sample(2000), atol=1e-4, equal_nan=True)
    assert np.isnan(drawn[:, 0, 0]).all() and np.allclose(drawn[:, 5, 7], 2)
    assert np.nansum(drawn.var(0)) == pytest.approx(np.nansum(training[:].var(0)), rel=0.25)


class FrontFinder(Vae):
    """What training would ideally make of fields with one front: its place is the code."""

    def encode(self, fields, training=False):
        return 3 - tf.atanh(fields[:, 0, 3:4]), None

    def mean(self, codes):
        return tf.tanh(tf.range(8.0) - codes[:, None]) * tf.ones((8, 1))


def test_a_network_that_unrolls_a_curve_is_preferred():
    fields = np.tanh(np.arange(8) - np.random.default_rng(0).uniform(0, 7, (600, 1, 1))) * np.ones((8, 1))
    training, held_out = split_examples(fields, None, 0)
    vae = FrontFinder(Scaling.of(training), 1, "compact")
    record = complete_prior(vae, training, held_out, 0, {"dimension": 1}).record
    assert record["decoder"] == "network"
    assert record["unexplained_held_out"] < 1e-4 < 0.1 < record["unexplained_by_decoder"]["linear"]
