"""A system as a search sees it, so that no slip in a search can change what the gate relies on."""

import copy
from typing import Any, Protocol

import numpy as np

from .system import Array, System


class SystemLike(Protocol):
    """What a search may ask of a system. Its parameters can be read by their names too."""

    state_size: int
    control_low: Array
    control_high: Array
    barrier_lambda: float
    dt: float

    @property
    def limits(self) -> tuple[Array, Array]: ...
    def step(self, states: Array, controls: Array) -> Array: ...
    def margin(self, states: Array) -> Array: ...
    def barrier(self, states: Array) -> Array: ...
    def evasive(self, states: Array) -> Array: ...
    def features(self, states: Array) -> Array: ...
    def start(self, rng: np.random.Generator) -> Array: ...
    def to_controls(self, actions: Array) -> Array: ...
    def to_actions(self, controls: Array) -> Array: ...
    def constraint(
        self, states: Array, controls: Array, barriers: Array | None = None
    ) -> Array: ...


class SystemView:
    """Has the system's methods and its present values, and cannot change them.

    Arrays, lists and dicts come as copies, and what is assigned stays in the view.
    """

    def __init__(self, system: System) -> None:
        self._viewed = system

    def __getattr__(self, name: str) -> Any:
        return _detached(getattr(self._viewed, name))

    def __reduce__(self) -> tuple[Any, ...]:
        return SystemView, (self._viewed,)


def viewed(system: Any) -> System:
    """Returns the system itself, given it or a view of it."""
    if isinstance(system, SystemView):
        return system._viewed
    return system


def _detached(value: Any) -> Any:
    if isinstance(value, System):
        return SystemView(value)
    if type(value) is tuple:
        return tuple(map(_detached, value))
    if isinstance(value, np.ndarray | list | dict):
        return copy.copy(value)
    return value
