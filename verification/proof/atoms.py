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
    """One application of a function that is no polynomial."""

    operation: str
    arguments: tuple[Node, ...]
    detail: Any
    value: Node
    """The unknown that stands for it."""


def sin(angle: Node) -> Node:
    return apply("sin", angle)


def cos(angle: Node) -> Node:
    return apply("cos", angle)


def _direction(angle: Node, y: Node, x: Node) -> Node:
    """Returns the facts about angle = atan2(y, x).

    They do without π: an angle within ±4 that has the sign of its sine is within ±π.
    """
    length = apply("sqrt", x * x + y * y)
    points_there = (length * sin(angle)).equals(y) & (length * cos(angle)).equals(x)
    has_its_sign = (y < 0).implies(angle < 0) & (y > 0).implies(angle > 0)
    # Where y is 0, the sign bits of y and x choose among 0, π and −π.
    is_level = y.equals(0).implies(sin(angle).equals(0))
    return points_there & has_its_sign & is_level & (abs(angle) <= 4)


def _power(value: Node, base: Node, power: Node) -> Node:
    """Returns the facts about value = base ** power."""
    by_logarithm = value.equals(apply("exp", power * apply("log", base)))
    is_power_of_zero = base.equals(0) & (power > 0)
    return (base > 0).implies(by_logarithm) & is_power_of_zero.implies(value.equals(0))


_FACTS: dict[str, Callable[..., Node]] = {
    "div": lambda v, a, b: b.equals(0) | (v * b).equals(a),
    "sqrt": lambda v, a: (a < 0) | ((v >= 0) & (v * v).equals(a)),
    "floor": lambda v, a: (v <= a) & (a < v + 1),
    "round": lambda v, a: (2 * v - 1 <= 2 * a) & (2 * a <= 2 * v + 1),
    # The last part of each makes the other function an atom too, as the lemmas need both.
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
    """The atoms of one query, and the facts that define them."""

    def __init__(self) -> None:
        self.found: dict[Node, Atom] = {}
        """The atoms, by their unknowns."""
        self.facts: list[Node] = []

    def polynomial(self, root: Node) -> Node:
        """Returns the root with an unknown in the place of each atom, and notes the new ones."""
        return substitute([root], {}, self._rebuilt)[0]

    def of(self, *operations: str) -> list[Atom]:
        """Returns the atoms of these operations."""
        return [atom for atom in self.found.values() if atom.operation in operations]

    def _rebuilt(self, node: Node, arguments: Sequence[Node]) -> Node:
        name = node.operation
        is_float = name == CONSTANT and isinstance(node.value, float)
        if is_float and math.isfinite(node.value):
            return constant(Fraction(repr(node.value)))
        if is_float or node is UNSPECIFIED:
            return variable("no_number", node)
        if name == "whole":
            return arguments[0]
        # A division by a constant other than 0 is a polynomial.
        if name not in _FACTS or (name == "div" and number(arguments[1])):
            return rebuilt(node, arguments)

        value = variable(name, (tuple(arguments), node.detail))
        if value not in self.found:
            self.found[value] = Atom(name, tuple(arguments), node.detail, value)
            self.facts.append(self.polynomial(_FACTS[name](value, *arguments)))
            if name != LOOP and not variables_of([node]):
                self._enclose(value, node)
        return value

    def _enclose(self, value: Node, node: Node) -> None:
        """Adds tight bounds on an atom that is a constant, such as √2."""
        (found,) = exact.evaluate(real(node), {})
        if isinstance(found, exact.Interval):
            low, high = outwards(found, _DIGITS)
            self.facts.append((value >= low) & (value <= high))


def outwards(found: exact.Interval, denominator: int) -> tuple[Fraction, Fraction]:
    """Rounds the interval's ends outwards, to fractions with this denominator."""
    low = math.floor(found.low * denominator)
    high = math.ceil(found.high * denominator)
    return Fraction(low, denominator), Fraction(high, denominator)
