"""The check, just before the dynamics, that they get what an override approved."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import VectorEnv

from .inputs import Caution
from .system import Array, System

_PASSIVE = {"DictInfoToList", "OrderEnforcing", "PassiveEnvChecker", "SystemEnv", "TimeLimit"}


class BypassError(RuntimeError):
    """A step was about to be taken that the override had not approved."""


class SafetyWarning(Caution, RuntimeWarning):
    """An override's guarantee does not hold."""


class Approval(NamedTuple):
    """Good for one step from these states with these actions. Without them, good for none."""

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


class Gate:
    """Hands approvals past an environment's wrappers, to where its dynamics are."""

    def __init__(self, env: Any) -> None:
        self._core = core = env.unwrapped
        self._has_members = _has_members(core)
        self._count = core.num_envs if self._has_members else 1
        names = []
        while env is not core:
            names.append(type(env).__name__)
            env = env.env
        for member in core.call("__str__") if self._has_members else ():
            names += re.findall(r"<(\w+)(?=<)", member)
        self._wrappers = ", ".join(dict.fromkeys(n for n in names if n not in _PASSIVE))
        if not all(_of_each(core, "checks_approval")):
            warnings.warn(
                f"{core} is not made by make_env or make_vector_env, so nothing checks that its "
                "dynamics get the actions that the override approved",
                SafetyWarning,
                stacklevel=2,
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


def known_from(info: dict[str, Any]) -> Array:
    """What an override may know, from any `info`: the state, then the pending controls."""
    state = np.array(info["state"])
    if "pending" not in info:
        return state
    return np.concatenate([state, np.reshape(info["pending"], (*state.shape[:-1], -1))], axis=-1)


def known_size(system: System) -> int:
    delay = system.error_bounds.delay if system.error_bounds else 0
    return system.state_size + delay * len(system.control_low)


def find_system(env: Any) -> System | None:
    """The system behind a single or batched environment, if it is made from one."""
    systems = _of_each(env.unwrapped, "system")
    if not isinstance(systems[0], System):
        return None
    require_one_model(systems)
    return systems[0]


def require_one_model(systems: Sequence[Any]) -> None:
    if not all(same_model(systems[0], other) for other in systems[1:]):
        raise ValueError(
            "the environments of this batch have different systems, and one override knows only "
            "one: put SafeActions around each of them"
        )


def same_model(first: System, second: Any) -> bool:
    """Whether two systems move and judge a few states alike."""
    if first is second:
        return True
    if not isinstance(second, System) or first.state_size != second.state_size:
        return False
    if not np.array_equal(first.limits, second.limits) or first.error_bounds != second.error_bounds:
        return False
    rng = np.random.default_rng(0)
    states = np.asarray(first.sample(rng, 64), np.float64)
    controls = first.to_controls(rng.uniform(-1, 1, (len(states), len(first.control_low))))
    ours, theirs = (
        np.column_stack([system.step(states, controls), system.margin(states)])
        for system in (first, second)
    )
    return np.array_equal(ours, theirs, equal_nan=True)


def _has_members(core: Any) -> bool:
    return isinstance(core, VectorEnv) and hasattr(core, "set_attr")


def _of_each(core: Any, attribute: str) -> list[Any]:
    if not _has_members(core):
        return [getattr(core, attribute, None)]
    # Asking for what is not there would end an asynchronous member's process.
    if not all(core.call("has_wrapper_attr", attribute)):
        return [None]
    return list(core.get_attr(attribute))
