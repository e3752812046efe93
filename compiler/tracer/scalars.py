"""Single values with Numba's three types, bool, int64 and float64, and the operators on them.

A truth value and a float are nodes of the graph. An integer is a node inside a `Whole`.

Numba makes a variable a float if any path through the function does, also a path that the
parameters rule out and that is therefore not traced. So a `Whole` may really be a float, and
whatever would differ between the two is refused.
"""

import dataclasses
import enum
import operator
from collections.abc import Callable

import numpy as np

from ..symbolic.graph import (
    INTEGER_LIMIT,
    ONE,
    UNSPECIFIED,
    Node,
    apply,
    as_number,
    as_truth,
    constant,
)
from .source import Untraceable

_SMALL_STEP = 2**20
"""A counter that moves by less than this cannot overflow in any loop that ends in our lifetime."""
_LONGEST_PRODUCT = 16
"""Higher powers of a float are not written out as products."""


class Kind(enum.IntEnum):
    """Where values of two kinds meet, the result has the later one."""

    TRUTH = enum.auto()
    WHOLE = enum.auto()
    FLOAT = enum.auto()


@dataclasses.dataclass(frozen=True)
class Whole:
    """An integer."""

    node: Node
    is_narrow: bool = False
    """Whether it has a type such as uint8, in which arithmetic wraps around early."""


Scalar = Node | Whole


def from_python(value: bool | int | float | np.generic) -> Scalar:
    """Converts one of Python's or NumPy's numbers to a constant of the same kind."""
    if not isinstance(value, int | np.integer) or isinstance(value, bool):
        return constant(value)
    if abs(int(value)) >= INTEGER_LIMIT or int(float(value)) != int(value):
        raise Untraceable(f"the integer {value} is too large. Write it as a float")
    is_narrow = isinstance(value, np.integer) and value.dtype != np.int64
    return Whole(constant(value), is_narrow)


def node_of(value: object) -> Node:
    if isinstance(value, Whole):
        return value.node
    if isinstance(value, Node):
        return value
    raise Untraceable("it needs a single number here")


def kind_of(value: Scalar) -> Kind:
    if isinstance(value, Whole):
        return Kind.WHOLE
    return Kind.TRUTH if node_of(value).is_truth else Kind.FLOAT


def number(value: Scalar) -> Node:
    """Returns the value as a float."""
    return as_number(node_of(value))


def truth(value: Scalar) -> Node:
    return as_truth(node_of(value))


def with_kind(value: Scalar, kind: Kind) -> Scalar:
    """Converts the value to another kind, which must be able to hold it."""
    if kind is Kind.FLOAT:
        return number(value)
    if kind is Kind.TRUTH:
        return truth(value)
    return value if isinstance(value, Whole) else Whole(number(value))


def stored_as(value: Scalar, kind: Kind) -> Scalar:
    """Converts the value for an array or a list. It refuses where Numba would cut it off."""
    constant_value = node_of(value).value
    is_whole = constant_value is not None and constant_value % 1 == 0
    if kind_of(value) > kind and not (is_whole and kind is Kind.WHOLE):
        items = "integers" if kind is Kind.WHOLE else "truth values"
        raise Untraceable(
            f"it stores a number among {items}, which changes it. Start from floats, such as 0.0"
        )
    return with_kind(value, kind)


def known_integer(value: Scalar) -> int | None:
    """Returns the value as Python's integer, or None if it depends on the state."""
    known = node_of(value).value
    return None if known is None else int(known)


def choose(test: Node, first: Scalar, second: Scalar) -> Scalar:
    """Returns `first` where the test holds and else `second`, in a kind that holds both."""
    if first == second:
        return first
    kind = max(kind_of(first), kind_of(second))
    chosen = apply("where", test, node_of(first), node_of(second))
    if kind is Kind.WHOLE:
        return Whole(as_number(chosen), _are_narrow(first) and _are_narrow(second))
    return with_kind(chosen, kind)


def to_integer(rounding: Callable[[Node], Node], value: Scalar) -> Whole:
    """Returns the integer that `rounding` makes of a float, as `int` and `round` do."""
    if kind_of(value) is not Kind.FLOAT:
        return Whole(number(value))
    return _as_int64(rounding(number(value)))


def ceiling(value: Node) -> Node:
    return -apply("floor", -value)


def truncated(value: Node) -> Node:
    return apply("where", value < 0, ceiling(value), apply("floor", value))


def _as_int64(value: Node) -> Whole:
    if value.value is None:
        return Whole(apply("whole", value))
    if not abs(value.value) < INTEGER_LIMIT:
        raise Untraceable(f"no integer can hold {value.value}")
    return Whole(constant(int(value.value)))


