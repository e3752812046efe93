"""What u_φ descends: L = mean(½‖û − u_φ‖² − κ min(c_h, cap)).

Like a search, it runs compiled for a compiled system, and as Python around any other.
"""

import numpy as np

from ....compiler.kernels.arrays import take
from ....compiler.kernels.jit import jitable, kernel
from ....compiler.kernels.timer import now
from ....envs.compiled import models
from ....envs.system import Array, to_controls
from ...networks import mlp

_DIFFERENCE = 1e-4
"""Half the width of the central differences, in action units."""


@kernel
def lagrangian(
    model: models.Model,
    states: Array,
    inputs: Array,
    low: Array,
    high: Array,
    barriers: Array,
    weights: Array,
    sizes: Array,
    kappa: float,
    cap: float,
) -> tuple[float, Array, float, tuple[float, ...]]:
    """Returns L, its gradient in φ, the mean capped c_h, and the times around its four stages."""
    started = now()
    hidden, outputs = mlp.forward_with_activations(weights, sizes, inputs)
    mlp.activate(outputs)
    actions = outputs.astype(np.float64)
    proposed = now()
    slack = _constraint(model, states, to_controls(actions, low, high), barriers)
    checked = now()
    offsets, distance, constraint, uncapped = _terms(actions, inputs, slack, cap)
    summed = now()
    grad_slack = constraint_gradient(model, states, actions, low, high, barriers, uncapped)
    grad_outputs = _output_gradients(actions, offsets, grad_slack, kappa)
    gradient = mlp.vjp(weights, sizes, inputs, hidden, grad_outputs)
    times = started, proposed, checked, summed, now()
    return distance - kappa * constraint, gradient, constraint, times


@kernel
def _terms(
    actions: Array, inputs: Array, slack: Array, cap: float
) -> tuple[Array, float, float, Array]:
    """Returns u_φ − û, the means of ½‖u_φ − û‖² and of min(c_h, cap), and the uncapped rows."""
    offsets = np.empty_like(actions)
    # The network's inputs end with the nominal action û.
    first = inputs.shape[1] - actions.shape[1]
    squares = 0.0
    total = 0.0
    for row in range(len(actions)):
        for axis in range(actions.shape[1]):
            offsets[row, axis] = actions[row, axis] - inputs[row, first + axis]
            squares += offsets[row, axis] ** 2
        total += cap if slack[row] >= cap else slack[row]  # Not min, which could drop a NaN.
    return offsets, squares / len(actions) / 2, total / len(actions), np.flatnonzero(slack < cap)


@jitable
def constraint_gradient(
    model: models.Model,
    states: Array,
    actions: Array,
    low: Array,
    high: Array,
    barriers: Array,
    rows: Array,
) -> Array:
    """Returns ∂c_h/∂action in these rows, and 0 in the others.

    It takes central differences, so that the barrier is written only once.
    """
    gradient = np.zeros(actions.shape)
    states = take(states, rows)
    centres = take(actions, rows)
    for axis in range(actions.shape[1]):
        below = _moved(centres, axis, -_DIFFERENCE)
        above = _moved(centres, axis, _DIFFERENCE)
        before = _constraint(model, states, to_controls(below, low, high), barriers[rows])
        after = _constraint(model, states, to_controls(above, low, high), barriers[rows])
        for slot, row in enumerate(rows):
            width = above[slot, axis] - below[slot, axis]
            gradient[row, axis] = (after[slot] - before[slot]) / width
    return gradient


@jitable
def _constraint(model: models.Model, states: Array, controls: Array, barriers: Array) -> Array:
    return models.constraints(model, states, controls, barriers, np.ones(len(states), np.bool_))


@kernel
def _moved(actions: Array, axis: int, change: float) -> Array:
    moved = actions.copy()
    for row in range(len(moved)):
        moved[row, axis] = min(max(moved[row, axis] + change, -1.0), 1.0)
    return moved


@kernel
def _output_gradients(actions: Array, offsets: Array, grad_slack: Array, kappa: float) -> Array:
    """Returns the Lagrangian's gradient in the network's outputs, whose tanh the actions are."""
    grad_outputs = np.empty(actions.shape, np.float32)
    for axis in range(actions.shape[1]):
        for row in range(len(actions)):
            grad_action = offsets[row, axis] - kappa * grad_slack[row, axis]
            grad_outputs[row, axis] = grad_action * (1 - actions[row, axis] ** 2) / len(actions)
    return grad_outputs
