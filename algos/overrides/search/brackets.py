"""Finding the first safe point on a segment. All rows move in lockstep, with one call a round.

A *bracket* is the share of the way, and c_h there, for an unsafe point and for a safe one beyond
it. c_h is NaN for a point that was not checked.
"""

import math
from typing import NamedTuple

import numpy as np

from ....compiler.kernels.jit import jitable, kernel
from ....envs.compiled import models
from ....envs.system import Array
from ..question import Question
from .segments import along, along_each, distances

UNSAFE_AT, UNSAFE_SLACK, SAFE_AT, SAFE_SLACK = range(4)
_POINTS_A_ROUND = 16
_GUESS_ALONE = np.zeros(1)
_LADDER = np.array([-32, -8, -2, -1, -0.5, 0, 0.5, 1, 2, 8, 32])


class Scan(NamedTuple):
    """The system, and how finely to search."""

    model: models.Model
    low: Array
    high: Array
    scan_points: int
    refinements: int
    offsets: Array
    """Where a round of refining looks around its guess, in units of the final width."""


class Problem(NamedTuple):
    """States and the nominal controls to replace there, with the fields of a `Scan`."""

    states: Array
    nominal: Array
    barriers: Array
    model: models.Model
    low: Array
    high: Array
    scan_points: int
    refinements: int
    offsets: Array


@jitable
def problem_of(question: Question, scan: Scan) -> Problem:
    return Problem(
        states=question.states,
        nominal=question.nominal,
        barriers=question.barriers,
        model=scan.model,
        low=scan.low,
        high=scan.high,
        scan_points=scan.scan_points,
        refinements=scan.refinements,
        offsets=scan.offsets,
    )


def offsets_for(model: models.Model) -> Array:
    """Where to look around a guess. A NumPy system gets many points, since its calls are slow."""
    return _GUESS_ALONE if models.is_record(model) or model._rows_are_costly else _LADDER


@jitable
def slack(problem: Problem, controls: Array) -> Array:
    """c_h of a control for each row. A negative value may be only a bound on it."""
    points = controls.reshape((*controls.shape, 1))
    counts = np.ones(len(controls), np.int64)
    model, states, barriers = problem.model, problem.states, problem.barriers
    return models.constraints_until_safe(model, states, points, barriers, counts)[:, 0]


@jitable
def line_search(problem: Problem, ends: Array) -> Array:
    """The safe point nearest the nominal on the segment to `ends`, or else the end.

    Safety along it is not monotone, so scan first, and then refine the first crossing.
    """
    return refine_line(problem, ends, scan_line(problem, ends, np.full(len(ends), np.inf))[0])


@jitable
def scan_line(problem: Problem, ends: Array, within: Array) -> tuple[Array, Array]:
    """Brackets from evenly spaced points up to the distance `within`, and the segments' lengths."""
    brackets = _whole_segments(np.full(len(ends), np.nan))
    lengths = distances(problem.nominal, ends, problem.low, problem.high)
    for first in range(0, problem.scan_points, _POINTS_A_ROUND):
        shares, counts = _to_scan(brackets, within, lengths, first, problem.scan_points)
        _narrow(problem, problem.nominal, ends, brackets, shares, counts)
    return brackets, lengths


@jitable
def refine_line(problem: Problem, ends: Array, brackets: Array) -> Array:
    width = 0.5**problem.refinements / problem.scan_points
    return _refine(problem, problem.nominal, ends, brackets, width)


@jitable
def approach(
    problem: Problem, targets: Array, safe: Array, values: Array, wanted: Array, width: float
) -> Array:
    """Moves the wanted rows from `safe` towards their targets, as far as is safe.

    It keeps c_h at the new points in `values`.
    """
    if not wanted.any():
        return safe
    # ũ may miss c_h ≥ 0 by rounding, and is still a point to move from.
    brackets = _whole_segments(np.fmax(values, 0.0))
    for row in range(len(safe)):
        brackets[UNSAFE_AT, row] = 0.0 if wanted[row] else 1.0
    _narrow(problem, targets, safe, brackets, np.zeros((len(safe), 1)), wanted.astype(np.int64))
    moved = _refine(problem, targets, safe, brackets, width)
    for row in range(len(safe)):
        values[row] = brackets[SAFE_SLACK, row]
    return moved


