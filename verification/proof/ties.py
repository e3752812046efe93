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
"""These give whole numbers, so they are constant in countless regions."""
_JUMPS = {*_STEPS, "mod", "fmod", "lt", "le", "eq"}
"""At these, the last digit of an argument can change the result by much."""
_SELECTIONS = {"where", "min", "max", "neg", "abs", "copysign", "whole"}
"""These pass on an argument, at most with another sign, and round nothing."""
_EXACT_ON_SHORT_NUMBERS = {"add", "sub", "mul", "mod", "fmod", *_STEPS}


class _Constant(NamedTuple):
    """One constant, as the running code has it and as it is in exact arithmetic."""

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

    @property
    def exist(self) -> bool:
        """Whether the value is constant in any region."""
        return bool(self.listed) or self.has_more


def decided_by_rounding(roots: Sequence[Node]) -> Node | None:
    """Returns the first node at which the two arithmetics may part, in a graph as it was traced."""
    found: dict[Node, _Constants] = {}
    for node in in_order(roots):
        arguments = [found[argument] for argument in node.arguments]
        if node.value is not None:
            found[node] = _constants_of_parameters(node)
        elif not node.arguments or node.operation in (LOOP, "and", "or", "not"):
            found[node] = _Constants()
        else:
            found[node] = _constants_of_operation(node, arguments)
            if _may_tie(node, arguments) or any(map(_differs, found[node].listed)):
                return node
    return None


def _constants_of_parameters(node: Node) -> _Constants:
    """Returns the one constant of a node that depends on no variable."""
    if node.is_truth or not math.isfinite(node.value):
        return _Constants()
    (true,) = exact.evaluate(real(node), {})
    # A number with few binary digits after the point, such as 0.25, is a float exactly.
    is_short = node.value * 2**10 % 1 == 0
    if is_short:
        rounded = _Rounded.NEVER
    elif node.arguments:
        rounded = _Rounded.OFTEN
    else:
        rounded = _Rounded.ONCE
    return _Constants(frozenset({_Constant(node.value, true)}), has_more=False, rounded=rounded)


def _constants_of_operation(node: Node, arguments: list[_Constants]) -> _Constants:
    """Returns a node's constants, given those of its arguments."""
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
        # A factor of 0 makes the product constant, whatever the other one is.
        listed |= {zero for part in parts for zero in part.listed if zero.running == 0}

    can_be_constant = name in _SELECTIONS or all(part.exist for part in parts)
    inherits_more = can_be_constant and any(part.has_more for part in parts)
    is_too_long = len(listed) > _MOST_CONSTANTS
    # A list that is too long is dropped, unless it holds a difference that must be reported.
    if is_too_long and not any(map(_differs, listed)):
        listed = frozenset()
    has_more = name in _STEPS or inherits_more or is_too_long
    return _Constants(listed, has_more, _rounded_after(name, max(part.rounded for part in parts)))


def _rounded_after(name: str, before: _Rounded) -> _Rounded:
    """Returns how often a result has been rounded, given how often its arguments have."""
    if name in _STEPS:
        return _Rounded.NEVER
    if name in _SELECTIONS:
        return before
    if before is _Rounded.NEVER and name in _EXACT_ON_SHORT_NUMBERS:
        return _Rounded.NEVER
    if before is _Rounded.NEVER and name == "div":
        return _Rounded.ONCE
    return _Rounded.OFTEN


def _combined(name: str, arguments: Sequence[_Constants]) -> frozenset[_Constant]:
    """Returns the operation's result for each combination of its arguments' constants."""
    slots = [variable("argument", at) for at in range(len(arguments))]
    found = set()
    for constants in itertools.product(*(argument.listed for argument in arguments)):
        running = apply(name, *(constant.running for constant in constants)).value
        inputs = {slot: constant.true for slot, constant in zip(slots, constants, strict=True)}
        (true,) = exact.evaluate(real(apply(name, *slots)), inputs)
        if isinstance(true, bool | exact.Interval) and math.isfinite(running):
            found.add(_Constant(running, true))
    return frozenset(found)


def _may_tie(node: Node, arguments: list[_Constants]) -> bool:
    """Whether the node jumps on rounded constants which are not listed, and so cannot be tried."""
    if node.operation not in _JUMPS or not all(argument.exist for argument in arguments):
        return False
    if not any(argument.has_more for argument in arguments):
        return False
    allowed = _Rounded.NEVER if node.operation in ("floordiv", "mod", "fmod") else _Rounded.ONCE
    return any(argument.rounded > allowed for argument in arguments)


def _differs(constant: _Constant) -> bool:
    """Whether the two arithmetics differ in more than the constant's last digits."""
    if isinstance(constant.true, exact.Interval):
        return not math.isclose(
            constant.running, constant.true.low, rel_tol=ROUNDING, abs_tol=ROUNDING
        )
    return isinstance(constant.true, bool) and constant.true != constant.running
