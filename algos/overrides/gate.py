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

from ...compiler.kernels.arrays import choose, clip, finite_rows, is_finite, put, store, take
from ...compiler.kernels.jit import kernel
from ...compiler.kernels.timer import now
from ...envs.compiled import models
from ...envs.guarantee import UNGATED, Guarantee
from ...envs.safe_sets.robust import RobustModel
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
        clipped_nominal, nominal = _as_applied(given, low, high, are_actions)
        barriers, slack, barrier_seconds = models.assess(model, states, nominal)
        fails, rows = _failing(given, barriers, slack, is_strict)
        seconds[BARRIER] += barrier_seconds
        if not fails.any():
            return clipped_nominal, fails, ~fails, barriers, 0, 0

        started = now()
        evasive = models.evasives(model, states, fails, len(low))
        seconds[EVASIVE] += now() - started
        to_test = _testable(evasive, barriers)
        evasive = clip(evasive, low, high)
        answers = evasive.copy()
        rejected = 0
        count = 1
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
        overridden, guaranteed, not_guaranteed = _conclude(
            applied, clipped_nominal, given, fails, slack, floor
        )
        return applied, overridden, guaranteed, barriers, not_guaranteed, rejected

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
    fails = np.empty(len(given), np.bool_)
    rows = np.empty(len(given), np.int64)
    count = 0
    for row in range(len(given)):
        is_usable = is_finite(given[row])
        is_inside = barriers[row] >= -ROUNDING
        fails[row] = not (is_usable and is_inside and slack[row] >= 0)
        if fails[row] and is_usable and (is_inside or (barriers[row] < 0 and not is_strict)):
            rows[count] = row
            count += 1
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
        is_evasive = True
        passes = slack[row] >= 0
        for axis in range(len(low)):
            is_evasive &= answers[row, axis] == evasive[row, axis]
            passes &= low[axis] <= answers[row, axis] <= high[axis]
        if not (is_evasive or (passes if is_strict else is_finite(answers[row]))):
            store(answers[row], evasive[row])
            count += 1
    return count


@kernel
def _conclude(
    applied: Array, clipped_nominal: Array, given: Array, fails: Array, slack: Array, floor: float
) -> tuple[Array, Array, int]:
    """Put the nominal controls that passed into `applied`, and give the reasons."""
    overridden = np.empty_like(fails)
    guaranteed = np.empty_like(fails)
    not_guaranteed = 0
    for row in range(len(fails)):
        overridden[row] = not is_finite(given[row])
        for axis in range(applied.shape[1]):
            applied[row, axis] = applied[row, axis] if fails[row] else clipped_nominal[row, axis]
            overridden[row] |= applied[row, axis] != clipped_nominal[row, axis]
        guaranteed[row] = not fails[row] or slack[row] >= floor
        not_guaranteed += not guaranteed[row]
    return overridden, guaranteed, not_guaranteed


