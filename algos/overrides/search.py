"""The steps that the searches for a safe control are made of.

A search moves all its rows in lockstep, with one batched call of c_h a round. The same source
runs compiled for a compiled system, and as Python around any other. There a call costs far more
than a row, so the points that later rounds may ask for are checked ahead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload, register_jitable

from ...envs.compiled.batched import Batched
from ...envs.compiled.callees import CALLEE
from ...envs.compiled.loops import constraint, constraint_bound
from ...envs.system import Array, System
from .brackets import (
    SAFE_AT,
    SAFE_SLACK,
    choose_next,
    file_all,
    file_in_order,
    file_one,
    goes_on,
    likely_next,
    whole_segments,
)
from .foresight import MOST_ROWS, Foresight
from .segments import along, along_each, between, distances

_LANES = 4


class Problem(NamedTuple):
    """States, and the nominal controls to check or replace there."""

    model: Any
    """A `Foresight`, or in compiled code the system's parameter record."""
    states: Array
    barriers: Array
    nominal: Array
    low: Array
    high: Array


class Search:
    """Runs `function(problem, ...)` on one system, compiled if that system is."""

    def __init__(self, function: Callable[..., Any], system: System) -> None:
        self._system, self._limits = system, system.limits
        self._record = system.record if isinstance(system, Batched) and system.is_compiled else None
        self.is_compiled = self._record is not None
        self._function = function if self.is_compiled else getattr(function, "py_func", function)

    def on(self, states: Array, given: Array, *arguments: Any) -> Any:
        """For a function that comes before the barriers are known."""
        model = self._record if self.is_compiled else self._system
        return self._function(model, states, given, *self._limits, *arguments)

    def __call__(self, states: Array, barriers: Array, nominal: Array, *arguments: Any) -> Any:
        model = self._record if self.is_compiled else Foresight(self._system, states, barriers)
        return self._function(Problem(model, states, barriers, nominal, *self._limits), *arguments)


def slack(problem: Problem, controls: Array, wanted: Array) -> Array:
    """c_h of the wanted rows, and NaN for the others. A negative value may be only a bound."""
    return problem.model.slack(controls, wanted)


def foresee_refining(
    problem: Problem,
    starts: Array,
    ends: Array,
    brackets: Array,
    width: float,
    shares: Array,
    wanted: Array,
) -> None:
    """This round's point, and those of the next round that do not depend on its value."""
    if not problem.model.knows(along(starts, ends, shares), wanted):
        problem.model.foresee(
            along_each(starts, ends, likely_next(brackets, width, shares)), wanted
        )


overload(foresee_refining, strict=False)(lambda *arguments: lambda *arguments: None)


@overload(slack, strict=False, jit_options=CALLEE)
def _compiled_slack(problem: Any, controls: Any, wanted: Any) -> Callable[..., Array]:
    def compiled(problem: Problem, controls: Array, wanted: Array) -> Array:
        p, states, barriers = problem.model[0], problem.states, problem.barriers
        values = np.full(len(controls), np.nan)
        for row in range(len(values)):
            if wanted[row]:
                values[row] = constraint(p, states[row], controls[row], barriers[row], True)
        return values

    return compiled


@register_jitable(**CALLEE)
def line_search(
    problem: Problem, ends: Array, within: Array, scan_points: int, refinements: int
) -> tuple[Array, Array]:
    """The safe point nearest the nominal on the segment to `ends`, and its c_h.

    Safety along it is not monotone, so scan first, then refine between the first safe point and
    the one before. A row gives up once all that is left is farther than `within`. A row without a
    safe point gets its end, and NaN.
    """
    brackets, _ = scan_line(problem, ends, within, scan_points)
    return refine_line(problem, ends, brackets, scan_points, refinements)


@register_jitable(**CALLEE)
def scan_line(problem: Problem, ends: Array, within: Array, points: int) -> tuple[Array, Array]:
    """The brackets, and the segments' lengths."""
    brackets = whole_segments(np.full(len(ends), np.nan))
    lengths = distances(problem.nominal, ends, problem.low, problem.high)
    scan(problem, ends, brackets, within / lengths, points)
    return brackets, lengths


