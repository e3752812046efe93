"""What comes before any search: which nominal controls are unsafe, and ũ for those."""

import ctypes
from collections.abc import Callable
from time import perf_counter, perf_counter_ns
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.extending import overload

from ...envs.compiled import loops
from ...envs.compiled.callees import CALLEE
from ...envs.compiled.jit import kernel
from ...envs.system import (
    ROUNDING,
    Array,
    System,
    as_rows,
    barrier_slack,
    take,
    to_actions,
    to_controls,
)
from .search import Problem, slack

# Linked by name, since a kernel that held its address could not be cached. A call back into
# Python is slower than the C function, which newer Pythons no longer export.
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64)(perf_counter_ns)
_CLOCK = getattr(ctypes.pythonapi, "_PyTime_GetPerfCounter", _CALLBACK)
llvmlite.binding.add_symbol("barrierbench_ns", ctypes.cast(_CLOCK, ctypes.c_void_p).value)
_nanoseconds = numba.types.ExternalFunction("barrierbench_ns", numba.int64())


@kernel
def now() -> float:
    return 1e-9 * _nanoseconds()


@kernel
def screen(
    model: Any, states: Array, given: Array, low: Array, high: Array, are_actions: bool
) -> tuple[Array, Array, Any, bool, float, float]:
    """What was given, clipped; the rows that do not pass; their states, nominal controls, ũ and h;
    whether all rows are safe states with a finite nominal; and the seconds spent on h and on ũ.

    It is all one kernel because, at 30 rows, a call costs as much as the work.
    """
    if are_actions:
        clipped = clip(given, np.full(len(low), -1.0), np.ones(len(low)))
        nominal = to_controls(clipped, low, high)
    else:
        clipped = nominal = clip(given, low, high)
    ordinary = finite_rows(given)
    barriers, values, barrier_seconds = _assess(model, states, nominal, ordinary)
    rows, count, all_ordinary = np.empty(len(states), np.int64), 0, True
    for row in range(len(states)):
        rows[count] = row
        count += not values[row] >= 0
        all_ordinary &= ordinary[row]
    rows = rows[:count]
    failing = take(states, rows)
    evasive, evasive_seconds = _evade(model, failing, len(low))
    # ũ can exceed the limits, but only outside the safe set or by rounding.
    columns = failing, take(nominal, rows), clip(evasive, low, high), barriers[rows]
    return clipped, rows, columns, bool(all_ordinary), barrier_seconds, evasive_seconds


@kernel
def put(
    target: Array, rows: Array, controls: Array, low: Array, high: Array, as_actions: bool
) -> None:
    values = to_actions(controls, low, high) if as_actions else controls
    for axis in range(values.shape[1]):
        for slot in range(len(rows)):
            target[rows[slot], axis] = values[slot, axis]


def _assess(system: System, states: Array, nominal: Array, ordinary: Array) -> Any:
    """h, c_h, and the seconds for h. Rows outside the safe set cease to be `ordinary`, and c_h is
    NaN for all that are not."""
    started, values = perf_counter(), np.full(len(states), np.nan)
    is_usual = getattr(system.constraint, "__func__", None) is System.constraint
    if both := is_usual and len(states) and finite_rows(states).all():
        # One call for h before and after the step takes hardly longer than either.
        moved = system.step(states, nominal)
        barriers, after = finite_barrier(system, np.concatenate([states, moved])).reshape(2, -1)
        values = barrier_slack(after, barriers, system.barrier_lambda)
    else:
        barriers = finite_barrier(system, states)
    seconds = (perf_counter() - started) / (2 if both else 1)
    ordinary &= barriers >= -ROUNDING
    if not both and ordinary.any():
        values[ordinary] = system.constraint(
            states[ordinary], nominal[ordinary], barriers[ordinary]
        )
    return barriers, np.where(ordinary, values, np.nan), seconds


@overload(_assess, strict=False, jit_options=CALLEE)
def _compiled_assess(record: Any, states: Any, nominal: Any, ordinary: Any) -> Callable[..., Any]:
    def compiled(record: Array, states: Array, nominal: Array, ordinary: Array) -> Any:
        started = now()
        barriers = loops.barriers(record, states)
        seconds = now() - started
        for row in range(len(ordinary)):
            ordinary[row] &= barriers[row] >= -ROUNDING
        problem = Problem(record, states, barriers, nominal, barriers, barriers)
        return barriers, slack(problem, nominal, ordinary), seconds

    return compiled


def _evade(system: System, states: Array, axes: int) -> tuple[Array, float]:
    started, controls = perf_counter(), np.full((len(states), axes), np.nan)
    if count := np.count_nonzero(known := finite_rows(states)):
        controls[known] = as_rows(system.evasive(states[known]), axes, "controls", int(count))
    return controls, perf_counter() - started


@overload(_evade, strict=False, jit_options=CALLEE)
def _compiled_evade(record: Any, states: Any, axes: Any) -> Callable[..., Any]:
    def compiled(record: Array, states: Array, axes: int) -> Any:
        started = now()
        return loops.evasives(record, states, axes), now() - started

    return compiled


def finite_barrier(system: System, states: Array) -> Array:
    """h, and NaN for a state that is not finite, which a user's barrier may not notice."""
    barriers, finite = np.full(len(states), np.nan), finite_rows(states)
    if count := np.count_nonzero(finite):
        found = np.asarray(system.barrier(states[finite]))
        if found.shape != (count,):
            raise ValueError("a system's barrier must give one number for each state")
        barriers[finite] = found
    return barriers


@kernel
def finite_rows(values: Array) -> Array:
    finite = np.ones(len(values), np.bool_)
    for axis in range(values.shape[1]):
        for row in range(len(values)):
            finite[row] &= np.isfinite(values[row, axis])
    return finite


@kernel
def clip(values: Array, low: Array, high: Array) -> Array:
    """Values within limits. One that is not finite goes to the middle."""
    clipped = np.empty_like(values)
    for axis in range(values.shape[1]):
        least, most = low[axis], high[axis]
        for row in range(len(values)):
            value = values[row, axis] if np.isfinite(values[row, axis]) else (least + most) / 2
            clipped[row, axis] = min(max(value, least), most)
    return clipped
