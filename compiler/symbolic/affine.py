"""The graph on affine forms, which enclose a value over a set of states and keep its correlations.

A form's own numbers are nodes, so the result is a graph again, which can be compiled or exported.
"""

import functools
import math
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ...common.inputs import InputError
from .graph import (
    CONSTANT,
    INTEGER_LIMIT,
    LOOP,
    ONE,
    ZERO,
    Node,
    apply,
    as_node,
    in_order,
    rebuilt,
    substitute,
)
from .identities import IDENTITIES
from .signs import may_leave_domain

ROUNDING = 1e-12
"""The share of a form's `size` that bounds all rounding, the plant's and that of this arithmetic.

Each operation errs by a few times 1e-16 of the size, so this covers chains of a thousand."""
LONGEST_CHAIN = 1000
_LEAST_RADIUS, _LARGEST_SIZE = 1e-100, 1e100
"""Between these, the squares and cubes in the bounds below neither underflow nor overflow."""


class Form(NamedTuple):
    """centre + Σ slope × symbol ± rest."""

    centre: Node
    slopes: Mapping[Hashable, Node] = {}
    rest: Node = ZERO
    size: Node = ZERO
    """What the value would be if nothing in it cancelled. Rounding is in proportion to this."""
    ends: tuple[Node, Node] | None = None
    """Bounds on the value, where better ones are known than the form gives."""
    clipped: "tuple[Form, Node, Node] | None" = None
    """The form and the constant limits from which it was made, if it was."""


class Test(NamedTuple):
    may_hold: Node
    may_fail: Node


def times(first: Any, second: Any) -> Node:
    first = as_node(first)
    second = as_node(second)
    if ZERO in (first, second):
        return ZERO
    return second if first is ONE else first if second is ONE else first * second


def total(terms: Iterable[Node]) -> Node:
    return functools.reduce(Node.__add__, [term for term in terms if term is not ZERO] or [ZERO])


def magnitude(value: Node) -> Node:
    if value.operation == CONSTANT and not value.detail[1]:
        return as_node(abs(value.value))
    return value if value.operation == "abs" else abs(value)


def exactly(value: Any) -> Form:
    return Form(as_node(value), size=magnitude(as_node(value)))


def combination(*terms: tuple[Any, Form], shift: Node = ZERO, rest: Node = ZERO) -> Form:
    """Σ factor × form + shift ± rest."""
    symbols = dict.fromkeys(symbol for _, form in terms for symbol in form.slopes)
    sizes = [(magnitude(as_node(factor)), form) for factor, form in terms]
    return Form(
        total([*(times(factor, form.centre) for factor, form in terms), shift]),
        {s: total(times(k, form.slopes.get(s, ZERO)) for k, form in terms) for s in symbols},
        total([*(times(size, form.rest) for size, form in sizes), rest]),
        total([*(times(size, form.size) for size, form in sizes), magnitude(shift), rest]),
    )


def _where(test: Node, first: Form, second: Form) -> Form:
    def pick(a: Node, b: Node) -> Node:
        return apply("where", test, a, b)

    symbols = dict.fromkeys([*first.slopes, *second.slopes])
    slopes = {s: pick(first.slopes.get(s, ZERO), second.slopes.get(s, ZERO)) for s in symbols}
    return Form(
        pick(first.centre, second.centre),
        slopes,
        pick(first.rest, second.rest),
        pick(first.size, second.size),
    )


def _between(low: Node, high: Node) -> Form:
    return Form((low + high) / 2, {}, (high - low) / 2, abs(low) + abs(high), (low, high))


def _within(value: Node, least: Node, most: Node) -> Node:
    return apply("min", apply("max", value, least), most)


def _larger(first: Node, second: Node) -> Node:
    """Unlike `max`, it keeps a NaN on either side."""
    return apply("where", apply("isnan", second), second, apply("max", first, second))


