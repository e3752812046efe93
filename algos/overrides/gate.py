"""The gate: the one place that decides which control a plant gets, and whether that is guaranteed.

decision.py has its rule for the safe set. This file adds the way back from outside that set, and
the flag `guaranteed`, which is true only if all of these hold:

1. The system has a guarantee at all, and the gate is on.
2. The applied control passes. Under errors, the last step's guarantee may stand in for that.
3. The state's margin is not negative, whatever the barrier says. Under noise the true state is not
   known, and a margin that is not negative at some corner of the noise will do.
4. Once the step has been taken: the plant did as well as the model.
"""

from typing import NamedTuple

import numpy as np

from ...compiler.kernels.arrays import choose, finite_rows
from ...envs.compiled import models
from ...envs.guarantee import Guarantee
from ...envs.safe_sets.robust import RobustModel
from ...envs.system import ROUNDING, Array, System
from .decision import Outcome, rule_around
from .ledger import Ledger
from .question import Search


class Decision(NamedTuple):
    """What an override applies to a batch of states, and why."""

    controls: Array
    """(N, m): what to apply."""
    overridden: Array
    """(N,): whether that is not the nominal control, clipped to its limits."""
    guaranteed: Array
    """(N,): whether the state is in the safe set, and the control keeps it there."""


