"""A system's one-state kernels, run over batches.

The *record* is an array with one row of parameters, and `p` is that row. A state that is not finite
is never shown to a system's functions, since a `min` in them could drop a NaN and so look safe.
"""

from typing import Any

import numpy as np

from ...compiler.kernels.arrays import Record, Row, borrowed, is_finite, store
from ...compiler.kernels.jit import jitable, kernel, subroutine
from ...compiler.kernels.timer import now
from ..system import ROUNDING, Array, barrier_slack
from .dispatch import by_system

_LANES = 4

_step = by_system("step")
_margin = by_system("margin")
_barrier = by_system("barrier")
_ceiling = by_system("ceiling")
_evasive = by_system("evasive")
_domain = by_system("domain")
_advance = by_system("advance")
constraint = by_system("constraint")
tested_constraint = by_system("tested_constraint")
"""c_h as the gate tests it: −∞ for a control that leads to a negative margin."""
constraint_bound = by_system("constraint_bound")
"""A cheap upper bound on c_h. Most points that a search tries are unsafe by this alone."""
screened_constraint = by_system("screened_constraint")
"""The same upper bound where it is negative, and c_h elsewhere."""


@jitable
def _finite_barrier(p: Record, state: Row) -> float:
    return _barrier(p, state) if is_finite(state) else np.nan


@jitable
def _finite_margin(p: Record, state: Row) -> float:
    return _margin(p, state) if is_finite(state) else np.nan


@kernel
def usual_bound(p: Record, state: Row, control: Row, barrier: float) -> float:
    return barrier_slack(_ceiling(p, _step(p, state, control)), barrier, p.barrier_lambda)


@kernel
def usual_constraint(p: Record, state: Row, control: Row, barrier: float) -> float:
    return barrier_slack(_finite_barrier(p, _step(p, state, control)), barrier, p.barrier_lambda)


@kernel
def usual_tested(p: Record, state: Row, control: Row, barrier: float) -> float:
    moved = _step(p, state, control)
    if not _finite_margin(p, moved) >= -ROUNDING:
        return -np.inf
    return barrier_slack(_barrier(p, moved), barrier, p.barrier_lambda)


@kernel
def usual_screened(p: Record, state: Row, control: Row, barrier: float) -> float:
    """Returns the bound on c_h where that is negative, and c_h elsewhere.

    Calling `usual_bound` and `usual_constraint` would take the step twice, which makes a search a
    quarter slower.
    """
    moved = _step(p, state, control)
    bound = barrier_slack(_ceiling(p, moved), barrier, p.barrier_lambda)
    if bound < 0:
        return bound
    return barrier_slack(_finite_barrier(p, moved), barrier, p.barrier_lambda)


@kernel
def whole_groups(count: int) -> int:
    """Rounds `count` up to what fills vector registers."""
    return (count + _LANES - 1) // _LANES * _LANES


@subroutine
def constraints_until_safe(
    record: Array, states: Array, controls: Array, barriers: Array, counts: Array
) -> Array:
    """For a search, and never for the gate. See the function of this name in models.py."""
    # The loop slices these arrays for every point, and Numba would count a reference for each
    # slice. That took two fifths of a call of `bf-line` on the compiled boat.
    states = borrowed(states)
    controls = borrowed(controls)
    p = record[0]
    points = controls.shape[2]
    values = np.empty((len(states), points))
    for row in range(len(states)):
        barrier = barriers[row]
        # A scan's bounds come first and in whole groups, so that they fill vector registers.
        bounded = min(points, whole_groups(counts[row])) if points > 1 else 0
        for point in range(bounded):
            values[row, point] = constraint_bound(p, states[row], controls[row, :, point], barrier)
        for point in range(counts[row]):
            if bounded and values[row, point] < 0:
                continue
            control = controls[row, :, point]
            values[row, point] = screened_constraint(p, states[row], control, barrier)
            if values[row, point] >= 0:
                break
    return values


def _of_wanted_rows(function: Any) -> Any:
    """Returns a kernel that gives this version of c_h in the wanted rows, and NaN elsewhere."""

    @subroutine
    def of_rows(
        record: Array, states: Array, controls: Array, barriers: Array, wanted: Array
    ) -> Array:
        values = np.full(len(states), np.nan)
        for row in range(len(states)):
            if wanted[row] and is_finite(controls[row]):
                values[row] = function(record[0], states[row], controls[row], barriers[row])
        return values

    return of_rows


constraints = _of_wanted_rows(constraint)
tested_constraints = _of_wanted_rows(tested_constraint)


def _of_all_rows(function: Any) -> Any:
    """Returns a kernel that gives this function's value at each state."""

    @kernel
    def of_states(record: Array, states: Array) -> Array:
        values = np.empty(len(states))
        for row in range(len(states)):
            values[row] = function(record[0], states[row])
        return values

    return of_states


barriers = _of_all_rows(_finite_barrier)
margins = _of_all_rows(_finite_margin)


@kernel
def assess(record: Array, states: Array, controls: Array) -> tuple[Array, Array, Array, float]:
    started = now()
    found = barriers(record, states)
    seconds = now() - started
    slack = tested_constraints(record, states, controls, found, found >= -ROUNDING)
    return found, margins(record, states), slack, seconds


@kernel
def in_domain(record: Array, states: Array) -> Array:
    found = np.empty(len(states), np.bool_)
    for row in range(len(states)):
        found[row] = bool(_domain(record[0], states[row]))
    return found


@kernel
def evasives(record: Array, states: Array, wanted: Array, axes: int) -> Array:
    controls = np.full((len(states), axes), np.nan)
    for row in range(len(states)):
        if wanted[row] and is_finite(states[row]):
            store(controls[row], _evasive(record[0], states[row]))
    return controls


# The next two take one record for all rows, or one for each where the plants' parameters differ.


@kernel
def steps(records: Array, states: Array, controls: Array) -> Array:
    moved = np.empty_like(states)
    for row in range(len(states)):
        p = records[min(row, len(records) - 1)]
        store(moved[row], _step(p, states[row], controls[row]))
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
    """Returns a kernel that tabulates a function's values. Only a call tells how many they are."""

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


observations = _tabulating(by_system("observe"), np.float32)
features = _tabulating(by_system("features"), np.float32)
barrier_parts = _tabulating(by_system("barrier_parts"), np.float64)
