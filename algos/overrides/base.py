"""What all overrides share: find the unsafe controls, and leave the others untouched."""

import warnings
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...envs.approval import SafetyWarning
from ...envs.compiled.jit import kernel
from ...envs.system import ROUNDING, Array, System, as_rows, take, to_actions, to_controls
from ..rllib.clock import Clock
from ..seeding import stream
from ..settings import OverrideSettings
from .recovery import recover
from .search import Problem, Search, slack


class Decision(NamedTuple):
    controls: Array
    """(N, m): what to apply."""
    overridden: Array
    """(N,): whether that is not the nominal control, clipped to its limits."""
    guaranteed: Array
    """(N,): false where h < 0, beyond rounding, or the state is not finite."""


class Override(ABC):
    """Call it with states (N, n) and nominal controls (N, m) to get the controls to apply.

    A subclass says what to apply in place of an unsafe control, in `replace`.
    """

    settings_model: ClassVar[type[OverrideSettings]] = OverrideSettings
    outside_steps = 0
    """How many rows so far had no guarantee."""

    def __init__(self, system: System, settings: Any = None, seed: int | None = 0) -> None:
        self.system = system
        self.settings: Any = settings or self.settings_model()
        self.rng = stream(seed, "override")
        self.clock = Clock()
        self._limits = system.limits
        self._axes = len(system.control_low)
        self._screen = Search(_screen, system)
        self._barrier = system.barrier if self._screen.is_compiled else self._finite_barrier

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
        return {"rng": self.rng.bit_generator.state}

    def set_state(self, state: dict[str, Any]) -> None:
        self.rng.bit_generator.state = state["rng"]

    def __call__(self, states: Array, nominal: Array) -> Array:
        return self._overrule(states, nominal, are_actions=False)[0]

    def on_actions(self, states: Array, actions: Array) -> Array:
        """The same, from and to actions in [−1, 1]. The result is float64 and must stay so."""
        return self._overrule(states, actions, are_actions=True)[0]

    def decide(self, states: Array, nominal: Array, *, are_actions: bool = False) -> Decision:
        """What calling the override does, with the reasons."""
        applied, guaranteed = self._overrule(states, nominal, are_actions)
        within_limits = np.clip(nominal, *((-1, 1) if are_actions else self._limits))
        overridden = (applied != within_limits).any(axis=1)
        everyone = np.ones(len(applied), bool)
        return Decision(applied, overridden, everyone if guaranteed is None else guaranteed)

    def guarantees(self, states: Array) -> Array:
        """`Decision.guaranteed`, without deciding anything."""
        return self._barrier(as_rows(states, self.system.state_size, "states")) >= -ROUNDING

    def _overrule(self, states: Array, given: Array, are_actions: bool) -> tuple[Array, Any]:
        """What to apply, and which rows have the guarantee. None stands for all."""
        system, clock, guaranteed = self.system, self.clock, None
        given = as_rows(given, self._axes, "actions" if are_actions else "controls")
        states = as_rows(states, system.state_size, "states", len(given))
        with clock.barrier:
            barriers = self._barrier(states)
        if barriers.shape != (len(states),):
            raise ValueError("a system's barrier must give one number for each state")
        with clock.constraint:
            applied, rows, columns, ordinary = self._screen(states, barriers, given, are_actions)
        if len(rows) == 0:
            return applied, guaranteed
        failing, nominal, their_barriers = columns
        if ordinary:
            controls = self._replace(failing, nominal, self._evasive(failing), their_barriers)
        else:
            guaranteed = barriers >= -ROUNDING
            self._count_outside(states, barriers, guaranteed)
            controls = self._sort_out(failing, nominal, their_barriers, _finite_rows(given)[rows])
        if are_actions:
            _put_as_actions(applied, rows, controls, *self._limits)
        else:
            applied[rows] = controls
        return applied, guaranteed

    def _sort_out(self, states: Array, nominal: Array, barriers: Array, usable: Array) -> Array:
        """Controls for failing rows, where not all are safe states with a `usable` nominal."""
        controls = np.tile(np.mean(self._limits, axis=0), (len(states), 1))
        if (known := _finite_rows(states)).any():
            controls[known] = self._evasive(states[known])
        nominal = np.where(usable[:, None], nominal, controls)
        columns = states, nominal, controls, barriers
        if (inside := usable & (barriers >= -ROUNDING)).any():
            controls[inside] = self._replace(*(column[inside] for column in columns))
        if (outside := barriers < -ROUNDING).any():
            with self.clock.constraint:
                controls[outside] = recover(self.system, *(column[outside] for column in columns))
        return controls

    def _count_outside(self, states: Array, barriers: Array, guaranteed: Array) -> None:
        first_time, outside = not self.outside_steps, np.flatnonzero(~guaranteed)
        self.outside_steps += len(outside)
        if first_time and len(outside):
            warnings.warn(
                f"safety is not guaranteed: h = {barriers[outside[0]]:.3g} at the state "
                f"{states[outside[0]].round(4).tolist()}. Either the episode started outside the "
                "safe set, or the model is wrong. The override steers back where it can",
                SafetyWarning,
                stacklevel=4,
            )

    def _finite_barrier(self, states: Array) -> Array:
        """h, and NaN for a state that is not finite, which a user's barrier may not notice."""
        if (finite := _finite_rows(states)).all():
            return self.system.barrier(states)
        barriers = np.full(len(states), np.nan)
        if finite.any():
            barriers[finite] = self.system.barrier(states[finite])
        return barriers

    def _evasive(self, states: Array) -> Array:
        with self.clock.evasive:
            # ũ can exceed the limits, but only outside the safe set or by rounding.
            return _clip(self._controls(self.system.evasive(states), len(states)), *self._limits)

    def _replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        return self._controls(self.replace(states, nominal, evasive, barriers), len(states))

    def _controls(self, values: Array, count: int) -> Array:
        return as_rows(values, self._axes, "controls", count)


