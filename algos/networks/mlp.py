"""A tanh network's forward pass and derivatives, as kernels on one flat float32 weight vector.

At 64×64, call overhead and memory traffic cost more than the arithmetic. So rows go through in
blocks that stay in cache, and a whole pass is one call. `sizes` lists the width of the input, of
each (equally wide) hidden layer and of the output. With `is_relu`, ReLU takes the place of tanh.
A `grad_x` is a loss's gradient in x.
"""

import numpy as np

from ...compiler.kernels.arrays import borrowed
from ...compiler.kernels.jit import fused, kernel, subroutine
from ...compiler.matrices.products import add_dots, aligned, multiply_add, transposed
from ...envs.system import Array

_BLOCK = 66
"""The rows that go through all layers together."""
_RUN = 64
"""`activate` works on two runs of so many numbers at once."""
_PADDING = 3
"""Spare rows. A product of matrices that lie a power of two apart can take twice as long."""
_PADDED_BLOCK = _BLOCK + _PADDING
_f32 = np.float32
_ONES = np.ones((_BLOCK, 1), _f32)


@fused
def tanh(x: np.float32) -> np.float32:
    """Returns tanh x to float32 accuracy, in a form that vectorises, unlike a call to libm.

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
    """Returns views of one layer's (inputs, outputs) matrix and its (1, outputs) bias."""
    start = 0
    for earlier in range(index):
        start += (sizes[earlier] + 1) * sizes[earlier + 1]
    inputs = sizes[index]
    outputs = sizes[index + 1]
    both = weights[start : start + (inputs + 1) * outputs].reshape((inputs + 1, outputs))
    return both[:inputs], both[inputs:]


@subroutine
def _repeated(bias: Array, count: int) -> Array:
    """Returns `count` rows, each of which is the bias."""
    rows = np.empty((count, bias.shape[1]), _f32)
    for column in range(bias.shape[1]):
        for row in range(count):
            rows[row, column] = bias[0, column]
    return rows


@kernel
def activate(values: Array, is_relu: bool = False) -> None:
    """Applies the activation function in place."""
    flat = values.ravel()
    if is_relu:
        for index in range(len(flat)):
            flat[index] = _f32(0) if flat[index] < 0 else flat[index]
        return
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
def times_slope(values: Array, activations: Array, is_relu: bool = False) -> None:
    """Multiplies in place by the activation function's derivative, which its outputs determine."""
    flat = values.ravel()
    active = activations.ravel()
    if is_relu:
        for index in range(len(flat)):
            flat[index] = flat[index] if active[index] > 0 else _f32(0)
        return
    for index in range(len(flat)):
        flat[index] *= _f32(1) - active[index] * active[index]


@subroutine
def forward(
    weights: Array, sizes: Array, inputs: Array, hidden: Array, is_relu: bool = False
) -> Array:
    """Returns the outputs for rows of inputs.

    `hidden` is (layers, rows, width). If it has a row for each input it keeps the activations, and
    otherwise each block overwrites those of the one before.
    """
    matrix, bias = layer(borrowed(weights), sizes, len(sizes) - 2)
    outputs = _repeated(bias, len(inputs))
    _add_outputs(weights, sizes, inputs, hidden, transposed(matrix), outputs, is_relu)
    return outputs


@kernel
def _add_outputs(
    weights: Array,
    sizes: Array,
    inputs: Array,
    hidden: Array,
    last_transposed: Array,
    outputs: Array,
    is_relu: bool,
) -> None:
    """Runs the layers of `forward`, and adds the last one's product to `outputs`."""
    weights = borrowed(weights)
    sizes = borrowed(sizes)
    inputs = borrowed(inputs)
    hidden = borrowed(hidden)
    outputs = borrowed(outputs)
    for start in range(0, len(inputs), _BLOCK):
        values = inputs[start : start + _BLOCK]
        first_row = start if hidden.shape[1] >= len(inputs) else 0
        for index in range(len(sizes) - 2):
            matrix, bias = layer(weights, sizes, index)
            result = hidden[index][first_row : first_row + len(values)]
            multiply_add(values, matrix, bias, result)
            activate(result, is_relu)
            values = result
        add_dots(values, borrowed(last_transposed), outputs[start : start + _BLOCK])


@kernel
def scratch(sizes: Array) -> Array:
    """Returns a `hidden` for `forward` that holds one block, and so keeps no activations."""
    return room_for_activations(sizes, _BLOCK)


@kernel
def room_for_activations(sizes: Array, rows: int) -> Array:
    """Returns a `hidden` for `forward` that keeps the activations of so many rows."""
    layers = len(sizes) - 2
    return aligned(layers * rows * sizes[1]).reshape((layers, rows, sizes[1]))


@kernel
def forward_with_activations(weights: Array, sizes: Array, inputs: Array) -> tuple[Array, Array]:
    """Returns the activations, which the derivatives need, and the outputs."""
    hidden = room_for_activations(sizes, len(inputs) + _PADDING)
    return hidden, forward(weights, sizes, inputs, hidden)


@subroutine
def transposes(weights: Array, sizes: Array) -> list[Array]:
    """Returns the matrix of each layer but the first, transposed."""
    weights = borrowed(weights)
    return [transposed(layer(weights, sizes, index)[0]) for index in range(1, len(sizes) - 1)]


