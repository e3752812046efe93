"""The steps that the searches for a safe control are made of.

A search moves all its rows in lockstep, with one batched call of c_h a round. The same source
runs compiled for a built-in system, and as Python around any other `System`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload, register_jitable

from ...envs.compiled import CompiledSystem, constraint_at
from ...envs.jit import kernel
from ...envs.system import Array, System


class Problem(NamedTuple):
    """States whose nominal controls are unsafe."""

    model: Any
    """A `System`, or in compiled code its parameter record."""
    states: Array
    barriers: Array
    nominal: Array
    low: Array
    high: Array


class Search:
    """Runs `function(*problem, ...)` on one system, compiled if that system is."""

    def __init__(self, function: Callable[..., Any], system: System) -> None:
        self._limits = np.array(system.control_low, float), np.array(system.control_high, float)
        self._model: Any = system
        self._function = getattr(function, "py_func", function)
        if isinstance(system, CompiledSystem) and system.is_compiled:
            self._model, self._function = system.record, function

    def __call__(self, states: Array, barriers: Array, nominal: Array, *arguments: Any) -> Any:
        return self._function(self._model, states, barriers, nominal, *self._limits, *arguments)


def check(problem: Problem, controls: Array, wanted: Array) -> Array:
    """Which rows are wanted and have c_h ≥ 0."""
    safe = wanted.copy()
    if wanted.any():
        rows = problem.states[wanted], controls[wanted], problem.barriers[wanted]
        safe[wanted] = problem.model.constraint(*rows) >= 0
    return safe


@overload(check, strict=False)
def _check_compiled(problem: Any, controls: Any, wanted: Any) -> Callable[..., Array]:
    def compiled(problem: Problem, controls: Array, wanted: Array) -> Array:
        p, states, barriers, safe = problem.model[0], problem.states, problem.barriers, wanted.copy()
        for row in range(len(safe)):
            if wanted[row]:
                safe[row] = constraint_at(p, states[row], controls[row], barriers[row]) >= 0
        return safe

    return compiled


@register_jitable
def probe(problem: Problem, trial: Array, wanted: Array, unsafe: Array, safe: Array) -> Array:
    """Check the wanted trial points, and file each as its row's `safe` or `unsafe` point.

    Returns the rows whose trial failed.
    """
    return _file(trial, wanted, check(problem, trial, wanted), unsafe, safe)


@register_jitable
def bisect(problem: Problem, wanted: Array, unsafe: Array, safe: Array, rounds: int) -> None:
    """Move each wanted pair of points towards the boundary that lies between them."""
    for _ in range(rounds):
        probe(problem, between(unsafe, safe, 0.5), wanted, unsafe, safe)


@register_jitable
def line_search(
    problem: Problem, ends: Array, within: Array, scan_points: int, refinements: int
) -> tuple[Array, Array]:
    """The safe point nearest the nominal on the segment to `ends`, and the rows that have one.

    Safety along it is not monotone, so scan first, then refine between the first safe point and
    the one before. A row gives up once all that is left is farther than `within`. A row without a
    safe point gets its end.
    """
    unsafe, safe = problem.nominal.copy(), ends.copy()
    last_useful = within / distances(problem.nominal, ends, problem.low, problem.high) * scan_points
    pending, found = np.ones(len(ends), np.bool_), np.zeros(len(ends), np.bool_)
    for point in range(1, scan_points + 1):
        trial = between(problem.nominal, ends, point / scan_points)
        failed = probe(problem, trial, pending, unsafe, safe)
        if not _advance(pending, found, failed, last_useful, point):
            break
    bisect(problem, found, unsafe, safe, refinements)
    return safe, found


@kernel
def between(starts: Array, ends: Array, share: float) -> Array:
    """Points on the segments, kept from rounding past either end and so past a limit."""
    points = np.empty_like(starts)
    flat, first, second = points.ravel(), starts.ravel(), ends.ravel()
    for index in range(len(flat)):
        start, end = first[index], second[index]
        point = (1 - share) * start + share * end
        flat[index] = min(max(point, min(start, end)), max(start, end))
    return points


@kernel
def distances(first: Array, second: Array, low: Array, high: Array) -> Array:
    """Euclidean, in action units."""
    squares = np.zeros(len(first))
    for row, axis in np.ndindex(first.shape):
        squares[row] += (2 * (first[row, axis] - second[row, axis]) / (high[axis] - low[axis])) ** 2
    return np.sqrt(squares)


@kernel
def _file(trial: Array, wanted: Array, passed: Array, unsafe: Array, safe: Array) -> Array:
    for row in range(len(trial)):
        if passed[row]:
            for axis in range(trial.shape[1]):
                safe[row, axis] = trial[row, axis]
        elif wanted[row]:
            for axis in range(trial.shape[1]):
                unsafe[row, axis] = trial[row, axis]
    return wanted & ~passed


@kernel
def _advance(pending: Array, found: Array, failed: Array, last_useful: Array, point: int) -> bool:
    """Note which rows of a scan are done. Returns whether any is not."""
    for row in range(len(pending)):
        found[row] |= pending[row] and not failed[row]
        pending[row] = failed[row] and point < last_useful[row]
    return bool(pending.any())
