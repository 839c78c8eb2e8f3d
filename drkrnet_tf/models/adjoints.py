"""Giving a function its own gradient, without keeping its graph in memory for good."""

import weakref
from collections.abc import Callable
from typing import Any

import tensorflow as tf


def with_adjoint(function: Callable[..., tuple[Any, Callable]]) -> Callable:
    """`tf.custom_gradient`, for a function that returns its result and its adjoint.

    TensorFlow enters each traced adjoint in a registry that is never emptied, and an adjoint refers to its whole graph.
    So the registry gets only a weak reference, and the graph holds the adjoint.
    """

    def weakly(*arguments: tf.Tensor) -> tuple[Any, Callable]:
        result, adjoint = function(*arguments)
        if tf.executing_eagerly():
            return result, adjoint
        tf.nest.flatten(result)[0].op.adjoint = adjoint
        weak_adjoint = weakref.proxy(adjoint)
        return result, lambda *upstream: weak_adjoint(*upstream)

    return tf.custom_gradient(weakly)
