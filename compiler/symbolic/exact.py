"""The graph in exact arithmetic, at one state.

A number is a pair of fractions around it, which are equal unless it is irrational. A value is
None where the pairs are too wide to tell.
"""

import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import mpmath

from .graph import CONSTANT, INTEGER_LIMIT, LOOP, Loop, Node, in_order

_DIGITS, _SLACK, _LARGEST = 100, Fraction(1, 10**45), 10**15
"""mpmath's error is far below the slack, for arguments up to the largest."""
_GRID = 2**400
_MOST_ROUNDS = 10_000


class Interval(NamedTuple):
    low: Any
    high: Any


class Undefined(NamedTuple):
    """The value of whatever depends on a division by zero, or the like, in this node."""

    node: Node


def evaluate(roots: Sequence[Node], inputs: Mapping[Node, Any]) -> list[Any]:
    values = {n: Interval(v, v) if isinstance(v, Fraction) else v for n, v in inputs.items()}
    for node in in_order(roots, inputs):
        values[node] = operate(node, [values[argument] for argument in node.arguments])
    return [values[root] for root in roots]


def operate(node: Node, arguments: list[Any]) -> Any:
    name = node.operation
    if name == CONSTANT:
        number = node.detail[0]
        if isinstance(number, bool):
            return number
        return Interval(number, number) if number == number else Undefined(node)
    if name in ("where", "and", "or") and isinstance(test := arguments[0], bool):
        ways = {"where": arguments[1:], "and": (arguments[1], False), "or": (True, arguments[1])}
        return ways[name][0 if test else 1]
    if name == "unspecified":
        return Undefined(node)
    if name == LOOP:
        return _run(node.detail[0], node.detail[1], arguments)
    for argument in arguments:
        if argument is None or isinstance(argument, Undefined):
            return argument
    if name == "le" and node.arguments[0] is node.arguments[1]:
        return True
    try:
        return _TABLE[name](*arguments)
    except (ZeroDivisionError, ValueError):
        return Undefined(node)
    except OverflowError:
        return None


def _run(loop: Loop, index: int, values: list[Any]) -> Any:
    for _ in range(loop.rounds or _MOST_ROUNDS):
        roots = loop.stop, loop.results[index], *loop.following
        stop, result, *values = evaluate(roots, dict(zip(loop.variables, values)))
        if stop is not False:
            return result if stop is True else stop
    return None


def _around(values: Any) -> Interval:
    low, high = min(values := list(values)), max(values)
    if isinstance(low, Fraction) and isinstance(high, Fraction) and low.denominator > _GRID:
        low, high = (Fraction(end, _GRID) for end in (low * _GRID // 1, -(-high * _GRID // 1)))
    return Interval(low, high)


def _at_corners(function: Callable[..., Any]) -> Callable[..., Interval]:
    """For a function that is monotonic in each argument."""
    return lambda *values: _around(itertools.starmap(function, itertools.product(*values)))


def _finite(function: Callable[..., Any]) -> Callable[..., Interval]:
    return _at_corners(lambda *ends: Fraction(function(*map(Fraction, ends))))


def _real(name: str, *ends: Fraction) -> Interval:
    if max(map(abs, ends)) > (1000 if name in ("exp", "power") else _LARGEST):
        raise OverflowError
    with mpmath.workdps(_DIGITS):
        found = getattr(mpmath, name)(*(mpmath.mpf(e.numerator) / e.denominator for e in ends))
        if not (isinstance(found, mpmath.mpf) and mpmath.isfinite(found)):
            raise ValueError
        value = Fraction(mpmath.nstr(found, _DIGITS))
    is_rational = ends == ((1,) if name in ("log", "acos") else (0,))
    slack = 0 if is_rational else _SLACK * (1 + abs(value))
    return Interval(value - slack, value + slack)


def _root(value: Fraction) -> Interval:
    square, scale = value.numerator * value.denominator * _GRID, value.denominator * 2**200
    root = math.isqrt(square)
    return Interval(Fraction(root, scale), Fraction(root + (root * root != square), scale))


def _monotonic(name: str, least: Any = -math.inf, most: Any = math.inf) -> Callable[..., Any]:
    def of(value: Interval) -> Interval | None:
        if value.low < least <= value.high or value.low <= most < value.high:
            return None
        ends = map(Fraction, value)
        return _around(
            e for end in ends for e in (_root(end) if name == "sqrt" else _real(name, end))
        )

    return of


def _wave(name: str) -> Callable[[Interval], Interval]:
    def of(value: Interval) -> Interval:
        low, high = _real(name, Fraction(value.low))
        width = value.high - value.low
        return Interval(low - width, high + width)

    return of


def _of_points(name: str) -> Callable[..., Interval | None]:
    def of(*values: Interval) -> Interval | None:
        are_points = all(value.low == value.high for value in values)
        return _real(name, *(Fraction(value.low) for value in values)) if are_points else None

    return of


def _angle(y: Interval, x: Interval) -> Interval | None:
    """On the left half of the x axis, the sign bit of a zero decides."""
    return None if y == (0, 0) and x.low <= 0 else _of_points("atan2")(y, x)


def _whole(value: Interval) -> Interval:
    if max(map(abs, value)) >= INTEGER_LIMIT:
        raise ValueError
    return value


def _divide(value: Interval, divisor: Interval) -> Interval | None:
    is_unclear = divisor.low <= 0 <= divisor.high and divisor.low != divisor.high
    return None if is_unclear else _finite(operator.truediv)(value, divisor)


def _test(compare: Callable[[Any, Any], bool]) -> Callable[[Interval, Interval], bool | None]:
    def of(first: Interval, second: Interval) -> bool | None:
        answers = compare(first.high, second.low), compare(first.low, second.high)
        return answers[0] if answers[0] == answers[1] else None

    return of


def _equal(first: Interval, second: Interval) -> bool | None:
    if first.high < second.low or second.high < first.low:
        return False
    return True if len({*first, *second}) == 1 else None


_TABLE: dict[str, Callable[..., Any]] = {
    **{name: _finite(getattr(operator, name)) for name in ("add", "sub", "mul", "neg")},
    **{"min": _at_corners(min), "max": _at_corners(max), "div": _divide},
    "abs": lambda value: Interval(max(value.low, -value.high, Fraction(0)), max(map(abs, value))),
    **{"floor": _finite(math.floor), "round": _finite(round)},
    **{name: _monotonic(name) for name in ("exp", "atan")},
    **{name: _monotonic(name, 0) for name in ("sqrt", "log")},
    **{name: _monotonic(name, -1, 1) for name in ("asin", "acos")},
    **{"sin": _wave("sin"), "cos": _wave("cos")},
    **{"atan2": _angle, "pow": _of_points("power"), "whole": _whole, "sign_bit": lambda _: None},
    **{"lt": _test(operator.lt), "le": _test(operator.le), "eq": _equal, "not": operator.not_},
}
"""The operations that are left in a graph over the real numbers: see reals.py."""
