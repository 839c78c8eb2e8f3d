"""What every layer and KRnet must satisfy, with weights away from the identity."""

from functools import partial

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy.integrate import cumulative_trapezoid
from scipy.special import expit

from drkrnet_tf.errors import InputError
from drkrnet_tf.krnet.couplings import COUPLINGS, AffineCoupling, BoundedCoupling, SplineCoupling
from drkrnet_tf.krnet.flow import KRnet
from drkrnet_tf.krnet.layers import BOUND, KNOTS, Nonlinear, Rotation, ScaleBias, Squeeze


def normal(*shape, seed=1):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def shaken(arrays):
    return [tf.constant(a + 0.3 * normal(*a.shape, seed=10 + i), tf.float32) for i, a in enumerate(arrays)]


def coupling(given, moved, moves_last, kind=BoundedCoupling):
    weights = shaken(kind.initial(given, moved, 8, np.random.default_rng(0)))
    if kind is not BoundedCoupling:  # so that scales and slopes stay within the reach of float32
        weights[-2] = weights[-2] / 8
    return kind(*weights, moves_last=moves_last)


def krnet(dimension, blocks, seed=0, **options):
    flow = KRnet(dimension, blocks=blocks, depth=2, width=8, **options)
    flow.weights.assign_add(0.15 * normal(*flow.weights.shape, seed=20 + seed))
    return flow


def conditional(dimension, blocks, kind):
    flow = KRnet(dimension, blocks=blocks, depth=2, width=8, rotation=True, coupling=kind, conditions=2)
    flow.weights.assign_add(0.08 * normal(*flow.weights.shape, seed=20))
    return flow


def extended(dimension, blocks):
    return krnet(dimension, blocks, rotation=True, nonlinear=True)


