"""What all overrides share: find the unsafe controls, and leave the others untouched."""

import functools
import warnings
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...envs.approval import SafetyWarning, known_from, known_size
from ...envs.robust import not_covered
from ...envs.system import ROUNDING, Array, System, as_rows
from ..rllib.clock import Clock
from ..seeding import stream
from ..settings import OverrideSettings
from .penalty import Penalty
from .recovery import Recovery
from .screening import finite_barrier, finite_rows, put, screen
from .search import Search
from .shortcut import Shortcut


class Decision(NamedTuple):
    controls: Array
    """(N, m): what to apply."""
    overridden: Array
    """(N,): whether that is not the nominal control, clipped to its limits."""
    guaranteed: Array
    """(N,): false where h < 0, beyond rounding, or the state is not finite. Under an
    uncertainty that the override does not withstand, false everywhere."""


class Override(ABC):
    """Call it with states (N, n) and nominal controls (N, m) to get the controls to apply.

    A subclass says what to apply in place of an unsafe control, in `replace`.
    """

    settings_model: ClassVar[type[OverrideSettings]] = OverrideSettings
    outside_steps = 0
    """How many rows so far had no guarantee."""

    def __init__(self, system: System, settings: Any = None, seed: int | None = 0) -> None:
        self.settings: Any = settings or self.settings_model()
        bounds = system.error_bounds
        self._robust = system.robust_model(bounds) if bounds and self.settings.robust else None
        self.exact_system, self.system = system, self._robust or system
        """Under uncertainty `system` is the robust model, whose states include what is pending."""
        self._promises = bool(self._robust or not bounds)
        if not self._promises and self.settings.robust:
            warnings.warn(not_covered(type(system).__name__), SafetyWarning, stacklevel=2)
        self.rng = stream(seed, "override")
        self.clock, self.penalty = Clock(), Penalty(self.settings)
        self._limits = system.limits
        self._axes = len(system.control_low)
        self._screen, self._recover = Search(screen, self.system), Recovery(self.system)

    @abstractmethod
    def replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        """Safe controls for rows whose nominal control is finite, within limits and unsafe.

        `evasive` is ũ and `barriers` is h of those states, which are all in the safe set.
        """

    def learn(self, states: Array, nominal: Array) -> dict[str, float]:
        """Called in training after each epoch, with all its steps. Returns metrics to record."""
        return {}

    def get_state(self) -> dict[str, Any]:
        """What checkpoints must hold: arrays, numbers and strings, in lists and dicts."""
        return {"rng": self.rng.bit_generator.state, "penalty": self.penalty.get_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        self.rng.bit_generator.state = state["rng"]
        self.penalty.set_state(state.get("penalty", [0, 0.0]))

    def __call__(self, states: Array, nominal: Array, pending: Array | None = None) -> Array:
        """With a delay, `pending` (N, delay, m) are chosen already and yet to act, oldest first."""
        return self._overrule(self.known(states, pending), nominal, are_actions=False)[0]

    def on_actions(self, states: Array, actions: Array, pending: Array | None = None) -> Array:
        """The same, from and to actions in [−1, 1]. The result is float64 and must stay so."""
        return self._overrule(self.known(states, pending), actions, are_actions=True)[0]

    def decide(
        self,
        states: Array,
        nominal: Array,
        pending: Array | None = None,
        *,
        are_actions: bool = False,
    ) -> Decision:
        """What calling the override does, with the reasons."""
        applied, guaranteed = self._overrule(self.known(states, pending), nominal, are_actions)
        within_limits = np.clip(nominal, *((-1, 1) if are_actions else self._limits))
        overridden = (applied != within_limits).any(axis=1)
        guaranteed = np.ones(len(applied), bool) if guaranteed is None else guaranteed
        return Decision(applied, overridden, guaranteed)

    def guarantees(self, states: Array) -> Array:
        """`Decision.guaranteed`, without deciding anything."""
        states = self.known(states)
        return self._inside(states, finite_barrier(self.system, states)) & self._promises

    def known(self, states: Array, pending: Array | None = None) -> Array:
        """States of `system`, from measured ones with the pending controls apart or appended."""
        exact, size = self.exact_system, self.system.state_size
        if exact.error_bounds is None and pending is None:
            return as_rows(states, size, "states")
        delay, states = exact.error_bounds.delay if exact.error_bounds else 0, np.asarray(states)
        if pending is not None:
            states = as_rows(states, exact.state_size, "states")
            if np.shape(pending) != (shape := (len(states), delay, self._axes)):
                raise ValueError(f"pending must have shape {shape}, got {np.shape(pending)}")
            states = known_from({"state": states, "pending": np.clip(pending, *self._limits)})
        if states.shape[1:] == (exact.state_size,) != (size,):
            raise ValueError(f'with a delay of {delay}, the override needs pending=info["pending"]')
        is_whole = states.shape[1:] == (known_size(exact),)
        return as_rows(states[:, :size] if is_whole else states, size, "states")

    def __getstate__(self) -> dict[str, Any]:
        # In a copy, the shortcut would go on with the original's weights.
        return {key: value for key, value in vars(self).items() if key != "_shortcut"}

    @functools.cached_property
    def _shortcut(self) -> Shortcut | None:
        """Never for a subclass, whose changes a kernel could not see."""
        is_built_in = "_in_one_call" in vars(type(self)) and "replace" not in vars(self)
        is_possible = is_built_in and self._promises and self._screen.is_compiled
        return self._in_one_call() if is_possible else None

    def _in_one_call(self) -> Shortcut | None:
        return None

    def _overrule(self, states: Array, given: Array, are_actions: bool) -> tuple[Array, Any]:
        """What to apply, and which rows have the guarantee. None stands for all."""
        clock, guaranteed = self.clock, None
        given = as_rows(given, self._axes, "actions" if are_actions else "controls", len(states))
        if shortcut := self._shortcut:
            applied = shortcut(states, given, are_actions, clock)
            if applied is not None:
                return applied, None
        with clock.constraint:
            found = self._screen.on(states, given, are_actions)
        applied, rows, columns, ordinary, for_barrier, for_evasive = found
        clock.constraint.seconds -= for_barrier + for_evasive
        clock.barrier.seconds += for_barrier
        clock.evasive.seconds += for_evasive
        if not ordinary:
            guaranteed = np.ones(len(states), bool)
            guaranteed[rows] = inside = self._inside(columns[0], columns[3])
            self._count_outside(columns[0][~inside], columns[3][~inside])
        if not self._promises:
            guaranteed = np.zeros(len(states), bool)
            self.outside_steps += len(states)
        if len(rows) == 0:
            return applied, guaranteed
        if ordinary:
            controls = self._replace(*columns)
        else:
            controls = self._sort_out(finite_rows(given)[rows], *columns)
        put(applied, rows, controls, *self._limits, are_actions)
        return applied, guaranteed

    def _inside(self, states: Array, barriers: Array) -> Array:
        inside = barriers >= -ROUNDING
        if self._robust and (doubtful := barriers < -ROUNDING).any():
            inside[doubtful] = self._robust.may_be_safe(states[doubtful])
        return inside

    def _sort_out(
        self, usable: Array, states: Array, nominal: Array, controls: Array, barriers: Array
    ) -> Array:
        """For failing rows that are not all safe with a `usable` nominal. `controls` is ũ."""
        columns = states, np.where(usable[:, None], nominal, controls), controls, barriers
        if (inside := usable & (barriers >= -ROUNDING)).any():
            controls[inside] = self._replace(*(column[inside] for column in columns))
        # A robust model's ũ steers inwards by itself, and its guarantee rests on getting that.
        if not self._robust and (outside := barriers < -ROUNDING).any():
            with self.clock.constraint:
                controls[outside] = self._recover(*(column[outside] for column in columns))
        return controls

    def _count_outside(self, states: Array, barriers: Array) -> None:
        if not self._promises:
            return
        if len(states) and not self.outside_steps:
            warnings.warn(
                f"safety is not guaranteed: h = {barriers[0]:.3g} at the state "
                f"{states[0].round(4).tolist()}. Either the episode started outside the "
                "safe set, or the model is wrong. The override steers back where it can",
                SafetyWarning,
                stacklevel=4,
            )
        self.outside_steps += len(states)

    def _replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        controls = self.replace(states, nominal, evasive, barriers)
        return as_rows(controls, self._axes, "controls", len(states))