class Gate:
    """Decides on each batch of controls, and keeps track of which steps are guaranteed.

    `system` is the robust model, if there is one. `recovery` searches for the way back.
    """

    def __init__(
        self, system: System, guarantee: Guarantee, is_gated: bool, recovery: Search, ledger: Ledger
    ) -> None:
        self.system = system
        self.guarantee = guarantee
        self.covered = np.array(False)
        """For a robust model: whether each row's last step was guaranteed. One value is for all."""
        self._ledger = ledger
        self._recovery = recovery
        self._is_gated = is_gated
        self._robust = system if isinstance(system, RobustModel) else None
        self._model = models.model_of(system)
        self._low, self._high = system.limits
        # A true barrier's backup can miss c_h ≥ 0 by rounding.
        self._backup_floor = self._robust.backup_floor if self._robust else -ROUNDING

    def decide(
        self, states: Array, given: Array, are_actions: bool, search: Search, seconds: Array
    ) -> Decision:
        """Filters the policy's `given` actions or controls. `seconds` gains the time of h and ũ."""
        outcome = self._apply_rule(search, self._is_gated, states, given, are_actions, seconds)
        self._ledger.infeasible_steps += outcome.failures
        if outcome.rejections:
            self._ledger.note_rejected(outcome.rejections)
        # A robust model's backup is its own way back.
        if outcome.failures and self._is_gated and not self._robust:
            self._recover(outcome, states, given, are_actions, seconds)
        return Decision(outcome.applied, outcome.overridden, self._guaranteed(outcome, states))

    def after_step(self, guaranteed: Array, worse: Array) -> Array:
        """Returns a step's flags, once it is known where the plant did `worse` than promised."""
        broken = guaranteed & worse
        if broken.any():
            self._ledger.note_broken(int(broken.sum()))
            self.start_over(broken)
        return guaranteed & ~broken

    def start_over(self, rows: Array | None = None) -> None:
        """No earlier step covers the next states of these rows, or of all."""
        if rows is not None and self.covered.shape == np.shape(rows):
            self.covered = self.covered & np.logical_not(rows)
        else:
            self.covered = np.array(False)

    def _apply_rule(
        self,
        search: Search,
        tests_answers: bool,
        states: Array,
        given: Array,
        are_actions: bool,
        seconds: Array,
    ) -> Outcome:
        # By position, since Numba's keywords are slow.
        fields = rule_around(search.propose)(
            self._model,
            self._low,
            self._high,
            self._backup_floor,
            tests_answers,
            states,
            given,
            are_actions,
            seconds,
            search.arguments,
        )
        return Outcome._make(fields)

    def _guaranteed(self, outcome: Outcome, states: Array) -> Array:
        if self.guarantee.steps == 0 or not self._is_gated:
            # The user has been told so when the override was made.
            self._ledger.outside_steps += len(states)
            return np.zeros(len(states), bool)
        if self._robust:
            guaranteed = self._guaranteed_under_errors(self._robust, outcome, states)
        elif outcome.failures or outcome.violations:
            guaranteed = outcome.passed & (outcome.margins >= -ROUNDING)
        else:
            return outcome.passed

        if not guaranteed.all():
            row = int(guaranteed.argmin())
            cause = self._why_not(outcome.barriers[row], outcome.margins[row])
            count = np.count_nonzero(~guaranteed)
            self._ledger.note_outside(int(count), cause, states[row], outcome.barriers[row])
        return guaranteed

    def _guaranteed_under_errors(
        self, model: RobustModel, outcome: Outcome, states: Array
    ) -> Array:
        """Returns the flags for a robust model.

        With h > 0, a measured state is safe by itself. Noise can take h to 0 or below while the
        last step's guarantee still covers the true state, as long as the backup stays in charge.
        """
        guaranteed = outcome.passed.copy()
        at_the_edge = outcome.barriers <= 0
        if at_the_edge.any():
            if self.guarantee.steps is None:
                # Below 0 no control passes, so the backup has been applied. That keeps a guarantee
                # for good, unless the noise cannot explain what was measured.
                guaranteed |= outcome.barriers < -ROUNDING
                guaranteed[at_the_edge] &= model.may_be_safe(states[at_the_edge])
            first_steps = at_the_edge & guaranteed & ~self._covered_rows(len(states))
            if first_steps.any():
                guaranteed[first_steps] = self._can_start(model, states[first_steps])
        if outcome.violations:
            looks_unsafe = ~(outcome.margins >= -ROUNDING)
            guaranteed[looks_unsafe] &= model.may_keep_margin(states[looks_unsafe])
        self.covered = guaranteed.copy()
        return guaranteed

    def _covered_rows(self, count: int) -> Array:
        """Says which rows follow a guaranteed step. None does in a batch of another size."""
        if self.covered.shape in ((), (count,)):
            return self.covered
        return np.zeros(count, bool)

    def _can_start(self, model: RobustModel, states: Array) -> Array:
        """With no guaranteed step behind it, a state must be safe under every error by itself."""
        if self.guarantee.steps is None:
            return model.clearance(states) >= 0
        return model.clearance(states) >= model.backup_floor

    def _why_not(self, barrier: float, margin: float) -> str:
        if not barrier >= -ROUNDING:
            cause = "Either the episode started outside the safe set, or the model is wrong"
            if self._robust:
                return cause
            return f"{cause}. The override steers back where it can"
        if self._robust:
            return "The backup controller is not shown to be safe from there, under the errors"
        if not margin >= -ROUNDING:
            return "The margin is negative there, although h is not: try `barrierbench verify`"
        if self.guarantee.steps:
            return "No control renews the finite guarantee, so the backup controller is in charge"
        return "Even the evasive manoeuvre breaks the constraint: try `barrierbench verify`"

    def _recover(
        self, outcome: Outcome, states: Array, given: Array, are_actions: bool, seconds: Array
    ) -> None:
        """Outside the safe set, replaces the outcome's ũ by a control that steers back."""
        rows = np.flatnonzero(outcome.barriers < -ROUNDING)
        if len(rows) == 0:
            return
        states = states[rows]
        backups = outcome.applied[rows]
        is_usable = finite_rows(given[rows])
        nominal = choose(is_usable, given[rows], backups)
        # No control can pass here, so the answers are only held to the limits.
        recovered = self._apply_rule(self._recovery, False, states, nominal, are_actions, seconds)
        if recovered.rejections:
            self._ledger.note_rejected(recovered.rejections)

        is_taken = np.ones(len(rows), bool)
        if self.guarantee.steps:
            # A finite guarantee may still be running, and it is the backup that keeps it.
            after_answer = self._next_states(states, recovered.applied, are_actions)
            after_backup = self._next_states(states, backups, are_actions)
            leads_back = self.system.barrier(after_answer) >= 0
            backup_fails = ~(self.system.margin(after_backup) >= 0)
            is_taken = leads_back | backup_fails
        outcome.applied[rows[is_taken]] = recovered.applied[is_taken]
        outcome.overridden[rows[is_taken]] = (recovered.overridden | ~is_usable)[is_taken]

    def _next_states(self, states: Array, values: Array, are_actions: bool) -> Array:
        controls = self.system.to_controls(values) if are_actions else values
        return models.steps(self._model, states, controls)