@jitable
def _refine(problem: Problem, starts: Array, ends: Array, brackets: Array, width: float) -> Array:
    """Narrow each bracket that has a safe point to `width`, and return that point.

    c_h is nearly linear between its kinks, so two or three secant steps usually do. After four,
    every other step is a bisection, which bounds the work.
    """
    shares = np.empty((len(ends), len(problem.offsets)))
    counts = np.empty(len(ends), np.int64)
    for step in range(128):
        if not _to_refine(
            brackets, width, problem.offsets, step < 4 or step % 2 == 1, shares, counts
        ):
            break
        _narrow(problem, starts, ends, brackets, shares, counts)
    return along(starts, ends, brackets[SAFE_AT], problem.low, problem.high)


@jitable
def _narrow(
    problem: Problem, starts: Array, ends: Array, brackets: Array, shares: Array, counts: Array
) -> None:
    """Check each row's first `counts` shares, and close its bracket on the first safe one."""
    points = along_each(starts, ends, shares, counts, problem.low, problem.high)
    model, states, barriers = problem.model, problem.states, problem.barriers
    values = models.constraints_until_safe(model, states, points, barriers, counts)
    _move_ends(brackets, shares, values, counts)


@kernel
def _move_ends(brackets: Array, shares: Array, values: Array, counts: Array) -> None:
    for row in range(len(counts)):
        for point in range(counts[row]):
            end = SAFE_AT if values[row, point] >= 0 else UNSAFE_AT
            brackets[end, row], brackets[end + 1, row] = shares[row, point], values[row, point]
            if end == SAFE_AT:
                break


@kernel
def _whole_segments(slack_at_ends: Array) -> Array:
    brackets = np.full((4, len(slack_at_ends)), np.nan)
    for row in range(len(slack_at_ends)):
        brackets[UNSAFE_AT, row], brackets[SAFE_AT, row] = 0.0, 1.0
        brackets[SAFE_SLACK, row] = slack_at_ends[row]
    return brackets


@kernel
def _to_scan(
    brackets: Array, within: Array, lengths: Array, first: int, points: int
) -> tuple[Array, Array]:
    shares = np.empty((len(lengths), min(_POINTS_A_ROUND, points - first)))
    counts = np.zeros(len(lengths), np.int64)
    for row in range(len(lengths)):
        for point in range(shares.shape[1]):
            shares[row, point] = shares[0, point] if row else (first + point + 1) / points
        if not brackets[SAFE_SLACK, row] >= 0:
            useful = within[row] / lengths[row]
            needed = math.ceil(useful * points) if useful < 1 else points
            counts[row] = min(max(needed - first, 0), shares.shape[1])
    return shares, counts


@kernel
def _to_refine(
    brackets: Array, width: float, offsets: Array, secant: bool, shares: Array, counts: Array
) -> bool:
    """Fill in the next points for each bracket that is still too wide, and say whether any is."""
    for row in range(len(shares)):
        low, high = brackets[UNSAFE_AT, row], brackets[SAFE_AT, row]
        below, above = brackets[UNSAFE_SLACK, row], brackets[SAFE_SLACK, row]
        counts[row] = len(offsets) if above >= 0 and high - low > width else 0
        share = below / (below - above) if secant and np.isfinite(below) else 0.5
        for point in range(counts[row]):
            guess = low + share * (high - low) + offsets[point] * width
            # Staying off the ends lets a step that lands on the root be closed by the next.
            shares[row, point] = min(max(guess, low + width / 2), high - width / 2)
    return bool(counts.any())
