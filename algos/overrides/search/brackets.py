"""Finding the first safe point on a segment. All rows move in lockstep, with one call a round.

A *bracket* is the share of the way, and c_h there, for an unsafe point and for a safe one beyond
it. c_h is called the *slack* here, and is NaN for a point that was not checked. An array of
brackets has those four rows, and a column for each state.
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
_SECANT_STEPS = 4
_MOST_STEPS = 128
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
    """Some states with their h, the nominal controls to replace there, and how to search."""

    states: Array
    nominal: Array
    barriers: Array
    scan: Scan


@jitable
def problem_of(question: Question, scan: Scan) -> Problem:
    return Problem(question.states, question.nominal, question.barriers, scan)


def offsets_for(model: models.Model) -> Array:
    """Returns where to look around a guess. A NumPy system gets many points in its slow calls."""
    return _GUESS_ALONE if models.is_record(model) or model._rows_are_costly else _LADDER


@jitable
def slack(problem: Problem, controls: Array) -> Array:
    """Returns c_h of a control for each row. A negative value may be only a bound on it."""
    points = controls.reshape((*controls.shape, 1))
    counts = np.ones(len(controls), np.int64)
    model = problem.scan.model
    values = models.constraints_until_safe(model, problem.states, points, problem.barriers, counts)
    return values[:, 0]


@jitable
def line_search(problem: Problem, ends: Array) -> Array:
    """Returns the safe point nearest the nominal on the segment to `ends`, or else the end.

    Safety along it is not monotone, so it scans first, and then refines the first crossing.
    """
    brackets, _ = scan_line(problem, ends, np.full(len(ends), np.inf))
    return refine_line(problem, ends, brackets)


@jitable
def scan_line(problem: Problem, ends: Array, within: Array) -> tuple[Array, Array]:
    """Tries evenly spaced points up to the distance `within`. Returns brackets and lengths."""
    points = problem.scan.scan_points
    brackets = _whole_segments(np.full(len(ends), np.nan))
    lengths = distances(problem.nominal, ends, problem.scan.low, problem.scan.high)
    for first in range(0, points, _POINTS_A_ROUND):
        shares, counts = _to_scan(brackets, within, lengths, first, points)
        _narrow(problem, problem.nominal, ends, brackets, shares, counts)
    return brackets, lengths


@jitable
def refine_line(problem: Problem, ends: Array, brackets: Array) -> Array:
    """Narrows a scan's brackets as finely as the settings ask, and returns their safe points."""
    width = 0.5**problem.scan.refinements / problem.scan.scan_points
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
    # The segments run from the targets. A row that is not wanted gets a bracket of no width.
    for row in range(len(safe)):
        brackets[UNSAFE_AT, row] = 0.0 if wanted[row] else 1.0
    _narrow(problem, targets, safe, brackets, np.zeros((len(safe), 1)), wanted.astype(np.int64))
    moved = _refine(problem, targets, safe, brackets, width)
    for row in range(len(safe)):
        values[row] = brackets[SAFE_SLACK, row]
    return moved


@jitable
def _refine(problem: Problem, starts: Array, ends: Array, brackets: Array, width: float) -> Array:
    """Narrows each bracket that has a safe point to `width`, and returns that point.

    c_h is nearly linear between its kinks, so two or three secant steps usually do. After four,
    every other step is a bisection, which bounds the work.
    """
    offsets = problem.scan.offsets
    shares = np.empty((len(ends), len(offsets)))
    counts = np.empty(len(ends), np.int64)
    for step in range(_MOST_STEPS):
        is_secant = step < _SECANT_STEPS or step % 2 == 1
        is_any_too_wide = _to_refine(brackets, width, offsets, is_secant, shares, counts)
        if not is_any_too_wide:
            break
        _narrow(problem, starts, ends, brackets, shares, counts)
    return along(starts, ends, brackets[SAFE_AT], problem.scan.low, problem.scan.high)


@jitable
def _narrow(
    problem: Problem, starts: Array, ends: Array, brackets: Array, shares: Array, counts: Array
) -> None:
    """Checks each row's first `counts` shares, and closes its bracket on the first safe one."""
    points = along_each(starts, ends, shares, counts, problem.scan.low, problem.scan.high)
    model = problem.scan.model
    values = models.constraints_until_safe(model, problem.states, points, problem.barriers, counts)
    _move_ends(brackets, shares, values, counts)


@kernel
def _move_ends(brackets: Array, shares: Array, values: Array, counts: Array) -> None:
    for row in range(len(counts)):
        for point in range(counts[row]):
            share = shares[row, point]
            value = values[row, point]
            if value >= 0:
                brackets[SAFE_AT, row] = share
                brackets[SAFE_SLACK, row] = value
                break
            brackets[UNSAFE_AT, row] = share
            brackets[UNSAFE_SLACK, row] = value


@kernel
def _whole_segments(slack_at_ends: Array) -> Array:
    brackets = np.full((4, len(slack_at_ends)), np.nan)
    for row in range(len(slack_at_ends)):
        brackets[UNSAFE_AT, row] = 0.0
        brackets[SAFE_AT, row] = 1.0
        brackets[SAFE_SLACK, row] = slack_at_ends[row]
    return brackets


@kernel
def _to_scan(
    brackets: Array, within: Array, lengths: Array, first: int, points: int
) -> tuple[Array, Array]:
    """Returns a round's shares, from the point `first` on, and how many each row must try."""
    shares = np.empty((len(lengths), min(_POINTS_A_ROUND, points - first)))
    counts = np.zeros(len(lengths), np.int64)
    for row in range(len(lengths)):
        for point in range(shares.shape[1]):
            # All rows have the same shares, so only the first pays for the division.
            shares[row, point] = shares[0, point] if row else (first + point + 1) / points
        if not brackets[SAFE_SLACK, row] >= 0:
            useful = within[row] / lengths[row]
            needed = math.ceil(useful * points) if useful < 1 else points
            counts[row] = min(max(needed - first, 0), shares.shape[1])
    return shares, counts


@kernel
def _to_refine(
    brackets: Array, width: float, offsets: Array, is_secant: bool, shares: Array, counts: Array
) -> bool:
    """Fills in the next points for each bracket that is too wide, and says whether any is."""
    for row in range(len(shares)):
        low = brackets[UNSAFE_AT, row]
        high = brackets[SAFE_AT, row]
        below = brackets[UNSAFE_SLACK, row]
        above = brackets[SAFE_SLACK, row]
        is_too_wide = above >= 0 and high - low > width
        counts[row] = len(offsets) if is_too_wide else 0
        share = below / (below - above) if is_secant and np.isfinite(below) else 0.5
        for point in range(counts[row]):
            guess = low + share * (high - low) + offsets[point] * width
            # Staying off the ends lets a step that lands on the root be closed by the next.
            shares[row, point] = min(max(guess, low + width / 2), high - width / 2)
    return bool(counts.any())
