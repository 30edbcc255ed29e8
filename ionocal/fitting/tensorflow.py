"""GPflow and TensorFlow. They take seconds to load, so import this module late."""

import os
import warnings
from collections.abc import Callable
from typing import Any

__all__ = ["differentiable", "gpflow", "tf", "tfp"]

_environment = set(os.environ)
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import gpflow
    import tensorflow as tf
    import tensorflow_probability as tfp

# They set variables as they load, which the caller's later child processes would inherit.
for _name in set(os.environ) - _environment:
    del os.environ[_name]


def differentiable(evaluate: Callable[..., Any], parameters: Any, *inputs: Any) -> Any:
    """Return a NumPy function as a TensorFlow one, with first derivatives for the parameters.

    `evaluate(slopes, parameters, *inputs)` returns a stack: the value and, if `slopes` is true,
    its derivative for each parameter. Any other derivative would come out partial, so it raises.
    """

    @tf.custom_gradient
    def function(parameters: Any) -> Any:
        def call(slopes: bool) -> Any:
            arguments = [slopes, *map(tf.stop_gradient, (parameters, *inputs))]
            return tf.numpy_function(evaluate, arguments, tf.float64)

        def gradient(upstream: Any) -> Any:
            slopes = tf.reshape(call(True)[1:], [tf.size(parameters), tf.size(upstream)])
            guard = _zero_without_gradient(parameters, "ionocal has no second derivatives")
            return tf.linalg.matvec(slopes, tf.reshape(upstream, [-1])) + guard

        return call(False)[0], gradient

    refusal = "ionocal has no gradients for inputs; fix them with gpflow.set_trainable(..., False)"
    return function(parameters) + sum(_zero_without_gradient(each, refusal) for each in inputs)


def _zero_without_gradient(tensor: Any, message: str) -> Any:
    return 0 * tf.reduce_sum(tf.raw_ops.PreventGradient(input=tensor, message=message))
