"""What u_φ descends: L = mean(½‖û − u_φ‖² − κ min(c_h, cap)).

Like a search, it runs compiled for a compiled system, and as Python around any other.
"""

from typing import Any

import numpy as np
from numba.extending import overload, register_jitable

from ...envs.compiled import loops
from ...envs.compiled.callees import CALLEE
from ...envs.compiled.jit import kernel
from ...envs.system import Array, take, to_controls
from ..networks import mlp
from .screening import now

_DIFFERENCE = 1e-4
"""Half the width of the central differences, in action units."""


@kernel
def lagrangian(
    model: Any,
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
    """L, its gradient in φ, the mean capped c_h, and the times around its four stages."""
    started = now()
    hidden, outputs = mlp.remembering(weights, sizes, inputs)
    mlp.activate(outputs)
    actions, proposed = outputs.astype(np.float64), now()
    slack, checked = _constraint(model, states, to_controls(actions, low, high), barriers), now()
    offsets, distance, constraint, uncapped = _terms(actions, inputs, slack, cap)
    summed = now()
    of_slack = constraint_gradient(model, states, actions, low, high, barriers, uncapped)
    slopes = _output_slopes(actions, offsets, of_slack, kappa)
    gradient = mlp.pull_back(weights, sizes, inputs, hidden, slopes)
    times = started, proposed, checked, summed, now()
    return distance - kappa * constraint, gradient, constraint, times


def _constraint(model: Any, states: Array, controls: Array, barriers: Array) -> Array:
    return np.asarray(model.constraint(states, controls, barriers), np.float64).reshape(len(states))


@overload(_constraint, strict=False, jit_options=CALLEE)
def _compiled_constraint(*arguments: Any) -> Any:
    return lambda *arguments: loops.constraints(*arguments)


@kernel
def _terms(
    actions: Array, inputs: Array, slack: Array, cap: float
) -> tuple[Array, float, float, Array]:
    """u_φ − û, the means of ½‖u_φ − û‖² and of min(c_h, cap), and the rows below the cap."""
    offsets, uncapped = np.empty_like(actions), np.empty(len(actions), np.int64)
    first, squares, total, count = inputs.shape[1] - actions.shape[1], 0.0, 0.0, 0
    for row in range(len(actions)):
        for axis in range(actions.shape[1]):
            offsets[row, axis] = actions[row, axis] - inputs[row, first + axis]
            squares += offsets[row, axis] ** 2
        total += cap if slack[row] >= cap else slack[row]  # Not min, which could drop a NaN.
        uncapped[count] = row
        count += slack[row] < cap
    return offsets, squares / len(actions) / 2, total / len(actions), uncapped[:count]


@register_jitable(**CALLEE)
def constraint_gradient(
    model: Any, states: Array, actions: Array, low: Array, high: Array, barriers: Array, rows: Array
) -> Array:
    """∂c_h/∂action in these rows, and 0 in the others. By central differences, so that the
    barrier is written only once."""
    probes, owners, widths = _straddle(actions, rows)
    gradient = np.zeros(actions.shape)
    if len(rows):
        controls = to_controls(probes, low, high)
        values = _constraint(model, take(states, owners), controls, barriers[owners])
        _put_differences(gradient, rows, values, widths)
    return gradient


@kernel
def _put_differences(gradient: Array, rows: Array, values: Array, widths: Array) -> None:
    for slot in range(len(rows)):
        for axis in range(widths.shape[1]):
            pair = 2 * (slot * widths.shape[1] + axis)
            gradient[rows[slot], axis] = (values[pair + 1] - values[pair]) / widths[slot, axis]


@kernel
def _straddle(points: Array, rows: Array) -> tuple[Array, Array, Array]:
    """A pair of actions around each row's point on each axis, within [−1, 1]; the row of each;
    and how far apart a pair is."""
    axes = points.shape[1]
    owners, widths = np.empty(2 * axes * len(rows), np.int64), np.empty((len(rows), axes))
    for probe in range(len(owners)):
        owners[probe] = rows[probe // (2 * axes)]
    probes = take(points, owners)
    for slot in range(len(rows)):
        for axis in range(axes):
            centre, pair = points[rows[slot], axis], 2 * (slot * axes + axis)
            below, above = max(centre - _DIFFERENCE, -1.0), min(centre + _DIFFERENCE, 1.0)
            probes[pair, axis], probes[pair + 1, axis] = below, above
            widths[slot, axis] = above - below
    return probes, owners, widths


@kernel
def _output_slopes(actions: Array, offsets: Array, of_slack: Array, kappa: float) -> Array:
    """The Lagrangian's gradient in the network's outputs, whose tanh the actions are."""
    slopes = np.empty(actions.shape, np.float32)
    for axis in range(actions.shape[1]):
        for row in range(len(actions)):
            of_action = offsets[row, axis] - kappa * of_slack[row, axis]
            slopes[row, axis] = of_action * (1 - actions[row, axis] ** 2) / len(actions)
    return slopes
