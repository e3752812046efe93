"""Runs a built-in system's one-state kernels over batches.

A kernel takes the parameter record `p` first. The record's type tells Numba which system's kernel
to call, so each loop here, and each override's search, is written once for all systems.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numba
import numpy as np
from numba.extending import overload

from ..system import Array, System, as_rows, barrier_slack
from .fingerprint import fingerprint
from .jit import kernel
from .parameters import Parameters

Row = Any
"""One state, control or world inside a kernel: a tuple or a 1-D array of float64."""


class Kernels(NamedTuple):
    step: Callable[..., Row]
    margin: Callable[..., float]
    barrier: Callable[..., float]
    ceiling: Callable[..., float]
    """A bound on h from above that is cheap to compute. The margin will often do."""
    evasive: Callable[..., Row]
    advance: Callable[..., tuple[float, bool]]
    observe: Callable[..., None]
    features: Callable[..., Row]
    barrier_parts: Callable[..., Row]


_KERNELS_BY_RECORD: dict[Any, Kernels] = {}


class CompiledSystem(System):
    parameter_model: ClassVar[type[Parameters]]
    kernels: ClassVar[Kernels]
    world_size: int
    observation_size: int
    feature_size: int
    part_count: int

    def __init__(self, parameters: Any, low: list[float], high: list[float]) -> None:
        self.parameters = parameters
        self.control_low, self.control_high = np.array(low), np.array(high)
        self.dt, self.horizon = parameters.dt, parameters.horizon
        self.barrier_lambda = parameters.barrier_lambda
        self.record = self._record()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The kernels may have changed since the pickle was made, and the record's type with them.
        vars(self).update(state)
        self.record = self._record()

    def _record(self) -> Array:
        """The parameters as a one-row structured array.

        Kernels take that row as `p` and read it by the parameters' names. It is an argument, so a
        change of value does not recompile.
        """
        numbers = self.parameters.model_dump()
        return np.array([(*numbers.values(), 0.0)], _record_type(tuple(numbers), self.kernels))

    @abstractmethod
    def broken_assumptions(self) -> list[str]:
        """What the paper's theorems assume and these parameters do not meet, with the numbers."""

    @functools.cached_property
    def is_compiled(self) -> bool:
        """False for a subclass that replaces part of c_h, which the kernels would not see."""
        parts = ("step", "barrier", "constraint")
        return all(getattr(type(self), part) is getattr(CompiledSystem, part) for part in parts)

    def step(self, states: Array, controls: Array) -> Array:
        states = self._states(states)
        return _step_all(self.record, states, self._controls(controls, states))

    def margin(self, states: Array) -> Array:
        return _margin_all(self.record, self._states(states))

    def barrier(self, states: Array) -> Array:
        return _barrier_all(self.record, self._states(states))

    def barrier_parts(self, states: Array) -> Array:
        if not self.is_compiled:
            return super().barrier_parts(states)
        return _parts_all(self.record, self._states(states), self.part_count)

    def evasive(self, states: Array) -> Array:
        return _evasive_all(self.record, self._states(states), len(self.control_low))

    def constraint(self, states: Array, controls: Array, barriers: Array | None = None) -> Array:
        if not self.is_compiled:
            return super().constraint(states, controls, barriers)
        states = self._states(states)
        barriers = self.barrier(states) if barriers is None else np.asarray(barriers, np.float64)
        if barriers.shape != (len(states),):
            raise ValueError(f"barriers must have shape ({len(states)},), got {barriers.shape}")
        return _constraint_all(self.record, states, self._controls(controls, states), barriers)

    def advance(self, worlds: Array, controls: Array) -> tuple[Array, Array, Array]:
        worlds = as_rows(worlds, self.world_size, "worlds")
        return _advance_all(self.record, worlds, self._controls(controls, worlds))

    def observe(self, worlds: Array) -> Array:
        worlds = as_rows(worlds, self.world_size, "worlds")
        return _observe_all(self.record, worlds, self.observation_size)

    def features(self, states: Array) -> Array:
        return _features_all(self.record, self._states(states), self.feature_size)

    def _states(self, states: Array) -> Array:
        return as_rows(states, self.state_size, "states")

    def _controls(self, controls: Array, states: Array) -> Array:
        return as_rows(controls, len(self.control_low), "controls", len(states))


