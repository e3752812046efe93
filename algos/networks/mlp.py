"""A tanh network's forward pass and derivatives, as kernels on one flat float32 weight vector.

At 64×64, call overhead and memory traffic cost more than the arithmetic. So rows go through in
blocks that stay in cache, and a whole pass is one call. `sizes` lists the width of the input, of
each (equally wide) hidden layer and of the output.
"""

import numpy as np

from ...envs.compiled.jit import kernel
from ...envs.system import Array
from .products import multiply_few

_BLOCK = 128
_f32 = np.float32


@kernel
def tanh(x: np.float32) -> np.float32:
    """tanh to float32 accuracy in a form that vectorises, which a call to libm does not.

    p / q is the Padé approximant [7/6] of tanh(x / 2), and tanh(2y) = 2 tanh y / (1 + tanh² y).
    """
    half = _f32(-5) if x < _f32(-10) else _f32(5) if x > _f32(10) else _f32(0.5) * x
    square = half * half
    p = half * (((square + _f32(378)) * square + _f32(17325)) * square + _f32(135135))
    q = ((_f32(28) * square + _f32(3150)) * square + _f32(62370)) * square + _f32(135135)
    return _f32(2) * p * q / (p * p + q * q)


@kernel
def layer(weights: Array, sizes: Array, index: int) -> tuple[Array, Array]:
    """Views of one layer's (inputs, outputs) matrix and its bias."""
    start = 0
    for earlier in range(index):
        start += (sizes[earlier] + 1) * sizes[earlier + 1]
    inputs, outputs = sizes[index], sizes[index + 1]
    end = start + inputs * outputs
    return weights[start:end].reshape((inputs, outputs)), weights[end : end + outputs]


@kernel
def _multiply(left: Array, right: Array, result: Array, few_rows: bool) -> None:
    if few_rows:
        multiply_few(left, right, result)
    else:
        np.dot(left, right, result)


@kernel
def _add_bias(values: Array, bias: Array) -> None:
    for row in range(values.shape[0]):
        for unit in range(values.shape[1]):
            values[row, unit] += bias[unit]


@kernel
def _add_rows(total: Array, values: Array) -> None:
    for row in range(values.shape[0]):
        for unit in range(values.shape[1]):
            total[unit] += values[row, unit]


@kernel
def _add(total: Array, values: Array) -> None:
    flat, addend = total.ravel(), values.ravel()
    for index in range(len(flat)):
        flat[index] += addend[index]


@kernel
def activate(values: Array) -> None:
    flat = values.ravel()
    for index in range(len(flat)):
        flat[index] = tanh(flat[index])


@kernel
def _times_slope(values: Array, activations: Array) -> None:
    flat, active = values.ravel(), activations.ravel()
    for index in range(len(flat)):
        flat[index] *= _f32(1) - active[index] * active[index]


@kernel
def forward(weights: Array, sizes: Array, inputs: Array, hidden: Array, few_rows: bool) -> Array:
    """The outputs. `hidden` is (layers, rows, width), and keeps the activations if it has a row
    for each input. `few_rows` picks the product that is quicker on a batch of tens."""
    last = len(sizes) - 2
    outputs = np.empty((len(inputs), sizes[-1]), _f32)
    for start in range(0, len(inputs), _BLOCK):
        values = inputs[start : start + _BLOCK]
        at = start if hidden.shape[1] >= len(inputs) else 0
        for index in range(last + 1):
            matrix, bias = layer(weights, sizes, index)
            if index < last:
                result = hidden[index][at : at + len(values)]
            else:
                result = outputs[start : start + _BLOCK]
            _multiply(values, matrix, result, few_rows)
            _add_bias(result, bias)
            if index < last:
                activate(result)
            values = result
    return outputs


@kernel
def predict(weights: Array, sizes: Array, inputs: Array) -> Array:
    hidden = np.empty((len(sizes) - 2, min(len(inputs), _BLOCK), sizes[1]), _f32)
    return forward(weights, sizes, inputs, hidden, few_rows=False)


@kernel
def transposed(weights: Array, sizes: Array) -> list[Array]:
    """Each layer's matrix transposed, which BLAS multiplies by faster than by a view."""
    return [np.ascontiguousarray(layer(weights, sizes, i)[0].T) for i in range(len(sizes) - 1)]


@kernel
def back_through(transpose: Array, gradients: Array, activations: Array, few_rows: bool) -> Array:
    """From the gradient at a layer's output to that before the previous layer's tanh."""
    earlier = np.empty_like(activations)
    _multiply(gradients, transpose, earlier, few_rows)
    _times_slope(earlier, activations)
    return earlier


@kernel
def pull_back(
    weights: Array, sizes: Array, inputs: Array, hidden: Array, gradients: Array
) -> Array:
    """Jᵀg: the weights' gradient, from the outputs' gradients."""
    total = np.zeros_like(weights)
    transposes = transposed(weights, sizes)
    for start in range(0, len(inputs), _BLOCK):
        rows = slice(start, start + _BLOCK)
        upstream = gradients[rows]
        for index in range(len(sizes) - 2, -1, -1):
            values = hidden[index - 1][rows] if index else inputs[rows]
            matrix_total, bias_total = layer(total, sizes, index)
            _add(matrix_total, np.dot(values.T, upstream))
            _add_rows(bias_total, upstream)
            if index:
                upstream = back_through(transposes[index], upstream, values, few_rows=False)
    return total


@kernel
def push_forward(weights: Array, sizes: Array, inputs: Array, hidden: Array, step: Array) -> Array:
    """Jv: the outputs' change to first order, for a step of the weights."""
    last = len(sizes) - 2
    changes = np.empty((len(inputs), sizes[-1]), _f32)
    for start in range(0, len(inputs), _BLOCK):
        rows = slice(start, start + _BLOCK)
        values = change = inputs[rows]
        for index in range(last + 1):
            matrix_step, bias_step = layer(step, sizes, index)
            result = np.dot(values, matrix_step)
            _add_bias(result, bias_step)
            if index:
                _add(result, np.dot(change, layer(weights, sizes, index)[0]))
            if index < last:
                values = hidden[index][rows]
                _times_slope(result, values)
            change = result
        changes[rows].fill(0)
        _add(changes[rows], change)
    return changes