@subroutine
def vjp(
    weights: Array,
    sizes: Array,
    inputs: Array,
    hidden: Array,
    gradients: Array,
    is_relu: bool = False,
) -> Array:
    """Returns Jᵀg: a loss's gradient in the weights, given its `gradients` in the outputs."""
    total = aligned(len(weights))
    total.fill(0)
    # Two blocks of gradients, a row of zeros, and the last matrix's gradient.
    rows = 2 * _PADDED_BLOCK + 1 + sizes[-1]
    room = aligned(rows * sizes[1]).reshape((-1, sizes[1]))
    _add_vjp(transposes(weights, sizes), sizes, inputs, hidden, gradients, room, total, is_relu)
    return total


@kernel
def _add_vjp(
    transposed_matrices: list[Array],
    sizes: Array,
    inputs: Array,
    hidden: Array,
    gradients: Array,
    room: Array,
    total: Array,
    is_relu: bool,
) -> None:
    """Backpropagates block by block, and adds each layer's gradient to its part of `total`."""
    sizes = borrowed(sizes)
    inputs = borrowed(inputs)
    hidden = borrowed(hidden)
    gradients = borrowed(gradients)
    room = borrowed(room)
    total = borrowed(total)
    last = len(sizes) - 2
    room[2 * _PADDED_BLOCK :] = 0
    zeros = room[2 * _PADDED_BLOCK : 2 * _PADDED_BLOCK + 1]
    # Transposed, so that its long side is the one that fills the vector registers.
    grad_last_transposed = room[2 * _PADDED_BLOCK + 1 :]
    for start in range(0, len(inputs), _BLOCK):
        rows = slice(start, min(start + _BLOCK, len(inputs)))
        upstream = gradients[rows]
        values = hidden[last - 1][rows]
        multiply_add(upstream.T, values, grad_last_transposed, grad_last_transposed)
        for index in range(last - 1, -1, -1):
            # The layers take turns at the two blocks, so each can read the one after it.
            first_row = index % 2 * _PADDED_BLOCK
            grad_preactivations = room[first_row : first_row + len(values)]
            multiply_add(upstream, borrowed(transposed_matrices[index]), zeros, grad_preactivations)
            times_slope(grad_preactivations, values, is_relu)
            upstream = grad_preactivations
            values = hidden[index - 1][rows] if index > 0 else inputs[rows]
            grad_matrix, grad_bias = layer(total, sizes, index)
            multiply_add(values.T, upstream, grad_matrix, grad_matrix)
            # The product with ones sums over the rows.
            multiply_add(_ONES[: len(values)].T, upstream, grad_bias, grad_bias)
    grad_matrix, grad_bias = layer(total, sizes, last)
    for output in range(sizes[-1]):
        for unit in range(sizes[-2]):
            grad_matrix[unit, output] = grad_last_transposed[output, unit]
        for row in range(len(inputs)):
            grad_bias[0, output] += gradients[row, output]


@subroutine
def input_gradients(
    weights: Array, sizes: Array, hidden: Array, gradients: Array, first: int, is_relu: bool
) -> Array:
    """Returns a loss's gradients in the inputs from the column `first` on, like `vjp`."""
    transposed_matrices = transposes(weights, sizes)
    count = len(gradients)
    zeros = np.zeros((1, sizes[1]), _f32)
    for index in range(len(sizes) - 3, -1, -1):
        earlier = aligned(count * sizes[1]).reshape((count, sizes[1]))
        multiply_add(gradients, transposed_matrices[index], zeros, earlier)
        times_slope(earlier, hidden[index][:count], is_relu)
        gradients = earlier
    first_matrix, _ = layer(weights, sizes, 0)
    grad_inputs = np.zeros((count, sizes[0] - first), _f32)
    add_dots(gradients, first_matrix[first:], grad_inputs)
    return grad_inputs


@subroutine
def jvp(weights: Array, sizes: Array, inputs: Array, hidden: Array, step: Array) -> Array:
    """Returns Jv: the outputs' change to first order, for a step of the weights. For tanh only.

    A layer's x W + b changes by x ΔW + Δb + Δx W, where Δx is 0 for the first layer.
    """
    last = len(sizes) - 2
    matrix_step, bias_step = layer(step, sizes, last)
    last_transposed = transposed(layer(weights, sizes, last)[0])
    last_step_transposed = transposed(matrix_step)
    changes = _repeated(bias_step, len(inputs))
    for start in range(0, len(inputs), _BLOCK):
        rows = slice(start, min(start + _BLOCK, len(inputs)))
        values = change = inputs[rows]
        for index in range(last):
            matrix_step, bias_step = layer(step, sizes, index)
            result = aligned(len(values) * sizes[1]).reshape((len(values), sizes[1]))
            multiply_add(values, matrix_step, bias_step, result)
            if index > 0:
                multiply_add(change, layer(weights, sizes, index)[0], result, result)
            values = hidden[index][rows]
            change = result
            times_slope(change, values)
        add_dots(values, last_step_transposed, changes[rows])
        add_dots(change, last_transposed, changes[rows])
    return changes
