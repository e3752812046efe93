"""Checks, just before the dynamics, that they get the action that an override approved.

Wrappers may stand between an override and the dynamics. So the override hands an `Approval`
straight to the innermost environment, which holds each step against it.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import numpy as np

from ...common.inputs import InputError
from ..system import Array
from .inspection import attribute_of_each, has_members

_HARMLESS_LAYERS = {
    "CostInInfo",
    "DictInfoToList",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "SystemEnv",
    "TimeLimit",
}
"""An error does not list these among the wrappers that may be at fault."""


class BypassError(RuntimeError):
    """A step was about to be taken that the override had not approved."""


class Approval(NamedTuple):
    """Permission for one step from these states with these actions. Without them it allows none."""

    wrappers: str
    """The names of the wrappers between the override and the dynamics, for the error."""
    states: Array | None = None
    actions: Array | None = None

    def spend(self, states: Array, actions: Array, moving: Array) -> "Approval":
        """Uses the permission up, and returns an approval that allows no further step.

        Args:
            states: The states from which the dynamics are about to step.
            actions: The actions that reached them.
            moving: Which rows take the step. The others only start a new episode.

        Raises:
            BypassError: If this is not the step that was approved.
        """
        if self.states is None or self.actions is None:
            cause = "repeats the action, or takes steps of its own"
        elif not _same(states, self.states, moving):
            cause = 'changes the state or info["state"], so that the override saw another state'
        elif not _same(np.clip(actions, -1, 1), self.actions.clip(-1, 1), moving):
            cause = "rescales, rounds, delays or replaces the action"
        else:
            return Approval(self.wrappers)
        raise BypassError(
            f"the override was about to be bypassed: something between it and the system {cause}. "
            f"The wrappers there: {self.wrappers or 'none'}. Wrap the system in SafeActions "
            "first, and put such a wrapper outside it"
        )


def _same(first: Array, second: Array, rows: Array) -> bool:
    """Returns whether the arrays are equal in these rows, where a NaN equals a NaN."""
    if first.shape != second.shape:
        return False
    are_both_nan = np.isnan(first) & np.isnan(second)
    are_equal = (first == second) | are_both_nan
    return bool(are_equal[rows].all())


class Approver:
    """Hands approvals past the wrappers of a single or a vector environment, to its dynamics."""

    def __init__(self, env: Any) -> None:
        self._core = env.unwrapped
        self._has_members = has_members(self._core)
        self._count = self._core.num_envs if self._has_members else 1
        self._wrappers = ", ".join(_wrapper_names(env))
        if not all(attribute_of_each(self._core, "checks_approval")):
            raise InputError(
                f"{self._core} is not made by make_env or make_vector_env, so nothing would check "
                "that its dynamics get the approved actions and follow the model. Make it with one "
                "of those, or give it a LookAhead"
            )

    def open_for(self, states: Array, actions: Array) -> AbstractContextManager[None]:
        """Returns a block that lets one step through: from these states, with these actions."""
        # A wrapper may change the caller's array in place.
        actions = actions.copy()
        if not self._has_members:
            return self._holding([Approval(self._wrappers, states, actions)])
        # Each member is a batch of one row.
        rows = zip(states[:, None], actions[:, None])
        return self._holding([Approval(self._wrappers, state, action) for state, action in rows])

    def closed(self) -> AbstractContextManager[None]:
        """Returns a block that lets no step through."""
        return self._holding([Approval(self._wrappers)] * self._count)

    @contextmanager
    def _holding(self, approvals: Sequence[Approval]) -> Iterator[None]:
        self._hand_over(approvals)
        yield
        # This is skipped after an error, which ends an asynchronous member's process.
        self._hand_over([None] * self._count)

    def _hand_over(self, approvals: Sequence[Approval | None]) -> None:
        if self._has_members:
            self._core.set_attr("approval", approvals)
        else:
            self._core.approval = approvals[0]


def _wrapper_names(env: Any) -> list[str]:
    """Returns the name of each kind of wrapper around the dynamics that might change a step."""
    core = env.unwrapped
    names = []
    while env is not core:
        names.append(type(env).__name__)
        env = env.env
    if has_members(core):
        # A member may be in another process, but it prints as <Outer<Inner<Env instance>>>.
        for description in core.call("__str__"):
            names += re.findall(r"<(\w+)(?=<)", description)
    return [name for name in dict.fromkeys(names) if name not in _HARMLESS_LAYERS]
