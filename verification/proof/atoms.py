"""The solver knows only polynomials, so each root, sine and the like becomes an unknown: an atom.

What holds for every value that the facts allow, holds for the true one.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from ...compiler.symbolic import exact
from ...compiler.symbolic.graph import (
    CONSTANT,
    LOOP,
    TRUE,
    UNSPECIFIED,
    Node,
    apply,
    constant,
    rebuilt,
    substitute,
    variable,
    variables_of,
)
from ...compiler.symbolic.reals import number, real

_DIGITS = 10**20


class Atom(NamedTuple):
    operation: str
    arguments: tuple[Node, ...]
    detail: Any
    value: Node


def sin(angle: Node) -> Node:
    return apply("sin", angle)


def cos(angle: Node) -> Node:
    return apply("cos", angle)


def _direction(angle: Node, y: Node, x: Node) -> Node:
    """Below 4 in size, an angle with the sign of its sine is within ±π."""
    length = apply("sqrt", x * x + y * y)
    points_there = (length * sin(angle)).equals(y) & (length * cos(angle)).equals(x)
    has_its_sign = (y < 0).implies(angle < 0) & (y > 0).implies(angle > 0)
    # Where y is 0, the sign bits of y and x choose among 0, π and −π.
    is_level = y.equals(0).implies(sin(angle).equals(0))
    return points_there & has_its_sign & is_level & (abs(angle) <= 4)


def _power(value: Node, base: Node, power: Node) -> Node:
    by_logarithm = value.equals(apply("exp", power * apply("log", base)))
    return (base > 0).implies(by_logarithm) & (base.equals(0) & (power > 0)).implies(
        value.equals(0)
    )


_FACTS: dict[str, Callable[..., Node]] = {
    "div": lambda v, a, b: b.equals(0) | (v * b).equals(a),
    "sqrt": lambda v, a: (a < 0) | ((v >= 0) & (v * v).equals(a)),
    "floor": lambda v, a: (v <= a) & (a < v + 1),
    "round": lambda v, a: (2 * v - 1 <= 2 * a) & (2 * a <= 2 * v + 1),
    "sin": lambda v, a: (v >= -1) & (v <= 1) & (cos(a) <= 1),
    "cos": lambda v, a: (v >= -1) & (v <= 1) & (sin(a) <= 1),
    "exp": lambda v, a: v > 0,
    "log": lambda v, a: (a <= 0) | apply("exp", v).equals(a),
    # Below 4 in size, an angle whose cosine is not negative is within ±π/2.
    "atan": lambda v, a: sin(v).equals(a * cos(v)) & (cos(v) > 0) & (v >= -2) & (v <= 2),
    "asin": lambda v, a: (abs(a) > 1) | (sin(v).equals(a) & (cos(v) >= 0) & (abs(v) <= 2)),
    "acos": lambda v, a: (abs(a) > 1) | (cos(v).equals(a) & (sin(v) >= 0) & (v >= 0) & (v <= 4)),
    "atan2": _direction,
    "pow": _power,
    "sign_bit": lambda v, a: TRUE,
    LOOP: lambda v, *a: TRUE,
}
"""Each holds of an atom's value v and its arguments, also outside the function's domain."""


class Atoms:
    def __init__(self) -> None:
        self.found: dict[Node, Atom] = {}
        self.facts: list[Node] = []

    def polynomial(self, root: Node) -> Node:
        return substitute([root], {}, self._rebuilt)[0]

    def of(self, *operations: str) -> list[Atom]:
        return [atom for atom in self.found.values() if atom.operation in operations]

    def _rebuilt(self, node: Node, arguments: Sequence[Node]) -> Node:
        name = node.operation
        if name == CONSTANT and isinstance(node.value, float):
            is_finite = math.isfinite(node.value)
            return (
                constant(Fraction(repr(node.value))) if is_finite else variable("no_number", node)
            )
        if node is UNSPECIFIED:
            return variable("no_number", node)
        if name == "whole":
            return arguments[0]
        if name not in _FACTS or (name == "div" and number(arguments[1])):
            return rebuilt(node, arguments)
        value = variable(name, (tuple(arguments), node.detail))
        if value not in self.found:
            self.found[value] = Atom(name, tuple(arguments), node.detail, value)
            self.facts.append(self.polynomial(_FACTS[name](value, *arguments)))
            if name != LOOP and not variables_of([node]):
                self._enclose(value, exact.evaluate([*real(node)], {})[0])
        return value

    def _enclose(self, value: Node, found: Any) -> None:
        if isinstance(found, exact.Interval):
            low, high = outwards(found, _DIGITS)
            self.facts.append((value >= low) & (value <= high))


def outwards(found: exact.Interval, denominator: int) -> tuple[Fraction, Fraction]:
    low = math.floor(found.low * denominator)
    high = math.ceil(found.high * denominator)
    return Fraction(low, denominator), Fraction(high, denominator)
