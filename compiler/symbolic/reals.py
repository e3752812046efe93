"""The graph over the real numbers: exact constants, fewer operations, and loops in a normal form.

A constant is the decimal number that was written, so 0.1 is a tenth. Whatever depends on the
parameters alone has the value that runs, up to rounding in its last digits. So int(0.3 / 0.1) is 2.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from fractions import Fraction

from . import exact
from .graph import (
    CONSTANT,
    FALSE,
    LOOP,
    Loop,
    Node,
    apply,
    constant,
    loop_result,
    only_keeps_nan,
    operands,
    rebuilt,
    substitute,
    variables_of,
)
from .identities import IDENTITIES

_INFINITY = constant(math.inf)
_MINUS_INFINITY = constant(-math.inf)
_NEUTRAL = {"min": _INFINITY, "max": _MINUS_INFINITY}
_HIGHEST_POWER = 64
_LAST_DIGITS = Fraction(1, 10**12)
_NEGATIVE_ZERO = -constant(Fraction(0))
"""Kept apart from 0, so that two values whose sign bits differ never become the same node."""


def real(*roots: Node) -> list[Node]:
    """Returns the roots as a graph over the real numbers."""
    return substitute(roots, {}, _rebuilt)


def at(roots: Sequence[Node], variables: Sequence[Node], values: Sequence[Node]) -> list[Node]:
    """Does the same, with these values in the place of the variables."""
    return substitute(roots, dict(zip(variables, values, strict=True)), _rebuilt)


def number(node: Node) -> Fraction | None:
    """Returns an exact constant's number, or None for any other node."""
    is_exact = node.operation == CONSTANT and isinstance(node.detail[0], Fraction)
    return node.detail[0] if is_exact else None


def unfolded(node: Node) -> Node:
    """Returns a loop's result with its first round written out."""
    loop, index = node.detail
    roots = loop.stop, loop.results[index], *loop.following
    stop, result, *following = at(roots, loop.variables, node.arguments)
    return apply("where", stop, result, _result(loop, index, following))


def _rebuilt(node: Node, arguments: Sequence[Node]) -> Node:
    if node is _NEGATIVE_ZERO:
        return node
    if not isinstance(node.value, float):
        return _over_reals(node, arguments)
    # The formula is kept where it can be, since a proof may need dt * (1 / dt) to be exactly 1.
    if arguments and node.value != 0 and math.isfinite(node.value):
        formula = _over_reals(node, arguments)
        if _rounds_to(formula, Fraction(node.value)):
            return formula
    return _written(node.value)


def _written(value: float) -> Node:
    """Returns the decimal number that prints as this float."""
    if not math.isfinite(value):
        return constant(value)
    is_negative_zero = value == 0 and math.copysign(1, value) < 0
    return _NEGATIVE_ZERO if is_negative_zero else constant(Fraction(repr(value)))


def _rounds_to(formula: Node, value: Fraction) -> bool:
    """Whether the formula's exact value is this one, but for its last digits."""
    (found,) = exact.evaluate([formula], {})
    if not isinstance(found, exact.Interval):
        return False
    return all(abs(end - value) <= _LAST_DIGITS * abs(value) for end in found)


def _over_reals(node: Node, arguments: Sequence[Node]) -> Node:
    """Rebuilds one node from arguments that are over the real numbers already."""
    name = node.operation
    if name == LOOP:
        return _result(_real_loop(node.detail[0]), node.detail[1], arguments)
    if not arguments:
        return node
    if only_keeps_nan(node):
        return arguments[2]
    if name in IDENTITIES:
        return real(IDENTITIES[name](*arguments))[0]
    simpler = _simpler(name, *arguments)
    if simpler is not None:
        return simpler
    made = rebuilt(node, arguments)
    # An operation on constants becomes a constant, if its value is rational.
    if made.arguments and all(number(argument) is not None for argument in made.arguments):
        found = exact.operate(made, [exact.operate(argument, []) for argument in made.arguments])
        if isinstance(found, bool):
            return constant(found)
        if isinstance(found, exact.Interval) and found.low == found.high:
            return constant(found.low)
    return made


def _simpler(name: str, first: Node, second: Node = FALSE, *_: Node) -> Node | None:
    """Rewrites infinities, and operations that the solver lacks. Returns None for all else."""
    if name in _NEUTRAL and _NEUTRAL[name] in (first, second):
        return second if first is _NEUTRAL[name] else first
    if name in ("lt", "le", "eq") and _is_infinite(first) != _is_infinite(second):
        finite = second if _is_infinite(first) else first
        is_less = first is _MINUS_INFINITY or second is _INFINITY
        holds = is_less and name != "eq"
        return _always(finite) if holds else ~_always(finite)
    match name:
        case "neg" if _is_infinite(first):
            return constant(-first.value)
        case "isnan":
            return ~_always(first)
        case "copysign":
            is_negative = (second < 0) | (second.equals(0) & (apply("sign_bit", second) < 0))
            return real(apply("where", is_negative, -abs(first), abs(first)))[0]
        case "div" if second.operation == "where" and all(map(number, second.arguments[1:])):
            # A choice between two divisions by constants is linear, and this division is not.
            test, *divisors = second.arguments
            return real(apply("where", test, *(first / divisor for divisor in divisors)))[0]
        case "tanh":
            return real(1 - 2 / (apply("exp", 2 * first) + 1))[0]
        case "pow":
            power = number(second)
            if power is not None and power in range(1, _HIGHEST_POWER):
                return real(functools.reduce(Node.__mul__, [first] * int(power)))[0]
    return None


def _is_infinite(node: Node) -> bool:
    return node is _INFINITY or node is _MINUS_INFINITY


def _always(value: Node) -> Node:
    """Returns a test that is true, but only once the value has been shown to be a number."""
    return value <= value


@functools.cache
def _real_loop(loop: Loop) -> Loop:
    return dataclasses.replace(
        loop,
        stop=real(loop.stop)[0],
        following=tuple(real(*loop.following)),
        results=tuple(real(*loop.results)),
    )


def _result(loop: Loop, index: int, initial: Sequence[Node]) -> Node:
    """Returns a loop's result in a normal form.

    A variable that the result does not need starts from 0, and a running minimum or maximum starts
    from infinity. So two runs of a loop that differ only in those are the same node.
    """
    needed = loop.needs([index])
    values = [value if at in needed else constant(Fraction(0)) for at, value in enumerate(initial)]
    for name, neutral in _NEUTRAL.items():
        for slot in needed:
            if values[slot] is not neutral and _only_accumulates(loop, index, slot, name):
                start = values[slot]
                values[slot] = neutral
                return apply(name, start, loop_result(loop, index, values))
    return loop_result(loop, index, values)


def _only_accumulates(loop: Loop, index: int, slot: int, name: str) -> bool:
    """Whether the variable is only a running minimum or maximum, which goes into the result."""
    running = loop.variables[slot]
    chains = [operands(chain, name) for chain in (loop.results[index], loop.following[slot])]
    others = [part for chain in chains for part in chain if part is not running]
    others += [loop.stop, *(loop.following[at] for at in loop.needs([index]) if at != slot)]
    return all(running in chain for chain in chains) and running not in variables_of(others)