class Arithmetic:
    """Over a zonotope: the points centre + Σ generator × t, with each t within ±1.

    A symbol in `coordinates` is that coordinate's distance from the centre. Any other lies in ±1.
    """

    def __init__(
        self, coordinates: Iterable[Hashable], generators: Sequence[Mapping[Any, Node]]
    ) -> None:
        self._generators = generators
        self.radii = {
            coordinate: total(
                magnitude(generator.get(coordinate, ZERO)) for generator in generators
            )
            for coordinate in coordinates
        }

    def evaluate(self, roots: Sequence[Node], inputs: Mapping[Node, Form]) -> list[Form]:
        """A form's ends are NaN or infinite wherever its value may be NaN, unless that NaN comes
        of a division by exactly zero."""
        forms: dict[Node, Any] = dict(inputs)
        roots = substitute(roots, {node: node for node in inputs}, _in_basic_operations)
        risky = may_leave_domain(roots)
        for node in in_order(roots, inputs):
            if node.value is not None:
                forms[node] = Test(node, ~node) if node.is_truth else exactly(node)
            elif node.operation == "mul" and node.arguments[0] is node.arguments[1]:
                forms[node] = self._square(forms[node.arguments[0]])
            else:
                rule = getattr(self, f"_{node.operation}")
                forms[node] = rule(*(forms[argument] for argument in node.arguments))
                if node in risky:
                    is_inside = self.ends(forms[node.arguments[0]])[0] >= 0
                    forms[node] = _where(is_inside, forms[node], exactly(math.nan))
        return [forms[root] for root in roots]

    def image(self, form: Form, generator: Mapping[Any, Node]) -> Node:
        """How far the form moves along a generator."""
        return total(
            times(form.slopes.get(symbol, ZERO), step) for symbol, step in generator.items()
        )

    def loose(self, form: Form) -> Node:
        """The part of a form's radius that is not tied to the zonotope."""
        local = (
            magnitude(slope) for symbol, slope in form.slopes.items() if symbol not in self.radii
        )
        # This is NaN for a size that is too large, and costs less than a test.
        unless_too_large = 0 * (form.size * (sys.float_info.max / _LARGEST_SIZE))
        rounding = ROUNDING * form.size + (_LEAST_RADIUS + unless_too_large)
        return total([*local, form.rest, rounding])

    def radius(self, form: Form) -> Node:
        if sum(symbol in self.radii for symbol in form.slopes) < 2:
            return self._quick_radius(form)
        moves = (magnitude(self.image(form, generator)) for generator in self._generators)
        return total([*moves, self.loose(form)])

    def ends(self, form: Form) -> tuple[Node, Node]:
        if _is_constant(form):
            return form.centre, form.centre
        radius = self.radius(form)
        return form.ends or (form.centre - radius, form.centre + radius)

    def _quick_radius(self, form: Form) -> Node:
        """Without the correlations between coordinates. It serves for terms of second order."""
        tied = (
            times(magnitude(form.slopes.get(symbol, ZERO)), r) for symbol, r in self.radii.items()
        )
        return total([*tied, self.loose(form)])

    def _add(self, first: Form, second: Form) -> Form:
        return combination((1, first), (1, second))

    def _sub(self, first: Form, second: Form) -> Form:
        return combination((1, first), (-1, second))

    def _neg(self, form: Form) -> Form:
        return combination((-1, form))._replace(ends=form.ends and (-form.ends[1], -form.ends[0]))

    def _mul(self, first: Form, second: Form) -> Form:
        for factor, other in ((first, second), (second, first)):
            if _is_constant(factor):
                return combination((factor.centre, other))
        rest = self._quick_radius(first) * self._quick_radius(second)
        terms = (second.centre, first), (first.centre, second)
        found = combination(*terms, rest=rest)
        return found._replace(
            centre=first.centre * second.centre, size=4 * first.size * second.size
        )

    def _square(self, form: Form) -> Form:
        half = (radius := self._quick_radius(form)) * radius / 2
        shift = half - form.centre * form.centre
        return combination((2 * form.centre, form), shift=shift, rest=half)

    def _div(self, first: Form, second: Form) -> Form:
        if _is_constant(second):
            return combination((1 / second.centre, first))
        centre = second.centre
        radius = self.radius(second)
        nearest = apply("max", abs(centre) - radius, 0)
        # It is infinite where the divisor may be 0, which a later limit may yet bound.
        rest = radius * radius / (centre * centre * nearest)
        inverse = _tangent(second, 1 / centre, -1 / (centre * centre), rest)
        # The product keeps a NaN in the dividend.
        unbounded = Form(ZERO, {}, math.inf + 0 * self._quick_radius(first), ZERO)
        return _where(nearest <= 0, unbounded, self._mul(first, inverse))

    def _clip(self, form: Form, least: Node, most: Node) -> Form:
        """Between the two nearest parallel lines. With the chord's slope, or with each limit taken
        in turn, a saturated controller would seem not to contract."""
        if form.clipped:
            form, *inner = form.clipped
            least, most = (_within(limit, least, most) for limit in inner)
        low, high = self.ends(form)
        ends = _within(low, least, most), _within(high, least, most)
        first, second = (_within(limit, low, high) for limit in (least, most))
        slope = (ends[1] - ends[0]) / (apply("max", second - low, high - first) + 1e-300)
        below = apply("min", ends[0] - slope * first, ends[1] - slope * high)
        above = apply("max", ends[1] - slope * second, ends[0] - slope * low)
        found = combination((slope, form), shift=(below + above) / 2, rest=abs(above - below) / 2)
        found = _where(found.rest < math.inf, found, _between(*ends))
        return found._replace(ends=ends, clipped=(form, least, most))

    def _max(self, first: Form, second: Form) -> Form:
        for limit, other in ((first, second), (second, first)):
            if _is_constant(limit):
                return self._clip(other, limit.centre, as_node(math.inf))
        low, high = self.ends(first)
        other_low, other_high = self.ends(second)
        least, most = self.ends(self._sub(first, second))
        above = apply("max", most, 0)
        below = apply("max", -least, 0)
        share = above / (above + below + 1e-300)
        gap = share * below / 2
        found = combination((share, first), (1 - share, second), shift=gap, rest=gap)
        ends = _larger(low, other_low), _larger(high, other_high)
        return _where(found.rest < math.inf, found, _between(*ends))._replace(ends=ends)

    def _min(self, first: Form, second: Form) -> Form:
        for limit, other in ((first, second), (second, first)):
            if _is_constant(limit):
                return self._clip(other, as_node(-math.inf), limit.centre)
        return self._neg(self._max(self._neg(first), self._neg(second)))

    def _abs(self, form: Form) -> Form:
        low, high = self.ends(form)
        ends = apply("max", apply("max", low, -high), 0), apply("max", high, -low)
        return self._max(form, self._neg(form))._replace(ends=ends)

    def _copysign(self, value: Form, sign: Form) -> Form:
        size = self._abs(value)
        return self._where(self._lt(sign, exactly(0)), self._neg(size), size)

    def _rounded(self, name: str, offset: float, form: Form) -> Form:
        low, high = (apply(name, end) for end in self.ends(form))
        line = combination((1, form), shift=as_node(offset), rest=as_node(0.5))
        return _where(low.equals(high), exactly(low), line)

    _floor = functools.partialmethod(_rounded, "floor", -0.5)
    _round = functools.partialmethod(_rounded, "round", 0.0)

    def _whole(self, form: Form) -> Form:
        low, high = self.ends(form)
        return _where((low > -INTEGER_LIMIT) & (high < INTEGER_LIMIT), form, exactly(math.nan))

    def _unspecified(self) -> Form:
        return exactly(math.nan)

    def _smooth(self, name: str, form: Form) -> Form:
        """A tangent and Taylor's remainder, or the plain range where that is narrower."""
        centre = form.centre
        radius = self._quick_radius(form)
        value = apply(name, centre)
        slope, curvature = _DERIVATIVES[name](centre, value, radius)
        found = _tangent(form, value, slope, curvature * radius * radius / 2)
        if name in ("sin", "cos", "tanh", "atan"):
            limit = as_node(2 if name == "atan" else 1)
            return _where(found.rest > limit, Form(ZERO, {}, limit, limit), found)
        if name == "sqrt":
            # A sum of squares can reach 0, where the tangent is vertical.
            plain = _between(ZERO, apply("sqrt", centre + radius))
            return _where(found.rest < plain.rest, found, plain)
        return found

    _sin, _cos, _exp, _log, _sqrt, _tanh, _atan, _asin, _acos = map(
        functools.partial(functools.partialmethod, _smooth),
        ("sin", "cos", "exp", "log", "sqrt", "tanh", "atan", "asin", "acos"),
    )

    def _pow(self, base: Form, power: Form) -> Form:
        return self._smooth("exp", self._mul(power, self._smooth("log", base)))

    def _atan2(self, y: Form, x: Form) -> Form:
        across = self._quick_radius(y)
        along = self._quick_radius(x)
        square, reach = x.centre * x.centre + y.centre * y.centre, across + along
        nearest = apply("sqrt", square) - reach
        terms = (x.centre / square, y), (-y.centre / square, x)
        angle = apply("atan2", y.centre, x.centre)
        rest = reach * reach / (2 * nearest * nearest)
        found = combination(*terms, rest=rest)
        # The angle jumps across the negative half of the x axis.
        may_jump = (nearest <= 0) | ((x.centre - along <= 0) & (abs(y.centre) <= across))
        anywhere = Form(ZERO, {}, as_node(3.2), as_node(3.2))
        return _where(may_jump, anywhere, found._replace(centre=angle, size=found.size + 4))

    def _lt(self, first: Form, second: Form) -> Test:
        low, high = self.ends(self._sub(first, second))
        return Test(~(low > 0), ~(high < 0))

    _le = _lt

    def _eq(self, first: Form, second: Form) -> Test:
        may_be_less, may_be_more = self._lt(first, second)
        return Test(may_be_less & may_be_more, as_node(True))

    def _isnan(self, form: Form) -> Test:
        return Test(~(self._quick_radius(form) < math.inf), as_node(True))

    def _not(self, test: Test) -> Test:
        return Test(test.may_fail, test.may_hold)

    def _and(self, first: Test, second: Test) -> Test:
        return Test(first.may_hold & second.may_hold, first.may_fail | second.may_fail)

    def _or(self, first: Test, second: Test) -> Test:
        return self._not(self._and(self._not(first), self._not(second)))

    def _where(self, test: Test, first: Form, second: Form) -> Form:
        low, high = self.ends(self._sub(first, second))
        # Either lies within half of their difference from their mean.
        either = combination((0.5, first), (0.5, second), rest=_larger(high, -low) / 2)
        either = _where(either.rest < math.inf, either, Form(ZERO, {}, either.rest, ZERO))
        return _where(~test.may_fail, first, _where(~test.may_hold, second, either))


