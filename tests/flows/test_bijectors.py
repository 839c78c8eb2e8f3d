"""What every layer and KRnet must satisfy, with weights away from the identity."""

from functools import partial

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy.integrate import cumulative_trapezoid

from drkrnet_tf.errors import InputError
from drkrnet_tf.flows.krnet import KRnet
from drkrnet_tf.flows.layers import Coupling, Rotation, ScaleBias, Squeeze
from drkrnet_tf.flows.nonlinear import BOUND, KNOTS, Nonlinear


def normal(*shape, seed=1):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def shaken(arrays):
    return [tf.constant(a + 0.3 * normal(*a.shape, seed=10 + i), tf.float32) for i, a in enumerate(arrays)]


def coupling(given, moved, moves_last):
    return Coupling(*shaken(Coupling.initial(given, moved, 8, np.random.default_rng(0))), moves_last=moves_last)


def krnet(dimension, blocks, seed=0, **options):
    flow = KRnet(dimension, blocks=blocks, depth=2, width=8, **options)
    flow.weights.assign_add(0.15 * normal(*flow.weights.shape, seed=20 + seed))
    return flow


def extended(dimension, blocks):
    return krnet(dimension, blocks, rotation=True, nonlinear=True)


BIJECTORS = {
    "scale-bias": (3, lambda: ScaleBias(*shaken(ScaleBias.initial(3)))),
    "coupling-last": (5, partial(coupling, 3, 2, True)),
    "coupling-first": (5, partial(coupling, 3, 2, False)),
    "rotation": (4, lambda: Rotation(*shaken(Rotation.initial(4)))),
    "reflection": (3, lambda: Rotation(*shaken([np.diag([1.0, -2.0, 1.0])]))),
    "nonlinear": (3, lambda: Nonlinear(*shaken(Nonlinear.initial(3)))),
    "squeeze": (5, lambda: Squeeze([coupling(1, 2, True), coupling(2, 1, False)], 3)),
    "d6-K3": (6, partial(krnet, 6, 3)),
    "d7-K3-extended": (7, partial(extended, 7, 3)),
    "d2-K5": (2, partial(krnet, 2, 5)),
    "d1": (1, partial(extended, 1, 4)),
    "K1": (3, partial(extended, 3, 1)),
}
each_bijector = pytest.mark.parametrize(("dimension", "make"), BIJECTORS.values(), ids=BIJECTORS)


def there_and_back(bijector, x):
    y = bijector.forward(x)
    return y, bijector.inverse(y), bijector.forward_log_det_jacobian(x, 1), bijector.inverse_log_det_jacobian(y, 1)


def autodiff_jacobian(function, x):
    """Row i of each point's Jacobian comes from copy i of that point."""
    count, dimension = x.shape
    copies = tf.constant(np.repeat(x, dimension, 0))
    with tf.GradientTape() as tape:
        tape.watch(copies)
        y = function(copies)
    rows = tape.gradient(y, copies, tf.tile(tf.eye(dimension), [count, 1]))
    return rows.numpy().reshape(count, dimension, dimension).astype(float)


@each_bijector
def test_round_trips_close_and_log_determinants_match_autodiff(dimension, make):
    bijector, x = make(), 3 * normal(40, dimension)
    x[:2] = [[-9], [9]]  # in the nonlinear layer's tails
    y, _, forward_log_det, inverse_log_det = there_and_back(bijector, tf.constant(x))
    assert np.abs(y - x).max() > 0.1
    np.testing.assert_allclose(bijector.inverse(y.numpy()), x, atol=1e-4)  # an array cannot be in TFP's cache
    expected = np.linalg.slogdet(autodiff_jacobian(bijector.forward, x))[1]
    np.testing.assert_allclose(forward_log_det, expected, atol=1e-4)
    np.testing.assert_allclose(inverse_log_det, -expected, atol=1e-4)


@each_bijector
def test_batch_shapes_and_compilation_change_nothing(dimension, make):
    bijector, x = make(), normal(6, dimension)
    flat = [part.numpy() for part in there_and_back(bijector, x)]
    signature = [tf.TensorSpec([None, None, dimension])]
    compiled = tf.function(lambda x: there_and_back(bijector, x), input_signature=signature, autograph=False)
    single, nested = there_and_back(bijector, x[0]), compiled(x.reshape(2, 3, dimension))
    for expected, one, many in zip(flat, single, nested, strict=True):
        np.testing.assert_allclose(one.numpy(), expected[0], atol=2e-5, strict=True)
        np.testing.assert_allclose(many.numpy(), expected.reshape(2, 3, *expected.shape[1:]), atol=2e-5, strict=True)


