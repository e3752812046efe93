"""The *roles* of a compiled system: the functions of one state that its class may define."""

import inspect
from collections.abc import Callable
from typing import Any

from numba.extending import is_jitted

from ...common.inputs import InputError

Function = Callable[..., Any]
Functions = dict[str, Function]
"""Functions by their role."""

ARGUMENTS = {
    "step": ("p", "state", "control"),
    "margin": ("p", "state"),
    "evasive": ("p", "state"),
    "settled": ("p", "state"),
    "barrier": ("p", "state"),
    "ceiling": ("p", "state"),
    "barrier_parts": ("p", "state"),
    "domain": ("p", "state"),
    "features": ("p", "state"),
    "reward": ("p", "state", "control"),
    "terminal": ("p", "state"),
    "advance": ("p", "world", "control"),
    "observe": ("p", "world"),
}
"""Every role that a user may write, with what its function takes. A system's kernels also have:

- `constraint` and its three variants in loops.py, which follow from `step` and `barrier`;
- `floor`, the least margin in a terminal set that was derived;
- for a robust model, `backup`, `lowest_margin` and `exact_barrier`: see robust.py.
"""
_DESCRIBE_THE_BARRIER = "ceiling", "barrier_parts"


def written_functions(system_class: type, base: type) -> Functions:
    """Returns the functions that a subclass of `base` defines or inherits.

    Raises if one is missing, or is not written for one state.
    """
    members: dict[str, Any] = {}
    for owner in reversed(system_class.__mro__):
        if owner in base.__mro__:
            continue
        if "barrier" in vars(owner):
            # A parent's would be wrong for this class's new barrier.
            for role in _DESCRIBE_THE_BARRIER:
                members.pop(role, None)
        members |= {role: vars(owner)[role] for role in ARGUMENTS if role in vars(owner)}

    name = system_class.__name__
    functions: Functions = {}
    for role, member in members.items():
        if isinstance(member, staticmethod):
            functions[role] = member.__func__
        elif _takes_parameters_first(member):
            functions[role] = member
        elif callable(member) or isinstance(member, classmethod):
            raise InputError(
                f"{name}.{role} is a method, and a CompiledSystem has functions of one state. "
                f"Write it as a static method {_call_of(role)}, where `p` has the parameters. To "
                "work on NumPy batches, subclass System and write all of it that way"
            )
    _require_needed_roles(name, functions)
    return functions


def _takes_parameters_first(member: object) -> bool:
    """Whether it is a function of one state on which `@staticmethod` was left out."""
    if is_jitted(member):
        return True
    return inspect.isfunction(member) and member.__code__.co_varnames[:1] != ("self",)


def _require_needed_roles(name: str, functions: Functions) -> None:
    needed = ["step", "margin"]
    # A backup controller can be derived, but not one that fits the user's own barrier.
    if functions.keys() & {"settled", "barrier", *_DESCRIBE_THE_BARRIER}:
        needed.append("evasive")
    if "advance" not in functions:
        needed.append("reward")
    for role in needed:
        if role not in functions:
            raise InputError(f"{name} must define {role} as a static method {_call_of(role)}")


def _call_of(role: str) -> str:
    return f"{role}({', '.join(ARGUMENTS[role])})"
