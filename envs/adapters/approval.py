"""The check, just before the dynamics, that they get what an override approved."""

import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import numpy as np

from ...common.inputs import InputError
from ..system import Array
from .inspection import has_members, of_each

_PASSIVE = {
    "CostInInfo",
    "DictInfoToList",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "SystemEnv",
    "TimeLimit",
}


class BypassError(RuntimeError):
    """A step was about to be taken that the override had not approved."""


class Approval(NamedTuple):
    """Permission for one step from these states with these actions. Without them it allows none."""

    wrappers: str
    states: Array | None = None
    actions: Array | None = None

    def spend(self, states: Array, actions: Array, moving: Array) -> "Approval":
        """Raises unless it covers the step of the `moving` rows. Returns what is left of it."""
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
    if first.shape != second.shape:
        return False
    return bool(((first == second) | (first != first) & (second != second))[rows].all())


class Approver:
    """Hands approvals past an environment's wrappers, to where its dynamics are."""

    def __init__(self, env: Any) -> None:
        self._core = core = env.unwrapped
        self._has_members = has_members(core)
        self._count = core.num_envs if self._has_members else 1
        names = []
        while env is not core:
            names.append(type(env).__name__)
            env = env.env
        for member in core.call("__str__") if self._has_members else ():
            names += re.findall(r"<(\w+)(?=<)", member)
        self._wrappers = ", ".join(dict.fromkeys(n for n in names if n not in _PASSIVE))
        if not all(of_each(core, "checks_approval")):
            raise InputError(
                f"{core} is not made by make_env or make_vector_env, so nothing would check that "
                "its dynamics get the approved actions and follow the model. Make it with one of "
                "those, or give it a LookAhead"
            )

    def open_for(self, states: Array, actions: Array) -> AbstractContextManager[None]:
        """Within the block, let this one step through."""
        # A copy, since a wrapper may change the array in place.
        rows = states, actions.copy()
        each = zip(*(part[:, None] for part in rows)) if self._has_members else [rows]
        return self._holding([Approval(self._wrappers, *member) for member in each])

    def closed(self) -> AbstractContextManager[None]:
        """Within the block, let no step through."""
        return self._holding([Approval(self._wrappers)] * self._count)

    @contextmanager
    def _holding(self, approvals: Sequence[Approval]) -> Iterator[None]:
        self._hand_over(approvals)
        yield
        # Not after an error, which ends an asynchronous member's process.
        self._hand_over([None] * self._count)

    def _hand_over(self, approvals: Sequence[Approval | None]) -> None:
        if self._has_members:
            self._core.set_attr("approval", approvals)
        else:
            (self._core.approval,) = approvals