BIJECTORS = {
    "scale-bias": (3, lambda: ScaleBias(*shaken(ScaleBias.initial(3)))),
    "coupling-last": (5, partial(coupling, 3, 2, True)),
    "coupling-first": (5, partial(coupling, 3, 2, False)),
    "affine-last": (5, partial(coupling, 3, 2, True, AffineCoupling)),
    "spline-first": (5, partial(coupling, 3, 2, False, SplineCoupling)),
    "rotation": (4, lambda: Rotation(*shaken(Rotation.initial(4)))),
    "reflection": (3, lambda: Rotation(*shaken([np.diag([1.0, -2.0, 1.0])]))),
    "nonlinear": (3, lambda: Nonlinear(*shaken(Nonlinear.initial(3)))),
    "squeeze": (5, lambda: Squeeze([coupling(1, 2, True), coupling(2, 1, False)], 3)),
    "d6-K3": (6, partial(krnet, 6, 3)),
    "d7-K3-extended": (7, partial(extended, 7, 3)),
    "d2-K5": (2, partial(krnet, 2, 5)),
    "d1": (1, partial(extended, 1, 4)),
    "K1": (3, partial(extended, 3, 1)),
    "conditional-bounded": (3, lambda: conditional(3, 2, "bounded").given([0.5, -1.0])),
    "conditional-affine": (5, lambda: conditional(5, 3, "affine").given([0.5, -1.0])),
    "conditional-spline-d1": (1, lambda: conditional(1, 4, "spline").given([0.5, -1.0])),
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
    weights, x = shaken(BoundedCoupling.initial(3, 2, 8, np.random.default_rng(0))), normal(5, 5)
    beta, w1, b1, w2, b2, w3, b3 = (w.numpy() for w in weights)
    s, t = np.split(((x[:, :3] @ w1 + b1).clip(0) @ w2 + b2).clip(0) @ w3 + b3, 2, 1)
    expected = np.hstack([x[:, :3], x[:, 3:] * (1 + 0.6 * np.tanh(s)) + np.exp(beta) * np.tanh(t)])
    np.testing.assert_allclose(BoundedCoupling(*weights, moves_last=True).forward(x), expected, atol=1e-5)


def test_affine_coupling_follows_its_formula_with_conditions():
    weights = shaken(AffineCoupling.initial(3 + 2, 2, 8, np.random.default_rng(0)))
    x = normal(5, 5)
    conditions = normal(5, 2, seed=2)
    w1, b1, w2, b2, w3, b3 = (w.numpy() for w in weights)
    first = np.hstack([x[:, :3], conditions]) @ w1 + b1
    second = (first * expit(first)) @ w2 + b2
    s, t = np.split((second * expit(second)) @ w3 + b3, 2, 1)
    expected = np.hstack([x[:, :3], x[:, 3:] * np.exp(2 * np.tanh(s / 2)) + t])
    layer = AffineCoupling(*weights, moves_last=True, conditions=tf.constant(conditions))
    np.testing.assert_allclose(layer.forward(x), expected, atol=1e-5)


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


@pytest.mark.parametrize("kind", COUPLINGS)
def test_every_kind_of_conditional_flow_starts_as_the_identity(kind):
    x = 3 * normal(9, 3)
    z, log_det = KRnet(3, blocks=2, depth=2, coupling=kind, conditions=2).push(x, conditions=normal(9, 2))
    np.testing.assert_allclose(z, x, atol=1e-5)
    np.testing.assert_allclose(log_det, 0, atol=1e-5)


@pytest.mark.parametrize(("dimension", "blocks", "depth"), [(1, 4, 2), (3, 1, 1), (4, 2, 1), (4, 4, 2)])
def test_conditions_reach_every_coordinate(dimension, blocks, depth):
    flow = KRnet(dimension, blocks=blocks, depth=depth, width=8, conditions=1)
    flow.weights.assign_add(0.3 * normal(*flow.weights.shape))
    x = normal(5, dimension)
    assert (flow.given([-1.0]).forward(x) != flow.given([1.0]).forward(x)).numpy().all()


def test_each_point_gets_its_own_row_of_conditions():
    flow = conditional(3, 2, "affine")
    x = normal(4, 2, 3)
    conditions = normal(2, 2, seed=2)
    distribution = flow.distribution(conditions)
    assert (distribution.batch_shape, distribution.event_shape) == ([2], [3])
    assert distribution.sample(4, seed=(1, 2)).shape == (4, 2, 3)
    assert [id(v) for v in distribution.trainable_variables] == [id(flow.weights)]
    together = distribution.log_prob(x)
    at_one_point = distribution.log_prob(x[0, 0])
    for row in range(2):
        alone = flow.distribution(conditions[row])
        np.testing.assert_allclose(together[:, row], alone.log_prob(x[:, row]), atol=1e-5)
        np.testing.assert_allclose(at_one_point[row], alone.log_prob(x[0, 0]), atol=1e-5)


def test_push_and_pull_take_other_weights():
    flow = krnet(4, 2)
    other = krnet(4, 2, seed=1)
    x = normal(5, 4)
    np.testing.assert_array_equal(flow.push(x, weights=other.weights)[0], other.forward(x))
    np.testing.assert_array_equal(flow.pull(x, weights=other.weights)[0], other.inverse(x))


def test_a_copy_is_the_same_map_with_weights_of_its_own():
    flow = conditional(3, 2, "affine")
    x = normal(5, 3)
    before = flow.given([0.5, 1.0]).forward(x)
    twin = flow.copy()
    flow.reset()
    np.testing.assert_array_equal(twin.given([0.5, 1.0]).forward(x), before)
    twin.reset()
    np.testing.assert_array_equal(twin.weights, flow.weights)


# From the released code: options, the number of weights, a checksum of them, and the image of a point.
RELEASED = [
    (
        {"dimension": 5, "blocks": 3, "depth": 3, "width": 4, "rotation": True, "nonlinear": True, "seed": 7},
        589,
        5.852172,
        [-0.74072, 0.16515, 1.89643, 1.74857, 2.11575],
    ),
    ({"dimension": 4, "depth": 2, "width": 4}, 315, -0.532364, [-0.32005, 0.0622, 1.20912, 2.45681]),
    ({"dimension": 2, "blocks": 1, "rotation": True}, 8, 0.010008, [-0.61826, 1.70644]),
]


@pytest.mark.parametrize(("options", "size", "checksum", "image"), RELEASED)
def test_initial_weights_and_their_meaning_are_those_of_the_first_release(options, size, checksum, image):
    flow = KRnet(**options)
    assert flow.weights.shape == (size,)
    assert flow.weights.numpy() @ np.cos(np.arange(size)) == pytest.approx(checksum, abs=1e-5)
    flow.weights.assign_add(0.2 * np.sin(np.arange(size), dtype=np.float32))
    np.testing.assert_allclose(flow.forward(np.linspace(-1, 2, flow.dimension)), image, atol=1e-4)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: KRnet(2, coupling="cubic"), "bounded, affine, spline"),
        (lambda: KRnet(2, conditions=-1), "a count"),
        (lambda: KRnet(2, conditions=np.zeros((5, 2))), "a count"),
        (lambda: KRnet(2, conditions=1).forward(normal(5, 2)), "flow.given"),
        (lambda: KRnet(2, conditions=1).distribution(), "needs its 1 condition"),
        (lambda: KRnet(2, conditions=1).distribution(np.zeros(5)), r"shaped \(..., 1\)"),
        (lambda: KRnet(2, conditions=1).distribution(0.5), r"shaped \(..., 1\)"),
        (lambda: KRnet(2).distribution([1.0]), "takes no conditions"),
    ],
)
def test_misused_options_and_conditions_are_refused(misuse, message):
    with pytest.raises(InputError, match=message):
        misuse()
