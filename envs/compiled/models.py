"""A system's functions, for code that is written once and runs both compiled and as Python.

A *model* is a compiled system's record, or any other system itself. Each function here runs as it
is written for a system. For a record it calls the loop of the same name in loops.py, also from
inside a kernel. A system gets copies of all arrays, since it may work in place.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numba.extending import overload

from ...compiler.kernels.arrays import Array, finite_rows
from ...compiler.kernels.jit import CALLEE, Function, as_python
from ...compiler.kernels.timer import now
from ..system import ROUNDING, System, as_rows, barrier_slack
from . import loops
from .batched import Batched

Model = Any


def model_of(system: System) -> Model:
    if isinstance(system, Batched) and system.is_compiled:
        return system.record
    return system


def is_record(model: Model) -> bool:
    return type(model) is np.ndarray


def runnable(compiled: Function, model: Model) -> Function:
    """Returns a kernel as it is for a record, and as plain Python for any other model."""
    return compiled if is_record(model) else as_python(compiled)


def _or_its_loop(on_system: Function) -> Function:
    """Makes a function of systems call its namesake in loops.py when it is given a record."""
    loop = getattr(loops, on_system.__name__)

    def call(model: Model, *arguments: Any) -> Any:
        if is_record(model):
            return loop(model, *arguments)
        return on_system(model, *arguments)

    @overload(call, strict=False, jit_options=CALLEE | {"forceinline": True})
    def in_kernels(*arguments: Any) -> Callable[..., Any]:
        return lambda *arguments: loop(*arguments)

    return cast(Function, functools.wraps(on_system)(call))


@_or_its_loop
def barriers(model: Model, states: Array) -> Array:
    """Returns h. It is NaN for a state that is not finite, which a user's barrier may miss."""
    return _of_rows(model.barrier, finite_rows(states), states)


@_or_its_loop
def margins(model: Model, states: Array) -> Array:
    """Returns the margin, which is likewise NaN for such a state."""
    return _of_rows(model.margin, finite_rows(states), states)


@_or_its_loop
def assess(model: Model, states: Array, controls: Array) -> tuple[Array, Array, Array, float]:
    """Returns h, the margin, `tested_constraints` wherever h ≥ 0, and the seconds spent on h."""
    started = now()
    if model._has_own_constraint or not (len(states) and finite_rows(states).all()):
        before = barriers(model, states)
        seconds = now() - started
        slack = tested_constraints(model, states, controls, before, before >= -ROUNDING)
        return before, margins(model, states), slack, seconds

    # One call for h before and after the step takes half the time of two.
    both = np.concatenate([states, steps(model, states, controls)])
    before, after = barriers(model, both).reshape(2, -1)
    seconds = (now() - started) / 2
    margin_before, margin_after = margins(model, both).reshape(2, -1)
    return before, margin_before, _tested(model, before, after, margin_after), seconds


@_or_its_loop
def tested_constraints(
    model: Model, states: Array, controls: Array, before: Array, wanted: Array
) -> Array:
    """Returns c_h of the wanted rows as the gate tests it: −∞ if the next margin is negative.

    A true barrier rules such a control out by itself. One that is too high does not.
    """
    if model._has_own_constraint:
        # That is a bound on the margins ahead already.
        return constraints(model, states, controls, before, wanted)
    values = np.full(len(states), np.nan)
    if wanted.any():
        moved = steps(model, states[wanted], controls[wanted])
        after = barriers(model, moved)
        values[wanted] = _tested(model, before[wanted], after, margins(model, moved))
    return values


def _tested(model: Model, before: Array, after: Array, margin_after: Array) -> Array:
    slack = barrier_slack(after, before, model.barrier_lambda)
    return np.where(margin_after >= -ROUNDING, slack, -np.inf)


@_or_its_loop
def constraints(
    model: Model, states: Array, controls: Array, barriers: Array, wanted: Array
) -> Array:
    """Returns c_h of the wanted rows, and NaN for the others."""
    return _of_rows(model.constraint, wanted, states, controls, barriers)


@_or_its_loop
def evasives(model: Model, states: Array, wanted: Array, axes: int) -> Array:
    """Returns ũ of the wanted rows whose state is finite, and NaN for the others."""
    controls = np.full((len(states), axes), np.nan)
    wanted = wanted & finite_rows(states)
    count = int(np.count_nonzero(wanted))
    if count:
        controls[wanted] = as_rows(model.evasive(states[wanted]), axes, "controls", count)
    return controls


def _of_rows(function: Callable[..., Array], wanted: Array, *columns: Array) -> Array:
    """Returns a function's values in the wanted rows of its arguments, and NaN in the others."""
    values = np.full(len(wanted), np.nan)
    count = np.count_nonzero(wanted)
    if count:
        found = np.asarray(function(*(column[wanted] for column in columns)))
        if found.shape != (count,):
            raise ValueError("a system's barrier and margin must give one number for each state")
        values[wanted] = found
    return values


@_or_its_loop
def constraints_until_safe(
    model: Model, states: Array, controls: Array, barriers: Array, counts: Array
) -> Array:
    """Returns c_h (N, k) of each row's first `counts` controls (N, m, k), for a search.

    A negative value may be only a bound, and those after a row's first safe one may be missing.
    """
    values = np.empty((len(states), controls.shape[2]))
    if model._rows_are_costly:
        for row, count in enumerate(counts):
            for point in range(count):
                values[row, point] = model.constraint(states[[row]], controls[[row], :, point])[0]
                if values[row, point] >= 0:
                    break
        return values
    rows, points = np.nonzero(np.arange(controls.shape[2]) < counts[:, None])
    if len(rows):
        chosen = controls[rows, :, points]
        values[rows, points] = model.constraint(states[rows], chosen, barriers[rows])
    return values


@_or_its_loop
def steps(model: Model, states: Array, controls: Array) -> Array:
    return np.array(model.step(states.copy(), controls.copy()), np.float64, order="C")


@_or_its_loop
def barrier_parts(model: Model, states: Array) -> Array:
    return np.ascontiguousarray(model.barrier_parts(states.copy()), np.float64)


@_or_its_loop
def features(model: Model, states: Array) -> Array:
    return np.ascontiguousarray(model.features(states.copy()))