class OverEllipsoid(Arithmetic):
    """Over the points centre + Σ generator × t, where the vector t has a length of at most 1."""

    def __init__(
        self, coordinates: Iterable[Hashable], generators: Sequence[Mapping[Any, Node]]
    ) -> None:
        super().__init__(coordinates, generators)
        self.radii = {
            coordinate: _length(generator.get(coordinate, ZERO) for generator in generators)
            for coordinate in self.radii
        }

    def radius(self, form: Form) -> Node:
        moves = (self.image(form, generator) for generator in self._generators)
        return total([_length(moves), self.loose(form)])


def _length(entries: Iterable[Node]) -> Node:
    return apply("sqrt", total(times(entry, entry) for entry in entries))


def require_enclosable(roots: Sequence[Node]) -> None:
    depths: dict[Node, int] = {}
    for node in in_order(roots):
        if node.operation == LOOP:
            raise InputError(f"the loop in {node.detail[0].place} has no enclosure")
        depths[node] = 1 + max(map(depths.__getitem__, node.arguments), default=0)
    if max(depths.values()) > LONGEST_CHAIN:
        raise InputError(f"its step is a chain of more than {LONGEST_CHAIN} operations")


def _in_basic_operations(node: Node, arguments: Sequence[Node]) -> Node:
    if node.operation in IDENTITIES and node.value is None:
        return IDENTITIES[node.operation](*arguments)
    return rebuilt(node, arguments)


