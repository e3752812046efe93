"""A system's one-state kernels, run over batches."""

from typing import Any

import numpy as np

from ..system import Array, barrier_slack
from .dispatch import Row, by_system
from .jit import kernel

_step, _margin, _barrier, _ceiling = map(by_system, ("step", "margin", "barrier", "ceiling"))
_evasive, _advance, _observe = map(by_system, ("evasive", "advance", "observe"))
_features, _parts = map(by_system, ("features", "barrier_parts"))
constraint = by_system("constraint")
"""c_h of one control. If `screened`, a negative value may be only a bound on it."""
constraint_bound = by_system("constraint_bound")
"""A cheap upper bound on c_h. Most points that a search tries are unsafe by this alone."""


@kernel
def usual_bound(p: Any, state: Row, control: Row, barrier: float) -> float:
    return barrier_slack(_ceiling(p, _step(p, state, control)), barrier, p.barrier_lambda)


@kernel
def usual_constraint(p: Any, state: Row, control: Row, barrier: float, screened: bool) -> float:
    moved = _step(p, state, control)
    # Most points that a search tries are unsafe by the ceiling alone.
    if screened:
        bound = barrier_slack(_ceiling(p, moved), barrier, p.barrier_lambda)
        if bound < 0:
            return bound
    return barrier_slack(_barrier(p, moved), barrier, p.barrier_lambda)


@kernel
def store(target: Array, values: Row, offset: int = 0) -> None:
    for index in range(len(values)):
        target[offset + index] = values[index]


@kernel
def is_finite(values: Row) -> bool:
    total = 0.0
    for index in range(len(values)):
        total += 0.0 * values[index]
    return total == 0.0


# min and max can drop a NaN and so make it look safe. The next three return NaN instead.


@kernel
def constraints(record: Array, states: Array, controls: Array, barriers: Array) -> Array:
    values = np.empty(len(states))
    for row in range(len(states)):
        values[row] = np.nan
        if is_finite(controls[row]):
            values[row] = constraint(record[0], states[row], controls[row], barriers[row], False)
    return values


@kernel
def barriers(record: Array, states: Array) -> Array:
    values = np.empty(len(states))
    for row in range(len(states)):
        values[row] = _barrier(record[0], states[row]) if is_finite(states[row]) else np.nan
    return values


@kernel
def margins(record: Array, states: Array) -> Array:
    values = np.empty(len(states))
    for row in range(len(states)):
        values[row] = _margin(record[0], states[row]) if is_finite(states[row]) else np.nan
    return values


@kernel
def evasives(record: Array, states: Array, control_size: int) -> Array:
    controls = np.empty((len(states), control_size))
    for row in range(len(states)):
        controls[row] = np.nan
        if is_finite(states[row]):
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
    rewards, terminated = np.empty(len(worlds)), np.empty(len(worlds), np.bool_)
    for row in range(len(worlds)):
        p = records[min(row, len(records) - 1)]
        rewards[row], terminated[row] = _advance(p, worlds[row], controls[row])
    return worlds, rewards, terminated


def _tabulating(function: Any, dtype: type) -> Any:
    """For a function whose number of values only a call can tell."""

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


observations, features = _tabulating(_observe, np.float32), _tabulating(_features, np.float32)
barrier_parts = _tabulating(_parts, np.float64)
