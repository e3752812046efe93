"""The graph over the real numbers: exact constants, fewer operations, and loops in a normal form.

A constant is the decimal number that was written, so 0.1 is a tenth. A test on parameters alone
was decided while tracing, as the running code decides it.
"""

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

_NEUTRAL = {"min": constant(math.inf), "max": constant(-math.inf)}
_HIGHEST_POWER = 64


def real(*roots: Node) -> list[Node]:
    return substitute(roots, {}, _rebuilt)


def at(roots: Sequence[Node], variables: Sequence[Node], values: Sequence[Node]) -> list[Node]:
    return substitute(roots, dict(zip(variables, values, strict=True)), _rebuilt)


def number(node: Node) -> Fraction | None:
    is_exact = node.operation == CONSTANT and isinstance(node.detail[0], Fraction)
    return node.detail[0] if is_exact else None


def unfolded(node: Node) -> Node:
    """A loop's result, with its first round written out."""
    loop, index = node.detail
    roots = loop.stop, loop.results[index], *loop.following
    stop, result, *following = at(roots, loop.variables, node.arguments)
    return apply("where", stop, result, _result(loop, index, following))


def _rebuilt(node: Node, arguments: Sequence[Node]) -> Node:
    name = node.operation
    if name == CONSTANT and isinstance(node.value, float) and math.isfinite(node.value):
        return constant(Fraction(repr(node.value)))
    if name == LOOP:
        return _result(_real_loop(node.detail[0]), node.detail[1], arguments)
    if not arguments:
        return node
    if only_keeps_nan(node):
        return arguments[2]
    if (simpler := _simpler(name, *arguments)) is not None:
        return simpler
    made = rebuilt(node, arguments)
    if made.arguments and all(number(own) is not None for own in made.arguments):
        found = exact.operate(made, [exact.operate(own, []) for own in made.arguments])
        if isinstance(found, bool):
            return constant(found)
        if isinstance(found, exact.Interval) and found.low == found.high:
            return constant(found.low)
    return made


def _simpler(name: str, first: Node, second: Node = FALSE, *_: Node) -> Node | None:
    if name in _NEUTRAL and _NEUTRAL[name] in (first, second):
        return second if first is _NEUTRAL[name] else first
    if name in ("lt", "le", "eq") and (first in _NEUTRAL.values()) != (second in _NEUTRAL.values()):
        is_less = first is _NEUTRAL["max"] or second is _NEUTRAL["min"]
        other = second if first in _NEUTRAL.values() else first
        return _always(other) if is_less and name != "eq" else ~_always(other)
    match name:
        case "neg" if first in _NEUTRAL.values():
            return constant(-first.value)
        case "isnan":
            return ~_always(first)
        case "copysign":
            return real(apply("where", second < 0, -abs(first), abs(first)))[0]
        case "div" if second.operation == "where" and all(map(number, second.arguments[1:])):
            test, *divisors = second.arguments
            return real(apply("where", test, *(first / own for own in divisors)))[0]
        case "tan":
            return real(apply("sin", first) / apply("cos", first))[0]
        case "tanh":
            return real(1 - 2 / (apply("exp", 2 * first) + 1))[0]
        case "pow" if (power := number(second)) in range(1, _HIGHEST_POWER):
            return real(functools.reduce(Node.__mul__, [first] * int(power or 0)))[0]
    return None


def _always(value: Node) -> Node:
    """True, but only once the value has been shown to be a number."""
    return value <= value


@functools.cache
def _real_loop(loop: Loop) -> Loop:
    stop, following, results = real(loop.stop)[0], real(*loop.following), real(*loop.results)
    about = loop.rounds, loop.function, loop.place
    return Loop(loop.variables, stop, tuple(following), tuple(results), *about)


def _result(loop: Loop, index: int, initial: Sequence[Node]) -> Node:
    """What the result does not need is 0, and a running minimum or maximum starts from nothing.

    So two runs of a loop that differ only in those are the same node.
    """
    needed = loop.needs([index])
    values = [own if at in needed else constant(Fraction(0)) for at, own in enumerate(initial)]
    for name, neutral in _NEUTRAL.items():
        for slot in needed:
            if values[slot] is not neutral and _only_accumulates(loop, index, slot, name):
                start, values[slot] = values[slot], neutral
                return apply(name, start, loop_result(loop, index, values))
    return loop_result(loop, index, values)


def _only_accumulates(loop: Loop, index: int, slot: int, name: str) -> bool:
    own = loop.variables[slot]
    chains = [operands(chain, name) for chain in (loop.results[index], loop.following[slot])]
    others = [part for chain in chains for part in chain if part is not own]
    others += [loop.stop, *(loop.following[at] for at in loop.needs([index]) if at != slot)]
    return all(own in chain for chain in chains) and own not in variables_of(others)
