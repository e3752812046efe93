"""The graph in exact arithmetic, at one state.

A number is a pair of fractions around it, which are equal unless it is irrational. A value is
None where the pairs are too wide to tell.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import mpmath

from .graph import CONSTANT, INTEGER_LIMIT, LOOP, Loop, Node, in_order

_DIGITS = 100
_SLACK = Fraction(1, 10**45)
_LARGEST = 10**15
"""For arguments up to this, mpmath's error at `_DIGITS` digits is far below `_SLACK`."""
_GRID = 2**400
"""A fraction with a larger denominator is rounded outwards to this one, to keep it short."""
_MOST_ROUNDS = 10_000


class Interval(NamedTuple):
    low: Any
    high: Any


class Undefined(NamedTuple):
    """The value of whatever depends on a division by zero, or the like, in this node."""

    node: Node


def evaluate(roots: Sequence[Node], inputs: Mapping[Node, Any]) -> list[Any]:
    """Returns each root's value: an `Interval`, a truth value, `Undefined`, or None."""
    values = {
        node: Interval(value, value) if isinstance(value, Fraction) else value
        for node, value in inputs.items()
    }
    for node in in_order(roots, inputs):
        values[node] = operate(node, [values[argument] for argument in node.arguments])
    return [values[root] for root in roots]


def all_hold(tests: Sequence[Node], inputs: Mapping[Node, Any]) -> bool:
    """Whether each test is surely true. One that is undefined or cannot be told is not."""
    return all(holds is True for holds in evaluate(tests, inputs))


def operate(node: Node, arguments: list[Any]) -> Any:
    """Returns the node's value, given those of its arguments."""
    name = node.operation
    if name == CONSTANT:
        number = node.detail[0]
        if isinstance(number, bool):
            return number
        if isinstance(number, float) and math.isnan(number):
            return Undefined(node)
        return Interval(number, number)
    # Once a test is decided, the branch that is not taken may be undefined.
    if name in ("where", "and", "or") and isinstance(arguments[0], bool):
        test = arguments[0]
        if name == "and":
            return test and arguments[1]
        if name == "or":
            return test or arguments[1]
        return arguments[1] if test else arguments[2]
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
        if stop is True:
            return result
        if stop is not False:
            # The test is undefined or cannot be told, and so is the result.
            return stop
    return None


def _around(values: Iterable[Any]) -> Interval:
    """Returns an interval that holds all the values."""
    values = list(values)
    low = min(values)
    high = max(values)
    if isinstance(low, Fraction) and isinstance(high, Fraction) and low.denominator > _GRID:
        low = Fraction(math.floor(low * _GRID), _GRID)
        high = Fraction(math.ceil(high * _GRID), _GRID)
    return Interval(low, high)


def _at_corners(function: Callable[..., Any]) -> Callable[..., Interval]:
    """Lifts a function that is monotonic in each argument to intervals."""
    return lambda *values: _around(itertools.starmap(function, itertools.product(*values)))


def _finite(function: Callable[..., Any]) -> Callable[..., Interval]:
    """Does the same in fractions, so that an infinite end raises an OverflowError."""
    return _at_corners(lambda *ends: Fraction(function(*map(Fraction, ends))))


def _by_mpmath(name: str, *arguments: Fraction) -> Interval:
    """Encloses the value of mpmath's function of this name."""
    largest = 1000 if name in ("exp", "power") else _LARGEST
    if max(map(abs, arguments)) > largest:
        raise OverflowError
    with mpmath.workdps(_DIGITS):
        floats = [mpmath.mpf(number.numerator) / number.denominator for number in arguments]
        found = getattr(mpmath, name)(*floats)
        if not (isinstance(found, mpmath.mpf) and mpmath.isfinite(found)):
            raise ValueError
        value = Fraction(mpmath.nstr(found, _DIGITS))
    # Values such as sin 0 and log 1 are rational, and need no slack.
    exact_at = 1 if name in ("log", "acos") else 0
    slack = 0 if arguments == (exact_at,) else _SLACK * (1 + abs(value))
    return Interval(value - slack, value + slack)


