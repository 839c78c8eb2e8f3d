import numpy as np
import pytest
import tensorflow as tf

from drkrnet_tf.priors.networks import appendix_decoder, appendix_encoder
from drkrnet_tf.surrogate.surrogate import dense


@pytest.mark.parametrize(
    "build",
    [
        dense,
        lambda shape, policy: appendix_encoder(shape, 3, policy),
        lambda s, p: appendix_decoder(s, 3, p),
    ],
)
def test_bfloat16_gives_the_gradient_of_float32(build):
    rng, gradients = np.random.default_rng(0), []
    models = [build((8, 8), policy) for policy in ("float32", "mixed_bfloat16")]
    weights = [w if w.any() else rng.normal(0, 0.1, w.shape) for w in models[0].get_weights()]
    inputs = tf.constant(rng.standard_normal((8, *models[0].input_shape[1:])), tf.float32)
    for model in models:
        model.set_weights(weights)
        with tf.GradientTape() as tape:
            loss = tf.reduce_sum(tf.cast(model(inputs), tf.float32) ** 2)
        gradients.append(np.concatenate([np.ravel(g) for g in tape.gradient(loss, model.trainable_variables)]))
    assert np.corrcoef(gradients)[0, 1] > 0.95