def test_coupling_follows_its_formula():
    weights, x = shaken(Coupling.initial(3, 2, 8, np.random.default_rng(0))), normal(5, 5)
    beta, w1, b1, w2, b2, w3, b3 = (w.numpy() for w in weights)
    s, t = np.split(((x[:, :3] @ w1 + b1).clip(0) @ w2 + b2).clip(0) @ w3 + b3, 2, 1)
    expected = np.hstack([x[:, :3], x[:, 3:] * (1 + 0.6 * np.tanh(s)) + np.exp(beta) * np.tanh(t)])
    np.testing.assert_allclose(Coupling(*weights, moves_last=True).forward(x), expected, atol=1e-5)


def test_nonlinear_layer_is_the_rescaled_cdf_of_its_density():
    (log_density,), x = shaken(Nonlinear.initial(1)), np.linspace(-BOUND, BOUND, 5001)
    cdf = cumulative_trapezoid(np.interp(x, KNOTS, np.exp(log_density[0])), x, initial=0)
    y = Nonlinear(log_density).forward(x[:, None])[:, 0]
    np.testing.assert_allclose(y, BOUND * (2 * cdf / cdf[-1] - 1), atol=1e-4)


def test_a_new_or_reset_flow_is_the_identity():
    x, used = 4 * normal(9, 7), extended(7, 3)
    used.reset()
    for flow in (KRnet(7, blocks=3, depth=2, rotation=True, nonlinear=True), used):
        np.testing.assert_allclose(flow.forward(x), x, atol=1e-5)


@pytest.mark.parametrize(("dimension", "blocks", "active"), [(6, 3, [6, 4]), (11, 4, [11, 9, 7]), (3, 9, [3, 2])])
def test_each_stage_moves_the_active_blocks_and_leaves_the_frozen(dimension, blocks, active):
    flow, x = krnet(dimension, blocks, rotation=True), normal(5, dimension)
    values = x
    for stage, count in zip(flow.stages(), active, strict=True):
        before, values = values, stage.forward(values).numpy()
        assert (values != before).any(0).tolist() == [True] * count + [False] * (dimension - count)
    np.testing.assert_allclose(values, flow.forward(x), atol=1e-6)


def test_every_weight_gets_a_gradient_in_both_directions():
    flow, x = krnet(5, 2, rotation=True), 3 * normal(200, 5)
    for direction in (flow.forward, flow.inverse):
        with tf.GradientTape() as tape:
            loss = tf.reduce_sum(direction(x) ** 2)
        gradient = tape.gradient(loss, flow.weights).numpy()
        assert np.isfinite(gradient).all()
        assert (gradient != 0).mean() > 0.8  # the rest belong to ReLUs that are never on


def test_results_are_not_remembered_across_flows_or_updates():
    first, second, x = krnet(4, 2), krnet(4, 2, seed=1), tf.constant(normal(5, 4))
    held = there_and_back(first, x)
    np.testing.assert_array_equal(second.forward(x), second.push(x)[0])
    first.weights.assign(second.weights)
    np.testing.assert_array_equal(first.forward(x), second.push(x)[0])
    np.testing.assert_array_equal(first.inverse(held[0]), second.pull(held[0])[0])
    np.testing.assert_array_equal(first.forward_log_det_jacobian(x, 1), second.push(x)[1])


def test_a_compiled_function_tells_two_flows_apart():
    flows, x = [krnet(4, 2), krnet(4, 2, seed=1)], tf.constant(normal(5, 4))
    compiled = tf.function(lambda flow: flow.forward(x), autograph=False)
    for flow in flows:
        np.testing.assert_allclose(compiled(flow), flow.push(x)[0], atol=1e-5)


def test_flows_chain_with_tfp_bijectors():
    flow, x = krnet(4, 2), tf.constant(normal(5, 4))
    chain = tfp.bijectors.Chain([tfp.bijectors.Scale(2.0), flow])
    z, log_det = flow.push(x)
    np.testing.assert_allclose(chain.forward(x), 2 * z, atol=1e-6)
    np.testing.assert_allclose(chain.forward_log_det_jacobian(x, 1), log_det + 4 * np.log(2), atol=1e-5)


@pytest.mark.parametrize("name", ["dimension", "blocks", "depth", "width"])
def test_sizes_below_one_are_refused(name):
    with pytest.raises(InputError, match="1 or more"):
        KRnet(**{"dimension": 4, name: 0})