def _root(value: Fraction) -> Interval:
    """Encloses a square root by that of an integer, since √(n / d) = √(n d k²) / (d k)."""
    square = value.numerator * value.denominator * _GRID
    scale = value.denominator * math.isqrt(_GRID)
    low = math.isqrt(square)
    high = low if low * low == square else low + 1
    return Interval(Fraction(low, scale), Fraction(high, scale))


def _monotonic(name: str, least: Any = -math.inf, most: Any = math.inf) -> Callable[..., Any]:
    """Returns the rule for a monotonic function whose domain is from `least` to `most`."""

    def rule(value: Interval) -> Interval | None:
        is_partly_outside = value.low < least <= value.high or value.low <= most < value.high
        if is_partly_outside:
            return None
        bounds: list[Fraction] = []
        for end in map(Fraction, value):
            bounds += _root(end) if name == "sqrt" else _by_mpmath(name, end)
        return _around(bounds)

    return rule


def _wave(name: str) -> Callable[[Interval], Interval]:
    """Returns the rule for the sine or the cosine, which change no faster than their angle."""

    def rule(value: Interval) -> Interval:
        low, high = _by_mpmath(name, Fraction(value.low))
        width = value.high - value.low
        return Interval(low - width, high + width)

    return rule


def _at_points(name: str) -> Callable[..., Interval | None]:
    """Returns the rule for a function that is evaluated only at exact arguments."""

    def rule(*values: Interval) -> Interval | None:
        are_points = all(value.low == value.high for value in values)
        return _by_mpmath(name, *(Fraction(value.low) for value in values)) if are_points else None

    return rule


def _angle(y: Interval, x: Interval) -> Interval | None:
    """Encloses atan2. On the left half of the x axis it cannot, since a zero's sign decides."""
    return None if y == (0, 0) and x.low <= 0 else _at_points("atan2")(y, x)


def _whole(value: Interval) -> Interval:
    if max(map(abs, value)) >= INTEGER_LIMIT:
        raise ValueError
    return value


def _divide(value: Interval, divisor: Interval) -> Interval | None:
    is_unclear = divisor.low <= 0 <= divisor.high and divisor.low != divisor.high
    return None if is_unclear else _finite(operator.truediv)(value, divisor)


def _test(compare: Callable[[Any, Any], bool]) -> Callable[[Interval, Interval], bool | None]:
    """Returns the rule for `<` or `<=`, which is decided if the intervals' extremes agree."""

    def rule(first: Interval, second: Interval) -> bool | None:
        holds_always = compare(first.high, second.low)
        holds_somewhere = compare(first.low, second.high)
        return holds_always if holds_always == holds_somewhere else None

    return rule


def _equal(first: Interval, second: Interval) -> bool | None:
    if first.high < second.low or second.high < first.low:
        return False
    if first.low == first.high == second.low == second.high:
        return True
    return None


_TABLE: dict[str, Callable[..., Any]] = {
    **{name: _finite(getattr(operator, name)) for name in ("add", "sub", "mul", "neg")},
    **{"min": _at_corners(min), "max": _at_corners(max), "div": _divide},
    "abs": lambda value: Interval(max(value.low, -value.high, Fraction(0)), max(map(abs, value))),
    **{"floor": _finite(math.floor), "round": _finite(round)},
    **{name: _monotonic(name) for name in ("exp", "atan")},
    **{name: _monotonic(name, 0) for name in ("sqrt", "log")},
    **{name: _monotonic(name, -1, 1) for name in ("asin", "acos")},
    **{"sin": _wave("sin"), "cos": _wave("cos")},
    **{"atan2": _angle, "pow": _at_points("power"), "whole": _whole, "sign_bit": lambda _: None},
    **{"lt": _test(operator.lt), "le": _test(operator.le), "eq": _equal, "not": operator.not_},
}
"""The operations that are left in a graph over the real numbers: see reals.py."""
