import gc
import weakref

import numpy as np
import tensorflow as tf

from drkrnet_tf.groundwater.linear_solver import with_adjoint


def cube(x):
    """Its adjoint is deliberately not the derivative, so that the test can tell which was used."""
    return x**3, lambda upstream: 10 * x * upstream


def slope(function, x):
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = function(x)
    gc.collect()
    return tape.gradient(y, x)


def test_the_adjoint_is_used_eagerly_in_a_graph_and_through_a_compiled_function():
    x = tf.constant([1.0, 2.0])
    np.testing.assert_array_equal(slope(with_adjoint(cube), x), [10, 20])
    np.testing.assert_array_equal(tf.function(lambda: slope(with_adjoint(cube), x), autograph=False)(), [10, 20])
    np.testing.assert_array_equal(slope(tf.function(with_adjoint(cube), autograph=False), x), [10, 20])


def test_a_graph_is_freed_with_its_function():
    function = tf.function(lambda x: with_adjoint(cube)(x), autograph=False)
    graph = weakref.ref(function.get_concrete_function(tf.TensorSpec([2])).graph)
    del function
    gc.collect()
    assert graph() is None
