"""A system as a search sees it, so that no slip in a search can change what the gate relies on."""

import copy
from typing import Any, cast

import numpy as np

from .system import System


class SystemView:
    """Has the system's methods and its present values, and cannot change them.

    Arrays, lists and dicts come as copies, and what is assigned stays in the view.
    """

    def __init__(self, system: System) -> None:
        self._viewed = system

    def __getattr__(self, name: str) -> Any:
        return _detached(getattr(self._viewed, name))

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """For `isinstance`."""
        return type(self._viewed)

    def __reduce__(self) -> tuple[Any, ...]:
        return SystemView, (self._viewed,)


def view_of(system: System) -> System:
    return cast(System, SystemView(system))


def viewed(system: System) -> System:
    """The system itself, from it or from a view of it."""
    return system._viewed if type(system) is SystemView else system


def _detached(value: Any) -> Any:
    if isinstance(value, System):
        return SystemView(value)
    if type(value) is tuple:
        return tuple(map(_detached, value))
    return copy.copy(value) if isinstance(value, np.ndarray | list | dict) else value
