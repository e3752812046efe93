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
from ...envs.compiled.jit import kernel
from ...envs.compiled.loops import constraint
from ...envs.system import Array, System
from .foresight import Foresight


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
        low, high = brackets[UNSAFE_AT], brackets[SAFE_AT]
        halves = low + 0.5 * (shares - low), shares + 0.5 * (high - shares)
        likely = np.array([shares, shares - width / 2, shares + width / 2, *halves])
        _foresee(problem, starts, ends, likely, wanted)


def _foresee(problem: Problem, starts: Array, ends: Array, shares: Array, wanted: Array) -> None:
    copies = len(shares), 1
    points = along(np.tile(starts, copies), np.tile(ends, copies), shares.ravel())
    problem.model.foresee(points.reshape(*shares.shape, -1), wanted)


overload(foresee_refining, strict=False)(lambda *arguments: lambda *arguments: None)


@overload(slack, strict=False)
def _compiled_slack(problem: Any, controls: Any, wanted: Any) -> Callable[..., Array]:
    def compiled(problem: Problem, controls: Array, wanted: Array) -> Array:
        p, states, barriers = problem.model[0], problem.states, problem.barriers
        values = np.full(len(controls), np.nan)
        for row in range(len(values)):
            if wanted[row]:
                values[row] = constraint(p, states[row], controls[row], barriers[row], True)
        return values

    return compiled


# A bracket says where a row's boundary lies on a segment: the share of the way, and c_h there, for
# an unsafe point and for a safe one beyond it. c_h is NaN for a point that was not checked.
UNSAFE_AT, UNSAFE_SLACK, SAFE_AT, SAFE_SLACK = range(4)


@register_jitable
def line_search(
    problem: Problem, ends: Array, within: Array, scan_points: int, refinements: int
) -> tuple[Array, Array]:
    """The safe point nearest the nominal on the segment to `ends`, and its c_h.

    Safety along it is not monotone, so scan first, then refine between the first safe point and
    the one before. A row gives up once all that is left is farther than `within`. A row without a
    safe point gets its end, and NaN.
    """
    starts, brackets = problem.nominal, whole_segments(np.full(len(ends), np.nan))
    useful = within / distances(starts, ends, problem.low, problem.high)
    scan(problem, ends, brackets, useful, scan_points)
    return refine(problem, starts, ends, brackets, 0.5**refinements / scan_points)


def scan(problem: Problem, ends: Array, brackets: Array, useful: Array, points: int) -> None:
    """Check evenly spaced points of each segment, up to its first safe one."""
    pending, shares = np.ones(len(ends), np.bool_), np.arange(1, points + 1)[:, None] / points
    shares = shares * np.ones(len(ends))
    _foresee(problem, problem.nominal, ends, shares, pending)
    for share in shares:
        narrow(problem, problem.nominal, ends, brackets, share, pending)
        pending &= _goes_on(brackets[SAFE_SLACK], share, useful)
        if not pending.any():
            break


@overload(scan, strict=False)
def _compiled_scan(problem: Any, ends: Any, brackets: Any, useful: Any, points: Any) -> Any:
    def compiled(
        problem: Problem, ends: Array, brackets: Array, useful: Array, points: int
    ) -> None:
        control = np.empty(ends.shape[1])
        for row in range(len(ends)):
            for point in range(1, points + 1):
                _check(problem, problem.nominal, ends, brackets, row, point / points, control)
                if not _goes_on(brackets[SAFE_SLACK, row], point / points, useful[row]):
                    break

    return compiled


@register_jitable
def _goes_on(safe_slack: Any, share: Any, useful: Any) -> Any:
    return np.isnan(safe_slack) & (share < useful)


