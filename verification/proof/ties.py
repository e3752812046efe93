"""Finds where rounding decides a branch for a whole region of states.

A value can be constant in a region although it depends on the state: min(speed, 0.3) is 0.3 for
all high speeds. There, int(min(speed, 0.3) / 0.1) is 3 over the real numbers and 2 when it runs,
and a proof would be about another system. So each such constant is followed in both arithmetics.
"""

import enum
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...compiler.symbolic import exact
from ...compiler.symbolic.graph import LOOP, Node, apply, in_order, variable
from ...compiler.symbolic.reals import real
from ...envs.system import ROUNDING

_MOST_CONSTANTS = 64
_STEPS = {"floor", "round", "floordiv"}
_JUMPS = {*_STEPS, "mod", "fmod", "lt", "le", "eq"}
_SELECTIONS = {"where", "min", "max", "neg", "abs", "copysign", "whole"}
_EXACT_ON_SHORT_NUMBERS = {"add", "sub", "mul", "mod", "fmod", *_STEPS}


class _Constant(NamedTuple):
    running: float
    true: Any


class _Rounded(enum.IntEnum):
    """How often, at most, the constants of a value have been rounded."""

    NEVER = 0
    ONCE = 1
    """A quotient of exact numbers. It is on the same side of a tie as the true one."""
    OFTEN = 2


class _Constants(NamedTuple):
    """What a value may be in the regions where it is constant."""

    listed: frozenset[_Constant] = frozenset()
    has_more: bool = False
    """Whether there are others, such as the countless ones of floor(x)."""
    rounded: _Rounded = _Rounded.NEVER

    def __bool__(self) -> bool:
        return bool(self.listed) or self.has_more


def decided_by_rounding(roots: Sequence[Node]) -> Node | None:
    """The first node of a graph, as it was traced, at which the two arithmetics may part."""
    found: dict[Node, _Constants] = {}
    for node in in_order(roots):
        arguments = [found[argument] for argument in node.arguments]
        if node.value is not None:
            found[node] = _of_parameters(node)
        elif not node.arguments or node.operation in (LOOP, "and", "or", "not"):
            found[node] = _Constants()
        else:
            found[node] = constants = _of_operation(node, arguments)
            is_unlisted = all(arguments) and any(argument.has_more for argument in arguments)
            may_tie = is_unlisted and node.operation in _JUMPS and _is_inexact(node, arguments)
            if may_tie or any(map(_differs, constants.listed)):
                return node
    return None


def _of_parameters(node: Node) -> _Constants:
    if node.is_truth or not math.isfinite(node.value):
        return _Constants()
    (true,) = exact.evaluate(real(node), {})
    is_short = node.value * 2**10 % 1 == 0
    rounded = _Rounded.OFTEN if node.arguments else _Rounded.ONCE
    return _Constants(
        frozenset({_Constant(node.value, true)}), False, _Rounded.NEVER if is_short else rounded
    )


def _of_operation(node: Node, arguments: list[_Constants]) -> _Constants:
    name = node.operation
    if name in ("where", "min", "max"):
        parts = arguments[-2:]
        listed = parts[0].listed | parts[1].listed
    elif name == "copysign":
        parts = arguments[:1]
        listed = parts[0].listed | _combined("neg", parts)
    else:
        parts = arguments
        listed = _combined(name, parts)
    if name == "mul":
        listed |= {zero for part in parts for zero in part.listed if zero.running == 0}

    rounded = max(part.rounded for part in parts)
    if name in _STEPS:
        rounded = _Rounded.NEVER
    elif name not in _SELECTIONS and (rounded or name not in _EXACT_ON_SHORT_NUMBERS):
        rounded = _Rounded.ONCE if name == "div" and not rounded else _Rounded.OFTEN
    inherits = any(part.has_more for part in parts) and (name in _SELECTIONS or all(parts))
    has_more = name in _STEPS or inherits or len(listed) > _MOST_CONSTANTS
    is_too_many = len(listed) > _MOST_CONSTANTS and not any(map(_differs, listed))
    return _Constants(frozenset() if is_too_many else listed, has_more, rounded)


def _combined(name: str, arguments: Sequence[_Constants]) -> frozenset[_Constant]:
    """The operation's result for each combination of its arguments' constants."""
    slots = [variable("argument", at) for at in range(len(arguments))]
    found = set()
    for constants in itertools.product(*(argument.listed for argument in arguments)):
        running = apply(name, *(constant.running for constant in constants)).value
        inputs = {slot: constant.true for slot, constant in zip(slots, constants, strict=True)}
        (true,) = exact.evaluate(real(apply(name, *slots)), inputs)
        if isinstance(true, bool | exact.Interval) and math.isfinite(running):
            found.add(_Constant(running, true))
    return frozenset(found)


def _is_inexact(node: Node, arguments: list[_Constants]) -> bool:
    allowed = _Rounded.NEVER if node.operation in ("floordiv", "mod", "fmod") else _Rounded.ONCE
    return any(argument.rounded > allowed for argument in arguments)


def _differs(constant: _Constant) -> bool:
    if isinstance(constant.true, exact.Interval):
        return not math.isclose(
            constant.running, constant.true.low, rel_tol=ROUNDING, abs_tol=ROUNDING
        )
    return isinstance(constant.true, bool) and constant.true != constant.running