def _are_integers(*values: Scalar) -> bool:
    return all(kind_of(value) is not Kind.FLOAT for value in values)


def _are_narrow(*values: Scalar) -> bool:
    """Whether there are integers among the values, and all of those are narrow.

    A truth value is narrow too, but two of them are widened before any arithmetic.
    """
    wholes = [value for value in values if isinstance(value, Whole)]
    return bool(wholes) and all(value.is_narrow for value in wholes)


def _arithmetic(name: str, on_integers: Callable[..., int]) -> Callable[..., Scalar]:
    """Returns an operator whose result is an integer if all its operands are."""

    def operate(*values: Scalar) -> Scalar:
        result = apply(name, *map(number, values))
        if not _are_integers(*values):
            return result
        if _are_narrow(*values):
            raise Untraceable("it computes with integers that are not int64. Convert them by int")
        integers = [known_integer(value) for value in values]
        if None not in integers:
            return from_python(on_integers(*integers))
        # Any result but a counter's is marked as an int64, so that a proof checks for overflow.
        has_small_step = any(step is not None and abs(step) < _SMALL_STEP for step in integers)
        if name in ("add", "sub") and has_small_step:
            return Whole(result)
        return _as_int64(result)

    return operate


add = _arithmetic("add", operator.add)
subtract = _arithmetic("sub", operator.sub)
multiply = _arithmetic("mul", operator.mul)
negate = _arithmetic("neg", operator.neg)
absolute = _arithmetic("abs", abs)


def _division(name: str, on_integers: Callable[[int, int], int]) -> Callable[..., Scalar]:
    """Returns `//` or `%`, which differ from other operators where the divisor is 0."""
    usual = _arithmetic(name, on_integers)

    def operate(value: Scalar, divisor: Scalar) -> Scalar:
        result = usual(value, divisor)
        if not isinstance(result, Whole):
            return result
        # Numba gives 0 for an integer divided by 0. Written so, a proof still sees the division.
        zero = apply("min", 0, abs(1 / number(divisor)))
        return Whole(apply("where", number(divisor).equals(0), zero, result.node))

    return operate


floor_divide = _division("floordiv", operator.floordiv)
remainder = _division("mod", operator.mod)


def power(base: Scalar, exponent: Scalar) -> Scalar:
    """Traces `base ** exponent`, which is an integer if both are."""
    if not _are_integers(base, exponent):
        return float_power(base, exponent)
    known_exponent = known_integer(exponent)
    if known_exponent is None:
        raised = _as_int64(apply("pow", number(base), number(exponent)))
        return Whole(apply("where", number(exponent) < 0, UNSPECIFIED, raised.node))
    if known_exponent < 0:
        raise Untraceable("it raises an integer to a negative power. Write the base as a float")
    return _product(with_kind(base, Kind.WHOLE), known_exponent, from_python(1))


def float_power(base: Scalar, exponent: Scalar) -> Node:
    """Traces a power of floats. One with a small whole exponent becomes a product."""
    value = number(base)
    known_exponent = number(exponent).value
    if known_exponent == 0.5:
        # Unlike the root, the power of −0.0 is 0.0.
        return apply("sqrt", value) + 0
    is_product = (
        known_exponent is not None
        and known_exponent % 1 == 0
        and abs(known_exponent) <= _LONGEST_PRODUCT
    )
    # A power of parameters must be rounded as it is in the compiled code.
    is_left_to_pow = kind_of(exponent) is Kind.FLOAT and value.value is not None and value.value > 0
    if not is_product or is_left_to_pow:
        return apply("pow", value, number(exponent))
    product = number(_product(value, abs(int(known_exponent)), ONE))
    return 1 / product if known_exponent < 0 else product


def _product(base: Scalar, count: int, one: Scalar) -> Scalar:
    """Raises to the power `count` by repeated squaring, in the order of Numba's products."""
    result = None
    while count:
        if count % 2:
            result = base if result is None else multiply(result, base)
        count //= 2
        if count:
            base = multiply(base, base)
    return one if result is None else result


def keeping_kind(function: Callable[..., Node]) -> Callable[..., Scalar]:
    """Lifts a function of floats to scalars. It must map whole numbers to whole numbers."""

    def operate(*values: Scalar) -> Scalar:
        result = function(*map(number, values))
        kind = max(map(kind_of, values))
        if kind is Kind.WHOLE:
            return Whole(result, _are_narrow(*values))
        return with_kind(result, kind)

    return operate


def logical(name: str) -> Callable[..., Node]:
    """Returns `&`, `|` or `~`, which are read for truth values only."""

    def operate(*values: Scalar) -> Node:
        if any(kind_of(value) is not Kind.TRUTH for value in values):
            raise Untraceable("it works on the bits of a number")
        return apply(name, *values)

    return operate