@register_jitable
def refine(
    problem: Problem, starts: Array, ends: Array, brackets: Array, width: float
) -> tuple[Array, Array]:
    """Narrow each bracket that has a safe point to `width`. Returns that point and its c_h.

    c_h is nearly linear between its kinks, so two secant steps usually do. After those, every
    other step is a bisection, which bounds the work.
    """
    pending, shares = np.empty(len(ends), np.bool_), np.empty(len(ends))
    for step in range(128):
        if not _choose(brackets, width, step < 2 or step % 2 == 1, shares, pending):
            break
        foresee_refining(problem, starts, ends, brackets, width, shares, pending)
        narrow(problem, starts, ends, brackets, shares, pending)
    return along(starts, ends, brackets[SAFE_AT]), brackets[SAFE_SLACK]


def narrow(
    problem: Problem, starts: Array, ends: Array, brackets: Array, shares: Array, wanted: Array
) -> None:
    """Check one point of each wanted segment, and make it an end of the bracket."""
    _file(brackets, shares, slack(problem, along(starts, ends, shares), wanted), wanted)


@overload(narrow, strict=False)
def _compiled_narrow(
    problem: Any, starts: Any, ends: Any, brackets: Any, shares: Any, wanted: Any
) -> Any:
    def compiled(
        problem: Problem, starts: Array, ends: Array, brackets: Array, shares: Array, wanted: Array
    ) -> None:
        control = np.empty(ends.shape[1])
        for row in range(len(ends)):
            if wanted[row]:
                _check(problem, starts, ends, brackets, row, shares[row], control)

    return compiled


@kernel
def _check(
    problem: Problem,
    starts: Array,
    ends: Array,
    brackets: Array,
    row: int,
    share: float,
    control: Array,
) -> None:
    for axis in range(len(control)):
        control[axis] = _between(starts[row, axis], ends[row, axis], share)
    value = constraint(problem.model[0], problem.states[row], control, problem.barriers[row], True)
    _file_one(brackets, row, share, value)


@kernel
def _between(start: float, end: float, share: float) -> float:
    """Kept from rounding past either end, and so past a limit."""
    return min(max((1 - share) * start + share * end, min(start, end)), max(start, end))


@kernel
def _file_one(brackets: Array, row: int, share: float, value: float) -> None:
    at = SAFE_AT if value >= 0 else UNSAFE_AT
    brackets[at, row], brackets[at + 1, row] = share, value


@kernel
def whole_segments(slack_at_ends: Array) -> Array:
    brackets = np.full((4, len(slack_at_ends)), np.nan)
    for row in range(len(slack_at_ends)):
        brackets[UNSAFE_AT, row], brackets[SAFE_AT, row] = 0.0, 1.0
        brackets[SAFE_SLACK, row] = slack_at_ends[row]
    return brackets


@kernel
def along(starts: Array, ends: Array, shares: Array) -> Array:
    points = np.empty_like(starts)
    for axis in range(points.shape[1]):
        for row in range(len(points)):
            points[row, axis] = _between(starts[row, axis], ends[row, axis], shares[row])
    return points


@kernel
def distances(first: Array, second: Array, low: Array, high: Array) -> Array:
    """Euclidean, in action units."""
    squares = np.zeros(len(first))
    for axis in range(first.shape[1]):
        per_unit = 2 / (high[axis] - low[axis])
        for row in range(len(first)):
            squares[row] += (per_unit * (first[row, axis] - second[row, axis])) ** 2
    return np.sqrt(squares)


@kernel
def _file(brackets: Array, shares: Array, values: Array, wanted: Array) -> None:
    for row in range(len(values)):
        if wanted[row]:
            _file_one(brackets, row, shares[row], values[row])


@kernel
def _choose(brackets: Array, width: float, secant: bool, shares: Array, pending: Array) -> bool:
    """The next point to check in each bracket that is still too wide. Returns whether any is."""
    for row in range(len(pending)):
        low, high = brackets[UNSAFE_AT, row], brackets[SAFE_AT, row]
        below, above = brackets[UNSAFE_SLACK, row], brackets[SAFE_SLACK, row]
        pending[row] = above >= 0 and high - low > width
        share = below / (below - above) if secant and np.isfinite(below) else 0.5
        # Staying off the ends lets a step that lands on the root be closed by the next.
        shares[row] = min(max(low + share * (high - low), low + width / 2), high - width / 2)
    return bool(pending.any())