@functools.cache
def _record_type(names: tuple[str, ...], kernels: Kernels) -> np.dtype:
    """One more field is named after the kernels' code. So the type stands for this very code, in
    this process and in the cache, even where two systems have the same parameters."""
    fields = *names, f"kernels_{fingerprint(*kernels)}"
    dtype = np.dtype([(name, np.float64) for name in fields], align=True)
    _KERNELS_BY_RECORD[numba.from_dtype(dtype)] = kernels
    return dtype


def _by_system(name: str) -> Callable[..., Any]:
    """A function for use in kernels that stands for the kernel `name` of p's system."""

    def call(p: Any, *arguments: Any) -> Any:
        return getattr(_KERNELS_BY_RECORD[numba.from_dtype(p.dtype)], name)(p, *arguments)

    @overload(call, strict=False, jit_options={"forceinline": True})
    def choose(p: Any, *arguments: Any) -> Callable[..., Any]:
        chosen = getattr(_KERNELS_BY_RECORD[p], name)
        return lambda p, *arguments: chosen(p, *arguments)

    return call


_step, _margin, _barrier, _ceiling, _evasive, _advance, _observe, _features, _parts = map(
    _by_system, Kernels._fields
)


@kernel
def store(target: Array, values: Row, offset: int = 0) -> None:
    for index in range(len(values)):
        target[offset + index] = values[index]


@kernel
def _is_finite(values: Row) -> bool:
    total = 0.0
    for index in range(len(values)):
        total += 0.0 * values[index]
    return total == 0.0


@kernel
def screened_constraint(p: Parameters, state: Row, control: Row, barrier: float) -> float:
    """c_h of one control where it is non-negative, and otherwise some negative bound on it.

    Most points that a search tries are unsafe by the ceiling alone.
    """
    moved = _step(p, state, control)
    bound = barrier_slack(_ceiling(p, moved), barrier, p.barrier_lambda)
    return bound if bound < 0 else barrier_slack(_barrier(p, moved), barrier, p.barrier_lambda)


# min and max can drop a NaN and so make it look safe. The loops below return NaN instead.


@kernel
def _constraint_all(record: Array, states: Array, controls: Array, barriers: Array) -> Array:
    p, values = record[0], np.full(len(states), np.nan)
    for row in range(len(states)):
        if _is_finite(controls[row]):
            after = _barrier(p, _step(p, states[row], controls[row]))
            values[row] = barrier_slack(after, barriers[row], p.barrier_lambda)
    return values


@kernel
def _barrier_all(record: Array, states: Array) -> Array:
    values = np.full(len(states), np.nan)
    for row in range(len(states)):
        if _is_finite(states[row]):
            values[row] = _barrier(record[0], states[row])
    return values


@kernel
def _margin_all(record: Array, states: Array) -> Array:
    values = np.full(len(states), np.nan)
    for row in range(len(states)):
        if _is_finite(states[row]):
            values[row] = _margin(record[0], states[row])
    return values


@kernel
def _step_all(record: Array, states: Array, controls: Array) -> Array:
    moved = np.empty_like(states)
    for row in range(len(states)):
        store(moved[row], _step(record[0], states[row], controls[row]))
    return moved


@kernel
def _evasive_all(record: Array, states: Array, control_size: int) -> Array:
    controls = np.empty((len(states), control_size))
    for row in range(len(states)):
        store(controls[row], _evasive(record[0], states[row]))
    return controls


@kernel
def _parts_all(record: Array, states: Array, count: int) -> Array:
    parts = np.empty((len(states), count))
    for row in range(len(states)):
        store(parts[row], _parts(record[0], states[row]))
    return parts


@kernel
def _advance_all(record: Array, worlds: Array, controls: Array) -> tuple[Array, Array, Array]:
    worlds = worlds.copy()
    rewards, terminated = np.empty(len(worlds)), np.empty(len(worlds), np.bool_)
    for row in range(len(worlds)):
        rewards[row], terminated[row] = _advance(record[0], worlds[row], controls[row])
    return worlds, rewards, terminated


@kernel
def _observe_all(record: Array, worlds: Array, size: int) -> Array:
    observations = np.zeros((len(worlds), size), np.float32)
    for row in range(len(worlds)):
        _observe(record[0], worlds[row], observations[row])
    return observations


@kernel
def _features_all(record: Array, states: Array, size: int) -> Array:
    features = np.empty((len(states), size), np.float32)
    for row in range(len(states)):
        store(features[row], _features(record[0], states[row]))
    return features
