"""The graph on affine forms, which enclose a value over a set of states and keep its correlations.

A *form* is a linear function of some unknown *symbols*, plus a bounded remainder. Two values that
depend on the same symbol cancel when they are subtracted, which intervals would not do.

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
    clipped,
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
    """The set of values centre + Σ slope × symbol ± remainder."""

    centre: Node
    slopes: Mapping[Hashable, Node] = {}
    remainder: Node = ZERO
    size: Node = ZERO
    """What the value would be if nothing in it cancelled. Rounding is in proportion to this."""
    ends: tuple[Node, Node] | None = None
    """Bounds on the value, where better ones are known than the form gives."""
    clipped_from: "tuple[Form, Node, Node] | None" = None
    """If it is the result of clipping another form: that form, and the two constant limits."""


class Test(NamedTuple):
    """A truth value over a set of states. It may hold at some of them and fail at others."""

    may_hold: Node
    may_fail: Node


def times(first: Any, second: Any) -> Node:
    """Returns the product. A factor of 0 or 1 adds no node to the graph."""
    first = as_node(first)
    second = as_node(second)
    if ZERO in (first, second):
        return ZERO
    if first is ONE:
        return second
    if second is ONE:
        return first
    return first * second


def total(terms: Iterable[Node]) -> Node:
    """Returns the sum. A term of 0 adds no node to the graph."""
    nonzero = [term for term in terms if term is not ZERO]
    return functools.reduce(Node.__add__, nonzero) if nonzero else ZERO


def magnitude(value: Node) -> Node:
    """Returns the absolute value, with no new operation where it can do without."""
    if value.operation == CONSTANT:
        _, parameter = value.detail
        # A parameter is read when the code runs, and may have another value then.
        if not parameter:
            return as_node(abs(value.value))
    return value if value.operation == "abs" else abs(value)


def exactly(value: Any) -> Form:
    """Returns the form that holds only this value."""
    return Form(as_node(value), size=magnitude(as_node(value)))


def combination(*terms: tuple[Any, Form], shift: Node = ZERO, remainder: Node = ZERO) -> Form:
    """Returns the form of Σ factor × form + shift ± remainder, from pairs of factor and form."""
    symbols = dict.fromkeys(symbol for _, form in terms for symbol in form.slopes)
    slopes = {
        symbol: total(times(factor, form.slopes.get(symbol, ZERO)) for factor, form in terms)
        for symbol in symbols
    }
    centres = [times(factor, form.centre) for factor, form in terms]
    weighted = [(magnitude(as_node(factor)), form) for factor, form in terms]
    remainders = [times(weight, form.remainder) for weight, form in weighted]
    sizes = [times(weight, form.size) for weight, form in weighted]
    return Form(
        centre=total([*centres, shift]),
        slopes=slopes,
        remainder=total([*remainders, remainder]),
        size=total([*sizes, magnitude(shift), remainder]),
    )


def _select(test: Node, first: Form, second: Form) -> Form:
    """Chooses one of two forms by a test of the forms' own numbers, when the code runs."""

    def pick(a: Node, b: Node) -> Node:
        return apply("where", test, a, b)

    symbols = dict.fromkeys([*first.slopes, *second.slopes])
    slopes = {
        symbol: pick(first.slopes.get(symbol, ZERO), second.slopes.get(symbol, ZERO))
        for symbol in symbols
    }
    return Form(
        pick(first.centre, second.centre),
        slopes,
        pick(first.remainder, second.remainder),
        pick(first.size, second.size),
    )


def _between(low: Node, high: Node) -> Form:
    """Returns the form of a plain interval."""
    return Form((low + high) / 2, {}, (high - low) / 2, abs(low) + abs(high), (low, high))


def _larger(first: Node, second: Node) -> Node:
    """Returns the larger of the two. Unlike `max`, it keeps a NaN on either side."""
    return apply("where", apply("isnan", second), second, apply("max", first, second))


