"""The gate: the one place that decides which control a plant gets.

At a state s with h(s) ≥ 0, a control u *passes* if it is finite, within the limits, and

    c_h(s, u) = h(f(s, u)) − (1 − λ) h(s) ≥ 0.

Then h ≥ 0 at the next state too. The gate applies the nominal control if that passes, else a
search's answer if that passes, and else the backup ũ. A search gets copies, and is never believed.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import is_jitted

from ...envs.compiled import models
from ...envs.kernels.arrays import choose, clip, finite_rows, is_finite, put, store, take
from ...envs.kernels.jit import kernel
from ...envs.kernels.timer import now
from ...envs.robust import RobustModel
from ...envs.system import ROUNDING, Array, System, to_actions, to_controls
from ...inputs import SafetyWarning
from ..clock import BARRIER, EVASIVE


class Decision(NamedTuple):
    """What an override applies to a batch of states, and why."""

    controls: Array
    """(N, m): what to apply."""
    overridden: Array
    """(N,): whether that is not the nominal control, clipped to its limits."""
    guaranteed: Array
    """(N,): whether the state is in the safe set, and the control keeps it there."""


class Search(NamedTuple):
    """`propose(states, nominal, evasive, barriers, seconds, *arguments)` answers with controls."""

    propose: Callable[..., Array]
    arguments: tuple[Any, ...] = ()


@functools.cache
def _gate_for(propose: Callable[..., Array]) -> Callable[..., Any]:
    def decide(
        model: models.Model,
        low: Array,
        high: Array,
        floor: float,
        is_strict: bool,
        states: Array,
        given: Array,
        are_actions: bool,
        seconds: Array,
        arguments: tuple[Any, ...],
    ) -> tuple[Array, Array, Array, Array, int, int]:
        """A `Decision`'s fields, h, and how many rows are not guaranteed and were rejected.

        ũ counts as safe where its c_h is at least `floor`. Unless it `is_strict`, any finite answer
        is applied, also outside the safe set.
        """
        wished, nominal = _as_applied(given, low, high, are_actions)
        barriers, slack, spent = models.assess(model, states, nominal)
        fails, rows = _failing(given, barriers, slack, is_strict)
        seconds[BARRIER] += spent
        if not fails.any():
            return wished, fails, ~fails, barriers, 0, 0

        started = now()
        evasive = models.evasives(model, states, fails, len(low))
        seconds[EVASIVE] += now() - started
        to_test, evasive = _testable(evasive, barriers), clip(evasive, low, high)
        answers, rejected, count = evasive.copy(), 0, 1
        if len(rows):
            copies = take(states, rows), take(nominal, rows), take(evasive, rows), barriers[rows]
            put(answers, rows, propose(*copies, seconds, *arguments))

        # Rejected answers become ũ, which is tested in its turn.
        while count:
            chosen = to_actions(answers, low, high) if are_actions else answers
            applied, controls = _as_applied(chosen, low, high, are_actions)
            slack = models.constraints(model, states, controls, barriers, to_test)
            count = _reject(answers, evasive, slack, low, high, is_strict)
            rejected += count
        overridden, guaranteed, doubts = _conclude(applied, wished, given, fails, slack, floor)
        return applied, overridden, guaranteed, barriers, doubts, rejected

    # The same source as one kernel call, which takes a fraction of the time at 30 rows.
    return kernel(decide) if is_jitted(propose) else decide


@kernel
def _as_applied(values: Array, low: Array, high: Array, are_actions: bool) -> tuple[Array, Array]:
    """Actions or controls within their limits, and the very controls that a plant makes of them."""
    if not are_actions:
        controls = clip(values, low, high)
        return controls, controls
    actions = clip(values, np.full(len(low), -1.0), np.full(len(low), 1.0))
    return actions, to_controls(actions, low, high)


@kernel
def _failing(given: Array, barriers: Array, slack: Array, is_strict: bool) -> tuple[Array, Array]:
    """Which nominal controls do not pass, and the rows of those that a search may replace."""
    fails, rows, count = np.empty(len(given), np.bool_), np.empty(len(given), np.int64), 0
    for row in range(len(given)):
        is_usable, is_inside = is_finite(given[row]), barriers[row] >= -ROUNDING
        fails[row] = not (is_usable and is_inside and slack[row] >= 0)
        if fails[row] and is_usable and (is_inside or (barriers[row] < 0 and not is_strict)):
            rows[count], count = row, count + 1
    return fails, rows[:count]


@kernel
def _testable(evasive: Array, barriers: Array) -> Array:
    testable = finite_rows(evasive)
    for row in range(len(testable)):
        testable[row] &= barriers[row] >= -ROUNDING
    return testable


@kernel
def _reject(
    answers: Array, evasive: Array, slack: Array, low: Array, high: Array, is_strict: bool
) -> int:
    """Put ũ in the place of each other answer that does not pass, and count those."""
    count = 0
    for row in range(len(answers)):
        is_evasive, passes = True, slack[row] >= 0
        for axis in range(len(low)):
            is_evasive &= answers[row, axis] == evasive[row, axis]
            passes &= low[axis] <= answers[row, axis] <= high[axis]
        if not (is_evasive or (passes if is_strict else is_finite(answers[row]))):
            store(answers[row], evasive[row])
            count += 1
    return count


@kernel
def _conclude(
    applied: Array, wished: Array, given: Array, fails: Array, slack: Array, floor: float
) -> tuple[Array, Array, int]:
    """Put the nominal controls that passed into `applied`, and give the reasons."""
    overridden, guaranteed, doubts = np.empty_like(fails), np.empty_like(fails), 0
    for row in range(len(fails)):
        overridden[row] = not is_finite(given[row])
        for axis in range(applied.shape[1]):
            applied[row, axis] = applied[row, axis] if fails[row] else wished[row, axis]
            overridden[row] |= applied[row, axis] != wished[row, axis]
        guaranteed[row] = not fails[row] or slack[row] >= floor
        doubts += not guaranteed[row]
    return overridden, guaranteed, doubts


class Gate:
    """Counts, and says once, where the guarantee does not hold or an answer was rejected."""

    def __init__(self, system: System, name: str, is_gated: bool, recovery: Search) -> None:
        self.name, self._is_gated, self._recovery = name, is_gated, recovery
        self._robust = system if isinstance(system, RobustModel) else None
        # Neither an exact model of a plant with errors, nor a finite look-ahead, promises anything.
        self._promises = is_gated and system._promises and not system.error_bounds
        floor = self._robust.backup_floor if self._robust else -ROUNDING
        self._rules = models.model_of(system), *system.limits, floor
        self.outside_steps = self.rejected_steps = self.infeasible_steps = 0

    def decide(
        self, states: Array, given: Array, are_actions: bool, search: Search, seconds: Array
    ) -> Decision:
        call = self._is_gated, states, given, are_actions, seconds, search.arguments
        found = _gate_for(search.propose)(*self._rules, *call)
        applied, overridden, guaranteed, barriers, doubts, rejected = found
        if doubts and self._is_gated and (rows := barriers < -ROUNDING).any():
            if self._robust:
                guaranteed[rows] = self._robust.may_be_safe(states[rows])
            else:
                (recover, arguments), is_usable = self._recovery, finite_rows(given)
                outside = states[rows], choose(is_usable, given, applied)[rows], are_actions
                found = _gate_for(recover)(*self._rules, False, *outside, seconds, arguments)
                applied[rows], overridden[rows] = found[0], found[1] | ~is_usable[rows]
                rejected += found[-1]
        if rejected:
            self._note_rejected(rejected)
        self.infeasible_steps += doubts
        if not self._promises:
            guaranteed[:] = False
            self.outside_steps += len(states)
        elif doubts and not guaranteed.all():
            self._note_outside(states[~guaranteed], barriers[~guaranteed])
        return Decision(applied, overridden, guaranteed)

    def _note_rejected(self, count: int) -> None:
        if not self.rejected_steps:
            _warn(
                f"the override {self.name} answered with a control that is unsafe, past the limits "
                "or not finite. The gate applies the evasive manoeuvre in its place"
            )
        self.rejected_steps += count

    def _note_outside(self, states: Array, barriers: Array) -> None:
        if not self.outside_steps:
            cause = (
                "Even the evasive manoeuvre breaks the constraint there: try `barrierbench verify`"
                if barriers[0] >= -ROUNDING
                else "Either the episode started outside the safe set, or the model is wrong. "
                "The override steers back where it can"
            )
            where = f"h = {barriers[0]:.3g} at the state {states[0].round(4).tolist()}"
            _warn(f"safety is not guaranteed: {where}. {cause}")
        self.outside_steps += len(states)


def _warn(message: str) -> None:
    warnings.warn(message, SafetyWarning, stacklevel=6)
