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
    """The gradient of mean(((value − target) / scale)²). `targets` is one column."""
    hidden, outputs = mlp.forward_with_activations(weights, sizes, inputs)
    for row in range(len(outputs)):
        value, slope = scale * outputs[row, 0], 1.0
        if positive:
            value, slope = np.logaddexp(0.0, value), 1 / (1 + np.exp(-value))
        outputs[row, 0] = 2 * (value - targets[row, 0]) * slope / (scale * len(outputs))
    return mlp.vjp(weights, sizes, inputs, hidden, outputs)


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
    """A step of Adam for each `size` rows in `order`."""
    for start in range(0, len(order), size):
        rows = order[start : start + size]
        batch = take(inputs, rows), take(targets, rows)
        adam_step(weights, error_gradient(weights, sizes, scale, positive, *batch), moments, rate)
