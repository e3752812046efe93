"""Fitting a critic, whose value is scale × network, through a softplus if it is positive."""

import numpy as np

from ...compiler.kernels.arrays import take
from ...compiler.kernels.jit import subroutine
from ...envs.system import Array
from . import mlp
from .adam import adam_step


@subroutine
def error_gradient(
    weights: Array, sizes: Array, scale: float, positive: bool, inputs: Array, targets: Array
) -> Array:
    """Returns the gradient of mean(((value − target) / scale)²). `targets` is one column."""
    hidden, outputs = mlp.forward_with_activations(weights, sizes, inputs)
    # Each output is overwritten by its gradient, which saves an array.
    grad_outputs = outputs
    for row in range(len(outputs)):
        value = scale * outputs[row, 0]
        derivative = 1.0
        if positive:
            # The derivative of the softplus is the sigmoid.
            derivative = 1 / (1 + np.exp(-value))
            value = np.logaddexp(0.0, value)
        error = value - targets[row, 0]
        grad_outputs[row, 0] = 2 * error * derivative / (scale * len(outputs))
    return mlp.vjp(weights, sizes, inputs, hidden, grad_outputs)


@subroutine
def fit(
    weights: Array,
    sizes: Array,
    scale: float,
    positive: bool,
    inputs: Array,
    targets: Array,
    order: Array,
    size: int,
    moments: Array,
    rate: float,
) -> None:
    """Takes a step of Adam for each `size` rows in `order`."""
    for start in range(0, len(order), size):
        rows = order[start : start + size]
        batch_inputs = take(inputs, rows)
        batch_targets = take(targets, rows)
        gradient = error_gradient(weights, sizes, scale, positive, batch_inputs, batch_targets)
        adam_step(weights, gradient, moments, rate)
