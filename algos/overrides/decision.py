"""The gate's rule: which control a plant gets.

At a state s with h(s) ≥ 0, a control u *passes* if it is finite, within the limits, leads to a
state whose margin is not negative, and meets the barrier constraint

    c_h(s, u) = h(f(s, u)) − (1 − λ) h(s) ≥ 0.

Then h ≥ 0 at the next state too. The plant gets the nominal control if that passes, else a search's
answer if that passes, and else the backup control ũ. A search gets copies, and is never believed.

Every test is written so that NaN fails it. The loops stand where NumPy's operations on whole arrays
would do, because Numba compiles loops many times faster.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import is_jitted

from ...compiler.kernels.arrays import choose, clip, is_finite, put, store, take
from ...compiler.kernels.jit import jitable, kernel
from ...compiler.kernels.timer import now
from ...envs.compiled import models
from ...envs.system import ROUNDING, Array, to_actions, to_controls
from ..clock import BARRIER, EVASIVE
from .question import Question


class Outcome(NamedTuple):
    """The rule's result for a batch. The first five have an entry for each row."""

    applied: Array
    overridden: Array
    passed: Array
    """Whether the applied control passes. For ũ, c_h need only reach the floor."""
    barriers: Array
    margins: Array
    failures: int
    """The number of rows in which no control passed."""
    violations: int
    """The number of states whose margin is negative."""
    rejections: int
    """The number of the search's answers that gave way to ũ."""


@functools.cache
def rule_around(propose: Callable[[Question, Any], Array]) -> Callable[..., tuple[Any, ...]]:
    """Returns the gate's rule with this search in it. The rule gives an `Outcome`'s fields."""

    def decide(
        model: models.Model,
        low: Array,
        high: Array,
        backup_floor: float,
        tests_answers: bool,
        states: Array,
        given: Array,
        are_actions: bool,
        seconds: Array,
        search_arguments: Any,
    ) -> tuple[Any, ...]:
        """`given` are the policy's actions or controls, and the result is in the same units.

        Unless it `tests_answers`, it applies any finite answer, also outside the safe set.
        """
        # First the nominal controls. In most batches all of them pass.
        clipped, nominal = _as_applied(given, low, high, are_actions)
        barriers, margins, slack, barrier_seconds = models.assess(model, states, nominal)
        seconds[BARRIER] += barrier_seconds
        violations = _count_negative(margins)
        fails = _failing(given, barriers, slack)
        if not fails.any():
            return clipped, fails, ~fails, barriers, margins, 0, violations, 0

        # Each of the other rows gets ũ, unless the search has a better answer.
        started = now()
        raw_backups = models.evasives(model, states, fails, len(low))
        seconds[EVASIVE] += now() - started
        can_pass = _inside_with_backup(barriers, raw_backups)
        # A ũ that is not finite becomes the middle of each range. So does that of a row whose
        # nominal control passed, which only fills its place until `choose` below.
        backups = clip(raw_backups, low, high)
        answers = backups.copy()
        rows = _rows_to_search(given, barriers, fails, tests_answers)
        if len(rows):
            question = Question(
                states=take(states, rows),
                nominal=take(nominal, rows),
                evasive=take(backups, rows),
                barriers=barriers[rows],
                seconds=seconds,
            )
            put(answers, rows, propose(question, search_arguments))

        # An answer that does not pass gives way to ũ, which is tested in its turn.
        applied, controls = _from_controls(answers, low, high, are_actions)
        slack = models.tested_constraints(model, states, controls, barriers, can_pass)
        rejections = _reject(answers, backups, slack, low, high, tests_answers)
        if rejections:
            applied, controls = _from_controls(answers, low, high, are_actions)
            slack = models.tested_constraints(model, states, controls, barriers, can_pass)

        applied = choose(fails, applied, clipped)
        passed, failures = _passing(fails, slack, backup_floor)
        overridden = _changed(given, clipped, applied)
        return applied, overridden, passed, barriers, margins, failures, violations, rejections

    # Around a compiled search, the same source becomes one kernel. At 30 rows that takes a
    # fraction of the time.
    if is_jitted(propose):
        return kernel(decide)
    return decide