@kernel
def _screen(
    model: Any,
    states: Array,
    barriers: Array,
    given: Array,
    low: Array,
    high: Array,
    are_actions: bool,
) -> tuple[Array, Array, tuple[Array, Array, Array], bool]:
    """What was given, clipped; the rows that do not pass; their states, nominal controls and
    barriers; and whether every row has a finite nominal control and a state in the safe set.

    It is all one kernel because, at 30 rows, a call costs as much as the work.
    """
    if are_actions:
        clipped = _clip(given, np.full(len(low), -1.0), np.ones(len(low)))
        nominal = to_controls(clipped, low, high)
    else:
        clipped = nominal = _clip(given, low, high)
    ordinary = _finite_rows(given)
    for row in range(len(ordinary)):
        ordinary[row] &= barriers[row] >= -ROUNDING
    values = slack(Problem(model, states, barriers, nominal, low, high), nominal, ordinary)
    rows = np.flatnonzero(~(values >= 0))
    failing = take(states, rows), take(nominal, rows), barriers[rows]
    return clipped, rows, failing, bool(ordinary.all())


@kernel
def _finite_rows(values: Array) -> Array:
    finite = np.ones(len(values), np.bool_)
    for row, axis in np.ndindex(values.shape):
        finite[row] &= np.isfinite(values[row, axis])
    return finite


@kernel
def _clip(values: Array, low: Array, high: Array) -> Array:
    """Values within limits. One that is not finite goes to the middle."""
    clipped = np.empty_like(values)
    for row, axis in np.ndindex(values.shape):
        value = (
            values[row, axis] if np.isfinite(values[row, axis]) else (low[axis] + high[axis]) / 2
        )
        clipped[row, axis] = min(max(value, low[axis]), high[axis])
    return clipped


@kernel
def _put_as_actions(target: Array, rows: Array, controls: Array, low: Array, high: Array) -> None:
    actions = to_actions(controls, low, high)
    for slot, axis in np.ndindex(actions.shape):
        target[rows[slot], axis] = actions[slot, axis]
