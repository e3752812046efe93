"""A system's one-state kernels, run over batches."""

from typing import Any

import numpy as np

from ...compiler.kernels.arrays import Record, Row, borrowed, is_finite, store
from ...compiler.kernels.jit import jitable, kernel, subroutine
from ...compiler.kernels.timer import now
from ..system import ROUNDING, Array, barrier_slack
from .dispatch import by_system

_LANES = 4

_step, _margin, _barrier, _ceiling = map(by_system, ("step", "margin", "barrier", "ceiling"))
_evasive, _advance, _observe = map(by_system, ("evasive", "advance", "observe"))
_features, _parts = map(by_system, ("features", "barrier_parts"))
_settled, _reward, _terminal = map(by_system, ("settled", "reward", "terminal"))
constraint = by_system("constraint")
constraint_bound = by_system("constraint_bound")
"""A cheap upper bound on c_h. Most points that a search tries are unsafe by this alone."""
screened_constraint = by_system("screened_constraint")
"""That bound where it is negative, and c_h elsewhere."""


@jitable
def _finite_barrier(p: Record, state: Row) -> float:
    """h, or NaN if the state is not finite. A `min` in h could drop a NaN, and so look safe."""
    return _barrier(p, state) if is_finite(state) else np.nan


@kernel
def usual_bound(p: Record, state: Row, control: Row, barrier: float) -> float:
    return barrier_slack(_ceiling(p, _step(p, state, control)), barrier, p.barrier_lambda)


@kernel
def usual_constraint(p: Record, state: Row, control: Row, barrier: float) -> float:
    return barrier_slack(_finite_barrier(p, _step(p, state, control)), barrier, p.barrier_lambda)


@kernel
def usual_screened(p: Record, state: Row, control: Row, barrier: float) -> float:
    """The bound on c_h where that is negative, and c_h elsewhere.

    Calling the two functions above would take the step twice, which makes a search a quarter
    slower.
    """
    moved = _step(p, state, control)
    bound = barrier_slack(_ceiling(p, moved), barrier, p.barrier_lambda)
    if bound < 0:
        return bound
    return barrier_slack(_finite_barrier(p, moved), barrier, p.barrier_lambda)


@kernel
def whole_groups(count: int) -> int:
    return (count + _LANES - 1) // _LANES * _LANES


@subroutine
def constraints_until_safe(
    record: Array, states: Array, controls: Array, barriers: Array, counts: Array
) -> Array:
    # The loop slices these arrays for every point, and Numba would count a reference for each
    # slice. That took two fifths of a call of `bf-line` on the compiled boat.
    states = borrowed(states)
    controls = borrowed(controls)
    p, points = record[0], controls.shape[2]
    values = np.empty((len(states), points))
    for row in range(len(states)):
        count, barrier = counts[row], barriers[row]
        # A scan's bounds come first and in whole groups, so that they fill vector registers.
        ahead = min(points, whole_groups(count)) if points > 1 else 0
        for point in range(ahead):
            values[row, point] = constraint_bound(p, states[row], controls[row, :, point], barrier)
        for point in range(count):
            if not (ahead and values[row, point] < 0):
                control = controls[row, :, point]
                values[row, point] = screened_constraint(p, states[row], control, barrier)
                if values[row, point] >= 0:
                    break
    return values


@subroutine
def constraints(
    record: Array, states: Array, controls: Array, barriers: Array, wanted: Array
) -> Array:
    values = np.full(len(states), np.nan)
    for row in range(len(states)):
        if wanted[row] and is_finite(controls[row]):
            values[row] = constraint(record[0], states[row], controls[row], barriers[row])
    return values


@kernel
def barriers(record: Array, states: Array) -> Array:
    values = np.empty(len(states))
    for row in range(len(states)):
        values[row] = _finite_barrier(record[0], states[row])
    return values


@kernel
def assess(record: Array, states: Array, controls: Array) -> tuple[Array, Array, float]:
    started = now()
    found = barriers(record, states)
    seconds = now() - started
    return found, constraints(record, states, controls, found, found >= -ROUNDING), seconds


@kernel
def margins(record: Array, states: Array) -> Array:
    values = np.empty(len(states))
    for row in range(len(states)):
        values[row] = _margin(record[0], states[row]) if is_finite(states[row]) else np.nan
    return values


@kernel
def evasives(record: Array, states: Array, wanted: Array, axes: int) -> Array:
    controls = np.full((len(states), axes), np.nan)
    for row in range(len(states)):
        if wanted[row] and is_finite(states[row]):
            store(controls[row], _evasive(record[0], states[row]))
    return controls


# The next two take one record for all rows, or one for each.


@kernel
def steps(records: Array, states: Array, controls: Array) -> Array:
    moved = np.empty_like(states)
    for row in range(len(states)):
        store(moved[row], _step(records[min(row, len(records) - 1)], states[row], controls[row]))
    return moved


@kernel
def advances(records: Array, worlds: Array, controls: Array) -> tuple[Array, Array, Array]:
    worlds = worlds.copy()
    rewards = np.empty(len(worlds))
    terminated = np.empty(len(worlds), np.bool_)
    for row in range(len(worlds)):
        p = records[min(row, len(records) - 1)]
        rewards[row], terminated[row] = _advance(p, worlds[row], controls[row])
    return worlds, rewards, terminated


def _tabulating(function: Any, dtype: type) -> Any:
    """A kernel that makes a table of a function's values. Only a call tells how many those are."""

    @kernel
    def table(record: Array, rows: Array) -> Array:
        values: Array = np.empty((0, 0), dtype)
        for row in range(len(rows)):
            found = function(record[0], rows[row])
            if row == 0:
                values = np.empty((len(rows), len(found)), dtype)
            if len(found) != values.shape[1]:
                raise ValueError("a system's function must always give equally many numbers")
            store(values[row], found)
        return values

    return table


observations = _tabulating(_observe, np.float32)
features = _tabulating(_features, np.float32)
barrier_parts = _tabulating(_parts, np.float64)


# The last two serve a system that replaces a role with a method on batches.
@kernel
def are_settled(record: Array, states: Array) -> Array:
    found = np.empty(len(states), np.bool_)
    for row in range(len(states)):
        found[row] = _settled(record[0], states[row])
    return found


@kernel
def outcomes(record: Array, states: Array, controls: Array) -> tuple[Array, Array]:
    """The rewards for arriving at these states, and which of them end an episode."""
    rewards = np.empty(len(states))
    terminated = np.empty(len(states), np.bool_)
    for row in range(len(states)):
        rewards[row] = _reward(record[0], states[row], controls[row])
        terminated[row] = _terminal(record[0], states[row])
    return rewards, terminated