def _is_constant(form: Form) -> bool:
    return form.centre.value is not None and not form.slopes and form.rest is ZERO


def _tangent(form: Form, value: Node, slope: Node, rest: Node) -> Form:
    found = combination((slope, form), rest=rest)
    return found._replace(centre=value, size=found.size + abs(value))


def _of_arcsine(centre: Node, radius: Node, sign: int) -> tuple[Node, Node]:
    room = 1 - (farthest := abs(centre) + radius) * farthest
    return sign / apply("sqrt", 1 - centre * centre), farthest / (room * apply("sqrt", room))


def _of_wave(slope: Node, value: Node, radius: Node) -> tuple[Node, Node]:
    return slope, apply("min", abs(value) + radius, 1)


_DERIVATIVES: dict[str, Callable[[Node, Node, Node], tuple[Node, Node]]] = {
    "sin": lambda c, value, r: _of_wave(apply("cos", c), value, r),
    "cos": lambda c, value, r: _of_wave(-apply("sin", c), value, r),
    "exp": lambda c, value, r: (value, apply("exp", c + r)),
    "log": lambda c, value, r: (1 / c, 1 / (apply("max", c - r, 0) * abs(c - r))),
    "sqrt": lambda c, value, r: (0.5 / value, 0.25 / ((c - r) * apply("sqrt", c - r))),
    "tanh": lambda c, value, r: (1 - value * value, as_node(0.77)),
    "atan": lambda c, value, r: (1 / (1 + c * c), as_node(0.65)),
    "asin": lambda c, value, r: _of_arcsine(c, r, 1),
    "acos": lambda c, value, r: _of_arcsine(c, r, -1),
}
"""f′ at the centre c, and a bound on |f″| within the radius r, or NaN or inf if there is none."""
