"""What all overrides share: find the unsafe controls, and leave the others untouched."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from ...envs.compiled.jit import kernel
from ...envs.system import Array, System, as_rows, to_actions, to_controls
from ..rllib.clock import Clock
from ..seeding import stream
from ..settings import OverrideSettings
from .search import Problem, Search, slack


class Override(ABC):
    """Call it with states (N, n) and nominal controls (N, m) to get the controls to apply.

    A subclass says what to apply in place of an unsafe control, in `replace`.
    """

    settings_model: ClassVar[type[OverrideSettings]] = OverrideSettings

    def __init__(self, system: System, settings: Any = None, seed: int | None = 0) -> None:
        self.system = system
        self.settings: Any = settings or self.settings_model()
        self.rng = stream(seed, "override")
        self.clock = Clock()
        self._limits = system.limits
        self._axes = len(system.control_low)
        self._screen = Search(_screen, system)

    @abstractmethod
    def replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        """Safe controls for rows whose nominal control is finite, within limits and unsafe.

        `evasive` is ũ and `barriers` is h of those states.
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
        applied, rows, controls = self._overrule(states, self._controls(nominal), False)
        applied[rows] = controls
        return applied

    def on_actions(self, states: Array, actions: Array) -> Array:
        """The same, from and to actions in [−1, 1]. The result is float64 and must stay so."""
        actions = as_rows(actions, self._axes, "actions")
        applied, rows, controls = self._overrule(states, actions, True)
        _put_as_actions(applied, rows, controls, *self._limits)
        return applied

    def _overrule(self, states: Array, given: Array, are_actions: bool) -> tuple[Array, ...]:
        """What was given within its limits, the rows to change, and their new controls."""
        system, clock = self.system, self.clock
        states = as_rows(states, system.state_size, "states", len(given))
        with clock.barrier:
            barriers = system.barrier(states)
        if barriers.shape != (len(states),):
            raise ValueError("a system's barrier must give one number for each state")
        with clock.constraint:
            applied, rows, states, nominal, barriers, all_finite = self._screen(
                states, barriers, given, are_actions
            )
        if len(rows) == 0:
            return applied, rows, nominal
        with clock.evasive:
            # ũ can exceed the limits, but only outside the safe set or by rounding.
            controls = _clip(self._controls(system.evasive(states), len(rows)), *self._limits)
        if all_finite:
            controls = self._controls(self.replace(states, nominal, controls, barriers), len(rows))
        elif (ok := _finite_rows(given)[rows]).any():
            controls[ok] = self.replace(states[ok], nominal[ok], controls[ok], barriers[ok])
        return applied, rows, controls

    def _controls(self, values: Array, count: int | None = None) -> Array:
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
) -> tuple[Array, Array, Array, Array, Array, bool]:
    """What was given, clipped; the rows that are not finite or lack c_h ≥ 0; their states, nominal
    controls and barriers; and whether all rows were finite.

    It is all one kernel because, at 30 rows, a call costs as much as the work.
    """
    if are_actions:
        clipped = _clip(given, np.full(len(low), -1.0), np.ones(len(low)))
        nominal = to_controls(clipped, low, high)
    else:
        clipped = nominal = _clip(given, low, high)
    finite = _finite_rows(given)
    values = slack(Problem(model, states, barriers, nominal, low, high), nominal, finite)
    rows = np.flatnonzero(~(values >= 0))
    failing = _take(states, rows), _take(nominal, rows), barriers[rows]
    return (clipped, rows, *failing, bool(finite.all()))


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
def _take(values: Array, rows: Array) -> Array:
    taken = np.empty((len(rows), values.shape[1]))
    for slot, column in np.ndindex(taken.shape):
        taken[slot, column] = values[rows[slot], column]
    return taken


@kernel
def _put_as_actions(target: Array, rows: Array, controls: Array, low: Array, high: Array) -> None:
    actions = to_actions(controls, low, high)
    for slot, axis in np.ndindex(actions.shape):
        target[rows[slot], axis] = actions[slot, axis]