@kernel
def _as_applied(values: Array, low: Array, high: Array, are_actions: bool) -> tuple[Array, Array]:
    """Returns actions or controls within their limits, and the controls that the plant gets."""
    if not are_actions:
        controls = clip(values, low, high)
        return controls, controls
    actions = clip(values, np.full(len(low), -1.0), np.full(len(low), 1.0))
    return actions, to_controls(actions, low, high)


@jitable
def _from_controls(
    controls: Array, low: Array, high: Array, are_actions: bool
) -> tuple[Array, Array]:
    """Does the same for an answer, which rounding to an action and back can change."""
    values = to_actions(controls, low, high) if are_actions else controls
    return _as_applied(values, low, high, are_actions)


@kernel
def _count_negative(margins: Array) -> int:
    count = 0
    for margin in margins:
        if not margin >= -ROUNDING:
            count += 1
    return count


@kernel
def _failing(given: Array, barriers: Array, slack: Array) -> Array:
    """Says which nominal controls do not pass."""
    fails = np.empty(len(given), np.bool_)
    for row in range(len(given)):
        is_inside = barriers[row] >= -ROUNDING
        fails[row] = not (is_finite(given[row]) and is_inside and slack[row] >= 0)
    return fails


@kernel
def _inside_with_backup(barriers: Array, raw_backups: Array) -> Array:
    """Says in which rows an answer is worth testing. ũ is NaN in those that needed none."""
    found = np.empty(len(barriers), np.bool_)
    for row in range(len(barriers)):
        found[row] = barriers[row] >= -ROUNDING and is_finite(raw_backups[row])
    return found


@kernel
def _rows_to_search(given: Array, barriers: Array, fails: Array, tests_answers: bool) -> Array:
    """Returns the failing rows with a finite nominal control, and a state where one can pass."""
    least_barrier = -ROUNDING if tests_answers else -np.inf
    rows = np.empty(len(given), np.int64)
    count = 0
    for row in range(len(given)):
        if fails[row] and is_finite(given[row]) and barriers[row] >= least_barrier:
            rows[count] = row
            count += 1
    return rows[:count]


@kernel
def _reject(
    answers: Array, backups: Array, slack: Array, low: Array, high: Array, tests_answers: bool
) -> int:
    """Replaces each answer that does not pass by ũ. Counts those that were not ũ already."""
    count = 0
    for row in range(len(answers)):
        is_backup = True
        is_within_limits = True
        for axis in range(len(low)):
            is_backup &= answers[row, axis] == backups[row, axis]
            is_within_limits &= low[axis] <= answers[row, axis] <= high[axis]
        if tests_answers:
            is_accepted = is_within_limits and slack[row] >= 0
        else:
            is_accepted = is_finite(answers[row])
        if not (is_backup or is_accepted):
            store(answers[row], backups[row])
            count += 1
    return count


@kernel
def _passing(nominal_fails: Array, slack: Array, backup_floor: float) -> tuple[Array, int]:
    """Returns which applied controls pass, and how many do not. Only ũ can have c_h below 0."""
    passed = np.empty_like(nominal_fails)
    failures = 0
    for row in range(len(passed)):
        passed[row] = not nominal_fails[row] or slack[row] >= backup_floor
        if not passed[row]:
            failures += 1
    return passed, failures


@kernel
def _changed(given: Array, clipped: Array, applied: Array) -> Array:
    """Says which rows get something else than the policy's own value, clipped to the limits."""
    changed = np.empty(len(given), np.bool_)
    for row in range(len(given)):
        changed[row] = not is_finite(given[row])
        for axis in range(applied.shape[1]):
            changed[row] |= applied[row, axis] != clipped[row, axis]
    return changed