class Arithmetic:
    """Computes with forms over a zonotope: the points centre + Σ generator × t, with |t| ≤ 1.

    A symbol in `coordinates` is that coordinate's distance from the centre. Any other lies in ±1.
    The rule for each of the graph's operations is the method of that name, such as `_add`.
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
        """Returns a form for each root, given one for each input.

        A form's ends are NaN or infinite wherever its value may be NaN, unless that NaN comes of a
        division by exactly zero.
        """
        forms: dict[Node, Any] = dict(inputs)
        roots = substitute(roots, {node: node for node in inputs}, _in_basic_operations)
        risky = may_leave_domain(roots)
        for node in in_order(roots, inputs):
            if node.value is not None:
                forms[node] = Test(node, ~node) if node.is_truth else exactly(node)
            elif node.operation == "mul" and node.arguments[0] is node.arguments[1]:
                forms[node] = self._square(forms[node.arguments[0]])
            else:
                arguments = [forms[argument] for argument in node.arguments]
                forms[node] = self._rule_for(node.operation)(*arguments)
                if node in risky:
                    is_inside = self.ends(forms[node.arguments[0]])[0] >= 0
                    forms[node] = _select(is_inside, forms[node], exactly(math.nan))
        return [forms[root] for root in roots]

    def _rule_for(self, operation: str) -> Callable[..., Any]:
        if operation in _DERIVATIVES:
            return functools.partial(self._smooth, operation)
        return getattr(self, f"_{operation}")

    def image(self, form: Form, generator: Mapping[Any, Node]) -> Node:
        """Returns how far the form moves along a generator."""
        return total(
            times(form.slopes.get(symbol, ZERO), step) for symbol, step in generator.items()
        )

    def loose(self, form: Form) -> Node:
        """Returns the part of a form's radius that is not tied to the zonotope."""
        local = (
            magnitude(slope) for symbol, slope in form.slopes.items() if symbol not in self.radii
        )
        # This is NaN for a size that is too large, and costs less than a test.
        unless_too_large = 0 * (form.size * (sys.float_info.max / _LARGEST_SIZE))
        rounding = ROUNDING * form.size + (_LEAST_RADIUS + unless_too_large)
        return total([*local, form.remainder, rounding])

    def radius(self, form: Form) -> Node:
        """Returns how far the form's value can be from its centre."""
        if sum(symbol in self.radii for symbol in form.slopes) < 2:
            return self._quick_radius(form)
        moves = (magnitude(self.image(form, generator)) for generator in self._generators)
        return total([*moves, self.loose(form)])

    def ends(self, form: Form) -> tuple[Node, Node]:
        """Returns a lower and an upper bound on the form's value."""
        if _is_constant(form):
            return form.centre, form.centre
        radius = self.radius(form)
        return form.ends or (form.centre - radius, form.centre + radius)

    def _quick_radius(self, form: Form) -> Node:
        """Returns a radius that ignores correlations, which will do for terms of second order."""
        tied = [
            times(magnitude(form.slopes.get(coordinate, ZERO)), radius)
            for coordinate, radius in self.radii.items()
        ]
        return total([*tied, self.loose(form)])

    def _add(self, first: Form, second: Form) -> Form:
        return combination((1, first), (1, second))

    def _sub(self, first: Form, second: Form) -> Form:
        return combination((1, first), (-1, second))

    def _neg(self, form: Form) -> Form:
        negated = combination((-1, form))
        if form.ends is None:
            return negated
        low, high = form.ends
        return negated._replace(ends=(-high, -low))

    def _mul(self, first: Form, second: Form) -> Form:
        for factor, other in ((first, second), (second, first)):
            if _is_constant(factor):
                return combination((factor.centre, other))
        # (a + x)(b + y) = ab + bx + ay + xy, and only the last term is not linear.
        remainder = self._quick_radius(first) * self._quick_radius(second)
        terms = (second.centre, first), (first.centre, second)
        found = combination(*terms, remainder=remainder)
        return found._replace(
            centre=first.centre * second.centre, size=4 * first.size * second.size
        )

    def _square(self, form: Form) -> Form:
        """Tighter than a product, since the term of second order lies between 0 and radius²."""
        radius = self._quick_radius(form)
        half = radius * radius / 2
        shift = half - form.centre * form.centre
        return combination((2 * form.centre, form), shift=shift, remainder=half)

    def _div(self, first: Form, second: Form) -> Form:
        if _is_constant(second):
            return combination((1 / second.centre, first))
        centre = second.centre
        radius = self.radius(second)
        nearest = apply("max", abs(centre) - radius, 0)
        # It is infinite where the divisor may be 0, which a later limit may yet bound.
        remainder = radius * radius / (centre * centre * nearest)
        inverse = _tangent(second, 1 / centre, -1 / (centre * centre), remainder)
        # The product keeps a NaN in the dividend.
        unbounded = Form(ZERO, {}, math.inf + 0 * self._quick_radius(first), ZERO)
        return _select(nearest <= 0, unbounded, self._mul(first, inverse))

    def _clip(self, form: Form, least: Node, most: Node) -> Form:
        """Encloses the clipped value between the two nearest parallel lines.

        With the chord's slope, or with each limit taken in turn, a saturated controller would seem
        not to contract.
        """
        if form.clipped_from:
            # Clipping twice is clipping once, to the inner limits within the outer ones.
            form, inner_least, inner_most = form.clipped_from
            least, most = clipped(inner_least, least, most), clipped(inner_most, least, most)
        low, high = self.ends(form)
        bottom = clipped(low, least, most)
        top = clipped(high, least, most)
        # Over the range from low to high, the result is flat, then rises, and then is flat again.
        rise_start = clipped(least, low, high)
        rise_end = clipped(most, low, high)
        slope = (top - bottom) / (apply("max", rise_end - low, high - rise_start) + 1e-300)
        # These are the heights of the two lines at 0. Each line touches a corner or an end.
        below = apply("min", bottom - slope * rise_start, top - slope * high)
        above = apply("max", top - slope * rise_end, bottom - slope * low)
        found = combination(
            (slope, form), shift=(below + above) / 2, remainder=abs(above - below) / 2
        )
        found = _select(found.remainder < math.inf, found, _between(bottom, top))
        return found._replace(ends=(bottom, top), clipped_from=(form, least, most))

    def _max(self, first: Form, second: Form) -> Form:
        for limit, other in ((first, second), (second, first)):
            if _is_constant(limit):
                return self._clip(other, limit.centre, as_node(math.inf))
        low, high = self.ends(first)
        other_low, other_high = self.ends(second)
        # The maximum is second + max(first − second, 0), whose last term lies just below its chord.
        least, most = self.ends(self._sub(first, second))
        above = apply("max", most, 0)
        below = apply("max", -least, 0)
        share = above / (above + below + 1e-300)
        gap = share * below / 2
        found = combination((share, first), (1 - share, second), shift=gap, remainder=gap)
        ends = _larger(low, other_low), _larger(high, other_high)
        return _select(found.remainder < math.inf, found, _between(*ends))._replace(ends=ends)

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
        """Encloses a whole number, which is within a half of the value plus `offset`."""
        low, high = (apply(name, end) for end in self.ends(form))
        line = combination((1, form), shift=as_node(offset), remainder=as_node(0.5))
        return _select(low.equals(high), exactly(low), line)

    def _floor(self, form: Form) -> Form:
        return self._rounded("floor", -0.5, form)

    def _round(self, form: Form) -> Form:
        return self._rounded("round", 0.0, form)

    def _whole(self, form: Form) -> Form:
        low, high = self.ends(form)
        return _select((low > -INTEGER_LIMIT) & (high < INTEGER_LIMIT), form, exactly(math.nan))

    def _unspecified(self) -> Form:
        return exactly(math.nan)

    def _smooth(self, name: str, form: Form) -> Form:
        """Encloses a function by its tangent and Taylor's remainder, or by its whole range."""
        centre = form.centre
        radius = self._quick_radius(form)
        value = apply(name, centre)
        slope, curvature = _DERIVATIVES[name](centre, value, radius)
        found = _tangent(form, value, slope, curvature * radius * radius / 2)
        if name in ("sin", "cos", "tanh", "atan"):
            limit = as_node(2 if name == "atan" else 1)
            return _select(found.remainder > limit, Form(ZERO, {}, limit, limit), found)
        if name == "sqrt":
            # A sum of squares can reach 0, where the tangent is vertical.
            plain = _between(ZERO, apply("sqrt", centre + radius))
            return _select(found.remainder < plain.remainder, found, plain)
        return found

    def _pow(self, base: Form, power: Form) -> Form:
        return self._smooth("exp", self._mul(power, self._smooth("log", base)))

    def _atan2(self, y: Form, x: Form) -> Form:
        across = self._quick_radius(y)
        along = self._quick_radius(x)
        square = x.centre * x.centre + y.centre * y.centre
        reach = across + along
        # The angle's second derivatives are at most 1 / distance², from the origin.
        nearest = apply("sqrt", square) - reach
        terms = (x.centre / square, y), (-y.centre / square, x)
        angle = apply("atan2", y.centre, x.centre)
        remainder = reach * reach / (2 * nearest * nearest)
        found = combination(*terms, remainder=remainder)
        # The angle jumps across the negative half of the x axis.
        may_jump = (nearest <= 0) | ((x.centre - along <= 0) & (abs(y.centre) <= across))
        anywhere = Form(ZERO, {}, as_node(3.2), as_node(3.2))
        return _select(may_jump, anywhere, found._replace(centre=angle, size=found.size + 4))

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
        either = combination((0.5, first), (0.5, second), remainder=_larger(high, -low) / 2)
        either = _select(
            either.remainder < math.inf, either, Form(ZERO, {}, either.remainder, ZERO)
        )
        return _select(~test.may_fail, first, _select(~test.may_hold, second, either))