class Gate:
    """Counts, and says once, where the guarantee does not hold or an answer was rejected."""

    def __init__(self, system: System, name: str, guarantee: Guarantee, recovery: Search) -> None:
        self.name = name
        self._system = system
        self._recovery = recovery
        self._is_gated = guarantee != UNGATED
        self._steps = guarantee.steps
        self._robust = system if isinstance(system, RobustModel) else None
        floor = self._robust.backup_floor if self._robust else -ROUNDING
        self._rules = models.model_of(system), *system.limits, floor
        self.outside_steps = self.rejected_steps = self.infeasible_steps = 0
        self._causes: set[str] = set()
        self.covered = np.array(False)
        """For a robust model: whether each row's last step was guaranteed. One value is for all."""

    def decide(
        self, states: Array, given: Array, are_actions: bool, search: Search, seconds: Array
    ) -> Decision:
        call = self._is_gated, states, given, are_actions, seconds, search.arguments
        found = _gate_for(search.propose)(*self._rules, *call)
        applied, overridden, guaranteed, barriers, infeasible, rejected = found
        decision = Decision(applied, overridden, guaranteed)
        if self._is_gated and self._robust:
            self._apply_history(self._robust, states, barriers, guaranteed)
        elif self._is_gated and infeasible and (outside := barriers < -ROUNDING).any():
            rejected += self._recover(decision, outside, states, given, are_actions, seconds)
        if rejected:
            self._note_rejected(rejected)
        self.infeasible_steps += infeasible
        if self._steps == 0:
            guaranteed[:] = False
            self.outside_steps += len(states)
        elif (infeasible or self._robust) and not guaranteed.all():
            self._note_outside(states[~guaranteed], barriers[~guaranteed])
        return decision

    def _apply_history(
        self, model: RobustModel, states: Array, barriers: Array, guaranteed: Array
    ) -> None:
        """With h > 0, a state is safe by itself. Noise can take h to 0 or below while the last
        step's guarantee still covers the state, but a first state has no such step behind it."""
        if (rows := barriers <= 0).any():
            if self._steps is None:
                guaranteed[rows] |= barriers[rows] < -ROUNDING
                guaranteed[rows] &= model.may_be_safe(states[rows])
            is_same_batch = self.covered.shape in ((), guaranteed.shape)
            if (first := rows & guaranteed & ~(self.covered if is_same_batch else np.False_)).any():
                least = 0.0 if self._steps is None else model.backup_floor
                guaranteed[first] = model.clearance(states[first]) >= least
        self.covered = guaranteed.copy()

    def _recover(
        self,
        decision: Decision,
        rows: Array,
        states: Array,
        given: Array,
        are_actions: bool,
        seconds: Array,
    ) -> int:
        """Steers these rows back towards the safe set. Returns how many answers were rejected."""
        recover, arguments = self._recovery
        is_usable = finite_rows(given)
        nominal = choose(is_usable, given, decision.controls)[rows]
        call = False, states[rows], nominal, are_actions, seconds, arguments
        controls, overridden, *_, rejected = _gate_for(recover)(*self._rules, *call)
        rows = np.flatnonzero(rows)
        if self._steps:
            # A finite guarantee may still be running, and it is the backup that keeps it.
            is_better = self._may_leave_backup(
                states[rows], controls, decision.controls[rows], are_actions
            )
            rows, controls, overridden = rows[is_better], controls[is_better], overridden[is_better]
        decision.controls[rows] = controls
        decision.overridden[rows] = overridden | ~is_usable[rows]
        return rejected

    def _may_leave_backup(
        self, states: Array, answers: Array, evasive: Array, are_actions: bool
    ) -> Array:
        """Where an answer leads back into the safe set, or the backup would be unsafe at once."""
        system = self._system

        def after(values: Array) -> Array:
            return system.step(
                states.copy(), system.to_controls(values) if are_actions else values.copy()
            )

        return np.asarray(
            (system.barrier(after(answers)) >= 0) | ~(system.margin(after(evasive)) >= 0)
        )

    def _note_rejected(self, count: int) -> None:
        if not self.rejected_steps:
            _warn(
                f"the override {self.name} answered with a control that is unsafe, past the limits "
                "or not finite. The gate applies the evasive manoeuvre in its place"
            )
        self.rejected_steps += count

    def _note_outside(self, states: Array, barriers: Array) -> None:
        is_inside = barriers[0] >= -ROUNDING
        if not is_inside:
            cause = "Either the episode started outside the safe set, or the model is wrong"
            cause += "" if self._robust else ". The override steers back where it can"
        elif self._robust:
            cause = "The backup controller is not shown to be safe from there, under the errors"
        else:
            cause = "Even the evasive manoeuvre breaks the constraint: try `barrierbench verify`"
        if cause not in self._causes:
            self._causes.add(cause)
            where = f"h = {barriers[0]:.3g} at the state {states[0].round(4).tolist()}"
            _warn(f"safety is not guaranteed: {where}. {cause}")
        self.outside_steps += len(states)


def _warn(message: str) -> None:
    warnings.warn(message, SafetyWarning, stacklevel=6)
