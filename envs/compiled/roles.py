"""Which of a compiled system's members are its *roles*: the functions on one state that it runs."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ...compiler.kernels.arrays import Record
from ...inputs import InputError
from ..system import System
from .translation import WRITTEN

REQUIRED = ("step", "margin", "evasive")
ROLES = (
    *(*REQUIRED, "settled", "barrier", "ceiling", "barrier_parts", "features"),
    *("reward", "terminal", "advance", "observe"),
)
_ON_BATCHES = "step", "margin", "evasive", "barrier", "barrier_parts", "features", "observe"
_DECLARED = "_declared_roles"
_OF_THE_BARRIER = ("ceiling", "barrier_parts")
_READ_BY = {"settled": "barrier", "ceiling": "barrier", "reward": "advance", "terminal": "advance"}
"""The roles that have no method on batches, each with the method whose default reads it."""

Roles = dict[str, Callable[..., Any]]


def is_for_one_state(member: object) -> bool:
    function = getattr(member, "py_func", member)
    is_plain = inspect.isfunction(function) and function.__code__.co_varnames[:1] != ("self",)
    return isinstance(member, staticmethod) or is_plain


class _Role:
    """A role as a member of its class. It is the function on one state, as it was written, except
    that an instance has the method on batches if there is one."""

    def __init__(self, written: Callable[..., Any], on_batches: Callable[..., Any] | None) -> None:
        self._written = written
        self._on_batches = on_batches

    def __get__(self, system: System | None, owner: type) -> Callable[..., Any]:
        written = self._written
        on_batches = self._on_batches
        if system is not None and on_batches:
            return on_batches.__get__(system, owner)

        def role(first: Any, *others: Any, **keywords: Any) -> Any:
            # A subclass may call its parent's method as `Parent.step(self, states, controls)`.
            is_batch = isinstance(first, System) and (not others or np.ndim(others[0]) == 2)
            if on_batches and is_batch:
                return on_batches(first, *others, **keywords)
            return _call(written, first, *others, **keywords)

        vars(role)[WRITTEN] = written
        return role


def _call(written: Callable[..., Any], p: Record, *others: Any, **keywords: Any) -> Any:
    """For `p`, plain Python takes a system or its parameters. A kernel needs the record."""
    is_kernel = hasattr(written, "py_func")
    return written(p.record[0] if is_kernel and hasattr(p, "record") else p, *others, **keywords)


def or_for_one_state(on_batches: Callable[..., Any]) -> Callable[..., Any]:
    """A method on batches that also answers `system.margin(p, state)`, as a static method would."""
    count = on_batches.__code__.co_argcount

    @functools.wraps(on_batches)
    def method(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if len(arguments) == count and on_batches.__name__ in self._one_state:
            return _call(self._one_state[on_batches.__name__], *arguments)
        return on_batches(self, *arguments, **keywords)

    return method


def take_roles(cls: type, batched: type) -> Roles:
    """Returns all roles of a new class. Its instances get the methods of `batched` for them."""
    members = {role: getattr(cls, role) for role in ROLES if is_for_one_state(vars(cls).get(role))}
    declared = {role: getattr(member, WRITTEN, member) for role, member in members.items()}
    for role, written in declared.items():
        setattr(cls, role, _Role(written, getattr(batched, role, None)))
    setattr(cls, _DECLARED, declared)

    roles: Roles = {}
    for base in reversed(cls.__mro__):
        added = vars(base).get(_DECLARED, {})
        if "barrier" in added:
            # These describe the barrier of a parent, and would be wrong for another.
            roles = {role: roles[role] for role in roles if role not in _OF_THE_BARRIER}
        roles |= added
    return roles


def require_roles(system: Any) -> None:
    """Refuses a role that is missing, and a member with a role's name that nothing would call."""
    name = type(system).__name__
    roles = system._one_state
    for role in ROLES:
        member = inspect.getattr_static(system, role, None)
        if isinstance(member, _Role):
            continue
        is_unread = role in _READ_BY and callable(getattr(system, role, None))
        is_static = role not in vars(system) and is_for_one_state(member)
        if is_static or (is_unread and system.is_usual(_READ_BY[role])):
            raise InputError(
                f"{name}.{role} would be ignored. Write it as a static method that takes the "
                "parameters `p` in place of `self`, in the body of a subclass of CompiledSystem"
            )
    needs_reward = "advance" not in roles
    # A backup controller can be derived, but not one that fits the user's own barrier.
    has_barrier = roles.keys() & {"settled", "barrier", *_OF_THE_BARRIER}
    needs_evasive = has_barrier or not system.is_usual("barrier", "evasive", "constraint")
    for role in ("step", "margin", *["evasive"] * bool(needs_evasive), *["reward"] * needs_reward):
        if role not in roles:
            raise InputError(f"{name} must define {role} as a static method on one state")


def require_batches(system: Any) -> None:
    """A role that is written with `self` gets a batch. This refuses one that expects one state."""
    replaced = [role for role in _ON_BATCHES if not system.is_usual(role)]
    if not replaced:
        return
    # More rows than columns, so that one is not taken for the other.
    world = np.asarray(system.start(np.random.default_rng(0)), np.float64)
    count = len(world) + len(system.control_low) + 1
    for role in replaced:
        rows = np.tile(world if role == "observe" else world[: system.state_size], (count, 1))
        controls = [np.tile(np.mean(system.limits, axis=0), (count, 1))] * (role == "step")
        try:
            shape = np.shape(getattr(system, role)(rows, *controls))
            problem = "" if shape[:1] == (count,) else f"gives the shape {shape} for {count} rows"
        except (ValueError, TypeError, IndexError) as error:
            problem = f"fails on a batch ({error})"
        if problem:
            raise InputError(
                f"{type(system).__name__}.{role} takes `self`, and so must work on batches of "
                f"states, but it {problem}. For one state, make it a static method that takes `p`"
            )