class OverEllipsoid(Arithmetic):
    """Computes over the points centre + Σ generator × t, where the vector t is at most 1 long."""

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
    """Raises an InputError if the graph has a loop, or is too deep for `ROUNDING` to cover."""
    depths: dict[Node, int] = {}
    for node in in_order(roots):
        if node.operation == LOOP:
            raise InputError(f"the loop in {node.detail[0].place} has no enclosure")
        depths[node] = 1 + max((depths[argument] for argument in node.arguments), default=0)
    if max(depths.values()) > LONGEST_CHAIN:
        raise InputError(f"its step is a chain of more than {LONGEST_CHAIN} operations")


def _in_basic_operations(node: Node, arguments: Sequence[Node]) -> Node:
    if node.operation in IDENTITIES and node.value is None:
        return IDENTITIES[node.operation](*arguments)
    return rebuilt(node, arguments)


def _is_constant(form: Form) -> bool:
    return form.centre.value is not None and not form.slopes and form.remainder is ZERO


def _tangent(form: Form, value: Node, slope: Node, remainder: Node) -> Form:
    """Returns the form of value + slope × (form − its centre) ± remainder."""
    found = combination((slope, form), remainder=remainder)
    return found._replace(centre=value, size=found.size + abs(value))


def _arcsine_derivatives(centre: Node, radius: Node, sign: int) -> tuple[Node, Node]:
    farthest = abs(centre) + radius
    room = 1 - farthest * farthest
    return sign / apply("sqrt", 1 - centre * centre), farthest / (room * apply("sqrt", room))


def _wave_derivatives(slope: Node, value: Node, radius: Node) -> tuple[Node, Node]:
    return slope, apply("min", abs(value) + radius, 1)


_DERIVATIVES: dict[str, Callable[[Node, Node, Node], tuple[Node, Node]]] = {
    "sin": lambda c, value, r: _wave_derivatives(apply("cos", c), value, r),
    "cos": lambda c, value, r: _wave_derivatives(-apply("sin", c), value, r),
    "exp": lambda c, value, r: (value, apply("exp", c + r)),
    "log": lambda c, value, r: (1 / c, 1 / (apply("max", c - r, 0) * abs(c - r))),
    "sqrt": lambda c, value, r: (0.5 / value, 0.25 / ((c - r) * apply("sqrt", c - r))),
    "tanh": lambda c, value, r: (1 - value * value, as_node(0.77)),
    "atan": lambda c, value, r: (1 / (1 + c * c), as_node(0.65)),
    "asin": lambda c, value, r: _arcsine_derivatives(c, r, 1),
    "acos": lambda c, value, r: _arcsine_derivatives(c, r, -1),
}
"""From a centre c, the value f(c) and a radius r, each gives f′(c) and a bound on |f″| within that
radius. The bound is NaN or infinite if there is none."""
