"""A tanh network's forward pass and derivatives, as kernels on one flat float32 weight vector.

At 64×64, call overhead and memory traffic cost more than the arithmetic. So rows go through in
blocks that stay in cache, and a whole pass is one call. `sizes` lists the width of the input, of
each (equally wide) hidden layer and of the output.
"""

import numpy as np

from ...envs.kernels.jit import fused, kernel, subroutine
from ...envs.system import Array
from .products import add_dots, multiply_add, transposed

_BLOCK, _RUN = 66, 64
_PADDING = 3
"""Spare rows. A product of matrices that lie a power of two apart can take twice as long."""
_f32 = np.float32


@fused
def tanh(x: np.float32) -> np.float32:
    """tanh to float32 accuracy in a form that vectorises, which a call to libm does not.

    p / 2q is the Padé approximant [7/6] of tanh(x / 2), and tanh(2y) = 2 tanh y / (1 + tanh² y).
    """
    x = _f32(-10) if x < _f32(-10) else x
    x = _f32(10) if x > _f32(10) else x
    square = x * x
    p = x * (((square + _f32(1512)) * square + _f32(277200)) * square + _f32(8648640))
    q = ((_f32(28) * square + _f32(12600)) * square + _f32(997920)) * square + _f32(8648640)
    return p * q / (_f32(0.25) * p * p + q * q)


@subroutine
def layer(weights: Array, sizes: Array, index: int) -> tuple[Array, Array]:
    """Views of one layer's (inputs, outputs) matrix and its (1, outputs) bias."""
    start = 0
    for earlier in range(index):
        start += (sizes[earlier] + 1) * sizes[earlier + 1]
    inputs, outputs = sizes[index], sizes[index + 1]
    both = weights[start : start + (inputs + 1) * outputs].reshape((inputs + 1, outputs))
    return both[:inputs], both[inputs:]


@subroutine
def _copies(bias: Array, count: int) -> Array:
    rows = np.empty((count, bias.shape[1]), _f32)
    for column in range(bias.shape[1]):
        for row in range(count):
            rows[row, column] = bias[0, column]
    return rows


@kernel
def activate(values: Array) -> None:
    flat = values.ravel()
    whole = len(flat) - len(flat) % (2 * _RUN)
    # Two at a time, since each step of one tanh must wait for the one before.
    for start in range(0, whole, 2 * _RUN):
        pair = flat[start : start + 2 * _RUN]
        for index in range(_RUN):
            pair[index], pair[index + _RUN] = tanh(pair[index]), tanh(pair[index + _RUN])
    rest = flat[whole:]
    for index in range(len(rest)):
        rest[index] = tanh(rest[index])


@kernel
def times_slope(values: Array, activations: Array) -> None:
    flat, active = values.ravel(), activations.ravel()
    for index in range(len(flat)):
        flat[index] *= _f32(1) - active[index] * active[index]


@subroutine
def forward(weights: Array, sizes: Array, inputs: Array, hidden: Array) -> Array:
    """The outputs. `hidden` is (layers, rows, width), and keeps the activations if it has a row
    for each input."""
    last = len(sizes) - 2
    matrix, bias = layer(weights, sizes, last)
    to_outputs, outputs = transposed(matrix), _copies(bias, len(inputs))
    for start in range(0, len(inputs), _BLOCK):
        values = inputs[start : start + _BLOCK]
        at = start if hidden.shape[1] >= len(inputs) else 0
        for index in range(last):
            matrix, bias = layer(weights, sizes, index)
            result = hidden[index][at : at + len(values)]
            multiply_add(values, matrix, bias, result)
            activate(result)
            values = result
        add_dots(values, to_outputs, outputs[start : start + _BLOCK])
    return outputs


@kernel
def scratch(sizes: Array) -> Array:
    """The `hidden` of a pass whose activations nobody needs."""
    return np.empty((len(sizes) - 2, _BLOCK, sizes[1]), _f32)


@kernel
def forward_with_activations(weights: Array, sizes: Array, inputs: Array) -> tuple[Array, Array]:
    """The activations, which the derivatives need, and the outputs."""
    hidden = np.empty((len(sizes) - 2, len(inputs) + _PADDING, sizes[1]), _f32)
    return hidden, forward(weights, sizes, inputs, hidden)


@subroutine
def transposes(weights: Array, sizes: Array) -> list[Array]:
    """The matrix of each layer but the first, transposed."""
    return [transposed(layer(weights, sizes, index)[0]) for index in range(1, len(sizes) - 1)]


@kernel
def back_through(transpose: Array, gradients: Array, activations: Array) -> Array:
    """From the gradient at a layer's output to that before the previous layer's tanh."""
    earlier = np.empty((len(activations) + _PADDING, activations.shape[1]), _f32)[
        : len(activations)
    ]
    multiply_add(gradients, transpose, np.zeros((1, activations.shape[1]), _f32), earlier)
    times_slope(earlier, activations)
    return earlier


@subroutine
def vjp(weights: Array, sizes: Array, inputs: Array, hidden: Array, gradients: Array) -> Array:
    """Jᵀg: the weights' gradient, from the outputs' gradients."""
    last, total = len(sizes) - 2, np.zeros(len(weights), _f32)
    backwards, ones = transposes(weights, sizes), np.ones((_BLOCK, 1), _f32)
    # Transposed, so that its long side is the one that fills the vector registers.
    of_last = np.zeros((sizes[-1], sizes[-2]), _f32)
    for start in range(0, len(inputs), _BLOCK):
        rows = slice(start, min(start + _BLOCK, len(inputs)))
        upstream, values = gradients[rows], hidden[last - 1][rows]
        multiply_add(upstream.T, values, of_last, of_last)
        for index in range(last - 1, -1, -1):
            upstream = back_through(backwards[index], upstream, values)
            values = hidden[index - 1][rows] if index else inputs[rows]
            of_matrix, of_bias = layer(total, sizes, index)
            multiply_add(values.T, upstream, of_matrix, of_matrix)
            multiply_add(ones[: len(values)].T, upstream, of_bias, of_bias)
    of_matrix, of_bias = layer(total, sizes, last)
    for output in range(sizes[-1]):
        for unit in range(sizes[-2]):
            of_matrix[unit, output] = of_last[output, unit]
        for row in range(len(inputs)):
            of_bias[0, output] += gradients[row, output]
    return total


@subroutine
def jvp(weights: Array, sizes: Array, inputs: Array, hidden: Array, step: Array) -> Array:
    """Jv: the outputs' change to first order, for a step of the weights."""
    last = len(sizes) - 2
    matrix_step, bias_step = layer(step, sizes, last)
    to_outputs, its_step = transposed(layer(weights, sizes, last)[0]), transposed(matrix_step)
    changes = _copies(bias_step, len(inputs))
    for start in range(0, len(inputs), _BLOCK):
        rows = slice(start, min(start + _BLOCK, len(inputs)))
        values = change = inputs[rows]
        for index in range(last):
            matrix_step, bias_step = layer(step, sizes, index)
            result = np.empty((len(values), sizes[1]), _f32)
            multiply_add(values, matrix_step, bias_step, result)
            if index:
                multiply_add(change, layer(weights, sizes, index)[0], result, result)
            values, change = hidden[index][rows], result
            times_slope(change, values)
        add_dots(values, its_step, changes[rows])
        add_dots(change, to_outputs, changes[rows])
    return changes