@register_jitable(**CALLEE)
def refine_line(
    problem: Problem, ends: Array, brackets: Array, scan_points: int, refinements: int
) -> tuple[Array, Array]:
    return refine(problem, problem.nominal, ends, brackets, 0.5**refinements / scan_points)


def scan(problem: Problem, ends: Array, brackets: Array, useful: Array, points: int) -> None:
    """Check evenly spaced points of each segment, up to its first safe one."""
    pending, all_shares = np.ones(len(ends), np.bool_), np.arange(1, points + 1)[:, None] / points
    at_once = max(1, MOST_ROWS // max(1, len(ends)))
    for first in range(0, points, at_once):
        shares = all_shares[first : first + at_once].repeat(len(ends), axis=1)
        values = problem.model.check(along_each(problem.nominal, ends, shares), pending)
        if not file_in_order(brackets, shares, values, useful, pending):
            break


@overload(scan, strict=False, jit_options=CALLEE)
def _compiled_scan(problem: Any, ends: Any, brackets: Any, useful: Any, points: Any) -> Any:
    def compiled(
        problem: Problem, ends: Array, brackets: Array, useful: Array, points: int
    ) -> None:
        p, controls = problem.model[0], np.empty((ends.shape[1], points))
        shares, values = np.empty(points), np.empty(points)
        for point in range(points):
            shares[point] = (point + 1) / points
        for row in range(len(ends)):
            state, barrier = problem.states[row], problem.barriers[row]
            for axis in range(ends.shape[1]):
                start, end = problem.nominal[row, axis], ends[row, axis]
                for point in range(points):
                    controls[axis, point] = between(start, end, shares[point])
            # All that may be needed at once, which the compiler does in vector registers.
            needed = int(useful[row] * points) + 1 if useful[row] < 1 else points
            for point in range(min(points, (needed + _LANES - 1) // _LANES * _LANES)):
                values[point] = constraint_bound(p, state, controls[:, point], barrier)
            for point in range(needed):
                if not values[point] < 0:
                    values[point] = constraint(p, state, controls[:, point], barrier, False)
                if not goes_on(brackets, row, shares[point], values[point], useful):
                    break

    return compiled


@register_jitable(**CALLEE)
def refine(
    problem: Problem, starts: Array, ends: Array, brackets: Array, width: float
) -> tuple[Array, Array]:
    """Narrow each bracket that has a safe point to `width`. Returns that point and its c_h.

    c_h is nearly linear between its kinks, so two secant steps usually do. After those, every
    other step is a bisection, which bounds the work.
    """
    pending, shares = np.empty(len(ends), np.bool_), np.empty(len(ends))
    for step in range(128):
        if not choose_next(brackets, width, step < 2 or step % 2 == 1, shares, pending):
            break
        foresee_refining(problem, starts, ends, brackets, width, shares, pending)
        narrow(problem, starts, ends, brackets, shares, pending)
    return along(starts, ends, brackets[SAFE_AT]), brackets[SAFE_SLACK]


def narrow(
    problem: Problem, starts: Array, ends: Array, brackets: Array, shares: Array, wanted: Array
) -> None:
    """Check one point of each wanted segment, and make it an end of the bracket."""
    file_all(brackets, shares, slack(problem, along(starts, ends, shares), wanted), wanted)


@overload(narrow, strict=False, jit_options=CALLEE)
def _compiled_narrow(
    problem: Any, starts: Any, ends: Any, brackets: Any, shares: Any, wanted: Any
) -> Any:
    def compiled(
        problem: Problem, starts: Array, ends: Array, brackets: Array, shares: Array, wanted: Array
    ) -> None:
        control = np.empty(ends.shape[1])
        for row in range(len(ends)):
            if wanted[row]:
                for axis in range(len(control)):
                    control[axis] = between(starts[row, axis], ends[row, axis], shares[row])
                state, barrier = problem.states[row], problem.barriers[row]
                value = constraint(problem.model[0], state, control, barrier, True)
                file_one(brackets, row, shares[row], value)

    return compiled
