"""What all overrides share: find the unsafe controls, and leave the others untouched."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from ...envs.jit import kernel
from ...envs.system import Array, System, as_rows, to_actions, to_controls
from ..clock import Clock
from ..seeding import stream
from ..settings import OverrideSettings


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
        applied, finite = _clip(self._controls(nominal), *self._limits)
        rows, controls = self._overrule(states, applied, finite)
        applied[rows] = controls
        return applied

    def on_actions(self, states: Array, actions: Array) -> Array:
        """The same, from and to actions in [−1, 1]. The result is float64 and must stay so."""
        applied, nominal, finite = _admit(as_rows(actions, self._axes, "actions"), *self._limits)
        rows, controls = self._overrule(states, nominal, finite)
        _put_as_actions(applied, rows, controls, *self._limits)
        return applied

    def _overrule(self, states: Array, nominal: Array, finite: Array) -> tuple[Array, Array]:
        """The rows to change, and their new controls."""
        system, clock = self.system, self.clock
        states = as_rows(states, system.state_size, "states", len(nominal))
        with clock.barrier:
            barriers = system.barrier(states)
        with clock.constraint:
            slack = system.constraint(states, nominal, barriers)
        rows, states, nominal, barriers, all_finite = _failing(
            slack, finite, states, nominal, barriers
        )
        if len(rows) == 0:
            return rows, nominal
        with clock.evasive:
            # ũ can exceed the limits, but only outside the safe set or by rounding.
            controls, _ = _clip(self._controls(system.evasive(states), len(rows)), *self._limits)
        if all_finite:
            controls = self._controls(self.replace(states, nominal, controls, barriers), len(rows))
        elif (ok := finite[rows]).any():
            controls[ok] = self.replace(states[ok], nominal[ok], controls[ok], barriers[ok])
        return rows, controls

    def _controls(self, values: Array, count: int | None = None) -> Array:
        return as_rows(values, self._axes, "controls", count)


@kernel
def _clip(values: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Values within limits, and which rows were finite."""
    clipped, finite = np.empty_like(values), np.ones(len(values), np.bool_)
    for row, axis in np.ndindex(values.shape):
        value = values[row, axis]
        if not np.isfinite(value):
            value, finite[row] = (low[axis] + high[axis]) / 2, False
        clipped[row, axis] = min(max(value, low[axis]), high[axis])
    return clipped, finite


@kernel
def _failing(
    slack: Array, finite: Array, states: Array, nominal: Array, barriers: Array
) -> tuple[Array, Array, Array, Array, bool]:
    """The rows that are not finite or do not have c_h ≥ 0, and their part of each column."""
    if len(slack) != len(states) or len(barriers) != len(states):
        raise ValueError("a system's barrier must give one number for each state")
    rows = np.flatnonzero(~(finite & (slack >= 0)))
    return rows, _take(states, rows), _take(nominal, rows), barriers[rows], bool(finite.all())


@kernel
def _take(values: Array, rows: Array) -> Array:
    taken = np.empty((len(rows), values.shape[1]))
    for slot, column in np.ndindex(taken.shape):
        taken[slot, column] = values[rows[slot], column]
    return taken


@kernel
def _admit(actions: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The actions clipped, the controls they stand for, and which rows were finite."""
    clipped, finite = _clip(actions, -np.ones(len(low)), np.ones(len(low)))
    return clipped, to_controls(clipped, low, high), finite


@kernel
def _put_as_actions(target: Array, rows: Array, controls: Array, low: Array, high: Array) -> None:
    actions = to_actions(controls, low, high)
    for slot, axis in np.ndindex(actions.shape):
        target[rows[slot], axis] = actions[slot, axis]
